//! The inputs that the tasks need. Leaves with the same base and filters share one, which has the columns of them all.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Projection, TableScanBuilder, lit};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerContext, OptimizerRule};
use itertools::Itertools;
use sharpcq_core::query::{ColumnId, ExprId, SourceId, Symbol, TableId};

use super::declined::{Declined, Result};
use super::effort::effort;
use super::expr::{inline, is_strict};
use super::leaf::{Base, Leaf};
use crate::identity::has_operator;
use crate::plan::{Compared, CountPlan, Fill, PaddedColumn, Padding, Table, Task};
use crate::usual::Computed;

/// An expression that the operator evaluates, and the schema of its arguments.
pub type Deferred = (Expr, DFSchema);

struct Source {
    name: String,
    relation: usize,
    base: Base,
    filters: Vec<Expr>,
    /// Over the base.
    columns: Vec<Expr>,
}

#[derive(Default)]
pub struct Sources {
    sources: Vec<Source>,
    /// By its alias.
    of_leaf: BTreeMap<String, SourceId>,
    tables: BTreeMap<TableId, Table>,
    /// The leaf of each table, and its anchor if it is padded. Tasks may read one leaf in several ways.
    readings: Vec<(usize, Option<TableId>)>,
    /// Every filter and column seen, over some base. Their positions are the colours and attributes of atoms.
    interned: Vec<Expr>,
    exprs: Vec<Deferred>,
    /// The sources that some task reads, once all are known.
    read: Vec<SourceId>,
}

fn intern<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

impl Sources {
    /// The relation symbol of a table. That of a padded one is its own, so that nothing folds onto it.
    pub fn symbol(&mut self, table: TableId) -> Symbol {
        let Table { source, padding } = &self.tables[&table];
        let Source { relation, base, filters, .. } = &self.sources[*source];
        let conjuncts = filters.iter().chain(base.pushed_filters()).flat_map(split_conjunction);
        let colours =
            conjuncts.map(|filter| intern(&mut self.interned, filter.clone()) as u32).sorted().dedup().collect();
        Symbol { relation: if padding.is_some() { u32::MAX - table.0 as u32 } else { *relation as u32 }, colours }
    }

    /// The column and attribute that hold `expr`, an expression over the leaf of `table`. In a padded table they come
    /// after the keys, which hold their values in the added rows too.
    pub fn column(&mut self, table: TableId, leaf: &Leaf, expr: &Expr) -> Result<(ColumnId, u32)> {
        let (from, attribute) = self.source_column(self.tables[&table].source, leaf, expr)?;
        if self.tables[&table].padding.is_none() {
            return Ok((from, attribute));
        }
        let fill = if is_strict(expr) { Fill::Null } else { Fill::Value(self.on_nulls(leaf, expr)?) };
        let padding = self.padding(table);
        let column = padding.map_or(0, |padding| intern(&mut padding.columns, PaddedColumn { from, fill }));
        Ok((ColumnId(column), column as u32))
    }

    fn padding(&mut self, table: TableId) -> Option<&mut Padding> {
        self.tables.get_mut(&table)?.padding.as_mut()
    }

    /// Registers an expression for the operator to evaluate.
    pub fn expr(&mut self, expr: Expr, arguments: DFSchema) -> ExprId {
        ExprId(intern(&mut self.exprs, (expr, arguments)))
    }

    fn on_nulls(&mut self, leaf: &Leaf, expr: &Expr) -> Result<ExprId> {
        let nulls = leaf.schema.fields().iter().map(|field| ScalarValue::try_from(field.data_type()).map(lit));
        let expr = inline(expr, &leaf.schema, &nulls.try_collect::<_, Vec<_>, _>()?)?.ok_or_else(too_large)?;
        Ok(self.expr(expr, DFSchema::empty()))
    }

    fn source_column(&mut self, source: SourceId, leaf: &Leaf, expr: &Expr) -> Result<(ColumnId, u32)> {
        let expr = inline(expr, &leaf.schema, &leaf.columns)?.ok_or_else(too_large)?;
        let attribute = intern(&mut self.interned, expr.clone()) as u32;
        Ok((ColumnId(intern(&mut self.sources[source].columns, expr)), attribute))
    }

    /// The table of a leaf, in a task that needs no padding of the leaves `inner`.
    pub fn table(&mut self, leaves: &[Leaf], id: usize, inner: &[usize]) -> Result<TableId> {
        let leaf = &leaves[id];
        let outer = leaf.outer.as_ref().filter(|_| !inner.contains(&id));
        let anchor = outer.map(|outer| self.table(leaves, outer.anchor, inner)).transpose()?;
        let table = TableId(intern(&mut self.readings, (id, anchor)));
        if self.tables.contains_key(&table) {
            return Ok(table);
        }
        let source = self.source(leaf);
        self.tables.insert(table, Table { source, padding: None });
        let Some((outer, anchor)) = outer.zip(anchor) else { return Ok(table) };

        let kept = &leaves[outer.anchor];
        let columns = outer.padded_keys().iter().map(|(theirs, own)| {
            let fill = Fill::Key(self.column(anchor, kept, theirs)?.0);
            Ok(PaddedColumn { from: self.source_column(source, leaf, own)?.0, fill })
        });
        let columns = columns.collect::<Result<_>>()?;
        let padding = Padding { anchor, null_equal: outer.null_equal, columns, inequalities: vec![] };
        self.tables.insert(table, Table { source, padding: Some(padding) });
        for Compared { own, theirs, test } in outer.flagged().into_iter().flat_map(|flagged| &flagged.inequalities) {
            let (own, theirs) = (self.column(table, leaf, own)?.0, self.column(anchor, kept, theirs)?.0);
            if let Some(padding) = self.padding(table) {
                padding.inequalities.push(Compared { own, theirs, test: test.clone() });
            }
        }
        Ok(table)
    }

