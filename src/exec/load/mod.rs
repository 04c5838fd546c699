//! Reads the inputs in the order that `layout` gives, drops the rows that cannot join, and makes large inputs small.

mod batch;
mod compact;
mod condense;
mod feed;
mod holder;
mod integers;
mod key_filter;
mod layout;
mod loaded;
mod number;
mod read;
mod reader;
mod savings;
mod semi_join;
mod share;
mod slab;
mod spill;
mod start_over;
mod usage;

pub use condense::Recipe;
pub use feed::{Feed, Selection};
pub(crate) use integers::each;
pub use integers::{Integers, is_hashed, is_integer, plain_type, reinterpret, restore, widen, widest};
pub use key_filter::range_condition;
pub use layout::{Layout, Part, Pass, WORTH_WAITING, side_by_side, splittable};
pub use loaded::{Loaded, RawColumn, restored};
pub use number::{as_views, is_text};
pub use read::{Loader, Opened, Review, blocking};
pub use savings::{Circumstances, Savings, large_rows};
pub use share::{Share, remainders};
pub use spill::Overflow;
pub use start_over::StartOver;
pub use usage::Usage;
