//! Variables that can change places and all differ come in every order, and each order as often as any other. So the count
//! in one order and the count in all tell each other.

use itertools::Itertools;

use super::form::Form;
use super::summand::Summand;
use crate::data::{Context, Result, Weight};
use crate::query::{Comparison, Condition, Test, VarId, VarSet};

/// The most twins that are ordered or unordered together, which keeps their factorials small.
pub const MAX_TWINS: usize = 8;

pub fn orders(twins: VarSet) -> i64 {
    (1..=twins.len() as i64).product()
}

/// The two sides of a plain `<` between counted variables.
pub fn ascent(condition: &Condition, counted: VarSet) -> Option<(VarId, VarId)> {
    let own = condition.inequality().filter(|own| own.is_strict && own.vars().is_subset(counted))?;
    (!own.lesser.null_passes && !own.greater.null_passes).then_some((own.lesser.var, own.greater.var))
}

/// Replaces the `<` that only remove mirror images by differences. Gives the sets of variables that are no longer in order,
/// each with the number by which that multiplies the count.
pub fn unorder<W: Weight>(cx: &Context, term: &mut Summand<W>) -> Result<Vec<(VarSet, i64)>> {
    let mut mirrors = unorder_twins(cx, term)?.into_iter().map(|chain| (chain, orders(chain))).collect_vec();
    mirrors.extend(unorder_all(cx, term)?.map(|images| (term.counted, images)));
    Ok(mirrors)
}

/// For a pattern whose counted variables all differ, such as a cycle that is written to start at its least vertex.
///
/// Sound if, whatever the order of an answer's values, the same number of its images under the symmetries pass.
fn unorder_all<W: Weight>(cx: &Context, term: &mut Summand<W>) -> Result<Option<i64>> {
    let (vars, mut other) = (term.counted, term.clone());
    let is_among = |own: &mut Condition| ascent(own, vars).or(own.difference(vars, VarSet::EMPTY)).is_some();
    let removed = other.conditions.extract_if(.., is_among).collect_vec();
    let place = |var| vars.iter().take_while(|&own| own < var).count();
    let ascents = removed.iter().filter_map(|own| ascent(own, vars)).map(|(x, y)| (place(x), place(y))).collect_vec();
    if ascents.is_empty() {
        return Ok(None);
    }
    other.forbid_nulls(cx, rejecting_null(&removed))?;
    let symmetries = Form::of(cx, &other)?.symmetries(vars);
    if symmetries.len() == 1 {
        return Ok(None);
    }
    let rankings = (0..vars.len()).permutations(vars.len()).collect_vec();
    let passes = |ranks: &[usize], places: &[usize]| ascents.iter().all(|&(x, y)| ranks[places[x]] < ranks[places[y]]);
    let passing = rankings.iter().map(|ranks| symmetries.iter().filter(|places| passes(ranks, places)).count());
    let Some(passing) = { passing }.all_equal_value().ok().filter(|&own| symmetries.len().is_multiple_of(own)) else {
        return Ok(None);
    };
    let differing = [removed.iter().map(Condition::vars).collect(), other.apart(vars)].concat();
    let differ = |(x, y): (VarId, VarId)| {
        let mut allowed = rankings.iter().filter(|ranks| passes(ranks, &rankings[0]));
        differing.contains(&VarSet::of(x).with(y))
            || allowed.by_ref().map(|own| own[place(x)] < own[place(y)]).all_equal()
    };
    if !vars.iter().tuple_combinations().all(differ) {
        return Ok(None);
    }
    let distinct = |(x, y)| Condition::Codes(Test::Compare(x, Comparison::Distinct, y));
    other.conditions.extend(vars.iter().tuple_combinations().map(distinct));
    *term = other;
    Ok(Some((symmetries.len() / passing) as i64))
}

/// The variables of those differences and ascents that no NULL passes.
pub fn rejecting_null(conditions: &[Condition]) -> VarSet {
    let passes_null = |own: &&Condition| matches!(own, Condition::Codes(Test::Compare(_, Comparison::Distinct, _)));
    conditions.iter().filter(|own| !passes_null(own)).map(Condition::vars).collect()
}

/// For each chain of `<` between twins, whatever else the pattern has. Gives the chains.
fn unorder_twins<W: Weight>(cx: &Context, term: &mut Summand<W>) -> Result<Vec<VarSet>> {
    let ascents = term.conditions.iter().filter_map(|condition| ascent(condition, term.counted)).collect_vec();
    let mut chains = vec![];
    for chain in components(&ascents) {
        if chain.len() > MAX_TWINS || !is_total(chain, &ascents) {
            continue;
        }
        let mut other = term.clone();
        other.conditions.retain(|own| ascent(own, term.counted).is_none_or(|(lesser, _)| !chain.contains(lesser)));
        let differ = |(x, y)| Condition::Codes(Test::Compare(x, Comparison::NotEqual, y));
        let implied = chain.iter().tuple_combinations().map(|(x, y)| VarSet::of(x).with(y)).collect_vec();
        other.conditions.retain(|own| own.difference(chain, VarSet::EMPTY).is_none() || !implied.contains(&own.vars()));
        other.conditions.extend(chain.iter().tuple_combinations().map(differ));
        let form = Form::of(cx, &other)?;
        if chain.iter().tuple_windows().all(|(x, y)| form.are_twins(x, y)) {
            *term = other;
            chains.push(chain);
        }
    }
    Ok(chains)
}

fn components(pairs: &[(VarId, VarId)]) -> Vec<VarSet> {
    pairs.iter().fold(vec![], |all, &(x, y)| {
        let (met, mut others): (Vec<_>, Vec<_>) = all.into_iter().partition(|own| own.contains(x) || own.contains(y));
        others.push(met.into_iter().collect::<VarSet>().with(x).with(y));
        others
    })
}

/// Whether exactly one order of `vars` satisfies `ascents`.
fn is_total(mut vars: VarSet, ascents: &[(VarId, VarId)]) -> bool {
    while !vars.is_empty() {
        let above: VarSet = ascents.iter().filter(|own| vars.contains(own.0)).map(|own| own.1).collect();
        let Ok(least) = (vars - above).iter().exactly_one() else { return false };
        vars = vars.without(least);
    }
    true
}
