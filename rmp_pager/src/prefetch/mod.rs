// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pages that are fetched before they are asked for.

mod cache;
mod shelf;
mod streams;
mod tags;
#[cfg(test)]
mod tests;
mod trend;
mod turns;

pub(crate) use cache::Cache;
pub(crate) use shelf::Shelf;
pub use shelf::{Hit, Lookup, LOOKUPS};
pub(crate) use streams::Streams;
pub(crate) use tags::Tags;

/// Spreads keys over a power of two of buckets.
#[inline]
fn hash(key: u32, buckets: usize) -> u16 {
    (key.wrapping_mul(0x9E37_79B9) >> (u32::BITS - buckets.ilog2())) as u16
}
