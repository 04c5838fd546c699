//! From flattened joins to a conjunctive query: columns that are equated become one variable.
//!
//! ```sql
//! WHERE a.k = b.k          -- one variable, not NULL
//!   AND a.t < b.t          -- a predicate on codes
//!   AND a.x + b.y > 10     -- a predicate for DataFusion, on batches of (a.x, b.y)
//!   AND b.z IS NULL        -- a computed column of b that must not be NULL
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Dependency as DependencyKind};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator, lit};
use itertools::Itertools;
use sharpcq_core::query::{
    Atom, ColumnId, Comparison, Condition, Dependency, MAX_VARIABLES, Measure, Predicate, Query, Role, Term, Test,
    VarId, VarSet, Variable,
};

use super::declined::{Result, decline};
use super::expr::{as_guarded, guarded, is_always_true, name, reads_a_table, rejects_nulls};
use super::inequality::Inequality;
use super::joins::{Body, Flattener, Floats, MAX_ATOMS};
use super::leaf::{Outer, position};
use super::sources::Sources;
use crate::functions::{bits_float, float_bits};
use crate::plan::OWN;

/// A column of a leaf.
#[derive(Clone, PartialEq)]
enum Place {
    Value(Expr),
    /// A key of a padded leaf: unlike the leaf's own copy of it, it is not NULL in the added rows.
    Key(usize),
}

/// Builds one query. Until [`finish`](Self::finish), a `VarId` numbers a place rather than a variable.
pub struct QueryBuilder<'a> {
    flattener: &'a Flattener,
    sources: &'a mut Sources,
    leaves: Vec<usize>,
    places: Vec<(usize, Place)>,
    /// For each place, one that it equals. Following these leads to the first place of its variable.
    equal: Vec<usize>,
    variables: Vec<Variable>,
    predicates: Vec<Predicate>,
    /// What holds in every row.
    conditions: Vec<Expr>,
    /// The optional leaves that are joined like any other, since their padding would be dropped.
    inner: Vec<usize>,
    /// Whether a condition was added to the joins that may remove rows, other than by ruling out NULL in a variable.
    pub restricted: bool,
    /// Those variables.
    pub required: Vec<VarId>,
}

impl<'a> QueryBuilder<'a> {
    pub fn new(flattener: &'a Flattener, sources: &'a mut Sources) -> Self {
        let (leaves, places, equal, variables, predicates, conditions, inner, required) = Default::default();
        let restricted = false;
        Self {
            flattener,
            sources,
            leaves,
            places,
            equal,
            variables,
            predicates,
            conditions,
            inner,
            restricted,
            required,
        }
    }

    pub fn join(&mut self, body: &Body) -> Result<()> {
        // A constant is a column of the body's first leaf, which later calls find at the front.
        self.leaves.splice(..0, body.leaves.iter().copied());
        for (left, right, null_equal) in &body.keys {
            self.equate(left, right, *null_equal);
        }
        body.conditions.iter().try_for_each(|condition| self.require(condition))?;
        (self.restricted, self.required) = (false, vec![]);
        Ok(())
    }

    /// The variable for an expression that [is a value](Flattener::is_value), with at least the given role.
    pub fn var(&mut self, expr: &Expr, role: Role) -> VarId {
        let leaf = self.flattener.leaves_of(expr).first().copied().unwrap_or(self.leaves[0]);
        let var = self.place(leaf, Place::Value(expr.clone()));
        self.variables[var].role = self.variables[var].role.max(role);
        var
    }

    fn place(&mut self, leaf: usize, place: Place) -> VarId {
        let place = (leaf, place);
        VarId(self.places.iter().position(|known| *known == place).unwrap_or_else(|| {
            let name = match &place.1 {
                Place::Value(expr) => as_guarded(expr)
                    .filter(|(_, v)| **v == lit(true))
                    .map_or_else(|| name(expr), |(c, _)| format!("({})", name(c))),
                Place::Key(_) => String::new(),
            };
            self.variables.push(Variable { name, role: Role::Existential, not_null: false });
            self.equal.push(self.places.len());
            self.places.push(place);
            self.places.len() - 1
        }))
    }

    fn root(&self, VarId(mut place): VarId) -> usize {
        while self.equal[place] != place {
            place = self.equal[place];
        }
        place
    }

    pub fn unify(&mut self, a: VarId, b: VarId) {
        let (a, b) = (self.root(a), self.root(b));
        self.equal[a.max(b)] = a.min(b);
    }

