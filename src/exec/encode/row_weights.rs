//! What the rows of a condensed table stand for.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::UInt32Type;
use itertools::Itertools;
use sharpcq_core::data::{Column, PerRow, Weight};
use sharpcq_core::query::ColumnId;

use crate::exec::load::{Loaded, RawColumn, Recipe};

/// Gives each weight the sum that an array has at its place.
type SetSums<W> = fn(&mut [W], &ArrayRef, &[u32]);

pub struct RowWeights {
    pub recipe: Arc<Recipe>,
    counts: RawColumn,
    sums: Vec<(ColumnId, RawColumn)>,
    /// The first row of each batch, and then the number of rows.
    starts: Vec<u32>,
}

impl RowWeights {
    /// Takes the counts and sums out of `part`, if it is condensed.
    pub fn take(part: &mut Loaded) -> Option<Self> {
        let recipe = part.recipe.clone()?;
        let mut take = |column: usize| std::mem::take(&mut part.columns[column]);
        let (counts, sums) =
            (take(recipe.columns.len()), recipe.sums().map(|(own, at)| (ColumnId(own), take(at))).collect());
        let mut starts = vec![0];
        counts.arrays.iter().for_each(|batch| starts.push(starts[starts.len() - 1] + batch.len() as u32));
        Some(Self { recipe, counts, sums, starts })
    }

    /// The position of a column among those that are summed.
    pub fn summed(&self, column: ColumnId) -> Option<usize> {
        self.sums.iter().position(|own| own.0 == column)
    }

    /// Writes the weights of `rows`, which ascend. Those beyond the part are padding, and stand for themselves.
    fn weigh<W: Weight>(&self, mut rows: &[u32], mut weights: &mut [W], sums: Option<(usize, SetSums<W>)>) {
        while let Some(&first) = rows.first() {
            let batch = self.starts.partition_point(|&start| start <= first) - 1;
            let Some(counts) = self.counts.arrays.get(batch) else { return weights.fill(W::ONE) };
            let counts = counts.as_primitive::<UInt32Type>().values();
            let len = rows.partition_point(|&row| row < self.starts[batch + 1]);
            let places = rows[..len].iter().map(|row| row - self.starts[batch]).collect_vec();
            weights.iter_mut().zip(&places).for_each(|(own, &place)| *own = W::of(counts[place as usize] as usize));
            if let Some((summed, set_sums)) = sums {
                set_sums(weights, &self.sums[summed].1.arrays[batch], &places);
            }
            (rows, weights) = (&rows[len..], &mut weights[len..]);
        }
    }
}

/// The weights of the rows of an atom.
pub struct Condensed {
    pub part: Arc<RowWeights>,
    /// If the table is padded: the row of the part for each of its own, in ascending order, and then one beyond them for
    /// each that was added.
    pub rows: Option<Arc<Column>>,
    /// If the atom has the task's measure, which of the part's sums that is.
    pub summed: Option<usize>,
}

impl Condensed {
    pub fn weights<W: Weight>(self, set_sums: SetSums<W>) -> PerRow<W> {
        let Self { part, rows: padded, summed } = self;
        let len = padded.as_ref().map_or(part.counts.len(), |padded| padded.codes.len());
        let sums = summed.map(|summed| (summed, set_sums));
        PerRow::derived(len, move |rows, weights| match &padded {
            None => part.weigh(rows, weights, sums),
            Some(padded) => {
                part.weigh(&rows.iter().map(|&row| padded.codes[row as usize]).collect_vec(), weights, sums)
            }
        })
    }
}
