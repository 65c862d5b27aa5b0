// SPDX-License-Identifier: MIT OR GPL-2.0

//! Brings the table entries of a batch of slots into the CPU's cache.
//!
//! A page's slot, frame, stripe and slab are each a cache miss that depends on the one before. Taken
//! a table at a time, the misses of different pages overlap.

use super::Map;
use crate::{pool::Pool, stripes::Frame, Host};
use core::hint::black_box;

const BATCH: usize = 32;

/// Slots that callers have asked for, and that no operation has looked up yet.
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
            *room = slot;
            self.len += 1;
        }
    }

    #[inline]
    pub(crate) fn warm<H: Host>(&mut self, map: &Map<H>, pool: &Pool<H>) {
        let len = core::mem::take(&mut self.len);
        if len > 1 {
            touch_entries(map, pool, &self.slots[..len]);
        }
    }
}

#[inline(never)]
fn touch_entries<H: Host>(map: &Map<H>, pool: &Pool<H>, slots: &[u32]) {
    let (mut numbers, mut frames, mut found) = ([0; BATCH], [Frame::default(); BATCH], 0);
    for number in slots.iter().filter_map(|&slot| map.frame_number(slot)) {
        numbers[found] = number;
        found += 1;
    }
    for (frame, &number) in frames.iter_mut().zip(&numbers[..found]) {
        black_box(map.content_by_number(number));
        *frame = map.frame_by_number(&pool.stripes, number);
    }
    for &frame in &frames[..found] {
        let stripe = &pool.stripes[frame.stripe];
        black_box((map.state(frame), stripe.holds(), stripe.hints(0)));
        black_box(stripe.column(frame.position));
    }
    for &frame in &frames[..found] {
        black_box(pool.slabs.is_held(pool.slab_at(frame)));
    }
}
