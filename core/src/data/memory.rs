//! Memory that is reserved before it is allocated, and released when it is dropped.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::context::{Context, Host, Result};
use super::hints::prefer_huge_pages;

/// A number of bytes reserved from the host.
pub struct Lease {
    host: Arc<dyn Host>,
    bytes: usize,
}

impl Lease {
    pub fn new(cx: &Context) -> Self {
        Self { host: Arc::clone(&cx.host), bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            self.host.reserve(bytes - self.bytes)?;
        } else if bytes < self.bytes {
            self.host.release(self.bytes - bytes);
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.host.release(self.bytes);
        }
    }
}

/// A vector whose capacity is leased. It grows only through methods that can fail.
pub struct Buffer<T> {
    items: Vec<T>,
    lease: Lease,
}

impl<T: Clone> Buffer<T> {
    pub fn new(cx: &Context) -> Self {
        Self { items: vec![], lease: Lease::new(cx) }
    }

    pub fn with_capacity(cx: &Context, capacity: usize) -> Result<Self> {
        let mut buffer = Self::new(cx);
        buffer.reserve(capacity)?;
        Ok(buffer)
    }

    pub fn filled(cx: &Context, len: usize, value: T) -> Result<Self> {
        let mut lease = Lease::new(cx);
        lease.resize(len.saturating_mul(size_of::<T>()))?;
        let mut items = Vec::with_capacity(len);
        prefer_huge_pages(&mut items);
        items.resize(len, value);
        Ok(Self { items, lease })
    }

    /// For integers, this leaves it to the threads that write to the pages to fetch them.
    pub fn zeroed(cx: &Context, len: usize) -> Result<Self>
    where
        T: Default,
    {
        let mut lease = Lease::new(cx);
        lease.resize(len.saturating_mul(size_of::<T>()))?;
        let mut items = vec![T::default(); len];
        prefer_huge_pages(&mut items);
        Ok(Self { items, lease })
    }

    /// Takes over `items`, whose spare capacity has never been written to.
    pub fn adopt(cx: &Context, items: Vec<T>) -> Result<Self> {
        let mut lease = Lease::new(cx);
        lease.resize(size_of_val(&items[..]))?;
        Ok(Self { items, lease })
    }

    pub fn collect(cx: &Context, items: impl ExactSizeIterator<Item = T>) -> Result<Self> {
        let mut buffer = Self::new(cx);
        buffer.extend(items)?;
        Ok(buffer)
    }

    pub fn bytes(&self) -> usize {
        self.lease.bytes
    }

    #[inline]
    pub fn reserve(&mut self, additional: usize) -> Result<()> {
        if self.items.capacity() - self.items.len() < additional { self.grow(additional) } else { Ok(()) }
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<()> {
        let capacity = self.items.len().saturating_add(additional).max(2 * self.items.capacity());
        self.lease.resize(capacity.saturating_mul(size_of::<T>()))?;
        self.items.reserve_exact(capacity - self.items.len());
        prefer_huge_pages(&mut self.items);
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, item: T) -> Result<()> {
        self.reserve(1)?;
        self.items.push(item);
        Ok(())
    }

    #[inline]
    pub fn extend(&mut self, items: impl ExactSizeIterator<Item = T>) -> Result<()> {
        self.reserve(items.len())?;
        self.items.extend(items);
        Ok(())
    }

    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<()> {
        self.reserve(items.len())?;
        self.items.extend_from_slice(items);
        Ok(())
    }

    /// Makes the buffer at least `len` long.
    #[inline]
    pub fn lengthen(&mut self, len: usize, value: T) -> Result<()> {
        if len > self.items.len() {
            self.reserve(len - self.items.len())?;
            self.items.resize(len, value);
        }
        Ok(())
    }

    /// Keeps the items that pass, without a branch that depends on them. A run of them is tested before any is moved:
    /// a processor may hold back each load until it knows where the stores before it go.
    #[inline]
    pub fn retain(&mut self, mut passes: impl FnMut(T) -> bool)
    where
        T: Copy,
    {
        const RUN: usize = 64;
        let (items, mut kept) = (&mut self.items[..], 0);
        for start in (0..items.len()).step_by(RUN) {
            let (run, mut verdicts) = (start..items.len().min(start + RUN), [false; RUN]);
            verdicts.iter_mut().zip(&items[run.clone()]).for_each(|(verdict, &item)| *verdict = passes(item));
            for (position, verdict) in run.zip(verdicts) {
                items[kept] = items[position];
                kept += usize::from(verdict);
            }
        }
        self.items.truncate(kept);
    }

    pub fn truncate(&mut self, len: usize) {
        self.items.truncate(len);
    }

    pub fn clear(&mut self) {
        self.items.clear();
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];
    #[inline]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Unlimited;

    #[test]
    fn items_are_tested_and_retained_in_order() {
        let cx = Context::new(Arc::new(Unlimited), 1);
        for len in [0, 1, 63, 64, 65, 200] {
            let (mut items, mut tested) = (Buffer::collect(&cx, 0..len).unwrap(), vec![]);
            items.retain(|item: u32| {
                tested.push(item);
                item % 3 != 1
            });
            assert_eq!(tested, Vec::from_iter(0..len));
            assert_eq!(items[..], Vec::from_iter((0..len).filter(|item| item % 3 != 1)));
        }
    }
}
