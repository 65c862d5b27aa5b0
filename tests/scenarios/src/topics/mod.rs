// SPDX-License-Identifier: MIT OR GPL-2.0

//! The scenarios, one file for each topic.

mod harness;

use crate::scenario::Scenario;

pub const ALL: &[(&str, &[Scenario])] = &[
    // The basics come first, since all else fails with them.
    ("harness", harness::SCENARIOS),
];
