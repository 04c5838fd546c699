//! Makes one value of the `COALESCE` of an outer join's keys.
//!
//! ```sql
//! SELECT COALESCE(a.k, b.k) FROM a LEFT JOIN b ON a.k = b.k   -- a.k
//! ```
//!
//! Sound because `b.k` is either NULL or equal to `a.k`. Equal floats can differ in the sign of zero, so there the
//! first operand stays.

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Case, Expr, ExprSchemable};

use super::declined::Result;
use super::expr::{as_guarded, inline, is_absent, is_strict};
use super::joins::Flattener;

impl Flattener {
    /// [`inline`], with each such `COALESCE` made simpler.
    pub fn inline(&self, expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Option<Expr>> {
        let simplify = |expr: Expr| Ok(self.simpler(&expr).map_or(Transformed::no(expr), Transformed::yes));
        Ok(inline(expr, schema, columns)?.map(|expr| expr.transform_up(simplify)).transpose()?.map(|own| own.data))
    }

    pub fn inline_all<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
        schema: &DFSchema,
        columns: &[Expr],
    ) -> Result<Option<Vec<Expr>>> {
        exprs.into_iter().map(|expr| self.inline(expr, schema, columns)).collect()
    }

    fn simpler(&self, expr: &Expr) -> Option<Expr> {
        let Expr::Case(Case { expr: None, when_then_expr, else_expr: Some(last) }) = expr else { return None };
        let operand = |(when, then): &'_ (Box<Expr>, Box<Expr>)| matches!(&**when, Expr::IsNotNull(own) if own == then);
        if !when_then_expr.iter().all(operand) {
            return None;
        }
        let is_float = expr.get_type(self.schema()).ok()?.is_floating();
        let mut kept: Vec<&Expr> = vec![];
        for operand in when_then_expr.iter().map(|(_, then)| &**then).chain([&**last]) {
            if is_absent(operand) || kept.iter().any(|earlier| self.is_null_or_equal(operand, earlier)) {
                continue;
            }
            while kept.pop_if(|before| !is_float && self.is_null_or_equal(before, operand)).is_some() {}
            kept.push(operand);
        }
        let (last, others) = kept.split_last().filter(|_| kept.iter().any(|own| own.any_column_refs()))?;
        let cases: Vec<_> = others.iter().map(|&own| (own.clone().is_not_null().into(), own.clone().into())).collect();
        let last = Expr::clone(last);
        Some(if cases.is_empty() { last } else { Expr::Case(Case::new(None, cases, Some(last.into()))) })
    }

    fn is_null_or_equal(&self, value: &Expr, other: &Expr) -> bool {
        let [leaf] = self.leaves_of(value)[..] else { return false };
        let keys = self.leaves[leaf].outer.iter().flat_map(|outer| &outer.keys);
        let mut anchors = keys.filter(|(_, own)| own == value && is_strict(own)).map(|(theirs, _)| theirs);
        value == other
            || anchors.any(|theirs| {
                self.is_null_or_equal(theirs, other)
                    || as_guarded(theirs).is_some_and(|(_, key)| self.is_null_or_equal(key, other))
            })
    }
}
