//! A copy of a ledger for one partition, in cells so narrow that it stays in the cache: a byte for a count, or four for a
//! count and a sum. A cell that is full is carried over to the ledger.

use datafusion::common::Result;
use sharpcq_core::data::{Buffer, Context, Error, prefetch_ahead};

use super::ledger::{Adder, BLOCK, Ledger, MeasuredValues};

/// The most bytes that a partition takes. Beyond that, staging is faster.
const MAX_PACKED: usize = 20 << 20;
/// The values of a sum are below this, so that a cell takes some dozens.
const SMALL: u64 = 1 << 18;

/// A count in the lowest byte, and a sum in any others.
trait Cell: Copy + Default + PartialEq + Send + 'static {
    /// The cell with one more row, unless that does not fit.
    fn with(self, value: i64) -> Option<Self>;
    fn count_and_sum(self) -> (u32, i64);
}

impl Cell for u8 {
    fn with(self, _: i64) -> Option<Self> {
        self.checked_add(1)
    }

    fn count_and_sum(self) -> (u32, i64) {
        (self.into(), 0)
    }
}

impl Cell for i32 {
    fn with(self, value: i64) -> Option<Self> {
        let fits = self as u8 != u8::MAX && value.wrapping_add(1 << 23) >> 24 == 0;
        self.checked_add((value as i32) << 8 | 1).filter(|_| fits)
    }

    fn count_and_sum(self) -> (u32, i64) {
        (self as u32 & 0xff, (self >> 8).into())
    }
}

struct Packed<C>(Buffer<C>);

/// `None` if the cells of `ledger` cannot be packed, or if the values of some first rows are too large.
pub fn packed(cx: &Context, ledger: &Ledger, first: &[MeasuredValues]) -> Result<Option<Box<dyn Adder>>, Error> {
    fn new<C: Cell>(cx: &Context, cells: usize) -> Result<Option<Box<dyn Adder>>, Error> {
        let buffer = (cells * size_of::<C>() <= MAX_PACKED).then(|| Buffer::filled(cx, cells, C::default()));
        Ok(buffer.transpose()?.map(|cells| Box::new(Packed(cells)) as _))
    }
    match first {
        [] => new::<u8>(cx, ledger.shape.cells()),
        [values] if ledger.has_one_sum() && values.iter().all(|value| value.unsigned_abs() < SMALL) => {
            new::<i32>(cx, ledger.shape.cells())
        }
        _ => Ok(None),
    }
}

impl<C: Cell> Packed<C> {
    fn add_all(&mut self, ledger: &Ledger, places: &[u32], values: impl Iterator<Item = i64>) {
        let cells = &mut self.0[..];
        for (position, (&place, value)) in places.iter().zip(values).enumerate() {
            prefetch_ahead(cells, places, position);
            let cell = &mut cells[place as usize];
            *cell = cell.with(value).unwrap_or_else(|| carry(ledger, place as usize, *cell, value));
        }
    }
}

/// Moves `cell` and one more row to the ledger, and gives an empty cell.
#[cold]
fn carry<C: Cell>(ledger: &Ledger, place: usize, cell: C, value: i64) -> C {
    let (count, sum) = cell.count_and_sum();
    ledger.add_totals(place, std::iter::once((count + 1, sum.wrapping_add(value))));
    C::default()
}

impl<C: Cell> Adder for Packed<C> {
    fn add(&mut self, ledger: &Ledger, places: Vec<u32>, values: &[MeasuredValues]) {
        match values.first() {
            Some(values) => self.add_all(ledger, &places, values.iter().copied()),
            None => self.add_all(ledger, &places, std::iter::repeat(0)),
        }
    }

    fn flush(&mut self, ledger: &Ledger) {
        for (cells, first) in self.0.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
            ledger.add_totals(first, cells.iter_mut().map(|cell| std::mem::take(cell).count_and_sum()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_holds_the_exact_sum_or_refuses_the_row() {
        let edges =
            [0, 1, -1, 300, -300, (1 << 23) - 1, 1 << 23, -(1 << 23), -(1 << 23) - 1, 1 << 32, i64::MIN, i64::MAX];
        for (first, then) in itertools::iproduct!(edges, edges) {
            let values = std::iter::once(first).chain(std::iter::repeat_n(then, 300));
            let (mut cell, mut count, mut sum) = (0_i32, 0, 0_i128);
            for value in values {
                let Some(next) = cell.with(value) else { break };
                (cell, count, sum) = (next, count + 1, sum + i128::from(value));
                assert_eq!((cell.count_and_sum().0, i128::from(cell.count_and_sum().1)), (count, sum));
            }
            assert!(count == 255 || first.unsigned_abs().max(then.unsigned_abs()) > 300);
        }
    }
}
