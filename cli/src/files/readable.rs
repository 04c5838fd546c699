//! A file that one of DataFusion's readers can stream.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::avro::AvroFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;

pub struct Readable {
    /// The user's file, or a copy.
    pub path: PathBuf,
    pub format: Format,
    /// `None` where the file holds its own schema.
    pub schema: Option<SchemaRef>,
    /// How the file is written, if that had to be detected.
    pub description: Option<String>,
    /// What else the user should know, a line each.
    pub remarks: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Parquet,
    Arrow,
    Avro,
    Json(FileCompressionType),
    Csv { delimiter: u8, has_header: bool, is_multiline: bool, compression: FileCompressionType },
}

impl Format {
    pub fn reader(self, state: &SessionState) -> Arc<dyn FileFormat> {
        match self {
            Self::Parquet => Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet)),
            Self::Arrow => Arc::new(ArrowFormat),
            Self::Avro => Arc::new(AvroFormat),
            Self::Json(compression) => Arc::new(JsonFormat::default().with_file_compression_type(compression)),
            Self::Csv { delimiter, has_header, is_multiline, compression } => {
                let format = CsvFormat::default().with_delimiter(delimiter).with_has_header(has_header);
                Arc::new(format.with_newlines_in_values(is_multiline).with_file_compression_type(compression))
            }
        }
    }
}
