// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which frame holds each slot's page, and what each frame and group holds.

mod freed;
mod group;
mod pages;
mod safety;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod warm;

pub(crate) use freed::Freed;
pub(crate) use group::{Group, Way};
pub(crate) use pages::Pages;
pub(crate) use safety::locate;
pub use safety::{Location, StoreFrame};
pub use survey::{is_expendable, Survey};
pub(crate) use table::{table_bytes, Map};
pub(crate) use warm::ColdSlots;
