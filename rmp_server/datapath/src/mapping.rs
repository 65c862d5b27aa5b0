// SPDX-License-Identifier: MIT OR GPL-2.0

//! Memory that comes straight from the kernel, and goes straight back.

use crate::span::Span;
use rustix::mm::{self, Advice, MapFlags, MlockFlags, MprotectFlags, MremapFlags, ProtFlags};
use std::ffi::c_void;
use std::{io, ptr, slice};

const HUGE_PAGE: usize = 2 << 20;

/// Anonymous memory, which starts as zeros. Other threads and RDMA adapters may change it at any
/// time, so while it is shared it is reached only through a [`Span`].
pub struct Mapping {
    start: *mut c_void,
    len: usize,
}

// SAFETY: It is plain memory, which any thread may unmap, and shared access is atomic.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        Self::with(len, ProtFlags::READ | ProtFlags::WRITE)
    }

    fn with(len: usize, protection: ProtFlags) -> io::Result<Self> {
        // SAFETY: A new anonymous mapping overlaps nothing.
        let start =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), len, protection, MapFlags::PRIVATE) }?;
        Ok(Self { start, len })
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
        let kept = len.next_multiple_of(rustix::param::page_size());
        let alignment = kept.next_power_of_two();
        let mut room = map(kept + alignment)?;
        let before = alignment - room.start.addr() % alignment;
        let after = alignment - before;
        // SAFETY: Both ranges lie in the mapping, which is unused, and is left with the rest.
        unsafe {
            mm::munmap(room.start, before)?;
            (room.start, room.len) = (room.start.byte_add(before), kept + after);
            if after > 0 {
                mm::munmap(room.start.byte_add(kept), after)?;
            }
        }
        room.len = len;
        Ok(room)
    }

    /// Addresses without access. They do not count against the memlock limit, even after
    /// `mlockall`, as they are grown from a page that has been unlocked.
    fn reserve(len: usize) -> io::Result<Self> {
        let mut room = Self::with(1, ProtFlags::empty())?;
        // SAFETY: The range is this mapping, which nothing refers to.
        unsafe {
            mm::munlock(room.start, room.len)?;
            room.start = mm::mremap(room.start, room.len, len, MremapFlags::MAYMOVE)?;
        }
        room.len = len;
        Ok(room)
    }

    /// [Aligned](Self::aligned) memory that is present from now on, so that no write to it can
    /// fail or wait.
    pub fn pinned(len: usize) -> io::Result<Self> {
        let mapping = Self::cut_from(Self::reserve, len)?;
        let start = mapping.start;
        // SAFETY: The range is this mapping, and no call changes its contents.
        unsafe {
            mm::mprotect(start, len, MprotectFlags::READ | MprotectFlags::WRITE)?;
            mm::madvise(start, len, Advice::LinuxDontDump)?;
            if len >= HUGE_PAGE {
                let _ = mm::madvise(start, len, Advice::LinuxHugepage);
            }
            // While pages are brought in, no other thread can map memory or grow its heap. So the
            // limit is charged for all at once, and they come a few at a time.
            mm::mlock_with(start, len, MlockFlags::ONFAULT)?;
            for offset in (0..len).step_by(HUGE_PAGE) {
                mm::mlock(start.byte_add(offset), HUGE_PAGE.min(len - offset))?;
            }
        }
        Ok(mapping)
    }

    /// Whether this much could be pinned. It asks the kernel, as the memlock limit does not bind a
    /// process with `CAP_IPC_LOCK`.
    pub fn may_pin(len: usize) -> bool {
        Self::with(len, ProtFlags::READ).is_ok_and(|probe| {
            // SAFETY: The range is the probe, and no page of it is touched.
            unsafe { mm::mlock_with(probe.start, len, MlockFlags::ONFAULT).is_ok() }
        })
    }

    /// A part of it, unless that would pass its end.
    #[inline]
    pub fn span(&self, offset: usize, len: usize) -> Option<Span<'_>> {
        (offset.checked_add(len)? <= self.len).then(|| {
            // SAFETY: The range is mapped, and while `self` is borrowed only spans reach it.
            unsafe { Span::new(self.start.byte_add(offset).cast(), len) }
        })
    }

    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: It is mapped, and not shared.
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.len) }
    }

    /// Where it is, for an adapter.
    pub fn as_ptr(&self) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(self.start.cast(), self.len)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is this mapping, which nothing uses any more.
        let _ = unsafe { mm::munmap(self.start, self.len) };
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
        assert_eq!(memory.start.addr() % alignment, 0);
        let bytes = memory.as_mut_slice();
        assert_eq!((bytes.len(), bytes[0], bytes[len - 1]), (len, 0, 0));
        bytes[len - 1] = 1;
        // Odd neighbours keep the next one from being aligned by luck.
        kept.extend([memory, Mapping::new(len + 4096).unwrap()]);
    }
}
