// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's end of a link: [`rmp_link`], with what the driver does around it.

use super::network::{Network, Packet, Way, Wire};
use super::shard::{Shard, SHARDS};
use super::{Answer, Context, News, Step, Store};
use crate::page::{checksum, Mac, Page, PAGE_BYTES};
use crate::{callers::Caller, Heap};
use rmp_link::{Carrier, Client as _, RemoteKeys, Transfers};
use rmp_link::{Errno, Flight, Links, Meter, Parser, Sender, Session, Space, Work, LANES};
use rmp_pager::{Gauge, Lane, Micros, Order, Outcome, Pager, StoreId, Ticket, Transfer, TICKETS};
use rmp_proto::abi::{Endpoint, Settings};
use rmp_proto::control::{Resends, ToDonor};
use rmp_proto::data::{Op, Request};
use rmp_proto::handshake::{Channel, Identity};
use rmp_proto::{ownership::MachineSecret, Key, Text, Wire as _};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::Read;

pub(super) const KEY: Key = [7; 32];
pub(super) const RESET: Errno = Errno(104);
/// The page that replaces one which is recalled.
const SCRATCH: Ticket = TICKETS as Ticket;

impl rmp_link::Host for Heap {
    type PageRef = Ticket;
    type Trace = ();
    /// The identity of a site.
    type Route = u64;
    type Crypto = Mac;
    const PAGE_SIZE: usize = PAGE_BYTES;

    fn endpoint(route: &u64) -> Endpoint {
        Endpoint {
            ip: u128::from(*route).to_be_bytes(),
            ..Endpoint::default()
        }
    }
}

/// What all links share, beside the pager.
pub(crate) struct Driver {
    pub links: Links<Heap>,
    pub shards: [Shard; SHARDS],
    /// The shards' view of RDMA, which the links know nothing of, and the last name for queue pairs.
    pub(super) keys: RemoteKeys<Heap>,
    names: u32,
    caller: rmp_link::Caller,
    /// By ticket: the page that a transfer sends or receives, and whether it is a check.
    pages: Vec<Cell<Page>>,
    checks: Vec<bool>,
    /// By ticket, whether its page has been recalled.
    recalled: Vec<Cell<bool>>,
    nonces: Cell<u64>,
}

impl Driver {
    pub fn new(settings: &Settings, pager: &Pager<Heap>) -> Self {
        let keys = RemoteKeys::new(pager.slab_ids()).expect("there is memory");
        Self {
            shards: [(); SHARDS].map(|()| Shard::new(pager, &keys)),
            links: Links::new(&KEY, pager.slab_ids()).expect("there is memory"),
            keys,
            names: 0,
            caller: rmp_link::Caller {
                identity: Identity {
                    machine: [1; 16],
                    device: 0,
                    incarnation: [2; 16],
                },
                name: Text::default(),
                slab_pages: settings.slab_pages,
                shards: SHARDS as u8,
                secret: MachineSecret {
                    key: [3; 32],
                    has_serial: true,
                },
            },
            pages: vec![Cell::new(0); TICKETS + 1],
            recalled: vec![Cell::new(false); TICKETS + 1],
            checks: vec![false; TICKETS],
            nonces: Cell::new(0),
        }
    }

    pub(super) fn slab_pages(&self) -> u32 {
        self.caller.slab_pages
    }

    pub(super) fn new_name(&mut self) -> u32 {
        self.names += 1;
        self.names
    }

    pub(super) fn enqueue(&mut self, lane: Lane, transfer: &Transfer<Caller>, page: Page) {
        let ticket = transfer.ticket;
        self.pages[usize::from(ticket)].set(page);
        self.checks[usize::from(ticket)] = transfer.is_check;
        self.recalled[usize::from(ticket)].set(false);
        self.links.transfers_mut().enqueue(lane, transfer, ticket);
    }
}

