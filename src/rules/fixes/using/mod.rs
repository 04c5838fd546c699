//! Gives the shared column of a `RIGHT` or `FULL JOIN … USING`, or a natural one, its value.
//!
//! ```sql
//! SELECT k, count(l.k) FROM l FULL JOIN r USING (k) GROUP BY k
//! -- is
//! SELECT coalesce(l.k, r.k) AS k, count(l.k) FROM l FULL JOIN r ON l.k = r.k GROUP BY coalesce(l.k, r.k)
//! ```
//!
//! DataFusion reads `k` as `l.k`, and once it has made a plan the two cannot be told apart. So the statement itself is
//! rewritten. That needs the columns of each table, as seen from where it stands, and a trial planning reports them.
//!
//! Sound because this is SQL's definition of `USING`. A `SELECT` is left alone unless each of its columns has a table.

mod bare_names;
mod select;

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::{Column, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{OrderBy, Query, Select, SetExpr, Spanned, TableFactor, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::Span;

use self::select::{Resolver, drop_using, needs_resolving};
use super::from_alone::FromAlone;
use super::hidden_tables::uncover;
use super::rows_in::RowsIn;

/// Spells out the shared columns of `RIGHT` and `FULL` joins with `USING` or `NATURAL`, which DataFusion takes from the
/// left table; `(a, b) IN (SELECT …)`, and an outer table with the name of a subquery's column, which it refuses; and
/// the `SELECT *` of a `FROM` that stands alone. Other statements come back as they are.
///
/// DataFusion lets no extension see a whole statement, so call this between parsing and planning:
///
/// ```
/// # use datafusion::prelude::SessionContext;
/// # use datafusion_sharpcq::{SharpCqContextExt, resolve_shared_columns};
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let ctx = SessionContext::new().enable_sharpcq();
/// let (state, sql) = (ctx.state(), "SELECT count(value) FROM range(1) l FULL JOIN range(3) r USING (value)");
/// let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
/// let plan = state.statement_to_plan(resolve_shared_columns(&state, statement).await).await?;
/// ctx.execute_logical_plan(plan).await?.show().await
/// # }
/// ```
pub async fn resolve_shared_columns(state: &SessionState, mut statement: Statement) -> Statement {
    walk(&mut statement, &mut FromAlone);
    walk(&mut statement, &mut RowsIn);
    uncover(state, &mut statement).await;
    if !each_select(&mut statement, |_, _| true) {
        return statement;
    }
    let normalizer = IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
    let (mut known, mut resolved) = (HashMap::new(), statement.clone());
    // A trial ends at the first name that it cannot find, so each round may get further than the one before. The
    // joins may stop it as they are written, and a shared name stops it once they are crossed.
    loop {
        let (before, mut crossed) = (known.len(), resolved.clone());
        if each_select(&mut crossed, |select, _| drop_using(select)) {
            known.extend(Tables::of(state, crossed).await);
        }
        known.extend(Tables::of(state, resolved.clone()).await);
        if known.len() == before {
            return resolved;
        }
        let columns_of = |table: &TableFactor| known.get(&Tables::place(table)?).cloned();
        let resolver = Resolver { columns_of: &columns_of, normalizer: &normalizer };
        resolved = statement.clone();
        each_select(&mut resolved, |select, order| resolver.resolve(select, order).is_some());
    }
}

/// Visits the `SELECT`s that have such a join, with their `ORDER BY`. Returns whether `visit` gave true for any.
fn each_select(statement: &mut Statement, visit: impl FnMut(&mut Select, Option<&mut OrderBy>) -> bool) -> bool {
    let mut selects = Selects { visit, any: false };
    walk(statement, &mut selects);
    selects.any
}

pub(super) fn walk(statement: &mut Statement, visitor: &mut impl VisitorMut) {
    match statement {
        Statement::Statement(statement) => _ = statement.visit(visitor),
        Statement::Explain(explain) => walk(&mut explain.statement, visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => _ = query.visit(visitor),
        _ => {}
    }
}

struct Selects<F> {
    visit: F,
    any: bool,
}

impl<F: FnMut(&mut Select, Option<&mut OrderBy>) -> bool> Selects<F> {
    #[recursive::recursive]
    fn body(&mut self, body: &mut SetExpr, order: Option<&mut OrderBy>) {
        match body {
            SetExpr::Select(select) => self.any |= needs_resolving(select) && (self.visit)(select, order),
            SetExpr::SetOperation { left, right, .. } => {
                [left, right].into_iter().for_each(|side| self.body(side, None))
            }
            _ => {}
        }
    }
}

impl<F: FnMut(&mut Select, Option<&mut OrderBy>) -> bool> VisitorMut for Selects<F> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.body(&mut query.body, query.order_by.as_mut());
        ControlFlow::Continue(())
    }
}

/// Notes the columns of each table that is planned, by the place of its name in the statement.
#[derive(Debug, Default)]
struct Tables(Mutex<HashMap<Span, Option<Vec<Column>>>>);

impl Tables {
    /// Plans `statement` as far as that goes.
    async fn of(state: &SessionState, statement: Statement) -> Vec<(Span, Vec<Column>)> {
        let (mut state, tables) = (state.clone(), Arc::new(Self::default()));
        if state.register_relation_planner(Arc::clone(&tables) as _).is_ok() {
            state.statement_to_plan(statement).await.ok();
        }
        let mut noted = tables.0.lock().unwrap_or_else(PoisonError::into_inner);
        noted.drain().filter_map(|(place, columns)| Some((place, columns?))).collect()
    }

    fn place(table: &TableFactor) -> Option<Span> {
        let name = match table {
            TableFactor::Table { name, .. } => name.span(),
            TableFactor::Derived { alias, .. } | TableFactor::NestedJoin { alias, .. } => alias.as_ref()?.name.span,
            other => other.span(),
        };
        (name != Span::empty()).then_some(name)
    }

    fn note(&self, place: Span, columns: Option<Vec<Column>>) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(place, columns).is_none()
    }
}

impl RelationPlanner for Tables {
    fn plan_relation(&self, table: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        // Planning the table leads here once more.
        let Some(place) = Self::place(&table).filter(|&place| self.note(place, None)) else {
            return Ok(RelationPlanning::Original(Box::new(table)));
        };
        let plan = context.plan(table)?;
        self.note(place, Some(plan.schema().columns()));
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}
