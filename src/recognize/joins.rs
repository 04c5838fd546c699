//! Flattens a tree of joins into leaves and conditions.
//!
//! ```sql
//! FROM a JOIN (SELECT DISTINCT b.k, c.y FROM b, c WHERE b.j = c.j) d ON d.k = a.k
//! WHERE EXISTS (SELECT 1 FROM e WHERE e.x < a.x)
//! ```
//!
//! Inner, cross and semi joins, filters, projections and DISTINCT all dissolve. They differ only in which rows count:
//! the duplicates of `a` do, those of `b`, `c` and `e` do not, and `d` adds one row for each value of `(b.k, c.y)`.

use std::cell::{Cell, OnceCell};

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, NullEquality};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, JoinType, LogicalPlan};
use itertools::Itertools;

use super::absent::Absent;
use super::declined::{Result, decline};
use super::differences::separate;
use super::expr::{is_movable, with_one_zero};
use super::failure::{Fails, may_be_tried};
use super::leaf::{Leaf, name_of, unique};
use crate::identity::is_distinct;

/// The most tables that a query may join.
pub const MAX_ATOMS: usize = 100;
/// The deepest plan that is flattened. What lies below is a leaf.
const MAX_DEPTH: usize = 4 * MAX_ATOMS;

/// How a float is passed on whose value matters, and not only what it equals.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Floats {
    /// As an integer, so that `-0.0` comes out as it went in.
    #[default]
    Bits,
    /// As it is, for a database that does not have our functions.
    Plain,
}

/// What is done with an expression over one leaf that may fail.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Failures {
    /// It waits for the rows of the join.
    #[default]
    Avoided,
    /// It is computed on all rows of the leaf. Another plan must stand by.
    Risked,
}

/// What is done with an outer join that padding cannot express.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Unpaddable {
    /// DataFusion evaluates it.
    #[default]
    Derived,
    /// It stays, in the hope that no task needs its padding, or that an anti join can be subtracted.
    Deferred,
}

/// A flattened plan. Its expressions are over the columns of its leaves.
#[derive(Clone, Default)]
pub struct Body {
    pub leaves: Vec<usize>,
    /// The leaves whose duplicate rows are rows of the plan.
    pub weighted: Vec<usize>,
    /// The values that tell the plan's rows apart, besides those leaves.
    pub identity: Vec<Expr>,
    /// Equalities between expressions over one leaf each, and whether NULL equals NULL in them.
    pub keys: Vec<(Expr, Expr, bool)>,
    pub conditions: Vec<Expr>,
    /// Conditions that may fail, and so must wait for the rows of the whole join.
    pub late: Vec<Expr>,
    pub columns: Vec<Expr>,
    /// The leaves that a join only tests for a match.
    pub tested: Vec<usize>,
    /// Conditions under which a row is counted by another body.
    pub excluded: Vec<Expr>,
    pub absent: Vec<Absent>,
}

impl Body {
    pub fn absorb(&mut self, other: Body) {
        self.leaves.extend(other.leaves);
        self.weighted.extend(other.weighted);
        self.identity.extend(other.identity);
        self.keys.extend(other.keys);
        self.conditions.extend(other.conditions);
        self.late.extend(other.late);
        self.columns.extend(other.columns);
        self.tested.extend(other.tested);
        self.absent.extend(other.absent);
    }

    /// The same answers, with no row counted.
    pub fn existential(self) -> Self {
        Self { weighted: vec![], identity: vec![], ..self }
    }

    /// The same, as the side of a join that asks only for a match.
    pub fn tested(self) -> Self {
        Self { tested: self.leaves.clone(), ..self.existential() }
    }
}

/// One side of a join: its plan, and its half of each equality.
#[derive(Clone)]
pub struct Side<'a> {
    pub plan: &'a LogicalPlan,
    pub keys: Vec<&'a Expr>,
}

#[derive(Default)]
pub struct Flattener {
    pub leaves: Vec<Leaf>,
    /// The columns of all leaves, once asked for.
    schema: OnceCell<DFSchema>,
    /// The joins that were planned as a leaf over their distinct keys.
    pub derived: Vec<Join>,
    pub floats: Floats,
    pub failures: Failures,
    /// Whether an expression that may fail has been let into a leaf.
    pub has_risked: Cell<bool>,
    pub padding: Unpaddable,
    /// Whether an anti join has been left to be subtracted.
    pub has_absences: bool,
    depth: usize,
}

/// The inputs of the UNION that `plan` reads, with nothing but projections, filters and DISTINCT between; and whether
/// there is a DISTINCT.
pub fn union_below(mut plan: &LogicalPlan) -> Option<(usize, bool)> {
    let mut distinct = false;
    loop {
        plan = match plan {
            LogicalPlan::Union(union) => return Some((union.inputs.len(), distinct)),
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => plan.inputs()[0],
            LogicalPlan::Aggregate(aggregate) if is_distinct(aggregate) => {
                distinct = true;
                &aggregate.input
            }
            _ => return None,
        }
    }
}

