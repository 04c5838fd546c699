//! Refuses a statement that could overflow the stack, which would end the program around the connection.
//!
//! The parser limits brackets, but `a + b + …` and `… UNION … UNION …` are as deep as they are long.

use std::ops::ControlFlow;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{Expr, Query, SetExpr, Visit, Visitor};

pub const MAX_DEPTH: usize = 2000;

pub fn check_depth(statement: &Statement) -> Result<()> {
    let outcome = match statement {
        Statement::Statement(inner) => inner.visit(&mut Depth(0)),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => query.visit(&mut Depth(0)),
        Statement::Explain(explain) => return check_depth(&explain.statement),
        _ => return Ok(()),
    };
    match outcome {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(()) => plan_err!("over {MAX_DEPTH} operators are chained; use IN, VALUES or a table"),
    }
}

struct Depth(usize);

impl Depth {
    fn allows(&self, more: usize) -> ControlFlow<()> {
        if self.0 + more > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl Visitor for Depth {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let (mut body, mut operations) = (&*query.body, 0);
        while let SetExpr::SetOperation { left, .. } = body {
            (body, operations) = (left, operations + 1);
        }
        self.allows(operations)
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 += 1;
        self.allows(0)
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}
