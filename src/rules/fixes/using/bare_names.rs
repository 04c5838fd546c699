//! Replaces the bare name of a shared column by its value, wherever the name can mean nothing else.

use std::ops::ControlFlow;

use datafusion::common::Column;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, Query, Select, SelectItem, TableFactor, Visit, VisitMut, Visitor, VisitorMut, visit_expressions,
};
use itertools::Itertools;

/// The columns of a table of the statement, if they are known.
pub type ColumnsOf<'a> = &'a dyn Fn(&TableFactor) -> Option<Vec<Column>>;

/// A column as `*` and bare names see it.
#[derive(Clone)]
pub struct Visible {
    /// For a shared column, the one whose place it has in DataFusion's `*`.
    pub column: Column,
    pub value: Expr,
    pub is_shared: bool,
}

pub fn spell_out(node: &mut impl VisitMut, scope: &[Visible], columns_of: ColumnsOf, normalizer: &IdentNormalizer) {
    let inner = InnerNames { columns_of, normalizer, names: vec![] };
    let _complete = VisitMut::visit(node, &mut BareNames { scope, depth: 0, inner, is_inner_known: true });
}

struct BareNames<'a> {
    scope: &'a [Visible],
    depth: usize,
    /// Of the outermost subquery that is being visited. Its own names come first.
    inner: InnerNames<'a>,
    is_inner_known: bool,
}

impl BareNames<'_> {
    /// Whether the subquery may have a column called `name`, or a table that `value` would be taken to read.
    fn is_hidden(&self, name: &str, value: &Expr) -> bool {
        let is_inner = |name: &str| self.inner.names.iter().any(|own| own == name);
        let captured = visit_expressions(value, |expr| match expr {
            Expr::CompoundIdentifier(parts) if is_inner(&parts[parts.len() - 2].value) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        });
        !self.is_inner_known || is_inner(name) || captured.is_break()
    }
}

impl VisitorMut for BareNames<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if self.depth == 0 {
            self.inner.names.clear();
            self.is_inner_known = Visit::visit(query, &mut self.inner).is_continue();
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Identifier(name) = expr
            && let name = self.inner.normalizer.normalize(name.clone())
            && let Ok(own @ Visible { is_shared: true, .. }) =
                self.scope.iter().filter(|own| own.column.name == name).exactly_one()
            && (self.depth == 0 || !self.is_hidden(&name, &own.value))
        {
            *expr = own.value.clone();
        }
        ControlFlow::Continue(())
    }
}

/// Collects the names of the tables, columns and aliases of a subquery. Breaks off at a table that is not known.
struct InnerNames<'a> {
    columns_of: ColumnsOf<'a>,
    normalizer: &'a IdentNormalizer,
    names: Vec<String>,
}

impl Visitor for InnerNames<'_> {
    type Break = ();

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.names.push(self.normalizer.normalize(alias.clone()));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        if !matches!(table, TableFactor::NestedJoin { alias: None, .. }) {
            let Some(columns) = (self.columns_of)(table) else { return ControlFlow::Break(()) };
            for Column { relation, name, .. } in columns {
                self.names.extend(relation.map(|table| table.table().to_owned()).into_iter().chain([name]));
            }
        }
        ControlFlow::Continue(())
    }
}
