// SPDX-License-Identifier: MIT OR GPL-2.0

//! A site is one store with all that lies between it and the pager.

mod client;
mod direct;
mod donor;
mod frames;
mod network;
mod pairs;
mod path;
pub(crate) mod shard;
mod store;

pub(crate) use client::Driver;
pub use frames::Damage;
pub use path::{Path, Rdma};
pub use store::{Answer, Store};

use crate::callers::Caller;
use crate::clock::Clock;
use crate::page::Page;
use crate::{world::Event, Heap};
use client::{Client, Pause};
use direct::{Direct, Transit};
use donor::{Daemon, Donor};
use network::{Network, Way, Wire};
use pairs::{PairId, Pairs};
use rmp_link::limits::HEARTBEAT;
use rmp_pager::{Gauge, Kind, Lane, Micros, Order, Outcome, Pager, StoreId, Ticket, Transfer};
use rmp_proto::control::{Resends, SpillHealth, KEEP_SPAN};
use rmp_proto::data::{Address, SCRATCH_SLAB};
use rmp_session::Slab as _;

/// Something that happens at a site.
#[derive(Debug)]
pub(crate) enum Step {
    /// The client's thread for the store has been woken.
    Wake,
    /// It has waited until this time.
    Alarm(Micros),
    /// A lane's thread gets to run again.
    Flush(Lane),
    /// The same for a shard's.
    FlushQueue(usize),
    /// The client notices that its connections are dead.
    Reset,
    Arrive(Wire, Way),
    Obey(Wire),
    ServeDeferred(Wire),
    /// The donor looks at its sessions, or the disk's heartbeat is due.
    Review,
    Land(Transit),
    Return(Transit, Verdict),
    /// The same for the oldest read of a shard's queue pair.
    PairLands(PairId),
    PairReturns(PairId),
}

impl Step {
    /// Whether it changes no page, unless it has news or touches a frame.
    pub fn is_routine(&self) -> bool {
        matches!(self, Self::Alarm(_) | Self::Arrive(_, Way::ToDonor))
    }
}

/// What was wrong with an answer, which the client may not be able to tell.
#[derive(Debug, Default)]
pub(crate) struct Verdict {
    is_refused: bool,
    bad_frames: Vec<Address>,
    /// When it was sent, which is what a heartbeat reports.
    spill_failed: bool,
}

/// What a site tells the rest of the world.
#[derive(Debug)]
pub(crate) enum News {
    /// With the page, if it has been read.
    Ended(Ticket, Outcome, Page),
    Recalled(Ticket),
    Ordered(Order),
    /// An epoch is open. [`Site::attach`] is due, which tells the pager.
    Opened,
    Down,
    /// The transfers that end in this step have met a refusal or a wrong frame.
    BadAnswer,
    /// A write has spoilt a frame that a page may depend on.
    Spoilt,
    /// A transfer has named a slab that is not leased.
    Stray,
}

/// What a site may use of the rest of the world.
pub(crate) struct Context<'a> {
    pub id: StoreId,
    pub identity: u64,
    pub clock: &'a mut Clock<Event>,
    pub pager: &'a mut Pager<Heap>,
    pub driver: &'a mut Driver,
    pub news: &'a mut Vec<News>,
}

impl Context<'_> {
    pub fn after(&mut self, delay: Micros, step: Step) {
        (self.clock).after(delay, Event::Site(self.id, self.identity, step));
    }

    pub fn soon(&mut self, step: Step) {
        self.clock.soon(Event::Site(self.id, self.identity, step));
    }

    /// How long a message takes, until a thread has it.
    fn journey(&mut self, store: &Store) -> Micros {
        store.latency + self.clock.rng.u64(..=store.latency / 2) + self.clock.lag()
    }

    /// How many of the bytes that have come are read at first.
    fn cut(&mut self, store: &Store, bytes: usize) -> usize {
        match bytes > 0 && !store.gathers && self.clock.chance(10) {
            true => self.clock.rng.usize(1..=bytes),
            false => bytes,
        }
    }
}

