//! What one pass over the inputs loads, in which order, and which rows it may drop.

use std::collections::BTreeMap;

use itertools::Itertools;
use sharpcq_core::query::{ColumnId, Query, Role, SourceId, TableId, Term, VarId};

use super::share::Share;
use crate::plan::{CountPlan, Cut, Grid, Spec};

/// An input with fewer rows is not worth holding back until the keys of the others are known.
pub const WORTH_WAITING: usize = 200_000;
/// An input this many times smaller than another may well be empty, and is loaded first to see.
const TINY: usize = 1000;

/// Some tasks, over some of their answers. Answers that differ in a free variable are different answers, so the
/// results of the passes over all shares of one add up.
#[derive(Clone, Debug)]
pub struct Pass {
    pub tasks: Vec<usize>,
    pub shares: Vec<(Cut, Share)>,
}

impl Cut {
    pub fn var(self, plan: &CountPlan, query: &Query) -> Option<VarId> {
        filterable(plan, query, self.table).find(|(column, _)| *column == self.column).map(|(_, var)| var)
    }

    pub fn is_group(self, plan: &CountPlan, query: &Query) -> bool {
        self.var(plan, query).is_some_and(|var| query.variables[var].role == Role::Group)
    }
}

/// The rows of a source that one or more tables read.
#[derive(PartialEq)]
pub struct Part {
    pub source: SourceId,
    pub shares: Vec<(ColumnId, Share)>,
}

/// A row of the part `to` joins only if its value is among those of the part `from`.
#[derive(Clone)]
pub struct Link {
    pub from: (usize, ColumnId),
    pub to: (usize, ColumnId),
    /// Whether `to` is so much larger that it loads after `from`.
    pub waits: bool,
}

pub struct Layout {
    pub parts: Vec<Part>,
    pub part_of: BTreeMap<TableId, usize>,
    pub links: Vec<Link>,
    /// The parts without whose rows no task has an answer.
    vital: Vec<usize>,
    /// The estimated rows of each part.
    sizes: Vec<usize>,
    /// The part that waits for all others.
    pub last: Option<usize>,
}

impl Pass {
    pub fn whole(plan: &CountPlan) -> Self {
        Self { tasks: (0..plan.tasks.len()).collect(), shares: vec![] }
    }

    /// The cell of `grid` that falls to `worker`. `None` if it has fewer cells.
    pub fn shares_of(grid: &Grid, worker: usize) -> Option<Vec<(Cut, Share)>> {
        let mut rest = worker as u64;
        let shares = grid.axes.iter().map(|(cut, modulus)| {
            let remainder = rest % modulus;
            rest /= modulus;
            (*cut, Share { modulus: *modulus, remainder })
        });
        Some(shares.collect()).filter(|_| rest == 0)
    }

    /// The same answers as `ways` passes, split on `cut`.
    pub fn split(&self, cut: Cut, ways: u64) -> impl Iterator<Item = Self> {
        let others = move || self.shares.iter().copied().filter(move |(own, _)| *own != cut);
        let old = self.shares.iter().find(|(own, _)| *own == cut).map_or(Share { modulus: 1, remainder: 0 }, |s| s.1);
        (0..ways).map(move |way| {
            let share = Share { modulus: old.modulus * ways, remainder: old.remainder + way * old.modulus };
            Self { tasks: self.tasks.clone(), shares: others().chain([(cut, share)]).collect() }
        })
    }

    /// Whether it has all answers of each of its groups.
    pub fn has_whole_groups(&self, plan: &CountPlan) -> bool {
        let queries = self.tasks.iter().map(|&task| &plan.tasks[task].query);
        queries.cartesian_product(&self.shares).all(|(query, (cut, _))| cut.is_group(plan, query))
    }

    /// The number of such passes that it takes to cover all answers.
    pub fn fraction(&self) -> u64 {
        self.shares.iter().map(|(_, share)| share.modulus).product()
    }
}

impl Part {
    /// The number of such parts that it takes to cover the source.
    pub fn fraction(&self) -> u64 {
        self.shares.iter().map(|(_, share)| share.modulus).product()
    }
}

