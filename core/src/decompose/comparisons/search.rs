//! Finds rewrites greedily, those that cannot make an atom larger first.

use itertools::Itertools;

use super::plan::{Action, Fold, Folded, MAX_CELLS, Rewrite, Rewrites};
use crate::decompose::cost::Statistics;
use crate::decompose::hybrid::determined;
use crate::query::{AtomId, End, Hypergraph, Inequality, PredicateId, VarId, VarSet};

/// The most comparisons of one fold.
const MAX_COMPARISONS: usize = 16;

/// Whether an answer that is found twice changes the result. It does not change a maximum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    Matter,
    Harmless,
}

pub struct Shape<'a> {
    pub graph: &'a Hypergraph,
    /// For each atom, whether a row may weigh more than one.
    pub weighted: Vec<bool>,
    /// Each predicate, if it is an inequality.
    pub inequalities: Vec<Option<Inequality>>,
    pub duplicates: Duplicates,
}

/// The rewrites for a query, given whether in an atom a set of variables fixes another.
pub fn eliminate_comparisons<E>(
    shape: &Shape,
    statistics: &Statistics,
    mut fixes: impl FnMut(AtomId, VarSet, VarId) -> Result<bool, E>,
) -> Result<Rewrites, E> {
    let (mut search, mut rewrites, mut is_measured) = (Search::new(shape, statistics), vec![], false);
    while search.open.iter().any(|&predicate| shape.spans_atoms(predicate)) {
        let mut next = search.filter().or_else(|| search.prune()).or_else(|| search.fold_ear());
        if next.is_none() && !std::mem::replace(&mut is_measured, true) {
            search.fixed |= determined(&shape.graph.promote(search.countable()), &mut fixes)?;
            continue;
        }
        if next.is_none() {
            next = search.look_up(&mut fixes)?.or_else(|| search.fold_spreading());
        }
        let Some(rewrite) = next else { break };
        rewrites.push(search.apply(rewrite));
    }
    Ok(shape.useful(rewrites))
}

impl Shape<'_> {
    fn spans_atoms(&self, predicate: PredicateId) -> bool {
        let spans = |own: Inequality| !self.graph.atoms.iter().any(|&atom| own.vars().is_subset(atom));
        self.inequalities[predicate].is_some_and(spans)
    }

    /// The rewrites that do something about a comparison, and those that prepare their atoms.
    fn useful(&self, mut rewrites: Vec<Rewrite>) -> Rewrites {
        let mut needed = vec![];
        rewrites.reverse();
        rewrites.retain(|rewrite| {
            let is_useful = matches!(rewrite.action, Action::Prune(_))
                || rewrite.predicates.iter().any(|&predicate| self.spans_atoms(predicate))
                || needed.contains(&rewrite.target());
            needed.extend([rewrite.atom, rewrite.target()].into_iter().filter(|_| is_useful));
            is_useful
        });
        rewrites.reverse();
        Rewrites(rewrites)
    }
}

/// The query after some rewrites.
struct Search<'a> {
    shape: &'a Shape<'a>,
    statistics: &'a Statistics,
    /// The variables of each atom. One that has been folded has none.
    atoms: Vec<VarSet>,
    weighted: Vec<bool>,
    open: Vec<PredicateId>,
    free: VarSet,
    /// Variables that the free ones fix in the data.
    fixed: VarSet,
    /// The dependencies that rewrites have brought about.
    dependencies: Vec<(VarSet, VarSet)>,
}

impl<'a> Search<'a> {
    fn new(shape: &'a Shape, statistics: &'a Statistics) -> Self {
        let graph = shape.graph;
        let weighted = graph.atom_ids().filter(|&atom| shape.weighted[atom]).map(|atom| graph.atoms[atom]);
        Self {
            shape,
            statistics,
            atoms: graph.atoms.clone(),
            weighted: shape.weighted.clone(),
            open: graph.predicate_ids().collect(),
            free: if shape.duplicates == Duplicates::Matter { graph.free() } else { graph.group | weighted.collect() },
            fixed: VarSet::EMPTY,
            dependencies: vec![],
        }
    }

    fn atom_ids(&self) -> impl Iterator<Item = AtomId> + Clone {
        self.shape.graph.atom_ids().filter(|&atom| !self.atoms[atom].is_empty())
    }

    fn pairs(&self) -> impl Iterator<Item = (AtomId, AtomId)> {
        self.atom_ids().cartesian_product(self.atom_ids()).filter(|(atom, host)| atom != host)
    }

    fn vars_of(&self, predicate: PredicateId) -> VarSet {
        self.shape.graph.predicates[predicate]
    }

    /// The variables of `atom` that no other has.
    fn private(&self, atom: AtomId) -> VarSet {
        self.atoms[atom] - self.atom_ids().filter(|&other| other != atom).map(|other| self.atoms[other]).collect()
    }

    /// `vars`, and those that rewrites have made them fix.
    fn closure(&self, mut vars: VarSet) -> VarSet {
        while let Some((_, to)) =
            self.dependencies.iter().find(|(from, to)| from.is_subset(vars) && !to.is_subset(vars))
        {
            vars |= *to;
        }
        vars
    }