impl Flattener {
    pub fn new(floats: Floats, failures: Failures, padding: Unpaddable) -> Self {
        Self { floats, failures, padding, ..Self::default() }
    }

    /// Flattens `plan`. With a `branch`, the plan's UNION is read as that one of its inputs.
    pub fn flatten(&mut self, plan: &LogicalPlan, branch: Option<usize>) -> Result<Body> {
        let before = self.leaves.len();
        self.depth += 1;
        let dissolves = self.depth < MAX_DEPTH && (branch.is_some() || reaches_join(plan));
        let body = if dissolves { self.dissolve(plan, branch)? } else { None };
        self.depth -= 1;
        match body {
            Some(body) => Ok(body),
            None if branch.is_some() => {
                decline("an expression above the UNION is volatile or may fail: move it into the branches")
            }
            None => self.replace(before, plan),
        }
    }

    #[recursive::recursive]
    fn dissolve(&mut self, plan: &LogicalPlan, branch: Option<usize>) -> Result<Option<Body>> {
        if !plan.expressions().iter().all(is_movable) {
            return Ok(None);
        }
        let input = match (plan, branch) {
            (LogicalPlan::Join(join), _) => return self.join(join),
            (LogicalPlan::Union(union), Some(branch)) => return self.flatten(&union.inputs[branch], None).map(Some),
            _ => plan.inputs()[0],
        };
        let mut body = self.flatten(input, branch)?;
        if let LogicalPlan::Unnest(unnest) = plan {
            return self.unnest(unnest, body);
        }
        let Some(exprs) = self.inline_all(&plan.expressions(), input.schema(), &body.columns)? else { return Ok(None) };
        match plan {
            LogicalPlan::Projection(_) => body.columns = exprs,
            LogicalPlan::Aggregate(_) if body.late.is_empty() && exprs.iter().all(|expr| self.is_value(expr)) => {
                let grouped = |expr: &Expr| with_one_zero(expr.clone(), &expr.get_type(self.schema())?);
                body =
                    Body { columns: exprs.iter().map(grouped).try_collect()?, identity: exprs, ..body.existential() };
            }
            LogicalPlan::Aggregate(_) => return Ok(None),
            _ => {
                for condition in exprs {
                    self.restrict(&mut body, self.separated(condition)?);
                }
            }
        }
        Ok(Some(body))
    }

    /// Makes `plan` one leaf, in place of the leaves from `first` on.
    pub fn replace(&mut self, first: usize, plan: &LogicalPlan) -> Result<Body> {
        self.leaves.truncate(first);
        if first >= 4 * MAX_ATOMS {
            return decline(format!(
                "the query joins more than {MAX_ATOMS} tables: store a part of the join as a table"
            ));
        }
        let alias = unique(name_of(plan).unwrap_or("subquery"), |name| self.leaves.iter().any(|l| l.alias == name));
        let leaf = Leaf::new(plan, alias)?;
        let body = Body { leaves: vec![first], weighted: vec![first], columns: leaf.outputs(), ..Body::default() };
        self.leaves.push(leaf);
        self.leaves_changed();
        Ok(body)
    }

    fn join(&mut self, join: &Join) -> Result<Option<Body>> {
        let (left_keys, right_keys) = join.on.iter().map(|(left, right)| (left, right)).unzip();
        let (left, right) = (Side { plan: &join.left, keys: left_keys }, Side { plan: &join.right, keys: right_keys });
        use JoinType::*;
        let (kept, other) = match join.join_type {
            Full => return Ok(None),
            Inner | Left | LeftSemi | LeftAnti | LeftMark => (left, right),
            Right | RightSemi | RightAnti | RightMark => (right, left),
        };
        match join.join_type {
            Inner | LeftSemi | RightSemi => self.inner(join, &kept, &other),
            _ => self.outer(join, &kept, &other),
        }
    }

    fn inner(&mut self, join: &Join, kept: &Side, other: &Side) -> Result<Option<Body>> {
        let semi = join.join_type != JoinType::Inner;
        let (mut body, keys) = self.side(kept, |_| true)?;
        let (partner, partner_keys) = self.side(other, |body| !semi || body.late.is_empty())?;
        let width = body.columns.len();
        body.absorb(if semi { partner.tested() } else { partner });
        let null_equal = join.null_equality == NullEquality::NullEqualsNull;
        body.keys.extend(keys.into_iter().zip(partner_keys).map(|(left, right)| (left, right, null_equal)));
        if let Some(filter) = &join.filter {
            let schema = kept.plan.schema().join(other.plan.schema())?;
            // Whether some row of a semi join's other side passes cannot be decided later.
            match self.inline(filter, &schema, &body.columns)?.map(|filter| self.separated(filter)).transpose()? {
                Some(filter) if !semi || self.is_total(&filter) => self.restrict(&mut body, filter),
                _ => return Ok(None),
            }
        }
        if semi {
            body.columns.truncate(width);
        }
        Ok(Some(body))
    }