impl Layout {
    /// The layout of all tasks, which has a part for each source, in their order.
    pub fn whole(spec: &Spec) -> Self {
        Self { last: spec.last.map(|source| source.0), ..Self::new(spec, &Pass::whole(&spec.plan), &spec.rows) }
    }

    pub fn new(spec: &Spec, pass: &Pass, rows: &[Option<usize>]) -> Self {
        let plan = &spec.plan;
        let queries: Vec<(&Query, Vec<TableId>)> =
            pass.tasks.iter().map(|&task| (&plan.tasks[task].query, plan.tables_of(&plan.tasks[task].query))).collect();
        let tables = queries.iter().flat_map(|(_, tables)| tables).copied().unique();
        let (mut parts, mut part_of) = (vec![], BTreeMap::new());
        // A row may go only if every task that reads the table would drop it.
        let readers = |table| queries.iter().filter(move |(_, tables)| tables.contains(&table)).map(|own| own.0);
        for table in tables.sorted_by_key(|table| plan.tables[table].source) {
            let shares = readers(table).map(|query| {
                let of_cut = |&(cut, share): &(Cut, Share)| {
                    let var = cut.var(plan, query);
                    filterable(plan, query, table).filter(move |own| Some(own.1) == var).map(move |own| (own.0, share))
                };
                pass.shares.iter().flat_map(of_cut).collect()
            });
            let part = Part { source: plan.tables[&table].source, shares: common(shares) };
            part_of.insert(table, parts.iter().position(|known| *known == part).unwrap_or(parts.len()));
            if !parts.contains(&part) {
                parts.push(part);
            }
        }

        let size =
            |part: usize| (rows[parts[part].source.0].unwrap_or(usize::MAX) / parts[part].fraction() as usize, part);
        let mut links = vec![];
        for (&table, &part) in &part_of {
            let is_large =
                rows[parts[part].source.0].is_none_or(|rows| rows >= WORTH_WAITING) || !pass.shares.is_empty();
            if part_of.values().filter(|&&other| other == part).count() > 1 {
                continue;
            }
            let restrictions = common(readers(table).map(|query| restrictions(plan, query, table)));
            // Waiting for an input of about the same size would mostly just keep the two from loading side by side.
            let is_known = rows[parts[part].source.0].is_some() && pass.shares.is_empty();
            let bound = if is_known { (size(part).0 / 2, part) } else { size(part) };
            links.extend(restrictions.into_iter().map(|(from, theirs, own)| {
                let from = part_of[&from];
                Link { from: (from, theirs), to: (part, own), waits: is_large && size(from) < bound }
            }));
        }

        let needs = |query: &Query, part| {
            query.atoms.iter().any(|atom| part_of[&atom.table] == part && plan.tables[&atom.table].padding.is_none())
        };
        let vital = (0..parts.len()).filter(|&part| queries.iter().all(|(query, _)| needs(query, part))).collect();
        let sizes = (0..parts.len()).map(|part| size(part).0).collect();
        Self { parts, part_of, links, vital, sizes, last: None }
    }

    /// Whether some task may have an answer, given the `rows` of the parts that are loaded.
    pub fn may_have_answers(&self, rows: impl Fn(usize) -> Option<usize>) -> bool {
        self.vital.iter().all(|&part| rows(part) != Some(0))
    }

    /// The parts in groups that can load at the same time, each group after those that it waits for.
    pub fn waves(&self) -> Vec<Vec<usize>> {
        let (mut waves, mut open): (Vec<Vec<usize>>, Vec<usize>) = (vec![], (0..self.parts.len()).collect());
        while !open.is_empty() {
            let is_ready = |&part: &usize| {
                let keys = self.links.iter().filter(|link| link.waits && link.to.0 == part).map(|link| link.from.0);
                let is_tiny =
                    |other: &usize| self.sizes[part] >= WORTH_WAITING && self.sizes[*other] < self.sizes[part] / TINY;
                let is_held = Some(part) == self.last && open.len() > 1;
                let mut awaited = keys.chain(self.vital.iter().copied().filter(is_tiny));
                !is_held && !awaited.any(|other| open.contains(&other) && Some(other) != self.last)
            };
            let (ready, waiting) = open.iter().copied().partition(is_ready);
            waves.push(ready);
            open = waiting;
        }
        waves
    }
}

