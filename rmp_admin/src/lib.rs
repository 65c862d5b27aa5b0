// SPDX-License-Identifier: MIT OR GPL-2.0

//! What rmp's programs report to an operator and to each other.

#![forbid(unsafe_code)]

pub mod donor;
pub mod metrics;
pub mod version;
