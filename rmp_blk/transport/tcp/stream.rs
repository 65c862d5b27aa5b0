// SPDX-License-Identifier: GPL-2.0

//! The two halves of a data connection. Neither ever waits for the network.

use crate::device::Device;
use crate::flights::{Chain, Phase};
use crate::state::{Outbox, State};
use crate::sys::net::{Packet, Socket, Spans};
use crate::sys::{self, page::Page};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Lane, Outcome, StoreId, Ticket};
use rmp_proto::data::{Address, Count, Op, Reply, Request, Status, MAX_PAGES};
use rmp_proto::{Wire, PAGE_SIZE};

/// With this many of a lane's messages unanswered, transfers wait and then share one. That costs
/// part of a round trip, saves most of the work for each, and bounds the socket memory in use.
const WINDOW: u8 = 4;
/// No program waits for the bulk lane, so while it has any unanswered, this many pages must gather.
const BULK_BATCH: usize = 16;
/// A send keeps softirqs off, so it copies no more than a head and this many pages.
const PAGES_IN_SEND: usize = 32;

/// Whether a lane's outbox has something that could be sent now.
pub(super) fn is_sendable(state: &mut State, id: StoreId, lane: Lane) -> bool {
    let port = state.port(id);
    let outbox = &port.outboxes[lane as usize];
    let least =
        if lane == Lane::Bulk && outbox.unanswered > 0 && outbox.tcp[Outbox::PROBES].len() == 0 {
            BULK_BATCH
        } else {
            1
        };
    port.up && outbox.unanswered < WINDOW && outbox.tcp_waiting() >= least
}

/// Ends a message, and lets another be sent.
fn answer(
    state: &mut State,
    id: StoreId,
    lane: Lane,
    message: Chain,
    outcome: impl Fn(usize) -> Outcome,
) {
    state.stop_clock(message);
    state.finish_all(message, outcome);
    state.outbox(id, lane).0.unanswered -= 1;
    if is_sendable(state, id, lane) {
        state.due[lane as usize].insert(id);
    }
}

/// While it has pages, their message is `Sending` or `Answered`, so its flights are finished only by
/// this, or after `attach`.
pub(super) struct Sender {
    socket: Option<Arc<Socket>>,
    /// The message that is going out: `head[..head_len]`, and then any pages.
    head: KVVec<u8>,
    head_len: usize,
    pages: KVVec<Page>,
    sent: usize,
    spans: Spans,
    leader: Option<Ticket>,
    /// Whether writes go before reads next time, so that neither starves.
    writes_first: bool,
}

impl Sender {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            socket: None,
            head: sys::array(Request::SIZE + MAX_PAGES * Address::SIZE, || Ok(0))?,
            head_len: 0,
            pages: KVVec::with_capacity(MAX_PAGES, GFP_KERNEL)?,
            sent: 0,
            spans: Spans::new(PAGES_IN_SEND)?,
            leader: None,
            writes_first: false,
        })
    }

    /// Starts afresh, with a new connection or none.
    pub(super) fn attach(&mut self, socket: Option<Arc<Socket>>) {
        self.socket = socket;
        self.leader = None;
        self.forget_message();
    }

    fn forget_message(&mut self) {
        self.head_len = 0;
        self.pages.clear();
        self.sent = 0;
    }

    /// Sends what it can, up to a window of messages, and returns whether it has no part of one left.
    pub(super) fn send(&mut self, device: &Device, id: StoreId, lane: Lane) -> Result<bool> {
        let mut turns = 0..WINDOW;
        loop {
            let Some(socket) = &self.socket else {
                return Ok(true);
            };
            let head = &self.head[..self.head_len];
            while self.sent < head.len() + self.pages.len() * PAGE_SIZE {
                match socket.send_pages(head, &self.pages, self.sent, &mut self.spans)? {
                    0 => return Ok(false),
                    count => self.sent += count,
                }
            }
            self.forget_message();
            let state = &mut *device.lock();
            state.outbox(id, lane).0.sending = false;
            if let Some(leader) = self.leader.take() {
                match state.flights[leader].phase {
                    Phase::Answered(message, outcome) => {
                        answer(state, id, lane, message, |_| outcome)
                    }
                    Phase::Sending(message) => state.flights[leader].phase = Phase::Sent(message),
                    _ => {}
                }
            }
            if turns.next().is_none()
                || !is_sendable(state, id, lane)
                || self.compose(state, id, lane).is_none()
            {
                return Ok(true);
            }
        }
    }

    fn compose(&mut self, state: &mut State, id: StoreId, lane: Lane) -> Option<()> {
        let most = state.pager.message_pages(id);
        let (outbox, flights) = state.outbox(id, lane);
        let message = if outbox.tcp[Outbox::PROBES].len() > 0 {
            outbox.tcp[Outbox::PROBES].split_off(flights, MAX_PAGES)
        } else {
            let write = outbox.tcp[0].len() == 0 || (self.writes_first && outbox.tcp[1].len() > 0);
            self.writes_first = !write;
            outbox.tcp[usize::from(write)].split_off(flights, most)
        };
        let (leader, pages) = (message.first()?, Count::new(message.len())?);
        let write = flights[leader].write;
        (outbox.unanswered, outbox.sending) = (outbox.unanswered + 1, true);

        let out = &mut &mut self.head[..];
        Request {
            id: leader.into(),
            pages,
            op: if write { Op::Write } else { Op::Read },
            reserved: 0,
        }
        .put(out);
        for (_, flight) in flights.iter(message) {
            Address {
                slab: flight.slab,
                row: flight.row,
            }
            .put(out);
        }
        self.head_len = Request::SIZE + pages.get() * Address::SIZE;
        flights[leader].phase = if write {
            Phase::Sending(message)
        } else {
            Phase::Sent(message)
        };
        if write {
            self.leader = Some(leader);
            for page in state.pages_of(message) {
                // A message has no more than there is room for.
                let _ = self.pages.push_within_capacity(page.clone());
            }
        }
        state.start_clock(leader);
        Some(())
    }
}

