// SPDX-License-Identifier: MIT OR GPL-2.0

//! The cache's ready lines, which any CPU may take and give back without the pager's lock.
//!
//! Whoever clears a line's offer has it: a reader, or the cache in order to drop or reuse it.

use crate::{table::Table, CreateError, Host, CACHE};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

const BUCKETS: usize = 2 * CACHE;
const LINE_BITS: u32 = u16::BITS;
// The count of returns wraps.
const _: () = assert!(CACHE.is_power_of_two());

/// A line that a reader is done with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub(crate) line: u16,
    /// The pages of the read that has ended with it. It is 0 if none has.
    pub pages: u8,
    /// How long that has taken.
    pub took: u32,
}

pub(crate) struct Shelf<H: Host> {
    /// The last four lines that were offered for each one's slots. A read of an older one is the pager's.
    buckets: Table<H, AtomicU64>,
    /// By line, one more than its slot, or 0.
    offers: Table<H, AtomicU64>,
    /// A ring, in which 0 is no entry. It has room for every line, and none is in it twice.
    returns: Table<H, AtomicU64>,
    returned: AtomicU32,
    heard: AtomicU32,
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
            returns: table(CACHE)?,
            returned: AtomicU32::new(0),
            heard: AtomicU32::new(0),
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
    pub(crate) fn give_back(&self, Hit { line, pages, took }: Hit) {
        let entry = (u64::from(took) << 32) | (u64::from(pages) << LINE_BITS) | u64::from(line + 1);
        // Its place is next used after some line has been heard of and taken again, which this orders.
        let place = self.returned.fetch_add(1, AcqRel) % CACHE as u32;
        self.returns[place].store(entry, Release);
    }

    #[inline]
    fn next_return(&self) -> &AtomicU64 {
        &self.returns[self.heard.load(Relaxed) % CACHE as u32]
    }

    #[inline]
    pub(crate) fn has_hits(&self) -> bool {
        self.next_return().load(Relaxed) != 0
    }

    /// The line that was given back first. One that is on its way holds up those after it.
    #[inline]
    pub(super) fn next_hit(&self) -> Option<Hit> {
        let entry = self.next_return().load(Acquire);
        let line = (entry as u16).checked_sub(1)?;
        self.next_return().store(0, Relaxed);
        (self.heard).store(self.heard.load(Relaxed).wrapping_add(1), Relaxed);
        let (pages, took) = ((entry >> LINE_BITS) as u8, (entry >> 32) as u32);
        Some(Hit { line, pages, took })
    }
}
