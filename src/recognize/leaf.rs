//! The leaves of a join: any plan that is not itself flattened.
//!
//! ```sql
//! (SELECT src, dst + 1 AS next FROM edges WHERE weight > 0) e
//! ```
//!
//! A leaf is read as filters and expressions over a *base*, here the table `edges`, so that leaves over the same base
//! can be told to be the same relation. A base that is no table is opaque: it runs as DataFusion plans it.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, Result, TableReference};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, TableScan, binary_expr};

use super::expr::{inline, is_movable};
use crate::identity::{TableIdentity, has_join, is_repeatable, is_same_plan};
use crate::plan::Compared;

pub struct Leaf {
    /// Unique within the query. The leaf's columns are qualified by it.
    pub alias: String,
    pub base: Base,
    /// Over the base, innermost first.
    pub filters: Vec<Expr>,
    /// The leaf's columns, and the expression over the base for each.
    pub schema: DFSchema,
    pub columns: Vec<Expr>,
    /// The plan that the leaf was made from.
    pub plan: LogicalPlan,
    pub outer: Option<Outer>,
}

/// The condition of the outer join that makes a leaf optional.
#[derive(Clone)]
pub struct Outer {
    pub anchor: usize,
    /// Pairs of an expression over the anchor and one over the leaf.
    pub keys: Vec<(Expr, Expr)>,
    pub null_equal: bool,
    pub filter: Option<OuterFilter>,
}

/// The part of that condition that is not keys. With one, keys may read any leaves of the kept side.
#[derive(Clone)]
pub struct OuterFilter {
    pub conditions: Vec<Expr>,
    /// `None` if padding cannot express the join.
    pub flagged: Option<Flagged>,
    /// Whether the rows that match are read, and not only that there is one.
    pub keeps_rows: bool,
}

/// An outer join as padding expresses it.
#[derive(Clone)]
pub struct Flagged {
    /// They read the anchor alone, and the last is the flag.
    pub keys: Vec<(Expr, Expr)>,
    pub inequalities: Vec<Compared<Expr>>,
    /// Each of these as the user spelled it.
    pub names: Vec<String>,
}

impl Outer {
    pub fn flagged(&self) -> Option<&Flagged> {
        self.filter.as_ref()?.flagged.as_ref()
    }

    /// The keys on which the leaf is padded.
    pub fn padded_keys(&self) -> &[(Expr, Expr)] {
        self.flagged().map_or(&self.keys, |flagged| &flagged.keys)
    }

    /// The conditions of an inner join that gives the rows with a match.
    pub fn conditions(&self) -> Vec<Expr> {
        let op = if self.null_equal { Operator::IsNotDistinctFrom } else { Operator::Eq };
        let keys = self.keys.iter().map(|(theirs, own)| binary_expr(theirs.clone(), op, own.clone()));
        keys.chain(self.filter.iter().flat_map(|filter| filter.conditions.clone())).collect()
    }
}

/// Expressions over a base name its columns without a qualifier: by their names in a table, else by [`position`].
#[derive(Clone)]
pub enum Base {
    Table(TableScan),
    Opaque(LogicalPlan),
}

pub fn position(index: usize) -> Expr {
    Expr::Column(Column::new_unqualified(format!("c{index}")))
}

impl Leaf {
    pub fn new(plan: &LogicalPlan, alias: String) -> Result<Self> {
        let (base, filters, columns) = read_base(plan)?;
        let mut names: Vec<String> = vec![];
        let fields = plan.schema().fields().iter().map(|field| {
            names.push(unique(field.name(), |name| names.iter().any(|taken| taken == name)));
            let field = field.as_ref().clone().with_name(&names[names.len() - 1]).with_nullable(true);
            (Some(TableReference::bare(alias.as_str())), Arc::new(field))
        });
        let schema = DFSchema::new_with_metadata(fields.collect(), Default::default())?;
        Ok(Self { alias, base, filters, schema, columns, plan: plan.clone(), outer: None })
    }

    /// References to the leaf's columns.
    pub fn outputs(&self) -> Vec<Expr> {
        self.schema.columns().into_iter().map(Expr::Column).collect()
    }

    /// The leaf's plan, with the columns named as in its schema.
    pub fn named_plan(&self) -> Result<LogicalPlan> {
        let names = self.schema.fields().iter().map(|field| field.name());
        let columns = self.plan.schema().columns().into_iter().zip(names).map(|(c, name)| Expr::Column(c).alias(name));
        LogicalPlanBuilder::from(self.plan.clone())
            .project(columns)?
            .alias(TableReference::bare(self.alias.as_str()))?
            .build()
    }

