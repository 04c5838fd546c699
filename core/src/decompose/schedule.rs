//! How each bag of a decomposition is evaluated, and what that costs.
//!
//! A bag passes its parent a *message*: a relation over their separator. A message over several variables can be far
//! larger than the inputs. If it has a variable in common with its parent's *pivot*, it is never stored: both bags
//! are evaluated for one value of the pivot at a time.

use itertools::Itertools;

use super::cost::{Sketch, Statistics};
use super::decomposition::Decomposition;
use crate::query::{AtomId, BagId, Hypergraph, PredicateId, Role, VarId, VarSet};

/// The cost of storing and indexing a row, in bindings tried.
const STORED_ROW: f64 = 12.0;
/// How many pivots can follow an edge, one bit each, for the cost of one binding.
const PIVOTS_PER_BINDING: f64 = 128.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// One stored input has all the variables: a single pass over its rows.
    Scan,
    /// A worst-case optimal join, for each value of the pivot in turn.
    Join { pivot: VarId },
    /// A join that is evaluated with its parent, for the parent's value of the pivot.
    Streamed,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub bag: BagId,
    pub method: Method,
    pub vars: VarSet,
    /// The variables of the message. Those of the root step are the group variables.
    pub output: VarSet,
    /// Whether the eliminated variables are existential, as opposed to summed over.
    pub existential: bool,
    pub atoms: Vec<AtomId>,
    /// Atoms that are enforced elsewhere, and whose projections narrow the join here.
    pub guards: Vec<AtomId>,
    pub predicates: Vec<PredicateId>,
    pub children: Vec<Step>,
    /// The estimated number of bindings tried.
    pub work: f64,
    /// The estimated size of the message.
    pub rows: f64,
}

impl Step {
    /// The steps of a decomposition. The bags of the group variables become one root step that eliminates nothing.
    pub fn schedule(graph: &Hypergraph, decomposition: &Decomposition, statistics: &Statistics) -> Self {
        let scheduler = Scheduler { graph, decomposition, statistics };
        let mut root = Self::new(decomposition.root(), graph.group, graph.group);
        let mut open = vec![decomposition.root()];
        while let Some(id) = open.pop() {
            let bag = &decomposition.bags[id];
            if bag.role == Role::Group {
                root.atoms.extend(&bag.atoms);
                root.predicates.extend(&bag.predicates);
                open.extend(&bag.children);
            } else {
                root.children.push(scheduler.step(id));
            }
        }
        scheduler.estimate(&mut root);
        root.choose_pivot();
        root
    }

    fn new(bag: BagId, vars: VarSet, output: VarSet) -> Self {
        let (atoms, guards, predicates, children) = Default::default();
        let (method, work, rows) = (Method::Scan, 0.0, 0.0);
        Self { bag, method, vars, output, existential: false, atoms, guards, predicates, children, work, rows }
    }

    /// Whether this step and all below it are scans, so that time and memory follow the input.
    pub fn is_linear(&self) -> bool {
        self.method == Method::Scan && self.children.iter().all(Self::is_linear)
    }

    /// The pivots of the joins in this step and below.
    pub fn pivots(&self) -> VarSet {
        let own = if let Method::Join { pivot } = self.method { VarSet::of(pivot) } else { VarSet::EMPTY };
        own | self.children.iter().map(Self::pivots).collect()
    }

    pub fn cost(&self) -> f64 {
        let child = |step: &Step| {
            let stored = step.is_wide() && step.method != Method::Streamed;
            step.cost() + if stored { STORED_ROW * step.rows } else { 0.0 }
        };
        self.work + self.children.iter().map(child).sum::<f64>()
    }

    /// Whether the message may be larger than every input.
    fn is_wide(&self) -> bool {
        self.method != Method::Scan && self.output.len() > 1
    }

    /// The rows below this step that need not be stored if `pivot` is its pivot.
    fn rows_streamed_on(&self, pivot: VarId) -> f64 {
        let streamed = self.children.iter().filter(|child| child.is_wide() && child.output.contains(pivot));
        streamed.map(|child| child.rows + child.rows_streamed_on(pivot)).sum()
    }

    fn choose_pivot(&mut self) {
        if self.method == Method::Scan {
            return self.children.iter_mut().for_each(Self::choose_pivot);
        }
        // With the pivot among the output, each of its values completes a part of the message.
        let merit = |var| self.rows_streamed_on(var) + if self.output.contains(var) { self.rows + 1.0 } else { 0.0 };
        if let Some(pivot) = self.vars.iter().reduce(|best, var| if merit(var) > merit(best) { var } else { best }) {
            self.method = Method::Join { pivot };
            self.stream_children(pivot);
        }
    }

