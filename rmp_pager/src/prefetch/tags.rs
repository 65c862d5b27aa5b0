// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tells shards which slots the cache has or expects, so that they tell it of those reads.

use crate::{table::Table, CreateError, Host, CACHE};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

const TAGS: usize = 8 * CACHE;

/// Each is one more than a slot, or 0. If a slot has lost its tag, the cache may not hear of a miss.
pub(crate) struct Tags<H: Host>(Table<H, AtomicU32>);

impl<H: Host> Tags<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        Table::from_fn(TAGS as u32, Default::default).map(Self)
    }

    #[inline]
    fn tag(&self, slot: u32) -> &AtomicU32 {
        &self.0[super::hash(slot, TAGS).into()]
    }

    #[inline]
    pub(crate) fn has(&self, slot: u32) -> bool {
        self.tag(slot).load(Relaxed) == slot.wrapping_add(1)
    }

    pub(super) fn add(&self, slot: u32) {
        self.tag(slot).store(slot.wrapping_add(1), Relaxed);
    }

    pub(super) fn remove(&self, slot: u32) {
        if self.has(slot) {
            self.tag(slot).store(0, Relaxed);
        }
    }
}
