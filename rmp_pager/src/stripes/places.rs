// SPDX-License-Identifier: MIT OR GPL-2.0

//! The slab of each column, which shards read without the lock. Only the stripes write.

use crate::stores::Tenant;
use crate::{table::Table, CreateError, Host, SlabId};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

pub(crate) struct Places<H: Host> {
    columns: Table<H, AtomicU64>,
    version: AtomicU32,
}

impl<H: Host> Places<H> {
    pub(super) fn new(columns: u32) -> Result<Self, CreateError> {
        Ok(Self {
            columns: Table::from_fn(columns, Default::default)?,
            version: AtomicU32::new(0),
        })
    }

    #[inline]
    pub(crate) fn get(&self, column: u32) -> (Tenant, SlabId) {
        let word = self.columns[column].load(Relaxed);
        (Tenant((word >> 32) as u32), word as SlabId)
    }

    /// It changes after a column that has pages has, and before its old slab's name is used again.
    #[inline]
    pub(crate) fn version(&self) -> u32 {
        self.version.load(Acquire)
    }

    pub(super) fn set(&self, column: u32, tenant: Tenant, slab: SlabId, has_pages: bool) {
        self.columns[column].store((u64::from(tenant.0) << 32) | u64::from(slab), Relaxed);
        if has_pages {
            let version = self.version.load(Relaxed).wrapping_add(1);
            self.version.store(version, Release);
        }
    }
}
