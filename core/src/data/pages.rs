//! Huge pages for large arrays. With small ones, a random access misses the TLB as well as the cache, and filling an
//! array faults for each 4 kB.

/// Asks for huge pages behind the parts of `items` that are yet to be written. The system may ignore it.
#[cfg(target_os = "linux")]
#[inline]
pub fn prefer_huge_pages<T>(items: &mut Vec<T>) {
    const HUGE_PAGE: usize = 2 << 20;
    let room = items.as_mut_ptr()..items.spare_capacity_mut().as_mut_ptr_range().end.cast();
    let (start, end) = (room.start.addr().next_multiple_of(HUGE_PAGE), room.end.addr() / HUGE_PAGE * HUGE_PAGE);
    if start < end {
        // SAFETY: the range lies within the vector's allocation, and this advice changes neither contents nor validity.
        #[expect(unsafe_code)]
        unsafe {
            libc::madvise(room.start.with_addr(start).cast(), end - start, libc::MADV_HUGEPAGE);
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn prefer_huge_pages<T>(_: &mut Vec<T>) {}
