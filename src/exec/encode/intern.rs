//! Codes for the values that need a hash table, or a sort.

use std::hash::BuildHasher;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int64Array, UInt32Array, new_null_array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{cast, concat, sort_to_indices, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use itertools::{Itertools, izip};
use sharpcq_core::data::{Buffer, Context, Error, Lease, NULL, Result, STRIDE, ranks, sort_texts};

use crate::exec::load::{Integers, RawColumn, as_views, each, is_integer, is_text, remainders, restore, widen};

/// The most rows of a column, and the most codes of a domain. Both must leave room in a `u32`.
pub const MAX_CODES: usize = (u32::MAX - 2) as usize;
/// The most that a hash table and the list of its values take for each integer.
const BYTES_PER_INTEGER: usize = 28;
/// The values that are looked at for duplicates.
const SAMPLE: usize = 4096;

/// If `ordered`, codes ascend with the values.
pub fn intern(cx: &Context, columns: Vec<RawColumn>, data_type: &DataType, ordered: bool) -> Result<(Numbered, Lease)> {
    let mut lease = Lease::new(cx);
    if ordered && is_integer(data_type) && seldom_repeat(&columns)? {
        return Ok((sort_integers(cx, columns, data_type, &mut lease)?, lease));
    }
    // Nested values that group together need not hash alike.
    let shares = if data_type.is_nested() {
        1
    } else {
        cx.threads_for(columns.iter().map(RawColumn::len).sum::<usize>() as f64 / 2.0)
    };
    let (mut values, mut all) = match data_type {
        DataType::Null => {
            let codes = columns.iter().map(|column| Buffer::filled(cx, column.len(), NULL));
            (new_null_array(data_type, 1), codes.try_collect()?)
        }
        _ if is_integer(data_type) => hash_integers(cx, columns, data_type, &mut lease)?,
        _ if shares > 1 => hash_in_shares(cx, columns, data_type, shares, &mut lease)?,
        _ => hash_values(cx, columns, data_type, &mut lease)?,
    };
    if ordered && values.len() > 1 {
        let order = ascending(cx, &values)?;
        let mut ranks = Buffer::filled(cx, order.len(), NULL)?;
        order.values().iter().zip(0..).for_each(|(&code, rank)| ranks[code as usize] = rank);
        for part in all.iter_mut().flat_map(|codes| codes.chunks_mut(STRIDE)) {
            cx.check()?;
            part.iter_mut().for_each(|code| *code = ranks[*code as usize]);
        }
        values = take(&values, &order, None)?;
    }
    lease.resize(values.get_array_memory_size().min(lease.bytes()))?;
    Ok(((values, all), lease))
}

/// The value of each code, and the codes of each column.
type Numbered = (ArrayRef, Vec<Buffer<u32>>);

/// The codes in the order of their values, of which the first is NULL.
fn ascending(cx: &Context, values: &ArrayRef) -> Result<UInt32Array> {
    if !is_text(values.data_type()) {
        return Ok(sort_to_indices(values, None, None)?);
    }
    let texts = as_views(values)?;
    let order = sort_texts(cx, 1..texts.len() as u32, |code| texts.value(code as usize))?;
    Ok(UInt32Array::from_iter_values(std::iter::once(NULL).chain(order.iter().copied())))
}

/// Whether a sample of some integers has few duplicates. They would all have to be sorted anyway, after hashing them.
fn seldom_repeat(columns: &[RawColumn]) -> Result<bool> {
    let (rows, mut sample) = (columns.iter().map(RawColumn::len).sum::<usize>(), vec![]);
    for array in columns.iter().flat_map(|column| &column.arrays) {
        each!(&Integers::new(array)?, |own| {
            let rows = (0..own.len()).step_by(rows / SAMPLE + 1).filter(|&row| own.is_valid(row));
            sample.extend(rows.map(|row| widen(own.value(row))));
        });
    }
    Ok(rows < MAX_CODES && 20 * sample.iter().unique().count() > 19 * sample.len())
}

fn sort_integers(cx: &Context, columns: Vec<RawColumn>, data_type: &DataType, lease: &mut Lease) -> Result<Numbered> {
    let first = columns.iter().filter_map(|column| Some(column.range?.0)).min().unwrap_or(0);
    let mut distances = Buffer::with_capacity(cx, columns.iter().map(RawColumn::len).sum())?;
    for array in columns.iter().flat_map(|column| &column.arrays) {
        cx.check()?;
        let distance = |value: Option<i64>| value.map_or(0, |value| value.abs_diff(first));
        each!(&Integers::new(array)?, |array| distances.extend(array.iter().map(|value| distance(value.map(widen)))))?;
    }
    let (ranks, distinct) = ranks(cx, distances)?;
    let (mut rest, mut all) = (&ranks[..], vec![]);
    for column in columns {
        let mut codes = Buffer::with_capacity(cx, column.len())?;
        for array in column.arrays {
            let start = codes.len();
            codes.extend_from_slice(rest.split_off(..array.len()).unwrap_or_default())?;
            if let Some(nulls) = array.logical_nulls() {
                (!nulls.inner()).set_indices().for_each(|row| codes[start + row] = NULL);
            }
        }
        all.push(codes);
    }
    lease.resize(size_of::<i64>() * distinct.len())?;
    let values = std::iter::once(0).chain(distinct.iter().map(|&distance| first.wrapping_add_unsigned(distance)));
    Ok((after_null(values.collect(), data_type)?, all))
}

/// An array of `values`, with NULL in place of the first.
fn after_null(values: Vec<i64>, data_type: &DataType) -> Result<ArrayRef> {
    let nulls = BooleanBuffer::collect_bool(values.len(), |code| code > 0);
    Ok(restore(Int64Array::new(values.into(), Some(nulls.into())), data_type)?)
}

/// The table holds only codes, to stay small. It starts at some size, since growing it would cost as much as filling it.
fn hash_integers(cx: &Context, columns: Vec<RawColumn>, data_type: &DataType, lease: &mut Lease) -> Result<Numbered> {
    let (mut table, mut values, mut all) = (HashTable::<u32>::new(), vec![0i64], vec![]);
    let (expected, state) =
        (columns.iter().map(RawColumn::len).sum::<usize>().min(3 * STRIDE), DefaultHashBuilder::default());
    for column in columns {
        let mut codes = Buffer::with_capacity(cx, column.len())?;
        for array in column.arrays {
            let integers = Integers::new(&array)?;
            cx.strides(0..array.len(), |rows| {
                let room = (table.len() + rows.len()).max(expected);
                if room > MAX_CODES {
                    return Err(Error::TooLarge);
                }
                lease.resize(lease.bytes().max(BYTES_PER_INTEGER * room))?;
                table.reserve(room - table.len(), |&code| state.hash_one(values[code as usize]));
                values.reserve(room - table.len());
                let mut code = |value: i64| {
                    let (is_same, rehash) = (
                        |&code: &u32| values[code as usize] == value,
                        |&code: &u32| state.hash_one(values[code as usize]),
                    );
                    match table.entry(state.hash_one(value), is_same, rehash) {
                        Entry::Occupied(known) => *known.get(),
                        Entry::Vacant(slot) => {
                            values.push(value);
                            *slot.insert(values.len() as u32 - 1).get()
                        }
                    }
                };
                each!(&integers, |array| {
                    let values = array.slice(rows.start, rows.len());
                    codes.extend(values.iter().map(|value| value.map_or(NULL, |value| code(widen(value)))))
                })
            })?;
        }
        all.push(codes);
    }
    values.shrink_to_fit();
    Ok((after_null(values, data_type)?, all))
}

fn hash_values(cx: &Context, columns: Vec<RawColumn>, data_type: &DataType, lease: &mut Lease) -> Result<Numbered> {
    let (mut table, mut all) = (Interner::new(cx, data_type)?, vec![]);
    for column in columns {
        let mut codes = Buffer::with_capacity(cx, column.len())?;
        for array in column.arrays {
            cx.strides(0..array.len(), |rows| table.add(&array.slice(rows.start, rows.len()), &mut codes))?;
        }
        all.push(codes);
    }
    Ok((table.into_values(lease)?, all))
}

/// Divides the values among `shares` tables by their hash, and numbers those of each table after those of the last.
fn hash_in_shares(
    cx: &Context,
    columns: Vec<RawColumn>,
    data_type: &DataType,
    shares: usize,
    lease: &mut Lease,
) -> Result<Numbered> {
    let slices = |array: &ArrayRef| {
        (0..array.len()).step_by(STRIDE).map(|start| array.slice(start, STRIDE.min(array.len() - start))).collect_vec()
    };
    let slices = columns.iter().flat_map(|column| &column.arrays).flat_map(slices).collect_vec();
    // For each slice, the rows of each share.
    let rows = cx.map(f64::MAX, slices.iter().collect(), |slice| {
        cx.check()?;
        let mut rows = (0..shares).map(|_| Buffer::new(cx)).collect_vec();
        remainders(slice, shares as u64)?
            .into_iter()
            .zip(0..)
            .try_for_each(|(share, row)| rows[share as usize].push(row))?;
        Ok(rows)
    })?;
    // For each share, its table and its own codes in each slice.
    let numbered = cx.map(f64::MAX, (0..shares).collect(), |share| {
        let mut table = Interner::new(cx, data_type)?;
        let codes = slices.iter().zip(&rows).map(|(slice, rows)| {
            cx.check()?;
            let mut codes = Buffer::new(cx);
            table.add(&take(slice, &UInt32Array::from(rows[share].to_vec()), None)?, &mut codes).map(|()| codes)
        });
        let codes: Vec<_> = codes.try_collect()?;
        Ok((table, codes))
    })?;

    let (tables, own): (Vec<_>, Vec<_>) = numbered.into_iter().unzip();
    let (mut values, mut offsets, mut len) = (vec![new_null_array(data_type, 1)], vec![], 0);
    for table in tables {
        let own = table.into_values(lease)?;
        offsets.push(len as u32);
        len += own.len() - 1;
        values.push(own.slice(1, own.len() - 1));
    }
    if len >= MAX_CODES {
        return Err(Error::TooLarge);
    }
    let mut all: Vec<_> = columns.iter().map(|column| Buffer::filled(cx, column.len(), NULL)).try_collect()?;
    let targets = all.iter_mut().zip(&columns).flat_map(|(codes, column)| {
        let mut rest = &mut codes[..];
        column
            .arrays
            .iter()
            .flat_map(move |array| rest.split_off_mut(..array.len()).unwrap_or_default().chunks_mut(STRIDE))
    });
    cx.map(f64::MAX, targets.enumerate().collect(), |(slice, codes)| {
        for (rows, own, offset) in izip!(&rows[slice], &own, &offsets) {
            for (&row, &code) in rows.iter().zip(own[slice].iter()) {
                codes[row as usize] = if code == NULL { NULL } else { offset + code };
            }
        }
        cx.check()
    })?;
    Ok((concat(&values.iter().map(AsRef::as_ref).collect_vec())?, all))
}

/// The hash table of DataFusion's GROUP BY, so that the same values are equal here as there. NULL is its first value.
struct Interner<'a> {
    values: Box<dyn GroupValues>,
    data_type: &'a DataType,
    groups: Vec<usize>,
    lease: Lease,
}

