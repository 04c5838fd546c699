//! Everything about a case but its statement: the tables, where they are, and the session.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use datafusion_sharpcq::SharpCqBuilderExt;
use itertools::Itertools;

use super::brute_force::Row;
use super::choices::{Choices, Draw};
use super::keys::{KEY_TYPES, KeyType};
use super::settings::{FAR_REACHING, SETTINGS, Setting};
use super::syntax::{COLUMNS, TABLES, Type};
use super::value::Value;

const PLAIN_FLOATS: [f64; 4] = [1.0, 2.0, 0.5, -1.0];
const SPECIAL_FLOATS: [f64; 7] = [1.0, -0.0, 0.0, f64::INFINITY, -1.0, f64::NEG_INFINITY, f64::NAN];

#[derive(Clone)]
pub struct World {
    pub key: &'static KeyType,
    pub tables: Vec<Vec<Row>>,
    /// The rows of a partition in memory, or of a row group.
    chunk: usize,
    pub is_parquet: bool,
    /// Whether schemas and fields have metadata, and columns without a NULL are declared so.
    is_described: bool,
    partitions: usize,
    batch_size: usize,
    pub settings: Vec<Setting>,
    pub memory_limit: Option<usize>,
    workers: usize,
    /// Whether tables count as large enough to be divided among the workers.
    is_spread: bool,
}

/// Whether a session has ever had the extension. One that is switched off still has its rules.
#[derive(Clone, Copy, PartialEq)]
pub enum Extension {
    With,
    Without,
}

fn random_table(choices: &mut Choices, keys: usize, floats: &[f64]) -> Vec<Row> {
    let (is_empty, values, has_nulls) = (!choices.mostly(14), 2 + choices.below(3), choices.mostly(4));
    // Now and then a value is far away, so that the column needs a hash table.
    let far = if choices.one_in(4) { 1_000_000 } else { 2 };
    let value = |choices: &mut Choices, name| match (choices.one_in(7) && has_nulls, Type::of(name)) {
        (true, _) => Value::Null,
        (_, Type::Integer) => Value::Integer([0, 1, far, 3][choices.below(values)]),
        (_, Type::Key) => Value::Key(choices.below(keys)),
        (_, Type::Float) => Value::Float(choices.pick(floats)),
    };
    let row = |choices: &mut Choices| COLUMNS.iter().map(|&name| choices.part(|own| value(own, name))).collect();
    (0..7).filter_map(|_| choices.part(|own| own.mostly(3).then(|| row(own)))).filter(|_| !is_empty).collect()
}

impl World {
    /// In memory, and with DataFusion's own settings.
    pub fn ordinary(choices: &mut Choices) -> Self {
        let key = &KEY_TYPES[choices.below(KEY_TYPES.len())];
        let floats = if choices.one_in(2) { &SPECIAL_FLOATS[..] } else { &PLAIN_FLOATS };
        Self {
            key,
            tables: TABLES.iter().map(|_| choices.part(|own| random_table(own, key.values.len(), floats))).collect(),
            chunk: choices.pick(&[8, 3, 2, 1]),
            is_parquet: false,
            is_described: choices.one_in(3),
            partitions: 1 + choices.below(3),
            batch_size: choices.pick(&[8192, 3, 1]),
            settings: vec![],
            memory_limit: None,
            workers: 0,
            is_spread: false,
        }
    }

    pub fn any(choices: &mut Choices) -> Self {
        let mut world = choices.part(Self::ordinary);
        world.workers =
            choices.maybe(10, |own| own.pick(&[2, 4, 3, 1])).filter(|_| cfg!(feature = "cluster")).unwrap_or(0);
        let is_storable = !matches!(world.key.values.data_type(), DataType::Interval(_));
        world.is_parquet = choices.one_in(if world.workers > 0 { 2 } else { 4 }) && is_storable;
        world.is_spread = choices.mostly(4) && world.workers > 0;
        world.memory_limit = choices.maybe(8, |own| 1 << own.pick(&[26, 22, 19, 17, 15]));
        let far_reaching =
            choices.some(2, 6, |own| own.pick(&FAR_REACHING)).into_iter().map(|(key, value)| (key.into(), value));
        world.settings = far_reaching.chain(choices.some(3, 6, |own| own.pick(&SETTINGS))).collect();
        // These can make a join loop forever, or abort the process. `every_setting` still tries them.
        let is_dangerous = |key: &str| key.ends_with("piecewise_merge_join") || key.ends_with("min_key_density");
        world.settings.retain(|(key, _)| !is_dangerous(key));
        world
    }

