// SPDX-License-Identifier: GPL-2.0

//! The transfers that the pager has asked for and that have not ended, by ticket.

use crate::request::PageId;
use crate::sys;
use core::ops::{Index, IndexMut};
use kernel::prelude::*;
use rmp_pager::{Data, Lane, Outcome, SlabId, StoreId, Ticket, TICKETS};

/// How far the message that a flight leads has got. Its other flights stay `Held`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Idle,
    /// In a queue, or with whatever has taken it from there.
    Held,
    /// Its pages are still being copied to the socket.
    Sending(Chain),
    /// The same, and yet the reply has been seen.
    Answered(Chain, Outcome),
    Sent(Chain),
    /// A queue pair has it.
    Posted,
}

#[derive(Clone, Copy)]
pub(crate) struct Flight {
    pub(crate) phase: Phase,
    pub(crate) store: StoreId,
    pub(crate) lane: Lane,
    pub(crate) write: bool,
    pub(crate) slab: SlabId,
    pub(crate) row: u32,
    /// It is this flight's to use until the ticket is finished.
    pub(crate) data: Data<PageId>,
    /// The low bits of the clock when the message that it leads went out.
    pub(crate) sent_at: u32,
    pub(crate) next: Ticket,
}

pub(crate) struct Flights(KVVec<Flight>);

impl Flights {
    pub(crate) fn new() -> Result<Self> {
        let idle = Flight {
            phase: Phase::Idle,
            store: 0,
            lane: Lane::Bulk,
            write: false,
            slab: 0,
            row: 0,
            data: Data::Scratch,
            sent_at: 0,
            next: 0,
        };
        sys::array(TICKETS, || Ok(idle)).map(Self)
    }

    /// For a ticket that comes from a peer.
    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut Flight> {
        self.0.get_mut(id as usize)
    }

    pub(crate) fn iter(&self, mut chain: Chain) -> impl Iterator<Item = (Ticket, &Flight)> {
        core::iter::from_fn(move || chain.pop(self).map(|ticket| (ticket, &self[ticket])))
    }
}

impl Index<Ticket> for Flights {
    type Output = Flight;

    fn index(&self, ticket: Ticket) -> &Flight {
        &self.0[usize::from(ticket)]
    }
}

impl IndexMut<Ticket> for Flights {
    fn index_mut(&mut self, ticket: Ticket) -> &mut Flight {
        &mut self.0[usize::from(ticket)]
    }
}

/// A list of flights. A flight is on at most one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Chain {
    first: Ticket,
    last: Ticket,
    len: u16,
}

impl Chain {
    pub(crate) fn len(&self) -> usize {
        self.len.into()
    }

    pub(crate) fn first(&self) -> Option<Ticket> {
        (self.len > 0).then_some(self.first)
    }

    pub(crate) fn push(&mut self, flights: &mut Flights, ticket: Ticket) {
        match self.len {
            0 => self.first = ticket,
            _ => flights[self.last].next = ticket,
        }
        self.last = ticket;
        self.len += 1;
    }

    pub(crate) fn pop(&mut self, flights: &Flights) -> Option<Ticket> {
        let ticket = self.first()?;
        self.first = flights[ticket].next;
        self.len -= 1;
        Some(ticket)
    }

    /// Takes up to `count` from the front.
    pub(crate) fn split_off(&mut self, flights: &Flights, count: usize) -> Self {
        let mut front = Self {
            first: self.first,
            last: self.first,
            len: 0,
        };
        while let Some(ticket) = (front.len() < count).then(|| self.pop(flights)).flatten() {
            (front.last, front.len) = (ticket, front.len + 1);
        }
        front
    }
}
