// SPDX-License-Identifier: GPL-2.0

//! Turns bios into the pager's reads and writes of single pages, and those back into ended bios.

use crate::device::Device;
use crate::sys::block::{Bio, BioLine, Extent, Op, Pages};
use crate::sys::page::{OwnedPage, PageRef};
use crate::sys::{self, task, task::Scope};
use kernel::{prelude::*, sync::atomic::Relaxed};
use rmp_pager::{Completion, Lane, Micros, Seal, OVERDUE, READS, WRITES};
use rmp_proto::abi::Histogram;

/// Pages that are prepared between two holds of the lock, and given to the pager between sends.
const BATCH: usize = 16;
const PAGES_IN_BURST: u32 = 128;
/// Slots that are looked at under one hold of the lock.
const SLOTS_IN_STEP: u32 = 256;
/// For each lane.
pub(crate) const BOUNCE_PAGES: usize = 512;
/// Pages in flight. Reclaim waits for room here, but calls the OOM killer once all of a cgroup is
/// being written, so fewer writes let a smaller cgroup sit out the loss of a store.
const LIMITS: [usize; 2] = [READS, WRITES / 2];
/// Stands for [`Completion::Postponed`]. No bio ends with it.
const POSTPONED: Error = EAGAIN;

/// One page of a bio, as the pager carries it.
#[derive(Clone, Copy)]
pub(crate) struct Page {
    /// What stores see. It is a bounce page if the bio's own must be encrypted, or might be changed
    /// by its owner between the checksum and the transfer.
    pub(crate) data: PageRef,
    own: PageRef,
    slot: u32,
    request: u16,
}

impl Page {
    const NONE: Self = Self {
        data: PageRef::NONE,
        own: PageRef::NONE,
        slot: 0,
        request: 0,
    };

    /// Whether [`Device::deliver`] has any bytes to move.
    pub(crate) fn needs_delivery(&self, completion: &Completion, encrypted: bool) -> bool {
        match completion {
            Completion::Read(_) => encrypted || self.data != self.own,
            Completion::Unwritten => true,
            _ => false,
        }
    }
}

struct Request {
    bio: Bio,
    /// Pages that the pager has, and one more while the submitter has others to give it.
    holds: u32,
    result: Result,
    began: Micros,
    /// It fails rather than wait for a store, as whoever waits for a bio cannot always be killed.
    scan: bool,
}

/// What one lane's submitters share, and its record.
pub(crate) struct Pool {
    requests: KVVec<Option<Request>>,
    free_requests: KVVec<u16>,
    /// How many more pages the pager would take.
    room: usize,
    free_bounces: KVVec<PageRef>,
    _bounces: KVVec<OwnedPage>,
    /// Bios of which the pager has postponed a page. They hold nothing that others need.
    postponed: BioLine,
    /// Those of them that were overdue when they were last looked at.
    postponed_overdue: u32,
    pub(crate) latency: Histogram,
    pub(crate) longest: Micros,
    /// The sum of the times in `latency`.
    pub(crate) total: Micros,
}

pub(crate) struct Requests {
    pub(crate) lanes: [Pool; 2],
    /// A submitter waits for something that a completion will free.
    pub(crate) wanted: bool,
}

impl Requests {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            lanes: [Pool::new(LIMITS[0])?, Pool::new(LIMITS[1])?],
            wanted: false,
        })
    }

    pub(crate) fn postponed(&self) -> u32 {
        self.lanes[Lane::Fault as usize].postponed.len()
    }

    pub(crate) fn postponed_overdue(&self) -> u32 {
        self.lanes[Lane::Fault as usize]
            .postponed_overdue
            .min(self.postponed())
    }

    pub(crate) fn are_all_ended(&self) -> bool {
        self.postponed() == 0
            && self
                .lanes
                .iter()
                .all(|pool| pool.free_requests.len() == pool.requests.len())
    }
}