    /// The variables that can be counted as if they were free.
    fn countable(&self) -> VarSet {
        match self.shape.duplicates {
            Duplicates::Matter => self.closure(self.free | self.fixed),
            Duplicates::Harmless => self.shape.graph.vars(),
        }
    }

    /// The open predicates on `vars`, each with its end there, if all are inequalities.
    fn ends(&self, vars: VarSet) -> Option<Vec<(PredicateId, End)>> {
        let on = self.open.iter().filter(|&&predicate| self.vars_of(predicate).meets(vars));
        on.map(|&predicate| Some((predicate, self.shape.inequalities[predicate]?.seen_from(vars).0))).collect()
    }

    fn rewrite(&self, atom: AtomId, action: Action, predicates: Vec<PredicateId>) -> Rewrite {
        let vars = self.atoms[atom];
        Rewrite { atom, vars, action, predicates, output: vars, promoted: VarSet::EMPTY }
    }

    /// Tests the predicates within an atom, and drops the existential variables that nothing refers to.
    fn filter(&self) -> Option<Rewrite> {
        self.atom_ids().find_map(|atom| {
            let within = self.open.iter().copied().filter(|&own| self.vars_of(own).is_subset(self.atoms[atom]));
            let within = within.collect_vec();
            let unused = self.private(atom) - self.free - self.open.iter().map(|&own| self.vars_of(own)).collect();
            (!within.is_empty() || !unused.is_empty()).then(|| self.rewrite(atom, Action::Filter, within))
        })
    }

    /// Prunes an atom's only existential variable of its own. With a second one, hardly a row would go.
    fn prune(&self) -> Option<Rewrite> {
        self.atom_ids().find_map(|atom| {
            let var = (self.private(atom) - self.free - self.fixed).iter().exactly_one().ok()?;
            let end = self.ends(VarSet::of(var))?.into_iter().map(|(_, end)| end).all_equal_value().ok()?;
            let others = self.atoms[atom].without(var);
            let promoted = if others.is_subset(self.countable()) { VarSet::of(var) } else { VarSet::EMPTY };
            let rewrite = Rewrite { promoted, ..self.rewrite(atom, Action::Prune(end), vec![]) };
            (!self.closure(others).contains(var)).then_some(rewrite)
        })
    }

    /// Existential variables go first, since nothing existential can be left in a host that gets weights.
    fn fold_ear(&self) -> Option<Rewrite> {
        let rank = |rewrite: &Rewrite| {
            let kind = match rewrite.fold().map(|fold| fold.folded) {
                Some(Folded::Existence) => 0,
                Some(Folded::Best(_)) => 1,
                _ => 2,
            };
            (kind, rewrite.predicates.is_empty(), self.statistics.rows[rewrite.target()] as u64)
        };
        self.pairs().filter_map(|(atom, host)| self.fold(atom, host, VarSet::EMPTY)).min_by_key(rank)
    }

