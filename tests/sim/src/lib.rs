// SPDX-License-Identifier: MIT OR GPL-2.0

//! A deterministic simulator: the real pager, with simulated stores, threads and time.
//!
//! [`World`] plays the driver's part and checks the pager's promises after every step. Directed
//! tests steer one by hand; [`run_seed`] draws a whole run from a number.

#![forbid(unsafe_code)]

mod actions;
mod bookkeeper;
mod callers;
mod checks;
mod clock;
mod faults;
mod health;
mod link;
mod memory;
mod model;
mod page;
mod path;
mod plan;
mod seeded;
mod store;
mod trouble;
mod workload;
mod world;

pub use bookkeeper::{Bookkeeper, BATCH};
pub use callers::Tally;
pub use clock::{MS, SECOND};
pub use health::DETECTION;
pub use path::{Path, Rdma};
pub use seeded::{run_seed, run_seeds, Coverage};
pub use store::{Damage, Store};
pub use workload::{Op, Pattern, Slots};
pub use world::{settings, slabs_by_the_manual, Heap, Options, World};
