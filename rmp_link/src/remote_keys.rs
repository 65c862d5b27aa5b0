// SPDX-License-Identifier: MIT OR GPL-2.0

//! Slabs' remote keys, which the links write under the device's lock, and shards read without it.
//!
//! Each key is good only for the queue pairs of one invitation, which have a name. Names start at 1.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use rmp_pager::{Host, SlabId, StoreId};
use rmp_proto::abi::MAX_STORES;

struct Tables<H: Host> {
    /// By store, the name of the pairs that are in use, or 0.
    in_use: H::Array<AtomicU32>,
    /// By slab, a name above a key. They are one word, so no key is ever seen under another name.
    keys: H::Array<AtomicU64>,
}

/// A view of one device's.
pub struct RemoteKeys<H: Host>(H::Shared<Tables<H>>);

impl<H: Host> Clone for RemoteKeys<H> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<H: Host> RemoteKeys<H> {
    /// Takes the pager's bound on slabs. It fails if the host has no memory.
    pub fn new(slab_ids: SlabId) -> Option<Self> {
        let tables = Tables {
            in_use: H::array(MAX_STORES, || Some(AtomicU32::new(0)))?,
            keys: H::array(slab_ids as usize, || Some(AtomicU64::new(0)))?,
        };
        H::share(tables).map(Self)
    }

    /// Says which pairs reach a store, if any do. The keys of all others are void.
    pub fn set_pairs(&self, id: StoreId, pairs: Option<u32>) {
        self.0.in_use[usize::from(id)].store(pairs.unwrap_or(0), Relaxed);
    }

    /// Gives queue pairs a slab's key, or takes it from them. The slab's id comes from the donor.
    pub fn map(&self, pairs: u32, slab: SlabId, key: Option<u32>) {
        match (self.0.keys.get(slab as usize), key) {
            (Some(entry), Some(key)) => {
                entry.store((u64::from(pairs) << 32) | u64::from(key), Relaxed)
            }
            (Some(entry), None) if self.of(pairs, slab).is_some() => entry.store(0, Relaxed),
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn are_in_use(&self, id: StoreId, pairs: u32) -> bool {
        self.0.in_use[usize::from(id)].load(Relaxed) == pairs
    }

    #[inline]
    pub(crate) fn of(&self, pairs: u32, slab: SlabId) -> Option<u32> {
        let entry = self.0.keys.get(slab as usize)?.load(Relaxed);
        ((entry >> 32) as u32 == pairs).then_some(entry as u32)
    }
}
