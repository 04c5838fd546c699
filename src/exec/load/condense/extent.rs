//! The ranges of some rows' keys, which number their combinations.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Decimal128Type;
use datafusion::common::Result;
use itertools::izip;
use multiversion::multiversion;

use super::recipe::Recipe;
use crate::exec::load::integers::{Integers, each, widest};
use crate::exec::load::usage::Usage;

/// The values of one column. All that are not NULL count as 0 if it is no key.
#[derive(Clone, Copy)]
pub struct Dimension {
    range: Option<(i64, i64)>,
    pub has_null: bool,
}

impl Dimension {
    /// The positions of values. That of NULL follows them.
    pub fn span(self) -> usize {
        self.range.map_or(0, |(first, last)| (last.abs_diff(first) as usize).saturating_add(1))
    }

    pub fn len(self) -> usize {
        self.span().saturating_add(self.has_null.into()).max(1)
    }

    pub fn first(self) -> i64 {
        self.range.map_or(0, |range| range.0)
    }

    fn with(self, other: Self) -> Self {
        Self {
            range: self.range.into_iter().chain(other.range).reduce(widest),
            has_null: self.has_null | other.has_null,
        }
    }
}

/// What some rows span.
#[derive(Clone)]
pub struct Extent {
    pub axes: Vec<Dimension>,
    pub rows: usize,
    /// A bound on each sum of decimals, which must not wrap in a cell.
    magnitude: u128,
}

impl Extent {
    /// `None` if a decimal is too large for a cell.
    pub fn of(recipe: &Recipe, batch: &RecordBatch) -> Result<Option<Self>> {
        let (mut axes, rows) = (vec![], batch.num_rows());
        for (array, (usage, _)) in batch.columns().iter().zip(&recipe.columns) {
            let nulls = if *usage == Usage::Unread { 0 } else { array.logical_null_count() };
            let range =
                if *usage == Usage::Key { Integers::new(array)?.range() } else { (nulls < rows).then_some((0, 0)) };
            axes.push(Dimension { range, has_null: nulls > 0 });
        }
        let decimals = recipe.sums().filter_map(|(own, _)| batch.column(own).as_primitive_opt::<Decimal128Type>());
        let greatest = decimals.map(|own| bound(own.values())).max().unwrap_or(0);
        let magnitude = greatest.saturating_mul(rows as u128);
        Ok((magnitude <= i64::MAX as u128).then_some(Self { axes, rows, magnitude }))
    }

    pub fn cells(&self) -> usize {
        self.axes.iter().map(|axis| axis.len()).fold(1, usize::saturating_mul)
    }

    pub fn with(self, other: &Self) -> Self {
        let axes = self.axes.iter().zip(&other.axes).map(|(own, other)| own.with(*other)).collect();
        Self { axes, rows: self.rows + other.rows, magnitude: self.magnitude + other.magnitude }
    }

    /// Takes in `rows` if they are within the ranges, and no cell can overflow with them.
    pub fn admit(&mut self, rows: &Self) -> bool {
        let both = self.clone().with(rows);
        let is_within = both.axes.iter().zip(&self.axes).all(|(a, b)| (a.range, a.has_null) == (b.range, b.has_null));
        let fits = is_within && both.rows <= u32::MAX as usize && both.magnitude <= i64::MAX as u128;
        if fits {
            *self = both;
        }
        fits
    }

    /// The cell of each row of a batch that has been admitted.
    pub fn places(&self, recipe: &Recipe, batch: &RecordBatch) -> Result<Vec<u32>> {
        let mut places = vec![0; batch.num_rows()];
        for (array, axis, (usage, _)) in izip!(batch.columns(), &self.axes, &recipe.columns) {
            if axis.len() > 1 {
                place(&mut places, array, *axis, *usage)?;
            }
        }
        Ok(places)
    }

    /// The same ranges without rows, each longer by one part in `margin`: a little below, and most of it above.
    pub fn widened(&self, margin: usize) -> Self {
        let wider = |axis: &Dimension| {
            let more = (axis.span() / margin) as i64;
            let range = axis.range.map(|(first, last)| (first.saturating_sub(more / 8), last.saturating_add(more)));
            Dimension { range, ..*axis }
        };
        Self { axes: self.axes.iter().map(wider).collect(), rows: 0, magnitude: 0 }
    }
}

/// At least the magnitude of each of `values`, and the greatest number if one needs more than 64 bits.
#[multiversion(targets("x86_64+avx2"))]
fn bound(values: &[i128]) -> u128 {
    let (bits, excess) = values.iter().fold((0, 0), |(bits, excess), &value| {
        let (low, high) = (value as i64, (value >> 64) as i64);
        (bits | (low ^ high), excess | (high ^ low >> 63))
    });
    if excess == 0 { bits as u128 + 1 } else { u128::MAX }
}

/// Adds the position of each row on `axis` to its place, as the next digit.
fn place(places: &mut [u32], array: &ArrayRef, axis: Dimension, usage: Usage) -> Result<()> {
    let (len, first, null) = (axis.len() as u32, axis.first() as u32, axis.span() as u32);
    let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    if usage != Usage::Key {
        places.iter_mut().for_each(|place| *place *= len);
        nulls.iter().for_each(|nulls| (!nulls.inner()).set_indices().for_each(|row| places[row] += null));
        return Ok(());
    }
    // The differences fit in 32 bits, so the low bits of the values decide them.
    each!(&Integers::new(array)?, |array| match &nulls {
        None => add_digits(places, array.values(), first, len),
        Some(nulls) => izip!(places, array.values(), nulls).for_each(|(place, &value, is)| {
            *place = *place * len + if is { (value as u32).wrapping_sub(first) } else { null }
        }),
    });
    Ok(())
}

#[multiversion(targets("x86_64+avx2"))]
fn add_digits<T: Copy + Into<i64>>(places: &mut [u32], values: &[T], first: u32, base: u32) {
    for (place, &value) in places.iter_mut().zip(values) {
        *place = *place * base + (value.into() as u32).wrapping_sub(first);
    }
}
