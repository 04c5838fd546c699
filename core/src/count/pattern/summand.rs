//! One conjunctive query of a sum.

use std::sync::Arc;

use itertools::Itertools;

use crate::count::reduce::bind;
use crate::data::{BitSet, Context, Factor, NULL, Relation, Result, Rows, Unary, Weight, Weights};
use crate::eval::Problem;
use crate::query::{Comparison, Condition, Partition, Test, VarId, VarSet};

/// A problem that owns its conditions.
#[derive(Clone)]
pub struct Summand<W> {
    pub factors: Vec<Factor<W>>,
    pub conditions: Vec<Condition>,
    pub group: VarSet,
    pub counted: VarSet,
}

impl<W: Weight> Summand<W> {
    pub fn of(problem: &Problem<W>) -> Self {
        let conditions = problem.conditions.iter().copied().cloned().collect();
        let (group, counted) = (problem.group, problem.hypergraph().counted);
        Self { factors: problem.factors.clone(), conditions, group, counted }
    }

    pub fn problem(&self) -> Problem<'_, W> {
        let conditions = self.conditions.iter().collect();
        Problem { factors: self.factors.clone(), conditions, group: self.group, counted: self.counted }
    }

    pub fn relations(&self) -> impl Iterator<Item = &Rows<W>> {
        self.factors.iter().filter_map(|factor| if let Factor::Rows(rows) = factor { Some(rows) } else { None })
    }

    /// Marks the relations of two columns that have no row twice. Their weights then need no keeping apart.
    pub fn find_sets(&mut self, cx: &Context) -> Result<()> {
        for factor in &mut self.factors {
            let Factor::Rows(rows @ Rows { weights: Weights::Set | Weights::Multiset, .. }) = factor else { continue };
            let relation = &rows.relation;
            let by_age = relation.columns.iter().sorted_by_key(|own| own.1.id).map(|own| own.0).collect_vec();
            if relation.has_evident_key(cx)? || (by_age.len() == 2 && relation.trie(cx, &by_age)?.len() == relation.len)
            {
                (rows.weights, rows.distinct) = (Weights::Set, true);
            }
        }
        Ok(())
    }

    /// The pairs of `vars` that some relation never gives the same code.
    pub fn apart(&self, vars: VarSet) -> Vec<VarSet> {
        let pairs = self.relations().flat_map(|rows| {
            rows.relation.columns.iter().filter(move |(var, _)| vars.contains(*var)).tuple_combinations::<(_, _)>()
        });
        let mut known = hashbrown::HashMap::new();
        let apart = pairs.filter(|((_, a), (_, b))| {
            let differ = || a.codes.iter().zip(b.codes.iter()).fold(true, |all, (a, b)| all & (a != b));
            *known.entry((a.id.min(b.id), a.id.max(b.id))).or_insert_with(differ)
        });
        apart.map(|((x, _), (y, _))| VarSet::of(*x).with(*y)).collect()
    }

    /// Rules out NULL for those of `vars` that could have it.
    pub fn forbid_nulls(&mut self, cx: &Context, vars: VarSet) -> Result<()> {
        let mut sets: Vec<(usize, Arc<BitSet>)> = vec![];
        for var in vars.iter() {
            let (mut domain, mut is_possible) = (0, true);
            for factor in self.factors.iter().filter(|factor| factor.vars().contains(var)) {
                let column = Arc::clone(factor.to_rows(cx)?.relation.column(var));
                is_possible &= column.nullable && column.support(cx)?.contains(NULL);
                domain = column.domain;
            }
            if !is_possible {
                continue;
            }
            // Variables that are alike must stay so.
            if sets.iter().all(|known| known.0 != domain) {
                let mut codes = BitSet::new(cx, domain)?;
                (1..domain as u32).for_each(|code| _ = codes.insert(code));
                sets.push((domain, Arc::new(codes)));
            }
            let own = sets.iter().filter(|known| known.0 == domain);
            self.factors.extend(own.map(|(_, codes)| Factor::Unary {
                var,
                domain,
                values: Unary::Set(Arc::clone(codes)),
            }));
        }
        Ok(())
    }

    /// The answers in which the variables of each block are equal. `None` if it is plain that there are none.
    pub fn merged(&self, cx: &Context, partition: &Partition) -> Result<Option<Self>> {
        let kept = |block: VarSet| (block & self.group).first().or(block.first());
        let new = |var: VarId| match partition.iter().find(|block| block.contains(var)) {
            Some(&block) if !self.group.contains(var) => kept(block).unwrap_or(var),
            _ => var,
        };
        let mut conditions = self.conditions.clone();
        conditions.iter_mut().for_each(|condition| condition.rename(&new));
        // Each group variable is a column of the result, so those stay apart.
        let groups = partition.iter().flat_map(|&block| (block & self.group).iter().tuple_windows());
        conditions.extend(groups.map(|(x, y)| Condition::Codes(Test::Compare(x, Comparison::Same, y))));

        let rename = |factor: &Factor<W>| -> Result<Factor<W>> {
            Ok(match factor.clone() {
                Factor::Unary { var, domain, values } => Factor::Unary { var: new(var), domain, values },
                Factor::Rows(Rows { relation, weights, distinct }) => {
                    let columns = relation.columns.into_iter().map(|(var, column)| (new(var), column)).collect();
                    let relation = Relation { columns, ..relation };
                    match bind(cx, (&relation, weights), VarSet::EMPTY, relation.vars())? {
                        Factor::Rows(rows) => Factor::Rows(Rows { distinct, ..rows }),
                        other => other,
                    }
                }
                scalar => scalar,
            })
        };
        let factors: Vec<_> = self.factors.iter().map(rename).try_collect()?;
        let counted = self.counted.iter().map(new).collect::<VarSet>() - self.group;
        let is_empty = factors.iter().any(|factor| matches!(factor, Factor::Rows(rows) if rows.relation.len == 0));
        Ok((!is_empty).then_some(Self { factors, conditions, group: self.group, counted }))
    }
}
