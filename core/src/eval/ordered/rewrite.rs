//! Carries out the rewrites that eliminate comparisons.

use std::time::Instant;

use super::axis::{Axis, Dimension};
use super::fold::{fold, matches};
use super::tally::tally;
use super::witnesses::{Staircase, best_rows};
use crate::data::{
    Buffer, Column, Context, Extreme, Factor, Grouped, Nulls, Relation, Result, Rows, STRIDE, Weight, Weights, keys,
    select,
};
use crate::decompose::{Action, Fold, Folded, Rewrite, Rewrites};
use crate::eval::inputs::BagInputs;
use crate::eval::problem::{Environment, Problem};
use crate::eval::report::BagReport;
use crate::eval::scan::Scan;
use crate::query::{AtomId, Condition, End, Inequality, PredicateId, VarSet};

/// The pairs that a join visits in the time that it takes to store a row of a spread host and fold into it.
const PAIRS_PER_SPREAD_ROW: u64 = 8;
/// A host is spread to at most this many rows, or to this many for each row of the two atoms.
const MAX_SPREAD: (u64, u64) = (1 << 25, 4);

/// Rewrites `problem`, and returns what was measured of each fold. If one costs more than visiting the pairs, it and
/// those after it are taken off the plan.
pub fn rewrite<W: Weight>(env: &Environment, problem: &mut Problem<W>, plan: &mut Rewrites) -> Result<Vec<BagReport>> {
    let (mut reports, mut start) = (vec![], Instant::now());
    for (position, rewrite) in plan.0.iter().enumerate() {
        let Some(result) = (Rewriter { env, problem, rewrite }).run()? else {
            plan.0.truncate(position);
            break;
        };
        if rewrite.fold().is_some() {
            let time = std::mem::replace(&mut start, Instant::now()).elapsed();
            reports.push(BagReport { rows: result.len() as u64, time, bytes: result.bytes() });
        }
        problem.factors[rewrite.atom] = Factor::Scalar(W::ONE);
        problem.factors[rewrite.target()] = result;
    }
    let (mut atoms, mut predicates) = ((0..).map(AtomId), (0..).map(PredicateId));
    problem.factors.retain(|_| atoms.next().is_some_and(|atom| plan.leaves_atom(atom)));
    problem.conditions.retain(|_| predicates.next().is_some_and(|predicate| plan.leaves_predicate(predicate)));
    problem.counted |= plan.promoted();
    Ok(reports)
}

struct Rewriter<'a, W> {
    env: &'a Environment<'a>,
    problem: &'a Problem<'a, W>,
    rewrite: &'a Rewrite,
}

