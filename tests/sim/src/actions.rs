// SPDX-License-Identifier: MIT OR GPL-2.0

//! The host's side of the pager's actions. Each is polled, performed and finished in separate
//! steps, with other work in between.

use crate::callers::Caller;
use crate::clock::Clock;
use crate::memory::{Access, Pages};
use crate::page::{checksum, Page};
use crate::world::Event;
use rmp_pager::{Combine, Data, Outcome, SlabId, StoreId, Ticket, Transfer, TICKETS};

#[derive(Clone, Debug)]
pub(crate) enum Work {
    Transfer(Transfer<Caller>),
    /// One, or all of a run's.
    Combines(Vec<Combine<Caller>>),
}

/// An action that has been polled and not finished.
#[derive(Clone, Debug)]
struct Flight {
    work: Work,
    /// It has read a frame that a fault had spoilt.
    damaged: bool,
}

impl Work {
    fn pages(&self) -> impl Iterator<Item = (Data<Caller>, Access)> + '_ {
        let (own, combines) = match self {
            Self::Transfer(it) if it.write => (Some((it.data, Access::Look)), &[][..]),
            Self::Transfer(it) => (Some((it.data, Access::Change)), &[][..]),
            Self::Combines(all) => (None, &all[..]),
        };
        let both = |it: &Combine<Caller>| [(it.into, Access::Change), (it.from, Access::Look)];
        let pages = own.into_iter().chain(combines.iter().flat_map(both));
        pages.filter(|(data, _)| *data != Data::Scratch)
    }

    fn is_check(&self) -> bool {
        matches!(self, Self::Transfer(transfer) if transfer.is_check)
    }
}

pub(crate) struct Actions {
    flights: Vec<Option<Flight>>,
    /// Those that are unfinished, other than those that test a store.
    flying: usize,
}

impl Actions {
    pub fn new() -> Self {
        Self {
            flights: vec![None; TICKETS],
            flying: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.flying == 0
    }

    pub fn touch(&self, store: StoreId, slab: SlabId) -> bool {
        let mut works = self.flights.iter().flatten().map(|flight| &flight.work);
        works.any(|work| matches!(work, Work::Transfer(it) if (it.store, it.slab) == (store, slab)))
    }

    fn flight(&mut self, ticket: Ticket) -> &mut Flight {
        let flight = self.flights[usize::from(ticket)].as_mut();
        flight.expect("an action ends twice")
    }

    pub fn launch(&mut self, pages: &mut Pages, ticket: Ticket, work: Work) {
        for (data, access) in work.pages() {
            pages.cell(data).acquire(access);
        }
        self.flying += usize::from(!work.is_check());
        let previous = self.flights[usize::from(ticket)].replace(Flight {
            work,
            damaged: false,
        });
        assert!(previous.is_none(), "ticket {ticket} names two actions");
    }

    pub fn combine(&mut self, pages: &mut Pages, clock: &mut Clock<Event>, ticket: Ticket) {
        let Work::Combines(all) = &self.flight(ticket).work else {
            panic!("ticket {ticket} names a transfer");
        };
        let sum = all.iter().fold(None, |_, &it| Self::mix(pages, it));
        let sum = sum.unwrap_or_else(|| clock.rng.u32(..));
        clock.soon(Event::Finish(ticket, Outcome::Done(sum)));
    }

    /// Returns the checksum, if that is asked for.
    fn mix(pages: &mut Pages, combine: Combine<Caller>) -> Option<u32> {
        let base = if combine.xor {
            pages.cell(combine.into).bytes
        } else {
            0
        };
        let bytes = base ^ pages.cell(combine.from).bytes;
        pages.fill(combine.into, bytes);
        if combine.xor {
            pages.cell(combine.into).unreported_xor = base ^ bytes;
        }
        combine.verify.then(|| checksum(bytes))
    }

    /// The store of a transfer that is unfinished.
    pub fn store(&mut self, ticket: Ticket) -> StoreId {
        match self.flight(ticket).work {
            Work::Transfer(transfer) => transfer.store,
            Work::Combines(_) => panic!("ticket {ticket} names no transfer"),
        }
    }

    /// A transfer goes on without its page, part of which may have arrived.
    pub fn recalled(&mut self, pages: &mut Pages, clock: &mut Clock<Event>, ticket: Ticket) {
        let work = &mut self.flight(ticket).work;
        for (data, access) in work.pages() {
            if access == Access::Change {
                pages.fill(data, clock.rng.u64(..));
            }
            pages.cell(data).release(access);
        }
        if let Work::Transfer(transfer) = work {
            transfer.data = Data::Scratch;
        }
    }

    /// Takes in the page of a transfer that is done, if it is a read.
    pub fn receive(&mut self, pages: &mut Pages, ticket: Ticket, bytes: Page, damaged: bool) {
        let flight = self.flight(ticket);
        flight.damaged = damaged;
        if let Work::Transfer(Transfer {
            write: false, data, ..
        }) = flight.work
        {
            pages.fill(data, bytes);
        }
    }

    /// Gives an action's pages back. Returns whether the pager is about to meet trouble.
    pub fn finish(
        &mut self,
        pages: &mut Pages,
        clock: &mut Clock<Event>,
        ticket: Ticket,
        outcome: Outcome,
    ) -> bool {
        let flight = self.flights[usize::from(ticket)].take();
        let Flight { work, damaged } = flight.expect("an action ends twice");
        let is_done = matches!(outcome, Outcome::Done(_));
        for (data, access) in work.pages() {
            match access {
                // Part of a page may have arrived.
                Access::Change if !is_done => pages.fill(data, clock.rng.u64(..)),
                Access::Change => pages.alert(data),
                Access::Look => {}
            }
            pages.cell(data).release(access);
        }
        self.flying -= usize::from(!work.is_check());
        let is_probe = work.is_check() && work.pages().next().is_none();
        !is_probe && (damaged || !is_done)
    }
}
