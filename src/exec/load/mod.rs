//! Reads the inputs in the order that `layout` gives, and drops the rows that cannot join.

mod compact;
mod feed;
mod holder;
mod integers;
mod key_filter;
mod layout;
mod loaded;
mod read;
mod semi_join;

pub use feed::{Feed, Selection};
pub use holder::Overflow;
pub(crate) use integers::each;
pub use integers::{Integers, is_hashed, is_integer, plain_type, reinterpret, restore, widen, widest};
pub use key_filter::{range_condition, remainders};
pub use layout::{Layout, Pass, WORTH_WAITING, side_by_side, splittable};
pub use loaded::{Loaded, RawColumn};
pub use read::{blocking, load};
