// SPDX-License-Identifier: MIT OR GPL-2.0

//! Disclosed accesses: fetch as late as will do, and page out what is needed furthest ahead.

use crate::announce::Announcer;
use crate::error::{within, Error};
use crate::limits::{HORIZON, MAX_ACCESSES, MOST_FLIGHTS, QUIET};
use crate::machine::{self, Advice, Machine, Nanos, Page};
use crate::pace::Pace;
use crate::tables::{BitTree, PageMap};
use crate::{room, Report, Span};
use std::collections::VecDeque;
use std::{ops::Range, sync::Arc};

/// Pages that are looked at, fetched or paged out together.
const BATCH: usize = 32;
/// The estimates may have changed after this many accesses.
const REVIEW: usize = 16;
const LEAST_ROOM: usize = 4 * BATCH;
/// Accesses that are announced to rmp together, and how far ahead.
const ANNOUNCEMENT: usize = 128;
const NOTICE: usize = 1024;

/// A range's touch of one page.
#[derive(Clone, Copy)]
struct Access {
    page: u32,
    /// That page's [`Entry::next`] afterwards.
    next: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Away,
    /// Away, and needed within the horizon.
    Wanted,
    Coming,
    Arrived,
    /// Found here within the horizon, when so many pages had been fetched (modulo 2³²).
    Seen(u32),
    Here,
}

#[derive(Clone, Copy)]
struct Entry {
    address: Page,
    state: State,
    /// Its next access, or if there is none, the number of accesses plus its own number.
    next: u32,
    /// One more than its last access that has come within the horizon, or 0.
    last: u32,
}

/// A page on its way.
#[derive(Clone, Copy)]
struct Flight {
    access: usize,
    issued_at: Nanos,
    /// How many were on their way then, with this one.
    queue: usize,
}

/// The ranges that a program will touch, in order.
///
/// ```
/// use rmp_hint::{Plan, Span};
///
/// let rows = vec![[1u8; 4096]; 100];
/// let order = [7, 99, 7, 30];
/// let mut plan = Plan::new(order.iter().map(|&row| Span::of(&rows[row])))?;
/// for (step, &row) in order.iter().enumerate() {
///     plan.reach(step);
///     assert_eq!(rows[row][0], 1);
/// }
/// println!("{:?}", plan.finish());
/// # Ok::<(), rmp_hint::Error>(())
/// ```
pub struct Plan {
    machine: Arc<dyn Machine>,
    accesses: Vec<Access>,
    /// Where each range's accesses start, and where the last one's end.
    starts: Vec<u32>,
    pages: Vec<Entry>,
    /// The `next` of each page that is here or coming, and how many there may be.
    kept: BitTree,
    room: usize,
    /// The accesses that the program is making, and the first beyond the horizon.
    current: Range<usize>,
    scanned: usize,
    /// The next access of each wanted page.
    wanted: VecDeque<usize>,
    flights: VecDeque<Flight>,
    pace: Pace,
    /// Since when the program has been running, unless it has had to wait for a page.
    running_since: Option<Nanos>,
    poll_at: Nanos,
    review_at: usize,
    /// The last access that was fetched for.
    furthest: usize,
    announcer: Option<Announcer>,
    /// The first access that has not been announced, and when to go on.
    announced: usize,
    announce_at: Nanos,
    report: Report,
}

impl Plan {
    /// Plans for these ranges. Progress counts in ranges, so long ones are best split.
    pub fn new(ranges: impl IntoIterator<Item = impl Into<Span>>) -> Result<Self, Error> {
        let mut plan = Self::on(machine::linux(), ranges)?;
        let tables =
            size_of_val(&*plan.accesses).min(1 << 20) + plan.pages.len() * size_of::<Entry>();
        plan.set_memory(room::bytes().saturating_sub(tables));
        plan.announcer = Announcer::open();
        Ok(plan)
    }

    fn on(
        machine: Arc<dyn Machine>,
        ranges: impl IntoIterator<Item = impl Into<Span>>,
    ) -> Result<Self, Error> {
        let (mut accesses, mut starts) = (Vec::new(), vec![0]);
        let (mut pages, mut numbers) = (Vec::new(), PageMap::default());
        for range in ranges {
            let addresses = range.into().pages(machine.page_bits());
            within("a plan's ranges", starts.len(), 0, MAX_ACCESSES)?;
            within(
                "a plan's pages",
                accesses.len() + addresses.len(),
                0,
                MAX_ACCESSES,
            )?;
            accesses.extend(addresses.map(|address| {
                let page = *numbers.entry(address).or_insert_with(|| {
                    pages.push(Entry {
                        address,
                        state: State::Away,
                        next: 0,
                        last: 0,
                    });
                    pages.len() as u32 - 1
                });
                Access { page, next: 0 }
            }));
            starts.push(accesses.len() as u32);
        }
        for (next, entry) in (accesses.len() as u32..).zip(&mut pages) {
            entry.next = next;
        }
        for (index, access) in accesses.iter_mut().enumerate().rev() {
            access.next = std::mem::replace(&mut pages[access.page as usize].next, index as u32);
        }
        let mut addresses: Vec<_> = numbers.keys().copied().collect();
        addresses.sort_unstable();
        let mut kept = BitTree::new(accesses.len() + pages.len());
        machine.survey(&addresses, |index, here| {
            if here {
                let entry = &mut pages[numbers[&addresses[index]] as usize];
                entry.state = State::Here;
                kept.insert(entry.next);
            }
        });
        Ok(Self {
            machine,
            accesses,
            starts,
            pages,
            kept,
            room: usize::MAX,
            current: 0..0,
            scanned: 0,
            wanted: VecDeque::new(),
            flights: VecDeque::new(),
            pace: Pace::default(),
            running_since: None,
            poll_at: 0,
            review_at: 0,
            furthest: 0,
            announcer: None,
            announced: 0,
            announce_at: 0,
            report: Report::default(),
        })
    }

