//! What the rows of a condensed table stand for.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::UInt32Type;
use sharpcq_core::data::{Buffer, Column, Context, Result, Weight};
use sharpcq_core::query::ColumnId;

use crate::exec::load::{Loaded, RawColumn, Recipe};

pub struct RowWeights {
    pub recipe: Arc<Recipe>,
    counts: RawColumn,
    sums: Vec<(ColumnId, RawColumn)>,
}

impl RowWeights {
    /// Takes the counts and sums out of `part`, if it is condensed.
    pub fn take(part: &mut Loaded) -> Option<Self> {
        let recipe = part.recipe.clone()?;
        let mut take = |column: usize| std::mem::take(&mut part.columns[column]);
        let (counts, sums) =
            (take(recipe.columns.len()), recipe.sums().map(|(own, at)| (ColumnId(own), take(at))).collect());
        Some(Self { recipe, counts, sums })
    }

    /// The sums of a column, in batches.
    pub fn sums(&self, column: ColumnId) -> Option<&[ArrayRef]> {
        Some(&self.sums.iter().find(|own| own.0 == column)?.1.arrays)
    }

    /// The weight of each row by its count, with room for `len` of them.
    pub fn counts<W: Weight>(&self, cx: &Context, len: usize) -> Result<Buffer<W>> {
        let mut weights = Buffer::with_capacity(cx, len.max(self.counts.len()))?;
        for counts in &self.counts.arrays {
            weights.extend(counts.as_primitive::<UInt32Type>().values().iter().map(|&count| W::of(count as usize)))?;
        }
        Ok(weights)
    }
}

/// Makes the weights of a part those of a padded table. `rows` has the row of the part for each of the table's, in
/// ascending order, and then one beyond them for each that was added.
pub fn follow_padding<W: Weight>(weights: &mut Buffer<W>, rows: &Column) -> Result<()> {
    let real = rows.codes.partition_point(|&row| (row as usize) < weights.len());
    if real < weights.len() {
        (0..real).for_each(|row| weights[row] = weights[rows.codes[row] as usize]);
    }
    weights.truncate(real);
    weights.lengthen(rows.codes.len(), W::ONE)
}
