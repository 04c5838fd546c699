//! The time that it takes to compute an expression, in nanoseconds for each row.
//!
//! A count computes a column on every row of its table. The stock plan does so on the rows of the join, which may be far
//! fewer.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Cast, Expr, Operator};

use crate::functions::built_in_name;

/// Most functions of text and of dates.
const USUAL: f64 = 20.0;
/// This is several times what it takes to read the row, and so too much to risk before the size of the join is known.
pub const GREAT: f64 = 200.0;

/// Without the parts of `expr` that are among `given`.
pub fn effort(expr: &Expr, given: &[&Expr]) -> f64 {
    let mut total = 0.0;
    let _infallible = expr.apply(|node| {
        if given.contains(&node) {
            return Ok(TreeNodeRecursion::Jump);
        }
        total += of_node(node);
        Ok(TreeNodeRecursion::Continue)
    });
    total
}

fn of_node(node: &Expr) -> f64 {
    match node {
        Expr::ScalarFunction(call) => match built_in_name(call) {
            Some("md5" | "levenshtein" | "initcap" | "replace") => GREAT,
            Some("get_field" | "struct" | "named_struct" | "nullif" | "greatest" | "least") | None => 0.0,
            Some("abs" | "ceil" | "floor" | "signum" | "isnan" | "octet_length" | "bit_length") => 0.0,
            Some(_) => USUAL,
        },
        Expr::Cast(Cast { field, .. }) if field.data_type().is_string() || *field.data_type() == DataType::Date32 => {
            USUAL
        }
        Expr::BinaryExpr(binary) if binary.op == Operator::StringConcat => USUAL,
        Expr::Like(_) | Expr::TryCast(_) => USUAL,
        _ => 0.0,
    }
}
