//! The rows of tables and atoms.

use datafusion::common::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit, when};
use itertools::Itertools;
use sharpcq_core::query::{Atom, ColumnId, Query, TableId, VarSet};

use super::build::{column, join, same, test};
use super::steps::{Lowered, Lowering, WEIGHT, var_name};
use crate::plan::Fill;

fn numbered(plan: &LogicalPlan, ColumnId(number): ColumnId) -> Expr {
    column(plan, &format!("c{number}"))
}

impl Lowering<'_> {
    /// A plan with the columns `c0`, `c1`, and so on.
    pub fn table(&mut self, id: TableId) -> Result<LogicalPlan> {
        if let Some(plan) = self.tables.get(&id) {
            return Ok(plan.clone());
        }
        let mut plan = self.padded(id)?;
        for ((_, flag), optional) in self.spec.plan.flags().filter(|((anchor, _), _)| *anchor == id) {
            plan = self.clear_unmatched(plan, flag, optional)?;
        }
        Ok(self.tables.entry(id).or_insert(plan).clone())
    }

    /// `anchor`, with NULL for `flag` in the rows that have no match in `optional`.
    fn clear_unmatched(&mut self, anchor: LogicalPlan, flag: ColumnId, optional: TableId) -> Result<LogicalPlan> {
        let table = &self.spec.plan.tables[&optional];
        let Some(padding) = &table.padding else { return Ok(anchor) };
        let read = padding.keys().map(|(.., theirs)| theirs).chain(padding.inequalities.iter().map(|own| own.theirs));
        let read = read.unique().collect_vec();
        let values = |plan: &LogicalPlan| read.iter().map(|&column| numbered(plan, column)).collect_vec();
        let kept = self.name("values", LogicalPlanBuilder::from(anchor.clone()).project(values(&anchor))?.build()?)?;
        let (kept, own) = (self.distinct(kept)?, self.name("optional", self.sources[table.source].clone())?);

        let on = padding.keys().map(|(_, from, theirs)| (numbered(&kept, theirs), numbered(&own, from))).collect();
        let tests = padding.inequalities.iter().map(|compared| {
            let values = [numbered(&own, padding.columns[compared.own].from), numbered(&kept, compared.theirs)];
            test(&compared.test, &|var| values[var.0].clone())
        });
        let (condition, columns) = (conjunction(tests).unwrap_or(lit(true)), values(&kept));
        let pairs = LogicalPlanBuilder::from(join(kept, own, JoinType::Inner, on, padding.null_equal)?);
        let matched = self.name("matched", pairs.filter(condition)?.project(columns)?.build()?)?;
        let matched = self.distinct(matched)?;

        let from = |own: ColumnId| numbered(if own == flag { &matched } else { &anchor }, own);
        let columns = (0..anchor.schema().fields().len()).map(ColumnId).map(from).collect_vec();
        let (on, null_equal) = (values(&anchor).into_iter().zip(values(&matched)).collect(), true);
        let joined = join(anchor, matched, JoinType::Left, on, null_equal)?;
        self.name("flagged", LogicalPlanBuilder::from(joined).project(columns)?.build()?)
    }

    fn padded(&mut self, id: TableId) -> Result<LogicalPlan> {
        let table = &self.spec.plan.tables[&id];
        let source = self.sources[table.source].clone();
        let Some(padding) = &table.padding else { return Ok(source) };

        let anchor = self.table(padding.anchor)?;
        let keys = padding.keys().map(|(key, _, theirs)| numbered(&anchor, theirs).alias(format!("c{}", key.0)));
        let keys = keys.pad_using(1, |_| lit(true).alias("present")).collect_vec();
        let keys = self.name("keys", LogicalPlanBuilder::from(anchor).project(keys)?.build()?)?;
        let keys = self.distinct(keys)?;
        let marked = source.schema().columns().into_iter().map(Expr::Column).chain([lit(true).alias("matched")]);
        let own = self.name("optional", LogicalPlanBuilder::from(source.clone()).project(marked)?.build()?)?;
        let columns = padding.columns.iter().enumerate().map(|(position, padded)| {
            let value = numbered(&own, padded.from);
            let value = match padded.fill {
                Fill::Key(_) => numbered(&keys, ColumnId(position)),
                Fill::Null => value,
                Fill::Value(expr) => {
                    when(column(&own, "matched").is_null(), self.recognized.exprs[expr].0.clone()).otherwise(value)?
                }
            };
            Ok(value.alias(format!("c{position}")))
        });
        let columns: Vec<Expr> = columns.pad_using(1, |_| Ok(lit(true).alias("present"))).collect::<Result<_>>()?;
        let on = padding.keys().map(|(key, from, _)| (numbered(&keys, key), numbered(&own, from))).collect();
        let joined = join(keys, own, JoinType::Left, on, padding.null_equal)?;
        self.name("padded", LogicalPlanBuilder::from(joined).project(columns)?.build()?)
    }

    /// The projection of an atom on `vars`. Its rows are distinct, with weights if `weighted`.
    pub fn atom(&mut self, query: &Query, atom: &Atom, vars: VarSet, weighted: bool) -> Result<Lowered> {
        let table = self.table(atom.table)?;
        let first = |var| atom.terms.iter().find(|term| term.var == var).map(|term| numbered(&table, term.column));
        let mut conditions = vec![];
        for term in &atom.terms {
            let own = numbered(&table, term.column);
            match first(term.var).filter(|first| *first != own) {
                Some(first) => conditions.push(same(own, first)),
                None if query.variables[term.var].not_null => conditions.push(own.is_not_null()),
                None => {}
            }
        }
        let columns = vars.iter().filter_map(|var| Some(first(var)?.alias(var_name(var))));
        let one = (weighted || vars.is_empty()).then(|| self.weight(1).alias(WEIGHT));
        let columns = columns.chain(one).collect_vec();
        let mut plan = LogicalPlanBuilder::from(table.clone());
        if let Some(condition) = conjunction(conditions) {
            plan = plan.filter(condition)?;
        }
        let rows = self.name("atom", plan.project(columns)?.build()?)?;
        self.eliminate(Lowered { plan: rows, vars, weighted }, vars, !weighted)
    }
}
