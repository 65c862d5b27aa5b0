// SPDX-License-Identifier: GPL-2.0

//! Another block device, opened for our use alone.

use super::{page::OwnedPage, shim, task::Event, verbs::BATCH_PAGES};
use kernel::sync::atomic::{Acquire, Atomic, Relaxed};
use kernel::{error::from_err_ptr, prelude::*, sync::Arc};

/// Requests that can be in flight at once.
pub(crate) const REQUESTS: usize = 64;

/// Laid out as `rmp_io`.
#[repr(C)]
struct Io {
    event: *mut shim::rmp_event,
    status: Atomic<u32>,
}

const _: () = assert!(size_of::<Io>() == size_of::<shim::rmp_io>());

/// # Invariants
///
/// `backing` came from `rmp_backing_open`, and this value owns it. A request is in flight while its
/// status is 0, and its entry in `pages` does not change meanwhile.
pub(crate) struct Backing {
    backing: *mut shim::rmp_backing,
    requests: KVVec<Io>,
    pages: KVVec<KVVec<OwnedPage>>,
    event: Arc<Event>,
}

// SAFETY: The block layer lets any thread submit to a device, and close it.
unsafe impl Send for Backing {}
// SAFETY: As above, and each request's status is atomic.
unsafe impl Sync for Backing {}

impl Backing {
    /// The event is signalled when a request ends.
    pub(crate) fn open(path: &core::ffi::CStr, event: Arc<Event>) -> Result<Self> {
        let requests = super::array(REQUESTS, || {
            Ok(Io {
                event: event.as_ptr(),
                status: Atomic::new(shim::RMP_IO_DONE),
            })
        })?;
        let pages = super::array(REQUESTS, || {
            Ok(KVVec::with_capacity(BATCH_PAGES, GFP_KERNEL)?)
        })?;
        let path = path.to_bytes_with_nul();
        // SAFETY: The path is a C string.
        let backing = unsafe { shim::rmp_backing_open(path.as_ptr(), REQUESTS as u32) };
        let backing = from_err_ptr(backing)?;
        let opened = Self {
            backing,
            requests,
            pages,
            event,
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

    /// The pages of a request, with room for [`BATCH_PAGES`], unless it is in flight.
    pub(crate) fn pages(&mut self, request: usize) -> Option<&mut KVVec<OwnedPage>> {
        self.poll(request)?;
        Some(&mut self.pages[request])
    }

    /// Starts a request for its pages, unless it is in flight. It never waits for the disk.
    pub(crate) fn submit(&mut self, request: usize, write: bool, offset: u64) {
        let Some(pages) = self.pages(request) else {
            return;
        };
        let mut addresses = [core::ptr::null_mut(); BATCH_PAGES];
        for (address, page) in addresses.iter_mut().zip(pages.iter()) {
            *address = page.source();
        }
        let count = pages.len().min(BATCH_PAGES) as u32;
        let io = &self.requests[request];
        io.status.store(0, Relaxed);
        let io = core::ptr::from_ref(io).cast_mut().cast();
        // SAFETY: The request was idle. This value keeps it and its pages until it has ended.
        unsafe {
            shim::rmp_backing_submit(self.backing, io, write, offset, addresses.as_ptr(), count)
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
        for request in 0..REQUESTS {
            self.event.wait_for(None, || self.poll(request));
        }
        // SAFETY: This value owns it, and no request is in flight.
        unsafe { shim::rmp_backing_close(self.backing) }
    }
}
