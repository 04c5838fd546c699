//! `column = 'text'`, where the text fits in a view. Arrow takes several times as long, since it branches on the length of
//! each value.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::builder::make_view;
use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer};
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use multiversion::multiversion;

/// The longest text that a view holds itself.
const SHORT: usize = 12;

/// It is shown as the equality that it evaluates.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ShortText {
    equality: BinaryExpr,
    view: u128,
}

pub fn with_short_text(predicate: Arc<dyn PhysicalExpr>) -> Result<Transformed<Arc<dyn PhysicalExpr>>> {
    predicate.transform_up(|expr| {
        let own = expr.downcast_ref().and_then(ShortText::of);
        Ok(own.map_or(Transformed::no(expr), |own| Transformed::yes(Arc::new(own) as _)))
    })
}

impl ShortText {
    fn of(equality: &BinaryExpr) -> Option<Self> {
        let ScalarValue::Utf8View(Some(text)) = equality.right().downcast_ref::<Literal>()?.value() else {
            return None;
        };
        let fits = *equality.op() == Operator::Eq && equality.left().is::<Column>() && text.len() <= SHORT;
        fits.then(|| Self { equality: equality.clone(), view: make_view(text.as_bytes(), 0, 0) })
    }
}

impl fmt::Display for ShortText {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.equality.fmt(f)
    }
}

impl PhysicalExpr for ShortText {
    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let column = self.equality.left().evaluate(batch)?.into_array(batch.num_rows())?;
        let Some(column) = column.as_string_view_opt() else { return self.equality.evaluate(batch) };
        let bits = BooleanBuffer::new(Buffer::from_vec(matches(column.views(), self.view)), 0, column.len());
        Ok(ColumnarValue::Array(Arc::new(BooleanArray::new(bits, column.nulls().cloned()))))
    }

    fn return_field(&self, schema: &Schema) -> Result<FieldRef> {
        self.equality.return_field(schema)
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        self.equality.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn PhysicalExpr>>) -> Result<Arc<dyn PhysicalExpr>> {
        Arc::new(self.equality.clone()).with_new_children(children)
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.equality.fmt_sql(f)
    }
}

/// A bit for each of `views`.
#[multiversion(targets("x86_64+avx2"))]
fn matches(views: &[u128], wanted: u128) -> Vec<u8> {
    let byte = |eight: &[u128]| eight.iter().rfold(0, |bits, &view| bits << 1 | u8::from(view == wanted));
    let (eights, rest) = views.as_chunks::<8>();
    let mut bytes = vec![byte(rest); eights.len() + 1];
    bytes.iter_mut().zip(eights).for_each(|(own, eight)| *own = byte(eight));
    bytes
}
