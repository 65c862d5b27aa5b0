// SPDX-License-Identifier: GPL-2.0

//! Pages, by their addresses.

use super::shim;
use core::ptr::NonNull;
use kernel::prelude::*;
use rmp_proto::PAGE_SIZE;

/// The address of a page that something else keeps alive: a bio, or an [`OwnedPage`].
///
/// Each unsafe method needs the page to be alive, and to be the caller's to read or change. No
/// reference to the bytes is ever made, as the pages of a bio may be mapped by a program.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct PageRef(NonNull<u8>);

// SAFETY: It is only an address.
unsafe impl Send for PageRef {}
// SAFETY: As above.
unsafe impl Sync for PageRef {}

impl PageRef {
    /// Fills table entries that are not in use.
    pub(crate) const NONE: Self = Self(NonNull::dangling());

    pub(super) fn new(address: *mut c_void) -> Option<Self> {
        NonNull::new(address.cast()).map(Self)
    }

    pub(super) fn as_ptr(self) -> *mut c_void {
        self.0.as_ptr().cast()
    }

    /// # Safety
    ///
    /// See the type.
    pub(crate) unsafe fn zero(self) {
        // SAFETY: The caller may change the page.
        unsafe { self.0.write_bytes(0, PAGE_SIZE) }
    }

    /// # Safety
    ///
    /// See the type. The pages must differ.
    pub(crate) unsafe fn copy_from(self, from: Self) {
        // SAFETY: The caller may change one page and read the other.
        unsafe { shim::rmp_page_copy(self.as_ptr(), from.as_ptr()) }
    }

    /// # Safety
    ///
    /// As for `copy_from`, and the caller must be a softirq, or a task that has interrupts and softirqs on.
    pub(crate) unsafe fn xor_from(self, from: Self) {
        // SAFETY: The caller may change one page and read the other, in a context that suits.
        unsafe { shim::rmp_page_xor(self.as_ptr(), from.as_ptr()) }
    }
}

/// A page of the driver's own. It starts as zeros, and is wiped when it is freed.
pub(crate) struct OwnedPage(PageRef);

impl OwnedPage {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: It has no preconditions.
        PageRef::new(unsafe { shim::rmp_page_alloc() })
            .map(Self)
            .ok_or(ENOMEM)
    }

    pub(crate) fn get(&self) -> PageRef {
        self.0
    }
}

impl Drop for OwnedPage {
    fn drop(&mut self) {
        // SAFETY: The page came from `rmp_page_alloc`, and is freed only here.
        unsafe { shim::rmp_page_free(self.0.as_ptr()) }
    }
}
