// SPDX-License-Identifier: GPL-2.0

//! Turns bios into the pager's reads and writes of single pages, and those back into ended bios.

use crate::device::Device;
use crate::sys::block::{Bio, BioQueue, Extent, Op, Pages};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, task, task::Scope, trace};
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

/// What the pager knows a [`RequestPage`] by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PageId {
    lane: Lane,
    index: u16,
}

/// One page of a bio.
pub(crate) struct RequestPage {
    own: Page,
    /// There is one if the bio's own must be encrypted, or might be changed by its owner between
    /// the checksum and the transfer.
    bounce: Option<OwnedPage>,
    slot: u32,
    request: u16,
}

impl RequestPage {
    /// What stores see.
    pub(crate) fn data(&self) -> &Page {
        self.bounce.as_deref().unwrap_or(&self.own)
    }

    pub(crate) fn slot(&self) -> u32 {
        self.slot
    }

    /// Whether [`Device::deliver`] has any bytes to move.
    pub(crate) fn needs_delivery(&self, completion: &Completion, encrypted: bool) -> bool {
        match completion {
            Completion::Read(_) => encrypted || self.bounce.is_some(),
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
    trace: trace::Request,
}

/// What one lane's submitters share, and its record.
pub(crate) struct Pool {
    requests: KVVec<Option<Request>>,
    free_requests: KVVec<u16>,
    /// How many more pages the pager would take.
    room: usize,
    /// Those that it has, and the places that are free.
    pages: KVVec<Option<RequestPage>>,
    free_pages: KVVec<u16>,
    free_bounces: KVVec<OwnedPage>,
    /// Bios of which the pager has postponed a page. They hold nothing that others need.
    postponed: BioQueue,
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

    pub(crate) fn page(&self, id: PageId) -> Option<&RequestPage> {
        self.lanes[id.lane as usize].pages[usize::from(id.index)].as_ref()
    }

    /// For a page that the pager has completed.
    pub(crate) fn take_page(&mut self, id: PageId) -> Option<RequestPage> {
        let pool = &mut self.lanes[id.lane as usize];
        let page = pool.pages[usize::from(id.index)].take()?;
        // It came from this array, so there is room.
        let _ = pool.free_pages.push_within_capacity(id.index);
        Some(page)
    }

    /// For a page that has room reserved.
    fn put_page(&mut self, lane: Lane, page: RequestPage) -> Option<PageId> {
        let pool = &mut self.lanes[lane as usize];
        let index = pool.free_pages.pop()?;
        pool.requests[usize::from(page.request)].as_mut()?.holds += 1;
        pool.pages[usize::from(index)] = Some(page);
        Some(PageId { lane, index })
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
        let indices = || {
            let mut all = 0..;
            sys::array(limit, || all.next().ok_or(EINVAL))
        };
        Ok(Self {
            requests: sys::array(limit, || Ok(None))?,
            free_requests: indices()?,
            room: limit,
            pages: sys::array(limit, || Ok(None))?,
            free_pages: indices()?,
            free_bounces: sys::array(BOUNCE_PAGES, OwnedPage::new)?,
            postponed: BioQueue::default(),
            postponed_overdue: 0,
            latency: Histogram::default(),
            longest: 0,
            total: 0,
        })
    }

    /// Takes room for as many of the pages as it can, and returns how many that is.
    fn reserve(&mut self, pages: &mut [Option<RequestPage>], bounce: bool) -> usize {
        let count = pages.len().min(self.room).min(if bounce {
            self.free_bounces.len()
        } else {
            usize::MAX
        });
        self.room -= count;
        for page in pages.iter_mut().flatten().take(count).filter(|_| bounce) {
            page.bounce = self.free_bounces.pop();
        }
        count
    }

    /// Takes back a page from the pager, and returns its bio if that is now complete.
    pub(crate) fn complete(&mut self, page: RequestPage, result: Result) -> Option<(Bio, Result)> {
        self.room += 1;
        if let Some(bounce) = page.bounce {
            // It came from this array, so there is room.
            let _ = self.free_bounces.push_within_capacity(bounce);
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
        let took = task::now().saturating_sub(request.began);
        if request.result == Err(POSTPONED) {
            if request.scan {
                request.trace.complete(took, Err(EIO));
                return Some((request.bio, Err(EIO)));
            }
            request.trace.postpone();
            self.postponed.push(request.bio);
            return None;
        }
        request.trace.complete(took, request.result);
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
                if let Some(header) = &extent.header {
                    // The lock guards the header.
                    let _state = self.lock();
                    header.zero();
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
            let seen = self.retry_event.count();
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
            self.retry_event.wait(seen, None);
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
            let seen = self.room_event.count();
            self.pump_or_hand_off(state, lane);
            self.room_event.wait(seen, None);
        }
    }

    fn transfer(&self, bio: Bio, extent: &Extent, waited: Option<Micros>) {
        let lane = if extent.op == Op::Read {
            Lane::Fault
        } else {
            Lane::Bulk
        };
        let trace = trace::Request::new(
            self.number,
            lane == Lane::Bulk,
            extent.first as u32,
            extent.pages,
        );
        match waited {
            None => trace.submit(),
            Some(_) => trace.resume(),
        }
        let pages = bio.pages();
        let mut request = Some(Request {
            bio,
            holds: 1,
            result: Ok(()),
            began: task::now().saturating_sub(waited.unwrap_or(0)),
            scan: extent.scan,
            trace,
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
        let mut result = extent
            .header
            .as_ref()
            .map_or(Ok(()), |it| self.copy_header(&mut submission, it));
        let mut pumped_at = submission.left;
        while submission.left > 0 && result.is_ok() {
            if pumped_at - submission.left >= PAGES_IN_BURST {
                pumped_at = submission.left;
                self.pump_or_hand_off(self.lock(), lane);
            }
            result = self.submit_batch(&mut submission);
        }
        drop(submission);
        let mut state = self.lock();
        let pool = &mut state.requests.lanes[lane as usize];
        let ended = pool.release(request, result);
        if pool.requests[usize::from(request)].is_none() {
            self.room_event.signal();
        }
        self.pump_or_hand_off(state, lane);
        if let Some((bio, result)) = ended {
            bio.end(result);
        }
    }

    /// Serves the first page of a bio that starts with its disk's header.
    fn copy_header(&self, submission: &mut Submission, header: &Page) -> Result {
        let own = submission.pages.next().ok_or(EINVAL)?;
        // The lock guards the header.
        let _state = self.lock();
        match submission.lane {
            Lane::Fault => own.copy_from(header),
            Lane::Bulk => header.copy_from(&own),
        }
        Ok(())
    }

    // Out of line, like `start`, so that its array is not on the stack under the last send.
    #[inline(never)]
    fn submit_batch(&self, submission: &mut Submission) -> Result {
        let mut batch = [const { None }; BATCH];
        let len = BATCH.min(submission.left as usize);
        for page in &mut batch[..len] {
            *page = Some(RequestPage {
                own: submission.pages.next().ok_or(EINVAL)?,
                bounce: None,
                slot: submission.next_slot,
                request: submission.request,
            });
            submission.next_slot += 1;
            submission.left -= 1;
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
    fn start(&self, submission: &Submission, pages: &mut [Option<RequestPage>]) {
        let mut prepared = [(0, Seal::default()); BATCH];
        let writes = pages
            .iter()
            .flatten()
            .filter(|_| submission.lane == Lane::Bulk);
        for (page, (checksum, seal)) in writes.zip(&mut prepared) {
            // There is always a bounce page if the device is encrypted.
            if let Some(bounce) = &page.bounce {
                bounce.copy_from(&page.own);
                if let Some(cipher) = &self.cipher {
                    *seal = cipher.seal(bounce, page.slot);
                }
            }
            *checksum = self.checksum(page.data());
        }
        let mut state = self.lock();
        for (page, (checksum, seal)) in pages.iter_mut().filter_map(Option::take).zip(&prepared) {
            let slot = page.slot;
            let Some(id) = state.requests.put_page(submission.lane, page) else {
                continue;
            };
            let _ = match (submission.lane, submission.waited) {
                (Lane::Fault, _) if submission.scan => state.pager.try_read(slot, id),
                (Lane::Fault, None) => state.pager.read(slot, id),
                (Lane::Fault, Some(waited)) => state.pager.resume(slot, id, waited),
                (Lane::Bulk, _) => state.pager.write(slot, id, *checksum, seal),
            };
        }
    }

    /// Does what is left to do to a page that the pager has completed.
    pub(crate) fn deliver(&self, page: &RequestPage, completion: &Completion) -> Result {
        match completion {
            Completion::Written => return Ok(()),
            Completion::Failed => return Err(EIO),
            Completion::NoRoom => return Err(ENOSPC),
            Completion::Postponed => return Err(POSTPONED),
            Completion::Unwritten => page.own.zero(),
            Completion::Read(seal) => {
                let cipher = self.cipher.as_ref();
                if cipher.is_some_and(|cipher| !cipher.open(page.data(), page.slot, seal)) {
                    return Err(EIO);
                }
                if let Some(bounce) = &page.bounce {
                    page.own.copy_from(bounce);
                }
            }
        }
        Ok(())
    }
}
