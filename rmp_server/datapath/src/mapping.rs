// SPDX-License-Identifier: MIT OR GPL-2.0

//! Memory that comes straight from the kernel, and goes straight back.

use crate::span::Span;
use std::io;
use std::ptr::{self, NonNull};

const HUGE_PAGE: usize = 2 << 20;

/// Anonymous memory, which starts as zeros. Other threads and RDMA adapters may change it at any
/// time, so no reference to it is made while it is shared.
pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: It is plain memory, which any thread may unmap, and shared access only copies bytes.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

fn check(result: libc::c_int) -> io::Result<()> {
    (result == 0)
        .then_some(())
        .ok_or_else(io::Error::last_os_error)
}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        Self::with(len, libc::PROT_READ | libc::PROT_WRITE)
    }

    fn with(len: usize, protection: libc::c_int) -> io::Result<Self> {
        // SAFETY: A new anonymous mapping overlaps nothing.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                len,
                protection,
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
                -1,
                0,
            )
        };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        Ok(Self {
            start: start.ok_or_else(io::Error::last_os_error)?,
            len,
        })
    }

    /// Memory that is present from now on, so that no write to it can fail or wait.
    pub fn pinned(len: usize) -> io::Result<Self> {
        let mapping = Self::new(len)?;
        let start = mapping.start.as_ptr().cast();
        // SAFETY: The range is this mapping, and neither call changes its contents.
        unsafe {
            check(libc::madvise(start, len, libc::MADV_DONTDUMP))?;
            if len >= HUGE_PAGE {
                libc::madvise(start, len, libc::MADV_HUGEPAGE);
            }
            check(libc::mlock(start, len))?;
        }
        Ok(mapping)
    }

    /// Whether this much could be pinned. It asks the kernel, as the memlock limit does not bind a
    /// process with `CAP_IPC_LOCK`.
    pub fn may_pin(len: usize) -> bool {
        Self::with(len, libc::PROT_READ).is_ok_and(|probe| {
            // SAFETY: The range is the probe, and no page of it is touched.
            unsafe { libc::mlock2(probe.start.as_ptr().cast(), len, libc::MLOCK_ONFAULT) == 0 }
        })
    }

    /// A part of it, unless that would pass its end.
    #[inline]
    pub fn span(&self, offset: usize, len: usize) -> Option<Span<'_>> {
        (offset.checked_add(len)? <= self.len).then(|| {
            // SAFETY: The range is mapped, and while `self` is borrowed no reference points into it.
            unsafe { Span::new(self.start.as_ptr().add(offset), len) }
        })
    }

    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: It is mapped, and not shared.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

// SAFETY: The bytes stay mapped while the value lives, and an `Arc` of it lends no reference.
unsafe impl rmp_verbs::Memory for Mapping {
    fn bytes(&self) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is this mapping, which nothing uses any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
