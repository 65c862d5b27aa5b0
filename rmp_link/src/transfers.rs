// SPDX-License-Identifier: MIT OR GPL-2.0

//! The table of transfers in flight, and the way that each takes to its store.

use crate::flights::{Chain, Flight, Loan, Progress};
use crate::{outbox::Outbox, Carrier, Errno, Host, Owner, RemoteKeys, LANES};
use rmp_pager::{Lane, Micros, Outcome, SlabId, StoreId, StoreSet, Ticket, Transfer};
use rmp_proto::abi::MAX_STORES;
use rmp_proto::data::{Op, Reply, Status};

/// How a store takes pages at the moment.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Path {
    #[default]
    Down,
    Tcp,
    /// By the queue pairs of this name, for the slabs that they have keys to. Others take TCP.
    Rdma(u32),
    /// By a shard's queue pair, which belongs with those of this name. It has no other way.
    Pair(u32),
    Disk,
}

#[derive(Clone, Copy, Default)]
struct Store {
    path: Path,
    outboxes: [Outbox; 2],
}

/// The transfers that an owner has asked for and that have not ended.
pub struct Transfers<H: Host> {
    flights: H::Array<Flight<H>>,
    stores: H::Array<Store>,
    /// For each lane, the stores whose outboxes should be looked at.
    due: [StoreSet; 2],
    remote_keys: RemoteKeys<H>,
    newest_pairs: u32,
}

impl<H: Host> Transfers<H> {
    pub(crate) fn new(tickets: usize, slab_ids: SlabId) -> Option<Self> {
        Some(Self {
            flights: H::array(tickets, || Some(Flight::idle()))?,
            stores: H::array(MAX_STORES, || Some(Store::default()))?,
            due: Default::default(),
            remote_keys: RemoteKeys::new(slab_ids)?,
            newest_pairs: 0,
        })
    }

    /// Makes a store the fallback disk, whose transfers wait for [`Self::take_run`].
    pub fn add_disk(&mut self, id: StoreId) {
        self.set_path(id, Path::Disk);
    }

    pub(crate) fn remove(&mut self, id: StoreId) {
        self.stores[usize::from(id)] = Store::default();
        self.remote_keys.set_pairs(id, None);
    }

    pub(crate) fn path(&self, id: StoreId) -> Path {
        self.stores[usize::from(id)].path
    }

    /// Flights that waited for queue pairs which are no longer in use take TCP.
    pub(crate) fn set_path(&mut self, id: StoreId, path: Path) {
        self.stores[usize::from(id)].path = path;
        self.remote_keys.set_pairs(id, self.pairs(id));
        for lane in LANES {
            let (outbox, flights) = self.outbox_mut(id, lane);
            let waiting = outbox.take_direct(flights, usize::MAX);
            self.route_all(waiting);
        }
    }

    fn pairs(&self, id: StoreId) -> Option<u32> {
        match self.path(id) {
            Path::Rdma(pairs) => Some(pairs),
            _ => None,
        }
    }

    pub(crate) fn has_pairs(&self, id: StoreId) -> bool {
        self.pairs(id).is_some()
    }

    pub(crate) fn outbox(&self, id: StoreId, lane: Lane) -> &Outbox {
        &self.stores[usize::from(id)].outboxes[lane as usize]
    }

    fn outbox_mut(&mut self, id: StoreId, lane: Lane) -> (&mut Outbox, &mut [Flight<H>]) {
        let outboxes = &mut self.stores[usize::from(id)].outboxes;
        (&mut outboxes[lane as usize], &mut self.flights)
    }

    /// The flights of a list, with their tickets.
    pub fn iter(&self, mut chain: Chain) -> impl Iterator<Item = (Ticket, &Flight<H>)> {
        core::iter::from_fn(move || chain.pop(&self.flights))
            .map(|ticket| (ticket, &self.flights[usize::from(ticket)]))
    }

    /// Takes in a transfer that an owner has asked for. Its store is then due.
    pub fn enqueue<P>(
        &mut self,
        lane: Lane,
        transfer: &Transfer<P>,
        page: H::PageRef,
    ) -> &mut H::Trace {
        let flight = &mut self.flights[usize::from(transfer.ticket)];
        flight.store = transfer.store;
        flight.lane = lane;
        flight.write = transfer.write;
        flight.is_fresh = transfer.is_fresh;
        flight.slab = transfer.slab;
        flight.row = transfer.row;
        flight.page = Some(page);
        self.route(transfer.ticket);
        &mut self.flights[usize::from(transfer.ticket)].trace
    }

