// SPDX-License-Identifier: MIT OR GPL-2.0

//! A deterministic simulator: the real pager and links, joined by real wire bytes to donors' real
//! sessions and data paths. The network, threads, time, RDMA and the disk are simulated.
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
mod host;
mod memory;
mod page;
mod plan;
mod seeded;
mod site;
mod trouble;
mod workload;
mod world;

pub use bookkeeper::{Bookkeeper, Meter, Unmetered, BATCH};
pub use callers::Tally;
pub use checks::DETECTION;
pub use clock::{MS, SECOND};
pub use host::Heap;
pub use page::FORGED;
pub use seeded::{run_seed, run_seeds, Coverage};
pub use site::{Answer, Damage, Path, Rdma, Store};
pub use workload::{Op, Pattern, Slots};
pub use world::{settings, slabs_by_the_manual, Options, World};
