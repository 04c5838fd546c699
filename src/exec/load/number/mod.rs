//! Replaces text by numbers as it arrives, so that each value is hashed once and held once.
//!
//! The values are divided among *shards* by their hash, which lets threads work side by side. When memory runs short, a
//! value that is not known yet gets a *ticket* instead: a negative number of its own, with which it is written to its
//! shard's file. At the end the files are numbered one at a time, which tells what each ticket stands for.

mod table;

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::array::{
    Array, ArrayBuilder, ArrayRef, AsArray, BinaryViewArray, Int32Array, Int32Builder, LargeBinaryArray,
    LargeBinaryBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type};
use datafusion::common::Result;
use futures::TryStreamExt;
use hashbrown::DefaultHashBuilder;
use itertools::Itertools;
use sharpcq_core::data::{Buffer, Context, Error, Lease};

use self::table::TextTable;
use super::batch::batch_of;
use super::integers::plain_type;
use super::spill::{Overflow, Spill};
use crate::exec::host::to_datafusion;

const SHARDS: usize = 64;
/// The rows of a batch that are remembered, to see if a later one has the very same view.
const RECENT: usize = 1 << 12;
/// The values whose entries are fetched together.
const LOT: usize = 128;
/// Under a memory limit, the tables of one domain stop growing at this part of it, and a shard's tickets this before they are written.
const TABLES_PART: usize = 8;
const TICKETS_PART: usize = 4096;

pub fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || matches!(data_type, DataType::Binary | DataType::LargeBinary | DataType::BinaryView)
}

/// Whether numbers must be turned into values again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Values {
    Kept,
    Dropped,
}

pub struct Numbering {
    cx: Context,
    hasher: DefaultHashBuilder,
    shards: Vec<Mutex<Shard>>,
    values: Values,
    /// `None` if there are to be no tickets.
    overflow: Option<Arc<Overflow>>,
    /// How many of each have been given out.
    numbers: AtomicUsize,
    tickets: AtomicI64,
    /// Makes threads start at different shards.
    turn: AtomicUsize,
}

struct Shard {
    table: TextTable,
    tickets: Option<Box<Tickets>>,
}

struct Tickets {
    numbers: Int32Builder,
    values: LargeBinaryBuilder,
    spill: Spill,
}

impl Tickets {
    fn write(&mut self) -> Result<()> {
        let rows = self.numbers.len();
        self.spill.write(&[batch_of(vec![Arc::new(self.numbers.finish()), Arc::new(self.values.finish())], rows)?])
    }
}

impl Numbering {
    pub fn new(cx: &Context, values: Values, overflow: Option<Arc<Overflow>>) -> Self {
        let shard = |_| Mutex::new(Shard { table: TextTable::new(cx), tickets: None });
        let (shards, (hasher, numbers, tickets, turn)) = ((0..SHARDS).map(shard).collect(), Default::default());
        let overflow = overflow.filter(|_| values == Values::Dropped);
        Self { cx: cx.clone(), hasher, shards, values, overflow, numbers, tickets, turn }
    }

    pub fn has_tickets(&self) -> bool {
        self.tickets.load(Ordering::Relaxed) > 0
    }

