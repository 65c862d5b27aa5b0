// SPDX-License-Identifier: MIT OR GPL-2.0

//! What is lent, and where it lies: in pinned memory or on the spill disk.

pub mod ledger;
pub mod pool;
pub mod slab;
pub mod spill;
