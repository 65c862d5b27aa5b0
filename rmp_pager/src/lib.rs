// SPDX-License-Identifier: MIT OR GPL-2.0

//! Every decision of an rmp client.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]

mod api;

pub use api::*;