impl<'a> Interner<'a> {
    fn new(cx: &Context, data_type: &'a DataType) -> Result<Self> {
        let schema = Schema::new(vec![Field::new("value", data_type.clone(), true)]);
        let (mut values, mut groups) = (new_group_values(Arc::new(schema), &GroupOrdering::None)?, vec![]);
        values.intern(&[new_null_array(data_type, 1)], &mut groups)?;
        Ok(Self { values, data_type, groups, lease: Lease::new(cx) })
    }

    /// Appends the code of each value of `array` to `codes`.
    fn add(&mut self, array: &ArrayRef, codes: &mut Buffer<u32>) -> Result<()> {
        self.values.intern(&[cast(array, self.data_type)?], &mut self.groups)?;
        self.lease.resize(self.values.size())?;
        codes.extend(self.groups.iter().map(|&group| group as u32))?;
        if self.values.len() > MAX_CODES { Err(Error::TooLarge) } else { Ok(()) }
    }

    /// The value of each code. Their memory is added to `lease`.
    fn into_values(mut self, lease: &mut Lease) -> Result<ArrayRef> {
        let bytes = self.lease.bytes();
        self.lease.resize(0)?;
        lease.resize(lease.bytes() + bytes)?;
        Ok(self.values.emit(EmitTo::All)?.remove(0))
    }
}
