//! The rows of `sharpcq_explain`.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::common::Result;
use itertools::Itertools;
use serde::Serialize;
use sharpcq_core::count::{Analysis, PlanKind};
use sharpcq_core::decompose::Widths;

use super::dot::dot;
use super::first_choice::FirstChoice;
use super::json::json;
use super::picture::{Picture, names};
use super::text::formula;
use crate::plan::Spec;

pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let fields = |names: &[&str], data_type: DataType| {
        names.iter().map(|name| Field::new(*name, data_type.clone(), true)).collect_vec()
    };
    let fields = [
        fields(&["aggregate", "strategy", "reason", "query"], DataType::Utf8),
        fields(&["atoms", "core_atoms", "hypertree_width", "star_size", "sharp_width"], DataType::Int64),
        fields(&["fractional_width"], DataType::Float64),
        fields(&["hybrid_width", "degree"], DataType::Int64),
        fields(&["promoted", "unproven", "json", "dot", "sql"], DataType::Utf8),
    ];
    Arc::new(Schema::new(fields.concat()))
});

/// What the planner decided, with its reason unless the data decides.
pub enum Verdict {
    Stock(String),
    Relational(String),
    Count,
}

#[derive(Default, Serialize)]
pub struct Row {
    aggregate: Option<String>,
    strategy: &'static str,
    reason: String,
    query: Option<String>,
    atoms: Option<usize>,
    core_atoms: Option<usize>,
    hypertree_width: Option<usize>,
    star_size: Option<usize>,
    sharp_width: Option<usize>,
    fractional_width: Option<f64>,
    hybrid_width: Option<usize>,
    degree: Option<usize>,
    promoted: Option<String>,
    /// The columns whose search ran out of budget.
    unproven: Option<String>,
    json: Option<String>,
    dot: Option<String>,
    sql: Option<String>,
}

impl Row {
    pub fn unrecognized(reason: String) -> Self {
        Self { strategy: "stock", reason, ..Self::default() }
    }

    /// `analysis` is `None` if the task's data cannot be read apart from its statement.
    pub fn new(
        spec: &Spec,
        position: usize,
        verdict: &Verdict,
        analysis: Option<Analysis>,
        sql: Option<String>,
    ) -> Self {
        let task = &spec.plan.tasks[position];
        let (query, widths) = (&task.query, Widths::new(&task.written, &task.query));
        let (decomposition, promoted) = match &analysis {
            Some(analysis) => (analysis.decomposition.clone(), analysis.promoted),
            None => {
                let first = FirstChoice::new(spec, position);
                (first.decomposition, first.promoted)
            }
        };
        let picture = Picture { query, decomposition: &decomposition, promoted };
        let (width, vars) = (picture.width(), names(query, promoted).join(", "));
        let costs = analysis.as_ref().and_then(|analysis| Some((analysis.costs.0, analysis.costs.1?)));
        let (strategy, reason) = match (verdict, costs) {
            (Verdict::Stock(reason), _) => ("stock", reason.clone()),
            (Verdict::Relational(reason), _) => ("relational", reason.clone()),
            _ if spec.options.kind == PlanKind::Structural => ("structural", "forced by sharpcq.strategy".into()),
            _ if spec.options.kind == PlanKind::Hybrid => ("hybrid", "forced by sharpcq.strategy".into()),
            (_, Some((structural, hybrid))) => (
                "hybrid",
                format!("witness sets over {vars} cost about {hybrid:.1e}, the structural plan {structural:.1e}"),
            ),
            _ if !promoted.is_empty() => {
                ("hybrid", format!("the free variables fix {vars}, which leaves width {width}"))
            }
            _ if width == 1 => ("structural", "width 1: one pass over each atom".into()),
            _ => ("structural", format!("width {width}, and no promotion of variables is cheaper")),
        };

        let optimum = analysis.map(|analysis| analysis.optimum);
        let proven = [
            ("core_atoms", !task.core_cut_short),
            ("hypertree_width", widths.hypertree.proven),
            ("star_size", widths.star_size.proven),
            ("sharp_width", widths.sharp.proven),
            ("fractional_width", widths.fractional.proven),
            ("hybrid_width", optimum.as_ref().is_none_or(|optimum| optimum.width.proven)),
            ("degree", optimum.as_ref().is_none_or(|optimum| optimum.degree.proven)),
        ];
        Self {
            aggregate: Some(task.label.clone()),
            strategy,
            reason: std::iter::once(&reason).chain(&spec.notes).join("; "),
            query: Some(formula(&task.written)),
            atoms: Some(task.written.atoms.len()),
            core_atoms: Some(task.written.atoms.len() - task.dropped.len()),
            hypertree_width: Some(widths.hypertree.value),
            star_size: Some(widths.star_size.value),
            sharp_width: Some(widths.sharp.value),
            fractional_width: Some(widths.fractional.value),
            hybrid_width: optimum.as_ref().map(|optimum| optimum.width.value),
            degree: optimum.as_ref().map(|optimum| optimum.degree.value),
            promoted: optimum.map(|optimum| names(query, optimum.promoted).join(", ")),
            unproven: Some(proven.iter().filter(|(_, proven)| !proven).map(|(column, _)| column).join(", ")),
            json: Some(json(task, &picture).to_string()),
            dot: Some(dot(task, &picture)),
            sql,
        }
    }
}

pub fn to_batch(rows: &[Row]) -> Result<RecordBatch> {
    let mut decoder = ReaderBuilder::new(Arc::clone(&SCHEMA)).build_decoder()?;
    decoder.serialize(rows)?;
    Ok(decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(Arc::clone(&SCHEMA))))
}
