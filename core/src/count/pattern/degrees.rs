//! Of the mirror images of an answer any one will do, and the order of degrees picks the one that is cheapest to find: no
//! vertex has more than √(2m) neighbours of a higher degree (Chiba and Nishizeki, *Arboricity and Subgraph Listing
//! Algorithms*).

use std::sync::Arc;

use hashbrown::HashMap;
use itertools::Itertools;

use super::form::{Form, is_symmetric};
use super::mirror::MAX_TWINS;
use super::summand::Summand;
use crate::data::{Column, Context, Factor, Nulls, Relation, Result, Rows, Weight, Weights};
use crate::data::{by_degree, descending, oriented};
use crate::query::{Comparison, Condition, Test, VarId, VarSet};

/// Leaves the answers in which one counted variable, the *peak*, has the highest degree. Gives those and the peak.
///
/// Sound if the counted variables all differ, which the caller sees to, and each can take the place of any other, as in
/// a cycle. Each is then the peak equally often. Vertices are numbered anew, so nothing may read their values.
pub fn with_peak<W: Weight>(cx: &Context, term: &Summand<W>) -> Result<Option<(Summand<W>, VarId)>> {
    let (Some(rows), Some(peak)) = (term.relations().next(), term.counted.first()) else { return Ok(None) };
    let is_edge = |own: &&Rows<W>| matches!(own.weights, Weights::Set) && ids(&own.relation) == ids(&rows.relation);
    let is_plain = term.group.is_empty() && term.conditions.is_empty();
    if !is_plain || term.relations().filter(is_edge).count() < term.factors.len() || !is_symmetric(cx, rows)? {
        return Ok(None);
    }
    if Form::of(cx, term)?.symmetries(term.counted).iter().map(|places| places[0]).unique().count() < term.counted.len()
    {
        return Ok(None);
    }
    let trie = rows.relation.trie(cx, &rows.relation.vars().iter().collect_vec())?;
    let column = |codes| Column::new(codes, trie.values[0].len() + 1, Nulls::Absent);
    let all = by_degree(cx, &trie)?.map(column);
    all[0].note_symmetric_with(&all[1]);
    let down = descending(cx, &*edges([VarId(0), VarId(1)], &all).trie(cx, &[VarId(0), VarId(1)])?)?.map(column);

    let (mut factors, mut unranked) = (vec![], term.counted.without(peak));
    for pair in term.relations().map(|rows| rows.relation.vars()) {
        let ends =
            pair.iter().sorted_by_key(|&var| var != peak).collect_array().expect("a symmetric relation has pairs");
        let descends = ends[0] == peak && pair.is_subset(term.counted);
        unranked = if descends { unranked - pair } else { unranked };
        let relation = edges(ends, if descends { &down } else { &all });
        factors.push(Factor::Rows(Rows { relation, weights: Weights::Set, distinct: true }));
    }
    let conditions = unranked.iter().map(|var| Condition::Codes(Test::Compare(var, Comparison::Less, peak))).collect();
    Ok(Some((Summand { factors, conditions, ..*term }, peak)))
}

fn edges(ends: [VarId; 2], columns: &[Arc<Column>; 2]) -> Relation {
    let len = columns[0].codes.len();
    Relation { columns: ends.into_iter().zip(columns.clone()).sorted_by_key(|own| own.0).collect(), len }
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
            let columns = self.of(cx, &rows.relation)?;
            for factor in &mut term.factors {
                if let Factor::Rows(own @ Rows { weights: Weights::Set, .. }) = factor
                    && own.relation.vars().is_subset(twins)
                    && ids(&own.relation) == ids(&rows.relation)
                {
                    let ends = own.relation.vars().iter().collect_array().expect("a symmetric relation has pairs");
                    (own.relation, own.distinct) = (edges(ends, &columns), true);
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