    /// Flattens a side of a join, and gives its keys. If they are not each a column that can be computed while a leaf
    /// is scanned, or if the body is not `acceptable`, the side becomes one leaf.
    pub fn side(&mut self, side: &Side, acceptable: impl Fn(&Body) -> bool) -> Result<(Body, Vec<Expr>)> {
        let first = self.leaves.len();
        let keys =
            |own: &Self, body: &Body| own.inline_all(side.keys.iter().copied(), side.plan.schema(), &body.columns);
        let body = self.flatten(side.plan, None)?;
        let is_key = |key: &Expr| self.is_value(key) && key.any_column_refs();
        if let Some(keys) = keys(self, &body)?.filter(|keys| acceptable(&body) && keys.iter().all(is_key)) {
            return Ok((body, keys));
        }
        // DataFusion computes a key on every row of its side, so over one leaf even a key that may fail is sound.
        let body = self.replace(first, side.plan)?;
        match keys(self, &body)?.filter(|keys| keys.iter().all(Expr::any_column_refs)) {
            Some(keys) => Ok((body, keys)),
            None => decline("a join key is a constant or a huge expression: compute it in a table of its own"),
        }
    }

    fn restrict(&self, body: &mut Body, condition: Expr) {
        for conjunct in split_conjunction_owned(condition) {
            if self.is_total(&conjunct) { &mut body.conditions } else { &mut body.late }.push(conjunct);
        }
    }

    /// `expr`, with inequalities between leaves in the form that sorting needs, if failures may be risked for that.
    pub fn separated(&self, expr: Expr) -> Result<Expr> {
        Ok(if self.failures == Failures::Risked { separate(self, expr)? } else { expr })
    }

    pub fn leaves_changed(&mut self) {
        self.schema.take();
    }

    pub fn schema(&self) -> &DFSchema {
        self.schema.get_or_init(|| {
            let fields = self.leaves.iter().flat_map(|leaf| leaf.schema.iter());
            let fields = fields.map(|(qualifier, field)| (qualifier.cloned(), field.clone())).collect();
            DFSchema::new_with_metadata(fields, Default::default()).expect("the columns of leaves have different names")
        })
    }

    /// Whether `expr` may see rows that are not in the join. What seldom fails must then do so while its leaf is scanned,
    /// before any row is out, so that the stock plan can take over.
    pub fn is_total(&self, expr: &Expr) -> bool {
        if self.is_safe(expr, Failures::Avoided) {
            return true;
        }
        let is_risked = self.failures == Failures::Risked && self.is_safe(expr, Failures::Risked);
        self.has_risked.set(self.has_risked.get() || is_risked);
        is_risked
    }

    pub fn is_safe(&self, expr: &Expr, failures: Failures) -> bool {
        let must_wait = |node: &Expr| match Fails::of(node, self.schema()) {
            Fails::Never => false,
            Fails::Maybe if failures == Failures::Avoided || !may_be_tried(node) => true,
            Fails::Seldom | Fails::Maybe => self.leaves_of(node).len() > 1,
        };
        !expr.exists(|node| Ok(must_wait(node))).unwrap_or(true)
    }

    /// The leaves whose columns `expr` uses.
    pub fn leaves_of(&self, expr: &Expr) -> Vec<usize> {
        let aliases = expr.column_refs().into_iter().filter_map(|column| Some(column.relation.as_ref()?.table()));
        aliases.filter_map(|alias| self.leaves.iter().position(|leaf| leaf.alias == alias)).sorted().dedup().collect()
    }

    /// Whether `expr` can be computed while one leaf is scanned, and so be a variable.
    pub fn is_value(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Column(_)) || (self.leaves_of(expr).len() <= 1 && self.is_total(expr))
    }

    /// Whether two expressions can be variables of one domain, in which codes compare as SQL compares the values.
    pub fn share_codes(&self, left: &Expr, right: &Expr) -> bool {
        let data_type = |expr: &Expr| expr.get_type(self.schema()).ok().filter(|_| self.is_value(expr));
        data_type(left).is_some_and(|own| !own.is_nested() && Some(own) == data_type(right))
    }
}

/// Whether there is a join below, with nothing but operators that dissolve between.
pub fn reaches_join(mut plan: &LogicalPlan) -> bool {
    loop {
        plan = match plan {
            LogicalPlan::Join(_) => return true,
            LogicalPlan::Unnest(unnest) => &unnest.input,
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => plan.inputs()[0],
            LogicalPlan::Aggregate(aggregate) if is_distinct(aggregate) => &aggregate.input,
            _ => return false,
        }
    }
}