impl Pool {
    fn new(limit: usize) -> Result<Self> {
        let bounces = sys::array(BOUNCE_PAGES, OwnedPage::new)?;
        let (mut ids, mut pages) = (0.., bounces.iter());
        Ok(Self {
            requests: sys::array(limit, || Ok(None))?,
            free_requests: sys::array(limit, || ids.next().ok_or(EINVAL))?,
            room: limit,
            free_bounces: sys::array(BOUNCE_PAGES, || {
                pages.next().map(OwnedPage::get).ok_or(EINVAL)
            })?,
            _bounces: bounces,
            postponed: BioLine::default(),
            postponed_overdue: 0,
            latency: Histogram::default(),
            longest: 0,
            total: 0,
        })
    }

    /// Takes room for as many of the pages as it can, and returns how many that is.
    fn reserve(&mut self, pages: &mut [Page], bounce: bool) -> usize {
        let count = pages.len().min(self.room).min(if bounce {
            self.free_bounces.len()
        } else {
            usize::MAX
        });
        self.room -= count;
        for page in pages.iter_mut().take(count).filter(|_| bounce) {
            page.data = self.free_bounces.pop().unwrap_or(page.own);
        }
        count
    }

    /// Takes back a page from the pager, and returns its bio if that is now complete.
    pub(crate) fn complete(&mut self, page: &Page, result: Result) -> Option<(Bio, Result)> {
        self.room += 1;
        if page.data != page.own {
            // It came from this array, so there is room.
            let _ = self.free_bounces.push_within_capacity(page.data);
        }
        self.release(page.request, result)
    }

    fn release(&mut self, id: u16, result: Result) -> Option<(Bio, Result)> {
        let request = self.requests[usize::from(id)].take_if(|request| {
            request.result = request.result.and(result);
            request.holds -= 1;
            request.holds == 0
        })?;
        let _ = self.free_requests.push_within_capacity(id);
        if request.result == Err(POSTPONED) {
            if request.scan {
                return Some((request.bio, Err(EIO)));
            }
            self.postponed.push(request.bio);
            return None;
        }
        let took = task::now().saturating_sub(request.began);
        self.latency.add(took);
        self.longest = self.longest.max(took);
        self.total = self.total.saturating_add(took);
        Some((request.bio, request.result))
    }
}

/// A bio that is being given to the pager.
struct Submission {
    lane: Lane,
    pages: Pages,
    next_slot: u32,
    left: u32,
    bounce: bool,
    scan: bool,
    request: u16,
    /// How long it has taken already, if it was postponed.
    waited: Option<Micros>,
}

impl Device {
    pub(crate) fn submit_bio(&self, bio: Bio) {
        let within =
            |extent: &Extent| extent.first + u64::from(extent.pages) <= self.settings.pages;
        match bio
            .extent()
            .and_then(|extent| within(&extent).then_some(extent).ok_or(EINVAL))
        {
            Err(error) => bio.end(Err(error)),
            Ok(extent) if extent.op == Op::Discard => {
                if let Some(header) = extent.header {
                    let _state = self.lock();
                    // SAFETY: The bio has not ended, and the lock guards the header.
                    unsafe { header.zero() };
                }
                self.discard(extent.first as u32, extent.pages);
                bio.end(Ok(()));
            }
            Ok(extent) if extent.op == Op::Write && self.is_out_of_keys() => bio.end(Err(EIO)),
            Ok(extent) => self.transfer(bio, &extent, None),
        }
    }

    /// The body of the thread that starts postponed reads again, for which it may have to wait.
    pub(crate) fn retry_reads(&self) {
        let _scope = Scope::no_reclaim();
        loop {
            let rings = self.retry_bell.rings();
            if self.stopping.load(Relaxed) {
                return;
            }
            let (count, mut overdue) = (self.lock().requests.postponed(), 0);
            for _ in 0..count {
                overdue += u32::from(
                    self.retry_first_read()
                        .is_some_and(|waited| waited > OVERDUE),
                );
                task::yield_cpu();
            }
            self.lock().requests.lanes[Lane::Fault as usize].postponed_overdue = overdue;
            self.retry_bell.wait(rings, None);
        }
    }