    /// Takes the pages of a list's writes, or of its reads, each to its place in the list.
    pub fn take_pages(&mut self, mut chain: Chain, write: bool, into: &mut [Option<H::PageRef>]) {
        for place in into {
            let Some(ticket) = chain.pop(&self.flights) else {
                return;
            };
            let flight = &mut self.flights[usize::from(ticket)];
            *place = flight.page.take_if(|_| flight.write == write);
            if place.is_some() {
                flight.lend();
            }
        }
    }

    /// Has a flight go on with another page, which `scratch` gives for its store. If its own is in
    /// use, that store is returned, whose lane should then call [`Parser::hand_back`](crate::Parser::hand_back)
    /// and send again. A page that an adapter or the disk has comes back when its flight ends.
    pub fn recall<C: Carrier<Host = H>>(
        &mut self,
        client: &C,
        owner: &mut C::Owner,
        ticket: Ticket,
        scratch: impl FnOnce(StoreId) -> Option<H::PageRef>,
    ) -> Option<StoreId> {
        let flight = &mut self.flights[usize::from(ticket)];
        if flight.progress == Progress::Idle {
            return None;
        }
        flight.page = Some(scratch(flight.store)?);
        if flight.loan == Loan::None {
            client.recalled(owner, ticket);
            return None;
        }
        flight.loan = Loan::Recalled;
        Some(flight.store)
    }

    /// Replaces those of a message's pages that are recalled, in what [`Self::take_pages`] filled.
    pub(crate) fn hand_back<C: Carrier<Host = H>>(
        &mut self,
        client: &C,
        owner: &mut C::Owner,
        mut message: Chain,
        pages: &mut [Option<H::PageRef>],
    ) {
        let mut places = pages.iter_mut();
        while let Some(ticket) = message.pop(&self.flights) {
            let (flight, place) = (&mut self.flights[usize::from(ticket)], places.next());
            let loan = core::mem::replace(&mut flight.loan, Loan::None);
            if let Some(Some(page)) = place {
                flight.loan = Loan::Out;
                if let Some(scratch) = flight.page.take() {
                    *page = scratch;
                }
            }
            if loan == Loan::Recalled {
                client.recalled(owner, ticket);
            }
        }
    }

    /// Puts a flight that is on no list in its store's outbox.
    fn route(&mut self, ticket: Ticket) {
        let flight = &self.flights[usize::from(ticket)];
        let (id, lane) = (flight.store, flight.lane);
        let has_one_way = matches!(self.path(id), Path::Disk | Path::Pair(_));
        let direct = has_one_way || self.remote_key(flight).is_some();
        let (outbox, flights) = self.outbox_mut(id, lane);
        outbox.push(flights, ticket, direct);
        self.due[lane as usize].insert(id);
    }

    fn route_all(&mut self, mut chain: Chain) {
        while let Some(ticket) = chain.pop(&self.flights) {
            self.route(ticket);
        }
    }

    /// A store that may have something to send, to post or to submit in this lane.
    pub fn next_due(&mut self, lane: Lane) -> Option<StoreId> {
        self.due[lane as usize].pop()
    }

    /// Whether there is one.
    pub fn has_due(&self, lane: Lane) -> bool {
        !self.due[lane as usize].is_empty()
    }

    /// Whether any transfer waits for a lane's connection.
    pub fn has_waiting(&self, id: StoreId, lane: Lane) -> bool {
        self.outbox(id, lane).waiting_for_tcp() > 0
    }

    /// Whether a reply will leave so much to do that a thread had better take it in.
    pub fn is_crowded(&self, id: StoreId, lane: Lane) -> bool {
        self.has_waiting(id, lane) || self.outbox(id, lane).has_long_write()
    }

    fn is_sendable(&self, id: StoreId, lane: Lane) -> bool {
        self.path(id) != Path::Down && self.outbox(id, lane).is_sendable(lane)
    }

