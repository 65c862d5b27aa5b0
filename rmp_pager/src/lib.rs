// SPDX-License-Identifier: MIT OR GPL-2.0

//! Every decision of an rmp client: where pages go, how they are found again, and what is repaired.
//!
//! The pager has no I/O, clock or lock, and allocates only in [`Pager::new`]. Its host tells it
//! what has happened, polls it for what to do, and reports how that ended. Kbuild and Cargo both
//! compile this crate, so the simulator runs the code that the kernel runs.
//!
//! Calls go one way: repair, io, map, pool, stripes, stores. A part that has something to tell
//! those above it leaves news, which [`Pager`] alone passes on.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]

mod api;
mod atlas;
mod budget;
mod config;
mod io;
mod limits;
mod map;
mod news;
mod pager;
mod pool;
mod prefetch;
mod repair;
mod shard;
mod status;
mod stores;
mod stripes;
mod table;
#[cfg(test)]
mod testing;

pub use api::*;
pub use atlas::{Atlas, Expected};
pub use config::table_bytes;
pub use limits::{
    BUFFERS, CACHE, EFFORT, MOST_VISITS, OVERDUE, READS, RUN, SHARD_PAGES, SHARD_REQUESTS,
    SLOTS_AT_ONCE, TICK, TICKETS, WRITES,
};
pub use map::{is_expendable, Location, StoreFrame, Survey};
pub use pager::Pager;
pub use prefetch::{Hit, Lookup, LOOKUPS};
pub use shard::{Served, Setback, Shard, Start};
pub use stores::Answers;
pub use stripes::Safety;
pub use table::StoreSet;

/// The first thing that a part finds wrong with its own tables.
type Audit = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Audit {
    holds.then_some(()).ok_or(otherwise)
}