    /// Returns how long it has waited, if it has to go on waiting.
    fn retry_first_read(&self) -> Option<Micros> {
        let mut state = self.lock();
        let bio = state.requests.lanes[Lane::Fault as usize].postponed.pop()?;
        let (extent, waited) = (bio.extent(), bio.age());
        let must_wait = |extent: &Extent| {
            let first = extent.first as u32;
            (first..first + extent.pages.min(SLOTS_IN_STEP))
                .any(|slot| state.pager.must_wait(slot, waited))
        };
        if extent.as_ref().is_ok_and(must_wait) {
            state.requests.lanes[Lane::Fault as usize]
                .postponed
                .push(bio);
            return Some(waited);
        }
        drop(state);
        match extent {
            Ok(extent) => self.transfer(bio, &extent, Some(waited)),
            Err(error) => bio.end(Err(error)),
        }
        None
    }

    fn discard(&self, first: u32, pages: u32) {
        for start in (first..first + pages).step_by(SLOTS_IN_STEP as usize) {
            let mut state = self.lock();
            (start..(first + pages).min(start + SLOTS_IN_STEP))
                .for_each(|slot| state.pager.free(slot));
            self.hand_off(state);
            task::yield_cpu();
        }
    }

    /// Waits until `take` gets something from a lane's pool. Whatever is queued is sent meanwhile.
    fn take_from_pool<T>(&self, lane: Lane, mut take: impl FnMut(&mut Pool) -> Option<T>) -> T {
        loop {
            let mut state = self.lock();
            if let Some(taken) = take(&mut state.requests.lanes[lane as usize]) {
                return taken;
            }
            state.requests.wanted = true;
            let rings = self.room_bell.rings();
            self.pump_or_hand_off(state, lane);
            self.room_bell.wait(rings, None);
        }
    }

    fn transfer(&self, bio: Bio, extent: &Extent, waited: Option<Micros>) {
        let lane = if extent.op == Op::Read {
            Lane::Fault
        } else {
            Lane::Bulk
        };
        let pages = bio.pages();
        let mut request = Some(Request {
            bio,
            holds: 1,
            result: Ok(()),
            began: task::now().saturating_sub(waited.unwrap_or(0)),
            scan: extent.scan,
        });
        let request = self.take_from_pool(lane, |pool| {
            let id = pool.free_requests.pop()?;
            pool.requests[usize::from(id)] = request.take();
            Some(id)
        });
        let bounce = extent.user_pages || (lane == Lane::Bulk && self.cipher.is_some());
        let mut submission = Submission {
            lane,
            pages,
            next_slot: extent.first as u32,
            left: extent.pages,
            bounce,
            scan: extent.scan,
            request,
            waited,
        };
        let mut result = (extent.header).map_or(Ok(()), |it| self.copy_header(&mut submission, it));
        let mut pumped_at = submission.left;
        while submission.left > 0 && result.is_ok() {
            if pumped_at - submission.left >= PAGES_IN_BURST {
                pumped_at = submission.left;
                self.pump_or_hand_off(self.lock(), lane);
            }
            result = self.submit_batch(&mut submission);
        }
        let mut state = self.lock();
        let pool = &mut state.requests.lanes[lane as usize];
        let ended = pool.release(request, result);
        if pool.requests[usize::from(request)].is_none() {
            self.room_bell.ring();
        }
        self.pump_or_hand_off(state, lane);
        if let Some((bio, result)) = ended {
            bio.end(result);
        }
    }

