//! Dividing values by their hash.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::cast;
use datafusion::common::Result;
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;
use serde::{Deserialize, Serialize};

use super::integers::{Integers, each, is_hashed, plain_type, widen};

/// The values whose hash leaves `remainder` when divided by `modulus`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Share {
    pub modulus: u64,
    pub remainder: u64,
}

impl Share {
    /// Whether each value is in the share.
    pub fn test(self, array: &ArrayRef) -> Result<BooleanBuffer> {
        let remainders = remainders(array, self.modulus)?;
        Ok(BooleanBuffer::collect_bool(remainders.len(), |row| u64::from(remainders[row]) == self.remainder))
    }

    /// Whether a value may be in both.
    pub fn meets(self, other: Self) -> bool {
        let common = 1 << self.modulus.trailing_zeros().min(other.modulus.trailing_zeros());
        self.remainder % common == other.remainder % common
    }
}

/// The hash of each value, modulo `modulus`. Every process gives the same answer, and so does every width of an integer.
pub fn remainders(array: &ArrayRef, modulus: u64) -> Result<Vec<u32>> {
    let mix = |hash: u64| ((hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
    let mut hashes: Vec<u32> = if is_hashed(array.data_type()) {
        let (array, mut hashes) = (cast(array, plain_type(array.data_type()))?, vec![0; array.len()]);
        create_hashes(&[normalize_float_zero(&array)], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        hashes.into_iter().map(mix).collect()
    } else {
        let scatter = |value: i64| mix((value as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93));
        each!(&Integers::new(array)?, |array| match array.null_count() {
            0 => array.values().iter().map(|&value| scatter(widen(value))).collect(),
            _ => array.iter().map(|value| scatter(value.map_or(0, widen))).collect(),
        })
    };
    match modulus as u32 {
        modulus if modulus.is_power_of_two() => hashes.iter_mut().for_each(|hash| *hash &= modulus - 1),
        modulus => hashes.iter_mut().for_each(|hash| *hash %= modulus),
    }
    Ok(hashes)
}