    /// Sets how much RAM the planned pages may fill. At first that is most of what the process can have.
    pub fn set_memory(&mut self, bytes: usize) {
        self.room = (bytes >> self.machine.page_bits()).max(LEAST_ROOM);
    }

    /// Says that the program is about to touch this range, and is done with all before it. Ranges
    /// may be skipped. Going back does nothing, and a number past the last ends the plan.
    pub fn reach(&mut self, range: usize) {
        let start_of = |range: usize| {
            self.starts
                .get(range)
                .map_or(self.accesses.len(), |&start| start as usize)
        };
        let current = start_of(range)..start_of(range.saturating_add(1));
        if current.start < self.current.end {
            return;
        }
        let now = self.machine.now();
        if let Some(since) = self
            .running_since
            .filter(|_| current.start > self.current.start)
        {
            self.pace
                .stepped(now - since, current.start - self.current.start);
        }
        self.pass(self.current.start..current.start);
        self.current = current;
        self.note_arrivals(now);
        self.look_ahead();
        self.announce(now);
        while self.current.end > self.review_at && self.fetch_what_is_due() {}
        self.running_since = self.settle().then(|| self.machine.now());
    }

    /// The counts so far.
    pub fn report(&self) -> Report {
        self.report
    }

    /// Ends the plan. Prefetches that have not been needed count as unused.
    pub fn finish(self) -> Report {
        let unused = self.report.issued - self.report.used - self.report.late;
        Report {
            unused,
            ..self.report
        }
    }

    fn entry(&mut self, access: usize) -> &mut Entry {
        &mut self.pages[self.accesses[access].page as usize]
    }

    fn address(&self, access: usize) -> Page {
        self.pages[self.accesses[access].page as usize].address
    }

    /// Moves pages on to their next accesses, whether the program made these or skipped them.
    fn pass(&mut self, accesses: Range<usize>) {
        while self
            .wanted
            .pop_front_if(|access| *access < accesses.end)
            .is_some()
        {}
        for access in accesses.clone() {
            let Access { page, next } = self.accesses[access];
            let entry = &mut self.pages[page as usize];
            entry.next = next;
            let is_needed_soon = (next as usize) < self.scanned;
            if !self.kept.remove(access as u32) {
                entry.state = State::Away;
                // Its next access was taken to be covered by this one.
                if is_needed_soon {
                    entry.state = State::Wanted;
                    self.want(next as usize, accesses.end);
                }
                continue;
            }
            self.kept.insert(next);
            self.report.unused += u64::from(matches!(entry.state, State::Coming | State::Arrived));
            entry.state = State::Here;
        }
        self.scanned = self.scanned.max(accesses.end);
    }

    fn want(&mut self, access: usize, from: usize) {
        if access >= from {
            let place = self.wanted.partition_point(|&other| other < access);
            self.wanted.insert(place, access);
            self.review_at = 0;
        }
    }

    fn note_arrivals(&mut self, now: Nanos) {
        if now < self.poll_at {
            return;
        }
        self.poll_at = now + self.pace.patience();
        let mut last = None;
        while let Some(&flight @ Flight { access, .. }) = self.flights.front() {
            let is_past = access < self.current.start;
            if self.machine.is_here(self.address(access)) {
                last = Some(flight);
                let entry = self.entry(access);
                if !is_past && entry.state == State::Coming {
                    entry.state = State::Arrived;
                }
            } else if !is_past {
                break;
            }
            self.flights.pop_front();
        }
        if let Some(flight) = last {
            self.pace.arrived(now - flight.issued_at, flight.queue);
        }
    }

    /// Finds the missing pages within the horizon. The kernel is asked, as it pages out too.
    fn look_ahead(&mut self) {
        // Half of the room is thus needed beyond the horizon, and can be given up.
        let horizon = (self.room / 2).min(HORIZON.max(2 * self.current.len()));
        let end = (self.current.start + horizon).min(self.accesses.len());
        if self.scanned + BATCH > end && (self.scanned >= end || end < self.accesses.len()) {
            return;
        }
        let (mut doubtful, mut addresses) = (Vec::new(), Vec::new());
        for access in self.scanned..end {
            let entry = self.entry(access);
            let last = std::mem::replace(&mut entry.last, access as u32 + 1) as usize;
            let is_fresh = entry.state == State::Here && last > 0 && access < last + 2 * horizon;
            if entry.next as usize == access && !is_fresh {
                doubtful.push(access);
                addresses.push(entry.address);
            }
        }
        self.scanned = end;
        self.machine.clone().survey(&addresses, |index, here| {
            let access = doubtful[index];
            if here {
                self.entry(access).state = State::Seen(self.report.issued as u32);
                self.kept.insert(access as u32);
            } else {
                self.entry(access).state = State::Wanted;
                self.kept.remove(access as u32);
                self.want(access, 0);
            }
        });
    }

