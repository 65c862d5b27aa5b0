// SPDX-License-Identifier: MIT OR GPL-2.0

//! One module for each command, or for a few that belong together.

pub mod apply;
pub mod check;
pub mod convert;
pub mod create;
pub mod doctor;
pub mod donor;
pub mod events;
pub mod guard;
pub mod metrics;
pub mod scrub;
pub mod servers;
pub mod status;
pub mod top;
pub mod up;
pub mod wait;
pub mod watch;
