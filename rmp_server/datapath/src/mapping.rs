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

fn mapped(start: *mut libc::c_void) -> io::Result<NonNull<u8>> {
    NonNull::new(start.cast())
        .filter(|_| start != libc::MAP_FAILED)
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
        Ok(Self {
            start: mapped(start)?,
            len,
        })
    }

    /// Memory that starts at a multiple of its size, rounded up to a power of two.
    ///
    /// RDMA registers it at address 0, but mlx4 picks a region's page size by its address here.
    /// If one such page began before the memory, the client's transfers would land there.
    pub fn aligned(len: usize) -> io::Result<Self> {
        Self::cut_from(Self::new, len)
    }

    /// Makes a mapping with room to spare, and keeps its highest aligned part. That adjoins the
    /// previous slab, with which the kernel can merge it.
    fn cut_from(map: fn(usize) -> io::Result<Self>, len: usize) -> io::Result<Self> {
        // SAFETY: The call takes no pointer.
        let kept = len.next_multiple_of(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
        let alignment = kept.next_power_of_two();
        let mut room = map(kept + alignment)?;
        let before = alignment - room.start.as_ptr() as usize % alignment;
        let after = alignment - before;
        // SAFETY: Both ranges lie in the mapping, which is unused, and is left with the rest.
        unsafe {
            check(libc::munmap(room.start.as_ptr().cast(), before))?;
            (room.start, room.len) = (room.start.add(before), kept + after);
            if after > 0 {
                check(libc::munmap(room.start.add(kept).as_ptr().cast(), after))?;
            }
        }
        room.len = len;
        Ok(room)
    }

    /// Addresses without access. They do not count against the memlock limit, even after
    /// `mlockall`, as they are grown from a page that has been unlocked.
    fn reserve(len: usize) -> io::Result<Self> {
        let mut room = Self::with(1, libc::PROT_NONE)?;
        let start = room.start.as_ptr().cast();
        // SAFETY: The range is this mapping, which nothing refers to.
        unsafe {
            check(libc::munlock(start, room.len))?;
            room.start = mapped(libc::mremap(start, room.len, len, libc::MREMAP_MAYMOVE))?;
        }
        room.len = len;
        Ok(room)
    }

    /// [Aligned](Self::aligned) memory that is present from now on, so that no write to it can
    /// fail or wait.
    pub fn pinned(len: usize) -> io::Result<Self> {
        let mapping = Self::cut_from(Self::reserve, len)?;
        let start = mapping.start.as_ptr().cast();
        // SAFETY: The range is this mapping, and no call changes its contents.
        unsafe {
            check(libc::mprotect(
                start,
                len,
                libc::PROT_READ | libc::PROT_WRITE,
            ))?;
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

#[test]
fn slabs_and_scratch_pages_are_aligned_to_their_size() {
    let mut kept = Vec::new();
    for (len, alignment) in [
        (12 << 10, 16 << 10),
        (256 << 10, 256 << 10),
        (16 << 20, 16 << 20),
    ]
    .repeat(8)
    {
        let mut memory = match len {
            0x40000 => Mapping::pinned(len),
            _ => Mapping::aligned(len),
        }
        .unwrap();
        assert_eq!(memory.start.as_ptr() as usize % alignment, 0);
        let bytes = memory.as_mut_slice();
        assert_eq!((bytes.len(), bytes[0], bytes[len - 1]), (len, 0, 0));
        bytes[len - 1] = 1;
        // Odd neighbours keep the next one from being aligned by luck.
        kept.extend([memory, Mapping::new(len + 4096).unwrap()]);
    }
}