    /// Has missing pages brought up from disks, early, as that takes no room here.
    fn announce(&mut self, now: Nanos) {
        let Some(announcer) = &self.announcer else {
            return;
        };
        self.announced = self.announced.max(self.current.start);
        while now >= self.announce_at
            && self.announced < self.accesses.len()
            && self.announced + ANNOUNCEMENT <= self.current.start + NOTICE
        {
            let accesses = self.accesses[self.announced..].iter().take(ANNOUNCEMENT);
            let entries = accesses.map(|access| &self.pages[access.page as usize]);
            let missing =
                entries.filter(|entry| matches!(entry.state, State::Away | State::Wanted));
            let addresses: Vec<_> = missing.map(|entry| entry.address).collect();
            let accepted = announcer.announce(&addresses);
            if accepted == 0 && !addresses.is_empty() {
                self.announce_at = now + QUIET;
            }
            self.report.announced += accepted;
            self.announced += ANNOUNCEMENT;
        }
    }

    /// Fetches the first j missing pages if that will take until the j-th is needed, and returns
    /// whether it fetched any.
    fn fetch_what_is_due(&mut self) -> bool {
        let most = MOST_FLIGHTS.max(2 * self.current.len());
        let is_urgent = self
            .wanted
            .front()
            .is_some_and(|&first| first < self.current.end);
        if self.flights.len() + BATCH > most && !is_urgent {
            return false;
        }
        let (mut due, mut review_at) = (0, self.current.end + REVIEW);
        for (j, &access) in (1..=most).zip(&self.wanted) {
            match access.saturating_sub(self.pace.lead(self.flights.len() + j)) {
                start if start < self.current.end => due = j,
                start => review_at = review_at.min(start),
            }
        }
        if due == 0 {
            self.review_at = review_at;
            return false;
        }
        // Neighbours cost next to nothing more in the same request.
        let is_neighbour = |j: usize| {
            self.address(self.wanted[j])
                .abs_diff(self.address(self.wanted[j - 1]))
                == 1
        };
        let limit = self.wanted.len().min(BATCH);
        let count = (due..limit).find(|&j| !is_neighbour(j)).unwrap_or(limit);
        self.make_room(count);
        let (now, mut addresses) = (self.machine.now(), Vec::with_capacity(count));
        for access in self.wanted.drain(..count) {
            let entry = &mut self.pages[self.accesses[access].page as usize];
            entry.state = State::Coming;
            addresses.push(entry.address);
            self.kept.insert(access as u32);
            self.flights.push_back(Flight {
                access,
                issued_at: now,
                queue: self.flights.len() + 1,
            });
            self.furthest = self.furthest.max(access);
        }
        self.machine.advise(&mut addresses, Advice::Fetch);
        self.report.issued += count as u64;
        true
    }

    /// Only pages beyond the horizon go, so none is needed sooner than a page that replaces it.
    fn make_room(&mut self, count: usize) {
        let excess = (self.kept.len() + count).saturating_sub(self.room);
        let excess = excess.min(2 * BATCH).next_multiple_of(BATCH / 2);
        let mut addresses = Vec::with_capacity(excess);
        while let Some(next) = (self.kept.last())
            .filter(|&next| addresses.len() < excess && next as usize >= self.scanned)
        {
            self.kept.remove(next);
            let page = match self.accesses.get(next as usize) {
                Some(access) => access.page as usize,
                None => next as usize - self.accesses.len(),
            };
            self.pages[page].state = State::Away;
            addresses.push(self.pages[page].address);
        }
        self.machine.advise(&mut addresses, Advice::PageOut);
        self.report.paged_out += addresses.len() as u64;
    }

    /// Scores the pages that are needed now, and returns whether all are here.
    fn settle(&mut self) -> bool {
        let mut all_here = self.current.end <= self.scanned;
        for access in self.current.start..self.current.end.min(self.scanned) {
            let state = std::mem::replace(&mut self.entry(access).state, State::Here);
            let is_safe = state == State::Here || state == State::Seen(self.report.issued as u32);
            let here = is_safe || self.machine.is_here(self.address(access));
            all_here &= here;
            let report = &mut self.report;
            match (state, here) {
                (State::Coming | State::Arrived, true) => report.used += 1,
                (State::Coming, false) => report.late += 1,
                (State::Arrived | State::Seen(_), false) => {
                    report.unused += u64::from(state == State::Arrived);
                    report.harmful +=
                        u64::from(self.furthest > access && report.harmful < report.issued);
                }
                _ => {}
            }
        }
        all_here
    }
}

#[cfg(test)]
mod tests;
