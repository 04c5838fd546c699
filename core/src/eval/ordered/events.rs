//! Corners and points in the order of one coordinate.

use crate::data::{Buffer, Context, Result};

/// The most bits that a pass of the radix sort takes.
const DIGIT: u32 = 11;
/// Fewer events than this are sorted by comparing them.
const FEW: usize = 400;

/// An event has its coordinate in the high half, and its number in the low one. Corners have the lower numbers, so a point
/// comes before a corner only if it is below it.
pub struct Events {
    events: Buffer<u64>,
    spare: Buffer<u64>,
}

impl Events {
    pub fn new(cx: &Context) -> Self {
        Self { events: Buffer::new(cx), spare: Buffer::new(cx) }
    }

    /// Sorts the corners and the points by their `coordinates`.
    pub fn sort(&mut self, cx: &Context, coordinates: &[u32], corners: &[u32], points: &[u32]) -> Result<&[u64]> {
        let len = corners.len() + points.len();
        self.events.clear();
        self.events.reserve(len)?;
        for numbers in [corners, points] {
            self.events
                .extend(numbers.iter().map(|&own| u64::from(coordinates[own as usize]) << 32 | u64::from(own)))?;
        }
        self.spare.lengthen(len, 0)?;
        let (mut events, mut spare) = (&mut self.events[..], &mut self.spare[..len]);
        let (first, second) = events.split_at(corners.len());
        if first.is_sorted() && second.is_sorted() {
            merge(first, second, spare);
            return Ok(spare);
        }
        if len < FEW {
            events.sort_unstable();
            return Ok(events);
        }
        let differences = events.iter().fold(0, |bits, event| bits | (event ^ events[0])) >> 32;
        let bits = u64::BITS - differences.leading_zeros();
        let passes = bits.div_ceil(DIGIT.min(len.ilog2()));
        for pass in 0..passes {
            cx.check()?;
            let width = bits.div_ceil(passes);
            distribute(events, spare, 32 + pass * width, width);
            (events, spare) = (spare, events);
        }
        Ok(events)
    }
}

fn merge(first: &[u64], second: &[u64], merged: &mut [u64]) {
    let (mut left, mut right) = (0, 0);
    while left < first.len() && right < second.len() {
        let (a, b) = (first[left], second[right]);
        merged[left + right] = a.min(b);
        (left, right) = (left + usize::from(a < b), right + usize::from(b < a));
    }
    merged[left + right..].copy_from_slice(if left < first.len() { &first[left..] } else { &second[right..] });
}

/// A stable counting sort on `width` bits.
fn distribute(events: &[u64], sorted: &mut [u64], shift: u32, width: u32) {
    let mut starts = [0u32; 1 << DIGIT];
    let digit = |event: u64| (event >> shift) as usize & ((1 << width) - 1) & ((1 << DIGIT) - 1);
    events.iter().for_each(|&event| starts[digit(event)] += 1);
    starts[..1 << width].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    for &event in events {
        let next = &mut starts[digit(event)];
        sorted[*next as usize] = event;
        *next += 1;
    }
}
