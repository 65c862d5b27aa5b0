// SPDX-License-Identifier: GPL-2.0

//! The bios that have not ended, their pages, and the room for more.

use crate::limits::{AMPLE_ROOM, BOUNCE_PAGES, PAGES_IN_FLIGHT};
use crate::sys::block::{Bio, BioQueue, Extent, Op};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, crypto::Cipher, task, trace};
use kernel::prelude::*;
use rmp_pager::{Completion, Lane, Micros, Seal};
use rmp_proto::abi::{DeviceReport, Histogram};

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
    pub(super) fn new(own: Page, slot: u32, request: u16) -> Self {
        Self {
            own,
            bounce: None,
            slot,
            request,
        }
    }

    /// What stores see.
    pub(crate) fn data(&self) -> &Page {
        self.bounce.as_deref().unwrap_or(&self.own)
    }

    pub(crate) fn slot(&self) -> u32 {
        self.slot
    }

    /// Makes it ready to be written. There is always a bounce page if the device is encrypted.
    pub(super) fn prepare(&self, cipher: Option<&Cipher>) -> Seal {
        let Some(bounce) = &self.bounce else {
            return Seal::default();
        };
        if let Some(cipher) = cipher {
            return cipher.seal(bounce, &self.own, self.slot);
        }
        bounce.copy_from(&self.own);
        Seal::default()
    }

    /// Whether [`Self::deliver`] has any bytes to move.
    pub(crate) fn needs_delivery(&self, completion: &Completion, encrypted: bool) -> bool {
        match completion {
            Completion::Read(_) => encrypted || self.bounce.is_some(),
            Completion::Unwritten => true,
            _ => false,
        }
    }

    /// Does what is left to do once the pager has completed it.
    pub(crate) fn deliver(&self, completion: &Completion, cipher: Option<&Cipher>) -> Result {
        match completion {
            Completion::Written => {}
            Completion::Failed => return Err(EIO),
            Completion::NoRoom => return Err(ENOSPC),
            Completion::Postponed => return Err(POSTPONED),
            Completion::Unwritten => self.own.zero(),
            Completion::Read(seal) => {
                if let Some(cipher) = cipher {
                    if !cipher.open(&self.own, self.data(), self.slot, seal) {
                        return Err(EIO);
                    }
                } else if let Some(bounce) = &self.bounce {
                    self.own.copy_from(bounce);
                }
            }
        }
        Ok(())
    }
}

pub(super) struct Request {
    bio: Bio,
    /// Pages that the pager has, and one more while the submitter has others to give it.
    holds: u32,
    result: Result,
    began: Micros,
    /// It fails rather than wait for a store, as whoever waits for a bio cannot always be killed.
    scan: bool,
    trace: trace::Request,
}

impl Request {
    pub(super) fn new(device: u32, bio: Bio, extent: &Extent, waited: Option<Micros>) -> Self {
        let write = extent.op != Op::Read;
        let trace = trace::Request::new(device, write, extent.first as u32, extent.pages);
        match waited {
            None => trace.submit(),
            Some(_) => trace.resume(),
        }
        Self {
            bio,
            holds: 1,
            result: Ok(()),
            began: task::now().saturating_sub(waited.unwrap_or(0)),
            scan: extent.scan,
            trace,
        }
    }
}

/// What one lane's submitters share, and its record. A free list has room for all that came from it.
struct Pool {
    requests: KVVec<Option<Request>>,
    free_requests: KVVec<u16>,
    /// How many more pages the pager would take.
    room: usize,
    /// Those that it has, and the places that are free.
    pages: KVVec<Option<RequestPage>>,
    free_pages: KVVec<u16>,
    free_bounces: KVVec<OwnedPage>,
    latency: Histogram,
    longest: Micros,
    /// The sum of the times in `latency`.
    total: Micros,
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
            latency: Histogram::default(),
            longest: 0,
            total: 0,
        })
    }
}

pub(crate) struct Requests {
    lanes: [Pool; 2],
    /// A submitter waits for something that a completion will free.
    wanted: bool,
    /// Bios of which the pager has postponed a page, or that came from a shard while it was full.
    /// They hold nothing that others need.
    postponed: BioQueue,
    /// Those of them that were overdue when they were last looked at.
    overdue: u32,
}

impl Requests {
    pub(crate) fn new() -> Result<Self> {
        let [reads, writes] = PAGES_IN_FLIGHT;
        Ok(Self {
            lanes: [Pool::new(reads)?, Pool::new(writes)?],
            wanted: false,
            postponed: BioQueue::default(),
            overdue: 0,
        })
    }

    /// Takes a request in, if there is room.
    pub(super) fn begin(&mut self, lane: Lane, request: &mut Option<Request>) -> Option<u16> {
        let pool = &mut self.lanes[lane as usize];
        let id = pool.free_requests.pop()?;
        pool.requests[usize::from(id)] = request.take();
        Some(id)
    }

