//! Gives `(a, b) IN (SELECT …)` its meaning. DataFusion refuses it before there is a plan, so the statement is rewritten.
//!
//! ```sql
//! WHERE (a, b) IN (SELECT x, y FROM t)
//! -- is
//! WHERE EXISTS (SELECT 1 FROM (SELECT x, y FROM t) r WHERE r.x = a AND r.y = b)
//! ```
//!
//! Anywhere but in a `WHERE`, no match is NULL if some row might match but for a NULL. So that hash joins can find
//! those, the rows with a NULL of their own are asked apart from each way in which the values can be NULL.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Query, Select, TableFactor, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Span;
use itertools::Itertools;

/// With more values than this, every pair of rows is tested for a match but for a NULL.
const FEW_VALUES: usize = 3;

pub struct RowsIn;

impl VisitorMut for RowsIn {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select.selection.iter_mut().for_each(required);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        rewrite(expr, |width, is_negated| {
            let (found, unknown) = (exists(width, &equal(0..width)), unknown(width));
            Some(format!("CASE WHEN {found} THEN {} WHEN {unknown} THEN NULL ELSE {is_negated} END", !is_negated))
        });
        ControlFlow::Continue(())
    }
}

/// Rewrites the tests in a condition for which NULL is as good as false.
#[recursive::recursive]
fn required(condition: &mut Expr) {
    match condition {
        Expr::Nested(inner) => required(inner),
        Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
            required(left);
            required(right);
        }
        test => rewrite(test, |width, is_negated| (!is_negated).then(|| exists(width, &equal(0..width)))),
    }
}

fn exists(width: usize, condition: &str) -> String {
    let columns = (0..width).map(|column| format!("__column{column}")).join(", ");
    format!("EXISTS (SELECT 1 FROM (SELECT 1) AS __rows ({columns}) WHERE {condition})")
}

fn equal(columns: impl IntoIterator<Item = usize>) -> String {
    columns.into_iter().map(|own| format!("__column{own} = __value{own}")).pad_using(1, |_| "true".into()).join(" AND ")
}

fn unknown(width: usize) -> String {
    let is_unknown = format!("({}) IS NULL", equal(0..width));
    if width > FEW_VALUES {
        return exists(width, &is_unknown);
    }
    let has_null = (0..width).map(|own| format!("__column{own} IS NULL")).join(" OR ");
    let patterns = (0..width).powerset().skip(1).map(|nulls| {
        let others = exists(width, &equal((0..width).filter(|own| !nulls.contains(own))));
        format!("({} AND {others})", nulls.iter().map(|own| format!("__value{own} IS NULL")).join(" AND "))
    });
    patterns.chain([exists(width, &format!("({has_null}) AND {is_unknown}"))]).join(" OR ")
}

/// If `test` is such an `IN`, replaces it by the text that `template` has for its width and whether it is negated.
fn rewrite(test: &mut Expr, template: impl FnOnce(usize, bool) -> Option<String>) {
    let Expr::InSubquery { expr, subquery, negated } = &*test else { return };
    let Expr::Tuple(values) = &**expr else { return };
    let is_one_column = subquery
        .body
        .as_select()
        .is_some_and(|select| matches!(&select.projection[..], [item] if !item.to_string().contains('*')));
    let Some(text) = template(values.len(), *negated).filter(|_| !is_one_column) else { return };
    let Ok(mut filled) = Parser::new(&GenericDialect).try_with_sql(&text).and_then(|mut own| own.parse_expr()) else {
        return;
    };
    let _complete = filled.visit(&mut Filling { values, subquery });
    *test = Expr::Nested(filled.into());
}

struct Filling<'a> {
    values: &'a [Expr],
    subquery: &'a Query,
}

impl VisitorMut for Filling<'_> {
    type Break = ();

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Derived { subquery, alias: Some(alias), .. } = table {
            (**subquery, alias.name.span) = (self.subquery.clone(), Span::empty());
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Identifier(name) = expr
            && let Some(position) = name.value.strip_prefix("__value").and_then(|own| own.parse::<usize>().ok())
        {
            *expr = Expr::Nested(self.values[position].clone().into());
        }
        ControlFlow::Continue(())
    }
}
