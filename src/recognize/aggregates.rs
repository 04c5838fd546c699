//! From an aggregate to tasks: one for each aggregate function, grouping set and branch of a UNION.
//!
//! ```sql
//! SELECT g, COUNT(*) FROM (SELECT g, x FROM a JOIN b USING (k) UNION SELECT g, x FROM c) GROUP BY ROLLUP (g)
//! ```
//!
//! Where branches may share answers, they are counted by inclusion and exclusion: the answers that several branches
//! share are those of one more conjunctive query, the join of the branches on all free variables.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, GroupingSet};
use itertools::Itertools;
use sharpcq_core::query::{Budget, ColumnId, Measure, Role, StoredView, TableId, VarId, VarSet};

use super::absent::{MAX_ABSENT, without_repeats};
use super::alternatives::Bodies;
use super::declined::{Declined, Result, decline};
use super::expr::{is_always_true, is_never_true, name};
use super::finish::{Finish, Grouping, Merge};
use super::joins::{Body, Flattener};
use super::picks::{is_pick, read_picks};
use super::requests::{OutputColumns, Reading, Request, read};
use super::sources::Sources;
use super::task::QueryBuilder;
use super::views::apply_views;
use crate::plan::{Slot, StandIn, Task};

/// The most branches that may share answers: n of them make 2ⁿ − 1 queries.
const MAX_OVERLAPPING: usize = 5;
/// The most counting queries for one aggregate.
const MAX_TASKS: usize = 512;
/// Steps for finding the cores of all queries of one aggregate.
const CORE_BUDGET: usize = 300_000;

/// The tasks of an aggregate, and how to make its result of their rows.
pub struct Tasks {
    pub tasks: Vec<Task>,
    pub fields: Vec<Field>,
    pub finish: Finish,
    /// Whether a task gives values for a stock aggregate to work on.
    pub lists_values: bool,
}

pub fn plan(
    aggregate: &Aggregate,
    flattener: &Flattener,
    bodies: &Bodies,
    views: &[StoredView],
    sources: &mut Sources,
) -> Result<Tasks> {
    let mut planner = Planner {
        aggregate,
        flattener,
        bodies: &bodies.all,
        distinct_union: bodies.is_distinct,
        views,
        sources,
        columns: OutputColumns::default(),
        tasks: vec![],
        budget: Budget::new(CORE_BUDGET),
    };
    let (finish, lists_values) = planner.plan()?;
    let Planner { columns, mut tasks, .. } = planner;
    tasks.iter_mut().for_each(|task| task.slots.resize(columns.fields.len(), Slot::Null));
    Ok(Tasks { tasks, fields: columns.fields, finish, lists_values })
}

/// The keys of each set that a ROLLUP, a CUBE or GROUPING SETS stands for.
fn enumerate(sets: &GroupingSet) -> Result<Vec<Vec<&Expr>>> {
    let sets = match sets {
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect_vec(),
        GroupingSet::Rollup(keys) | GroupingSet::Cube(keys) if !keys.iter().all_unique() => {
            return decline("a ROLLUP or CUBE repeats a key: name each once");
        }
        GroupingSet::Rollup(keys) => (0..=keys.len()).map(|len| keys[..len].iter().collect()).collect(),
        GroupingSet::Cube(keys) => keys.iter().powerset().take(MAX_TASKS + 1).collect(),
    };
    if sets.len() > MAX_TASKS {
        decline(format!("there are more than {MAX_TASKS} grouping sets: ask for fewer at a time"))
    } else {
        Ok(sets)
    }
}

type Places = Vec<(TableId, ColumnId)>;

/// The output columns that tell groups apart, with their values in each branch.
#[derive(Clone, Default)]
struct Keys {
    columns: Vec<(usize, Vec<Expr>)>,
    /// The column for the number of the grouping set, and that number.
    id: Option<(usize, u64)>,
}

struct Planner<'a> {
    aggregate: &'a Aggregate,
    flattener: &'a Flattener,
    bodies: &'a [Body],
    /// Whether there is a DISTINCT above the branches, so that a row of several counts once.
    distinct_union: bool,
    views: &'a [StoredView],
    sources: &'a mut Sources,
    columns: OutputColumns,
    tasks: Vec<Task>,
    budget: Budget,
}

