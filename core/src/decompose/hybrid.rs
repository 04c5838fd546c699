//! The choice of variables to promote, and the cost of counting with witness sets.
//!
//! The candidates are not all subsets of the existential variables but a chain: for each degree d that occurs, the
//! variables reached from the free ones through atoms in which they typically have degree at most d.

use itertools::Itertools;

use super::choose::{Limits, Structural, structural};
use super::cost::Statistics;
use super::schedule::Step;
use crate::query::{AtomId, Hypergraph, VarId, VarSet};

/// The cost of passing a row through a witness set, in bindings tried.
const CLASSIFIED_ROW: f64 = 10.0;
/// The most sets of promoted variables that are costed.
const MAX_CANDIDATES: usize = 4;

/// How the values of some variables of an atom extend to one more.
#[derive(Clone, Copy, Debug)]
pub struct Degree {
    pub max: usize,
    /// The plan goes by the mean, so that a few values of high degree do not spoil it for the others.
    pub mean: f64,
    /// In how many different witness sets a value of the further variable is estimated to be.
    pub sets_per_witness: f64,
}

#[derive(Clone, Debug)]
pub struct Hybrid {
    pub promoted: VarSet,
    /// The highest degree through which a variable was promoted.
    pub degree: usize,
    /// A #-decomposition of the query with the promoted variables free.
    pub plan: Structural,
    pub cost: f64,
}

/// The existential variables whose value follows from the free ones, given whether in an atom a set of variables
/// fixes another. Counting them as if they were free leaves the count as it is.
pub fn determined<E>(
    graph: &Hypergraph,
    mut fixes: impl FnMut(AtomId, VarSet, VarId) -> Result<bool, E>,
) -> Result<VarSet, E> {
    let mut free = graph.free();
    let mut tried = vec![VarSet::EMPTY; graph.atoms.len()];
    while let Some(atom) = graph.atom_ids().find(|&atom| graph.atoms[atom] & free != tried[atom]) {
        let key = graph.atoms[atom] & free;
        for var in (graph.atoms[atom] - key).iter() {
            if fixes(atom, key, var)? {
                free = free.with(var);
            }
        }
        tried[atom] = graph.atoms[atom] & free;
    }
    Ok(free - graph.free())
}

/// The cheapest hybrid plan that promotes at least one variable, if `limits.max_degree` allows any.
pub fn hybrid<E>(
    graph: &Hypergraph,
    statistics: &Statistics,
    limits: Limits,
    mut measure: impl FnMut(AtomId, VarSet, VarId) -> Result<Degree, E>,
) -> Result<Option<Hybrid>, E> {
    let _span = tracing::debug_span!("promote").entered();
    let mut degrees = hashbrown::HashMap::new();
    let mut chain: Vec<(VarId, Degree)> = vec![];
    loop {
        let free = graph.free() | chain.iter().map(|(var, _)| *var).collect();
        let mut lowest: Option<(VarId, Degree)> = None;
        for atom in graph.atom_ids().filter(|&atom| graph.atoms[atom].meets(free)) {
            for var in (graph.atoms[atom] - free).iter() {
                let key = (atom, graph.atoms[atom] & free, var);
                let degree = degrees.get(&key).copied().map_or_else(|| measure(key.0, key.1, key.2), Ok)?;
                degrees.insert(key, degree);
                if degree.mean <= limits.max_degree as f64 && lowest.is_none_or(|(_, low)| degree.mean < low.mean) {
                    lowest = Some((var, degree));
                }
            }
        }
        let Some(next) = lowest else { break };
        chain.push(next);
    }

    // A candidate ends where the next variable has a higher degree than all before it.
    let rises = |end: usize| chain.get(end).is_none_or(|next| chain[..end].iter().all(|(_, d)| d.mean < next.1.mean));
    let candidates = (1..=chain.len()).rev().filter(|&end| rises(end)).take(MAX_CANDIDATES).map(|end| {
        let promoted: VarSet = chain[..end].iter().map(|(var, _)| *var).collect();
        let plan = structural(&graph.promote(promoted), statistics, limits);
        let sets = |atom| {
            let measured = degrees.iter().filter(|((own, _, var), _)| *own == atom && promoted.contains(*var));
            measured.map(|(_, degree)| degree.sets_per_witness).fold(1.0, f64::max)
        };
        let cost = witness_cost(&plan.root, statistics, promoted, &sets).0;
        Hybrid { promoted, degree: chain[..end].iter().map(|(_, d)| d.max).max().unwrap_or(1), plan, cost }
    });
    Ok(candidates.min_by(|a, b| a.cost.total_cmp(&b.cost)))
}

/// The cost of a step and those below it, and the witness sets per row of its message.
fn witness_cost(step: &Step, statistics: &Statistics, promoted: VarSet, sets: &impl Fn(AtomId) -> f64) -> (f64, f64) {
    if step.existential {
        return (step.cost() + CLASSIFIED_ROW * step.rows, 1.0);
    }
    let (costs, inherited): (Vec<f64>, Vec<f64>) =
        step.children.iter().map(|c| witness_cost(c, statistics, promoted, sets)).unzip();
    let below: f64 = costs.iter().sum();
    if !step.vars.meets(promoted) {
        return (below + step.work, 1.0);
    }
    // Witness sets are paired one input at a time, and equal intersections merge after each pairing.
    let own = step.atoms.iter().map(|&atom| sets(atom)).fold(1.0, f64::max);
    let witnesses = step.children.iter().map(|child| child.rows).fold(step.rows, f64::max);
    let inputs: Vec<f64> = inherited.into_iter().chain([own]).sorted_by(f64::total_cmp).collect();
    // A frequent witness is in more sets than the others only as far as its sets do not merge.
    let skew = (step.vars & promoted).iter().map(|var| statistics.skew[var]).fold(1.0, f64::max);
    let pairs: f64 = inputs.iter().tuple_windows().map(|(a, b)| witnesses * a * b * skew.min(*a)).sum();
    let passed_on = match (step.output.meets(promoted), (step.vars - step.output).meets(promoted)) {
        (false, _) => 1.0,
        (true, false) => inputs[inputs.len() - 1],
        // A witness is in the sets of all the witnesses that it is reached from.
        (true, true) => inputs.iter().product(),
    };
    (below + CLASSIFIED_ROW * (step.work + pairs), passed_on)
}