/// What all of `lists` have.
fn common<T: PartialEq>(lists: impl Iterator<Item = Vec<T>>) -> Vec<T> {
    lists.reduce(|all, own| all.into_iter().filter(|item| own.contains(item)).collect()).unwrap_or_default()
}

/// Groups of sources that load at the same time, and whose rows no earlier source restricts.
pub fn side_by_side(spec: &Spec) -> Vec<Vec<usize>> {
    let layout = Layout::whole(spec);
    let is_unrestricted = |part: &usize| !layout.links.iter().any(|link| link.waits && link.to.0 == *part);
    layout.waves().into_iter().update(|wave| wave.retain(is_unrestricted)).collect()
}

/// The source columns of `table` by which its rows may be dropped before it is padded, and their variables.
fn filterable<'a>(
    plan: &'a CountPlan,
    query: &'a Query,
    table: TableId,
) -> impl Iterator<Item = (ColumnId, VarId)> + 'a {
    // A stored view can be several atoms of one query.
    let atom = query.atoms.iter().filter(|atom| atom.table == table).exactly_one().ok();
    // A flag gets its values only when the tables are loaded.
    let is_loaded = move |term: &&Term| plan.flags().all(|(flag, _)| flag != (table, term.column));
    atom.into_iter().flat_map(|atom| &atom.terms).filter(is_loaded).filter_map(move |term| {
        match &plan.tables[&table].padding {
            None => Some((term.column, term.var)),
            Some(padding) => padding.keys().find(|(key, ..)| *key == term.column).map(|(_, from, _)| (from, term.var)),
        }
    })
}

/// The columns of unpadded tables that must have a row's value, not NULL, for a row of `table` to matter: the other
/// table, its column, and the column of `table`.
fn restrictions(plan: &CountPlan, query: &Query, table: TableId) -> Vec<(TableId, ColumnId, ColumnId)> {
    let is_plain = |table: TableId| plan.tables[&table].padding.is_none();
    if let Some(padding) = &plan.tables[&table].padding {
        let keys = padding.keys().filter(|_| !padding.null_equal && is_plain(padding.anchor));
        return keys.map(|(_, own, theirs)| (padding.anchor, theirs, own)).collect();
    }
    let others = query.atoms.iter().filter(|atom| atom.table != table && is_plain(atom.table));
    let others = others.flat_map(|atom| atom.terms.iter().map(|term| (atom.table, term))).collect_vec();
    let joined = filterable(plan, query, table).filter(|&(_, var)| query.variables[var].not_null);
    let pairs = joined.cartesian_product(others).filter(|((_, var), (_, term))| term.var == *var);
    pairs.map(|((own, _), (other, term))| (other, term.column, own)).collect()
}

/// A cut for each free variable on which `task` of `pass` can be split, with the rows that the split would divide.
pub fn splittable(plan: &CountPlan, pass: &Pass, task: usize, rows: &[Option<usize>]) -> Vec<(Cut, f64)> {
    let query = &plan.tasks[task].query;
    let plain = query.atoms.iter().filter(|atom| plan.tables[&atom.table].padding.is_none());
    let shares = pass.shares.iter().filter_map(|&(cut, share)| Some((cut.var(plan, query)?, cut, share))).collect_vec();
    let candidates = query.hypergraph().free().iter().filter_map(|var| {
        let holders = plain.clone().filter_map(|atom| {
            let (column, _) = filterable(plan, query, atom.table).find(|(_, own)| *own == var)?;
            let size = rows[plan.tables[&atom.table].source.0].unwrap_or(0) as f64 + 1.0;
            let moduli = shares.iter().filter(|own| atom.vars().contains(own.0)).map(|own| own.2.modulus);
            Some((Cut { table: atom.table, column }, size / moduli.product::<u64>() as f64))
        });
        let (largest, _) = holders.clone().max_by(|a, b| a.1.total_cmp(&b.1))?;
        // Splitting again on a variable that has not helped so far is the last resort: it may have few values.
        let (cut, tried) = shares.iter().find(|own| own.0 == var).map_or((largest, 1), |own| (own.1, own.2.modulus));
        Some((cut, holders.map(|(_, size)| size).sum::<f64>() / (tried as f64).sqrt()))
    });
    candidates.collect()
}