impl<W: Weight> Rewriter<'_, W> {
    fn run(&self) -> Result<Option<Factor<W>>> {
        let (cx, Rewrite { predicates, output, .. }) = (self.env.cx, self.rewrite);
        let atom = &self.problem.factors[self.rewrite.atom];
        Ok(Some(match &self.rewrite.action {
            Action::Filter => {
                let conditions = predicates.iter().map(|&predicate| self.problem.conditions[predicate]).collect();
                self.scan(vec![atom.clone()], conditions, *output)?
            }
            Action::Prune(end) => {
                let relation = atom.to_rows(cx)?.relation;
                let relation = relation.gather(cx, &best_rows(cx, &relation, *end)?, VarSet::EMPTY)?;
                Factor::Rows(Rows { relation, weights: Weights::Set, distinct: true })
            }
            Action::Fold(fold) => {
                let (atom, mut host) = (atom.to_rows(cx)?, self.problem.factors[fold.host].to_rows(cx)?);
                if !fold.spread.is_empty() && !matches!(fold.folded, Folded::Pairs) {
                    match spread(cx, &atom.relation, &host, fold)? {
                        Some(wider) => host = wider,
                        None if matches!(fold.folded, Folded::Weight) => return self.tally(atom, host),
                        None => return Ok(None),
                    }
                }
                return self.fold(fold, atom, host);
            }
        }))
    }

    /// A bag of `inputs`, of which the first has all variables.
    fn scan(&self, inputs: Vec<Factor<W>>, conditions: Vec<&Condition>, output: VarSet) -> Result<Factor<W>> {
        let (vars, existential) = (inputs[0].vars(), !inputs.iter().any(Factor::is_weighted));
        let bag = BagInputs { vars, output, existential, inputs, guards: vec![], streamed: vec![], conditions };
        Scan::new(self.env, bag)?.message(output)
    }

    fn inequality(&self, predicate: PredicateId) -> Inequality {
        self.problem.conditions[predicate].inequality().expect("only inequalities are folded")
    }

    fn inequalities(&self) -> Vec<Inequality> {
        self.rewrite.predicates.iter().map(|&predicate| self.inequality(predicate)).collect()
    }

    fn tally(&self, atom: Rows<W>, host: Rows<W>) -> Result<Option<Factor<W>>> {
        let cx = self.env.cx;
        let (atom, host) = (countable(cx, atom)?, countable(cx, host)?);
        let dimensions = dimensions(&self.inequalities(), &atom.relation, &host.relation);
        tally(cx, (&atom, &host), &dimensions, self.rewrite.output)
    }

    fn fold(&self, plan: &Fold, atom: Rows<W>, host: Rows<W>) -> Result<Option<Factor<W>>> {
        let (cx, output, key) = (self.env.cx, self.rewrite.output, plan.key | plan.spread);
        let inequalities = self.inequalities();
        let on_key = |atom: &Rows<W>, weights| Factor::new(atom.relation.project(key), weights);
        let folded = match plan.folded {
            Folded::Pairs => return self.tally(atom, host),
            Folded::Existence if inequalities.is_empty() => {
                self.scan(vec![Factor::Rows(host), on_key(&atom, Weights::Set)], vec![], output)
            }
            Folded::Existence => {
                let matched = matches(cx, &atom.relation, &host.relation, &inequalities)?;
                let Rows { relation, weights, .. } = host.project(output).gather(cx, &matched.codes(cx)?)?;
                Ok(Factor::new(relation, weights))
            }
            Folded::Best(end) => best(cx, &atom.relation, &host, (&inequalities, end), output),
            Folded::Weight if inequalities.is_empty() => {
                let atom = countable(cx, atom)?;
                self.scan(vec![Factor::Rows(host), on_key(&atom, atom.weights.clone())], vec![], output)
            }
            Folded::Weight => {
                let (atom, host) = (countable(cx, atom)?, countable(cx, host)?);
                let weights = atom.weights.each(cx)?;
                let dimensions = dimensions(&inequalities, &atom.relation, &host.relation);
                weigh(cx, &host, sums(cx, &atom.relation, &host.relation, &dimensions, weights)?, output)
            }
            Folded::Distinct { counted, first, second } => {
                let (relation, host, first) = (&atom.relation, countable(cx, host)?, self.inequality(first));
                let axes = (Axis::points(relation, first.seen_from(relation.vars()).0), Axis::points(relation, second));
                let stairs = Staircase::new(cx, relation, key | counted, axes.0, axes.1)?;
                let needed = key | inequalities.iter().map(Inequality::vars).collect();
                let relation = relation.project(needed).gather(cx, &stairs.rows, VarSet::EMPTY)?;
                let mut dimensions = dimensions(&inequalities, &relation, &host.relation);
                let corners = Dimension::new(&first, &relation, &host.relation).corners.negated();
                dimensions.push(Dimension { points: Axis::plain(&stairs.predecessors, corners.top), corners });
                weigh(cx, &host, sums(cx, &relation, &host.relation, &dimensions, None)?, output)
            }
            Folded::Values => {
                let inputs = vec![Factor::Rows(host), on_key(&atom, atom.weights.clone())];
                let host = self.scan(inputs, vec![], (output & plan.host_vars) | key)?.to_rows(cx)?;
                look_up(cx, &atom.relation, host, key, output)
            }
        };
        folded.map(Some)
    }
}

/// The same relation, in which each stored row has a weight of its own.
fn countable<W: Weight>(cx: &Context, rows: Rows<W>) -> Result<Rows<W>> {
    match rows.weights {
        Weights::Set if W::IDEMPOTENT => Ok(Rows { weights: Weights::Multiset, ..rows }),
        Weights::Set => Ok(Rows { weights: Weights::Multiset, ..rows.deduplicated(cx)? }),
        _ => Ok(rows),
    }
}

fn dimensions<'a>(inequalities: &[Inequality], atom: &'a Relation, host: &'a Relation) -> Vec<Dimension<'a>> {
    inequalities.iter().map(|inequality| Dimension::new(inequality, atom, host)).collect()
}

fn sums<W: Weight>(
    cx: &Context,
    atom: &Relation,
    host: &Relation,
    dimensions: &[Dimension],
    weights: Option<&[W]>,
) -> Result<Buffer<W>> {
    let keys = keys(cx, &[atom, host], atom.vars() & host.vars())?;
    fold(cx, (&keys[0], &keys[1]), dimensions, weights)
}