    /// Makes a store due if a message could be sent to it.
    pub fn look_again(&mut self, id: StoreId, lane: Lane) {
        if self.is_sendable(id, lane) {
            self.due[lane as usize].insert(id);
        }
    }

    /// The next message to send, if the window and the batching allow one.
    pub(crate) fn take_message(
        &mut self,
        owner: &impl Owner,
        (id, lane): (StoreId, Lane),
        now: impl FnOnce() -> Micros,
    ) -> Option<Chain> {
        if !self.is_sendable(id, lane) {
            return None;
        }
        let (outbox, flights) = self.outbox_mut(id, lane);
        let message = outbox.take_message(flights, owner.message_pages(id));
        let leader = &mut flights[usize::from(message.first()?)];
        leader.sent_at = now() as u32;
        leader.progress = match leader.write {
            true => Progress::Sending(message),
            false => Progress::Sent(message),
        };
        Some(message)
    }

    /// All of a message is in the socket. A write is returned if its reply has come already.
    pub(crate) fn sent(
        &mut self,
        (id, lane): (StoreId, Lane),
        write: Option<Ticket>,
    ) -> Option<(Chain, Outcome)> {
        self.outbox_mut(id, lane).0.sent();
        let leader = &mut self.flights[usize::from(write?)];
        match leader.progress {
            Progress::Answered(message, outcome) => return Some((message, outcome)),
            Progress::Sending(message) => leader.progress = Progress::Sent(message),
            _ => {}
        }
        None
    }

    /// Fails unless a reply is the first to a message of this connection, and fits it. Returns the
    /// message, which is then the caller's to answer, unless it is still being sent.
    pub(crate) fn take_reply(
        &mut self,
        (id, lane): (StoreId, Lane),
        reply: &Reply,
    ) -> Result<Option<(Chain, Outcome)>, Errno> {
        let leader = (self.flights.get_mut(reply.id as usize)).ok_or(Errno::EPROTO)?;
        let (Progress::Sending(message) | Progress::Sent(message)) = leader.progress else {
            return Err(Errno::EPROTO);
        };
        if (leader.store, leader.lane, leader.write, message.len())
            != (id, lane, reply.op == Op::Write, reply.pages.get())
        {
            return Err(Errno::EPROTO);
        }
        let outcome = match reply.status {
            Status::Done => Outcome::Done(0),
            _ => Outcome::Refused,
        };
        if leader.progress == Progress::Sending(message) {
            leader.progress = Progress::Answered(message, outcome);
            return Ok(None);
        }
        leader.progress = Progress::Held;
        Ok(Some((message, outcome)))
    }

    /// Ends a message, and lets another be sent.
    pub(crate) fn answer<C: Carrier<Host = H>>(
        &mut self,
        client: &C,
        owner: &mut C::Owner,
        (id, lane): (StoreId, Lane),
        message: Chain,
        outcome: impl Fn(usize) -> Outcome,
    ) {
        self.stop_clock(owner, message, client.now());
        self.finish(client, owner, message, outcome);
        self.outbox_mut(id, lane).0.answered();
        self.look_again(id, lane);
    }

    /// Tells the owner how long a message took to be answered, and returns that.
    pub fn stop_clock(&self, owner: &mut impl Owner, message: Chain, now: Micros) -> Option<u32> {
        let leader = &self.flights[usize::from(message.first()?)];
        let took = (now as u32).wrapping_sub(leader.sent_at);
        owner.timed(
            (leader.store, leader.lane),
            leader.write,
            message.len(),
            took,
        );
        Some(took)
    }

    /// Ends a list of flights. Each has the outcome for its place in the list.
    pub fn finish<C: Carrier<Host = H>>(
        &mut self,
        client: &C,
        owner: &mut C::Owner,
        mut chain: Chain,
        outcome: impl Fn(usize) -> Outcome,
    ) {
        let mut index = 0;
        while let Some(ticket) = chain.pop(&self.flights) {
            self.flights[usize::from(ticket)].end(outcome(index));
            client.finish(owner, ticket, outcome(index));
            index += 1;
        }
    }

