//! The steps of a decomposition, and the rows that a task gives.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::core::expr_fn::least;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, Union, cast, lit, when,
};
use itertools::Itertools;
use sharpcq_core::decompose::{Step, structural};
use sharpcq_core::query::{Condition, Hypergraph, Measure, Query, Role, TableId, VarId, VarSet};

use super::build::{column, join, test};
use crate::functions::{DecimalCount, Internal};
use crate::plan::{Slot, Spec, WIDE_COUNT_TYPE};
use crate::recognize::{Recognized, with_one_zero};

pub const WEIGHT: &str = "weight";

pub fn var_name(var: VarId) -> String {
    format!("v{}", var.0)
}

/// A plan with a column for each variable, and one for the weight if it is weighted or has no variables.
pub struct Lowered {
    pub plan: LogicalPlan,
    pub vars: VarSet,
    pub weighted: bool,
}

/// Gives a plan a name, by which it can be joined.
pub type Namer<'a> = dyn FnMut(String, LogicalPlan) -> Result<LogicalPlan> + 'a;

pub struct Lowering<'a> {
    pub recognized: &'a Recognized,
    pub spec: &'a Spec,
    pub sources: Vec<LogicalPlan>,
    pub tables: BTreeMap<TableId, LogicalPlan>,
    namer: &'a mut Namer<'a>,
    names: usize,
    is_wide: bool,
}

impl<'a> Lowering<'a> {
    pub fn new(
        recognized: &'a Recognized,
        spec: &'a Spec,
        sources: &[LogicalPlan],
        namer: &'a mut Namer<'a>,
    ) -> Result<Self> {
        let mut lowering = Self {
            recognized,
            spec,
            sources: vec![],
            tables: BTreeMap::new(),
            namer,
            names: 0,
            is_wide: recognized.is_wide(),
        };
        for source in sources {
            // Joins take the two zeros of floats to be equal, but the shuffles and the pruning before them do not.
            let columns = source.schema().iter().map(|(table, field)| match Expr::from((table, field)) {
                float if field.data_type().is_floating() => {
                    Ok(with_one_zero(float, field.data_type())?.alias(field.name()))
                }
                other => Ok(other),
            });
            // SQL has no relations without columns.
            let columns: Vec<Expr> = columns.pad_using(1, |_| Ok(lit(true).alias("present"))).collect::<Result<_>>()?;
            let is_unchanged = columns.iter().all(|column| column.try_as_col().is_some());
            let rows = LogicalPlanBuilder::from(source.clone());
            let source = lowering.name("source", if is_unchanged { rows } else { rows.project(columns)? }.build()?)?;
            lowering.sources.push(source);
        }
        Ok(lowering)
    }

    pub fn weight(&self, answers: i128) -> Expr {
        let data_type = if self.is_wide { DataType::Decimal256(76, 0) } else { DataType::Decimal128(38, 0) };
        cast(i64::try_from(answers).map_or_else(|_| lit(answers.to_string()), lit), data_type)
    }

    /// Weights are capped at one more than a count may be. The product of two then fits their type, a capped weight that
    /// joins nothing does no harm, and one that reaches the result is an overflow.
    fn capped(&self, weight: Expr) -> Expr {
        least(vec![weight, self.weight(if self.is_wide { DecimalCount::LIMIT } else { 1 << 63 })])
    }

    pub fn name(&mut self, kind: &str, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.names += 1;
        (self.namer)(format!("sharpcq_{kind}_{}", self.names), plan)
    }

    pub fn distinct(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let columns = plan.schema().columns().into_iter().map(Expr::Column).collect_vec();
        self.name("distinct", LogicalPlanBuilder::from(plan).aggregate(columns, Vec::<Expr>::new())?.build()?)
    }

    /// The rows of all tasks, as the operator would give them.
    pub fn rows(&mut self) -> Result<LogicalPlan> {
        let mut tasks: Vec<_> =
            (0..self.spec.plan.tasks.len()).map(|task| self.task(task).map(Arc::new)).try_collect()?;
        let rows = match tasks.len() {
            1 => Arc::unwrap_or_clone(tasks.remove(0)),
            _ => LogicalPlan::Union(Union::try_new_with_loose_types(tasks)?),
        };
        self.name("rows", rows)
    }