    fn equate(&mut self, left: &Expr, right: &Expr, null_equal: bool) {
        self.conditions.extend((!null_equal).then(|| left.clone().eq(right.clone())));
        let (left, right) = (self.var(left, Role::Existential), self.var(right, Role::Existential));
        self.unify(left, right);
        self.variables[left].not_null |= !null_equal;
        self.restricted = true;
    }

    fn exclude_null(&mut self, value: &Expr) {
        let var = self.var(value, Role::Existential);
        let same = (0..self.places.len()).map(VarId).filter(|&other| self.root(other) == self.root(var));
        if !same.into_iter().any(|other| self.variables[other].not_null) {
            self.required.push(var);
        }
        self.variables[var].not_null = true;
    }

    /// Adds a condition that cannot fail.
    pub fn require(&mut self, condition: &Expr) -> Result<()> {
        let flattener = self.flattener;
        self.conditions.push(condition.clone());
        for conjunct in split_conjunction(condition) {
            match conjunct {
                _ if is_always_true(conjunct) => {}
                Expr::IsNotNull(value) if flattener.is_value(value) => self.exclude_null(value),
                _ if flattener.is_value(conjunct) => self.exclude_null(&guarded(conjunct.clone(), lit(true))),
                Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right })
                    if self.flattener.share_codes(left, right) =>
                {
                    self.equate(left, right, *op == Operator::IsNotDistinctFrom);
                }
                Expr::Between(Between { expr, negated: false, low, high }) => {
                    let (value, low, high) = (Expr::clone(expr), Expr::clone(low), Expr::clone(high));
                    self.require(&value.clone().gt_eq(low).and(value.lt_eq(high)))?;
                }
                _ => {
                    let condition = if let Some(inequality) = Inequality::read(flattener, conjunct) {
                        Condition::Codes(inequality.test(inequality.values.map(|own| self.var(own, Role::Existential))))
                    } else if self.is_test(conjunct) {
                        Condition::Codes(self.test(conjunct))
                    } else {
                        self.batch(conjunct)?
                    };
                    self.predicates.push(Predicate { name: name(conjunct), condition });
                    self.restricted = true;
                }
            }
        }
        Ok(())
    }

    fn is_test(&self, condition: &Expr) -> bool {
        self.flattener.is_value(condition)
            || match condition {
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
                    self.is_test(left) && self.is_test(right)
                }
                Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                    comparison(*op).is_some() && self.flattener.share_codes(left, right)
                }
                Expr::Between(Between { expr, low, high, .. }) => {
                    self.flattener.share_codes(expr, low) && self.flattener.share_codes(expr, high)
                }
                _ => false,
            }
    }

    fn test(&mut self, condition: &Expr) -> Test {
        match condition {
            Expr::IsNull(value) => return Test::Null(self.var(value, Role::Existential)),
            _ if self.flattener.is_value(condition) => {}
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
                return Test::All(vec![self.test(left), self.test(right)]);
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                return Test::Any(vec![self.test(left), self.test(right)]);
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                if let Some((comparison, swapped)) = comparison(*op) {
                    let (left, right) = (self.var(left, Role::Existential), self.var(right, Role::Existential));
                    return if swapped {
                        Test::Compare(right, comparison, left)
                    } else {
                        Test::Compare(left, comparison, right)
                    };
                }
            }
            Expr::Between(Between { expr, negated, low, high }) => {
                let [value, low, high] = [expr, low, high].map(|expr| self.var(expr, Role::Existential));
                return match negated {
                    false => Test::All(
                        [(low, value), (value, high)].map(|(a, b)| Test::Compare(a, Comparison::LessOrEqual, b)).into(),
                    ),
                    true => Test::Any(
                        [(value, low), (high, value)].map(|(a, b)| Test::Compare(a, Comparison::Less, b)).into(),
                    ),
                };
            }
            _ => {}
        }
        Test::NotNull(self.var(&guarded(condition.clone(), lit(true)), Role::Existential))
    }

    fn batch(&mut self, condition: &Expr) -> Result<Condition> {
        let mut values = vec![];
        let expr = over_values(self.flattener, condition, &mut |value| {
            values.push(value.clone());
            position(values.len() - 1)
        })?;
        let fields = values.iter().enumerate().map(|(index, value)| {
            Ok(Arc::new(Field::new(format!("c{index}"), value.get_type(self.flattener.schema())?, true)))
        });
        let schema = DFSchema::from_unqualified_fields(fields.collect::<Result<Vec<_>>>()?.into(), Default::default())?;
        let args = values.iter().map(|value| self.var(value, Role::Existential)).collect();
        Ok(Condition::Batch(self.sources.expr(expr, schema), args))
    }

    /// Makes an inner join of each outer join with a filter whose padding the conditions would drop, and answers whether
    /// there was one. That spares finding the rows without a match.
    pub fn simplify_outer_joins(&mut self) -> Result<bool> {
        let all = &self.flattener.leaves;
        let mut open = self.leaves.iter().filter_map(|&leaf| Some((leaf, all[leaf].outer.as_ref()?))).collect_vec();
        while let Some(next) =
            open.iter().position(|(leaf, _)| self.conditions.iter().any(|own| rejects_nulls(own, &all[*leaf].alias)))
        {
            let (leaf, outer) = open.swap_remove(next);
            self.conditions.extend(outer.conditions());
            if let Some(filter) = &outer.filter {
                self.inner.push(leaf);
                outer.keys.iter().for_each(|(theirs, own)| self.equate(theirs, own, outer.null_equal));
                filter.conditions.iter().try_for_each(|condition| self.require(condition))?;
            }
        }
        Ok(!self.inner.is_empty())
    }

    /// The query in which the duplicate rows of `weighted` count, and the variable of each place.
    pub fn finish(mut self, weighted: &[usize], measure: Measure) -> Result<(Query, Vec<VarId>)> {
        let leaves = self.needed_leaves(weighted)?;
        let (mut variables, mut vars): (Vec<Variable>, Vec<VarId>) = (vec![], vec![]);
        for (place, own) in self.variables.iter().enumerate() {
            let root = self.root(VarId(place));
            vars.push(if root == place { VarId(variables.len()) } else { vars[root] });
            if root == place {
                variables.push(own.clone());
            }
            let floor = if weighted.contains(&self.places[place].0) { Role::Counted } else { Role::Existential };
            let variable = &mut variables[vars[place]];
            variable.role = variable.role.max(own.role).max(floor);
            variable.not_null |= own.not_null;
            if variable.name.is_empty() {
                variable.name.clone_from(&own.name);
            }
        }
        // Names leave casts out, unless that makes two alike.
        let repeated = variables.iter().map(|variable| variable.name.clone()).duplicates().collect_vec();
        for ((_, place), &var) in self.places.iter().zip(&vars) {
            if let Place::Value(cast @ Expr::Cast(_)) = place
                && repeated.contains(&variables[var].name)
            {
                variables[var].name = cast.to_string();
            }
        }
        if leaves.len() > MAX_ATOMS || variables.len() > MAX_VARIABLES {
            return decline(format!(
                "the query has more than {MAX_ATOMS} tables or {MAX_VARIABLES} variables: store a part of the join as a table"
            ));
        }

        let all = &self.flattener.leaves;
        let (mut atoms, mut dependencies) = (vec![], vec![]);
        for leaf in leaves {
            let own =
                || self.places.iter().zip(&vars).filter(|((own, _), _)| *own == leaf).map(|((_, p), var)| (p, *var));
            let (columns, table) = (all[leaf].outputs(), self.sources.table(all, leaf, &self.inner)?);
            let in_table_order = |(place, _): &(&Place, VarId)| match place {
                Place::Key(_) => None,
                Place::Value(expr) => Some(columns.iter().position(|column| column == expr).unwrap_or(usize::MAX)),
            };
            let terms = own().sorted_by_key(in_table_order).map(|(place, var)| {
                let (column, attribute) = match place {
                    Place::Value(expr) => self.sources.column(table, &all[leaf], expr)?,
                    Place::Key(key) => (ColumnId(*key), *key as u32),
                };
                Ok(Term { column, attribute, var })
            });
            let terms = terms.collect::<Result<_>>()?;
            let (name, symbol) = (all[leaf].alias.clone(), self.sources.symbol(table));
            let atom = Atom { name, table, symbol, terms, weighted: weighted.contains(&leaf) };
            let var_of =
                |&column: &usize| Some(own().find(|(p, _)| matches!(p, Place::Value(e) if *e == columns[column]))?.1);
            for declared in all[leaf].plan.schema().functional_dependencies().iter() {
                let to = match declared.mode {
                    DependencyKind::Single => atom.vars(),
                    DependencyKind::Multi => declared.target_indices.iter().filter_map(var_of).collect(),
                };
                let from = declared.source_indices.iter().map(var_of).collect::<Option<_>>();
                let key_of = (declared.mode == DependencyKind::Single).then_some(atom.table);
                dependencies.extend(from.map(|from| Dependency { from, to, key_of }));
            }
            for (place, var) in own() {
                let Place::Value(computed) = place else { continue };
                let arguments =
                    computed.column_refs().into_iter().map(|own| var_of(&all[leaf].schema.maybe_index_of_column(own)?));
                let from = arguments.collect::<Option<VarSet>>().filter(|from| !from.is_empty() && !from.contains(var));
                dependencies.extend(from.map(|from| Dependency { from, to: VarSet::of(var), key_of: None }));
            }
            atoms.push(atom);
        }
        let mut predicates = self.predicates;
        predicates.iter_mut().for_each(|predicate| predicate.condition.rename(&|var| vars[var]));
        Ok((
            Query {
                variables,
                atoms,
                predicates,
                measure: measure.rename(|var| vars[var]),
                multipliers: vec![],
                dependencies,
            },
            vars,
        ))
    }

    /// Joins each padded leaf to its anchor. One that is neither read nor counted is left out: it matches every row.
    fn needed_leaves(&mut self, weighted: &[usize]) -> Result<Vec<usize>> {
        let all = &self.flattener.leaves;
        let (mut needed, mut optional): (Vec<usize>, Vec<usize>) =
            self.leaves.iter().partition(|&leaf| all[*leaf].outer.is_none() || self.inner.contains(leaf));
        while let Some(next) =
            optional.iter().position(|leaf| weighted.contains(leaf) || self.places.iter().any(|(own, _)| own == leaf))
        {
            let leaf = optional.remove(next);
            all[leaf].outer.iter().try_for_each(|outer| self.join_padded(leaf, outer))?;
            needed.push(leaf);
        }
        needed.sort_unstable();
        Ok(needed)
    }

    fn join_padded(&mut self, leaf: usize, outer: &Outer) -> Result<()> {
        for (key, (theirs, _)) in outer.padded_keys().iter().enumerate() {
            let (theirs, own) = (self.var(theirs, Role::Existential), self.place(leaf, Place::Key(key)));
            self.unify(theirs, own);
        }
        let Some(filter) = &outer.filter else { return Ok(()) };
        let Some(flagged) = &filter.flagged else {
            return decline("an outer join compares too much: join on equalities or inequalities with one table");
        };
        for (compared, name) in flagged.inequalities.iter().zip(&flagged.names).filter(|_| filter.keeps_rows) {
            let vars = [&compared.own, &compared.theirs].map(|value| self.var(value, Role::Existential));
            let mut condition = Condition::Codes(Test::Any(vec![Test::Null(OWN), compared.test.clone()]));
            condition.rename(&|var| vars[var.0]);
            self.predicates.push(Predicate { name: name.clone(), condition });
        }
        Ok(())
    }
}