    fn stream_children(&mut self, pivot: VarId) {
        for child in &mut self.children {
            if child.is_wide() && child.output.contains(pivot) {
                child.method = Method::Streamed;
                child.stream_children(pivot);
            } else {
                child.choose_pivot();
            }
        }
    }

    fn enforces(&self, atom: AtomId) -> bool {
        self.atoms.contains(&atom) || self.children.iter().any(|child| child.enforces(atom))
    }
}

struct Scheduler<'a> {
    graph: &'a Hypergraph,
    decomposition: &'a Decomposition,
    statistics: &'a Statistics,
}

impl Scheduler<'_> {
    fn step(&self, id: BagId) -> Step {
        let bag = &self.decomposition.bags[id];
        let mut step = Step {
            atoms: bag.atoms.clone(),
            predicates: bag.predicates.clone(),
            children: bag.children.iter().map(|&child| self.step(child)).collect(),
            existential: bag.role == Role::Existential,
            ..Step::new(id, bag.vars, bag.separator)
        };
        self.estimate(&mut step);
        step
    }

    /// Decides between a scan and a join, and fills in guards and estimates. Pivots are chosen afterwards.
    fn estimate(&self, step: &mut Step) {
        let sketch = |atom: &AtomId| Sketch { vars: self.graph.atoms[*atom], rows: self.statistics.rows[*atom] };
        let messages = step.children.iter().map(|child| Sketch { vars: child.output, rows: child.rows });
        let mut inputs: Vec<Sketch> = step.atoms.iter().map(sketch).chain(messages).collect();
        let covered = step.vars.is_empty() || inputs.iter().any(|input| step.vars.is_subset(input.vars));
        if covered && !step.children.iter().any(Step::is_wide) {
            step.work = inputs.iter().map(|input| input.rows).fold(0.0, f64::max);
        } else {
            step.method = Method::Streamed;
            self.sparsest_first(&mut step.children);
            step.guards = self.guards(step, inputs.iter().map(|input| input.vars).collect());
            inputs.extend(step.guards.iter().map(sketch));
            step.work = self.statistics.join(&inputs, step.vars);
            if step.children.iter().any(Step::is_wide) {
                // The join follows its relations as far as they go, and only looks rows up in the messages.
                let relations = step.atoms.iter().chain(&step.guards).map(sketch).collect_vec();
                if step.vars.is_subset(relations.iter().map(|own| own.vars).collect()) {
                    step.work = step.work.min(self.statistics.join(&relations, step.vars));
                }
            }
            let may_be_cyclic = inputs.iter().filter(|input| (input.vars & step.vars).len() > 1).count() > 2;
            if may_be_cyclic && step.vars.len() <= MAX_BOUNDED_VARS {
                step.work = step.work.min(self.statistics.worst_case(&inputs, step.vars));
            }
        }
        step.rows = self.statistics.projection(step.work, step.output);
        step.work = step.work.min(self.bit_parallel(step, &inputs).unwrap_or(f64::MAX));
    }

    /// A join lists the rows of the first streamed message, and looks them up in the others. So that must be the one that
    /// has the least share of all combinations of its variables.
    fn sparsest_first(&self, children: &mut [Step]) {
        let density = |child: &Step| child.rows / self.statistics.projection(f64::MAX, child.output);
        if children.iter().filter(|child| child.is_wide()).count() > 1 {
            children.sort_by(|a, b| density(a).total_cmp(&density(b)));
        }
    }

    /// If the step moves sets of witnesses along one relation, the work of moving those of many pivots at once.
    fn bit_parallel(&self, step: &Step, inputs: &[Sketch]) -> Option<f64> {
        let is_hop = step.existential && step.predicates.is_empty() && (step.vars.len(), step.output.len()) == (3, 2);
        let (a, b) = inputs.iter().filter(|input| input.vars.len() > 1).collect_tuple()?;
        let (reached, edges) = if a.rows < b.rows { (b, a) } else { (a, b) };
        let pivots = self.statistics.projection(reached.rows, reached.vars - edges.vars);
        (is_hop && step.method != Method::Scan).then(|| edges.rows * (1.0 + pivots / PIVOTS_PER_BINDING))
    }

    /// The atoms that relate two variables of the bag, and one for each variable that only a predicate brought in.
    fn guards(&self, step: &Step, mut supplied: VarSet) -> Vec<AtomId> {
        let mut guards = vec![];
        for atom in self.graph.atom_ids() {
            let shared = self.graph.atoms[atom] & step.vars;
            if !shared.is_subset(supplied) || (shared.len() > 1 && !step.enforces(atom)) {
                supplied |= shared;
                guards.push(atom);
            }
        }
        guards
    }
}

/// The largest bag whose AGM bound is worth a linear program.
const MAX_BOUNDED_VARS: usize = 8;
