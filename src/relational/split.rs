//! Splits a query for a cluster. Each subtree of width 1 that reads a large table becomes an input, computed by
//! shuffled stock operators, so that the workers of the hard part receive its message instead of its tables.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use itertools::Itertools;
use sharpcq_core::decompose::Step;
use sharpcq_core::query::{
    Atom, AtomId, ColumnId, Hypergraph, MAX_VARIABLES, PredicateId, Role, SourceId, Symbol, TableId, Term, VarId,
    Variable,
};

use super::build::{alias, column};
use super::steps::{Lowered, Lowering, WEIGHT, var_name};
use crate::plan::{Spec, Table};
use crate::recognize::Recognized;

/// The operator for what is left, and the plans of its sources. `large` has an entry for each source.
pub fn split_off_linear(
    recognized: &Recognized,
    sources: &[LogicalPlan],
    spec: &Spec,
    large: &[bool],
) -> Result<(Spec, Vec<LogicalPlan>)> {
    let mut namer = alias;
    let mut lowering = Lowering::new(recognized, spec, sources, &mut namer)?;
    let (mut rest, mut sources) = (spec.clone(), sources.to_vec());
    for (position, task) in spec.plan.tasks.iter().enumerate() {
        let (graph, root) = lowering.schedule(position);
        let (mut atoms, mut predicates) = (vec![], vec![]);
        let source = |&atom: &AtomId| spec.plan.tables[&task.query.atoms[atom].table].source;
        let reads_large = |step: &&Step| {
            let mut atoms = vec![];
            enforced(step, &mut atoms, &mut vec![]);
            atoms.iter().any(|atom| large[source(atom).0])
        };
        for step in fringe(&graph, &root).iter().filter(reads_large).take(MAX_VARIABLES - task.query.variables.len()) {
            let Lowered { plan, vars, weighted } = lowering.step(&task.query, &graph, step)?;
            let before = atoms.len();
            enforced(step, &mut atoms, &mut predicates);
            let name = atoms[before..].iter().map(|&atom| &task.query.atoms[atom].name).join("⋈");
            let largest = atoms[before..].iter().map(|atom| spec.rows[source(atom)]).max();

            let table = TableId(rest.plan.tables.keys().last().map_or(0, |last| last.0 + 1));
            let query = &mut rest.plan.tasks[position].query;
            let mut columns = vars.iter().map(|var| (var, var_name(var))).collect_vec();
            if weighted {
                let var = VarId(query.variables.len());
                query.variables.push(Variable { name: format!("rows({name})"), role: Role::Counted, not_null: true });
                query.multipliers.push(var);
                columns.push((var, WEIGHT.into()));
            }
            let terms = columns.iter().zip(0..).map(|((var, _), n)| Term {
                column: ColumnId(n),
                attribute: n as u32,
                var: *var,
            });
            let symbol = Symbol { relation: u32::MAX, colours: vec![] };
            query.atoms.push(Atom { name: name.clone(), table, symbol, terms: terms.collect(), weighted: false });
            let columns: Vec<Expr> = columns.iter().map(|(_, name)| column(&plan, name)).collect();
            rest.plan.tables.insert(table, Table { source: SourceId(sources.len()), padding: None });
            rest.plan.sources.push(name);
            rest.rows.push(largest.flatten());
            sources.push(LogicalPlanBuilder::from(plan).project(columns)?.build()?);
        }
        // They speak of columns that may be gone.
        rest.plan.tasks[position].stand_ins.clear();
        let query = &mut rest.plan.tasks[position].query;
        atoms.into_iter().sorted().rev().for_each(|atom| _ = query.atoms.remove(atom.0));
        predicates.into_iter().sorted().rev().for_each(|predicate| _ = query.predicates.remove(predicate.0));
    }
    let kept = rest.plan.drop_unread();
    rest.rows = kept.iter().map(|&source| rest.rows[source]).collect();
    Ok((rest, kept.into_iter().map(|source| sources[source].clone()).collect()))
}

/// The largest linear subtrees below the joins of `step`, and the atoms of one variable within those joins, which come
/// down to their distinct values.
fn fringe(graph: &Hypergraph, step: &Step) -> Vec<Step> {
    let unary = step.atoms.iter().filter(|&&atom| graph.atoms[atom].len() <= 1).map(|&atom| {
        let (vars, (guards, predicates, children)) = (graph.atoms[atom], Default::default());
        Step { vars, output: vars, atoms: vec![atom], guards, predicates, children, ..step.clone() }
    });
    let below = |child: &Step| if child.is_linear() { vec![child.clone()] } else { fringe(graph, child) };
    unary.chain(step.children.iter().flat_map(below)).collect()
}

fn enforced(step: &Step, atoms: &mut Vec<AtomId>, predicates: &mut Vec<PredicateId>) {
    atoms.extend(&step.atoms);
    predicates.extend(&step.predicates);
    step.children.iter().for_each(|child| enforced(child, atoms, predicates));
}
