//! How large inputs are made small as they arrive: text becomes numbers, integers get narrower, and rows that differ in
//! nothing that matters become one.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use itertools::Itertools;
use sharpcq_core::data::Context;
use sharpcq_core::query::{ColumnId, SourceId};

use super::batch::with_columns;
use super::condense::Recipe;
use super::integers::{is_hashed, is_integer, narrow, plain_type};
use super::number::{Numbering, Values, is_text};
use super::spill::Overflow;
use super::usage::{Usage, decoded, filled, usages};
use crate::exec::domains::{Domains, SourceColumn};
use crate::plan::Spec;

/// An input of this many batches is large. With batches of one row every input is, which is how tests get here.
const LARGE: usize = 256;
/// While the stock plan may still ask for its rows, an input must be this many times larger.
const RELUCTANCE: usize = 4;

/// The rows from which an input is large.
pub fn large_rows(batch_size: usize) -> usize {
    LARGE * batch_size.saturating_sub(1)
}

#[derive(Default)]
pub struct Savings {
    pub sources: BTreeMap<SourceId, Saving>,
    /// Each with the columns of its domain.
    pub numberings: Vec<(Arc<Numbering>, Vec<SourceColumn>)>,
}

/// What is done to the rows of one source.
#[derive(Clone, Default)]
pub struct Saving {
    /// Whether its rows may be changed as they arrive. Otherwise they are numbered only when those of a large input are.
    pub is_large: bool,
    /// Its estimated rows.
    pub rows: Option<usize>,
    pub numbered: Vec<(ColumnId, Arc<Numbering>)>,
    narrowed: Vec<ColumnId>,
    pub recipe: Option<Arc<Recipe>>,
}

pub struct Circumstances<'a> {
    pub schemas: Vec<SchemaRef>,
    pub batch_size: usize,
    pub is_contested: bool,
    pub overflow: Option<&'a Arc<Overflow>>,
}

impl Savings {
    pub fn new(cx: &Context, spec: &Spec, given: &Circumstances) -> Self {
        let threshold = large_rows(given.batch_size);
        let rows = |source: SourceId| spec.rows[source].unwrap_or(usize::MAX);
        let is_large = |source: SourceId| {
            let is_decided = !given.is_contested || spec.last == Some(source);
            // Workers must agree on which share a row is in, and so on its values. They only narrow them.
            !spec.shared && rows(source) >= threshold * if is_decided { 1 } else { RELUCTANCE }
        };
        if !(0..spec.rows.len()).any(|source| rows(SourceId(source)) >= threshold) {
            return Self::default();
        }
        let (plan, usages) = (&spec.plan, usages(&spec.plan));
        let domains = Domains::whole(spec);
        let data_type = |(source, column): SourceColumn| given.schemas[source].field(column.0).data_type();
        let (decoded, filled) = (decoded(plan), filled(plan));

        let mut savings = Self::default();
        for (root, members) in usages.keys().copied().into_group_map_by(|&column| domains.root(column)) {
            let has = |columns: &[SourceColumn]| domains.has_any(root, columns);
            let is_wanted = members.iter().any(|own| is_large(own.0)) && is_text(plain_type(data_type(root)));
            if is_wanted && has(&domains.valued) && !has(&domains.ordered) && !has(&filled) {
                let values = if has(&decoded) { Values::Kept } else { Values::Dropped };
                savings.numberings.push((Arc::new(Numbering::new(cx, values, given.overflow.cloned())), members));
            }
        }
        for (source, schema) in (0..).map(SourceId).zip(&given.schemas) {
            let numbering = |column| savings.numberings.iter().find(|own| own.1.contains(&(source, column)));
            let columns = (0..schema.fields().len()).map(ColumnId).collect_vec();
            let usage = |&column: &ColumnId| match usages.get(&(source, column)).copied().unwrap_or_default() {
                // That its values are unique shows only at the end, and otherwise the inputs must be read again.
                Usage::Counted if !spec.can_start_over || is_hashed(data_type((source, column))) => Usage::Key,
                usage => usage,
            };
            let is_wide = |column: &ColumnId| {
                let own = data_type((source, *column));
                rows(source) >= threshold && is_integer(own) && own.primitive_width() > Some(4)
            };
            let types =
                columns.iter().map(|&own| numbering(own).map_or(data_type((source, own)), |_| &DataType::Int32));
            let recipe = Recipe::new(cx, columns.iter().map(usage).zip(types), spec.rows[source], threshold);
            let saving = Saving {
                is_large: is_large(source),
                rows: spec.rows[source],
                numbered: columns.iter().filter_map(|&own| Some((own, Arc::clone(&numbering(own)?.0)))).collect(),
                narrowed: columns.iter().copied().filter(|own| is_wide(own) && !usage(own).is_summed()).collect(),
                recipe: recipe.filter(|_| is_large(source)).map(Arc::new),
            };
            savings.sources.insert(source, saving);
        }
        savings
    }

    /// Whether equal values may have different numbers for now.
    pub fn has_tickets(&self) -> bool {
        self.numberings.iter().any(|(numbering, _)| numbering.has_tickets())
    }
}

impl Saving {
    /// Numbers the text in the columns that are `due`.
    pub fn number(&self, batch: RecordBatch, due: impl Fn(ColumnId) -> bool) -> Result<RecordBatch> {
        let numbered = self.numbered.iter().filter(|(own, _)| due(*own));
        let numbered = numbered.map(|(own, numbering)| Ok((*own, numbering.number(batch.column(own.0))?)));
        with_columns(&batch, numbered.collect::<Result<_>>()?)
    }

    pub fn narrow(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        with_columns(batch, self.narrowed.iter().filter_map(|&own| Some((own, narrow(batch.column(own.0))?))).collect())
    }
}
