//! Rewrites one `SELECT`: `USING` becomes `ON`, and each bare name of a shared column becomes its value.

use datafusion::common::Column;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderBy, OrderByKind,
    Select, SelectItem, SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, Value, VisitMut,
    WildcardAdditionalOptions,
};
use itertools::Itertools;

use super::bare_names::{ColumnsOf, Visible, spell_out};

#[derive(Clone, Copy, PartialEq)]
enum Supplier {
    Left,
    Right,
    Either,
}

/// The constraint of a join that has the columns of both sides, and which side supplies those that they share.
fn constraint(join: &mut JoinOperator) -> Option<(&mut JoinConstraint, Supplier)> {
    use JoinOperator::*;
    match join {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | CrossJoin(on) => Some((on, Supplier::Left)),
        Right(on) | RightOuter(on) => Some((on, Supplier::Right)),
        FullOuter(on) => Some((on, Supplier::Either)),
        _ => None,
    }
}

/// Visits the joins of `from` that have `USING` or `NATURAL`.
#[recursive::recursive]
fn each_using(from: &mut TableWithJoins, visit: &mut impl FnMut(&mut JoinConstraint, Supplier)) {
    for table in from.joins.iter_mut().map(|join| &mut join.relation).chain([&mut from.relation]) {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = table {
            each_using(table_with_joins, visit);
        }
    }
    let joins = from.joins.iter_mut().filter_map(|join| constraint(&mut join.join_operator));
    let joins = joins.filter(|(on, _)| matches!(on, JoinConstraint::Using(_) | JoinConstraint::Natural));
    joins.for_each(|(on, supplier)| visit(on, supplier));
}

pub fn needs_resolving(select: &mut Select) -> bool {
    let mut found = false;
    select.from.iter_mut().for_each(|from| each_using(from, &mut |_, supplier| found |= supplier != Supplier::Left));
    found
}

/// Leaves joins that can be planned whatever their columns.
pub fn drop_using(select: &mut Select) -> bool {
    select.from.iter_mut().for_each(|from| each_using(from, &mut |on, _| *on = always()));
    true
}

pub struct Resolver<'a> {
    pub columns_of: ColumnsOf<'a>,
    pub normalizer: &'a IdentNormalizer,
}

