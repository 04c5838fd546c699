//! Serialises the operator. Coordinator and workers must run the same version, so the bytes are no stored format.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, exec_err, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf;
use prost::Message;

use super::stages::position;
use crate::exec::{HostExpr, Job, SharpCountExec};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, PartialEq, Message)]
struct Operator {
    #[prost(string, tag = "1")]
    version: String,
    /// As JSON.
    #[prost(bytes, tag = "2")]
    spec: Vec<u8>,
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
        let Some(count) = node.downcast_ref::<SharpCountExec>() else {
            return not_impl_err!("{} is not a count", node.name());
        };
        let operator = Operator {
            version: VERSION.into(),
            spec: serde_json::to_vec(&count.job.spec).map_err(external)?,
            schema: Some(count.schema().as_ref().try_into()?),
            exprs: count
                .job
                .exprs
                .iter()
                .map(|own| converter.physical_expr_to_proto(&own.expr, self))
                .collect::<Result<_>>()?,
            arguments: count.job.exprs.iter().map(|own| own.arguments.as_ref().try_into()).collect::<Result<_, _>>()?,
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
        let Operator { version, spec, schema, exprs, arguments } = Operator::decode(buffer).map_err(external)?;
        if version != VERSION {
            return exec_err!(
                "the plan is from version {version} of datafusion-sharpcq, and this worker runs {VERSION}"
            );
        }
        let context = PhysicalPlanDecodeContext::new(task, self);
        let exprs = exprs.iter().zip(&arguments).map(|(expr, arguments)| {
            let arguments = Arc::new(Schema::try_from(arguments)?);
            Ok(HostExpr { expr: converter.proto_to_physical_expr(expr, &arguments, &context)?, arguments })
        });
        let schema = Arc::new(Schema::try_from(&schema.unwrap_or_default())?);
        let spec = serde_json::from_slice(&spec).map_err(external)?;
        Ok(Arc::new(SharpCountExec::new(Job::new(
            spec,
            exprs.collect::<Result<_>>()?,
            inputs.to_vec(),
            schema,
            position,
        ))))
    }
}
