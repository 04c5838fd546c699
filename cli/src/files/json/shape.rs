//! The type of a JSON value: the narrowest that holds all that have been seen, and text where no other does.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use indexmap::IndexMap;
use serde_json::value::RawValue;
use serde_json::{Result, from_str, to_writer};

/// Up to here a float holds every integer exactly.
const MAX_EXACT_FLOAT: u64 = 1 << f64::MANTISSA_DIGITS;

#[derive(Clone)]
pub enum Shape {
    Null,
    Boolean,
    Integer,
    /// Integers that would lose digits as floats.
    LargeInteger,
    Float,
    Text,
    /// Values that are read as the text that they are written in.
    Mixed,
    List(Box<Shape>),
    Object(IndexMap<String, Shape>),
}

/// The values of an object, each as it is written.
fn members(object: &str) -> Result<BTreeMap<String, &RawValue>> {
    from_str(object)
}

impl Shape {
    /// Widens this to hold `value`, and counts the fields that it had not seen.
    pub fn observe(&mut self, value: &str, new_fields: &mut usize) -> Result<()> {
        match (value.as_bytes().first(), &mut *self) {
            (Some(b'{'), Self::Object(fields)) => {
                for (name, value) in members(value)? {
                    *new_fields += usize::from(!fields.contains_key(&name));
                    fields.entry(name).or_insert(Self::Null).observe(value.get(), new_fields)?;
                }
            }
            (Some(b'['), Self::List(item)) => {
                from_str::<Vec<&RawValue>>(value)?
                    .iter()
                    .try_for_each(|value| item.observe(value.get(), new_fields))?;
            }
            (Some(&bracket @ (b'{' | b'[')), Self::Null) => {
                *self = if bracket == b'{' { Self::Object(IndexMap::new()) } else { Self::List(Box::new(Self::Null)) };
                self.observe(value, new_fields)?;
            }
            (Some(b'{' | b'['), _) => *self = Self::Mixed,
            _ => self.widen(Self::of_scalar(value)?),
        }
        Ok(())
    }

    fn of_scalar(value: &str) -> Result<Self> {
        Ok(match value {
            "null" => Self::Null,
            "true" | "false" => Self::Boolean,
            _ if value.starts_with('"') => {
                // Only this finds half a character.
                value.contains("\\u").then(|| from_str::<String>(value)).transpose()?;
                Self::Text
            }
            _ if value.contains(['.', 'e', 'E']) && value.parse().is_ok_and(f64::is_finite) => Self::Float,
            _ => match value.parse::<i64>() {
                Ok(integer) if integer.unsigned_abs() <= MAX_EXACT_FLOAT => Self::Integer,
                Ok(_) => Self::LargeInteger,
                Err(_) => Self::Mixed,
            },
        })
    }

    pub fn widen(&mut self, other: Self) {
        use Shape::*;
        match (&mut *self, other) {
            (_, Null) | (Boolean, Boolean) | (Integer | LargeInteger | Float, Integer) | (Text, Text) => {}
            (Null, other) | (Integer | LargeInteger, other @ LargeInteger) | (Integer | Float, other @ Float) => {
                *self = other
            }
            (List(item), List(other)) => item.widen(*other),
            (Object(fields), Object(others)) => {
                others.into_iter().for_each(|(name, other)| fields.entry(name).or_insert(Null).widen(other));
            }
            _ => *self = Mixed,
        }
    }

    fn children(&self) -> impl Iterator<Item = (&String, &Shape)> {
        if let Self::Object(fields) = self { Some(fields) } else { None }.into_iter().flatten()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.children().map(|(name, _)| name.as_str())
    }

    /// The fields at all depths.
    pub fn size(&self) -> usize {
        if let Self::List(item) = self { item.size() } else { self.children().map(|(_, own)| 1 + own.size()).sum() }
    }

    pub fn fields(&self) -> Vec<Field> {
        self.children().map(|(name, own)| Field::new(name, own.data_type(), true)).collect()
    }

    /// Arrow cannot do much with a struct of no fields.
    fn is_text(&self) -> bool {
        matches!(self, Self::Text | Self::Mixed) || matches!(self, Self::Object(fields) if fields.is_empty())
    }

    fn data_type(&self) -> DataType {
        match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Integer | Self::LargeInteger => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::List(item) => DataType::List(Arc::new(Field::new_list_field(item.data_type(), true))),
            Self::Object(fields) if !fields.is_empty() => DataType::Struct(self.fields().into()),
            Self::Text | Self::Mixed | Self::Object(_) => DataType::Utf8,
        }
    }

    /// The fields of this object with values that must be rewritten to fit `wider`.
    pub fn altered_in(&self, wider: &Self) -> Vec<&str> {
        let Self::Object(all) = wider else { return vec![] };
        self.children().filter(|(name, own)| own.is_altered_in(&all[*name])).map(|(name, _)| name.as_str()).collect()
    }

    fn is_altered_in(&self, wider: &Self) -> bool {
        match (self, wider) {
            (Self::Null | Self::Text, _) => false,
            (Self::List(item), Self::List(wider)) => item.is_altered_in(wider),
            _ => wider.is_text() || !self.altered_in(wider).is_empty(),
        }
    }

    /// Writes `value`, which has been observed, on one line and with strings wherever this has text.
    pub fn write(&self, value: &str, out: &mut Vec<u8>) -> Result<()> {
        match self {
            _ if value == "null" || value.starts_with('"') => out.extend(value.as_bytes()),
            _ if self.is_text() => to_writer(out, &without_layout(value))?,
            Self::List(item) => {
                out.push(b'[');
                for (position, value) in from_str::<Vec<&RawValue>>(value)?.into_iter().enumerate() {
                    out.extend((position > 0).then_some(b','));
                    item.write(value.get(), out)?;
                }
                out.push(b']');
            }
            Self::Object(fields) => {
                out.push(b'{');
                for (position, (name, value)) in members(value)?.into_iter().enumerate() {
                    out.extend((position > 0).then_some(b','));
                    to_writer(&mut *out, &name)?;
                    out.push(b':');
                    fields.get(&name).unwrap_or(&Self::Mixed).write(value.get(), out)?;
                }
                out.push(b'}');
            }
            _ => out.extend(value.as_bytes()),
        }
        Ok(())
    }
}

/// `value` without the white space outside its strings, so that equal values are equal text however they were indented.
fn without_layout(value: &str) -> String {
    let (mut in_string, mut is_escaped) = (false, false);
    let is_kept = |c: &char| {
        in_string ^= *c == '"' && !is_escaped;
        is_escaped = *c == '\\' && !is_escaped;
        in_string || !c.is_ascii_whitespace()
    };
    value.chars().filter(is_kept).collect()
}
