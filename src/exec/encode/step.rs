//! The common step of some integers. Timestamps are often whole seconds or days, in a unit far smaller.

use sharpcq_core::data::{Context, Result};

use crate::exec::load::{Integers, RawColumn, each, widen};

/// Divides multiples of a number by it, with a multiplication (Granlund and Montgomery).
#[derive(Clone, Copy)]
pub struct Step {
    pub size: u64,
    twos: u32,
    /// Of the odd part, modulo 2⁶⁴.
    inverse: u64,
    greatest_quotient: u64,
}

impl Step {
    pub fn new(size: u64) -> Self {
        let (twos, odd) = (size.trailing_zeros(), size >> size.trailing_zeros());
        let inverse = (0..5).fold(odd, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(inverse))));
        Self { size, twos, inverse, greatest_quotient: u64::MAX / size }
    }

    /// The greatest step that leads from the least value of `range` to every value of `columns`.
    pub fn of(cx: &Context, columns: &[RawColumn], (first, last): (i64, i64)) -> Result<Self> {
        let rows: usize = columns.iter().map(RawColumn::len).sum();
        let arrays = columns.iter().flat_map(|column| &column.arrays).collect::<Vec<_>>();
        let refined = |mut step: Self, array| {
            cx.check()?;
            each!(&Integers::new(array)?, |array| {
                let distance = |value| widen(value).abs_diff(first);
                if step.size > 1 && !array.values().iter().fold(true, |all, &value| all & step.divides(distance(value)))
                {
                    step = array.iter().flatten().map(distance).fold(step, Self::with);
                }
            });
            Ok(step)
        };
        let start = Self::new(last.abs_diff(first).max(1));
        let start = arrays.first().map_or(Ok(start), |array| refined(start, *array))?;
        let work = if start.size > 1 { rows as f64 / 8.0 } else { 0.0 };
        let steps = cx.map(work, arrays, |array| if start.size > 1 { refined(start, array) } else { Ok(start) })?;
        Ok(steps.into_iter().map(|step| step.size).fold(start, Self::with))
    }

    #[inline]
    pub fn divide(self, multiple: u64) -> u64 {
        multiple.wrapping_mul(self.inverse).rotate_right(self.twos)
    }

    #[inline]
    fn divides(self, number: u64) -> bool {
        self.divide(number) <= self.greatest_quotient
    }

    /// The greatest step that divides this one and `number`.
    #[inline]
    fn with(self, number: u64) -> Self {
        if self.divides(number) {
            return self;
        }
        let (mut size, mut rest) = (self.size, number);
        while rest > 0 {
            (size, rest) = (rest, size % rest);
        }
        Self::new(size)
    }
}
