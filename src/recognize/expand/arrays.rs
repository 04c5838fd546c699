//! Makes a key of `x = ANY(array)`, which DataFusion spells `array_has(array, x)`.
//!
//! A row matches if one of the distinct elements of its array does, and at most one of those can. Floats are left out:
//! `array_has` and `=` need not agree on them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, NullEquality, Result, UnnestOptions};
use datafusion::functions_nested::expr_fn::array_distinct;
use datafusion::logical_expr::utils::can_hash;
use datafusion::logical_expr::{Expr, ExprSchemable, JoinType, LogicalPlanBuilder};
use itertools::Itertools;

use super::sides::{Sides, fresh, reads_only, with_column};
use crate::functions::built_in_name;
use crate::logical::{group, project};
use crate::recognize::failure::never_fails;

/// A condition that a value of one side is in an array of the other.
pub struct Membership {
    position: usize,
    array: Expr,
    value: Expr,
    is_of_kept: bool,
}

impl Sides {
    pub fn membership(&self) -> Option<Membership> {
        let schema = self.kept.schema().join(self.other.schema()).ok()?;
        self.conditions.iter().enumerate().find_map(|(position, condition)| {
            let Expr::ScalarFunction(call) = condition else { return None };
            let ("array_has", [array, value]) = (built_in_name(call)?, &call.args[..]) else { return None };
            let (DataType::List(element) | DataType::LargeList(element)) = array.get_type(&schema).ok()? else {
                return None;
            };
            let element = element.data_type();
            let is_of = |holder, asker| reads_only(array, holder) && reads_only(value, asker);
            let is_of_kept = is_of(&self.kept, &self.other);
            let is_sound = *element == value.get_type(&schema).ok()?
                && can_hash(element)
                && !(element.is_floating() || element.is_nested())
                && never_fails(condition, &schema)
                && self.nulls == NullEquality::NullEqualsNothing;
            (is_sound && (is_of_kept || is_of(&self.other, &self.kept))).then(|| Membership {
                position,
                array: array.clone(),
                value: value.clone(),
                is_of_kept,
            })
        })
    }

    /// The same matches, with a row for each element on the side of the array.
    pub fn over_elements(mut self) -> Result<Self> {
        let Some(Membership { position, array, value, is_of_kept }) = self.membership() else { return Ok(self) };
        self.conditions.remove(position);
        let (holder, asker) = if is_of_kept { (&mut self.kept, &self.other) } else { (&mut self.other, &self.kept) };
        let (rows, element) = with_column(holder.clone(), "element", array_distinct(array), asker)?;
        let (column, options) = (element.try_as_col().cloned(), UnnestOptions::new().with_preserve_nulls(false));
        *holder =
            LogicalPlanBuilder::from(rows).unnest_columns_with_options(Vec::from_iter(column), options)?.build()?;
        self.keys.push(if is_of_kept { (element, value) } else { (value, element) });
        Ok(self)
    }

    /// The same for a join that asks whether there is a match, and so must not repeat the rows of the kept side. If
    /// the array is there, the other side becomes the values of the kept one that have a match.
    pub fn for_a_test(self) -> Result<Self> {
        if !self.membership().is_some_and(|own| own.is_of_kept) {
            return self.over_elements();
        }
        let read = self.keys.iter().map(|(kept, _)| kept).chain(&self.conditions).flat_map(Expr::column_refs);
        let read = read.filter(|column| self.kept.schema().has_column(column)).sorted().dedup();
        let read = read.cloned().map(Expr::Column).collect_vec();
        if read.iter().any(|column| column.get_type(self.kept.schema()).is_ok_and(|own| own.is_floating())) {
            return Ok(self);
        }
        let values = group(self.kept.clone(), read.clone(), vec![])?;
        let matched = Self { kept: values, ..self.clone() }.over_elements()?.join(JoinType::LeftSemi)?;
        let names = (0..read.len()).map(|n| fresh(&format!("matched{n}"), [&self.kept, &matched])).collect_vec();
        let other = project(matched, read.iter().zip(&names).map(|(column, name)| column.clone().alias(name)))?;
        let keys =
            read.into_iter().zip(names).map(|(own, name)| (own, Expr::Column(Column::from_name(name)))).collect();
        Ok(Self { other, keys, nulls: NullEquality::NullEqualsNull, conditions: vec![], ..self })
    }
}