    /// Serves the first page of a bio that starts with its disk's header.
    fn copy_header(&self, submission: &mut Submission, header: PageRef) -> Result {
        // SAFETY: The submitter's hold keeps the bio from ending, and no page of it has been taken.
        let own = unsafe { submission.pages.next() }.ok_or(EINVAL)?;
        let (into, from) = match submission.lane {
            Lane::Fault => (own, header),
            Lane::Bulk => (header, own),
        };
        let _state = self.lock();
        // SAFETY: The bio has not ended, and the lock guards the header.
        unsafe { into.copy_from(from) };
        Ok(())
    }

    // Out of line, like `start`, so that its array is not on the stack under the last send.
    #[inline(never)]
    fn submit_batch(&self, submission: &mut Submission) -> Result {
        let (mut batch, mut len) = ([Page::NONE; BATCH], 0);
        while len < BATCH && submission.left > 0 {
            // SAFETY: The submitter's hold keeps the bio from ending, and it has pages left.
            let own = unsafe { submission.pages.next() }.ok_or(EINVAL)?;
            let slot = submission.next_slot;
            (submission.next_slot, submission.left) = (slot + 1, submission.left - 1);
            batch[len] = Page {
                data: own,
                own,
                slot,
                request: submission.request,
            };
            len += 1;
        }
        let mut pages = &mut batch[..len];
        while !pages.is_empty() {
            let count = self.take_from_pool(submission.lane, |pool| {
                Some(pool.reserve(pages, submission.bounce)).filter(|&count| count > 0)
            });
            let (reserved, rest) = pages.split_at_mut(count);
            self.start(submission, reserved);
            pages = rest;
        }
        Ok(())
    }

    /// Gives the pager pages for which room is reserved, so it is never busy.
    #[inline(never)]
    fn start(&self, submission: &Submission, pages: &[Page]) {
        let mut prepared = [(0, Seal::default()); BATCH];
        for (page, (checksum, seal)) in pages
            .iter()
            .zip(&mut prepared)
            .filter(|_| submission.lane == Lane::Bulk)
        {
            // SAFETY: The bio has not ended, and a bounce page is ours alone. There is always one
            // if the device is encrypted.
            unsafe {
                if page.data != page.own {
                    page.data.copy_from(page.own);
                }
                if let Some(cipher) = &self.cipher {
                    *seal = cipher.seal(page.data, page.slot);
                }
                *checksum = self.checksum(page.data);
            }
        }
        let mut state = self.lock();
        if let Some(request) = &mut state.requests.lanes[submission.lane as usize].requests
            [usize::from(submission.request)]
        {
            request.holds += pages.len() as u32;
        }
        for (&page, (checksum, seal)) in pages.iter().zip(&prepared) {
            let _ = match (submission.lane, submission.waited) {
                (Lane::Fault, _) if submission.scan => state.pager.try_read(page.slot, page),
                (Lane::Fault, None) => state.pager.read(page.slot, page),
                (Lane::Fault, Some(waited)) => state.pager.resume(page.slot, page, waited),
                (Lane::Bulk, _) => state.pager.write(page.slot, page, *checksum, seal),
            };
        }
    }

    /// Does what is left to do to a page that the pager has completed.
    ///
    /// # Safety
    ///
    /// The page must not have been passed to [`Pool::complete`].
    pub(crate) unsafe fn deliver(&self, page: &Page, completion: &Completion) -> Result {
        match completion {
            Completion::Written => return Ok(()),
            Completion::Failed => return Err(EIO),
            Completion::NoRoom => return Err(ENOSPC),
            Completion::Postponed => return Err(POSTPONED),
            // SAFETY: The page's hold keeps the bio from ending, and no action has the page.
            Completion::Unwritten => unsafe { page.own.zero() },
            // SAFETY: As above, and any bounce page is still this one's.
            Completion::Read(seal) => unsafe {
                if self
                    .cipher
                    .as_ref()
                    .is_some_and(|cipher| !cipher.open(page.data, page.slot, seal))
                {
                    return Err(EIO);
                }
                if page.data != page.own {
                    page.own.copy_from(page.data);
                }
            },
        }
        Ok(())
    }
}
