// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's shards, with what the driver does around them.

use super::client::RESET;
use crate::page::{checksum, Page};
use crate::{callers::Caller, host::within_budget, Heap};
use rmp_link::{Carrier, Errno, Parser, Queues, RemoteKeys, Sender, Space, Transfers};
use rmp_pager::{Atlas, Micros, Outcome, Pager, Seal, Setback, StoreId, Ticket};
use rmp_pager::{SHARD_PAGES, SHARD_REQUESTS};
use rmp_proto::data::Address;
use std::cell::{Cell, RefCell};
use std::io::Read;

pub(crate) const SHARDS: usize = 2;
/// The page in which late replies land. Others go by their tickets.
const SCRATCH: Ticket = (SHARD_REQUESTS * SHARD_PAGES) as Ticket;

/// What has become of a read.
pub(crate) enum Verdict {
    Read(Page, Seal),
    Failed(Setback),
}

pub(crate) struct Shard {
    pub queues: Queues<Heap, Heap>,
    /// By id, with when each began.
    callers: Vec<(Caller, Micros)>,
    /// With its slot. `None` unless a transfer may touch it.
    pages: Vec<Cell<Option<(u32, Page)>>>,
    landed: Vec<Cell<(Page, Seal)>>,
    atlas: Atlas<Heap>,
}

/// A shard, for the length of one call to [`rmp_link`].
struct Visit<'a> {
    queues: RefCell<Option<&'a mut Queues<Heap, Heap>>>,
    pages: &'a [Cell<Option<(u32, Page)>>],
    landed: &'a [Cell<(Page, Seal)>],
    atlas: &'a Atlas<Heap>,
    now: Micros,
}

impl Carrier for Visit<'_> {
    type Host = Heap;
    type Owner = rmp_pager::Shard<Heap>;

    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Self::Owner, &mut Transfers<Heap>) -> T,
    ) -> T {
        let mut queues = self.queues.borrow_mut();
        let queues = queues.as_mut().expect("the lock is free");
        within_budget("a queue", || act(&mut queues.shard, &mut queues.transfers))
    }

    /// The parser returns the error too.
    fn fail(&self, _: StoreId, _: Errno) {}

    fn now(&self) -> Micros {
        self.now
    }

    fn checksum(&self, &ticket: &Ticket) -> u32 {
        let (slot, page) = (self.pages[usize::from(ticket)].get()).expect("it has just arrived");
        self.atlas.expected(slot).map_or(1, |expected| {
            self.landed[usize::from(ticket)].set((page, expected.seal));
            expected.checksum ^ checksum(page)
        })
    }

    fn recalled(&self, shard: &mut Self::Owner, ticket: Ticket) {
        self.pages[usize::from(ticket)].set(None);
        shard.recalled(ticket);
    }

    fn finish(&self, shard: &mut Self::Owner, ticket: Ticket, outcome: Outcome) {
        self.pages[usize::from(ticket)].set(None);
        shard.finish(ticket, outcome);
    }
}

impl Shard {
    pub fn new(pager: &Pager<Heap>, keys: &RemoteKeys<Heap>) -> Self {
        let (shard, pages) = (pager.new_shard().ok(), usize::from(SCRATCH) + 1);
        Self {
            queues: (shard.and_then(|it| Queues::new(it, keys.clone()))).expect("there is memory"),
            callers: vec![(0, 0); SHARD_REQUESTS],
            pages: vec![Cell::new(Some((u32::MAX, 0))); pages],
            landed: vec![Cell::default(); pages],
            atlas: pager.atlas(),
        }
    }

    fn visit(&mut self, now: Micros) -> Visit<'_> {
        Visit {
            queues: RefCell::new(Some(&mut self.queues)),
            pages: &self.pages,
            landed: &self.landed,
            atlas: &self.atlas,
            now,
        }
    }

    /// Returns whether it has taken the read in.
    pub fn read(&mut self, slot: u32, caller: Caller, now: Micros) -> bool {
        let mut issued = 0;
        let read = || {
            self.queues.read::<1>(slot, 1, 0, |ticket, _, _| {
                issued = ticket;
                Some((ticket, ()))
            })
        };
        let Some(id) = within_budget("a shard's read", read) else {
            return false;
        };
        let ticket = issued;
        self.pages[usize::from(ticket)].set(Some((slot, 0)));
        self.callers[usize::from(id)] = (caller, now);
        true
    }

    /// Returns the messages that a queue has to send.
    pub(super) fn send(&mut self, sender: &mut Sender<Heap>, now: Micros) -> Vec<Vec<u8>> {
        let mut messages = Vec::new();
        let sent = sender.send(&self.visit(now), |unsent| {
            messages.push(unsent.head.to_vec());
            Ok(unsent.head.len())
        });
        assert_eq!(sent, Ok(true));
        messages
    }

    pub(super) fn receive(
        &mut self,
        parser: &mut Parser<Heap>,
        mut bytes: &[u8],
        now: Micros,
    ) -> Result<(), Errno> {
        let visit = self.visit(now);
        parser.receive(&visit, |space| {
            let count = match space {
                Space::Head(room) => bytes.read(room),
                Space::Page(&ticket, offset) => {
                    let cell = &visit.pages[usize::from(ticket)];
                    let (slot, page) = cell.get().expect("a queue touches a recalled page");
                    let mut page = page.to_le_bytes();
                    let count = bytes.read(&mut page[offset..]);
                    cell.set(Some((slot, Page::from_le_bytes(page))));
                    count
                }
            };
            count.map_err(|_| RESET)
        })
    }

    pub(super) fn hand_back(&mut self, parser: &mut Parser<Heap>, now: Micros) {
        parser.hand_back(&self.visit(now));
    }

    /// Returns the frames that its queue pair is to read. A slab's key is its id.
    pub(super) fn post(&mut self, id: StoreId, now: Micros) -> Vec<Address> {
        let (visit, mut frames) = (self.visit(now), Vec::new());
        let queues = visit.queues.take().expect("the lock is free");
        queues.post(&visit, id, |slab, row| {
            frames.push(Address { slab, row });
            true
        });
        frames
    }

    /// Its queue pair has completed the oldest read.
    pub(super) fn land(&mut self, id: StoreId, page: Page, now: Micros) {
        let visit = self.visit(now);
        let queues = visit.queues.take().expect("the lock is free");
        let mut landed = queues.land(id, 1, now);
        let ticket = queues.borrow_page(landed).expect("a read is posted");
        let cell = &visit.pages[usize::from(ticket)];
        let (slot, _) = cell.get().expect("a pair touches a recalled page");
        cell.set(Some((slot, page)));
        queues.finish_first(&visit, id, &mut landed, visit.checksum(&ticket) == 0);
    }

    /// Returns whether a parser has pages to hand back.
    pub fn sweep(&mut self, now: Micros) -> bool {
        let visit = self.visit(now);
        let queues = visit.queues.take().expect("the lock is free");
        within_budget("a shard's sweep", || queues.sweep(&visit, now, || SCRATCH))
    }

    /// A read that has ended.
    pub fn next_ended(&mut self, now: Micros) -> Option<(Caller, Verdict)> {
        let (shard, callers) = (&mut self.queues.shard, &self.callers);
        if let Some(id) = shard.next_landed(|id| now - callers[usize::from(id)].1) {
            let (page, seal) = self.landed[usize::from(id) * SHARD_PAGES].get();
            return Some((callers[usize::from(id)].0, Verdict::Read(page, seal)));
        }
        let (id, setback) = shard.next_failed()?;
        Some((callers[usize::from(id)].0, Verdict::Failed(setback)))
    }
}
