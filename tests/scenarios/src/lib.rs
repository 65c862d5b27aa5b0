// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tests of the whole product, in guests, and what runs them.

#[macro_use]
pub mod scenario;
mod emulator;
mod interface;
pub mod runner;
pub mod topics;
pub mod worker;
