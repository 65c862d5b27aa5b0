// SPDX-License-Identifier: MIT OR GPL-2.0

//! Protection domains, and the memory that their queue pairs can reach.

use crate::{created, sys, Id};
use std::{ffi::c_int, io, ptr::NonNull, sync::Arc};

/// A protection domain. A key opens its region only to the queue pairs of the same domain.
pub struct Domain {
    pub(crate) raw: NonNull<sys::ibv_pd>,
    /// Keeps the device's context open.
    id: Arc<Id>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Domain {}
// SAFETY: As above.
unsafe impl Sync for Domain {}

impl Domain {
    /// A new domain on the device that `id` uses.
    pub fn new(id: &Arc<Id>) -> io::Result<Arc<Self>> {
        // SAFETY: The id keeps the context open.
        let raw = unsafe { id.manager.api.ibv_alloc_pd(id.context()?) };
        Ok(Arc::new(Self {
            raw: created("ibv_alloc_pd", raw)?,
            id: id.clone(),
        }))
    }

    /// Whether `id` uses the same device, and so can have a queue pair in this domain.
    pub fn suits(&self, id: &Id) -> bool {
        matches!((self.id.context(), id.context()), (Ok(ours), Ok(theirs)) if ours == theirs)
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: Its regions and queue pairs hold it, and so are gone.
        unsafe { self.id.manager.api.ibv_dealloc_pd(self.raw.as_ptr()) };
    }
}

/// Memory that a peer may read and write at any time.
///
/// # Safety
///
/// The bytes must stay where they are while the value lives, and no reference to them may exist.
pub unsafe trait Memory: Send + Sync {
    /// Where it is. It starts at a page boundary.
    fn bytes(&self) -> *mut [u8];
}

/// Registered memory. To a peer, its first byte has the address 0.
pub struct Region {
    pub(crate) raw: NonNull<sys::ibv_mr>,
    domain: Arc<Domain>,
    memory: Arc<dyn Memory>,
}

// SAFETY: libibverbs is thread-safe.
unsafe impl Send for Region {}
// SAFETY: As above.
unsafe impl Sync for Region {}

impl Region {
    /// Opens `memory` to the domain's queue pairs until the region is dropped.
    pub fn new(domain: &Arc<Domain>, memory: Arc<dyn Memory>) -> io::Result<Self> {
        let access = sys::IBV_ACCESS_LOCAL_WRITE
            | sys::IBV_ACCESS_REMOTE_WRITE
            | sys::IBV_ACCESS_REMOTE_READ;
        let (api, bytes) = (domain.id.manager.api, memory.bytes());
        // SAFETY: The region keeps the domain and the memory, which may change at any time.
        let raw = unsafe {
            api.ibv_reg_mr_iova(
                domain.raw.as_ptr(),
                bytes.cast(),
                bytes.len(),
                0,
                access as c_int,
            )
        };
        Ok(Self {
            raw: created("ibv_reg_mr_iova", raw)?,
            domain: domain.clone(),
            memory,
        })
    }

    /// What a peer needs in order to reach it.
    pub fn key(&self) -> u32 {
        // SAFETY: The region is live, and its keys do not change.
        unsafe { (*self.raw.as_ptr()).rkey }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: The region is live, and is not used again.
        if unsafe { self.domain.id.manager.api.ibv_dereg_mr(self.raw.as_ptr()) } != 0 {
            // The key may still work, so the memory must never serve anyone else.
            std::mem::forget(self.memory.clone());
        }
    }
}