    fn batch(&self, table: usize) -> RecordBatch {
        let metadata = || HashMap::from_iter(self.is_described.then(|| ("about".to_owned(), "a test".to_owned())));
        let column = |(position, &name): (usize, &char)| {
            let values = self.tables[table].iter().map(|row| Some(row[position]).filter(|value| !value.is_null()));
            let key = |value| if let Value::Key(key) = value { key as u32 } else { panic!("{value:?} is no key") };
            let array: ArrayRef = match Type::of(name) {
                Type::Integer => Arc::new(Int64Array::from_iter(values.map(|own| own.map(|own| own.float() as i64)))),
                Type::Float => Arc::new(Float64Array::from_iter(values.map(|own| own.map(Value::float)))),
                Type::Key => {
                    take(&self.key.values, &UInt32Array::from_iter(values.map(|own| own.map(key))), None).unwrap()
                }
            };
            let is_nullable = !self.is_described || array.logical_null_count() > 0;
            (Field::new(name, array.data_type().clone(), is_nullable).with_metadata(metadata()), array)
        };
        let (fields, columns): (Vec<_>, Vec<_>) = COLUMNS.iter().enumerate().map(column).unzip();
        RecordBatch::try_new(Arc::new(Schema::new_with_metadata(fields, metadata())), columns).unwrap()
    }

    /// Parquet files go to `folder`.
    pub async fn session(&self, extension: Extension, folder: &Path) -> Result<SessionContext> {
        let mut config = SessionConfig::new().with_target_partitions(self.partitions).with_batch_size(self.batch_size);
        self.settings.iter().try_for_each(|(key, value)| config.options_mut().set(key, value))?;
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(bytes) = self.memory_limit {
            runtime = runtime.with_memory_limit(bytes, 1.0);
        }
        let builder = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_default_features();
        let builder = match extension {
            Extension::Without => builder,
            #[cfg(feature = "cluster")]
            Extension::With if self.workers > 0 => super::workers::coordinate(builder, self.workers),
            Extension::With => builder.with_sharpcq(),
        };
        let ctx = SessionContext::new_with_state(builder.build());
        if self.is_spread && extension == Extension::With {
            ctx.sql("SET distributed.file_scan_config_bytes_per_partition = 1").await?;
        }
        for (table, name) in TABLES.into_iter().enumerate() {
            let (batch, path) = (self.batch(table), folder.join(name).with_extension("parquet"));
            if !self.is_parquet {
                let starts = (0..batch.num_rows()).step_by(self.chunk);
                let partitions = starts.map(|start| vec![batch.slice(start, self.chunk.min(batch.num_rows() - start))]);
                let partitions = partitions.pad_using(1, |_| vec![]).collect();
                ctx.register_table(name, Arc::new(MemTable::try_new(batch.schema(), partitions)?))?;
                continue;
            }
            if !path.exists() {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
                let properties = properties.set_max_row_group_row_count(Some(self.chunk)).build();
                let mut writer = ArrowWriter::try_new(File::create(&path)?, batch.schema(), Some(properties))?;
                writer.write(&batch)?;
                writer.close()?;
            }
            ctx.register_parquet(name, path.to_string_lossy(), ParquetReadOptions::default()).await?;
        }
        Ok(ctx)
    }

    /// A value as Arrow prints it.
    pub fn show(&self, value: Value) -> String {
        match value {
            Value::Null => "NULL".into(),
            Value::Truth(truth) => truth.to_string(),
            Value::Integer(value) => value.to_string(),
            Value::Key(key) => array_value_to_string(&self.key.values, key).unwrap(),
            Value::Float(value) => array_value_to_string(&Float64Array::from(vec![value]), 0).unwrap(),
        }
    }
}

/// As SQL, with what has no SQL in comments.
impl Display for World {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let notes = [
            self.is_parquet.then(|| "in Parquet".into()),
            Some(format!("chunks of {} rows", self.chunk)),
            self.is_described.then(|| "with metadata and NOT NULL".into()),
            self.memory_limit.map(|bytes| format!("{bytes} bytes of memory")),
            (self.workers > 0).then(|| format!("{} workers", self.workers)),
            self.is_spread.then(|| "files count as large".into()),
        ];
        writeln!(f, "-- {}", notes.iter().flatten().join(", "))?;
        write!(f, "SET datafusion.execution.target_partitions = {};", self.partitions)?;
        writeln!(f, " SET datafusion.execution.batch_size = {};", self.batch_size)?;
        self.settings.iter().try_for_each(|(key, value)| writeln!(f, "SET {key} = '{value}';"))?;
        let literal = |value: &Value| match value {
            Value::Key(_) | Value::Float(_) => format!("'{}'", self.show(*value)),
            other => self.show(*other),
        };
        let key = self.key.values.data_type();
        for (name, rows) in TABLES.iter().zip(&self.tables) {
            let values = rows.iter().map(|row| format!("({})", row.iter().map(literal).join(", "))).join(", ");
            let (values, rest) =
                if rows.is_empty() { ("(0, 0, 0, NULL, NULL)", " LIMIT 0") } else { (&values[..], "") };
            let columns = format!("a::BIGINT a, b::BIGINT b, c::BIGINT c, arrow_cast(k, '{key}') k, f::DOUBLE f");
            writeln!(f, "CREATE TABLE {name} AS SELECT {columns} FROM (VALUES {values}) v(a, b, c, k, f){rest};")?;
        }
        Ok(())
    }
}
