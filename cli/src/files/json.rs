//! JSON Lines.

use std::io::BufRead;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use itertools::Itertools;
use serde_json::{Deserializer, Value};

use super::input_file::Text;
use super::problem::{Problem, Result};
use super::table::Readable;

pub fn examine(text: &Text) -> Result<Readable> {
    let schema = Arc::new(schema_of_all_lines(text)?);
    let mut report = vec![format!("JSON Lines, {}", text.describe())];
    let uniform = ReaderBuilder::new(schema.clone()).build(text.reader()?)?.all(|batch| batch.is_ok());
    if uniform && text.is_plain_utf8() {
        let format = Arc::new(JsonFormat::default().with_file_compression_type(text.input.compression));
        return Ok(Readable { path: text.input.path.clone(), format, schema: Some(schema), report });
    }
    if !uniform {
        report.push("fields that mix numbers with text are read as text".to_owned());
    }
    Ok(Readable { report, ..copy_as_arrow(text, schema)? })
}

fn schema_of_all_lines(text: &Text) -> Result<Schema> {
    let lines = text.reader()?.split(b'\n').zip(1..);
    let objects = lines.map(|(line, number)| objects_on_line(text, &line?, number)).flatten_ok();
    let schema = objects.process_results(|objects| infer_json_schema_from_iterator(objects.map(Ok)))??;
    if schema.fields().is_empty() { Err(Problem::new("the file has no fields")) } else { Ok(schema) }
}

/// There are several where lines end in a carriage return alone.
fn objects_on_line(text: &Text, line: &[u8], number: u64) -> Result<Vec<Value>> {
    let line = str::from_utf8(line).ok().filter(|line| !text.lost_characters(line));
    let line = line.ok_or_else(|| text.wrong_encoding(number))?;
    if number == 1 && line.trim_start().starts_with('[') {
        return Err(Problem::at(number, "this is a JSON array, not JSON Lines; jq -c '.[]' converts it"));
    }
    let broken = |cause: &str| Problem::at(number, format!("{cause}; JSON Lines has one complete object on each line"));
    let objects = Deserializer::from_str(line).into_iter().map(|value| match value {
        Ok(Value::Object(mut fields)) => {
            // As floats, ids beyond the range of a signed integer would lose digits.
            for value in fields.values_mut().filter(|value| value.is_u64() && !value.is_i64()) {
                *value = Value::String(value.to_string());
            }
            Ok(Value::Object(fields))
        }
        Ok(_) => Err(broken("this is not an object")),
        Err(error) => Err(broken(error.to_string().split(" at line ").next().unwrap_or_default())),
    });
    objects.collect()
}

fn copy_as_arrow(text: &Text, schema: SchemaRef) -> Result<Readable> {
    let (file, path) = text.input.copies.create()?;
    let mut writer = FileWriter::try_new_buffered(file, &schema)?;
    for batch in ReaderBuilder::new(schema).with_coerce_primitive(true).build(text.reader()?)? {
        writer.write(&batch?)?;
    }
    writer.finish()?;
    Ok(Readable::new(path, Arc::new(ArrowFormat)))
}
