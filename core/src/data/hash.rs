//! The hash of a row of codes.

use std::hash::{BuildHasher, Hasher};

use hashbrown::DefaultHashBuilder;

#[inline]
pub fn hash_codes(hasher: &DefaultHashBuilder, codes: impl Iterator<Item = u32>) -> u64 {
    let mut hasher = hasher.build_hasher();
    codes.for_each(|code| hasher.write_u32(code));
    hasher.finish()
}
