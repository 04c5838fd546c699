//! A saving has not worked out, and the rows that it took are gone. The inputs must be read again, without any.

use std::fmt;

use datafusion::common::DataFusionError;

#[derive(Debug)]
pub struct StartOver;

impl StartOver {
    pub fn error() -> DataFusionError {
        DataFusionError::External(Box::new(Self))
    }

    pub fn is(error: &DataFusionError) -> bool {
        matches!(error.find_root(), DataFusionError::External(own) if own.is::<Self>())
    }
}

impl fmt::Display for StartOver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the inputs must be read again")
    }
}

impl std::error::Error for StartOver {}
