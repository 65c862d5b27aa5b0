// SPDX-License-Identifier: MIT OR GPL-2.0

//! The cache's ready lines, which any CPU may take and give back without the pager's lock.
//!
//! Whoever clears a line's offer has it: a reader, or the cache in order to drop or reuse it.
//! Readers leave word of their hits and misses in one ring, as a trend shows only in their order.

use crate::{table::Table, CreateError, Host, CACHE};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

const BUCKETS: usize = 2 * CACHE;
const LINE_BITS: u32 = u16::BITS;
/// Those that the cache has yet to hear of. Any more are dropped, which only costs prefetches.
pub(super) const MISSES: u32 = CACHE as u32;
/// The most hits and misses that can wait for the pager.
pub const LOOKUPS: usize = CACHE + MISSES as usize;
const RING: u32 = LOOKUPS as u32;
/// In place of a line.
const MISS: u16 = u16::MAX;
// The count of entries wraps.
const _: () = assert!(RING.is_power_of_two() && CACHE < MISS as usize);

/// What a reader has found in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// It has had a line.
    Hit(Hit),
    /// It has to fetch this slot of a stream.
    Miss(u32),
}

/// A line that a reader is done with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub(crate) line: u16,
    /// Its page has gone to the reader.
    pub(crate) is_copied: bool,
    /// How long the read has taken, if the cache has served all of it. Only one of its lines says so.
    pub took: Option<u32>,
}

pub(crate) struct Shelf<H: Host> {
    /// The last four lines that were offered for each one's slots. A read of an older one is the pager's.
    buckets: Table<H, AtomicU64>,
    /// By line, one more than its slot, or 0.
    offers: Table<H, AtomicU64>,
    /// In this, 0 is no entry. It has room for the misses and for every line, and none is in it twice.
    ring: Table<H, AtomicU64>,
    added: AtomicU32,
    heard: AtomicU32,
    misses: AtomicU32,
}

#[inline]
fn offer_of(slot: u32) -> u64 {
    u64::from(slot) + 1
}

impl<H: Host> Shelf<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        let table = |len: usize| Table::from_fn(len as u32, Default::default);
        Ok(Self {
            buckets: table(BUCKETS)?,
            offers: table(CACHE)?,
            ring: table(LOOKUPS)?,
            added: AtomicU32::new(0),
            heard: AtomicU32::new(0),
            misses: AtomicU32::new(0),
        })
    }

    #[inline]
    fn bucket(&self, slot: u32) -> &AtomicU64 {
        &self.buckets[super::hash(slot, BUCKETS).into()]
    }

    pub(super) fn offer(&self, line: u16, slot: u32) {
        // Whoever takes it sees the page.
        self.offers[line.into()].store(offer_of(slot), Release);
        let bucket = self.bucket(slot);
        bucket.store(
            (bucket.load(Relaxed) << LINE_BITS) | u64::from(line),
            Relaxed,
        );
    }

    /// Fails if a reader has taken the line.
    pub(super) fn withdraw(&self, line: u16) -> bool {
        self.offers[line.into()].swap(0, Relaxed) != 0
    }

    /// The line that is on offer for a slot.
    #[inline]
    pub(crate) fn find(&self, slot: u32) -> Option<u16> {
        let lines = self.bucket(slot).load(Relaxed);
        let mut lines = (0..u64::BITS / LINE_BITS).map(|it| (lines >> (it * LINE_BITS)) as u16);
        lines.find(|&line| self.offers[line.into()].load(Relaxed) == offer_of(slot))
    }

    /// Fails unless the line is still on offer for the slot. [`Self::give_back`] follows.
    #[inline]
    pub(crate) fn take(&self, line: u16, slot: u32) -> bool {
        (self.offers[line.into()].compare_exchange(offer_of(slot), 0, Acquire, Relaxed)).is_ok()
    }

    #[inline]
    pub(crate) fn give_back(&self, hit: Hit) {
        let flags = u16::from(hit.is_copied) | (u16::from(hit.took.is_some()) << 1);
        self.add(hit.took.unwrap_or(0), flags, hit.line + 1);
    }

    #[inline]
    pub(crate) fn note_miss(&self, slot: u32) {
        match self.misses.fetch_add(1, Acquire) < MISSES {
            true => self.add(slot, 0, MISS),
            false => _ = self.misses.fetch_sub(1, Relaxed),
        }
    }

    #[inline]
    fn add(&self, number: u32, flags: u16, line: u16) {
        let entry = (u64::from(number) << 32) | (u64::from(flags) << LINE_BITS) | u64::from(line);
        // Its place is next used after some line, or some miss's room, has been heard of and taken
        // again, which this orders.
        let place = self.added.fetch_add(1, AcqRel) % RING;
        self.ring[place].store(entry, Release);
    }

    #[inline]
    fn next_entry(&self) -> &AtomicU64 {
        &self.ring[self.heard.load(Relaxed) % RING]
    }

    #[inline]
    pub(crate) fn has_lookups(&self) -> bool {
        self.next_entry().load(Relaxed) != 0
    }

    /// The one that came first. One that is on its way holds up those after it.
    #[inline]
    pub(super) fn next_lookup(&self) -> Option<Lookup> {
        let entry = self.next_entry().load(Acquire);
        let (number, flags) = ((entry >> 32) as u32, (entry >> LINE_BITS) as u16);
        let line = (entry as u16).checked_sub(1)?;
        self.next_entry().store(0, Relaxed);
        (self.heard).store(self.heard.load(Relaxed).wrapping_add(1), Relaxed);
        if entry as u16 == MISS {
            self.misses.fetch_sub(1, Release);
            return Some(Lookup::Miss(number));
        }
        Some(Lookup::Hit(Hit {
            line,
            is_copied: flags & 1 != 0,
            took: (flags & 2 != 0).then_some(number),
        }))
    }
}
