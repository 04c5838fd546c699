//! What is wrong with a file, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;

pub type Result<T> = std::result::Result<T, Problem>;

#[derive(Clone, Debug)]
pub struct Problem {
    /// Which one, if the table has several.
    file: Option<PathBuf>,
    line: Option<u64>,
    /// The cause and, where there is one, the option that settles it.
    message: String,
}

impl Problem {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { file: None, line: None, message: message.to_string() }
    }

    pub fn at(line: u64, message: impl fmt::Display) -> Self {
        Self { file: None, line: Some(line), message: message.to_string() }
    }

    /// The same in `file`, unless it is known to be in another.
    pub fn of(self, file: &Path) -> Self {
        Self { file: self.file.or_else(|| Some(file.to_owned())), ..self }
    }

    /// `path` is that of the table.
    pub fn in_file(&self, path: &Path) -> DataFusionError {
        let path = self.file.as_deref().unwrap_or(path);
        let separator = if self.line.is_some() { ',' } else { ':' };
        DataFusionError::Execution(format!("{}{separator} {self}", path.display()))
    }
}

/// Maps `items`, and says in which `file` a problem is.
pub fn each<'a, I, T>(
    items: &'a [I],
    file: impl Fn(&'a I) -> &'a PathBuf,
    mut map: impl FnMut(&'a I) -> Result<T>,
) -> Result<Vec<T>> {
    items.iter().map(|item| map(item).map_err(|problem| problem.of(file(item)))).collect()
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