/// The device, for the length of one call to [`rmp_link`].
struct Device<'a> {
    locked: RefCell<(&'a mut Pager<Heap>, &'a mut Links<Heap>)>,
    now: Micros,
    caller: &'a rmp_link::Caller,
    pages: &'a [Cell<Page>],
    checks: &'a [bool],
    recalled: &'a [Cell<bool>],
    nonces: &'a Cell<u64>,
    news: RefCell<&'a mut Vec<News>>,
    /// The pages of the latest message that are no checks.
    counted: Cell<u64>,
}

impl<'a> Device<'a> {
    fn of(context: &'a mut Context) -> Self {
        let driver = &mut *context.driver;
        Self {
            locked: RefCell::new((context.pager, &mut driver.links)),
            now: context.clock.now(),
            caller: &driver.caller,
            pages: &driver.pages,
            checks: &driver.checks,
            recalled: &driver.recalled,
            nonces: &driver.nonces,
            news: RefCell::new(context.news),
            counted: Cell::new(0),
        }
    }

    fn page(&self, ticket: &Ticket) -> &Cell<Page> {
        let index = usize::from(*ticket);
        assert!(
            !self.recalled[index].get(),
            "a link touches a recalled page"
        );
        &self.pages[index]
    }
}

impl rmp_link::Client for Device<'_> {
    fn with<T>(&self, act: impl FnOnce(&mut Pager<Heap>, &mut Links<Heap>) -> T) -> T {
        let (pager, links) = &mut *self.locked.borrow_mut();
        crate::host::within_budget("a link", || act(pager, links))
    }

    fn nonce(&self) -> [u8; 32] {
        self.nonces.replace(self.nonces.get() + 1).encode()
    }

    fn caller(&self) -> &rmp_link::Caller {
        self.caller
    }
}

impl Carrier for Device<'_> {
    type Host = Heap;
    type Owner = Pager<Heap>;

    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Pager<Heap>, &mut Transfers<Heap>) -> T,
    ) -> T {
        self.with(|pager, links| act(pager, links.transfers_mut()))
    }

    fn fail(&self, id: StoreId, error: Errno) {
        self.with(|_, links| links.fail(id, error));
    }

    fn now(&self) -> Micros {
        self.now
    }

    fn checksum(&self, ticket: &Ticket) -> u32 {
        checksum(self.page(ticket).get())
    }

    fn sending(&self, ticket: Ticket, _: &Flight<Heap>) {
        let counts = !self.checks[usize::from(ticket)];
        self.counted.set(self.counted.get() + u64::from(counts));
    }

    fn recalled(&self, _: &mut Pager<Heap>, ticket: Ticket) {
        self.recalled[usize::from(ticket)].set(true);
        self.news.borrow_mut().push(News::Recalled(ticket));
    }

    fn finish(&self, _: &mut Pager<Heap>, ticket: Ticket, outcome: Outcome) {
        let ended = News::Ended(ticket, outcome, self.pages[usize::from(ticket)].get());
        self.news.borrow_mut().push(ended);
    }
}

#[derive(Default)]
struct Socket {
    wire: Wire,
    unread: VecDeque<u8>,
    has_ended: bool,
}

/// The place of a channel's socket, which for a data connection is its lane's.
fn place(channel: Channel) -> usize {
    match channel {
        Channel::Fault => Lane::Fault as usize,
        Channel::Bulk => Lane::Bulk as usize,
        Channel::Control => CONTROL,
        Channel::Queue => OPENING,
    }
}

const CONTROL: usize = 2;
/// That of the queue which is being opened.
const OPENING: usize = 3;

/// A shard's queue.
struct Queue {
    wire: Wire,
    sender: Sender<Heap>,
    parser: Parser<Heap>,
}

/// Why a link's control thread has stopped running.
#[derive(PartialEq, Eq)]
pub(super) enum Pause {
    Waits,
    /// The pager will hear of the new epoch when it goes on.
    Attached,
    Detached,
    DropsQueuePairs,
}

