// SPDX-License-Identifier: MIT OR GPL-2.0

//! One group of CPUs' plain faults, which go straight to donors and never meet the pager's lock.
//!
//! A shard judges no store and repairs nothing. Whatever is unusual, it declines or hands to the
//! pager: a page that is not on a donor in good health, a late answer or a wrong one.

#[cfg(test)]
mod tests;

use crate::atlas::Stamp;
use crate::limits::{
    BEHIND_PEERS, SHARD_OVERTAKEN, SHARD_PAGES, SHARD_REQUESTS, SHARD_WAIT, SWEEP,
};
use crate::prefetch::Streams;
use crate::stores::{Answers, Usual};
use crate::table::{Short, StoreSet};
use crate::{Atlas, CreateError, Host, Lane, Micros, Outcome, StoreFrame, StoreId, Ticket};
use core::ops::Range;
use rmp_proto::abi::{DeviceReport, Histogram, MAX_STORES};

/// Why a read is handed to the pager.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// A page has moved, or a connection has gone.
    Overtaken,
    /// This donor is behind.
    Late(StoreId),
    /// It has answered with an error.
    Refused(StoreId),
    /// Its page has failed its check.
    Wrong(StoreId),
}

/// A read that has been taken in.
pub struct Start {
    /// Below [`SHARD_REQUESTS`].
    pub id: u16,
    /// That of its first page. The others follow.
    pub ticket: Ticket,
}

/// Running totals of the reads that a shard has completed.
#[derive(Clone, Copy, Default)]
pub struct Served {
    pages: u64,
    latency: Histogram,
    longest: Micros,
    total: Micros,
}

impl Served {
    /// Adds them to the device's.
    pub fn describe(&self, report: &mut DeviceReport) {
        report.status.condition.counters.reads += self.pages;
        report.shard_reads += self.pages;
        report.status.read_latency.merge(&self.latency);
        report.status.longest_read_us = report.status.longest_read_us.max(self.longest);
        report.total_read_us = report.total_read_us.saturating_add(self.total);
    }
}

#[derive(Clone, Copy, Default)]
struct Request {
    first: u32,
    pages: u8,
    stamp: Stamp,
    stores: [StoreId; SHARD_PAGES],
    /// A bit for each page: it has a transfer; that has not ended; it has the caller's page; it is recalled.
    wanted: u8,
    flying: u8,
    holding: u8,
    late: u8,
    setback: Option<Setback>,
    /// The host has yet to be done with it.
    is_open: bool,
    /// It was started before the current period.
    is_old: bool,
}

impl Request {
    #[inline]
    fn slots(&self) -> Range<u32> {
        self.first..self.first + u32::from(self.pages)
    }
}

#[derive(Clone, Copy, Default)]
struct Queue {
    /// Its unfinished transfers, and those of them that are late. It takes no more while any is.
    flying: u16,
    late: u16,
    /// How long sweeps have seen it stand still.
    quiet: Option<Micros>,
}

/// A set of requests.
type Set = u128;

const _: () = assert!(SHARD_REQUESTS == Set::BITS as usize && SHARD_PAGES == u8::BITS as usize);

#[inline]
fn pop(set: &mut Set) -> Option<u16> {
    let id = (*set != 0).then(|| set.trailing_zeros() as u16)?;
    *set &= *set - 1;
    Some(id)
}

/// It has no lock or clock of its own, like the pager.
pub struct Shard<H: Host> {
    atlas: Atlas<H>,
    /// Unless the device does not prefetch.
    streams: Option<Streams<H>>,
    requests: Short<H, Request>,
    /// Those that are unused, that have landed, that are the pager's, and that may have to be recalled.
    idle: Set,
    landed: Set,
    failed: Set,
    to_recall: Set,
    /// By store.
    queues: Short<H, Queue>,
    answers: Short<H, Answers>,
    /// The stores that have had transfers since a sweep found them idle, and those with answers.
    busy: StoreSet,
    answered: StoreSet,
    /// The times of all its donors.
    usual: Usual,
    served: Served,
    /// The delay of the sweep that is due, if one is, and the clock at the last.
    delay: Option<Micros>,
    swept_at: Micros,
    /// How long sweeps have seen the period last, and the stores that have answered a read of it.
    period: Micros,
    prompt: StoreSet,
    is_active: bool,
    has_missed: bool,
}

