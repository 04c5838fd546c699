//! Estimates of the sizes of joins and projections.

use super::cover::fractional_cover;
use crate::query::{Hypergraph, MAX_VARIABLES, VarId, VarSet};

/// The size of a relation whose statistics are unknown.
const UNKNOWN_ROWS: f64 = 100_000.0;
/// How often a value is taken to repeat, where that is unknown.
const UNKNOWN_FAN_OUT: f64 = 10.0;

#[derive(Clone, Debug)]
pub struct Statistics {
    /// The rows of each atom.
    pub rows: Vec<f64>,
    /// The distinct values of each variable.
    pub distinct: Vec<f64>,
    /// How many times larger a join on each variable is than if its values were equally frequent.
    pub skew: Vec<f64>,
}

/// A relation as the estimates see it.
#[derive(Clone, Copy, Debug)]
pub struct Sketch {
    pub vars: VarSet,
    pub rows: f64,
}

impl Statistics {
    /// What to assume when nothing is known.
    pub fn uniform(graph: &Hypergraph) -> Self {
        Self::from_rows(graph, &vec![None; graph.atoms.len()])
    }

    /// What to assume when at most the sizes of the atoms are known.
    pub fn from_rows(graph: &Hypergraph, rows: &[Option<usize>]) -> Self {
        let rows: Vec<f64> = rows.iter().map(|rows| rows.map_or(UNKNOWN_ROWS, |rows| rows.max(1) as f64)).collect();
        let mut distinct = vec![f64::MAX; MAX_VARIABLES];
        for (vars, &rows) in graph.atoms.iter().zip(&rows) {
            let guess = (rows / UNKNOWN_FAN_OUT).max(rows.sqrt());
            vars.iter().for_each(|var| distinct[var] = distinct[var].min(guess));
        }
        Self { rows, distinct, skew: vec![1.0; MAX_VARIABLES] }
    }

    pub(super) fn sketches(&self, graph: &Hypergraph) -> Vec<Sketch> {
        graph.atoms.iter().zip(&self.rows).map(|(&vars, &rows)| Sketch { vars, rows }).collect()
    }

    /// The distinct values of `vars` among `rows` rows.
    pub(super) fn projection(&self, rows: f64, vars: VarSet) -> f64 {
        vars.iter().map(|var| self.distinct[var]).product::<f64>().min(rows).max(1.0)
    }

    /// The bindings that a worst-case optimal join of `inputs` tries: each variable in turn takes the values of the
    /// input that offers the fewest.
    pub(super) fn join(&self, inputs: &[Sketch], bag: VarSet) -> f64 {
        let (mut bound, mut reached, mut rows) = (VarSet::EMPTY, VarSet::EMPTY, 1.0);
        while let Some(var) = ((reached & bag) - bound).first().or((bag - bound).first()) {
            let mut fan_out = self.distinct[var];
            for input in inputs.iter().filter(|input| input.vars.contains(var)) {
                let known = input.vars & bound;
                fan_out =
                    fan_out.min(self.projection(input.rows, known.with(var)) / self.projection(input.rows, known));
                reached |= input.vars;
            }
            rows = (rows * fan_out.max(1.0)).min(1e100);
            bound = bound.with(var);
        }
        let branches = inputs.iter().map(|input| input.vars & bag).filter(|vars| vars.len() > 1);
        let skew =
            |var: VarId| self.skew[var].powi(branches.clone().filter(|vars| vars.contains(var)).skip(1).count() as i32);
        let skew: f64 = bag.iter().filter(|&var| self.skew[var] > 1.0).map(skew).product();
        self.projection((rows * skew).min(1e100), bag)
    }

    /// The most rows that the join of `inputs` can have on any data of these sizes.
    pub(super) fn worst_case(&self, inputs: &[Sketch], bag: VarSet) -> f64 {
        let prices = inputs.iter().map(|input| (input.vars, self.projection(input.rows, input.vars & bag).ln()));
        fractional_cover(prices, bag).exp()
    }
}