pub(super) struct Client {
    session: Session<Heap>,
    senders: [Sender<Heap>; 2],
    parsers: [Parser<Heap>; 2],
    sockets: [Socket; 4],
    /// By shard, and those that have been detached.
    queues: [Option<Queue>; SHARDS],
    detached: Vec<Wire>,
    has_pairs: bool,
    /// While the lanes have their connections.
    meter: Option<Meter>,
    /// The earliest [`Step::Alarm`] that is on its way.
    alarm: Micros,
}

impl Client {
    pub fn new(id: StoreId, route: u64) -> Self {
        Self {
            session: Session::new(id, route),
            senders: LANES.map(|lane| Sender::new(id, lane).expect("there is memory")),
            parsers: LANES.map(|lane| Parser::new(id, lane).expect("there is memory")),
            sockets: Default::default(),
            queues: Default::default(),
            detached: Vec::new(),
            has_pairs: false,
            meter: None,
            alarm: 0,
        }
    }

    /// Names the epoch to the donor's adapter.
    pub fn control_wire(&self) -> Wire {
        self.sockets[CONTROL].wire
    }

    /// Has it end without waiting for anything.
    pub fn stop(&mut self) {
        self.session.stop();
        self.sockets.iter_mut().for_each(|it| it.has_ended = true);
    }

    /// Runs the control thread.
    pub fn run(&mut self, context: &mut Context, store: &Store, network: &mut Network) -> Pause {
        loop {
            let (now, work) = (context.clock.now(), self.session.poll(&Device::of(context)));
            match work {
                Work::Dial(channel) => {
                    let socket = Socket {
                        wire: network.dial(now),
                        ..Socket::default()
                    };
                    let old = std::mem::replace(&mut self.sockets[place(channel)], socket);
                    network.close(context, old.wire);
                }
                Work::Send(channel) => {
                    let mut packet = Packet::default();
                    self.session.exchange(|bytes| {
                        packet.bytes = bytes.to_vec();
                        Ok(bytes.len())
                    });
                    if self.meter.is_some() && channel == Channel::Control {
                        report_order(context, &packet.bytes);
                    }
                    let wire = self.sockets[place(channel)].wire;
                    network.send(context, store, wire, Way::ToDonor, packet);
                }
                Work::Receive(channel) => {
                    let socket = &mut self.sockets[place(channel)];
                    let most = context.cut(store, socket.unread.len());
                    self.session.exchange(|room| {
                        match (&mut socket.unread).take(most as u64).read(room) {
                            Ok(count) if count > 0 || !socket.has_ended => Ok(count),
                            _ => Err(RESET),
                        }
                    });
                }
                Work::Wait(_, until) => {
                    if self.alarm <= now || until < self.alarm {
                        self.alarm = until;
                        context.after(until.saturating_sub(now), Step::Alarm(until));
                    }
                    return Pause::Waits;
                }
                Work::Attach => {
                    self.meter = Some(Meter(self.look(now, network, true)));
                    return Pause::Attached;
                }
                Work::AttachQueue(_) if self.has_pairs => {
                    (self.detached).push(std::mem::take(&mut self.sockets[OPENING]).wire)
                }
                Work::AttachQueue(shard) => {
                    let (socket, id) = (std::mem::take(&mut self.sockets[OPENING]), context.id);
                    network.keep_alive(socket.wire);
                    self.queues[usize::from(shard)] = Some(Queue {
                        wire: socket.wire,
                        sender: Sender::new(id, Lane::Fault).expect("there is memory"),
                        parser: Parser::new(id, Lane::Fault).expect("there is memory"),
                    });
                    context.driver.shards[usize::from(shard)].queues.open(id);
                }
                Work::CloseQueue => {
                    network.close(context, std::mem::take(&mut self.sockets[OPENING]).wire)
                }
                Work::Detach(_) => {
                    self.detach_queues(context);
                    self.has_pairs = false;
                    self.meter = None;
                    self.senders.iter_mut().for_each(Sender::reset);
                    self.parsers.iter_mut().for_each(Parser::reset);
                    return Pause::Detached;
                }
                Work::Close => {
                    (self.detached.drain(..)).for_each(|wire| network.close(context, wire));
                    for socket in std::mem::take(&mut self.sockets) {
                        network.close(context, socket.wire);
                    }
                }
                Work::DropQueuePairs => return Pause::DropsQueuePairs,
                Work::Proved(..) | Work::HaltQueuePairs => {}
                Work::Stopped => return Pause::Waits,
            }
        }
    }