    pub(super) fn is_free(&self, lane: Lane, id: u16) -> bool {
        self.lanes[lane as usize].requests[usize::from(id)].is_none()
    }

    /// Whether a short request would find room, even if a few others get there first.
    pub(super) fn has_ample_room(&self, lane: Lane, bounce: bool) -> bool {
        let pool = &self.lanes[lane as usize];
        pool.room.min(pool.free_requests.len()) >= AMPLE_ROOM
            && (!bounce || pool.free_bounces.len() >= AMPLE_ROOM)
    }

    /// Takes room for as many of the pages as it can, and returns how many that is, if any.
    pub(super) fn reserve(
        &mut self,
        lane: Lane,
        pages: &mut [Option<RequestPage>],
        bounce: bool,
    ) -> Option<usize> {
        let pool = &mut self.lanes[lane as usize];
        let mut count = pages.len().min(pool.room);
        if bounce {
            count = count.min(pool.free_bounces.len());
            for page in pages.iter_mut().flatten().take(count) {
                page.bounce = pool.free_bounces.pop();
            }
        }
        pool.room -= count;
        (count > 0).then_some(count)
    }

    /// For a page that has room reserved.
    pub(super) fn put_page(&mut self, lane: Lane, page: RequestPage) -> Option<PageId> {
        let pool = &mut self.lanes[lane as usize];
        let index = pool.free_pages.pop()?;
        pool.requests[usize::from(page.request)].as_mut()?.holds += 1;
        pool.pages[usize::from(index)] = Some(page);
        Some(PageId { lane, index })
    }

    pub(crate) fn page(&self, id: PageId) -> Option<&RequestPage> {
        self.lanes[id.lane as usize].pages[usize::from(id.index)].as_ref()
    }

    /// For a page that the pager has completed.
    pub(crate) fn take_page(&mut self, id: PageId) -> Option<RequestPage> {
        let pool = &mut self.lanes[id.lane as usize];
        let page = pool.pages[usize::from(id.index)].take()?;
        let _ = pool.free_pages.push_within_capacity(id.index);
        Some(page)
    }

    /// Frees the room of a page that is delivered, and returns its bio if that is now complete.
    pub(crate) fn complete(
        &mut self,
        lane: Lane,
        page: RequestPage,
        result: Result,
    ) -> Option<(Bio, Result)> {
        let pool = &mut self.lanes[lane as usize];
        pool.room += 1;
        if let Some(bounce) = page.bounce {
            let _ = pool.free_bounces.push_within_capacity(bounce);
        }
        self.release(lane, page.request, result)
    }

    pub(super) fn release(&mut self, lane: Lane, id: u16, result: Result) -> Option<(Bio, Result)> {
        let pool = &mut self.lanes[lane as usize];
        let request = pool.requests[usize::from(id)].take_if(|request| {
            request.result = request.result.and(result);
            request.holds -= 1;
            request.holds == 0
        })?;
        let _ = pool.free_requests.push_within_capacity(id);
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
        self.record(lane, took);
        Some((request.bio, request.result))
    }

    /// Counts the time that a request has taken.
    pub(crate) fn record(&mut self, lane: Lane, took: Micros) {
        let pool = &mut self.lanes[lane as usize];
        pool.latency.add(took);
        pool.longest = pool.longest.max(took);
        pool.total = pool.total.saturating_add(took);
    }

    pub(crate) fn want_room(&mut self) {
        self.wanted = true;
    }

    /// Whether anyone has asked for room since the last call.
    pub(crate) fn take_wanted(&mut self) -> bool {
        core::mem::take(&mut self.wanted)
    }

    pub(crate) fn postponed(&self) -> u32 {
        self.postponed.len()
    }

    pub(super) fn postponed_bios(&mut self) -> &mut BioQueue {
        &mut self.postponed
    }

    pub(super) fn count_overdue(&mut self, count: u32) {
        self.overdue = count;
    }

    pub(crate) fn are_all_ended(&self) -> bool {
        let is_idle = |pool: &Pool| pool.free_requests.len() == pool.requests.len();
        self.postponed() == 0 && self.lanes.iter().all(is_idle)
    }

    /// Adds to the pager's part of a report.
    pub(crate) fn describe(&self, report: &mut DeviceReport) {
        let (status, [reads, writes]) = (&mut report.status, &self.lanes);
        status.read_latency = reads.latency;
        status.write_latency = writes.latency;
        status.longest_read_us = reads.longest;
        status.longest_write_us = writes.longest;
        status.condition.waiting += self.postponed();
        report.total_read_us = reads.total;
        report.total_write_us = writes.total;
        report.overdue += self.overdue.min(self.postponed());
    }
}
