//! Serialises our operators. Coordinator and workers must run the same build, so the bytes are no stored format.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, config_err, internal_err, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::deal::{DealExec, Routes};
use super::stages::position;
use super::text::{TextExec, TextOptions};
use crate::exec::{HostExpr, Job, SharpCountExec};
use crate::plan::Spec;

/// The version of this crate, and a fingerprint of its sources. A worker refuses the plans of any other build.
pub const BUILD: &str = concat!(env!("CARGO_PKG_VERSION"), "+", env!("SHARPCQ_FINGERPRINT"));

#[derive(Serialize, Deserialize)]
enum Kind {
    Count(Arc<Spec>),
    Deal(Arc<Routes>),
    Text(TextOptions),
}

#[derive(Clone, PartialEq, Message)]
struct Operator {
    #[prost(string, tag = "1")]
    build: String,
    /// A [`Kind`], as JSON.
    #[prost(bytes, tag = "2")]
    kind: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    schema: Option<protobuf::Schema>,
    #[prost(message, repeated, tag = "4")]
    exprs: Vec<protobuf::PhysicalExprNode>,
    /// The arguments of each expression.
    #[prost(message, repeated, tag = "5")]
    arguments: Vec<protobuf::Schema>,
}

#[derive(Debug)]
pub struct Codec;

fn external(error: impl std::error::Error + Send + Sync + 'static) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let (kind, exprs) = match (node.downcast_ref(), node.downcast_ref(), node.downcast_ref()) {
            (Some(SharpCountExec { job, .. }), ..) => (Kind::Count(Arc::clone(&job.spec)), &job.exprs[..]),
            (_, Some(DealExec { routes, .. }), _) => (Kind::Deal(Arc::clone(routes)), &[][..]),
            (.., Some(TextExec { options, .. })) => (Kind::Text(options.clone()), &[][..]),
            _ => return not_impl_err!("{} is not one of our operators", node.name()),
        };
        let operator = Operator {
            build: BUILD.into(),
            kind: serde_json::to_vec(&kind).map_err(external)?,
            schema: Some(node.schema().as_ref().try_into()?),
            exprs: exprs.iter().map(|own| converter.physical_expr_to_proto(&own.expr, self)).collect::<Result<_>>()?,
            arguments: exprs.iter().map(|own| own.arguments.as_ref().try_into()).collect::<Result<_, _>>()?,
        };
        operator.encode(buffer).map_err(external)
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        task: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Operator { build, kind, schema, exprs, arguments } = Operator::decode(buffer).map_err(external)?;
        if build != BUILD {
            return config_err!(
                "the plan is from another build of datafusion-sharpcq, {build}: this worker runs {BUILD}"
            );
        }
        let spec = match (serde_json::from_slice(&kind).map_err(external)?, inputs) {
            (Kind::Count(spec), _) => spec,
            (Kind::Deal(routes), [input]) => return Ok(Arc::new(DealExec::new(Arc::clone(input), routes))),
            (Kind::Text(options), [scan]) => return Ok(Arc::new(TextExec { scan: options.restore(scan)?, options })),
            _ => return internal_err!("an operator has {} inputs in place of one", inputs.len()),
        };
        let context = PhysicalPlanDecodeContext::new(task, self);
        let exprs = exprs.iter().zip(&arguments).map(|(expr, arguments)| {
            let arguments = Arc::new(Schema::try_from(arguments)?);
            Ok(HostExpr { expr: converter.proto_to_physical_expr(expr, &arguments, &context)?, arguments })
        });
        let schema = Arc::new(Schema::try_from(&schema.unwrap_or_default())?);
        Ok(Arc::new(SharpCountExec::new(Job::new(
            spec,
            exprs.collect::<Result<_>>()?,
            inputs.to_vec(),
            schema,
            position,
        ))))
    }
}
