//! Keeps a column from being taken for the key of an aggregate that groups by others too.
//!
//! ```sql
//! SELECT u.id, o.state, COUNT(*) FROM users u JOIN orders o ON o.owner = u.id GROUP BY 1, 2 ORDER BY 1, 2
//! ```
//!
//! If `u.id` is unique among the users, DataFusion takes it to fix every column of the result. It then drops `o.state`
//! from an `ORDER BY` or a `GROUP BY` above, skips a `DISTINCT`, or makes a semi join of a join. It derives this anew
//! whenever it builds the aggregate, so we correct it before each use.
//!
//! Sound because what fixes a key of an aggregate's input fixes it in the result, and all keys together fix a row.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{
    Column, DFSchema, Dependency, FunctionalDependence, FunctionalDependencies, Result,
    get_target_functional_dependencies,
};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerContext, OptimizerRule};
use datafusion::sql::sqlparser::ast::TableFactor;
use itertools::Itertools;

use crate::identity::has_operator;

/// DataFusion's rules that rely on dependencies.
pub const READERS: [&str; 4] =
    ["replace_distinct_aggregate", "eliminate_join", "eliminate_duplicated_expr", "optimize_projections"];

#[derive(Debug)]
pub struct SoundDependencies;

impl OptimizerRule for SoundDependencies {
    fn name(&self) -> &str {
        "sharpcq_sound_dependencies"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        correct(plan)
    }
}

/// The SQL planner adds to a `GROUP BY` all columns that it takes the keys to fix, so it must not be misled either.
impl RelationPlanner for SoundDependencies {
    fn plan_relation(&self, table: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        thread_local! {
            /// Set while a table is on its way to the other planners, which leads through here again.
            static IS_PASSING: Cell<bool> = const { Cell::new(false) };
        }
        if IS_PASSING.replace(false) {
            return Ok(RelationPlanning::Original(Box::new(table)));
        }
        IS_PASSING.set(true);
        let plan = context.plan(table);
        IS_PASSING.set(false);
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(correct(plan?)?.data, None))))
    }
}

/// A DataFrame gets such keys without our having a say. DataFusion must drop them again by the same false reasoning.
impl AnalyzerRule for SoundDependencies {
    fn name(&self) -> &str {
        OptimizerRule::name(self)
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let is_misled = |plan: &LogicalPlan| {
            matches!(plan, LogicalPlan::Aggregate(Aggregate { input, .. })
                if !input.schema().functional_dependencies().is_empty() && has_operator(input, overstates))
        };
        if !has_operator(&plan, is_misled) {
            return Ok(plan);
        }
        Ok(OptimizeProjections::new().rewrite(plan, &OptimizerContext::new())?.data)
    }
}

fn overstates(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Aggregate(aggregate) if corrected(aggregate).is_some())
}

fn correct(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if has_operator(&plan, overstates) { correct_upwards(plan) } else { Ok(Transformed::no(plan)) }
}

#[recursive::recursive]
fn correct_upwards(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut plan =
        plan.map_subqueries(correct_upwards)?.transform_sibling(|plan| plan.map_children(correct_upwards))?;
    if plan.transformed && !plan.data.schema().functional_dependencies().is_empty() {
        plan.data = plan.data.recompute_schema()?;
    }
    if let LogicalPlan::Aggregate(aggregate) = &mut plan.data
        && let Some(dependencies) = corrected(aggregate)
    {
        aggregate.schema = Arc::new(DFSchema::clone(&aggregate.schema).with_functional_dependencies(dependencies)?);
        plan.transformed = true;
    }
    Ok(plan)
}

/// What holds of the result of `aggregate`, if its schema claims more.
fn corrected(aggregate: &Aggregate) -> Option<FunctionalDependencies> {
    let Aggregate { input, group_expr: keys, schema, .. } = aggregate;
    let (claimed, width) = (schema.functional_dependencies(), schema.fields().len());
    let weaken = |claim: &FunctionalDependence| {
        if claim.source_indices.len() >= keys.len() || claim.target_indices.len() < width {
            return None;
        }
        let names = claim.source_indices.iter().map(|&key| keys[key].schema_name().to_string()).collect_vec();
        let fixed = get_target_functional_dependencies(input.schema(), &names).unwrap_or_default();
        let has =
            |column: &Column| input.schema().maybe_index_of_column(column).is_some_and(|own| fixed.contains(&own));
        let is_fixed = |key: &Expr| !key.is_volatile() && key.column_refs().into_iter().all(has);
        let targets = keys.iter().positions(is_fixed).collect_vec();
        (targets.len() < keys.len())
            .then(|| FunctionalDependence::new(claim.source_indices.clone(), targets, claim.nullable))
    };
    claimed.iter().find_map(weaken)?;
    let is_nullable = schema.fields().iter().take(keys.len()).any(|key| key.is_nullable());
    let whole = FunctionalDependence::new((0..keys.len()).collect(), (0..width).collect(), is_nullable);
    let weakened = claimed.iter().map(|claim| weaken(claim).unwrap_or_else(|| claim.clone()));
    Some(FunctionalDependencies::new(weakened.chain([whole.with_mode(Dependency::Single)]).collect()))
}
