// SPDX-License-Identifier: GPL-2.0

//! All that a device keeps under its spinlock.

use crate::flights::{Chain, Flight, Flights, Phase};
use crate::gauge::Gauges;
use crate::link::Link;
use crate::rekey::Rekey;
use crate::request::{PageId, Requests};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, task, trace};
use crate::transport::{Queue, Transport};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{
    Data, Host, Lane, Micros, Outcome, Pager, StoreId, Stores, Ticket, Transfer, BUFFERS, TICKETS,
};
use rmp_proto::abi::{Ailment, Settings, StoreReport, StoreStatus, MAX_STORES};
use rmp_proto::{data::SCRATCH_SLAB, handshake::Features};

pub(crate) const LANES: [Lane; 2] = [Lane::Fault, Lane::Bulk];

pub(crate) struct Kernel;

impl Host for Kernel {
    type Page = PageId;
    type Array<T> = KVVec<T>;

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<KVVec<T>> {
        sys::array(len, || item().ok_or(ENOMEM)).ok()
    }
}

/// One lane's transfers that wait to go to one store.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outbox {
    /// Reads, writes and probes for TCP.
    pub(crate) tcp: [Chain; 3],
    /// The messages that the donor has yet to answer, and whether one is not yet all in the socket.
    pub(crate) unanswered: u8,
    pub(crate) sending: bool,
    /// Those for the disk, or for RDMA.
    pub(crate) direct: Chain,
    /// Those that RDMA has taken, and how many have ever left that list.
    pub(crate) posted: Chain,
    pub(crate) landed: u64,
}

impl Outbox {
    /// Their place in `tcp`. They share no message, as an old donor refuses them.
    pub(crate) const PROBES: usize = 2;

    pub(crate) fn tcp_waiting(&self) -> usize {
        self.tcp.iter().map(Chain::len).sum()
    }
}

/// The driver's side of a store.
#[derive(Default)]
pub(crate) struct Port {
    /// `None` while there is no such store.
    pub(crate) transport: Option<Arc<dyn Transport>>,
    /// `None` for the disk.
    pub(crate) link: Option<Arc<Link>>,
    pub(crate) up: bool,
    pub(crate) outboxes: [Outbox; 2],
    /// Names its queue pairs while they are in use.
    pub(crate) pairs: Option<u32>,
    /// That of the daemon which last answered.
    pub(crate) instance: Option<[u8; 16]>,
    pub(crate) protocol: u16,
    pub(crate) features: Features,
    /// While it is connected.
    pub(crate) gauges: Option<Gauges>,
    /// Why its queue pairs last failed.
    pub(crate) rdma_error: Option<Error>,
    /// What the log last said of it.
    pub(crate) logged: Ailment,
    /// What the trace last said of it, while that is on.
    traced: Option<trace::Store>,
    pub(crate) status: StoreStatus,
}

/// A slab's remote key, which is good only for the queue pairs named.
#[derive(Clone, Copy, Default)]
pub(crate) struct RemoteKey {
    pub(crate) pairs: u32,
    pub(crate) key: u32,
}

pub(crate) struct State {
    number: u32,
    pub(crate) pager: KBox<Pager<Kernel>>,
    pub(crate) flights: Flights,
    /// By ticket.
    traces: KVVec<trace::Transfer>,
    pub(crate) requests: Requests,
    buffers: KVVec<OwnedPage>,
    ports: KVVec<Port>,
    /// For each lane, the stores whose outboxes should be looked at.
    pub(crate) due: [Stores; 2],
    /// By slab, and the name of the newest queue pairs. Names start at 1.
    pub(crate) remote_keys: KVVec<RemoteKey>,
    pub(crate) newest_pairs: u32,
    pub(crate) rekey: Rekey,
    pub(crate) openers: u32,
    pub(crate) closing: bool,
}

impl State {
    pub(crate) fn new(number: u32, settings: &Settings) -> Result<Self> {
        let pager = sys::boxed(|| Pager::new(settings, task::now()).map_err(|_| ENOMEM))?;
        Ok(Self {
            remote_keys: sys::array(pager.slab_ids() as usize, || Ok(RemoteKey::default()))?,
            number,
            pager,
            flights: Flights::new()?,
            traces: sys::array(TICKETS, || Ok(Default::default()))?,
            requests: Requests::new()?,
            buffers: sys::array(BUFFERS, OwnedPage::new)?,
            ports: sys::array(MAX_STORES, || Ok(Port::default()))?,
            due: Default::default(),
            newest_pairs: 0,
            rekey: Rekey::new()?,
            openers: 0,
            closing: false,
        })
    }

