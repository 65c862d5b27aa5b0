// SPDX-License-Identifier: MIT OR GPL-2.0

//! Brings the table entries of a batch of slots into the CPU's cache.
//!
//! A page's slot, frame, stripe and slab are each a cache miss that depends on the one before. Taken
//! a table at a time, the misses of different pages overlap.

use crate::map::Spot;
use crate::{Host, Pager};
use core::hint::black_box;

const BATCH: usize = 32;

/// Slots that callers have asked for, and that no task has looked up yet.
#[derive(Default)]
pub(crate) struct ColdSlots {
    slots: [u32; BATCH],
    len: usize,
    last: u32,
}

impl ColdSlots {
    /// One next to the last is left out, as its entries are probably next to that one's.
    #[inline]
    pub(crate) fn note(&mut self, slot: u32) {
        let scattered = core::mem::replace(&mut self.last, slot).abs_diff(slot) > 1;
        if let Some(room) = self.slots.get_mut(self.len).filter(|_| scattered) {
            (*room, self.len) = (slot, self.len + 1);
        }
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn warm_tables(&mut self) {
        let len = core::mem::take(&mut self.cold_slots.len);
        if len > 1 {
            self.touch_entries(len);
        }
    }

    #[inline(never)]
    fn touch_entries(&self, len: usize) {
        let (mut frames, mut spots) = ([0; BATCH], [Spot::default(); BATCH]);
        let mut found = 0;
        for &slot in &self.cold_slots.slots[..len] {
            if let Some(frame) = self.slots[slot].frame() {
                (frames[found], found) = (frame, found + 1);
            }
        }
        for (spot, &frame) in spots.iter_mut().zip(&frames[..found]) {
            black_box(self.cells[frame].checksum);
            *spot = self.spot_of(frame);
        }
        for &spot in &spots[..found] {
            let stripe = &self.stripes[spot.stripe];
            black_box((self.group(spot), stripe.holds, stripe.hints[0]));
            black_box(stripe.columns[usize::from(spot.position)]);
        }
        for &spot in &spots[..found] {
            black_box(self.slabs[self.slab_at(spot)].store);
        }
    }
}
