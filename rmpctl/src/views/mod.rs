// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's state as JSON, words, tables and bars.

pub mod advice;
pub mod ailment;
pub mod capacity;
pub mod donor;
pub mod progress;
pub mod refusal;
pub mod report;
pub mod room;
pub mod sheet;
pub mod status;
pub mod terminal;
pub mod top;
pub mod verdict;
