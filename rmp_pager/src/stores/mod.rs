// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors and the disk: how they come, go and report, and the slabs that they lend.

mod conduct;
mod judge;
mod lookout;
mod loss;
mod offers;
mod pace;
mod probes;
mod roster;
mod signals;
mod slab;
mod speed;
mod store;
#[cfg(test)]
mod tests;

pub(crate) use judge::Judge;
pub(crate) use lookout::{is_behind, Lookout, Sweep};
pub(crate) use offers::{Balance, Imbalance, Shape};
pub(crate) use pace::Cohort;
pub(crate) use roster::{Landing, Stores, Trouble};
pub(crate) use signals::{Signals, Tenant};
pub(crate) use slab::{table_bytes, Slabs};
pub use speed::Answers;
pub(crate) use speed::Usual;
pub(crate) use store::{Rank, Reach, Store};