/// The projection of `host` on `output`, with each row's weight multiplied by its sum.
fn weigh<W: Weight>(cx: &Context, host: &Rows<W>, mut sums: Buffer<W>, output: VarSet) -> Result<Factor<W>> {
    if let Some(weights) = host.weights.each(cx)? {
        sums.iter_mut().zip(weights.iter()).for_each(|(sum, &weight)| *sum = sum.mul(weight));
    }
    let mut relation = host.relation.project(output);
    if !output.is_empty() && sums.iter().any(|sum| sum.is_zero()) {
        let kept = select(cx, sums.len(), |rows| rows.retain(|row| !sums[row as usize].is_zero()))?;
        relation = relation.gather(cx, &kept, VarSet::EMPTY)?;
        sums.retain(|sum| !sum.is_zero());
    }
    Ok(Factor::new(relation, Weights::stored(sums)))
}

/// The rows of `host` that have a match in `atom`, each with the best value at `end` among its matches.
fn best<W: Weight>(
    cx: &Context,
    atom: &Relation,
    host: &Rows<W>,
    (inequalities, end): (&[Inequality], End),
    output: VarSet,
) -> Result<Factor<W>> {
    let axis = Axis::points(atom, end);
    let merits = Buffer::collect(cx, (0..atom.len).map(|row| Extreme(axis.top - axis.at(row))))?;
    let best = sums(cx, atom, &host.relation, &dimensions(inequalities, atom, &host.relation), Some(&merits))?;
    let kept = select(cx, best.len(), |rows| rows.retain(|row| !best[row as usize].is_zero()))?;
    let Rows { mut relation, weights, .. } = host.project(output).gather(cx, &kept)?;
    let codes = Buffer::collect(cx, kept.iter().map(|&row| axis.code(axis.top - best[row as usize].0)))?;
    let column = atom.column(end.var);
    relation.columns.push((end.var, Column::new(codes, column.domain, Nulls::possible_if(column.nullable))));
    Ok(Factor::new(relation, weights))
}

/// `host` with the columns of `atom`, which has every `key` of it, projected on `output`.
fn look_up<W: Weight>(
    cx: &Context,
    atom: &Relation,
    mut host: Rows<W>,
    key: VarSet,
    output: VarSet,
) -> Result<Factor<W>> {
    let keys = keys(cx, &[atom, &host.relation], key)?;
    let mut row_of = Buffer::filled(cx, keys[0].domain, 0)?;
    keys[0].codes.iter().zip(0..).for_each(|(&code, row)| row_of[code as usize] = row);
    let rows = Buffer::collect(cx, keys[1].codes.iter().map(|&code| row_of[code as usize]))?;
    host.relation.columns.extend(atom.project(output - key).gather(cx, &rows, VarSet::EMPTY)?.columns);
    Ok(Factor::new(host.relation.project(output), host.weights))
}

/// The join of `host` with the distinct values that `atom` has for the spread variables, unless that does not pay.
fn spread<W: Weight>(cx: &Context, atom: &Relation, host: &Rows<W>, plan: &Fold) -> Result<Option<Rows<W>>> {
    let values = Rows::<W> { relation: atom.project(plan.key | plan.spread), weights: Weights::Set, distinct: false };
    let values = values.deduplicated(cx)?.relation;
    let keys = keys(cx, &[&values, atom, &host.relation], plan.key)?;
    let (of_values, of_atom) = (Grouped::by(cx, &keys[0])?, Grouped::by(cx, &keys[1])?);
    let joined = |own: &Grouped| keys[2].codes.iter().map(|&key| own.range(key as usize).len() as u64).sum::<u64>();
    let (len, limit) = (joined(&of_values), MAX_SPREAD.0.max(MAX_SPREAD.1 * (atom.len + host.relation.len) as u64));
    if len > STRIDE as u64 / 16 && (len > limit.min(i32::MAX as u64) || PAIRS_PER_SPREAD_ROW * len > joined(&of_atom)) {
        return Ok(None);
    }
    let (mut own, mut theirs) = (Buffer::with_capacity(cx, len as usize)?, Buffer::with_capacity(cx, len as usize)?);
    cx.strides(0..host.relation.len, |mut rows| {
        rows.try_for_each(|row| {
            theirs.extend_from_slice(&of_values.rows[of_values.range(keys[2].codes[row] as usize)])?;
            own.lengthen(theirs.len(), row as u32)
        })
    })?;
    let mut wider = host.gather(cx, &own)?;
    wider.relation.columns.extend(values.project(plan.spread).gather(cx, &theirs, VarSet::EMPTY)?.columns);
    Ok(Some(wider))
}
