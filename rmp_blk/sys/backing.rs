// SPDX-License-Identifier: GPL-2.0

//! Another block device, opened for our use alone.

use super::{page::PageRef, shim, task::Bell};
use kernel::sync::atomic::{Acquire, Atomic, Relaxed};
use kernel::{error::from_err_ptr, prelude::*, sync::Arc};

/// Requests that can be in flight at once.
pub(crate) const REQUESTS: usize = 64;

/// Laid out as `rmp_io`.
#[repr(C)]
struct Io {
    bell: *mut shim::rmp_bell,
    status: Atomic<u32>,
}

const _: () = assert!(size_of::<Io>() == size_of::<shim::rmp_io>());

/// # Invariants
///
/// `backing` came from `rmp_backing_open`, and this value owns it.
pub(crate) struct Backing {
    backing: *mut shim::rmp_backing,
    requests: KVVec<Io>,
    _bell: Arc<Bell>,
}

// SAFETY: The block layer lets any thread submit to a device, and close it.
unsafe impl Send for Backing {}
// SAFETY: As above, and each request's status is atomic.
unsafe impl Sync for Backing {}

impl Backing {
    /// The bell is rung when a request ends.
    pub(crate) fn open(path: &core::ffi::CStr, bell: Arc<Bell>) -> Result<Self> {
        let requests = super::array(REQUESTS, || {
            Ok(Io {
                bell: bell.as_ptr(),
                status: Atomic::new(0),
            })
        })?;
        let path = path.to_bytes_with_nul();
        // SAFETY: The path is a C string.
        let backing = unsafe { shim::rmp_backing_open(path.as_ptr(), REQUESTS as u32) };
        let backing = from_err_ptr(backing)?;
        let opened = Self {
            backing,
            requests,
            _bell: bell,
        };
        // SAFETY: It is open.
        unsafe { shim::rmp_backing_suits(backing) }
            .then_some(opened)
            .ok_or(EINVAL)
    }

    pub(crate) fn bytes(&self) -> u64 {
        // SAFETY: It is open by the type's invariant.
        unsafe { shim::rmp_backing_bytes(self.backing) }
    }

    /// Starts a request for up to 256 consecutive pages. It never waits for the disk.
    ///
    /// # Safety
    ///
    /// That request must not be in flight. This value and the pages must stay alive, and the pages
    /// the caller's, until [`Self::poll`] has reported its end.
    pub(crate) unsafe fn submit(
        &self,
        request: usize,
        write: bool,
        offset: u64,
        pages: &[PageRef],
    ) {
        let io = &self.requests[request];
        io.status.store(0, Relaxed);
        let io = core::ptr::from_ref(io).cast_mut().cast();
        // SAFETY: The caller keeps all of it alive, and a `PageRef` is an address.
        unsafe {
            shim::rmp_backing_submit(
                self.backing,
                io,
                write,
                offset,
                pages.as_ptr().cast(),
                pages.len() as u32,
            )
        }
    }

    /// Whether a request succeeded, once it has ended.
    pub(crate) fn poll(&self, request: usize) -> Option<bool> {
        let status = self.requests[request].status.load(Acquire);
        (status != 0).then_some(status == shim::RMP_IO_DONE)
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        // SAFETY: This value owns it, and whoever submitted has waited for the requests.
        unsafe { shim::rmp_backing_close(self.backing) }
    }
}
