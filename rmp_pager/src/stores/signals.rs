// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which donors shards may read from, and for how long they wait. Only the stores write.

use crate::{limits::SHARD_WAIT, Micros, StoreId};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use rmp_proto::abi::MAX_STORES;

/// A store, and the low bits of its tenancy. A read that these mislead fails its checks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tenant(pub(crate) u32);

impl Tenant {
    pub(crate) const NONE: Self = Self(0);

    pub(super) fn new(id: StoreId, tenancy: u32) -> Self {
        Self(tenancy.wrapping_mul(MAX_STORES as u32) + u32::from(id))
    }

    #[inline]
    pub(crate) fn store(self) -> StoreId {
        (self.0 % MAX_STORES as u32) as StoreId
    }
}

pub(crate) struct Signals {
    /// For each store, its tenant while shards may read from it.
    open: [AtomicU32; MAX_STORES],
    patience: AtomicU32,
}

/// A store that changes nothing would still take the line from the CPUs that read it.
fn update(word: &AtomicU32, value: u32) {
    if word.load(Relaxed) != value {
        word.store(value, Relaxed);
    }
}

impl Signals {
    pub(super) fn new() -> Self {
        Self {
            open: [const { AtomicU32::new(0) }; MAX_STORES],
            patience: AtomicU32::new(SHARD_WAIT as u32),
        }
    }

    #[inline]
    pub(crate) fn is_open(&self, tenant: Tenant) -> bool {
        tenant != Tenant::NONE && self.open[usize::from(tenant.store())].load(Relaxed) == tenant.0
    }

    pub(super) fn set(&self, id: StoreId, tenant: Tenant) {
        update(&self.open[usize::from(id)], tenant.0);
    }

    /// The least wait after which the pager could do better.
    #[inline]
    pub(crate) fn patience(&self) -> Micros {
        self.patience.load(Relaxed).into()
    }

    pub(super) fn set_patience(&self, patience: Micros) {
        update(&self.patience, patience as u32);
    }
}
