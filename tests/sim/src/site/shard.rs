// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's shards, with what the driver does around them.

use super::client::RESET;
use crate::page::{checksum, Page};
use crate::{callers::Caller, host::within_budget, Heap};
use rmp_link::{Carrier, Errno, Parser, Queues, Sender, Space, Transfers};
use rmp_pager::{Atlas, Micros, Outcome, Pager, Seal, Setback, StoreId, Ticket};
use rmp_pager::{SHARD_PAGES, SHARD_REQUESTS};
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
    pub queues: Queues<Heap>,
    /// By id, with when each began.
    callers: Vec<(Caller, Micros)>,
    /// `None` unless a transfer may touch it.
    pages: Vec<Cell<Option<Page>>>,
    landed: Vec<Cell<Page>>,
}

/// A shard, for the length of one call to [`rmp_link`].
struct Visit<'a> {
    queues: RefCell<Option<&'a mut Queues<Heap>>>,
    pages: &'a [Cell<Option<Page>>],
    landed: &'a [Cell<Page>],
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

    fn checksum(&self, _: &Ticket) -> u32 {
        0
    }

    fn recalled(&self, shard: &mut Self::Owner, ticket: Ticket) {
        self.pages[usize::from(ticket)].set(None);
        shard.recalled(ticket);
    }

    fn finish(&self, shard: &mut Self::Owner, ticket: Ticket, outcome: Outcome) {
        if let Some(page) = self.pages[usize::from(ticket)].take() {
            self.landed[usize::from(ticket)].set(page);
        }
        shard.finish(ticket, outcome);
    }
}

impl Shard {
    pub fn new(pager: &Pager<Heap>) -> Self {
        let (shard, pages) = (pager.new_shard().ok(), usize::from(SCRATCH) + 1);
        Self {
            queues: shard.and_then(Queues::new).expect("there is memory"),
            callers: vec![(0, 0); SHARD_REQUESTS],
            pages: vec![Cell::new(Some(0)); pages],
            landed: vec![Cell::new(0); pages],
        }
    }

    fn visit(&mut self, now: Micros) -> Visit<'_> {
        Visit {
            queues: RefCell::new(Some(&mut self.queues)),
            pages: &self.pages,
            landed: &self.landed,
            now,
        }
    }

    /// Returns whether it has taken the read in.
    pub fn read(&mut self, slot: u32, caller: Caller, now: Micros) -> bool {
        let mut issued = 0;
        let read = || {
            self.queues.read::<1>(slot, 1, |ticket, _, _| {
                issued = ticket;
                Some((ticket, ()))
            })
        };
        let Some(id) = within_budget("a shard's read", read) else {
            return false;
        };
        let ticket = issued;
        self.pages[usize::from(ticket)].set(Some(0));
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
                    let page = cell.get().expect("a queue touches a recalled page");
                    let mut page = page.to_le_bytes();
                    let count = bytes.read(&mut page[offset..]);
                    cell.set(Some(Page::from_le_bytes(page)));
                    count
                }
            };
            count.map_err(|_| RESET)
        })
    }

    pub(super) fn hand_back(&mut self, parser: &mut Parser<Heap>, now: Micros) {
        parser.hand_back(&self.visit(now));
    }

    /// Returns whether a parser has pages to hand back.
    pub fn sweep(&mut self, now: Micros) -> bool {
        let visit = self.visit(now);
        let queues = visit.queues.take().expect("the lock is free");
        within_budget("a shard's sweep", || queues.sweep(&visit, now, || SCRATCH))
    }

    /// Checks a read that has ended.
    pub fn next_ended(&mut self, atlas: &Atlas<Heap>, now: Micros) -> Option<(Caller, Verdict)> {
        let shard = &mut self.queues.shard;
        while let Some(ended) = shard.next_landed() {
            let (slot, (caller, began)) = (ended.slots.start, self.callers[usize::from(ended.id)]);
            let page = self.landed[usize::from(ended.id) * SHARD_PAGES].get();
            let expected = atlas.expected(slot);
            let setback = match expected.filter(|it| it.checksum == checksum(page)) {
                _ if !atlas.confirms(ended.slots.clone(), ended.stamp) => Setback::Overtaken,
                None => Setback::Wrong(shard.store_of(&ended, slot)),
                Some(expected) => {
                    shard.conclude(ended.id, Ok(now - began));
                    return Some((caller, Verdict::Read(page, expected.seal)));
                }
            };
            shard.conclude(ended.id, Err(setback));
        }
        let (id, setback) = shard.next_failed()?;
        Some((self.callers[usize::from(id)].0, Verdict::Failed(setback)))
    }
}
