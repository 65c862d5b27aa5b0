// SPDX-License-Identifier: MIT OR GPL-2.0

//! Every decision of an rmp client: where pages go, how they are found again, and what is repaired.
//!
//! The pager has no I/O, clock or lock, and allocates only in [`Pager::new`]. Its host tells it
//! what has happened, polls it for what to do, and reports how that ended. Kbuild and Cargo both
//! compile this crate, so the simulator runs the code that the kernel runs.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]

mod announce;
mod api;
mod audit;
mod fetch;
mod group;
mod health;
mod job;
mod layout;
mod lease;
mod liveness;
mod map;
mod offers;
mod pager;
mod patrol;
mod place;
mod plan;
mod prefetch;
mod ration;
mod read;
mod safety;
mod shed;
mod slab;
mod status;
mod store;
mod stripe;
mod table;
mod task;
mod transfer;
mod trend;
mod vacancy;
mod warm;
mod write;

pub use api::*;
pub use layout::table_bytes;
pub use pager::Pager;
pub use safety::{Frame, Location, Safety};
pub use status::{is_expendable, Survey};
pub use table::Stores;

const MS: Micros = 1_000;
const SECOND: Micros = 1_000_000;

/// The positions of the bits that are set, lowest first.
#[inline]
fn bits(mut mask: u32) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as u8)?;
        mask &= mask - 1;
        Some(bit)
    })
}