    /// For an id that came from the pager.
    pub(crate) fn port(&mut self, id: StoreId) -> &mut Port {
        &mut self.ports[usize::from(id)]
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = (StoreId, &Port)> {
        (0..)
            .zip(self.ports.iter())
            .filter(|(_, port)| port.transport.is_some())
    }

    pub(crate) fn outbox(&mut self, id: StoreId, lane: Lane) -> (&mut Outbox, &mut Flights) {
        (
            &mut self.ports[usize::from(id)].outboxes[lane as usize],
            &mut self.flights,
        )
    }

    /// Tells the pager how the connections are doing, and lets time pass.
    pub(crate) fn tick(&mut self, now: Micros) {
        for (id, port) in (0..).zip(self.ports.iter_mut()) {
            if let Some(gauges) = &mut port.gauges {
                self.pager
                    .observe(id, &gauges.read(&port.outboxes, port.pairs.is_some()));
            }
        }
        self.pager.tick(now);
        self.rekey.tick(&self.ports, now);
        self.trace_stores();
    }

    /// Tells a tracer of the stores that have changed, and of them all when it starts.
    #[inline(never)]
    fn trace_stores(&mut self) {
        if !trace::Store::is_traced() {
            return self.ports.iter_mut().for_each(|port| port.traced = None);
        }
        let mut report = StoreReport::default();
        for (id, port) in (0..).zip(self.ports.iter_mut()) {
            if port.transport.is_none() || self.pager.describe_store(id, &mut report).is_none() {
                continue;
            }
            let store = trace::Store {
                state: report.status.condition.state,
                ailment: report.ailment,
                failing: report.failing,
            };
            if port.traced.replace(store) != Some(store) {
                store.report(self.number, id, port.status.label.raw());
            }
        }
    }

    /// A request's page, or a buffer.
    pub(crate) fn page(&self, data: Data<PageId>) -> Option<&Page> {
        match data {
            Data::Caller(id) => self.requests.page(id).map(|page| page.data()),
            Data::Buffer(index) => Some(&self.buffers[usize::from(index)]),
            Data::Scratch => None,
        }
    }

    /// Every flight that is not finished has one.
    pub(crate) fn page_of(&self, flight: &Flight) -> Option<&Page> {
        if flight.data != Data::Scratch {
            return self.page(flight.data);
        }
        let transport = self.ports[usize::from(flight.store)].transport.as_ref()?;
        Some(transport.scratch(flight.lane))
    }

    /// The pages of a list of flights.
    pub(crate) fn pages_of(&self, chain: Chain) -> impl Iterator<Item = &Page> {
        self.flights
            .iter(chain)
            .map_while(|(_, flight)| self.page_of(flight))
    }

    pub(crate) fn enqueue(&mut self, lane: Lane, transfer: &Transfer<PageId>) {
        let &Transfer {
            ticket,
            write,
            store,
            slab,
            row,
            data,
            ..
        } = transfer;
        let slot = match data {
            Data::Caller(id) => self.requests.page(id).map_or(0, |page| page.slot()),
            _ => 0,
        };
        self.traces[usize::from(ticket)].issue(self.number, (ticket, store), lane, write, slot);
        self.flights[ticket] = Flight {
            phase: Phase::Held,
            store,
            lane,
            write,
            slab,
            row,
            data,
            sent_at: 0,
            next: 0,
        };
        match self.page_of(&self.flights[ticket]) {
            Some(_) => self.route(ticket),
            None => self.finish(ticket, Outcome::Interrupted),
        }
    }

    /// The key under which a flight could go by RDMA now.
    pub(crate) fn remote_key(&self, flight: &Flight) -> Option<u32> {
        let pairs = self.ports[usize::from(flight.store)].pairs?;
        let entry = self.remote_keys.get(flight.slab as usize)?;
        (entry.pairs == pairs).then_some(entry.key)
    }

    /// Puts a flight that is on no list in its store's outbox.
    pub(crate) fn route(&mut self, ticket: Ticket) {
        let flight @ Flight {
            store, lane, write, ..
        } = self.flights[ticket];
        let transport = self.ports[usize::from(store)].transport.as_ref();
        let queue = transport.map(|transport| transport.queue(self, &flight));
        let (outbox, flights) = self.outbox(store, lane);
        let chain = match queue {
            Some(Queue::Stream) if flight.slab == SCRATCH_SLAB => &mut outbox.tcp[Outbox::PROBES],
            Some(Queue::Stream) => &mut outbox.tcp[usize::from(write)],
            Some(Queue::Direct) | None => &mut outbox.direct,
        };
        chain.push(flights, ticket);
        self.due[lane as usize].insert(store);
    }

    /// Ends a flight, whose page the driver no longer touches.
    pub(crate) fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        self.flights[ticket].phase = Phase::Idle;
        self.traces[usize::from(ticket)].finish(outcome);
        self.pager.finish(ticket, outcome);
    }

    /// Notes that the message which a flight leads is going out.
    pub(crate) fn start_clock(&mut self, leader: Ticket) {
        self.flights[leader].sent_at = task::now() as u32;
    }

    /// Tells the pager how long a message took to be answered, and returns that.
    pub(crate) fn stop_clock(&mut self, message: Chain) -> Option<u32> {
        let Flight {
            store,
            lane,
            write,
            sent_at,
            ..
        } = self.flights[message.first()?];
        let took = (task::now() as u32).wrapping_sub(sent_at);
        self.pager.timed(store, lane, write, message.len(), took);
        Some(took)
    }

    /// Ends a list of flights, each with the outcome for its place in the list.
    pub(crate) fn finish_all(&mut self, mut chain: Chain, outcome: impl Fn(usize) -> Outcome) {
        let mut index = 0;
        while let Some(ticket) = chain.pop(&self.flights) {
            self.finish(ticket, outcome(index));
            index += 1;
        }
    }

    /// Ends the flights of a store that is down, once its sockets cannot touch their pages. Those
    /// that RDMA has taken are left unless its queue pairs have `halted`.
    pub(crate) fn interrupt(&mut self, id: StoreId, halted: bool) {
        // It may be back before the next tick.
        self.trace_stores();
        for outbox in &mut self.port(id).outboxes {
            let posted = if halted {
                Chain::default()
            } else {
                outbox.posted
            };
            *outbox = Outbox {
                posted,
                ..Outbox::default()
            };
        }
        for ticket in 0..TICKETS as Ticket {
            let Flight { phase, store, .. } = self.flights[ticket];
            if store == id && phase != Phase::Idle && (halted || phase != Phase::Posted) {
                self.finish(ticket, Outcome::Interrupted);
            }
        }
    }
}
