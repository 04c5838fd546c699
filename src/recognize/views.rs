//! Stored views: reads their definitions, and puts them in where they make a query narrower or shorter.
//!
//! ```sql
//! SET sharpcq.view.worker_projects = 'SELECT DISTINCT wt.worker, pt.project FROM wt JOIN pt USING (task)';
//! ```

use datafusion::logical_expr::{ExprSchemable, LogicalPlan};
use itertools::Itertools;
use sharpcq_core::decompose::sharp_width;
use sharpcq_core::query::{Atom, Budget, Measure, Query, Role, StoredView, Term};

use super::declined::{Declined, Result, decline};
use super::joins::Flattener;
use super::sources::Sources;
use super::task::QueryBuilder;

/// Steps for placing one view in one query.
const PLACEMENT_BUDGET: usize = 20_000;

/// A declared view, planned.
pub struct ViewPlan {
    pub name: String,
    /// The optimised plans of the definition and of a scan of the table, or why there are none.
    pub plans: Result<(LogicalPlan, LogicalPlan), String>,
}

/// The views that can be used. A note is left for each of the others.
pub fn read_views(
    views: &[ViewPlan],
    flattener: &mut Flattener,
    sources: &mut Sources,
    notes: &mut Vec<String>,
) -> Vec<StoredView> {
    let mut stored = vec![];
    for ViewPlan { name, plans } in views {
        let plans = plans.as_ref().map_err(|reason| Declined(reason.clone()));
        match plans.and_then(|(definition, table)| read(definition, table, flattener, sources)) {
            Ok(view) => stored.push(view),
            Err(Declined(reason)) => notes.push(format!("the stored view {name} is not usable: {reason}")),
        }
    }
    stored
}

fn read(
    definition: &LogicalPlan,
    table: &LogicalPlan,
    flattener: &mut Flattener,
    sources: &mut Sources,
) -> Result<StoredView> {
    let (body, stored) = (flattener.flatten(definition, None)?, flattener.flatten(table, None)?);
    if stored.leaves.len() != 1 || stored.columns.len() != body.columns.len() {
        return decline("the table must have one column for each column of the query");
    }
    let is_inner = body.absent.is_empty() && body.leaves.iter().all(|&leaf| flattener.leaves[leaf].outer.is_none());
    if !is_inner || !body.late.is_empty() || !body.columns.iter().all(|column| flattener.is_value(column)) {
        return decline("its query must be an inner join that selects columns");
    }
    let mut builder = QueryBuilder::new(flattener, sources);
    builder.join(&body)?;
    let head = body.columns.iter().map(|column| builder.var(column, Role::Counted)).collect_vec();
    let (definition, vars) = builder.finish(&[], Measure::Count)?;
    if !definition.predicates.is_empty() {
        return decline("its tables must be joined on equalities alone");
    }

    let (leaves, leaf, schema) = (&flattener.leaves, stored.leaves[0], flattener.schema());
    let table = sources.table(leaves, leaf, &[])?;
    let terms = stored.columns.into_iter().zip(&body.columns).zip(head).map(|((own, defined), var)| {
        let (column, attribute) =
            sources.column(table, &leaves[leaf], &own.cast_to(&defined.get_type(schema)?, schema)?)?;
        Ok(Term { column, attribute, var: vars[var] })
    });
    let terms = terms.collect::<Result<_>>()?;
    let (name, symbol) = (leaves[leaf].alias.clone(), sources.symbol(table));
    Ok(StoredView { definition, table: Atom { name, table, symbol, terms, weighted: false } })
}

/// `query` with each view put in for as long as that lowers its #-hypertree width, or else its number of atoms.
pub fn apply_views(mut query: Query, views: &[StoredView]) -> Query {
    let size = |query: &Query| (sharp_width(&query.hypergraph()).value, query.atoms.len());
    for view in views {
        let mut budget = Budget::new(PLACEMENT_BUDGET);
        while let Some(best) =
            query.using(view, &mut budget).into_iter().min_by_key(size).filter(|best| size(best) < size(&query))
        {
            query = best;
        }
    }
    query
}