    fn find(&self, leaf: &Leaf) -> (Option<usize>, Option<SourceId>) {
        let relation = self.sources.iter().position(|source| source.base.is_same(&leaf.base));
        let same = |source: &Source| {
            Some(source.relation) == relation
                && source.filters == leaf.filters
                && source.base.pushed_filters() == leaf.base.pushed_filters()
        };
        (relation, self.sources.iter().position(same).map(SourceId))
    }

    fn source(&mut self, leaf: &Leaf) -> SourceId {
        let (relation, known) = self.find(leaf);
        let source = self.of_leaf.get(&leaf.alias).copied().or(known).unwrap_or_else(|| {
            let name = if let Base::Table(scan) = &leaf.base { scan.table_name.table() } else { &leaf.alias };
            let (relation, base, filters) =
                (relation.unwrap_or(self.sources.len()), leaf.base.clone(), leaf.filters.clone());
            self.sources.push(Source { name: name.into(), relation, base, filters, columns: vec![] });
            SourceId(self.sources.len() - 1)
        });
        self.of_leaf.insert(leaf.alias.clone(), source);
        source
    }

    /// The plan of `tasks`. Tables that no task reads any more are left out.
    pub fn plan(&mut self, tasks: Vec<Task>) -> CountPlan {
        let names = self.sources.iter().map(|source| source.name.clone()).collect();
        let mut plan = CountPlan { sources: names, tables: std::mem::take(&mut self.tables), tasks };
        self.read = plan.drop_unread();
        plan
    }

    /// The source of that plan that has the rows of `leaf`.
    pub fn source_of(&self, leaf: &Leaf) -> Option<SourceId> {
        let source = self.of_leaf.get(&leaf.alias).copied().or_else(|| self.find(leaf).1)?;
        self.read.iter().position(|&read| read == source).map(SourceId)
    }

    /// The column of that source for `expr`, whether or not a task reads it.
    pub fn load(&mut self, leaf: &Leaf, expr: &Expr) -> Result<ColumnId> {
        let source = self.source_of(leaf).ok_or_else(|| Declined("a table is not read".into()))?;
        Ok(self.source_column(self.read[source], leaf, expr)?.0)
    }

    /// The columns of its sources that take time to compute, beyond what `leaves` compute in any plan.
    pub fn computed(&self, leaves: &[Leaf]) -> Vec<Computed> {
        let given = leaves.iter().flat_map(|leaf| &leaf.columns).filter(|own| own.try_as_col().is_none()).collect_vec();
        let of_source = |(source, &read): (usize, &SourceId)| {
            let efforts = self.sources[read].columns.iter().map(|expr| effort(expr, &given)).enumerate();
            efforts.map(move |(column, effort)| Computed { source: SourceId(source), column: ColumnId(column), effort })
        };
        self.read.iter().enumerate().flat_map(of_source).filter(|own| own.effort > 0.0).collect()
    }

    /// The inputs and the expressions of that plan.
    pub fn finish(self) -> Result<(Vec<LogicalPlan>, Vec<Deferred>)> {
        Ok((self.read.iter().map(|&source| self.sources[source].plan()).try_collect()?, self.exprs))
    }
}

fn too_large() -> Declined {
    Declined("an expression is too large: compute a part of it in a table of its own".into())
}

impl Source {
    /// A plan with the columns `c0`, `c1`, and so on.
    fn plan(&self) -> Result<LogicalPlan> {
        let numbered = |exprs: Vec<Expr>, input: LogicalPlan| {
            let exprs = exprs
                .into_iter()
                .enumerate()
                .map(|(index, expr)| expr.unalias_nested().data.alias(format!("c{index}")));
            Projection::try_new(exprs.collect(), Arc::new(input)).map(LogicalPlan::Projection)
        };
        let mut plan = match &self.base {
            Base::Opaque(plan) => {
                numbered(plan.schema().columns().into_iter().map(Expr::Column).collect(), plan.clone())?
            }
            Base::Table(scan) => {
                let schema = scan.source.schema();
                let used = self.columns.iter().chain(&self.filters).flat_map(Expr::column_refs);
                let projection =
                    used.filter_map(|column| schema.index_of(&column.name).ok()).sorted().dedup().collect();
                let builder = TableScanBuilder::new(scan.table_name.clone(), Arc::clone(&scan.source));
                LogicalPlan::TableScan(
                    builder.with_projection(Some(projection)).with_filters(scan.filters.clone()).build()?,
                )
            }
        };
        for filter in &self.filters {
            plan = LogicalPlan::Filter(Filter::try_new(filter.clone(), Arc::new(plan))?);
        }
        let plan = numbered(self.columns.clone(), plan)?;
        // An `unnest` repeats every column that reaches it, the array too.
        if has_operator(&plan, |plan| matches!(plan, LogicalPlan::Unnest(_))) {
            return Ok(OptimizeProjections::new().rewrite(plan, &OptimizerContext::new())?.data);
        }
        Ok(plan)
    }
}