impl Planner<'_> {
    /// Makes the tasks, and says how to merge their rows and whether they list values.
    fn plan(&mut self) -> Result<(Finish, bool)> {
        let (sets, mut finish) = self.groups()?;
        let split = matches!(finish.grouping, Grouping::Computed { .. });
        let first = self.aggregate.schema.fields().len() - self.aggregate.aggr_expr.len();
        if self.bodies.iter().any(|body| !body.absent.is_empty()) {
            return self.without_absent(&sets, finish).map(|finish| (finish, false));
        }
        let (mut stand_ins, mut streams) = (vec![vec![]; sets.len()], false);
        let (mut picks, mut has_picked) = (self.read_picks()?.into_iter(), false);
        for (expr, field) in self.aggregate.aggr_expr.iter().zip(&self.aggregate.schema.fields()[first..]) {
            let readings =
                if is_pick(expr) { Vec::from_iter(picks.next()) } else { self.read(expr, field.data_type(), split)? };
            let has_tasks = !(is_pick(expr) && std::mem::replace(&mut has_picked, true));
            let streamed = readings.iter().any(|reading| !reading.request.streamed.is_empty());
            streams |= streamed;
            for (keys, stand_ins) in sets.iter().zip(&mut stand_ins).filter(|_| has_tasks) {
                // The set without keys has its row even if the join is empty, and a task that streams values then has none.
                let stand_in = self.add_tasks(keys, &readings, expr)?;
                stand_ins.extend(stand_in.filter(|_| !(streamed && keys.columns.is_empty())));
            }
            finish.merges.extend(readings.into_iter().next().map(|reading| reading.merge));
        }

        // A group in which no aggregate sees a row still exists.
        let grouped = !self.aggregate.group_expr.is_empty();
        for (keys, stand_ins) in sets.iter().zip(stand_ins).filter(|_| grouped) {
            let is_complete = stand_ins.iter().any(|task| task.columns.is_empty());
            for branch in (0..self.bodies.len()).filter(|_| !is_complete) {
                let task = self.add_task(keys, &[(branch, &Request::default())], &[], "the groups".into())?.0;
                self.tasks[task].stand_ins.clone_from(&stand_ins);
            }
        }
        let has_sets = sets.iter().any(|keys| keys.id.is_some());
        let is_plain = !split && !streams && finish.merges.iter().all(Merge::is_plain);
        finish.is_aligned = is_plain && self.bodies.len() == 1 && !has_sets;
        Ok((finish, split || streams))
    }

    /// Makes the tasks of counts over a body with absent rows.
    fn without_absent(&mut self, sets: &[Keys], mut finish: Finish) -> Result<Finish> {
        let (calls, refuse) = (&self.aggregate.aggr_expr, || decline("only counts can be taken without absent rows"));
        let ([body], [keys @ Keys { id: None, .. }], Grouping::Plain(_)) = (self.bodies, sets, &finish.grouping) else {
            return refuse();
        };
        if calls.is_empty() || calls.iter().any(is_pick) || body.absent.len() > MAX_ABSENT {
            return refuse();
        }
        let (mut counts, fields) = (vec![], self.aggregate.schema.fields());
        for (call, field) in calls.iter().zip(&fields[fields.len() - calls.len()..]) {
            let Reading { request, count, merge, .. } = self.read(call, field.data_type(), false)?.remove(0);
            if !matches!(merge, Merge::Count { filter: None, .. }) || !request.streamed.is_empty() {
                return refuse();
            }
            counts.push((name(&self.in_branches(call)?[0]), request, count));
            finish.merges.push(merge);
        }
        if !keys.columns.is_empty() {
            let is_of_rows = |own: &Request| own.weighted && own.required.iter().all(is_always_true);
            if !counts.iter().any(|own| is_of_rows(&own.1)) {
                let count = self.columns.add("count", self.flattener.count_type(true));
                counts.push(("the groups".into(), Request { weighted: true, ..Request::default() }, count));
            }
            finish.rows = counts.iter().find(|own| is_of_rows(&own.1)).map(|own| self.columns.get(own.2));
        }
        for (label, request, count) in &counts {
            let first = self.tasks.len();
            for present in (0..body.absent.len()).powerset() {
                let (coefficient, word) = if present.len().is_multiple_of(2) { (1, "plus") } else { (-1, "less") };
                let tables = body.with_present(present.clone()).leaves.split_off(body.leaves.len());
                let tables = tables.into_iter().map(|leaf| &self.flattener.leaves[leaf].alias).join(" and ");
                let label =
                    if present.is_empty() { label.clone() } else { format!("{label}, {word} those with {tables}") };
                let (request, slots) =
                    (Request { present, ..request.clone() }, [(*count, Slot::Count { coefficient })]);
                self.add_task(keys, &[(0, &request)], &slots, label)?;
            }
            let terms = self.tasks.split_off(first);
            self.tasks.extend(without_repeats(terms, *count));
        }
        Ok(finish)
    }

    fn read_picks(&mut self) -> Result<Vec<Reading>> {
        let calls = self.aggregate.aggr_expr.iter().filter(|call| is_pick(call));
        let calls = calls.map(|call| match self.in_branches(call)?.into_iter().exactly_one() {
            Ok(call) => Ok(call),
            Err(_) => decline("DISTINCT ON or FIRST_VALUE is over a UNION: apply it to each branch first"),
        });
        read_picks(self.flattener, calls.try_collect()?, &mut self.columns)
    }

    fn in_branches(&self, expr: &Expr) -> Result<Vec<Expr>> {
        let inlined =
            self.bodies.iter().map(|body| self.flattener.inline(expr, self.aggregate.input.schema(), &body.columns));
        inlined
            .map(|expr| {
                expr?.ok_or_else(|| {
                    Declined("an expression is too large: compute a part of it in a table of its own".into())
                })
            })
            .collect()
    }

    /// The keys of each grouping set. Keys and conditions that are not values are computed after the join, from their
    /// parts; then there is one set of keys, made of those parts.
    fn groups(&mut self) -> Result<(Vec<Keys>, Finish)> {
        let exprs = grouping_set_to_exprlist(&self.aggregate.group_expr)?;
        let values: Vec<Vec<Expr>> = exprs.iter().map(|expr| self.in_branches(expr)).try_collect()?;
        let sets = match &self.aggregate.group_expr[..] {
            [Expr::GroupingSet(sets)] => {
                let has = |set: Vec<&Expr>| exprs.iter().map(|expr| set.contains(expr)).collect_vec();
                Some(enumerate(sets)?.into_iter().map(has).collect_vec())
            }
            _ => None,
        };
        let mut finish = Finish::new(Arc::clone(&self.aggregate.schema));
        if self.bodies.iter().any(|body| !body.late.is_empty())
            || !values.iter().flatten().all(|v| self.flattener.is_value(v))
        {
            let [body] = self.bodies else {
                return decline(
                    "a condition or a key over the UNION may fail, or spans tables: compute it in each branch",
                );
            };
            let mut parts = vec![];
            let mut stream = |expr: &Expr| self.columns.stream(self.flattener, expr, &mut parts);
            finish.conditions = body.late.iter().map(&mut stream).try_collect()?;
            finish.grouping = Grouping::Computed { keys: values.iter().map(|v| stream(&v[0])).try_collect()?, sets };
            if parts.is_empty() {
                return decline("a condition or a key reads no table: leave it out, or apply it to the result");
            }
            let columns = parts.into_iter().map(|(column, value)| (column, vec![value])).collect();
            return Ok((vec![Keys { columns, id: None }], finish));
        }

        let mut all = vec![];
        for (values, field) in values.into_iter().zip(self.aggregate.schema.fields()) {
            let column = self.columns.add("key", self.type_of(&values)?);
            self.columns.fields[column].set_nullable(field.is_nullable());
            self.columns.fields[column].set_metadata(field.metadata().clone());
            all.push((column, values));
        }
        let Some(sets) = sets else {
            finish.grouping = Grouping::Plain(all.iter().map(|(column, _)| self.columns.get(*column)).collect());
            return Ok((vec![Keys { columns: all, id: None }], finish));
        };
        let id = self.columns.add("set", DataType::UInt64);
        finish.grouping = Grouping::Plain((0..=id).map(|column| self.columns.get(column)).collect());
        let keys = sets.iter().enumerate().map(|(position, set)| {
            // DataFusion numbers a set by a bit for each key that it lacks, below the count of equal sets before it.
            let repeats = sets[..position].iter().filter(|earlier| *earlier == set).count() as u64;
            let number = set.iter().fold(repeats, |number, &present| number << 1 | u64::from(!present));
            let columns = all.iter().zip(set).filter(|(_, present)| **present).map(|(key, _)| key.clone()).collect();
            Keys { columns, id: Some((id, number)) }
        });
        Ok((keys.collect(), finish))
    }

    /// The type that an expression has in all branches.
    fn type_of<'e>(&self, values: impl IntoIterator<Item = &'e Expr>) -> Result<DataType> {
        let types: Vec<DataType> =
            values.into_iter().map(|value| value.get_type(self.flattener.schema())).try_collect()?;
        types
            .into_iter()
            .all_equal_value()
            .or_else(|_| decline("the branches of the UNION have different types: cast them to one"))
    }

    /// Reads an aggregate function over each branch. All branches must need the same output columns.
    fn read(&mut self, expr: &Expr, result: &DataType, split: bool) -> Result<Vec<Reading>> {
        // Over many branches, the distinct values are listed.
        let (before, split) = (self.columns.fields.len(), split || self.bodies.len() > MAX_OVERLAPPING);
        let mut readings: Vec<(Reading, _)> = vec![];
        for call in self.in_branches(expr)? {
            let call = self.flattener.separated(call)?;
            let Expr::AggregateFunction(call) = call else {
                return decline(format!("{call} is not a plain aggregate function: compute it above the GROUP BY"));
            };
            self.columns.fields.truncate(before);
            let reading = read(self.flattener, &call, result, split, &mut self.columns)?;
            readings.push((reading, self.columns.fields[before..].to_vec()));
        }
        if !readings.iter().map(|(reading, fields)| (&reading.merge, reading.request.counted.len(), fields)).all_equal()
        {
            return decline("an aggregate has a different form in each branch of the UNION: give it a plain column");
        }
        Ok(readings.into_iter().map(|(reading, _)| reading).collect())
    }

    /// Adds the tasks of one aggregate function for one grouping set, and says when they give every group.
    fn add_tasks(&mut self, keys: &Keys, readings: &[Reading], expr: &Expr) -> Result<Option<StandIn>> {
        let (first, branches) = (&readings[0], readings.len());
        let overlap = branches > 1 && first.additive && (self.distinct_union || !first.request.weighted);
        // Only counts can be subtracted: infinity less infinity is no number.
        if overlap && (branches > MAX_OVERLAPPING || !matches!(first.merge, Merge::Count { .. })) {
            return decline(format!(
                "only counts, over at most {MAX_OVERLAPPING} branches, can be taken of a UNION: use UNION ALL if no row is in two"
            ));
        }
        let requests = readings.iter().map(|reading| &reading.request).enumerate();
        let live = requests.filter(|(_, request)| !request.required.iter().any(is_never_true)).collect_vec();
        let live = if live.is_empty() { vec![(0, &first.request)] } else { live };
        let mut added = if live.len() < branches { vec![None] } else { vec![] };
        for size in 1..=if overlap { live.len() } else { 1 } {
            for subset in live.iter().copied().combinations(size) {
                let mut label = name(&self.in_branches(expr)?[subset[0].0]);
                if branches > 1 {
                    label += &format!(", in branch {}", subset.iter().map(|(branch, _)| branch + 1).join(" and "));
                }
                let slots = |terms: usize| {
                    let coefficient = if terms.is_multiple_of(2) { -1 } else { 1 };
                    [(first.count, Slot::Count { coefficient })]
                        .into_iter()
                        .chain(first.value.map(|own| (own, Slot::Value)))
                        .collect_vec()
                };
                let (branch, request) = subset[0];
                let excluded = if request.weighted && !overlap { &self.bodies[branch].excluded[..] } else { &[] };
                let under = |conditions: Vec<Expr>| Request {
                    required: [request.required.clone(), conditions].concat(),
                    ..request.clone()
                };
                let (task, columns) = if excluded.is_empty() {
                    self.add_task(keys, &subset, &slots(size), label)?
                } else if matches!(first.merge, Merge::Count { .. }) {
                    for also in excluded.iter().cloned().powerset().skip(1) {
                        let (label, slots) =
                            (format!("{label}, with {}", also.iter().map(name).join(" and ")), slots(1 + also.len()));
                        self.add_task(keys, &[(branch, &under(also))], &slots, label)?;
                    }
                    self.add_task(keys, &subset, &slots(1), label)?
                } else {
                    let request = under(excluded.iter().map(|condition| self.flattener.unless(condition)).collect());
                    self.add_task(keys, &[(branch, &request)], &slots(1), label)?
                };
                added.push(columns.map(|columns| StandIn { task, columns }));
            }
        }
        let always = |own: &Option<StandIn>| own.as_ref().is_some_and(|own| own.columns.is_empty());
        Ok(if branches == 1 || added.iter().all(always) { added.pop().flatten() } else { None })
    }

    /// Adds the task for the answers that some branches have in common. Returns its number and, if it can give every
    /// group, the columns that must have no NULL for that.
    fn add_task(
        &mut self,
        keys: &Keys,
        parts: &[(usize, &Request)],
        results: &[(usize, Slot)],
        label: String,
    ) -> Result<(usize, Option<Places>)> {
        if self.tasks.len() == MAX_TASKS {
            return decline(format!(
                "the aggregate needs more than {MAX_TASKS} counting queries: ask for fewer aggregates at a time"
            ));
        }
        let counted = |&(branch, request): &(usize, &Request)| {
            let identity = if request.weighted { &self.bodies[branch].identity[..] } else { &[] };
            request.counted.iter().chain(identity).cloned().collect_vec()
        };
        let counted = parts.iter().map(counted).collect_vec();
        for position in 0..counted[0].len() {
            self.type_of(counted.iter().map(|values| &values[position]))?;
        }

        let mut builder = QueryBuilder::new(self.flattener, self.sources);
        let (mut outputs, mut shared, mut weighted) = (vec![], Vec::<VarId>::new(), vec![]);
        let (mut measure, mut complete, mut required, mut tested) = (Measure::Count, true, vec![], vec![]);
        for (&(branch, request), counted) in parts.iter().zip(&counted) {
            let body = &self.bodies[branch];
            if request.present.is_empty() {
                builder.join(body)?;
            } else {
                builder.join(&body.with_present(request.present.clone()))?;
                let keys = request.present.iter().flat_map(|&absent| &body.absent[absent].keys);
                tested.extend(keys.map(|key| builder.var(key, Role::Existential)));
            }
            request.required.iter().try_for_each(|condition| builder.require(condition))?;
            complete &= !builder.restricted;
            required.append(&mut builder.required);
            let groups = keys.columns.iter().map(|(column, values)| (*column, &values[branch]));
            let groups = groups.chain(request.streamed.iter().map(|(column, value)| (*column, value)));
            outputs = groups.map(|(column, value)| (column, builder.var(value, Role::Group))).collect_vec();
            let counted = counted.iter().map(|value| builder.var(value, Role::Counted));
            let free = outputs.iter().map(|(_, var)| *var).chain(counted).collect_vec();
            free.iter().zip(&shared).for_each(|(&own, &other)| builder.unify(own, other));
            shared = free;
            if let Some((kind, value)) = &request.measure {
                // Under a DISTINCT the summed value follows from the row, so counting it too changes nothing.
                let var = builder.var(value, if request.weighted { Role::Counted } else { Role::Existential });
                measure = kind.rename(|_| var);
            }
            if request.weighted {
                weighted.extend(&self.bodies[branch].weighted);
            }
        }
        complete &= !builder.simplify_outer_joins()?;
        let (written, vars) = builder.finish(&weighted, measure)?;
        if tested.iter().any(|&var| written.variables[vars[var]].role == Role::Existential) {
            return decline("an absent row is asked of values that are not counted");
        }

        let mut slots = vec![Slot::Null; self.columns.fields.len()];
        outputs.into_iter().for_each(|(column, var)| slots[column] = Slot::Var(vars[var]));
        keys.id.into_iter().for_each(|(column, number)| slots[column] = Slot::GroupingId(number));
        results.iter().for_each(|&(column, slot)| slots[column] = slot);
        let core = written.core(&mut self.budget);
        let dropped = written.atoms.iter().filter(|atom| core.atoms.iter().all(|kept| kept.table != atom.table));
        let dropped = dropped.map(|atom| atom.name.clone()).collect();
        let query = apply_views(core, self.views);
        let required: VarSet = required.into_iter().map(|var| vars[var]).collect();
        let columns = written.columns_of(required);
        complete &= columns == query.columns_of(required);
        let core_cut_short = self.budget.exhausted();
        self.tasks.push(Task { label, written, query, dropped, core_cut_short, slots, stand_ins: vec![] });
        Ok((self.tasks.len() - 1, complete.then_some(columns)))
    }
}
