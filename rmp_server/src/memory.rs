// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pinned memory, and the limits of the process.

use anyhow::{bail, Result};
use rmp_config::Size;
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

    fn at(&self, offset: usize, len: usize) -> Option<*mut u8> {
        (offset.checked_add(len)? <= self.len).then(|| self.start.as_ptr().wrapping_add(offset))
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) -> Option<()> {
        // SAFETY: `at` has checked the range, and no reference points into a shared mapping.
        self.at(offset, into.len())
            .map(|from| unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) })
    }

    pub fn write(&self, offset: usize, from: &[u8]) -> Option<()> {
        // SAFETY: As for `read`.
        self.at(offset, from.len())
            .map(|into| unsafe { ptr::copy_nonoverlapping(from.as_ptr(), into, from.len()) })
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

/// Keeps keys and pages out of core dumps, and away from debuggers without privilege.
pub fn keep_secrets() {
    // SAFETY: The call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0, 0, 0, 0) };
}

/// Raises a soft limit to the hard one, and returns that.
fn raise(resource: libc::__rlimit_resource_t) -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: Both calls get a valid `rlimit`.
    unsafe {
        libc::getrlimit(resource, &mut limit);
        limit.rlim_cur = limit.rlim_max;
        libc::setrlimit(resource, &limit);
    }
    limit.rlim_cur
}

/// Asks the kernel, as the limit does not bind a process with `CAP_IPC_LOCK`.
fn may_lock(bytes: u64) -> bool {
    Mapping::with(bytes as usize, libc::PROT_READ).is_ok_and(|probe| {
        // SAFETY: The range is the probe, and no page of it is touched.
        unsafe { libc::mlock2(probe.start.as_ptr().cast(), probe.len, libc::MLOCK_ONFAULT) == 0 }
    })
}

/// Fails unless this much could be pinned.
pub fn check_limit(bytes: u64) -> Result<()> {
    let limit = raise(libc::RLIMIT_MEMLOCK);
    if bytes > limit && !may_lock(bytes) {
        bail!(
            "cannot pin {}, as the memlock limit (RLIMIT_MEMLOCK) is {}; raise it with `ulimit -l unlimited` or \
             systemd's LimitMEMLOCK=infinity, or lend less",
            Size(bytes),
            Size(limit)
        );
    }
    Ok(())
}

pub fn prepare(bytes: u64) -> Result<()> {
    raise(libc::RLIMIT_NOFILE);
    check_limit(bytes)?;
    let limit = raise(libc::RLIMIT_MEMLOCK);
    // Two machines that lend to each other would deadlock if their daemons could be swapped out.
    if limit == libc::RLIM_INFINITY || may_lock(limit.saturating_add(HUGE_PAGE as u64)) {
        // SAFETY: The calls take no pointer.
        unsafe {
            libc::mlockall(libc::MCL_CURRENT);
            libc::mlockall(libc::MCL_FUTURE | libc::MCL_ONFAULT);
        }
    }
    Ok(())
}
