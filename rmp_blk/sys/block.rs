// SPDX-License-Identifier: GPL-2.0

//! A bio-based disk, and its requests.

use super::page::{OwnedPage, Page};
use super::shim;
use core::ptr::NonNull;
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_proto::PAGE_SIZE;

const SECTORS_IN_PAGE: u64 = PAGE_SIZE as u64 / 512;

/// The size of a disk with a header and so many slots.
fn sectors(slots: u64) -> u64 {
    (1 + slots) * SECTORS_IN_PAGE
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op {
    Read,
    Write,
    Discard,
}

/// What a bio asks for, in pages.
pub(crate) struct Extent {
    pub(crate) op: Op,
    /// Its disk's header, if the bio starts with that.
    pub(crate) header: Option<Page>,
    /// The device's slots that it covers, after any header.
    pub(crate) first: u64,
    pub(crate) pages: u32,
    /// A program may change the pages at any time.
    pub(crate) user_pages: bool,
    /// It reads a disk that is in use as swap, and is not swap's. Nothing depends on what it finds.
    pub(crate) scan: bool,
    /// A bit for each page of a short read that has come from the prefetch cache. It then has no header.
    pub(crate) filled: u8,
}

/// A request that has not ended.
///
/// # Invariants
///
/// The block layer has handed the bio to this driver, and only this value can end it.
pub(crate) struct Bio {
    bio: NonNull<shim::bio>,
    started: c_ulong,
}

// SAFETY: Any thread may end a bio.
unsafe impl Send for Bio {}

impl Bio {
    pub(crate) fn extent(&self) -> Result<Extent> {
        let mut info = shim::rmp_bio_info::default();
        // SAFETY: The bio is ours by the type's invariant.
        unsafe { shim::rmp_bio_info(self.bio.as_ptr(), &mut info) };
        let op = match info.op {
            shim::RMP_BIO_READ => Op::Read,
            shim::RMP_BIO_WRITE => Op::Write,
            shim::RMP_BIO_DISCARD => Op::Discard,
            _ => return Err(super::error(bindings::EOPNOTSUPP)),
        };
        if info.sector % SECTORS_IN_PAGE != 0 || info.bytes as usize % PAGE_SIZE != 0 {
            return Err(EINVAL);
        }
        // SAFETY: A disk is open while it has a bio, and so has its private data, which never changes.
        let disk = unsafe { &*info.disk };
        let (page, pages) = (info.sector / SECTORS_IN_PAGE, info.bytes / PAGE_SIZE as u32);
        let header = NonNull::new(disk.header).filter(|_| page == 0 && pages > 0);
        // SAFETY: It is the `OwnedPage` in that private data.
        let header = header.map(|it| unsafe { Page::hold(it, core::ptr::null_mut()) });
        Ok(Extent {
            op,
            first: disk.base + page.max(1),
            pages: pages - u32::from(header.is_some()),
            header,
            user_pages: info.user_pages,
            scan: info.scan,
            filled: 0,
        })
    }

    /// A way to walk the pages while the bio itself is kept elsewhere.
    pub(crate) fn pages(&self) -> Pages {
        let mut place = shim::rmp_bio_place::default();
        // SAFETY: The bio is ours by the type's invariant.
        unsafe { shim::rmp_bio_begin_walk(self.bio.as_ptr(), &mut place) };
        Pages(self.bio, place)
    }

    /// Microseconds since it was submitted, to within a jiffy.
    pub(crate) fn age(&self) -> u64 {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_bio_age_us(self.started) }
    }

    /// Its submitter hears of it once no [`Page`] or [`Pages`] of it is left.
    pub(crate) fn end(self, result: Result) {
        // SAFETY: The bio is ours, and is consumed.
        unsafe {
            shim::rmp_bio_end(
                self.bio.as_ptr(),
                self.started,
                result.map_or_else(Error::to_errno, |()| 0),
            )
        }
    }
}

/// Any number of bios, first in and first out. It takes no memory for them.
///
/// # Invariants
///
/// It owns the `len` bios on the queue.
#[derive(Default)]
pub(crate) struct BioQueue {
    queue: shim::rmp_bio_queue,
    len: u32,
}

// SAFETY: As for a `Bio`.
unsafe impl Send for BioQueue {}

impl BioQueue {
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    /// The bio must have an [`Extent`] within a device, or it comes back with another.
    pub(crate) fn push(&mut self, bio: Bio) {
        // SAFETY: The bio is ours, and so on no list, and is consumed.
        unsafe { shim::rmp_bio_park(&mut self.queue, bio.bio.as_ptr(), bio.started) };
        self.len += 1;
    }

    pub(crate) fn pop(&mut self) -> Option<Bio> {
        let mut started = 0;
        // SAFETY: The queue is valid by the type's invariant.
        let bio = NonNull::new(unsafe { shim::rmp_bio_unpark(&mut self.queue, &mut started) })?;
        self.len -= 1;
        Some(Bio { bio, started })
    }
}

/// The pages of a bio, as far as its memory is in whole pages.
///
/// # Invariants
///
/// This value owns a hold on the bio, and the place is one in it.
pub(crate) struct Pages(NonNull<shim::bio>, shim::rmp_bio_place);

impl Iterator for Pages {
    type Item = Page;

