//! Reads a table of files once for several sources that filter it differently.
//!
//! ```sql
//! FROM events v JOIN events b USING (user_id) WHERE v.kind = 'view' AND b.kind = 'buy'
//! ```
//!
//! The scan gives the rows of either kind, and each source takes its own. That never reads more than separate scans
//! would, provided that the sources read the same columns, that their filters differ on one column alone, and that none
//! waits for the keys of another input. A filter also sees rows that it would have skipped, so none may fail.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan, lit};
use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;

use super::rewriter::Rewriter;
use crate::exec::{Feed, Selection, SharpCountExec, side_by_side};
use crate::identity::{TableIdentity, reads_files};
use crate::recognize::never_fails;
use crate::scans::with_short_text;

/// Fewer rows than this are decoded in less time than it takes to plan another scan.
const WORTH_SHARING: usize = 20_000;

/// A source that filters a table of files.
struct Filtered<'a> {
    source: usize,
    scan: &'a TableScan,
    conditions: Vec<&'a Expr>,
    columns: &'a [Expr],
    /// The columns of the table that these read.
    read: BTreeSet<usize>,
}

/// `count`, whose inputs are the plans of `sources`, with one input for each group of them that can share a scan.
pub async fn share_scans(
    count: SharpCountExec,
    sources: &[LogicalPlan],
    rewriter: &Rewriter,
    session: &dyn Session,
) -> Result<SharpCountExec> {
    let (spec, separate) = (&count.job.spec, count.children());
    let mut groups: Vec<Vec<Filtered>> = vec![];
    for wave in side_by_side(spec) {
        let first = groups.len();
        let large = wave.into_iter().filter(|&source| spec.rows[source].is_none_or(|rows| rows >= WORTH_SHARING));
        for source in large.filter_map(|source| Filtered::read(source, &sources[source])) {
            match groups[first..].iter_mut().find(|group| source.fits(group)) {
                Some(group) => group.push(source),
                None => groups.push(vec![source]),
            }
        }
    }
    groups.retain(|group| group.len() > 1);
    if groups.is_empty() {
        return Ok(count);
    }

    let (mut inputs, mut feeds) = (vec![], Feed::each(sources.len()));
    for group in &groups {
        let plan = shared_scan(group)?;
        for own in group {
            let selection = own.selection(plan.schema(), separate[own.source].as_ref(), session)?;
            feeds[own.source] = Feed { input: inputs.len(), selection: Some(Arc::new(selection)) };
        }
        inputs.push(rewriter.plan_as_is(&plan, session).await?);
    }
    for (feed, input) in feeds.iter_mut().zip(separate).filter(|(feed, _)| feed.selection.is_none()) {
        feed.input = inputs.len();
        inputs.push(Arc::clone(input));
    }
    Ok(SharpCountExec::new(count.job.with_inputs(Arc::clone(spec), inputs).with_feeds(feeds)))
}

impl<'a> Filtered<'a> {
    fn read(source: usize, plan: &'a LogicalPlan) -> Option<Self> {
        let LogicalPlan::Projection(projection) = plan else { return None };
        let (mut plan, mut conditions) = (&*projection.input, vec![]);
        while let LogicalPlan::Filter(filter) = plan {
            conditions.extend(split_conjunction(&filter.predicate));
            plan = &filter.input;
        }
        let LogicalPlan::TableScan(scan) = plan else { return None };
        let conditions = conditions.into_iter().chain(scan.filters.iter().flat_map(split_conjunction)).unique();
        let (conditions, columns) = (conditions.collect_vec(), &projection.expr[..]);
        let schema = DFSchema::try_from(scan.source.schema()).ok()?;
        let is_plain =
            conditions.iter().all(|condition| never_fails(condition, &schema)) && !columns.iter().any(has_subquery);
        let read = positions(conditions.iter().copied().chain(columns), &schema);
        (is_plain && reads_files(scan)).then_some(Self { source, scan, conditions, columns, read })
    }

    fn fits(&self, group: &[Self]) -> bool {
        let all = || group.iter().chain([self]);
        let conditions = all().flat_map(|own| &own.conditions);
        let differing = conditions.filter(|condition| !all().all(|own| own.conditions.contains(condition)));
        TableIdentity::of(self.scan) == TableIdentity::of(group[0].scan)
            && self.read == group[0].read
            && differing.flat_map(|condition| condition.column_refs()).all_equal()
    }

    /// What it takes of a scan with the schema `shared`, to give the rows that `alone` would.
    fn selection(&self, shared: &DFSchema, alone: &dyn ExecutionPlan, session: &dyn Session) -> Result<Selection> {
        let predicate = conjunction(self.conditions.iter().copied().cloned()).unwrap_or(lit(true));
        let read = positions(self.columns.iter(), shared).into_iter().collect_vec();
        let kept = DFSchema::try_from(shared.as_arrow().project(&read)?)?;
        let columns = self.columns.iter().map(|column| session.create_physical_expr(column.clone().unalias(), &kept));
        let predicate = with_short_text(session.create_physical_expr(predicate, shared)?)?.data;
        Ok(Selection { predicate, read, columns: columns.try_collect()?, schema: alone.schema() })
    }
}

fn has_subquery(expr: &Expr) -> bool {
    expr.exists(|own| Ok(matches!(own, Expr::ScalarSubquery(_)))).unwrap_or(true)
}

fn positions<'a>(exprs: impl Iterator<Item = &'a Expr>, schema: &DFSchema) -> BTreeSet<usize> {
    exprs.flat_map(Expr::column_refs).filter_map(|column| schema.maybe_index_of_column(column)).collect()
}

/// The rows that any source of `group` wants.
fn shared_scan(group: &[Filtered]) -> Result<LogicalPlan> {
    let is_common = |condition: &&Expr| group.iter().all(|own| own.conditions.contains(condition));
    let rest = |own: &Filtered| conjunction(own.conditions.iter().copied().filter(|own| !is_common(own)).cloned());
    let any = group.iter().map(rest).collect::<Option<Vec<_>>>().and_then(disjunction);
    let Filtered { scan, conditions, read, .. } = &group[0];
    let filters = conditions.iter().copied().filter(is_common).cloned().chain(any).collect_vec();
    let (name, table, read) = (scan.table_name.clone(), Arc::clone(&scan.source), read.iter().copied().collect());
    let scan = LogicalPlanBuilder::scan_with_filters(name, table, Some(read), filters.clone())?;
    conjunction(filters).into_iter().try_fold(scan, LogicalPlanBuilder::filter)?.build()
}
