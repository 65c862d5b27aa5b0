// SPDX-License-Identifier: GPL-2.0

//! Counted references to pages.

use super::shim;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use kernel::prelude::*;

/// Keeps a page alive: one of the driver's own, or one of a bio, which cannot complete meanwhile.
///
/// Only C and devices touch the bytes, and Rust never has a reference to them, as a program may have
/// them mapped. So users that overlap get wrong bytes, and nothing worse. The pages of a bio that
/// writes are not ours to change: an attempt does nothing but warn.
///
/// # Invariants
///
/// This value owns a hold on `bio`, or on the page itself if that is null.
pub(crate) struct Page {
    address: NonNull<c_void>,
    bio: *mut shim::bio,
}

// SAFETY: Holds are counted atomically, and any thread may give one up.
unsafe impl Send for Page {}
// SAFETY: As above, and see the type for the bytes.
unsafe impl Sync for Page {}

impl Page {
    /// # Safety
    ///
    /// The page must be one of `bio`, which has a hold on it already, or else a live [`OwnedPage`].
    pub(super) unsafe fn hold(address: NonNull<c_void>, bio: *mut shim::bio) -> Self {
        // SAFETY: The caller keeps it alive during the call.
        unsafe { shim::rmp_page_hold(address.as_ptr(), bio) };
        Self { address, bio }
    }

    /// Its address, for reading.
    pub(super) fn source(&self) -> *mut c_void {
        self.address.as_ptr()
    }

    /// Its address, if it may be changed.
    pub(super) fn target(&self) -> Option<*mut c_void> {
        // SAFETY: The bio is alive by the type's invariant.
        (self.bio.is_null() || unsafe { shim::rmp_bio_may_fill(self.bio) }).then(|| self.source())
    }

    pub(crate) fn zero(&self) {
        if let Some(into) = self.target() {
            // SAFETY: The page is alive, and may be changed.
            unsafe { shim::rmp_page_zero(into) }
        }
    }

    pub(crate) fn copy_from(&self, from: &Self) {
        if let Some(into) = self.target() {
            // SAFETY: Both are alive, and one may be changed.
            unsafe { shim::rmp_page_copy(into, from.source()) }
        }
    }

    pub(crate) fn xor_from(&self, from: &Self) {
        if let Some(into) = self.target() {
            // SAFETY: Both are alive, and one may be changed.
            unsafe { shim::rmp_page_xor(into, from.source()) }
        }
    }
}

impl Clone for Page {
    fn clone(&self) -> Self {
        // SAFETY: This value's hold keeps it alive.
        unsafe { Self::hold(self.address, self.bio) }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: The hold is this value's, and is given up only here.
        unsafe { shim::rmp_page_release(self.source(), self.bio) }
    }
}

/// A page of the driver's own. It starts as zeros, and is wiped when this is dropped.
pub(crate) struct OwnedPage(Page);

impl OwnedPage {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(Page {
            // SAFETY: It has no preconditions. A new page has one hold.
            address: NonNull::new(unsafe { shim::rmp_page_alloc() }).ok_or(ENOMEM)?,
            bio: ptr::null_mut(),
        }))
    }
}

impl Deref for OwnedPage {
    type Target = Page;

    fn deref(&self) -> &Page {
        &self.0
    }
}

impl Drop for OwnedPage {
    fn drop(&mut self) {
        self.zero();
    }
}
