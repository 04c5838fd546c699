//! An inequality between the values of two leaves.
//!
//! ```sql
//! o.ts >= p.valid_from AND (p.valid_to IS NULL OR o.ts < p.valid_to)
//! ```

use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use itertools::Itertools;
use sharpcq_core::query::{Comparison, Test, VarId};

use super::joins::Flattener;

pub struct Inequality<'a> {
    /// The lesser and the greater.
    pub values: [&'a Expr; 2],
    comparison: Comparison,
    /// For each of them, whether it passes if it is NULL.
    pub null_passes: [bool; 2],
}

impl<'a> Inequality<'a> {
    pub fn read(flattener: &Flattener, condition: &'a Expr) -> Option<Self> {
        let (nulls, others): (Vec<_>, Vec<_>) =
            split_binary(condition, Operator::Or).into_iter().partition(|part| matches!(part, Expr::IsNull(_)));
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = others.into_iter().exactly_one().ok()? else {
            return None;
        };
        let (values, comparison): ([&Expr; 2], _) = match op {
            Operator::Lt => ([left, right], Comparison::Less),
            Operator::LtEq => ([left, right], Comparison::LessOrEqual),
            Operator::Gt => ([right, left], Comparison::Less),
            Operator::GtEq => ([right, left], Comparison::LessOrEqual),
            _ => return None,
        };
        let mut null_passes = [false; 2];
        for test in nulls {
            let Expr::IsNull(tested) = test else { return None };
            null_passes[values.iter().position(|value| source_of_nulls(value) == source_of_nulls(tested))?] = true;
        }
        flattener.share_codes(left, right).then_some(Self { values, comparison, null_passes })
    }

    /// The test, given the variables of the two values.
    pub fn test(&self, vars: [VarId; 2]) -> Test {
        let compare = Test::Compare(vars[0], self.comparison, vars[1]);
        if self.null_passes == [false; 2] {
            return compare;
        }
        let nulls = vars.into_iter().zip(self.null_passes).filter(|(_, passes)| *passes);
        Test::Any(nulls.map(|(var, _)| Test::Null(var)).chain([compare]).collect())
    }
}

/// The innermost part of `value` that is NULL exactly where it is.
fn source_of_nulls(mut value: &Expr) -> &Expr {
    loop {
        value = match value {
            Expr::Cast(cast) => &cast.expr,
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus, right }) if matches!(&**right, Expr::Literal(amount, _) if !amount.is_null()) => {
                left
            }
            _ => return value,
        }
    }
}