/// What the checks remember of a store.
#[derive(Default)]
pub(crate) struct Record {
    /// Whether the pager has a connection to it.
    pub up: bool,
    /// It has lost the client's slabs, and the pager has yet to be told.
    pub wiped: bool,
    /// When it last went up or down.
    pub changed_at: Micros,
    /// When it last had no room, refused something or was slow.
    pub unfit_at: Micros,
    pub refused_at: Micros,
    /// When it last refused something, returned wrong bytes or reported a failing disk.
    pub bad_answer_at: Micros,
    /// When it last held nothing.
    pub empty_at: Micros,
    pub useless_since: Option<Micros>,
}

pub(crate) struct Site {
    pub store: Store,
    pub record: Record,
    /// Tells it from other stores that have had its id.
    identity: u64,
    /// `None` for the disk.
    client: Option<Client>,
    network: Network,
    donor: Donor,
    direct: Direct,
    pairs: Pairs,
    /// The disk's epochs.
    epoch: u64,
    is_cut: bool,
    /// Its machine answers nothing, as it has no power.
    is_off: bool,
    /// For each lane, whether a [`Step::Flush`] is on its way.
    flush_due: [bool; 2],
}

impl Site {
    /// Starts a store that the pager has been given, and the client's connecting to it.
    pub fn new(context: &mut Context, store: Store) -> Self {
        let client = || Client::new(context.id, context.identity);
        let mut site = Self {
            client: (store.kind == Kind::Donor).then(client),
            store,
            record: Record {
                wiped: true,
                ..Record::default()
            },
            identity: context.identity,
            network: Network::default(),
            donor: Donor::default(),
            direct: Direct::default(),
            pairs: Pairs::default(),
            epoch: 0,
            is_cut: false,
            is_off: false,
            flush_due: [false; 2],
        };
        site.restart(context, 0);
        context.after(0, Step::Wake);
        context.soon(Step::Review);
        site
    }