/// The comparison, and whether its sides are swapped.
fn comparison(op: Operator) -> Option<(Comparison, bool)> {
    Some(match op {
        Operator::Eq => (Comparison::Equal, false),
        Operator::NotEq => (Comparison::NotEqual, false),
        Operator::Lt | Operator::Gt => (Comparison::Less, op == Operator::Gt),
        Operator::LtEq | Operator::GtEq => (Comparison::LessOrEqual, op == Operator::GtEq),
        Operator::IsNotDistinctFrom => (Comparison::Same, false),
        Operator::IsDistinctFrom => (Comparison::Distinct, false),
        _ => return None,
    })
}

/// Rewrites `expr` over its largest parts that are values, each replaced by what `replace` gives for it.
pub fn over_values(flattener: &Flattener, expr: &Expr, replace: &mut dyn FnMut(&Expr) -> Expr) -> Result<Expr> {
    let rewritten = expr.clone().transform_down(|expr| {
        if !reads_a_table(&expr) || !flattener.is_value(&expr) {
            return Ok(Transformed::no(expr));
        }
        let data_type = expr.get_type(flattener.schema())?;
        let replaced = match data_type.is_floating() && flattener.floats == Floats::Bits {
            true => bits_float(replace(&float_bits(expr, &data_type)), &data_type),
            false => replace(&expr),
        };
        Ok(Transformed::new(replaced, true, TreeNodeRecursion::Jump))
    });
    Ok(rewritten.data()?)
}
