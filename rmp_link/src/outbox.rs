// SPDX-License-Identifier: MIT OR GPL-2.0

//! One lane's transfers to one store: which wait, and when they share a message.

use crate::flights::{Chain, Flight, Progress};
use crate::limits::{BULK_BATCH, LONG_WRITE, WINDOW};
use crate::Host;
use rmp_pager::{Lane, Ticket};
use rmp_proto::data::{MAX_PAGES, SCRATCH_SLAB};

#[derive(Clone, Copy, Default)]
pub(crate) struct Outbox {
    /// Those that wait for TCP. Probes share no message with others, as an old donor refuses them.
    reads: Chain,
    writes: Chain,
    probes: Chain,
    /// Whether writes go before reads next time, so that neither starves.
    writes_first: bool,
    /// The messages that the donor has yet to answer, and whether one is not yet all in the socket.
    unanswered: u8,
    is_sending: bool,
    /// One of them is a long write, or has been since there were none.
    has_long_write: bool,
    /// Those that wait for the disk, or for RDMA.
    direct: Chain,
    /// Those that RDMA has taken, and how many have left that list in this epoch.
    posted: Chain,
    landed: u64,
}

impl Outbox {
    pub(crate) fn push<H: Host>(
        &mut self,
        flights: &mut [Flight<H>],
        ticket: Ticket,
        direct: bool,
    ) {
        let flight = &mut flights[usize::from(ticket)];
        flight.progress = Progress::Held;
        let chain = match flight {
            _ if direct => &mut self.direct,
            _ if flight.slab == SCRATCH_SLAB => &mut self.probes,
            _ if flight.write => &mut self.writes,
            _ => &mut self.reads,
        };
        chain.push(flights, ticket);
    }

    /// Forgets all but the posted flights, and those too if their queue pair has `halted`.
    pub(crate) fn clear(&mut self, halted: bool) {
        let posted = self.posted;
        *self = Self::default();
        if !halted {
            self.posted = posted;
        }
    }

    #[inline]
    pub(crate) fn waiting_for_tcp(&self) -> usize {
        self.reads.len() + self.writes.len() + self.probes.len()
    }

    #[inline]
    pub(crate) fn is_sendable(&self, lane: Lane) -> bool {
        let gathers = lane == Lane::Bulk && self.unanswered > 0 && self.probes.len() == 0;
        let least = if gathers { BULK_BATCH } else { 1 };
        self.unanswered < WINDOW && self.waiting_for_tcp() >= least
    }

    /// Takes the next message, of up to `most` pages, from an outbox that is sendable.
    pub(crate) fn take_message<H: Host>(&mut self, flights: &[Flight<H>], most: usize) -> Chain {
        self.unanswered += 1;
        self.is_sending = true;
        if self.probes.len() > 0 {
            return self.probes.split_off(flights, MAX_PAGES);
        }
        let write = self.reads.len() == 0 || (self.writes_first && self.writes.len() > 0);
        self.writes_first = !write;
        self.has_long_write |= write && self.writes.len().min(most) >= LONG_WRITE;
        match write {
            true => self.writes.split_off(flights, most),
            false => self.reads.split_off(flights, most),
        }
    }

    #[inline]
    pub(crate) fn sent(&mut self) {
        self.is_sending = false;
    }

    #[inline]
    pub(crate) fn answered(&mut self) {
        self.unanswered -= 1;
        self.has_long_write &= self.unanswered > 0;
    }

    #[inline]
    pub(crate) fn has_long_write(&self) -> bool {
        self.has_long_write
    }

    pub(crate) fn is_owed_a_reply(&self) -> bool {
        self.unanswered > u8::from(self.is_sending)
    }

    #[inline]
    pub(crate) fn direct(&self) -> Chain {
        self.direct
    }

    pub(crate) fn take_direct<H: Host>(&mut self, flights: &[Flight<H>], count: usize) -> Chain {
        self.direct.split_off(flights, count)
    }

    /// Moves so many from the front of `direct` to `posted`.
    pub(crate) fn post<H: Host>(
        &mut self,
        flights: &mut [Flight<H>],
        count: usize,
        borrows: bool,
        now: u32,
    ) {
        let mut batch = self.take_direct(flights, count);
        while let Some(ticket) = batch.pop(flights) {
            let flight = &mut flights[usize::from(ticket)];
            flight.progress = Progress::Posted;
            flight.sent_at = now;
            if borrows || flight.write {
                flight.lend();
            }
            self.posted.push(flights, ticket);
        }
    }

    pub(crate) fn land<H: Host>(&mut self, flights: &[Flight<H>], count: usize) -> Chain {
        let landed = self.posted.split_off(flights, count);
        self.landed += landed.len() as u64;
        landed
    }

    #[inline]
    pub(crate) fn posted(&self) -> Chain {
        self.posted
    }

    #[inline]
    pub(crate) fn has_posted(&self) -> bool {
        self.posted.len() > 0
    }

    /// How many flights have landed, and how many have been posted.
    pub(crate) fn totals(&self) -> (u64, u64) {
        (self.landed, self.landed + self.posted.len() as u64)
    }
}
