//! What is wrong with a file, and where.

use std::path::Path;
use std::{fmt, io};

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;

pub type Result<T> = std::result::Result<T, Problem>;

#[derive(Clone, Debug)]
pub struct Problem {
    line: Option<u64>,
    /// The cause and, where there is one, the option that settles it.
    message: String,
}

impl Problem {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { line: None, message: message.to_string() }
    }

    pub fn at(line: u64, message: impl fmt::Display) -> Self {
        Self { line: Some(line), message: message.to_string() }
    }

    pub fn in_file(&self, path: &Path) -> DataFusionError {
        let separator = if self.line.is_some() { ',' } else { ':' };
        DataFusionError::Execution(format!("{}{separator} {self}", path.display()))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Problem {}

/// A reader reports a problem inside an I/O error.
impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::new)
    }
}

impl From<csv::Error> for Problem {
    fn from(error: csv::Error) -> Self {
        let message = error.to_string();
        match error.into_kind() {
            csv::ErrorKind::Io(error) => error.into(),
            _ => Self::new(message),
        }
    }
}

impl From<ArrowError> for Problem {
    fn from(error: ArrowError) -> Self {
        Self::new(error)
    }
}

impl From<DataFusionError> for Problem {
    fn from(error: DataFusionError) -> Self {
        Self::new(error)
    }
}
