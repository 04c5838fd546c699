//! The relational plan as one standard SQL statement, with a common table expression for each step.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, LogicalTableSource};
use datafusion::sql::unparser::Unparser;
use datafusion::sql::unparser::dialect::CustomDialectBuilder;

use super::steps::Lowering;
use crate::plan::Spec;
use crate::recognize::Recognized;

pub fn sql(recognized: &Recognized, spec: &Spec) -> Result<String> {
    let dialect = CustomDialectBuilder::new().with_identifier_quote_style('"').build();
    let unparser = Unparser::new(&dialect);
    let mut steps = vec![];
    let mut namer = |name: String, plan: LogicalPlan| {
        // The unparser names the columns of a SELECT list only if the plan ends in a projection.
        let columns = plan.schema().columns().into_iter().map(Expr::Column);
        let complete = matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Union(_));
        let plan = if complete { plan } else { LogicalPlanBuilder::from(plan.clone()).project(columns)?.build()? };
        steps.push(format!("{name} AS ({})", unparser.plan_to_sql(&plan)?));
        let table = LogicalTableSource::new(Arc::clone(plan.schema().inner()));
        LogicalPlanBuilder::scan(name, Arc::new(table), None)?.build()
    };
    let rows = Lowering::new(recognized, spec, &recognized.inputs, &mut namer)?.rows()?;
    let result = unparser.plan_to_sql(&recognized.finish.plan(rows, true)?)?;
    Ok(format!("WITH\n{}\n{result}", steps.join(",\n")))
}
