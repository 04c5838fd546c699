//! Bags that no single relation covers.
//!
//! A [`Pipeline`] is a bag together with the bags below it that stream their messages. It fixes one variable, the
//! *pivot*, to each of its values in turn. Every stage then joins its inputs into a small table, which the next stage
//! reads and which is cleared for the next value. Neither a bag nor a frontier is ever stored, and since different
//! values of the pivot give different answers, threads need not talk to each other.

mod hop;
mod lanes;
mod local;
mod pipeline;
mod sorted;
mod stage;
mod table;
mod walk;

pub use pipeline::{Delivery, Pipeline};
