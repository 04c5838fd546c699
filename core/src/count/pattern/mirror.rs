//! Twins that all differ come in every order, and each order as often as any other. So the count in one order and the
//! count in all tell each other, and any order will do.

use std::sync::Arc;

use hashbrown::HashMap;
use itertools::Itertools;

use super::form::{Form, is_symmetric};
use super::summand::Summand;
use crate::data::{Column, Context, Factor, Nulls, Relation, Result, Rows, Weight, Weights, oriented};
use crate::query::{Comparison, Condition, Test, VarId, VarSet};

/// The most twins that are ordered or unordered together, which keeps their factorials small.
const MAX_TWINS: usize = 8;

pub fn orders(twins: VarSet) -> i64 {
    (1..=twins.len() as i64).product()
}

/// The two sides of a plain `<` between counted variables.
pub fn ascent(condition: &Condition, counted: VarSet) -> Option<(VarId, VarId)> {
    let own = condition.inequality().filter(|own| own.is_strict && own.vars().is_subset(counted))?;
    (!own.lesser.null_passes && !own.greater.null_passes).then_some((own.lesser.var, own.greater.var))
}

/// Replaces each chain of `<` that only removes mirror images by `<>` between all its variables. Gives the chains.
pub fn unorder<W: Weight>(cx: &Context, term: &mut Summand<W>) -> Result<Vec<VarSet>> {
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

/// The edges of symmetric relations in the order of degrees, by the ids of their columns.
#[derive(Default)]
pub struct Orientations(HashMap<Vec<u64>, [Arc<Column>; 2]>);

impl Orientations {
    /// If three or more twins are a clique in a symmetric relation without loops, leaves of each answer's mirror images
    /// the one in which their degrees ascend. Gives those twins.
    pub fn order<W: Weight>(&mut self, cx: &Context, term: &mut Summand<W>) -> Result<VarSet> {
        let form = Form::of(cx, term)?;
        for rows in term.relations().cloned().collect_vec() {
            let (pair, [(x, _), (y, _)]) = (rows.relation.vars(), &rows.relation.columns[..]) else { continue };
            if !pair.is_subset(term.counted) || !is_symmetric(cx, &rows)? || !form.are_twins(*x, *y) {
                continue;
            }
            let twins: VarSet = term.counted.iter().filter(|&var| form.are_twins(*x, var)).collect();
            let alone = Summand { factors: vec![Factor::Rows(rows.clone())], conditions: vec![], ..*term };
            if !(3..=MAX_TWINS).contains(&twins.len()) || alone.apart(pair).is_empty() {
                continue;
            }
            let edges = self.of(cx, &rows.relation)?;
            for factor in &mut term.factors {
                if let Factor::Rows(own @ Rows { weights: Weights::Set, .. }) = factor
                    && own.relation.vars().is_subset(twins)
                    && ids(&own.relation) == ids(&rows.relation)
                {
                    let columns = own.relation.vars().iter().zip(edges.clone()).collect();
                    (own.relation, own.distinct) = (Relation { columns, len: edges[0].codes.len() }, true);
                }
            }
            return Ok(twins);
        }
        Ok(VarSet::EMPTY)
    }

    fn of(&mut self, cx: &Context, relation: &Relation) -> Result<[Arc<Column>; 2]> {
        if !self.0.contains_key(&ids(relation)) {
            let (trie, domain) =
                (relation.trie(cx, &relation.vars().iter().collect_vec())?, relation.columns[0].1.domain);
            let nulls = Nulls::possible_if(relation.columns[0].1.nullable);
            self.0.insert(ids(relation), oriented(cx, &trie)?.map(|codes| Column::new(codes, domain, nulls)));
        }
        Ok(self.0[&ids(relation)].clone())
    }
}

fn ids(relation: &Relation) -> Vec<u64> {
    relation.columns.iter().map(|(_, column)| column.id).sorted().collect()
}
