// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lets a program say which memory it will need, so that swap fetches it in time.
//!
//! | The program knows | Use |
//! |---|---|
//! | The ranges that it will touch, in order | [`Plan`] |
//! | That its threads repeat the accesses of an earlier run | [`Team`] |
//! | How to find an object's references | [`Linked`] |
//!
//! Hints work on ordinary memory, through `madvise`, with any swap device or none. A wrong hint
//! costs time, but never changes what the memory holds. `include/rmp_hint.h` is the C interface.

#![warn(missing_docs)]

mod announce;
mod error;
mod ffi;
mod limits;
mod linked;
mod machine;
mod pace;
mod plan;
mod profile;
mod room;
mod scorer;
#[cfg(test)]
mod simulated;
mod tables;
mod team;
mod thrift;

pub use error::Error;
pub use limits::{MAX_ACCESSES, MAX_DEPTH, MAX_PHASES, MAX_SLICES, MAX_THREADS};
pub use linked::{Linked, Priority};
pub use plan::Plan;
pub use profile::{Profile, DEFAULT_SLICES};
pub use team::{Helpers, Phase, Sliced, Team};

/// A range of addresses. It borrows nothing, and the library never reads or writes through it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    start: usize,
    bytes: usize,
}

impl Span {
    /// So many bytes from an address.
    pub fn new<T>(start: *const T, bytes: usize) -> Self {
        let start = start.expose_provenance();
        Self { start, bytes }
    }

    /// The memory of a value or a slice, without what that points to.
    pub fn of<T: ?Sized>(value: &T) -> Self {
        Self::new(std::ptr::from_ref(value).cast::<u8>(), size_of_val(value))
    }

    fn pages(self, page_bits: u32) -> std::ops::Range<machine::Page> {
        let first = self.start >> page_bits;
        match self.bytes.checked_sub(1) {
            Some(last) => first..(self.start.saturating_add(last) >> page_bits) + 1,
            None => first..first,
        }
    }
}

impl<T: ?Sized> From<&T> for Span {
    fn from(value: &T) -> Self {
        Self::of(value)
    }
}

/// What became of the prefetches, in pages. Each is used, late, unused, or yet to be needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
#[repr(C)]
pub struct Report {
    /// Asked for.
    pub issued: u64,
    /// Here by the time that they were needed.
    pub used: u64,
    /// Still on their way then.
    pub late: u64,
    /// Not needed after all, asked for twice, or gone again before they were needed.
    pub unused: u64,
    /// Those that pushed out a page which was needed sooner.
    pub harmful: u64,
    /// Pages that were paged out to make room.
    pub paged_out: u64,
    /// Pages that rmp was told to bring up from disks.
    pub announced: u64,
}
