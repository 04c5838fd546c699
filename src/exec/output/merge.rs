//! Puts the results that different tasks give for a group in one row. Groups are matched by their codes, so keys are
//! decoded once, and the plan above needs no aggregation.

use std::ops::Range;
use std::sync::{Mutex, OnceLock, PoisonError};

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::{concat, take};
use hashbrown::{DefaultHashBuilder, HashTable};
use itertools::Itertools;
use sharpcq_core::data::{Buffer, Context, Error, Lease, Result, SharedSink, hash_codes};

use super::batches::{Aggregate, Output};
use super::best::Leaders;

/// The most that the hash table takes for each group.
const BYTES_PER_GROUP: usize = 12;

pub struct Merger<'a> {
    cx: &'a Context,
    /// Any task's. They have the same keys, in the same domains.
    output: Output<'a>,
    groups: Mutex<Groups>,
    /// The columns that tasks have finished, by group number. They end at the last group known at the time.
    results: Mutex<Vec<(usize, ArrayRef, Lease)>>,
    /// If only the best groups are read: those of the groups that were known when their count was, and how many were known.
    leaders: OnceLock<(Buffer<u32>, usize)>,
}

/// Numbers groups in the order in which they first arrive.
struct Groups {
    /// For each key, its code in each group.
    keys: Vec<Buffer<u32>>,
    len: usize,
    index: GroupIndex,
}

enum GroupIndex {
    /// For each code of the only key, the number of its group plus one.
    Array(Buffer<u32>),
    Hashed(HashTable<u32>, DefaultHashBuilder, Lease),
}

impl Groups {
    fn number(&mut self, keys: &[&[u32]], rows: usize) -> Result<Vec<u32>> {
        u32::try_from(self.len + rows).map_err(|_| Error::TooLarge)?;
        let Self { keys: known, len, index } = self;
        let mut numbers = Vec::with_capacity(rows);
        match index {
            GroupIndex::Array(slots) => {
                for &code in keys[0] {
                    let slot = &mut slots[code as usize];
                    if *slot == 0 {
                        known[0].push(code)?;
                        *len += 1;
                        *slot = *len as u32;
                    }
                    numbers.push(*slot - 1);
                }
            }
            GroupIndex::Hashed(table, state, lease) => {
                lease.resize(BYTES_PER_GROUP * (*len + rows))?;
                for row in 0..rows {
                    let own = hash_codes(state, keys.iter().map(|codes| codes[row]));
                    let is_same = |&group: &u32| known.iter().zip(keys).all(|(a, b)| a[group as usize] == b[row]);
                    let rehash = |&group: &u32| hash_codes(state, known.iter().map(|codes| codes[group as usize]));
                    let number = *table.entry(own, is_same, rehash).or_insert(*len as u32).get();
                    if number as usize == *len {
                        known.iter_mut().zip(keys).try_for_each(|(known, codes)| known.push(codes[row]))?;
                        *len += 1;
                    }
                    numbers.push(number);
                }
            }
        }
        Ok(numbers)
    }
}

impl<'a> Merger<'a> {
    pub fn new(cx: &'a Context, output: Output<'a>) -> Result<Self> {
        let keys = output.task.keys().map(|(_, var)| output.dictionary(var).len()).collect_vec();
        let index = match keys[..] {
            [domain] => GroupIndex::Array(Buffer::filled(cx, domain, 0)?),
            _ => GroupIndex::Hashed(HashTable::new(), Default::default(), Lease::new(cx)),
        };
        let mut groups = Groups { keys: keys.iter().map(|_| Buffer::new(cx)).collect(), len: 0, index };
        if keys.is_empty() {
            // This group exists even if the join is empty.
            groups.number(&[], 1)?;
        }
        Ok(Self { cx, output, groups: Mutex::new(groups), results: Mutex::default(), leaders: OnceLock::new() })
    }

    /// Takes in the groups that `run` passes to its sink, as the results of `output`'s task. With `leaders`, its count
    /// decides which groups are sent.
    pub fn gather<W: Aggregate, T>(
        &self,
        output: &Output,
        leaders: Option<Leaders>,
        run: impl FnOnce(&SharedSink<W>) -> Result<T>,
    ) -> Result<T> {
        let weights = Mutex::new(Buffer::new(self.cx));
        let outcome = run(&|chunk| {
            let keys = output.task.keys().map(|(_, var)| output.codes(chunk, var)).collect_vec();
            let mut groups = self.groups.lock().unwrap_or_else(PoisonError::into_inner);
            let (numbers, len) = (groups.number(&keys, chunk.len())?, groups.len);
            drop(groups);
            let mut weights = weights.lock().unwrap_or_else(PoisonError::into_inner);
            weights.lengthen(len, W::ZERO)?;
            numbers.into_iter().zip(chunk.weights.iter()).for_each(|(group, &weight)| weights[group as usize] = weight);
            Ok(())
        })?;
        let weights = weights.into_inner().unwrap_or_else(PoisonError::into_inner);
        if let Some(leaders) = leaders {
            _ = self.leaders.set((leaders.select(self.cx, &weights)?, weights.len()));
        }
        for (column, values) in output.results(&weights)? {
            let mut lease = Lease::new(self.cx);
            lease.resize(values.get_buffer_memory_size())?;
            self.results.lock().unwrap_or_else(PoisonError::into_inner).push((column, values, lease));
        }
        Ok(outcome)
    }

    /// Sends a row for each group, once all tasks are done.
    pub fn finish(self, batch_size: usize, send: impl Fn(RecordBatch) -> Result<()>) -> Result<()> {
        let groups = self.groups.into_inner().unwrap_or_else(PoisonError::into_inner);
        let results = self.results.into_inner().unwrap_or_else(PoisonError::into_inner);
        let (leaders, ranked) = self.leaders.get().map_or((&[][..], 0), |(rows, known)| (rows, *known));
        for rows in leaders.chunks(batch_size) {
            let keys = groups.keys.iter().map(|codes| rows.iter().map(|&row| codes[row as usize]).collect_vec());
            let mut columns = self.output.keys(keys.collect_vec().iter().map(Vec::as_slice))?;
            for (column, values, _) in &results {
                let known: UInt32Array =
                    rows.iter().map(|&row| ((row as usize) < values.len()).then_some(row)).collect();
                columns.push((*column, take(values, &known, None)?));
            }
            send(self.output.assemble(rows.len(), columns)?)?;
        }
        for start in (ranked..groups.len).step_by(batch_size) {
            let rows = start..groups.len.min(start + batch_size);
            let mut columns = self.output.keys(groups.keys.iter().map(|codes| &codes[rows.clone()]))?;
            for (column, values, _) in &results {
                columns.push((*column, padded_slice(values, &rows)?));
            }
            send(self.output.assemble(rows.len(), columns)?)?;
        }
        Ok(())
    }
}

/// `values[rows]`, with NULL for the rows beyond its end.
fn padded_slice(values: &ArrayRef, rows: &Range<usize>) -> Result<ArrayRef> {
    let (start, end) = (rows.start.min(values.len()), rows.end.min(values.len()));
    let known = values.slice(start, end - start);
    Ok(match rows.len() - known.len() {
        0 => known,
        missing => concat(&[&known, &new_null_array(values.data_type(), missing)])?,
    })
}
