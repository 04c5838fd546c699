//! Lets a subquery read an outer table that has the name of one of its own columns.
//!
//! ```sql
//! SELECT * FROM customer WHERE EXISTS (SELECT 1 FROM orders WHERE orders.customer = customer.id)
//! ```
//!
//! DataFusion takes `customer.id` for a field of `orders.customer`, and fails. It cannot so mistake
//! `__outer.customer.id`, which it finds since a table that was named without a schema matches any.
//!
//! A statement that can be planned as it is written is left alone: there the column is a struct, and its field is meant.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Query, Select, SelectItem, TableAlias, TableFactor, TableWithJoins, VisitorMut,
};

use super::using::walk;

pub async fn uncover(state: &SessionState, statement: &mut Statement) {
    let normalizer = IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
    let mut names = Names { normalizer, scopes: vec![], columns: HashSet::new(), outer: vec![], is_spelling: false };
    walk(statement, &mut names);
    if names.outer.is_empty() {
        return;
    }
    for table in state.resolve_table_references(statement).unwrap_or_default() {
        let Ok(schema) = state.schema_for_ref(table.clone()) else { continue };
        if let Ok(Some(table)) = schema.table(table.table()).await {
            names.columns.extend(table.schema().fields().iter().map(|field| field.name().clone()));
        }
    }
    if names.outer.iter().any(|table| names.columns.contains(table)) && analyze(state, statement).await.is_err() {
        names.is_spelling = true;
        walk(statement, &mut names);
    }
}

async fn analyze(state: &SessionState, statement: &Statement) -> Result<()> {
    let plan = state.statement_to_plan(statement.clone()).await?;
    state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {}).map(drop)
}

/// The name of a table in a `FROM`, and the catalog and schema that are written before it.
type Table = (String, Vec<Ident>);

struct Names {
    normalizer: IdentNormalizer,
    /// The tables of each query around the current place, from the outermost.
    scopes: Vec<Vec<Table>>,
    /// The names that a column may have.
    columns: HashSet<String>,
    /// The tables that are read from within a subquery.
    outer: Vec<String>,
    /// Whether those that may be hidden get their schema.
    is_spelling: bool,
}

impl Names {
    fn of(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    #[recursive::recursive]
    fn tables(&mut self, from: &[TableWithJoins]) -> Vec<Table> {
        let mut tables = vec![];
        for table in from.iter().flat_map(|own| own.joins.iter().map(|join| &join.relation).chain([&own.relation])) {
            match (table, alias_of(table)) {
                (_, Some(alias)) => {
                    tables.push((self.of(&alias.name), vec![]));
                    alias.columns.iter().for_each(|column| _ = self.columns.insert(self.of(&column.name)));
                }
                (TableFactor::Table { name, .. }, None) => {
                    let mut path: Vec<_> = name.0.iter().filter_map(|part| part.as_ident().cloned()).collect();
                    tables.extend(path.pop().map(|name| (self.of(&name), path)));
                }
                (TableFactor::NestedJoin { table_with_joins, .. }, None) => {
                    tables.extend(self.tables(std::slice::from_ref(table_with_joins)));
                }
                _ => {}
            }
        }
        tables
    }
}

fn alias_of(table: &TableFactor) -> Option<&TableAlias> {
    match table {
        TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::Function { alias, .. }
        | TableFactor::NestedJoin { alias, .. }
        | TableFactor::UNNEST { alias, .. } => alias.as_ref(),
        _ => None,
    }
}

impl VisitorMut for Names {
    type Break = ();

    /// The `ORDER BY` of a query is visited outside its `SELECT`.
    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        for column in query.with.iter().flat_map(|with| &with.cte_tables).flat_map(|cte| &cte.alias.columns) {
            self.columns.insert(self.of(&column.name));
        }
        let tables = self.tables(query.body.as_select().map_or(&[], |select| &select.from));
        self.scopes.push(tables);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.columns.insert(self.of(alias));
            }
        }
        let tables = self.tables(&select.from);
        self.scopes.push(tables);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Expr::CompoundIdentifier(parts) = expr else { return ControlFlow::Continue(()) };
        let [table, _] = &parts[..] else { return ControlFlow::Continue(()) };
        let name = self.of(table);
        let mut found = self.scopes.iter().rev().map(|tables| tables.iter().find(|own| own.0 == name));
        if let (Some(None), Some((_, path))) = (found.next(), found.flatten().next()) {
            if self.is_spelling && self.columns.contains(&name) {
                let path = if path.is_empty() { vec![Ident::new("__outer")] } else { path.clone() };
                *parts = [path, std::mem::take(parts)].concat();
            }
            self.outer.push(name);
        }
        ControlFlow::Continue(())
    }
}
