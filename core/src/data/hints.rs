//! Hints to the system and the processor about large arrays. They change no result.

/// How many accesses ahead an item is asked for.
const AHEAD: usize = 64;

/// Starts to fetch an item into the cache. A loop that branches on what it reads has few misses under way without this:
/// on an array of 16 MB it takes 30 ns for each access, and with this 8.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let item = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing that the program sees, and never faults, whatever the address.
    #[expect(unsafe_code)]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(item.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}

/// For a loop that is at `position` of the `places` that it visits in `items`.
#[inline(always)]
pub fn prefetch_ahead<T>(items: &[T], places: &[u32], position: usize) {
    if let Some(&place) = places.get(position + AHEAD) {
        prefetch(items, place as usize);
    }
}

/// Asks for huge pages behind the parts of `items` that are yet to be written. With small ones, a random access misses the
/// TLB as well as the cache, and filling an array faults for each 4 kB.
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
