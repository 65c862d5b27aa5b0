// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much a data connection takes on at a time.

/// A turn ends after this many replies, or pages read or written, so that the first reply does not
/// wait long for the last.
pub const TURN_REPLIES: usize = 128;
pub const TURN_READS: usize = 32;
pub const TURN_WRITES: usize = 2 * rmp_proto::data::MAX_PAGES;
/// From this size, a write costs more to copy than to receive with a call of its own.
pub const LARGE_PAGES: usize = 32;
/// After a large write, a page and this much is taken in at a time: any head, and few of its pages.
pub const GLIMPSE: usize = 2 << 10;