    pub fn identity(&self) -> u64 {
        self.identity
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    /// Whether packets pass.
    fn is_open(&self) -> bool {
        !self.is_cut && !self.is_off
    }

    pub fn step(&mut self, context: &mut Context, step: Step) {
        let now = context.clock.now();
        Donor::wake(&self.store, now);
        match step {
            Step::Alarm(at) if !self.client.as_ref().is_some_and(|it| it.heeds(at)) => {}
            Step::Wake | Step::Alarm(_) => self.run_client(context),
            Step::Flush(lane) => {
                self.flush_due[lane as usize] = false;
                self.flush(context, lane);
            }
            Step::FlushQueue(shard) => self.flush_queue(context, shard),
            Step::Reset if self.record.up => context.driver.links.fail(context.id, client::RESET),
            Step::Reset => {}
            Step::Arrive(wire, way) => self.arrive(context, wire, way),
            Step::Obey(wire) => self.donor.obey(context, &mut self.store, wire),
            Step::ServeDeferred(wire) => self.donor.serve_deferred(context, &self.store, wire),
            Step::Review if self.client.is_some() => {
                self.donor.review(&self.store);
                context.after(Donor::REVIEW_PERIOD, Step::Review);
            }
            Step::Review => {
                let load = self.store.load(context.driver.slab_pages());
                let round_trip = context.journey(&self.store) + context.journey(&self.store);
                context.pager.report(context.id, &load, round_trip);
                self.run_disk(context);
                context.after(HEARTBEAT, Step::Review);
            }
            Step::Land(_) | Step::Return(..) | Step::PairLands(_) | Step::PairReturns(_)
                if !self.is_open() =>
            {
                self.direct.hold_up(step)
            }
            Step::PairLands(pair) => {
                let is_admitted =
                    (self.client.as_ref()).is_some_and(|it| self.donor.serves(it.control_wire()));
                (self.pairs).land(context, &mut self.store, pair, is_admitted);
            }
            Step::PairReturns(pair) => {
                if let Some(verdict) = self.pairs.complete(context, pair) {
                    self.judge(context, verdict);
                }
            }
            Step::Land(transit) => {
                let is_admitted = self.client.is_none() || self.donor.serves(transit.epoch);
                (self.direct).land(context, &mut self.store, transit, is_admitted);
            }
            Step::Return(transit, verdict) => {
                if self.direct.complete(context, transit, verdict.is_refused) {
                    self.judge(context, verdict);
                }
            }
        }
        self.send_answers(context);
        if self.store.spare() < 2 {
            self.record.unfit_at = self.record.unfit_at.max(now);
        }
    }

    fn send_answers(&mut self, context: &mut Context) {
        while let Some((wire, mut packet)) = self.donor.next_packet(&self.store) {
            packet.verdict.spill_failed = self.store.spill != SpillHealth::Working;
            (self.network).send(context, &self.store, wire, Way::ToClient, packet);
        }
    }

    fn arrive(&mut self, context: &mut Context, wire: Wire, way: Way) {
        let Some((mut packet, is_first)) = self.network.arrive(wire, way, self.is_open()) else {
            return;
        };
        if way == Way::ToDonor {
            return (self.donor).receive(context, &mut self.store, wire, packet, is_first);
        }
        if !self.client.as_ref().is_some_and(|client| client.has(wire)) {
            return;
        }
        let spill_failed = packet.verdict.spill_failed;
        self.judge(context, packet.verdict);
        let client = self.client.as_mut().expect("it is a donor");
        if let Some(tamper) = &mut self.store.tamper {
            tamper(client.expects(wire), &mut packet.bytes);
        }
        if client.receive(context, &self.store, wire, &packet.bytes) {
            if spill_failed || self.store.spill != SpillHealth::Working {
                self.record.bad_answer_at = context.clock.now();
            }
            self.run_client(context);
        }
    }

    /// Notes what the client is about to be told.
    fn judge(&mut self, context: &mut Context, verdict: Verdict) {
        let (record, now) = (&mut self.record, context.clock.now());
        if verdict.is_refused {
            record.refused_at = now;
        }
        for frame in verdict.bad_frames {
            record.unfit_at = now;
            record.bad_answer_at = now;
            // Its pages' other way may have been given up since they were last checked.
            (self.store.frames.slab(frame.slab)).inspect(|slab| _ = slab.alert(frame.row));
            context.news.push(News::BadAnswer);
        }
    }

    fn run_client(&mut self, context: &mut Context) {
        while let Some(client) = &mut self.client {
            match client.run(context, &self.store, &mut self.network) {
                Pause::Waits => return,
                Pause::Attached => return context.news.push(News::Opened),
                Pause::Detached => self.detach(context),
                Pause::DropsQueuePairs => {
                    self.store.path.rdma = Rdma::Off;
                    self.pairs.close_all(context);
                    for it in self.direct.give_up() {
                        context.driver.enqueue(it.lane, &it.transfer, it.page);
                    }
                }
            }
        }
        self.run_disk(context);
    }

    /// The host itself leases the disk's slabs, even if the disk hangs. It begins a new epoch once
    /// the old one's requests have ended.
    fn run_disk(&mut self, context: &mut Context) {
        if !self.record.up && self.direct.is_idle() {
            return context.news.push(News::Opened);
        }
        let (id, pages) = (context.id, context.driver.slab_pages());
        while let Some(order) = context.pager.poll_order(id) {
            let store = &mut self.store;
            let release = |id| {
                store
                    .frames
                    .slab(id)
                    .into_iter()
                    .for_each(|slab| slab.free())
            };
            match order {
                Order::Lease(slab) => {
                    if store.frames.slab(slab).is_none() && store.spare() > 0 {
                        let lent = store.frames.lend(pages, &mut context.clock.rng);
                        store.frames.name(slab, Some(lent.into()));
                    }
                    let granted = store.frames.slab(slab).is_some();
                    context.pager.leased(id, slab, granted, &store.load(pages));
                }
                Order::Release(slab) => release(slab),
                Order::Keep { first, bits } => (0..KEEP_SPAN)
                    .filter(|offset| bits[*offset as usize / 8] & (1 << (offset % 8)) == 0)
                    .for_each(|offset| release(first + offset)),
                Order::Disconnect => {
                    context.pager.store_down(id);
                    self.detach(context);
                }
                Order::DropQueuePairs => {}
            }
            context.news.push(News::Ordered(order));
        }
    }

    pub fn attach(&mut self, context: &mut Context) {
        let resumed = !std::mem::take(&mut self.record.wiped);
        self.record.up = true;
        self.record.changed_at = context.clock.now();
        if self.client.is_none() {
            self.epoch += 1;
            let load = self.store.load(context.driver.slab_pages());
            (context.pager).store_up(context.id, self.store.domain, resumed, &load);
        }
        self.run_client(context);
    }

    fn detach(&mut self, context: &mut Context) {
        self.record.up = false;
        self.record.changed_at = context.clock.now();
        if self.store.path.rdma == Rdma::Stuck {
            self.store.path.rdma = Rdma::Off;
        }
        self.pairs.close_all(context);
        let interrupted = |it: Transit| News::Ended(it.transfer.ticket, Outcome::Interrupted, 0);
        context
            .news
            .extend(self.direct.give_up().into_iter().map(interrupted));
        context.news.push(News::Down);
    }

    /// Takes over a transfer, with its page if it is a write.
    pub fn send(
        &mut self,
        context: &mut Context,
        lane: Lane,
        transfer: Transfer<Caller>,
        page: Page,
    ) {
        let path = &self.store.path;
        let transit = Transit {
            transfer,
            lane,
            page,
            epoch: self
                .client
                .as_ref()
                .map_or(self.epoch, Client::control_wire),
            sent_at: context.clock.now().max(path.client_stalled_until),
        };
        match path.rdma {
            _ if !self.record.up => {
                context
                    .news
                    .push(News::Ended(transfer.ticket, Outcome::Interrupted, 0))
            }
            _ if self.client.is_none() => self.direct.send(context, &self.store, transit),
            Rdma::Works if transfer.slab != SCRATCH_SLAB => {
                self.direct.send(context, &self.store, transit)
            }
            Rdma::Stuck if transfer.slab != SCRATCH_SLAB => self.direct.swallow(transit),
            _ => context.driver.enqueue(lane, &transfer, page),
        }
    }

    /// Takes a page back from a transfer. Those that an adapter or the disk writes from cannot be.
    pub fn recall(&mut self, context: &mut Context, ticket: Ticket) {
        match (self.direct.unanswered(ticket), &mut self.client) {
            (Some(transfer), _) if transfer.write => {}
            (Some(_), _) => context.news.push(News::Recalled(ticket)),
            (None, Some(client)) => client.recall(context, ticket),
            (None, None) => {}
        }
    }

    /// Sends what waits for a lane's connection, unless the client's threads do not get to run.
    pub fn flush(&mut self, context: &mut Context, lane: Lane) {
        let stall = (self.store.path.client_stalled_until).saturating_sub(context.clock.now());
        match &mut self.client {
            None => {}
            Some(client) if stall == 0 => {
                client.flush(context, &self.store, &mut self.network, lane)
            }
            _ if std::mem::replace(&mut self.flush_due[lane as usize], true) => {}
            _ => context.after(stall, Step::Flush(lane)),
        }
    }

    /// The same for a shard's queue.
    pub fn flush_queue(&mut self, context: &mut Context, shard: usize) {
        let stall = (self.store.path.client_stalled_until).saturating_sub(context.clock.now());
        match &mut self.client {
            Some(_) if stall > 0 => context.after(stall, Step::FlushQueue(shard)),
            Some(_) if self.pairs.are_in_use() => self.pairs.post(context, &self.store, shard),
            Some(client) => client.flush_queue(context, &self.store, &mut self.network, shard),
            None => {}
        }
    }

    pub fn hand_back(&mut self, context: &mut Context, shard: usize) {
        (self.client.iter_mut()).for_each(|client| client.hand_back(context, shard));
    }

    pub fn resends(&mut self, shard: usize) -> Resends {
        (self.client.as_ref()).map_or(Resends::default(), |it| {
            it.resends(&mut self.network, shard)
        })
    }

    fn keep_pairs(&mut self, context: &mut Context) {
        match &mut self.client {
            Some(client) if self.record.up && self.store.path.rdma != Rdma::Off => {
                client.make_way_for_pairs(context);
                self.pairs.keep(context, &self.store);
            }
            _ => self.pairs.close_all(context),
        }
    }

    /// Tells the pager what the driver would see of its connections.
    pub fn read_gauges(&mut self, context: &mut Context) {
        self.keep_pairs(context);
        let is_open = self.is_open();
        let gauge = match &mut self.client {
            _ if !self.record.up => None,
            Some(client) => client.gauge(context, &mut self.network, is_open),
            None => Some(Gauge::default()),
        };
        if let Some(mut gauge) = gauge {
            let is_rdma = self.client.is_some();
            (self.direct).gauge(&mut gauge, context.clock.now(), is_open, is_rdma);
            context.pager.observe(context.id, &gauge);
        }
    }

    /// The daemon dies with all that it holds, and its machine too unless it is loud.
    pub fn crash(&mut self, context: &mut Context, is_loud: bool) {
        self.is_off |= !is_loud;
        self.record.wiped = true;
        self.network.lose_answers();
        self.donor.crash(is_loud);
        self.store.daemon = None;
        self.store.frames = Default::default();
        self.send_answers(context);
    }

    pub fn restart(&mut self, context: &mut Context, spread: Micros) {
        if !self.store.is_running() {
            self.store.daemon = Some(Daemon::new(self.store.domain, context.clock.rng.fork()));
        }
        self.is_off = false;
        self.release(context, spread);
    }

    pub fn cut(&mut self) {
        self.is_cut = true;
    }

    pub fn mend(&mut self, context: &mut Context, spread: Micros) {
        // It may prove itself before the next tick, however soon it is cut off again.
        if std::mem::take(&mut self.is_cut) {
            self.record.useless_since = None;
        }
        self.release(context, spread);
    }

    fn release(&mut self, context: &mut Context, spread: Micros) {
        let spread = context.clock.rng.u64(..=spread);
        self.network.release(context, spread);
        self.direct.release(context, spread);
    }

    /// Takes a dead donor from the pager.
    pub fn remove(&mut self, context: &mut Context) {
        self.client.as_mut().expect("it is a donor").stop();
        self.run_client(context);
        context.driver.links.remove(context.pager, context.id);
    }
}

/// The sites, by the ids of their stores.
#[derive(Default)]
pub(crate) struct Sites(Vec<Option<Site>>);

impl Sites {
    pub fn insert(&mut self, id: StoreId, site: Site) {
        if self.0.len() <= id.into() {
            self.0.resize_with(usize::from(id) + 1, || None);
        }
        let previous = self.0[usize::from(id)].replace(site);
        assert!(previous.is_none(), "two stores have the id {id}");
    }

    pub fn remove(&mut self, id: StoreId) {
        self.0[usize::from(id)] = None;
    }

    pub fn get(&self, id: StoreId) -> Option<&Site> {
        self.0.get(usize::from(id))?.as_ref()
    }

    pub fn get_mut(&mut self, id: StoreId) -> Option<&mut Site> {
        self.0.get_mut(usize::from(id))?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (StoreId, &Site)> {
        (0..)
            .zip(&self.0)
            .filter_map(|(id, site)| Some((id, site.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (StoreId, &mut Site)> {
        (0..)
            .zip(&mut self.0)
            .filter_map(|(id, site)| Some((id, site.as_mut()?)))
    }

    /// Whether the pager is connected to each, and knows of all that each has lost.
    pub fn are_all_up(&self) -> bool {
        self.iter()
            .all(|(_, site)| site.record.up && !site.record.wiped)
    }
}
