//! JSON: objects one after another, on lines of their own or not, or in one array.
//!
//! One pass over the [`objects`] of all files finds their [`shape`]. A file that is not JSON Lines of just that shape is
//! then copied as such.

mod objects;
mod shape;

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use itertools::Itertools;

use self::objects::Objects;
use self::shape::Shape;
use super::input_file::{InputFile, Text};
use super::limits::check_columns;
use super::merge::{Likeness, check_names};
use super::options::ReadOptions;
use super::problem::{Problem, Result, each};
use super::readable::{Format, Readable};

/// What a pass over one file finds.
struct Survey<'a> {
    text: Text<'a>,
    shape: Shape,
    form: &'static str,
    is_lines: bool,
}

pub fn examine(inputs: &[InputFile], options: &ReadOptions) -> Result<Vec<Readable>> {
    let surveys = each(inputs, |input| &input.name, |input| Survey::take(input.text(options.encoding)?))?;
    let names = surveys.iter().map(|own| (own.text.input.name.as_path(), own.shape.names().collect())).collect_vec();
    check_names(&names, options.likeness(Likeness::Overlapping))?;
    let mut all = Shape::Null;
    surveys.iter().for_each(|own| all.widen(own.shape.clone()));
    if all.names().next().is_none() {
        return Err(Problem::new("the file has no fields; a table needs objects such as {\"id\": 1}"));
    }
    let schema = Arc::new(Schema::new(all.fields()));
    let readable = |own: &Survey| {
        let (input, altered) = (own.text.input, own.shape.altered_in(&all));
        let (path, compression) = match own.is_lines && own.text.is_plain_utf8() && altered.is_empty() {
            true => (input.path.clone(), input.compression),
            false => (write_copy(&own.text, &all)?, FileCompressionType::UNCOMPRESSED),
        };
        let remark = |name| format!("values in {name} are read as text, since no other type holds them all");
        Ok(Readable {
            path,
            format: Format::Json(compression),
            schema: Some(Arc::clone(&schema)),
            description: Some(format!("{}, {}", own.form, own.text.describe())),
            remarks: altered.into_iter().map(remark).collect(),
        })
    };
    each(&surveys, |own| &own.text.input.name, readable)
}

impl<'a> Survey<'a> {
    fn take(text: Text<'a>) -> Result<Self> {
        let (mut objects, mut shape) = (Objects::new(&text)?, Shape::Null);
        while let Some((line, object)) = objects.next()? {
            let mut new_fields = 0;
            shape.observe(object, &mut new_fields).map_err(|error| objects::located(line, &error))?;
            if new_fields > 0 {
                check_columns(
                    shape.size(),
                    "keys that are data belong in values, as in {\"key\": \"a\", \"value\": 1}",
                )?;
            }
        }
        let (form, is_lines) = (objects.form(), objects.is_lines());
        drop(objects);
        Ok(Self { text, shape, form, is_lines })
    }
}

fn write_copy(text: &Text, shape: &Shape) -> Result<PathBuf> {
    let (file, path) = text.input.copies.create()?;
    let (mut objects, mut out, mut row) = (Objects::new(text)?, BufWriter::new(file), vec![]);
    while let Some((line, object)) = objects.next()? {
        row.clear();
        shape.write(object, &mut row).map_err(|error| objects::located(line, &error))?;
        row.push(b'\n');
        out.write_all(&row)?;
    }
    out.flush()?;
    Ok(path)
}
