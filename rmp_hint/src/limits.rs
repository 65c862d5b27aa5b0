// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much the library takes on, and how long it waits.

use crate::machine::Nanos;
use std::time::Duration;

/// The most ranges in a plan, and the most pages in all of them, counting repeats.
pub const MAX_ACCESSES: usize = 1 << 28;
/// A plan's pages on their way at once, unless a range is longer.
pub const MOST_FLIGHTS: usize = 128;
/// The most accesses that a plan looks ahead.
pub const HORIZON: usize = 4096;
/// The pause in announcements after rmp has found none of the pages on a disk.
pub const QUIET: Nanos = 100_000_000;

/// The greatest depth.
pub const MAX_DEPTH: u8 = 16;
/// References that one visit follows, and the first pages of an object that count.
pub const MOST_FOLLOWED: usize = 1024;
pub const MOST_PAGES: usize = 64;
/// A trial of following that took longer had the program's own pauses in it.
pub const LONGEST_REST: Nanos = 30_000_000_000;

/// The most slices in a phase.
pub const MAX_SLICES: usize = 1000;
/// The most threads in a team.
pub const MAX_THREADS: usize = 1024;
/// The bound on a phase's number.
pub const MAX_PHASES: usize = 1 << 16;
/// The most that is read of a profile's file.
pub const LONGEST_PROFILE: u64 = 1 << 30;
/// A member goes on alone after waiting this long, as the others may be waiting for it.
pub const CREW_TIMEOUT: Duration = Duration::from_secs(1);