impl Resolver<'_> {
    /// Changes nothing if it gives `None`.
    pub fn resolve(&self, select: &mut Select, order: Option<&mut OrderBy>) -> Option<()> {
        let (mut from, mut scope, mut columns) = (select.from.clone(), vec![], vec![]);
        for from in &mut from {
            scope.extend(self.joins(from, &mut columns)?);
        }
        let items = select.projection.iter().map(|item| self.item(item.clone(), &scope, &columns));
        select.projection = items.collect::<Option<Vec<_>>>()?.concat();
        name_apart(&mut select.projection, |name| self.name(name));
        select.from = from;
        self.spell_out(&mut select.selection, &scope);
        self.spell_out(&mut select.group_by, &scope);
        self.spell_out(&mut select.having, &scope);
        self.spell_out(&mut select.qualify, &scope);
        self.spell_out(&mut select.named_window, &scope);
        self.spell_out(&mut select.distinct, &scope);
        if let Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) = order {
            // A bare name is that of an output column first.
            let is_output = |name: &Ident| {
                let is_named = |item: &SelectItem| match item {
                    SelectItem::ExprWithAlias { alias, .. } => self.name(alias) == self.name(name),
                    _ => false,
                };
                select.projection.iter().any(is_named)
            };
            let inputs = keys.iter_mut().filter(|key| !matches!(&key.expr, Expr::Identifier(name) if is_output(name)));
            inputs.for_each(|key| self.spell_out(key, &scope));
        }
        Some(())
    }

    fn name(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    fn table(&self, table: &mut TableFactor, columns: &mut Vec<Visible>) -> Option<Vec<Visible>> {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = table {
            return self.joins(table_with_joins, columns);
        }
        let visible = |column: Column| {
            let parts = column.relation.as_ref()?.to_vec().into_iter().chain([column.name.clone()]);
            Some(Visible { value: Expr::CompoundIdentifier(parts.map(quoted).collect()), column, is_shared: false })
        };
        let own: Vec<_> = (self.columns_of)(table)?.into_iter().map(visible).collect::<Option<_>>()?;
        columns.extend_from_slice(&own);
        Some(own)
    }

    /// What the joins leave visible. Adds each table's own columns to `columns`.
    #[recursive::recursive]
    fn joins(&self, from: &mut TableWithJoins, columns: &mut Vec<Visible>) -> Option<Vec<Visible>> {
        let mut scope = self.table(&mut from.relation, columns)?;
        for join in &mut from.joins {
            let (mut width, right) = (scope.len(), self.table(&mut join.relation, columns)?);
            let (on, supplier) = constraint(&mut join.join_operator)?;
            let shared = match on {
                JoinConstraint::Using(names) => {
                    names.iter().map(|name| Some(self.name(name.0.iter().exactly_one().ok()?.as_ident()?))).collect()
                }
                JoinConstraint::Natural => {
                    let names = right.iter().map(|own| own.column.name.clone());
                    Some(names.filter(|name| scope.iter().any(|other| other.column.name == *name)).collect())
                }
                _ => Some(vec![]),
            };
            scope.extend(right);
            if matches!(on, JoinConstraint::On(_) | JoinConstraint::None) {
                if let JoinConstraint::On(condition) = on {
                    self.spell_out(condition, &scope);
                }
                continue;
            }
            let mut equalities = vec![];
            for name in shared? {
                let (left, right) = scope.iter().positions(|own| own.column.name == name).collect_tuple()?;
                let (a, b) = (scope[left].value.clone(), scope[right].value.clone());
                equalities
                    .push((left < width && width <= right).then(|| binary(a.clone(), BinaryOperator::Eq, b.clone()))?);
                let (kept, dropped) =
                    if scope[left].column < scope[right].column { (left, right) } else { (right, left) };
                scope[kept].is_shared = true;
                scope[kept].value = match supplier {
                    Supplier::Left => a,
                    Supplier::Right => b,
                    Supplier::Either => coalesce(a, b),
                };
                scope.remove(dropped);
                width -= usize::from(dropped == left);
            }
            let all = equalities.into_iter().reduce(|a, b| binary(a, BinaryOperator::And, b));
            *on = all.map_or_else(always, JoinConstraint::On);
        }
        Some(scope)
    }

    fn item(&self, item: SelectItem, scope: &[Visible], columns: &[Visible]) -> Option<Vec<SelectItem>> {
        let (mut expr, alias) = match item {
            SelectItem::Wildcard(options) => return self.star(&options, scope, scope),
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options) => {
                let parts: Vec<_> =
                    table.0.iter().map(|part| Some(self.name(part.as_ident()?))).collect::<Option<_>>()?;
                let is_own = |own: &&Visible| own.column.relation.iter().any(|table| table.to_vec().ends_with(&parts));
                let own = columns.iter().filter(is_own).cloned().collect_vec();
                return self.star(&options, &own, scope).filter(|_| !own.is_empty());
            }
            SelectItem::UnnamedExpr(expr) => (expr, None),
            SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias)),
            other => return Some(vec![other]),
        };
        let written = expr.clone();
        self.spell_out(&mut expr, scope);
        let alias = alias.or_else(|| match written {
            _ if written == expr => None,
            Expr::Identifier(name) => Some(name),
            other => Some(quoted(other.to_string())),
        });
        Some(vec![match alias {
            Some(alias) => SelectItem::ExprWithAlias { expr, alias },
            None => SelectItem::UnnamedExpr(expr),
        }])
    }

    /// The items that a `*` over `columns` stands for.
    fn star(
        &self,
        options: &WildcardAdditionalOptions,
        columns: &[Visible],
        scope: &[Visible],
    ) -> Option<Vec<SelectItem>> {
        let excluded = match &options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => &[],
        };
        let excluded: Vec<_> = excluded.iter().map(|name| name.0.last()?.as_ident()).collect::<Option<_>>()?;
        let excepted =
            options.opt_except.iter().flat_map(|own| own.additional_elements.iter().chain([&own.first_element]));
        let excluded = excluded.into_iter().chain(excepted).map(|name| self.name(name)).collect_vec();
        let item = |own: &Visible| {
            let mut replacements = options.opt_replace.iter().flat_map(|replace| &replace.items);
            let (mut expr, alias) = match replacements.find(|new| self.name(&new.column_name) == own.column.name) {
                Some(new) => (new.expr.clone(), quoted(&own.column.name)),
                None if own.is_shared => (own.value.clone(), quoted(&own.column.name)),
                None => return SelectItem::UnnamedExpr(own.value.clone()),
            };
            self.spell_out(&mut expr, scope);
            SelectItem::ExprWithAlias { expr, alias }
        };
        Some(columns.iter().filter(|own| !excluded.contains(&own.column.name)).map(item).collect())
    }

    fn spell_out(&self, node: &mut impl VisitMut, scope: &[Visible]) {
        spell_out(node, scope, self.columns_of, self.normalizer);
    }
}

fn always() -> JoinConstraint {
    JoinConstraint::On(Expr::value(Value::Boolean(true)))
}

/// DataFusion refuses a select list with both `k` and `l.k`, so the second is named by its text.
fn name_apart(items: &mut [SelectItem], name: impl Fn(&Ident) -> String) {
    let alias =
        |item: &SelectItem| if let SelectItem::ExprWithAlias { alias, .. } = item { Some(name(alias)) } else { None };
    let aliases = items.iter().filter_map(alias).collect_vec();
    for item in items {
        if let SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) = item
            && parts.last().is_some_and(|column| aliases.contains(&name(column)))
        {
            let alias = quoted(parts.iter().map(&name).join("."));
            *item = SelectItem::ExprWithAlias { expr: Expr::CompoundIdentifier(std::mem::take(parts)), alias };
        }
    }
}

fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

/// The later side stands twice, and the earlier once, so that a chain of joins does not double the expression each time.
fn coalesce(left: Expr, right: Expr) -> Expr {
    Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![CaseWhen { condition: Expr::IsNotNull(Box::new(right.clone())), result: right }],
        else_result: Some(Box::new(left)),
    }
}