    /// The operator that kept the leaf from being flattened, if it hides a join.
    pub fn obstacle(&self) -> Option<String> {
        let Base::Opaque(plan) = &self.base else { return None };
        has_join(plan).then(|| match plan {
            _ if plan.expressions().iter().any(Expr::is_volatile) => {
                "a volatile function: call it after the count".into()
            }
            LogicalPlan::Join(join) if join.join_type == JoinType::Full => {
                "a FULL JOIN: count and group by plain columns, or by the COALESCE of its keys".into()
            }
            LogicalPlan::Join(_) => {
                "a join whose condition cannot be moved: compute what may fail in a table of its own".into()
            }
            LogicalPlan::Window(_) => "a window function".into(),
            LogicalPlan::Aggregate(_) => "an aggregate".into(),
            LogicalPlan::Union(_) => "a UNION".into(),
            LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => "a LIMIT or ORDER BY".into(),
            other => format!("the operator {}", other.display().to_string().split(':').next().unwrap_or_default()),
        })
    }
}

/// `name`, or `name` with the first suffix that is not taken.
pub fn unique(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let suffixed = (2..).map(|suffix| format!("{name}_{suffix}"));
    std::iter::once(name.to_string()).chain(suffixed).find(|name| !is_taken(name)).unwrap_or_default()
}

/// The name that the user knows a plan by.
pub fn name_of(mut plan: &LogicalPlan) -> Option<&str> {
    loop {
        plan = match plan {
            LogicalPlan::SubqueryAlias(alias) if !alias.alias.table().starts_with("__") => {
                return Some(alias.alias.table());
            }
            LogicalPlan::TableScan(scan) => return Some(scan.table_name.table()),
            other => match other.inputs()[..] {
                [input] => input,
                _ => return None,
            },
        }
    }
}

/// The base below the filters and projections at the top of `plan`, those filters, and the plan's columns.
fn read_base(plan: &LogicalPlan) -> Result<(Base, Vec<Expr>, Vec<Expr>)> {
    let (mut layers, mut bottom) = (vec![], plan);
    while let Some(input) = match bottom {
        LogicalPlan::SubqueryAlias(alias) => Some(&alias.input),
        LogicalPlan::Projection(projection) if projection.expr.iter().all(is_movable) => Some(&projection.input),
        LogicalPlan::Filter(filter) if is_movable(&filter.predicate) => Some(&filter.input),
        _ => None,
    } {
        layers.push(std::mem::replace(&mut bottom, input));
    }
    let opaque = |plan: &LogicalPlan| -> (Base, Vec<Expr>, Vec<Expr>) {
        (Base::Opaque(plan.clone()), vec![], (0..plan.schema().fields().len()).map(position).collect())
    };
    let (mut base, mut filters, mut columns) = match bottom {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() && scan.filters.iter().all(is_movable) => {
            let columns = scan.projected_schema.columns().into_iter().map(Expr::Column).map(unnormalize_col);
            let filters = scan.filters.iter().cloned().map(unnormalize_col).collect();
            (Base::Table(TableScan { filters, ..scan.clone() }), vec![], columns.collect())
        }
        _ => opaque(bottom),
    };
    for layer in layers.into_iter().rev() {
        let schema = layer.inputs()[0].schema();
        let inlined = layer
            .expressions()
            .iter()
            .map(|expr| inline(expr, schema, &columns))
            .collect::<Result<Option<Vec<_>>>>()?;
        match (layer, inlined) {
            (LogicalPlan::Projection(_), Some(exprs)) => columns = exprs,
            (_, Some(exprs)) => filters.extend(exprs),
            (_, None) => (base, filters, columns) = opaque(layer),
        }
    }
    Ok((base, filters, columns))
}

impl Base {
    /// Whether both give the same rows, but for the filters pushed into a table scan.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Table(a), Self::Table(b)) => TableIdentity::of(a) == TableIdentity::of(b),
            (Self::Opaque(a), Self::Opaque(b)) => is_same_plan(a, b) && is_repeatable(a),
            _ => false,
        }
    }

    pub fn pushed_filters(&self) -> &[Expr] {
        match self {
            Self::Table(scan) => &scan.filters,
            Self::Opaque(_) => &[],
        }
    }
}