    fn next(&mut self) -> Option<Page> {
        let bio = self.0.as_ptr();
        // SAFETY: The bio is held by the type's invariant, and the page is one of its own.
        unsafe {
            NonNull::new(shim::rmp_bio_next_page(bio, &mut self.1)).map(|it| Page::hold(it, bio))
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: The hold is this value's, and is given up only here.
        unsafe { shim::rmp_bio_end_walk(self.0.as_ptr()) }
    }
}

/// What a disk's driver does.
pub(crate) trait Driver: Send + Sync + 'static {
    /// It may sleep.
    fn submit(&self, bio: Bio);
    /// Swap no longer needs a page. It must not sleep.
    fn free_slot(&self, slot: u64);
    fn open(&self) -> Result;
    /// Undoes one `open`.
    fn release(&self);
}

#[repr(C)]
struct Private<D> {
    calls: shim::rmp_disk_calls,
    driver: Arc<D>,
    /// Page 0, which `mkswap` and `swapon` use before there need be a donor.
    _header: OwnedPage,
}

/// A disk that users can see: a header, and a run of a device's slots.
///
/// If it is dropped while it has an opener, its driver is never freed.
///
/// # Invariants
///
/// `disk` is an added disk that this value owns, whose private data is `private`.
pub(crate) struct Disk<D> {
    disk: *mut shim::gendisk,
    private: Arc<Private<D>>,
}

// SAFETY: Any thread may delete a disk.
unsafe impl<D: Driver> Send for Disk<D> {}

impl<D: Driver> Disk<D> {
    /// It has the `slots` slots that follow slot `base`.
    pub(crate) fn add(
        driver: Arc<D>,
        number: u32,
        area: u32,
        base: u64,
        slots: u64,
    ) -> Result<Self> {
        let header = OwnedPage::new()?;
        let calls = shim::rmp_disk_calls {
            submit: Some(Self::submit),
            free_slot: Some(Self::free_slot),
            open: Some(Self::open),
            release: Some(Self::release),
            header: header.source(),
            base,
        };
        let private = Arc::new(
            Private {
                calls,
                driver,
                _header: header,
            },
            GFP_KERNEL,
        )?;
        let calls = Arc::as_ptr(&private).cast();
        // SAFETY: The private data outlives every call, as it is freed only once the disk is deleted and closed.
        let disk = unsafe { shim::rmp_disk_new(calls, number, area, sectors(slots)) };
        let disk = from_err_ptr(disk)?;
        // SAFETY: The disk is new.
        if let Err(error) = to_result(unsafe { shim::rmp_disk_add(disk) }) {
            // SAFETY: It was never added, and this is the only reference.
            unsafe { shim::rmp_disk_put(disk) };
            return Err(error);
        }
        Ok(Self { disk, private })
    }

    /// Gives up all but its first slots, unless it is open.
    pub(crate) fn shrink(&mut self, slots: u64) -> Result {
        // SAFETY: The disk is alive by the type's invariant.
        to_result(unsafe { shim::rmp_disk_shrink(self.disk, sectors(slots)) })
    }

    /// Undoes [`Self::shrink`].
    pub(crate) fn grow(&mut self, slots: u64) {
        // SAFETY: The disk is alive by the type's invariant.
        unsafe { shim::rmp_disk_grow(self.disk, sectors(slots)) }
    }

    /// # Safety
    ///
    /// `calls` must be the private data of a `Disk<D>` that has not been dropped.
    unsafe fn driver<'a>(calls: *const shim::rmp_disk_calls) -> &'a D {
        // SAFETY: It is the first field of a live `Private<D>`.
        unsafe { &(*calls.cast::<Private<D>>()).driver }
    }

    /// # Safety
    ///
    /// As for `driver`, and the block layer must have handed over the bio.
    unsafe extern "C" fn submit(calls: *const shim::rmp_disk_calls, bio: *mut shim::bio) {
        // SAFETY: The shim passes this disk's private data, and a bio that is now ours.
        let (driver, bio) = unsafe {
            (
                Self::driver(calls),
                Bio {
                    started: shim::rmp_bio_start(bio),
                    bio: NonNull::new_unchecked(bio),
                },
            )
        };
        driver.submit(bio);
    }

    /// # Safety
    ///
    /// As for `driver`.
    unsafe extern "C" fn free_slot(calls: *const shim::rmp_disk_calls, page: u64) {
        // SAFETY: The shim passes this disk's private data.
        let (driver, base) = unsafe { (Self::driver(calls), (*calls).base) };
        if page > 0 {
            driver.free_slot(base + page)
        }
    }

    /// # Safety
    ///
    /// As for `driver`.
    unsafe extern "C" fn open(calls: *const shim::rmp_disk_calls) -> c_int {
        // SAFETY: The shim passes this disk's private data.
        unsafe { Self::driver(calls) }
            .open()
            .map_or_else(Error::to_errno, |()| 0)
    }

    /// # Safety
    ///
    /// As for `driver`.
    unsafe extern "C" fn release(calls: *const shim::rmp_disk_calls) {
        // SAFETY: The shim passes this disk's private data.
        unsafe { Self::driver(calls) }.release()
    }
}

impl<D> Drop for Disk<D> {
    fn drop(&mut self) {
        // SAFETY: The disk is added, and this is our one reference to it.
        unsafe {
            if !shim::rmp_disk_delete(self.disk) {
                core::mem::forget(self.private.clone());
            }
            shim::rmp_disk_put(self.disk);
        }
    }
}
