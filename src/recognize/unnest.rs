//! Moves an `unnest` above joins down to the leaf that has the array.
//!
//! ```sql
//! SELECT unnest(n.tags), f.id FROM notes n JOIN fans f ON f.author = n.author
//! ```
//!
//! Sound if each row of the join has one row of that leaf, whose duplicates count: no `DISTINCT` lies between, and no
//! outer join pads it.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, UnnestOptions};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, Unnest, lit};

use super::declined::Result;
use super::expr::inline;
use super::joins::{Body, Flattener};
use super::leaf::{Leaf, unique};

impl Flattener {
    /// `body` is that of the input of `unnest`.
    pub fn unnest(&mut self, unnest: &Unnest, mut body: Body) -> Result<Option<Body>> {
        let ([(position, list)], []) = (&unnest.list_type_columns[..], &unnest.struct_type_columns[..]) else {
            return Ok(None);
        };
        let array = &body.columns[*position];
        let [id] = self.leaves_of(array)[..] else { return Ok(None) };
        let leaf = &self.leaves[id];
        if list.depth != 1 || leaf.outer.is_some() || !body.weighted.contains(&id) || !self.is_value(array) {
            return Ok(None);
        }

        // The columns beyond those of the plan are markers.
        let mut values: Vec<Expr> = leaf.plan.schema().columns().into_iter().map(Expr::Column).collect();
        values.resize(leaf.schema.fields().len(), lit(true));
        let Some(array) = inline(array, &leaf.schema, &values)? else { return Ok(None) };
        let element = unique("element", |name| leaf.schema.has_column_with_unqualified_name(name));
        let named = values.into_iter().zip(leaf.schema.fields()).map(|(value, field)| value.alias(field.name()));
        let mut rows =
            Projection::try_new(named.chain([array.alias(&element)]).collect(), Arc::new(leaf.plan.clone()))?;
        // Its keys are keys no more.
        rows.schema = Arc::new(DFSchema::try_from(rows.schema.as_arrow().clone())?);
        let options = UnnestOptions { recursions: vec![], ..unnest.options.clone() };
        let rows = LogicalPlanBuilder::from(LogicalPlan::Projection(rows));
        let plan = rows.unnest_columns_with_options(vec![Column::from_name(element)], options)?.build()?;

        let leaf = Leaf::new(&plan, leaf.alias.clone())?;
        body.columns[*position] = leaf.outputs().pop().unwrap_or_default();
        self.leaves[id] = leaf;
        self.leaves_changed();
        Ok(Some(body))
    }
}
