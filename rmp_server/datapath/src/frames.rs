// SPDX-License-Identifier: MIT OR GPL-2.0

//! The slabs that a session's requests can reach at once.

use crate::span::Span;
use crate::Mapping;
use parking_lot::RwLock;
use rmp_proto::data::Address;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// What all connections share.
#[derive(Default)]
pub struct Meter {
    /// Advances now and then, to tell cold slabs from warm ones.
    pub clock: AtomicU64,
    pub pages_read: AtomicU64,
    pub pages_written: AtomicU64,
}

/// A slab that is in memory, and staying there.
pub struct Resident {
    pub memory: Arc<Mapping>,
    /// The clock when a request last touched it.
    pub touched_at: Arc<AtomicU64>,
}

/// Resident slabs, by id. No connection waits for its client while it holds the lock.
#[derive(Default)]
pub struct Frames(pub(crate) RwLock<Table>);

#[derive(Default)]
pub(crate) struct Table(BTreeMap<u32, Resident>);

impl Frames {
    pub fn insert(&self, id: u32, slab: Resident) {
        self.0.write().0.insert(id, slab);
    }

    /// Once this returns, no connection touches the slab.
    pub fn remove(&self, id: u32) -> Option<Resident> {
        self.0.write().0.remove(&id)
    }
}

impl Table {
    /// Consecutive frames, if they are all here.
    #[inline]
    pub(crate) fn touch(
        &self,
        first: Address,
        pages: usize,
        page_size: usize,
        clock: u64,
    ) -> Option<Span<'_>> {
        let slab = self.0.get(&first.slab)?;
        slab.touched_at.store(clock, Relaxed);
        let offset = (first.row as usize).checked_mul(page_size)?;
        slab.memory.span(offset, pages * page_size)
    }
}
