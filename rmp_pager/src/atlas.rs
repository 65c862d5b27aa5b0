// SPDX-License-Identifier: MIT OR GPL-2.0

//! What any CPU may see of a device, and do to it, without the pager's lock.
//!
//! Nothing here holds a frame in place. A shard takes a stamp before it looks a slot up, and
//! believes the page only if that passes its check and the stamp has not changed.

use crate::limits::SHARED_BUFFERS;
use crate::map::{Freed, Map, Pages};
use crate::prefetch::{Hit, Shelf, Tags};
use crate::{pool::Pool, stores::Signals, stripes::Places};
use crate::{Host, Micros, Seal, StoreFrame};
use core::ops::Range;
use core::sync::atomic::{fence, Ordering::Acquire};

/// It changes before the frames of some slots can be given to other pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp(u32);

/// What a slot's page is checked against.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    /// That of its frame.
    pub checksum: u32,
    /// Zeros without encryption.
    pub seal: Seal,
}

/// A view of one pager's tables.
pub struct Atlas<H: Host> {
    row_bits: u32,
    pages: H::Shared<Pages<H>>,
    freed: H::Shared<Freed<H>>,
    places: H::Shared<Places<H>>,
    signals: H::Shared<Signals>,
    foreseen: H::Shared<Tags<H>>,
    shelf: H::Shared<Shelf<H>>,
}

impl<H: Host> Atlas<H> {
    pub(crate) fn new(pool: &Pool<H>, map: &Map<H>) -> Self {
        let (pages, freed) = map.shared();
        let (foreseen, shelf) = map.cache().shared();
        Self {
            row_bits: pool.geometry().row_bits(),
            pages,
            freed,
            places: pool.stripes.shared(),
            signals: pool.stores.shared(),
            foreseen,
            shelf,
        }
    }

    /// Has the pager empty a slot by its next tick, or before it is written again.
    #[inline]
    pub fn free(&self, slot: u32) {
        if slot < self.pages.slot_count() {
            self.freed.mark(slot);
        }
    }

    /// Whether the pager has yet to do so.
    pub fn is_being_freed(&self, slot: u32) -> bool {
        slot < self.pages.slot_count() && self.freed.is_marked(slot)
    }

    /// `None` if some of the slots are past the end, or are changing.
    #[inline]
    pub(crate) fn stamp(&self, slots: Range<u32>) -> Option<Stamp> {
        let mut slots = (slots.end <= self.pages.slot_count()).then_some(slots)?;
        let add = |sum: u32, slot| Some(sum.wrapping_add(self.pages.version(slot)?));
        slots.try_fold(self.places.version(), add).map(Stamp)
    }

    /// Whether all that has been read here since a stamp was taken was true of these slots.
    #[inline]
    pub(crate) fn confirms(&self, slots: Range<u32>, stamp: Stamp) -> bool {
        fence(Acquire);
        self.stamp(slots) == Some(stamp)
    }

    /// A stamped slot's frame, if that is with a donor which shards may read from.
    #[inline]
    pub(crate) fn locate(&self, slot: u32) -> Option<StoreFrame> {
        let number = self.pages.entry(slot).number()?;
        let (tenant, slab) = self.places.get(number >> self.row_bits);
        self.signals.is_open(tenant).then(|| StoreFrame {
            store: tenant.store(),
            slab,
            row: number & ((1 << self.row_bits) - 1),
        })
    }

    /// Takes the buffers of those of a short read's pages that have been prefetched, and returns a
    /// bit for each. If there are any, [`Self::give_back`] follows.
    #[inline]
    pub fn take_prefetched(&self, first: u32, buffers: &mut [Option<u16>]) -> u8 {
        let mut taken = 0;
        for ((index, slot), buffer) in (0..u8::BITS).zip(first..=u32::MAX).zip(buffers) {
            let line = (self.shelf.find(slot)).filter(|&line| self.shelf.take(line, slot));
            *buffer = line.map(|line| line + SHARED_BUFFERS as u16);
            taken |= u8::from(line.is_some()) << index;
        }
        taken
    }

    /// The host is done with those buffers. It says whether it has copied them out, and how long the
    /// read took if that has ended it. [`Pager::next_lookup`](crate::Pager::next_lookup) is then due.
    #[inline]
    pub fn give_back(
        &self,
        first: u32,
        buffers: &[Option<u16>],
        are_copied: bool,
        took: Option<Micros>,
    ) {
        let mut took = took.map(|it| it.min(u32::MAX.into()) as u32);
        for (slot, buffer) in (first..=u32::MAX).zip(buffers) {
            match buffer {
                None => self.shelf.note_miss(slot),
                Some(buffer) => self.shelf.give_back(Hit {
                    line: buffer - SHARED_BUFFERS as u16,
                    is_copied: are_copied,
                    took: took.take(),
                }),
            }
        }
    }

    /// A shard has taken a stream's read of this slot. The same is due then.
    #[inline]
    pub(crate) fn note_miss(&self, slot: u32) {
        self.shelf.note_miss(slot);
    }

    /// Whether the pager has yet to hear of some.
    #[inline]
    pub fn has_lookups(&self) -> bool {
        self.shelf.has_lookups()
    }

    /// Whether a slot's page is there to be taken.
    #[inline]
    pub fn is_prefetched(&self, slot: u32) -> bool {
        self.shelf.find(slot).is_some()
    }

    /// Whether the cache has or expects a slot, which is then of a stream.
    #[inline]
    pub(crate) fn is_foreseen(&self, slot: u32) -> bool {
        self.foreseen.has(slot)
    }

    /// `None` if a slot has no page.
    #[inline]
    pub fn expected(&self, slot: u32) -> Option<Expected> {
        let entry = (slot < self.pages.slot_count()).then(|| self.pages.entry(slot))?;
        Some(Expected {
            checksum: self.pages.content(entry.number()?).checksum,
            seal: self.pages.seal(slot),
        })
    }

    #[inline]
    pub(crate) fn patience(&self) -> Micros {
        self.signals.patience()
    }
}
