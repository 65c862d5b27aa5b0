// SPDX-License-Identifier: MIT OR GPL-2.0

//! Finding donors: from names, lists and DNS to daemons that answer.

pub mod call;
pub mod dns;
pub mod follow;
pub mod missing;
pub mod own;
pub mod plan;
pub mod probe;
pub mod roster;