/// While there is a `message`, `pages` starts with those of its flights. They are `Held`, so they
/// are finished only by this, or once the connection is no longer read.
pub(super) struct Parser {
    head: [u8; Reply::SIZE],
    message: Option<Chain>,
    /// Each page until it has arrived, and then its checksum.
    pages: KVVec<(Option<Page>, u32)>,
    /// Bytes of the head, or of the pages, that have arrived.
    filled: usize,
    /// The connection has broken the protocol, so the rest means nothing.
    failure: Result,
}

impl Parser {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            head: [0; Reply::SIZE],
            message: None,
            pages: sys::array(MAX_PAGES, || Ok((None, 0)))?,
            filled: 0,
            failure: Ok(()),
        })
    }

    /// Lets go of its pages, and starts afresh for the next connection.
    pub(super) fn reset(&mut self) {
        self.pages.fill((None, 0));
        (self.message, self.filled, self.failure) = (None, 0, Ok(()));
    }

    pub(super) fn take(
        &mut self,
        packet: &mut Packet<'_>,
        device: &Device,
        id: StoreId,
        lane: Lane,
    ) -> Result {
        while self.failure.is_ok() && !packet.is_empty() {
            self.failure = match self.message {
                None => self.take_head(packet, device, id, lane),
                Some(message) => self.take_page(packet, message, device, id, lane),
            };
        }
        self.failure
    }

    fn take_head(
        &mut self,
        packet: &mut Packet<'_>,
        device: &Device,
        id: StoreId,
        lane: Lane,
    ) -> Result {
        self.filled += packet.read(&mut self.head[self.filled..])?;
        if self.filled < Reply::SIZE {
            return Ok(());
        }
        self.filled = 0;
        let reply = Reply::decode(&self.head).ok();
        reply
            .and_then(|reply| self.take_reply(&mut device.lock(), &reply, id, lane))
            .ok_or_else(|| sys::error(bindings::EPROTO))
    }

    /// Fails unless the reply is the first, and fits, a message that was sent on this connection.
    fn take_reply(
        &mut self,
        state: &mut State,
        reply: &Reply,
        id: StoreId,
        lane: Lane,
    ) -> Option<()> {
        let leader = state.flights.get_mut(reply.id)?;
        let (Phase::Sending(message) | Phase::Sent(message)) = leader.phase else {
            return None;
        };
        let write = reply.op == Op::Write;
        ((leader.store, leader.lane, leader.write, message.len())
            == (id, lane, write, reply.pages.get()))
            .then_some(())?;
        let outcome = if reply.status == Status::Done {
            Outcome::Done(0)
        } else {
            Outcome::Refused
        };
        if leader.phase == Phase::Sending(message) {
            leader.phase = Phase::Answered(message, outcome);
        } else if write || outcome == Outcome::Refused {
            answer(state, id, lane, message, |_| outcome);
        } else {
            leader.phase = Phase::Held;
            self.pages
                .iter_mut()
                .zip(state.pages_of(message))
                .for_each(|(place, page)| place.0 = Some(page.clone()));
            self.message = Some(message);
        }
        Some(())
    }

    fn take_page(
        &mut self,
        packet: &mut Packet<'_>,
        message: Chain,
        device: &Device,
        id: StoreId,
        lane: Lane,
    ) -> Result {
        let (place, checksum) = &mut self.pages[self.filled / PAGE_SIZE];
        let page = place.as_ref().ok_or(EFAULT)?;
        self.filled += packet.read_page(page, self.filled % PAGE_SIZE)?;
        if self.filled % PAGE_SIZE == 0 {
            *checksum = device.checksum(page);
            *place = None;
        }
        if self.filled == message.len() * PAGE_SIZE {
            (self.message, self.filled) = (None, 0);
            answer(&mut device.lock(), id, lane, message, |index| {
                Outcome::Done(self.pages[index].1)
            });
        }
        Ok(())
    }
}
