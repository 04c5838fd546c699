//! The relational plan as one standard SQL statement, with a common table expression for each step.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{NullEquality, Result, not_impl_err};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, LogicalTableSource, SubqueryAlias};
use datafusion::sql::unparser::Unparser;
use datafusion::sql::unparser::dialect::CustomDialectBuilder;
use itertools::Itertools;

use super::build::same;
use super::steps::Lowering;
use crate::identity::has_join;
use crate::plan::Spec;
use crate::recognize::Producer;
use crate::recognize::Recognized;

/// DataFusion's unparser recurses over a plan without a guard, and with large frames. Only what it uses is committed.
const STACK: usize = 256 << 20;

pub fn to_sql(recognized: &Recognized, spec: &Spec) -> Result<String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK).spawn_scoped(scope, || unparse(recognized, spec))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn unparse(recognized: &Recognized, spec: &Spec) -> Result<String> {
    // The unparser misplaces names and conditions in the joins that DataFusion's optimiser leaves, as opposed to ours.
    if recognized.inputs.iter().any(has_join) {
        return not_impl_err!("an atom has a join of its own");
    }
    let dialect = CustomDialectBuilder::new().with_identifier_quote_style('"').build();
    let unparser = Unparser::new(&dialect);
    let mut steps = vec![];
    let mut step = |name: String, plan: LogicalPlan| {
        let plan = plan.transform_up(spell_null_equality)?.data;
        // The unparser names the columns of a SELECT list only if the plan ends in a projection.
        let columns = plan.schema().columns().into_iter().map(Expr::Column);
        let complete = matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Union(_));
        let plan = if complete { plan } else { LogicalPlanBuilder::from(plan.clone()).project(columns)?.build()? };
        steps.push(format!("{name} AS ({})", unparser.plan_to_sql(&plan)?));
        let table = LogicalTableSource::new(Arc::clone(plan.schema().inner()));
        LogicalPlanBuilder::scan(name, Arc::new(table), None)?.build()
    };
    // The unparser confuses the names on the two sides of an alias, unless all that is below it is a name.
    let mut aliases = 0;
    let mut lift = |plan| match plan {
        LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) if !input.schema().fields().is_empty() => {
            aliases += 1;
            let input = step(format!("sharpcq_alias_{aliases}"), Arc::unwrap_or_clone(input))?;
            LogicalPlanBuilder::from(input).alias(alias)?.build().map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    };
    let sources: Vec<_> =
        recognized.inputs.iter().map(|input| input.clone().transform_up(&mut lift).data()).try_collect()?;
    let rows = Lowering::new(recognized, spec, &sources, &mut step)?.rows()?;
    let result = unparser.plan_to_sql(&recognized.finish.plan(rows, Producer::Foreign)?)?;
    Ok(format!("WITH\n{}\n{result}", steps.join(",\n")))
}

/// The unparser writes the keys of every join with `=`, so those in which NULL equals NULL go into its condition.
fn spell_null_equality(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match plan {
        LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull => {
            let keys = join.on.into_iter().map(|(left, right)| same(left, right));
            let filter = keys.chain(join.filter).reduce(Expr::and);
            Ok(Transformed::yes(LogicalPlan::Join(Join { on: vec![], filter, ..join })))
        }
        other => Ok(Transformed::no(other)),
    }
}