    /// Whether this is the alarm that it waits for.
    pub fn heeds(&self, alarm: Micros) -> bool {
        self.alarm == alarm
    }

    /// Sends what a lane has.
    pub fn flush(
        &mut self,
        context: &mut Context,
        store: &Store,
        network: &mut Network,
        lane: Lane,
    ) {
        if self.meter.is_none() {
            return;
        }
        let (device, mut packets) = (Device::of(context), Vec::new());
        let sent = self.senders[lane as usize].send(&device, |unsent| {
            if let Ok(Request { op, pages, .. }) = Request::decode(unsent.head) {
                let write = op == Op::Write;
                packets.push(Packet {
                    bytes: Vec::with_capacity(unsent.head.len() + pages.get() * PAGE_BYTES),
                    has_pages: write,
                    time: pages.get() as Micros * store.time_for(write),
                    counted: device.counted.take(),
                    ..Packet::default()
                });
            }
            let bytes = &mut packets.last_mut().expect("a head goes first").bytes;
            let before = bytes.len();
            bytes.extend(unsent.head);
            unsent
                .pages
                .for_each(|page| bytes.extend(device.page(page).get().to_le_bytes()));
            Ok(bytes.len() - before)
        });
        assert_eq!(sent, Ok(true));
        context
            .driver
            .links
            .transfers_mut()
            .look_again(context.id, lane);
        for packet in packets {
            network.send(
                context,
                store,
                self.sockets[lane as usize].wire,
                Way::ToDonor,
                packet,
            );
        }
    }

    pub fn recall(&mut self, context: &mut Context, ticket: Ticket) {
        let device = Device::of(context);
        let holder = device.with_transfers(|pager, transfers| {
            transfers.recall(&device, pager, ticket, |_| Some(SCRATCH))
        });
        if holder.is_some() {
            self.parsers[Lane::Fault as usize].hand_back(&device);
        }
    }

    fn detach_queues(&mut self, context: &mut Context) {
        for (queue, shard) in self.queues.iter_mut().zip(&mut context.driver.shards) {
            self.detached.extend(queue.take().map(|it| it.wire));
            shard.queues.close(context.id);
        }
    }

    /// A donor that is reached by RDMA has no such connections, for the rest of the epoch.
    pub fn make_way_for_pairs(&mut self, context: &mut Context) {
        self.detach_queues(context);
        self.has_pairs = true;
    }

    /// Sends what a shard's queue has.
    pub fn flush_queue(
        &mut self,
        context: &mut Context,
        store: &Store,
        network: &mut Network,
        shard: usize,
    ) {
        let Some(queue) = &mut self.queues[shard] else {
            return;
        };
        let now = context.clock.now();
        for bytes in context.driver.shards[shard].send(&mut queue.sender, now) {
            let pages = Request::decode(&bytes)
                .expect("it is a request")
                .pages
                .get() as u64;
            let packet = Packet {
                time: pages * store.time_for(false),
                counted: pages,
                ..Packet::of(bytes)
            };
            network.send(context, store, queue.wire, Way::ToDonor, packet);
        }
    }

    /// Has a shard's queue let go of recalled pages.
    pub fn hand_back(&mut self, context: &mut Context, shard: usize) {
        if let Some(queue) = &mut self.queues[shard] {
            context.driver.shards[shard].hand_back(&mut queue.parser, context.clock.now());
        }
    }

    /// What a shard's queue has sent again.
    pub fn resends(&self, network: &mut Network, shard: usize) -> Resends {
        let queue = self.queues[shard].as_ref();
        queue.map_or(Resends::default(), |it| network.take_resends(it.wire))
    }

