//! What is measured of a bag.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub struct BagReport {
    /// The rows of the bag's message.
    pub rows: u64,
    pub time: Duration,
    /// The memory of its message, tables and indexes.
    pub bytes: usize,
}

impl BagReport {
    pub fn add(&mut self, other: &Self) {
        *self = Self { rows: self.rows + other.rows, time: self.time + other.time, bytes: self.bytes + other.bytes };
    }
}
