//! Keeps the rows that are held from pinning much more memory than they take.
//!
//! A filter copies the views of long strings and the keys of a dictionary, but shares the pages and the values behind
//! them. A few kept rows of each batch would then hold a whole column.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, make_array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::error::ArrowError;
use itertools::Itertools;

/// A column may pin this many times the bytes that its rows take. Copying them all would slow a scan that drops nothing.
const SLACK: usize = 2;
/// The strings of an array whose lengths stand for those of all.
const SAMPLE: usize = 512;

/// What the arrays of one column hold between them.
#[derive(Default)]
pub struct Holdings {
    /// The addresses of the shared buffers.
    buffers: HashSet<usize>,
    pinned: usize,
    used: usize,
}

impl Holdings {
    /// `array` or a compact copy of it, and the bytes that holding it adds.
    pub fn hold(&mut self, array: &ArrayRef) -> Result<(ArrayRef, usize), ArrowError> {
        if !shares_buffers(array.data_type()) {
            return Ok((Arc::clone(array), size_of_slice(array)));
        }
        let mut new = vec![];
        self.unseen(&array.to_data(), &mut new);
        let pinned: usize = new.iter().unique().map(|(_, bytes)| bytes).sum();
        self.used += estimated_size(array);
        if self.pinned + pinned <= SLACK * self.used {
            self.pinned += pinned;
            self.buffers.extend(new.into_iter().map(|(address, _)| address));
            return Ok((Arc::clone(array), pinned));
        }
        let copy = compact(array)?;
        let bytes = copy.get_buffer_memory_size();
        self.pinned += bytes;
        Ok((copy, bytes))
    }

    fn unseen(&self, data: &ArrayData, found: &mut Vec<(usize, usize)>) {
        let buffers = data.buffers().iter().map(|buffer| (buffer.data_ptr().addr().get(), buffer.capacity()));
        found.extend(buffers.filter(|(address, _)| !self.buffers.contains(address)));
        data.child_data().iter().for_each(|child| self.unseen(child, found));
    }
}

fn shares_buffers(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8View | DataType::BinaryView | DataType::Dictionary(..)) || data_type.is_nested()
}

/// The same values, in buffers that hold no others.
fn compact(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let values = compact(&take(dictionary.values(), dictionary.keys(), None)?)?;
            // Not all types can be packed again.
            cast(&values, array.data_type()).unwrap_or_else(|_| Arc::clone(array))
        }
        nested if nested.is_nested() => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| compact(&make_array(child.clone())).map(|own| own.to_data()));
            make_array(data.clone().into_builder().child_data(children.try_collect()?).build()?)
        }
        _ => Arc::clone(array),
    })
}

/// About [`size_of_slice`], without a pass over the views of strings.
fn estimated_size(array: &ArrayRef) -> usize {
    match array.data_type() {
        DataType::Utf8View | DataType::BinaryView if array.len() > SAMPLE => {
            size_of_slice(&array.slice(0, SAMPLE)) * array.len() / SAMPLE
        }
        _ => size_of_slice(array),
    }
}

/// The bytes that the rows of an array take, not counting those of other rows in its buffers.
pub fn size_of_slice(array: &ArrayRef) -> usize {
    match (array.data_type(), array.data_type().primitive_width()) {
        (_, Some(width)) => width * array.len() + array.nulls().map_or(0, |nulls| nulls.len() / 8),
        (DataType::Utf8View, _) => array.as_string_view().total_buffer_bytes_used() + 16 * array.len(),
        (DataType::BinaryView, _) => array.as_binary_view().total_buffer_bytes_used() + 16 * array.len(),
        (DataType::Dictionary(..), _) => {
            let (keys, values) = (array.as_any_dictionary().keys(), array.as_any_dictionary().values());
            keys.get_buffer_memory_size() + size_of_slice(values) / values.len().max(1) * values.len().min(array.len())
        }
        (nested, _) if nested.is_nested() => {
            let data = array.to_data();
            let children = data.child_data().iter().map(|child| size_of_slice(&make_array(child.clone())));
            children.sum::<usize>() + 8 * array.len()
        }
        _ => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_array_memory_size()),
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{BooleanArray, StringViewArray, StructArray};
    use datafusion::arrow::compute::filter;

    use super::*;

    fn columns() -> [ArrayRef; 3] {
        let text: ArrayRef = Arc::new(StringViewArray::from_iter_values((0..10_000).map(|n| format!("{n:0100}"))));
        let packed = cast(&text, &"Dictionary(Int32, Utf8)".parse().unwrap()).unwrap();
        [Arc::clone(&text), packed, Arc::new(StructArray::try_from(vec![("text", text)]).unwrap())]
    }

    #[test]
    fn a_few_rows_do_not_pin_the_others() {
        for column in columns() {
            let few = filter(&column, &BooleanArray::from_iter((0..10_000).map(|n| Some(n % 1000 == 0)))).unwrap();
            let (held, bytes) = Holdings::default().hold(&few).unwrap();
            assert_eq!(&held, &few);
            assert!(few.get_buffer_memory_size() > 1_000_000);
            assert!(held.get_buffer_memory_size() <= bytes && bytes < 10_000, "{bytes} for {}", column.data_type());
        }
    }

    #[test]
    fn all_rows_are_not_copied() {
        for column in columns() {
            assert!(Arc::ptr_eq(&Holdings::default().hold(&column).unwrap().0, &column));
        }
    }
}