    /// The fold that leaves the smallest host, among those of an atom whose free variables stand in the way.
    fn fold_spreading(&self) -> Option<Rewrite> {
        let candidates = self.pairs().cartesian_product([self.shape.graph.group, self.free]);
        let folds = candidates.filter_map(|((atom, host), kept)| {
            let (private, spread) = (self.private(atom), self.private(atom) & kept);
            // If these fix the atom's row, the host would get one for each pair.
            let lists_pairs = private.is_subset(self.closure((self.atoms[atom] - private) | spread));
            if spread.is_empty() || !self.ends(spread)?.is_empty() {
                return None;
            }
            let rows = self.statistics.rows[host] * self.statistics.projection(self.statistics.rows[atom], spread);
            let rewrite = self.fold(atom, host, spread).filter(|rewrite| !rewrite.predicates.is_empty())?;
            if lists_pairs { Some((f64::INFINITY, self.by_pairs(rewrite)?)) } else { Some((rows, rewrite)) }
        });
        folds.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, rewrite)| rewrite)
    }

    /// The same fold by testing pairs, if it is the last, each pair is an answer, and the groups fit in a small table.
    fn by_pairs(&self, mut rewrite: Rewrite) -> Option<Rewrite> {
        let (group, Action::Fold(fold)) = (self.shape.graph.group, &mut rewrite.action) else { return None };
        let cells = group.iter().map(|var| self.statistics.distinct[var]).product::<f64>();
        let is_last = self.atom_ids().count() == 2 && self.open.len() == rewrite.predicates.len();
        (fold.folded, rewrite.promoted) = (Folded::Pairs, rewrite.vars | fold.host_vars);
        (is_last && rewrite.promoted.is_subset(self.countable()) && cells <= MAX_CELLS as f64).then_some(rewrite)
    }

    fn fold(&self, atom: AtomId, host: AtomId, spread: VarSet) -> Option<Rewrite> {
        let (own, host_vars) = (self.private(atom) - spread, self.atoms[host]);
        let key = self.atoms[atom] - own - spread;
        if !key.is_subset(host_vars) || own.meets(self.shape.graph.group) {
            return None;
        }
        let (near, far): (Vec<_>, Vec<_>) =
            self.ends(own)?.into_iter().partition(|&(predicate, _)| self.vars_of(predicate).meets(host_vars));
        if (key.is_empty() && near.is_empty()) || near.len() > MAX_COMPARISONS {
            return None;
        }
        let (folded, promoted) = if self.weighted[atom] || own.meets(self.free) {
            let (countable, counted) = (self.countable(), own & self.countable());
            if !far.is_empty() || !host_vars.is_subset(countable) {
                return None;
            }
            (if counted == own { Folded::Weight } else { distinct(counted, &near)? }, host_vars | counted)
        } else if far.is_empty() {
            (Folded::Existence, VarSet::EMPTY)
        } else {
            let end = far.into_iter().map(|(_, end)| end).all_equal_value().ok()?;
            (Folded::Best(end), if self.weighted[host] { VarSet::of(end.var) } else { VarSet::EMPTY })
        };
        let action = Action::Fold(Fold { host, host_vars, key, spread, folded });
        Some(Rewrite { promoted, ..self.rewrite(atom, action, near.into_iter().map(|(own, _)| own).collect()) })
    }

    /// Copies the variables of an atom to another that has its key. That brings the ends of comparisons together.
    fn look_up<E>(
        &self,
        fixes: &mut impl FnMut(AtomId, VarSet, VarId) -> Result<bool, E>,
    ) -> Result<Option<Rewrite>, E> {
        let compared: VarSet = self.open.iter().filter_map(|&own| Some(self.shape.inequalities[own]?.vars())).collect();
        'pairs: for (atom, host) in self.pairs() {
            let (vars, host_vars) = (self.atoms[atom], self.atoms[host]);
            let (key, is_weighted) = (vars & host_vars, self.weighted[atom] || self.weighted[host]);
            if key.len() != 1
                || !compared.meets(self.private(atom) | self.private(host))
                || (is_weighted && !host_vars.is_subset(self.countable()))
            {
                continue;
            }
            for var in (vars - self.closure(key)).iter() {
                if !key.with(var).is_subset(self.shape.graph.atoms[atom]) || !fixes(atom, key, var)? {
                    continue 'pairs;
                }
            }
            let action = Action::Fold(Fold { host, host_vars, key, spread: VarSet::EMPTY, folded: Folded::Values });
            let promoted = if is_weighted { vars | host_vars } else { VarSet::EMPTY };
            return Ok(Some(Rewrite { promoted, ..self.rewrite(atom, action, vec![]) }));
        }
        Ok(None)
    }

    /// Makes the rewrite, and fills in its output.
    fn apply(&mut self, mut rewrite: Rewrite) -> Rewrite {
        let (atom, target) = (rewrite.atom, rewrite.target());
        self.open.retain(|predicate| !rewrite.predicates.contains(predicate));
        match &rewrite.action {
            Action::Filter => {}
            // Until a fold needs the variable free, it may yet be eliminated as existential.
            Action::Prune(end) => self.dependencies.push((rewrite.vars.without(end.var), VarSet::of(end.var))),
            Action::Fold(fold) => {
                let (from, inherited) = match fold.folded {
                    Folded::Best(end) => (fold.host_vars | fold.spread, VarSet::of(end.var)),
                    Folded::Values => (fold.key, rewrite.vars),
                    _ => Default::default(),
                };
                self.dependencies.push((from, inherited));
                self.weighted[target] |= self.weighted[atom]
                    || matches!(fold.folded, Folded::Weight | Folded::Pairs | Folded::Distinct { .. });
                (self.atoms[atom], self.atoms[target]) = (VarSet::EMPTY, fold.host_vars | fold.spread | inherited);
                self.free |= rewrite.promoted;
            }
        }
        // Weighted rows add up when a variable is dropped. In a set, the free variables keep them apart.
        let kept = if self.weighted[target] { self.shape.graph.group } else { self.free };
        let unused = self.private(target) - kept - self.open.iter().map(|&own| self.vars_of(own)).collect();
        rewrite.output = self.atoms[target] - unused;
        self.atoms[target] = rewrite.output;
        rewrite
    }
}

/// A count of `counted` needs the other variables to be compared in two ways, one of them by a single predicate.
fn distinct(counted: VarSet, ends: &[(PredicateId, End)]) -> Option<Folded> {
    let witnesses = || ends.iter().filter(|(_, end)| !counted.contains(end.var));
    // Rows are taken in the order of the second end, and they tend to be stored with the lesser values first.
    let mut candidates = witnesses().sorted_by_key(|(_, end)| end.is_lesser);
    candidates.find_map(|&(first, _)| {
        let second = witnesses().filter(|(own, _)| *own != first).map(|(_, end)| *end).all_equal_value().ok()?;
        Some(Folded::Distinct { counted, first, second })
    })
}