    /// Ends the flights of a store that is down, once its sockets cannot touch their pages. Those
    /// that RDMA has taken are left unless its queue pairs have `halted`.
    pub fn interrupt(
        &mut self,
        id: StoreId,
        halted: bool,
        mut finish: impl FnMut(Ticket, Outcome),
    ) {
        for outbox in &mut self.stores[usize::from(id)].outboxes {
            outbox.clear(halted);
        }
        for (ticket, flight) in (0..).zip(self.flights.iter_mut()) {
            let is_left = flight.progress == Progress::Posted && !halted;
            if flight.store == id && flight.progress != Progress::Idle && !is_left {
                flight.end(Outcome::Interrupted);
                finish(ticket, Outcome::Interrupted);
            }
        }
    }

    /// Takes up to `most` of the disk's transfers that are of consecutive frames, and starts their clock.
    pub fn take_run(&mut self, id: StoreId, lane: Lane, most: usize, now: Micros) -> Option<Chain> {
        let waiting = self.outbox(id, lane).direct();
        let (leader, first) = self.iter(waiting).next()?;
        let run = (first.row..).zip(self.iter(waiting).take(most));
        let follows = |(row, (_, next)): &(u32, (_, &Flight<_>))| {
            (next.write, next.slab, next.row) == (first.write, first.slab, *row)
        };
        let len = run.take_while(follows).count();
        let (outbox, flights) = self.outbox_mut(id, lane);
        flights[usize::from(leader)].sent_at = now as u32;
        Some(outbox.take_direct(flights, len))
    }

    /// The key under which a flight could go by RDMA now.
    fn remote_key(&self, flight: &Flight<H>) -> Option<u32> {
        self.remote_keys.of(self.pairs(flight.store)?, flight.slab)
    }

    /// A name that no earlier queue pairs have had.
    pub(crate) fn name_pairs(&mut self) -> u32 {
        self.newest_pairs = self.newest_pairs.wrapping_add(1).max(1);
        self.newest_pairs
    }

    pub(crate) fn remote_keys(&self) -> &RemoteKeys<H> {
        &self.remote_keys
    }

    /// Takes the oldest flights that wait for a queue pair, which are then the caller's to finish.
    pub(crate) fn take_direct(&mut self, id: StoreId, lane: Lane, count: usize) -> Chain {
        let (outbox, flights) = self.outbox_mut(id, lane);
        outbox.take_direct(flights, count)
    }

    /// Takes the first flight of a list as a list of its own.
    pub(crate) fn split_first(&self, chain: &mut Chain) -> Chain {
        chain.split_off(&self.flights, 1)
    }

    /// The flights that a queue pair could take now, in order, with their remote keys.
    pub fn postable(&mut self, id: StoreId, lane: Lane) -> impl Iterator<Item = (&Flight<H>, u32)> {
        // Slabs may have been unmapped since these were queued.
        let waiting = self.iter(self.outbox(id, lane).direct());
        let stale = (waiting.take_while(|(_, it)| self.remote_key(it).is_none())).count();
        let (outbox, flights) = self.outbox_mut(id, lane);
        let stale = outbox.take_direct(flights, stale);
        self.route_all(stale);
        let waiting = self.iter(self.outbox(id, lane).direct());
        waiting.map_while(|(_, flight)| Some((flight, self.remote_key(flight)?)))
    }

    /// The queue pair has taken the first `count` of those, and if it `borrows`, their pages too.
    pub fn post(&mut self, to: (StoreId, Lane), count: usize, borrows: bool, now: Micros) {
        let (outbox, flights) = self.outbox_mut(to.0, to.1);
        outbox.post(flights, count, borrows, now as u32);
    }

    /// Makes a store due if flights wait for its queue pair.
    pub(crate) fn look_at_direct(&mut self, id: StoreId, lane: Lane) {
        if self.outbox(id, lane).direct().len() > 0 {
            self.due[lane as usize].insert(id);
        }
    }

    /// Takes the oldest posted flights, which are then the caller's to finish.
    pub(crate) fn land(&mut self, id: StoreId, lane: Lane, count: usize) -> Chain {
        self.look_at_direct(id, lane);
        let (outbox, flights) = self.outbox_mut(id, lane);
        outbox.land(flights, count)
    }

    /// Queues again all that was posted to queue pairs which the donor has destroyed.
    pub(crate) fn repeat_posted(&mut self, id: StoreId) {
        for lane in LANES {
            let posted = self.land(id, lane, usize::MAX);
            self.route_all(posted);
        }
    }
}