    fn shard_of(&self, wire: Wire) -> Option<usize> {
        (self.queues.iter()).position(|queue| queue.as_ref().is_some_and(|it| it.wire == wire))
    }

    /// Whether a connection is still open at this end.
    pub fn has(&self, wire: Wire) -> bool {
        self.sockets.iter().any(|socket| socket.wire == wire) || self.shard_of(wire).is_some()
    }

    /// What comes next on a connection that is open.
    pub fn expects(&self, wire: Wire) -> Answer {
        match self.meter {
            None => Answer::Handshake,
            Some(_) if wire == self.control_wire() => Answer::Control,
            Some(_) if wire == self.sockets[OPENING].wire => Answer::Handshake,
            Some(_) => Answer::Reply,
        }
    }

    /// Takes in a packet. Returns whether that is for the control thread.
    pub fn receive(
        &mut self,
        context: &mut Context,
        store: &Store,
        wire: Wire,
        bytes: &[u8],
    ) -> bool {
        if let Some(shard) = self.shard_of(wire) {
            self.receive_for_shard(context, store, shard, bytes);
            return false;
        }
        let place = self.sockets.iter().position(|socket| socket.wire == wire);
        let place = place.expect("the connection is open");
        if place >= CONTROL || self.meter.is_none() {
            self.sockets[place].unread.extend(bytes);
            self.sockets[place].has_ended |= bytes.is_empty();
            return true;
        }
        if bytes.is_empty() {
            context.driver.links.fail(context.id, RESET);
        }
        let (first, rest) = bytes.split_at(context.cut(store, bytes.len()));
        let device = Device::of(context);
        for mut part in [first, rest] {
            let parsed = self.parsers[place].receive(&device, |space| {
                let count = match space {
                    Space::Head(room) => part.read(room),
                    Space::Page(ticket, offset) => {
                        let mut page = device.page(ticket).get().to_le_bytes();
                        let count = part.read(&mut page[offset..]);
                        device.page(ticket).set(Page::from_le_bytes(page));
                        count
                    }
                };
                count.map_err(|_| RESET)
            });
            assert!(
                parsed.is_ok() || store.tamper.is_some(),
                "the client rejects a reply"
            );
        }
        false
    }

    fn receive_for_shard(
        &mut self,
        context: &mut Context,
        store: &Store,
        shard: usize,
        bytes: &[u8],
    ) {
        let parser = &mut self.queues[shard].as_mut().expect("it is open").parser;
        let (first, rest) = bytes.split_at(context.cut(store, bytes.len()));
        let (now, driver) = (context.clock.now(), &mut *context.driver);
        let mut parts = [first, rest].into_iter();
        let parsed = parts.try_for_each(|part| driver.shards[shard].receive(parser, part, now));
        assert!(
            parsed.is_ok() || store.tamper.is_some(),
            "a shard rejects a reply"
        );
        if let Some(error) = parsed.err().or(bytes.is_empty().then_some(RESET)) {
            driver.links.fail(context.id, error);
        }
    }

    fn look(&self, now: Micros, network: &mut Network, is_open: bool) -> [rmp_link::Reading; 3] {
        std::array::from_fn(|place| network.look(self.sockets[place].wire, now, is_open))
    }

    pub fn gauge(
        &mut self,
        context: &Context,
        network: &mut Network,
        is_open: bool,
    ) -> Option<Gauge> {
        let readings = self.look(context.clock.now(), network, is_open);
        let transfers = context.driver.links.transfers();
        Some(self.meter.as_mut()?.read(readings, transfers, context.id))
    }
}

/// Tells the checks of a lease or a release on its way out.
fn report_order(context: &mut Context, frame: &[u8]) {
    let order = match ToDonor::decode(frame).expect("the client sends a message") {
        ToDonor::Lease { slab } => Order::Lease(slab),
        ToDonor::Release { slab } => Order::Release(slab),
        _ => return,
    };
    context.news.push(News::Ordered(order));
}