    fn shard(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn number(&self, array: &ArrayRef) -> Result<ArrayRef> {
        let array = as_views(array)?;
        let (mut lots, mut repeats) = ([(); SHARDS].map(|()| Vec::with_capacity(2 * array.len() / SHARDS)), vec![]);
        // Values from the dictionary of a Parquet page have the same views, and are looked up once.
        let (views, mut recent) = (&array.views()[..], vec![u32::MAX; RECENT]);
        for row in (0..array.len()).filter(|&row| array.is_valid(row)) {
            let mixed =
                (views[row] as u64 ^ ((views[row] >> 64) as u64).rotate_left(21)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            let earlier = &mut recent[(mixed >> (u64::BITS - RECENT.ilog2())) as usize];
            if views.get(*earlier as usize) == Some(&views[row]) {
                repeats.push((row as u32, *earlier));
            } else {
                *earlier = row as u32;
                let hash = self.hasher.hash_one(array.value(row));
                lots[(hash >> 32) as usize % SHARDS].push((hash as u32, row as u32));
            }
        }

        let (mut numbers, first) = (vec![0; array.len()], self.turn.fetch_add(SHARDS / 2 + 1, Ordering::Relaxed));
        for position in (0..SHARDS).map(|own| own.wrapping_add(first) % SHARDS).filter(|&own| !lots[own].is_empty()) {
            let mut shard = self.shard(position);
            for lot in lots[position].chunks(LOT) {
                shard.table.warm(lot.iter().map(|own| own.0));
                for &(hash, row) in lot {
                    let value = array.value(row as usize);
                    numbers[row as usize] = match shard.table.find(hash, value) {
                        Some(known) => known as i32,
                        None => self.add(&mut shard, hash, value)?,
                    };
                }
            }
        }
        repeats.into_iter().for_each(|(row, earlier)| numbers[row as usize] = numbers[earlier as usize]);
        Ok(Arc::new(Int32Array::new(numbers.into(), array.nulls().cloned())))
    }

    /// Gives the next number to a value that `table` lacks.
    fn insert(&self, table: &mut TextTable, hash: u32, value: &[u8]) -> Result<i32> {
        let number = i32::try_from(self.numbers.fetch_add(1, Ordering::Relaxed)).map_err(|_| too_large())?;
        table.insert(hash, value, number as u32).map(|()| number).map_err(to_datafusion)
    }

    fn add(&self, shard: &mut Shard, hash: u32, value: &[u8]) -> Result<i32> {
        let Some(overflow) = &self.overflow else { return self.insert(&mut shard.table, hash, value) };
        // A value that has had a ticket must never enter the table.
        let has_room = shard.tickets.is_none() && shard.table.bytes() < overflow.limit / TABLES_PART / SHARDS;
        if has_room && let Ok(number) = self.insert(&mut shard.table, hash, value) {
            return Ok(number);
        }
        let ticket = i32::try_from(!self.tickets.fetch_add(1, Ordering::Relaxed)).map_err(|_| too_large())?;
        let tickets = shard.tickets.get_or_insert_with(|| {
            let (numbers, values) = Default::default();
            Box::new(Tickets { numbers, values, spill: Spill::new(Arc::clone(overflow), None) })
        });
        tickets.numbers.append_value(ticket);
        tickets.values.append_value(value);
        if tickets.values.values_slice().len() + 12 * tickets.numbers.len() > overflow.limit / TICKETS_PART {
            tickets.write()?;
        }
        Ok(ticket)
    }

    /// Frees the tables. Gives the value of each number if they are kept, with the memory that they take.
    pub fn close(&self) -> Result<Option<(ArrayRef, Lease)>> {
        let take = |position| std::mem::replace(&mut self.shard(position).table, TextTable::new(&self.cx));
        let tables = (0..SHARDS).map(take).collect_vec();
        if self.values == Values::Dropped {
            return Ok(None);
        }
        let (mut lease, entries) = (Lease::new(&self.cx), || tables.iter().flat_map(TextTable::entries));
        let len = self.numbers.load(Ordering::Relaxed).max(1);
        lease.resize(entries().map(|own| own.1.len()).sum::<usize>() + 8 * len).map_err(to_datafusion)?;
        let mut values = Buffer::filled(&self.cx, len, &[][..]).map_err(to_datafusion)?;
        entries().for_each(|(number, value)| values[number as usize] = value);
        Ok(Some((Arc::new(LargeBinaryArray::from_iter_values(values.iter())), lease)))
    }

    /// Once closed: the number that each ticket stands for, at the position `!ticket`.
    pub async fn redeem(&self) -> Result<Buffer<i32>> {
        let tickets = self.tickets.load(Ordering::Relaxed) as usize;
        let mut numbers = Buffer::filled(&self.cx, tickets, 0).map_err(to_datafusion)?;
        for position in 0..SHARDS {
            let Some(mut tickets) = self.shard(position).tickets.take() else { continue };
            tickets.write()?;
            let mut table = TextTable::new(&self.cx);
            for file in tickets.spill.finish()? {
                let mut batches = file.read()?;
                while let Some(batch) = batches.try_next().await? {
                    let values = batch.column(1).as_binary::<i64>().iter().flatten();
                    for (&ticket, value) in batch.column(0).as_primitive::<Int32Type>().values().iter().zip(values) {
                        let hash = self.hasher.hash_one(value) as u32;
                        numbers[!ticket as usize] = match table.find(hash, value) {
                            Some(known) => known as i32,
                            None => self.insert(&mut table, hash, value)?,
                        };
                    }
                }
            }
        }
        Ok(numbers)
    }
}

fn too_large() -> datafusion::common::DataFusionError {
    to_datafusion(Error::TooLarge)
}

pub fn as_views(array: &ArrayRef) -> Result<BinaryViewArray> {
    Ok(match plain_type(array.data_type()).is_string() {
        true => cast(array, &DataType::Utf8View)?.as_string_view().clone().to_binary_view(),
        false => cast(array, &DataType::BinaryView)?.as_binary_view().clone(),
    })
}
