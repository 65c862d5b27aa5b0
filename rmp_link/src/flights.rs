// SPDX-License-Identifier: MIT OR GPL-2.0

//! A transfer that has not ended, and lists of such. They lie in one table, by ticket.

use crate::Host;
use rmp_pager::{Lane, Outcome, SlabId, StoreId, Ticket};

/// How far the message that a flight leads has got. Its other flights stay `Held`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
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

/// Whether something outside the lock may be touching a flight's page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loan {
    None,
    Out,
    /// And the pager wants it back. The flight has the page that is to replace it.
    Recalled,
}

/// One page on its way to or from a store.
pub struct Flight<H: Host> {
    /// Which store.
    pub store: StoreId,
    /// On which of its connections.
    pub lane: Lane,
    /// Whether it goes to the store.
    pub write: bool,
    /// Which of its slabs.
    pub slab: SlabId,
    /// Which frame of that slab.
    pub row: u32,
    /// Until it is taken by whatever moves its bytes.
    pub page: Option<H::PageRef>,
    pub(crate) is_fresh: bool,
    pub(crate) trace: H::Trace,
    pub(crate) progress: Progress,
    pub(crate) loan: Loan,
    /// The low bits of the clock when the message that it leads went out.
    pub(crate) sent_at: u32,
    next: Ticket,
}

impl<H: Host> Flight<H> {
    pub(crate) fn idle() -> Self {
        Self {
            store: 0,
            lane: Lane::Bulk,
            write: false,
            slab: 0,
            row: 0,
            page: None,
            is_fresh: false,
            trace: Default::default(),
            progress: Progress::Idle,
            loan: Loan::None,
            sent_at: 0,
            next: 0,
        }
    }

    pub(crate) fn lend(&mut self) {
        if self.loan == Loan::None {
            self.loan = Loan::Out;
        }
    }

    pub(crate) fn end(&mut self, outcome: Outcome) {
        self.progress = Progress::Idle;
        self.loan = Loan::None;
        self.page = None;
        H::trace_end(&self.trace, outcome);
    }
}

/// A list of flights. A flight is on at most one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Chain {
    first: Ticket,
    last: Ticket,
    len: u16,
}

impl Chain {
    /// How many it has.
    #[inline]
    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Ticket> {
        (self.len > 0).then_some(self.first)
    }

    pub(crate) fn push<H: Host>(&mut self, flights: &mut [Flight<H>], ticket: Ticket) {
        match self.len {
            0 => self.first = ticket,
            _ => flights[usize::from(self.last)].next = ticket,
        }
        self.last = ticket;
        self.len += 1;
    }

    pub(crate) fn pop<H: Host>(&mut self, flights: &[Flight<H>]) -> Option<Ticket> {
        let ticket = self.first()?;
        self.first = flights[usize::from(ticket)].next;
        self.len -= 1;
        Some(ticket)
    }

    /// Takes up to `count` from the front.
    pub(crate) fn split_off<H: Host>(&mut self, flights: &[Flight<H>], count: usize) -> Self {
        let mut front = Self { len: 0, ..*self };
        for ticket in core::iter::from_fn(|| self.pop(flights)).take(count) {
            front.last = ticket;
            front.len += 1;
        }
        front
    }
}
