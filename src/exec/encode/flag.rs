//! Finds the rows of an anchor that have no match in an outer join on inequalities.

use std::collections::BTreeMap;
use std::sync::Arc;

use sharpcq_core::count::matches;
use sharpcq_core::data::{Buffer, Column, Context, NULL, Nulls, Relation, Result};
use sharpcq_core::query::{ColumnId, VarId};

use crate::plan::Padding;

pub struct CodedTable {
    pub columns: BTreeMap<ColumnId, Arc<Column>>,
    pub len: usize,
}

/// Makes the flag of `padding` NULL in those rows, if it has one. `own` is not padded yet.
pub fn clear_unmatched(cx: &Context, padding: &Padding, own: &CodedTable, anchor: &mut CodedTable) -> Result<()> {
    let Some(flag) = padding.flag() else { return Ok(()) };
    let [mut optional, mut kept] = [own.len, anchor.len].map(|len| Relation { columns: vec![], len });
    let mut bind = |vars: [VarId; 2], column: ColumnId, theirs: ColumnId| {
        optional.columns.push((vars[0], Arc::clone(&own.columns[&column])));
        kept.columns.push((vars[1], Arc::clone(&anchor.columns[&theirs])));
    };
    padding.keys().for_each(|(key, _, theirs)| bind([VarId(key.0); 2], key, theirs));
    let (keys, mut inequalities) = (padding.keys().count(), vec![]);
    for (position, compared) in padding.inequalities.iter().enumerate() {
        let (vars, mut test) = ([0, 1].map(|side| VarId(keys + 2 * position + side)), compared.test.clone());
        bind(vars, compared.own, compared.theirs);
        test.rename(&|var| vars[var.0]);
        inequalities.extend(test.inequality());
    }

    let (matched, before) = (matches(cx, &optional, &kept, &inequalities)?, &anchor.columns[&flag]);
    let cleared =
        before.codes.iter().enumerate().map(|(row, &code)| if matched.contains(row as u32) { code } else { NULL });
    let mut codes = Buffer::collect(cx, cleared)?;
    for (_, key) in kept.columns[..keys].iter().filter(|(_, key)| key.nullable && !padding.null_equal) {
        codes.iter_mut().zip(key.codes.iter()).filter(|(_, key)| **key == NULL).for_each(|(code, _)| *code = NULL);
    }
    anchor.columns.insert(flag, Column::new(codes, before.domain, Nulls::Possible));
    Ok(())
}