    /// The hypergraph of a task and its root step. A measured variable is kept to the end, like a group variable.
    pub fn schedule(&self, task: usize) -> (Hypergraph, Step) {
        let query = &self.spec.plan.tasks[task].query;
        let mut graph = Query { measure: Measure::Count, ..query.clone() };
        query.measure.var().into_iter().for_each(|var| graph.variables[var].role = Role::Group);
        let graph = graph.hypergraph();
        let root = structural(&graph, &self.spec.statistics(task, &graph), self.spec.options.limits).root;
        (graph, root)
    }

    fn task(&mut self, position: usize) -> Result<LogicalPlan> {
        let (task, (graph, root)) = (&self.spec.plan.tasks[position], self.schedule(position));
        let Lowered { plan, weighted, vars } = self.step(&task.query, &graph, &root)?;
        let weight = if weighted || vars.is_empty() { column(&plan, WEIGHT) } else { self.weight(1) };
        let value = |var| column(&plan, &var_name(var));
        let measure = match task.query.measure {
            Measure::Count => None,
            Measure::Min(var) => Some(min(value(var))),
            Measure::Max(var) => Some(max(value(var))),
            Measure::Sum(var) => {
                let own = value(var).get_type(plan.schema())?;
                Some(sum(value(var)
                    * if own.is_decimal() {
                        weight.clone().cast_to(&DataType::Decimal128(38, 0), plan.schema())?
                    } else {
                        cast(weight.clone(), own)
                    }))
            }
        };
        let groups = task.query.with_role(Role::Group).iter().map(value).collect_vec();
        let (plan, weight) = if measure.is_some() || groups.is_empty() {
            let totals = [sum(weight).alias(WEIGHT)].into_iter().chain(measure.map(|measure| measure.alias("measure")));
            let plan = self.name(
                "totals",
                LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(plan), groups, totals.collect())?),
            )?;
            let weight = column(&plan, WEIGHT);
            (plan, weight)
        } else {
            (plan, weight)
        };
        let columns = task.slots.iter().zip(self.recognized.schema.fields()).map(|(slot, field)| {
            let value = match *slot {
                Slot::Null => lit(ScalarValue::Null),
                Slot::Var(var) => column(&plan, &var_name(var)),
                Slot::Count { coefficient } => {
                    let times = coefficient.unsigned_abs();
                    let count = if times > 1 { weight.clone() * self.weight(times.into()) } else { weight.clone() };
                    // Two terms that have been capped must not cancel.
                    let is_wide = *field.data_type() == WIDE_COUNT_TYPE;
                    let count = match (is_wide, self.is_wide, self.weight(1 << 63)) {
                        (true, ..) => Internal::CheckedWideCount.call(count),
                        // `LEAST` would turn the NULL of no answers into the cap.
                        (_, true, cap) => when(count.clone().gt(cap.clone()), cap).otherwise(count)?,
                        _ => count,
                    };
                    if coefficient < 0 { -count } else { count }
                }
                Slot::Value => column(&plan, "measure"),
                Slot::GroupingId(id) => lit(id),
            };
            Ok(value.cast_to(field.data_type(), plan.schema())?.alias(field.name()))
        });
        LogicalPlanBuilder::from(plan.clone()).project(columns.collect::<Result<Vec<_>>>()?)?.build()
    }

    /// The message of a step.
    #[recursive::recursive]
    pub fn step(&mut self, query: &Query, graph: &Hypergraph, step: &Step) -> Result<Lowered> {
        let mut inputs = vec![];
        for (&atom, enforced) in
            step.atoms.iter().map(|atom| (atom, true)).chain(step.guards.iter().map(|atom| (atom, false)))
        {
            let own = &query.atoms[atom];
            inputs.push(self.atom(query, own, graph.atoms[atom] & step.vars, enforced && own.weighted)?);
        }
        for child in &step.children {
            inputs.push(self.step(query, graph, child)?);
        }
        let mut conditions =
            step.predicates.iter().map(|&predicate| &query.predicates[predicate].condition).collect_vec();
        let mut joined = inputs.remove(inputs.iter().position_max_by_key(|input| input.vars.len()).unwrap_or(0));
        loop {
            let ready = conditions.extract_if(.., |condition| condition.vars().is_subset(joined.vars)).collect_vec();
            if let Some(condition) = ready
                .into_iter()
                .map(|c| self.condition(c, &joined.plan))
                .process_results(|all| all.reduce(Expr::and))?
            {
                joined.plan =
                    self.name("filtered", LogicalPlanBuilder::from(joined.plan).filter(condition)?.build()?)?;
            }
            // An input that adds no variable only removes rows. After those, take the one that shares the most.
            let merit = |input: &Lowered| (input.vars.is_subset(joined.vars), (input.vars & joined.vars).len());
            let Some(next) = inputs.iter().position_max_by_key(|input| merit(input)) else { break };
            joined = self.join(query, joined, inputs.remove(next))?;
        }
        if step.output == step.vars { Ok(joined) } else { self.eliminate(joined, step.output, step.existential) }
    }

    fn join(&mut self, query: &Query, left: Lowered, right: Lowered) -> Result<Lowered> {
        let (shared, vars) = (left.vars & right.vars, left.vars | right.vars);
        let on =
            shared.iter().map(var_name).map(|name| (column(&left.plan, &name), column(&right.plan, &name))).collect();
        let null_equal = shared.iter().any(|var| !query.variables[var].not_null);
        let is_filter = !right.weighted && !shared.is_empty() && shared == right.vars;
        let weights = [&left, &right].into_iter().filter(|side| side.weighted || vars.is_empty());
        let weight = weights.map(|side| column(&side.plan, WEIGHT)).reduce(|a, b| self.capped(a * b));
        let values = vars
            .iter()
            .map(|var| column(if left.vars.contains(var) { &left.plan } else { &right.plan }, &var_name(var)));
        let columns = values.chain(weight.map(|weight| weight.alias(WEIGHT))).collect_vec();
        let kind = if is_filter { JoinType::LeftSemi } else { JoinType::Inner };
        let plan = LogicalPlanBuilder::from(join(left.plan, right.plan, kind, on, null_equal)?).project(columns)?;
        Ok(Lowered { plan: self.name("join", plan.build()?)?, vars, weighted: left.weighted || right.weighted })
    }

    /// Groups by `vars`. Unless the other variables are `existential`, the weights of each group are summed.
    pub fn eliminate(&mut self, input: Lowered, vars: VarSet, existential: bool) -> Result<Lowered> {
        let keys = vars.iter().map(|var| column(&input.plan, &var_name(var))).collect_vec();
        if existential && !vars.is_empty() {
            let plan = LogicalPlanBuilder::from(input.plan).aggregate(keys, Vec::<Expr>::new())?.build()?;
            return Ok(Lowered { plan: self.name("exists", plan)?, vars, weighted: false });
        }
        let weight = if input.weighted { column(&input.plan, WEIGHT) } else { self.weight(1) };
        let total = if existential { max(weight) } else { sum(weight) }.alias("total");
        let totals =
            self.name("sum", LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input.plan), keys, vec![total])?))?;
        let total = column(&totals, "total");
        let columns =
            vars.iter().map(|var| column(&totals, &var_name(var))).chain([self.capped(total.clone()).alias(WEIGHT)]);
        let mut plan = LogicalPlanBuilder::from(totals.clone());
        if vars.is_empty() {
            plan = plan.filter(total.is_not_null())?;
        }
        Ok(Lowered { plan: self.name("capped", plan.project(columns)?.build()?)?, vars, weighted: !existential })
    }

    fn condition(&self, condition: &Condition, plan: &LogicalPlan) -> Result<Expr> {
        let (expr, args) = match condition {
            Condition::Codes(own) => return Ok(test(own, &|var| column(plan, &var_name(var)))),
            Condition::Batch(expr, args) => (&self.recognized.exprs[*expr], args),
        };
        let substitute = |part| match part {
            Expr::Column(argument) => {
                Ok(Transformed::yes(column(plan, &var_name(args[expr.1.index_of_column(&argument)?]))))
            }
            other => Ok(Transformed::no(other)),
        };
        expr.0.clone().transform_up(substitute).data()
    }
}
