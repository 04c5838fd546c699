//! The outcome for an aggregate that cannot be read as counting queries.

use datafusion::common::DataFusionError;

/// Why an aggregate is left to DataFusion.
#[derive(Debug)]
pub struct Declined(pub String);

impl From<DataFusionError> for Declined {
    fn from(error: DataFusionError) -> Self {
        Self(error.strip_backtrace())
    }
}

pub type Result<T, E = Declined> = std::result::Result<T, E>;

pub fn decline<T>(reason: impl Into<String>) -> Result<T> {
    Err(Declined(reason.into()))
}
