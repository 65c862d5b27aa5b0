// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the operator sets and sees, and what the machine allows.

pub mod admin;
mod cgroup;
pub mod log;
pub mod machine;
pub mod memlock;
pub mod metrics;
pub mod settings;
