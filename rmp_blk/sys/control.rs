// SPDX-License-Identifier: GPL-2.0

//! `/dev/rmp-control`, which only administrators can use. An open file pins the module.

use super::shim;
use kernel::error::{from_err_ptr, to_result};
use kernel::{prelude::*, sync::Arc};

/// What answers the device's calls.
pub(crate) trait Handler: Send + Sync {
    fn ioctl(&self, family: u8, number: u8, argument: UserBytes) -> Result;
}

#[repr(C)]
struct Private<H> {
    calls: shim::rmp_control_calls,
    handler: H,
}

/// # Invariants
///
/// `control` came from `rmp_control_add` with `private`, and this value owns it.
pub(crate) struct ControlDevice<H> {
    control: *mut shim::rmp_control,
    private: Arc<Private<H>>,
}

// SAFETY: Any thread may delete the device, and drop its handler.
unsafe impl<H: Handler> Send for ControlDevice<H> {}
// SAFETY: A reference to it allows nothing.
unsafe impl<H: Handler> Sync for ControlDevice<H> {}

impl<H: Handler + 'static> ControlDevice<H> {
    pub(crate) fn add(handler: H) -> Result<Self> {
        let calls = shim::rmp_control_calls {
            ioctl: Some(Self::ioctl),
        };
        let private = Arc::new(Private { calls, handler }, GFP_KERNEL)?;
        // SAFETY: The private data is freed only once no file is open.
        let control = from_err_ptr(unsafe { shim::rmp_control_add(Arc::as_ptr(&private).cast()) })?;
        Ok(Self { control, private })
    }

    /// # Safety
    ///
    /// `calls` must be the private data of a live `ControlDevice<H>`.
    unsafe extern "C" fn ioctl(
        calls: *const shim::rmp_control_calls,
        family: u8,
        number: u8,
        address: c_ulong,
        len: usize,
    ) -> c_long {
        // SAFETY: It is the first field of a live `Private<H>`.
        let handler = unsafe { &(*calls.cast::<Private<H>>()).handler };
        handler
            .ioctl(family, number, UserBytes { address, len })
            .map_or_else(|error| error.to_errno() as c_long, |()| 0)
    }
}

impl<H> Drop for ControlDevice<H> {
    fn drop(&mut self) {
        // SAFETY: This value owns the device.
        if !unsafe { shim::rmp_control_delete(self.control) } {
            core::mem::forget(self.private.clone());
        }
    }
}

/// Bytes in the calling program, which are read or written from the front. They may not exist.
#[derive(Clone, Copy)]
pub(crate) struct UserBytes {
    address: usize,
    len: usize,
}

impl UserBytes {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn read(&mut self, into: &mut [u8]) -> Result {
        let from = self.advance(into.len())?;
        // SAFETY: The slice has that many bytes, and the kernel checks the program's address.
        to_result(unsafe { shim::rmp_copy_from_user(into.as_mut_ptr(), from, into.len()) })
    }

    pub(crate) fn write(&mut self, from: &[u8]) -> Result {
        let to = self.advance(from.len())?;
        // SAFETY: The slice has that many bytes, and the kernel checks the program's address.
        to_result(unsafe { shim::rmp_copy_to_user(to, from.as_ptr(), from.len()) })
    }

    /// Drops bytes from the front, and returns their address.
    fn advance(&mut self, count: usize) -> Result<usize> {
        let front = self.address;
        self.len = self.len.checked_sub(count).ok_or(EFAULT)?;
        self.address = front.wrapping_add(count);
        Ok(front)
    }
}