impl<H: Host> Shard<H> {
    pub(crate) fn new(atlas: Atlas<H>, prefetches: bool) -> Result<Self, CreateError> {
        Ok(Self {
            atlas,
            streams: prefetches.then(Streams::new).transpose()?,
            requests: Short::new(SHARD_REQUESTS, Request::default())?,
            idle: Set::MAX,
            landed: 0,
            failed: 0,
            to_recall: 0,
            queues: Short::new(MAX_STORES, Queue::default())?,
            answers: Short::new(MAX_STORES, Answers::default())?,
            busy: StoreSet::default(),
            answered: StoreSet::default(),
            usual: Usual::default(),
            served: Served::default(),
            delay: None,
            swept_at: 0,
            period: 0,
            prompt: StoreSet::default(),
            is_active: false,
            has_missed: false,
        })
    }

    /// Takes in a read of some slots and fills in their frames, unless it is one for the pager. The
    /// host then starts a transfer for each, having said that it `can_reach` them all. `filled` has a
    /// bit for each page that [the cache has given](Atlas::take_prefetched), which is left out.
    #[inline]
    pub fn read(
        &mut self,
        first: u32,
        filled: u8,
        frames: &mut [StoreFrame],
        can_reach: impl Fn(&StoreFrame) -> bool,
    ) -> Option<Start> {
        let pages = Some(frames.len()).filter(|it| (1..=SHARD_PAGES).contains(it))?;
        let wanted = Some((u8::MAX >> (SHARD_PAGES - pages)) & !filled).filter(|&it| it != 0)?;
        let is_wanted = |index: usize| (wanted >> index) & 1 != 0;
        let slots = first..first.checked_add(pages as u32)?;
        let stamp = self.atlas.stamp(slots.clone())?;
        let mut is_regular = false;
        // The cache knows all about a read that it has had a part in.
        if let Some(streams) = self.streams.as_mut().filter(|_| filled == 0) {
            for slot in slots.clone() {
                // Its program may have come from another CPU.
                is_regular |= streams.observe(slot).is_some() || self.atlas.is_foreseen(slot);
            }
        }
        for (index, (slot, frame)) in slots.clone().zip(frames.iter_mut()).enumerate() {
            if is_wanted(index) {
                *frame = self.atlas.locate(slot)?;
                (can_reach(frame) && !self.is_late(frame.store)).then_some(())?;
            }
        }
        let id = pop(&mut self.idle)?;
        if is_regular {
            self.note_misses(slots);
        }
        let request = &mut self.requests[id];
        *request = Request {
            first,
            pages: pages as u8,
            stamp,
            wanted,
            flying: wanted,
            holding: wanted,
            is_open: true,
            ..Request::default()
        };
        for (index, (store, frame)) in request.stores.iter_mut().zip(frames).enumerate() {
            if is_wanted(index) {
                *store = frame.store;
                self.queues[frame.store].flying += 1;
                self.busy.insert(frame.store);
            }
        }
        self.is_active = true;
        let ticket = id * SHARD_PAGES as Ticket;
        Some(Start { id, ticket })
    }

    /// The cache would otherwise take as many reads again to find the trend.
    #[inline(never)]
    fn note_misses(&mut self, slots: Range<u32>) {
        self.has_missed = true;
        let is_new = slots.len() == 1 && !self.atlas.is_foreseen(slots.start);
        let streams = self.streams.as_ref().filter(|_| is_new);
        let run_up = streams.and_then(|it| it.run_up_to(slots.start));
        (run_up.into_iter().flatten().chain(slots)).for_each(|slot| self.atlas.note_miss(slot));
    }

