// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which release a part of rmp is from.

/// This release.
pub const OWN: &str = env!("CARGO_PKG_VERSION");
/// The only release whose module and daemon do not tell their version.
pub const FIRST: &str = "0.1.0";
