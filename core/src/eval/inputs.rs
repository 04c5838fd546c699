//! A bag with its data, as each way to evaluate it gets it.

use crate::data::{Factor, Relation, Weight};
use crate::query::{Condition, VarId, VarSet};

pub struct BagInputs<'a, W> {
    pub vars: VarSet,
    pub output: VarSet,
    /// Whether one witness for the eliminated variables is enough, as opposed to summing over them.
    pub existential: bool,
    pub inputs: Vec<Factor<W>>,
    /// Relations that only narrow the search.
    pub guards: Vec<Relation>,
    /// The earlier stages whose tables are inputs.
    pub streamed: Vec<usize>,
    pub conditions: Vec<&'a Condition>,
}

impl<W: Weight> BagInputs<'_, W> {
    pub fn note_domains(&self, domains: &mut [usize]) {
        let mut relations: Vec<&Relation> = self.guards.iter().collect();
        for input in &self.inputs {
            match input {
                Factor::Scalar(_) => {}
                Factor::Unary { var, domain, .. } => domains[var.0] = *domain,
                Factor::Rows(rows) => relations.push(&rows.relation),
            }
        }
        relations
            .iter()
            .flat_map(|relation| &relation.columns)
            .for_each(|(var, column)| domains[var.0] = column.domain);
    }

    /// Where any variable will do as the pivot: the one by which most rows are stored, so that they index quickest.
    pub fn stored_first(&self, planned: VarId) -> VarId {
        let rows = |var: &VarId| {
            let relations =
                self.inputs.iter().filter_map(|f| if let Factor::Rows(rows) = f { Some(&rows.relation) } else { None });
            let ordered =
                relations.filter(|relation| relation.vars().contains(*var) && relation.column(*var).starts_in_order());
            ordered.map(|relation| relation.len).sum::<usize>()
        };
        self.vars.iter().chain([planned]).max_by_key(rows).unwrap_or(planned)
    }

    pub fn stored_rows(&self) -> usize {
        self.inputs.iter().map(|input| if let Factor::Rows(rows) = input { rows.relation.len } else { 0 }).sum()
    }
}