    /// Whether it has taken a stream's read since the last call, so that
    /// [`Pager::next_lookup`](crate::Pager::next_lookup) is due.
    #[inline]
    pub fn take_missed(&mut self) -> bool {
        core::mem::take(&mut self.has_missed)
    }

    /// Whether a donor has yet to end a transfer that a sweep has given up.
    #[inline]
    pub fn is_late(&self, id: StoreId) -> bool {
        self.queues[id].late > 0
    }

    #[inline]
    fn page_of(ticket: Ticket) -> (u16, usize, u8) {
        let index = usize::from(ticket) % SHARD_PAGES;
        (ticket / SHARD_PAGES as Ticket, index, 1 << index)
    }

    /// Takes in how long a donor took to answer a message.
    #[inline]
    pub fn timed(&mut self, id: StoreId, pages: usize, micros: u32) {
        self.answers[id].add(pages, micros);
        self.answered.insert(id);
        // One long wait must not hide the next.
        let most = 2 * self.patience() as u32;
        self.usual.add(micros.min(most));
    }

    /// Reports the end of a transfer. In place of a checksum it has 0 if the page is
    /// [as expected](Atlas::expected).
    #[inline]
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let (id, index, bit) = Self::page_of(ticket);
        let request = &mut self.requests[id];
        let store = request.stores[index];
        let queue = &mut self.queues[store];
        queue.flying -= 1;
        queue.late -= u16::from(request.late & bit != 0);
        queue.quiet = None;
        if !request.is_old && outcome != Outcome::Interrupted {
            self.prompt.insert(store);
        }
        request.flying &= !bit;
        match outcome {
            Outcome::Done(0) => {}
            Outcome::Done(_) => _ = request.setback.get_or_insert(Setback::Wrong(store)),
            Outcome::Refused => _ = request.setback.get_or_insert(Setback::Refused(store)),
            Outcome::Interrupted => _ = request.setback.get_or_insert(Setback::Overtaken),
        }
        self.recalled(ticket);
        self.free_if_over(id);
    }

    /// Reports that a transfer of [`Self::next_recall`] has let go of its page.
    #[inline]
    pub fn recalled(&mut self, ticket: Ticket) {
        let (id, _, bit) = Self::page_of(ticket);
        let request = &mut self.requests[id];
        if request.holding == bit {
            // Even a wrong page or a refusal is no fault of the donor's then.
            if request.late == 0 && !self.atlas.confirms(request.slots(), request.stamp) {
                request.setback = Some(Setback::Overtaken);
            }
            match request.setback {
                None => self.landed |= 1 << id,
                Some(_) => self.failed |= 1 << id,
            }
        }
        request.holding &= !bit;
    }

    #[inline]
    fn free_if_over(&mut self, id: u16) {
        let request = &self.requests[id];
        if !request.is_open && request.flying == 0 {
            self.idle |= 1 << id;
        }
    }

    /// Ends a read that has all its pages. `took` is given its id, and says how long it has taken.
    #[inline]
    pub fn next_landed(&mut self, took: impl FnOnce(u16) -> Micros) -> Option<u16> {
        let id = pop(&mut self.landed)?;
        let (request, served, took) = (&mut self.requests[id], &mut self.served, took(id));
        served.pages += u64::from(request.wanted.count_ones());
        served.latency.add(took);
        served.longest = served.longest.max(took);
        served.total = served.total.saturating_add(took);
        request.is_open = false;
        self.idle |= 1 << id;
        Some(id)
    }

    /// Whether [`Self::next_landed`] has any.
    pub fn has_landed(&self) -> bool {
        self.landed != 0
    }

    /// Whether [`Self::next_failed`] has any.
    #[inline]
    pub fn has_failed(&self) -> bool {
        self.failed != 0
    }

    /// Ends a read that the host must start again with the pager, after
    /// [`Pager::hear_of`](crate::Pager::hear_of).
    pub fn next_failed(&mut self) -> Option<(u16, Setback)> {
        let id = pop(&mut self.failed)?;
        self.requests[id].is_open = false;
        self.free_if_over(id);
        Some((id, self.requests[id].setback?))
    }

    #[inline]
    fn patience(&self) -> Micros {
        let peers = BEHIND_PEERS[Lane::Fault as usize] * self.usual.worst();
        self.atlas.patience().max(peers).min(SHARD_WAIT)
    }

    /// How soon [`Self::sweep`] is due, if that is news. Ask after each read and sweep.
    #[inline]
    pub fn next_sweep(&mut self) -> Option<Micros> {
        if self.delay.is_some() || !self.is_active {
            return None;
        }
        self.delay = Some(self.patience().min(SWEEP[Lane::Bulk as usize]));
        self.delay
    }

    /// Looks for queues that have stood still for too long, and for reads that have been left behind.
    /// [`Self::next_recall`] follows.
    pub fn sweep(&mut self, clock: Micros) {
        let (delay, patience) = (self.delay.take().unwrap_or(0), self.patience());
        // A client that was itself held up must not blame its donors.
        let elapsed = clock.saturating_sub(core::mem::replace(&mut self.swept_at, clock));
        let elapsed = elapsed.min(2 * delay);
        let (mut stores, mut late) = (core::mem::take(&mut self.busy), StoreSet::default());
        // One sweep after the last read costs less than setting the alarm for the next.
        self.is_active = !stores.is_empty();
        let (mut votes, mut longest) = (0, 0);
        while let Some(id) = stores.pop() {
            let queue = &mut self.queues[id];
            if queue.flying == queue.late {
                continue;
            }
            self.busy.insert(id);
            let quiet = queue.quiet.map_or(0, |it| it + elapsed);
            queue.quiet = Some(quiet);
            longest = longest.max(quiet);
            votes += if quiet >= patience { 1 } else { -1 };
            if quiet >= patience {
                late.insert(id);
            }
        }
        // If most of several stand still, the fault is the network's or the client's.
        if !late.is_empty() && (votes <= 1 || longest >= SHARD_WAIT) {
            self.give_up(!self.idle, &late);
        }
        self.period += elapsed;
        if self.period >= SHARD_OVERTAKEN {
            self.end_period();
        }
    }

    /// A read that has outlasted a whole period has been overtaken if its donor has answered a newer one.
    fn end_period(&mut self) {
        let (mut used, mut old) = (!self.idle, 0);
        while let Some(id) = pop(&mut used) {
            old |= Set::from(core::mem::replace(&mut self.requests[id].is_old, true)) << id;
        }
        let prompt = core::mem::take(&mut self.prompt);
        self.give_up(old, &prompt);
        self.period = 0;
    }

    fn give_up(&mut self, mut requests: Set, stores: &StoreSet) {
        while let Some(id) = pop(&mut requests) {
            let request = &mut self.requests[id];
            for index in parity::positions((request.holding & !request.late).into()) {
                let store = request.stores[usize::from(index)];
                if stores.contains(store) {
                    request.late |= 1 << index;
                    request.setback = Some(Setback::Late(store));
                    self.queues[store].late += 1;
                    self.to_recall |= 1 << id;
                }
            }
        }
    }

    /// Transfers to take their pages back from, as for an [`Action::Recall`](crate::Action::Recall).
    pub fn next_recall(&mut self) -> Option<impl Iterator<Item = Ticket> + use<H>> {
        let id = pop(&mut self.to_recall)?;
        let request = &self.requests[id];
        let pages = parity::positions((request.late & request.holding).into());
        Some(pages.map(move |index| id * SHARD_PAGES as Ticket + Ticket::from(index)))
    }

    /// For [`Pager::absorb`](crate::Pager::absorb), which is due before each tick and each report.
    pub fn take_answers(&mut self) -> Option<(StoreId, Answers)> {
        let id = self.answered.pop()?;
        Some((id, core::mem::take(&mut self.answers[id])))
    }

    /// What it has completed.
    pub fn served(&self) -> Served {
        self.served
    }
}
