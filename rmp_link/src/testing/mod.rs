// SPDX-License-Identifier: MIT OR GPL-2.0

//! A host without threads or sockets, for the tests of the parts.

mod donor;

pub use donor::{Donor, RESET};

pub use crate::Carrier;
use crate::{
    Caller, Client, Errno, Host, Links, Parser, Sender, Session, Space, Transfers, Work, LANES,
};
use rmp_pager::{Lane, Micros, Outcome, Pager, StoreId, Ticket, Transfer};
use rmp_proto::abi::{Endpoint, Policy, Refusal, Settings, StoreReport};
use rmp_proto::handshake::{Channel, Identity};
use rmp_proto::{Crypto, Key, Tag, Text, MIN_SLAB_PAGES};
use std::cell::{Cell, RefCell};
use std::hash::{DefaultHasher, Hash, Hasher};
pub use std::{vec, vec::Vec};

pub const KEY: Key = [7; 32];
pub const PAGE: usize = 8;

pub struct Test;

impl rmp_pager::Host for Test {
    type Page = ();
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        (0..len).map(|_| item()).collect()
    }
}

impl Host for Test {
    type PageRef = u8;
    /// The index of a donor.
    type Route = u16;
    type Trace = ();
    type Crypto = Self;
    const PAGE_SIZE: usize = PAGE;

    fn endpoint(route: &u16) -> Endpoint {
        Endpoint {
            port: *route,
            ..Endpoint::default()
        }
    }
}

impl Crypto for Test {
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag {
        let mut hasher = DefaultHasher::new();
        (key, parts.concat()).hash(&mut hasher);
        core::array::from_fn(|index| hasher.finish().to_le_bytes()[index % 8])
    }

    fn equal(a: &Tag, b: &Tag) -> bool {
        a == b
    }
}

pub struct Device {
    locked: RefCell<(Pager<Test>, Links<Test>)>,
    caller: Caller,
    nonces: Cell<u8>,
    pub now: Cell<Micros>,
    /// If set, it gets the ends of transfers in place of the pager.
    ended: Option<RefCell<Vec<(Ticket, Outcome)>>>,
    pub recalled: RefCell<Vec<Ticket>>,
    pub shard_totals: Cell<[(u64, u64); 2]>,
}

impl Client for Device {
    fn with<T>(&self, act: impl FnOnce(&mut Pager<Test>, &mut Links<Test>) -> T) -> T {
        let (pager, links) = &mut *self.locked.borrow_mut();
        act(pager, links)
    }

    fn nonce(&self) -> [u8; 32] {
        [self.nonces.replace(self.nonces.get().wrapping_add(1)); 32]
    }

    fn caller(&self) -> &Caller {
        &self.caller
    }

    fn shard_totals(&self, shard: u8, _: StoreId) -> (u64, u64) {
        self.shard_totals.get()[usize::from(shard)]
    }
}

impl Carrier for Device {
    type Host = Test;
    type Owner = Pager<Test>;

    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Pager<Test>, &mut Transfers<Test>) -> T,
    ) -> T {
        self.with(|pager, links| act(pager, links.transfers_mut()))
    }

    fn fail(&self, id: StoreId, error: Errno) {
        self.with(|_, links| links.fail(id, error));
    }

    fn now(&self) -> Micros {
        self.now.get()
    }

    /// The pager's probes take any. Other pages have their own number.
    fn checksum(&self, page: &u8) -> u32 {
        u32::from(*page)
    }

    fn recalled(&self, _: &mut Pager<Test>, ticket: Ticket) {
        self.recalled.borrow_mut().push(ticket);
    }

    fn finish(&self, pager: &mut Pager<Test>, ticket: Ticket, outcome: Outcome) {
        match &self.ended {
            Some(ended) => ended.borrow_mut().push((ticket, outcome)),
            None => pager.finish(ticket, outcome),
        }
    }
}

impl Device {
    pub fn new() -> Self {
        let settings = Settings {
            pages: 256,
            slab_pages: MIN_SLAB_PAGES,
            policy: Policy::None,
            stripe: 2,
            overflow_percent: 25,
            no_prefetch: true,
            ..Settings::default()
        };
        let pager = Pager::new(&settings, 0).unwrap();
        let links = Links::new(&KEY, pager.slab_ids()).unwrap();
        let identity = Identity {
            machine: [1; 16],
            device: 0,
            incarnation: [2; 16],
        };
        Self {
            locked: RefCell::new((pager, links)),
            caller: Caller {
                identity,
                name: Text::default(),
                slab_pages: MIN_SLAB_PAGES,
                shards: 2,
                secret: Default::default(),
            },
            nonces: Cell::new(0),
            now: Cell::new(0),
            ended: None,
            recalled: RefCell::default(),
            shard_totals: Cell::default(),
        }
    }

    /// One whose store 0 is connected, and whose transfers the test makes up.
    pub fn connected() -> Self {
        let mut device = Self::new();
        device.ended = Some(RefCell::default());
        device.with(|pager, links| {
            links.add(pager, &0, true).unwrap();
            pager.store_up(0, 0, false, &Default::default());
            (links.transfers_mut()).set_path(0, crate::transfers::Path::Tcp);
        });
        device
    }

    /// Queues transfers of slab 0. Each one's row and page are its ticket.
    pub fn enqueue(&self, lane: Lane, write: bool, tickets: core::ops::Range<u8>) {
        for ticket in tickets {
            let transfer = Transfer::<()> {
                ticket: ticket.into(),
                write,
                store: 0,
                slab: 0,
                row: ticket.into(),
                data: rmp_pager::Data::Scratch,
                is_check: false,
                is_fresh: false,
            };
            self.with(|_, links| *links.transfers_mut().enqueue(lane, &transfer, ticket));
        }
    }

    /// Has a transfer go on with page 99.
    pub fn recall(&self, ticket: Ticket) {
        self.with_transfers(|pager, transfers| transfers.recall(self, pager, ticket, |_| Some(99)));
    }

    pub fn take_ended(&self) -> Vec<(Ticket, Outcome)> {
        self.ended.as_ref().unwrap().take()
    }

    /// Sends what a socket with this much room takes. A page is filled with its number.
    pub fn send(&self, sender: &mut Sender<Test>, room: usize) -> Vec<u8> {
        let mut wire = Vec::new();
        let _ = sender.send(self, |unsent| {
            let pages = unsent.pages.flat_map(|&page| [page; PAGE]);
            let bytes = unsent.head.iter().copied().chain(pages.skip(unsent.offset));
            let before = wire.len();
            wire.extend(bytes.take(room - before));
            Ok(wire.len() - before)
        });
        wire
    }

    pub fn receive(&self, parser: &mut Parser<Test>, mut bytes: &[u8]) -> Result<(), Errno> {
        parser.receive(self, |space| {
            Ok(match space {
                Space::Head(head) => std::io::Read::read(&mut bytes, head).unwrap(),
                Space::Page(_, at) => {
                    std::io::Read::read(&mut bytes, &mut [0; PAGE][at..]).unwrap()
                }
            })
        })
    }
}

/// A device with one link, and the donors that its routes can lead to.
pub struct World {
    pub device: Device,
    pub donors: Vec<Donor>,
    pub session: Session<Test>,
    /// The work that an operator would hear of.
    pub news: Vec<Work<u16>>,
    /// When each attempt began.
    pub attempts: Vec<Micros>,
    /// The shard of each queue that has been opened.
    pub queues: Vec<u8>,
    lanes: Option<[(Sender<Test>, Parser<Test>); 2]>,
}

pub const ID: StoreId = 0;

impl World {
    pub fn new(donors: Vec<Donor>) -> Self {
        let device = Device::new();
        (device.with(|pager, links| links.add(pager, &0, false))).unwrap();
        Self {
            device,
            donors,
            session: Session::new(ID, 0),
            news: Vec::new(),
            attempts: Vec::new(),
            queues: Vec::new(),
            lanes: None,
        }
    }

    /// Lets so many milliseconds pass, and returns the news.
    pub fn run(&mut self, ms: u64) -> Vec<Work<u16>> {
        for _ in 0..ms / 10 {
            while self.step() {}
            self.move_pages();
            let now = self.device.now() + 10_000;
            self.device.now.set(now);
            if now % rmp_pager::TICK == 0 {
                self.device.with(|pager, links| {
                    pager.tick(now);
                    links.tick(now);
                });
            }
        }
        core::mem::take(&mut self.news)
    }

    /// Does the session's next work, a byte at a time, and returns whether it has more.
    fn step(&mut self) -> bool {
        let work = self.session.poll(&self.device);
        let donor = &mut self.donors[usize::from(*self.session.route())];
        match work {
            Work::Dial(channel) => {
                (self.attempts).extend((channel == Channel::Control).then(|| self.device.now()));
                (donor.accept(channel)).unwrap_or_else(|error| self.session.fail(error));
            }
            Work::Send(channel) => self.session.exchange(|it| donor.take(channel, &it[..1])),
            Work::Receive(channel) => self
                .session
                .exchange(|it| donor.give(channel, &mut it[..1])),
            Work::Attach => {
                let halves = |it| (Sender::new(ID, it).unwrap(), Parser::new(ID, it).unwrap());
                self.lanes = Some(LANES.map(halves));
            }
            Work::Detach(None) => self.lanes = None,
            Work::Detach(_) => {
                self.lanes = None;
                self.news.push(work);
            }
            Work::Proved(..) => self.news.push(work),
            Work::AttachQueue(shard) => self.queues.push(shard),
            Work::CloseQueue => {}
            Work::Wait(_, until) => return until <= self.device.now(),
            Work::Stopped => return false,
            Work::DropQueuePairs | Work::HaltQueuePairs | Work::Close => {}
        }
        true
    }

    fn move_pages(&mut self) {
        let donor = &mut self.donors[usize::from(*self.session.route())];
        let lanes = LANES.into_iter().zip([Channel::Fault, Channel::Bulk]);
        for ((lane, channel), (sender, parser)) in lanes.zip(self.lanes.iter_mut().flatten()) {
            self.device.with(|pager, links| {
                while let Some(rmp_pager::Action::Transfer(transfer)) = pager.poll(lane) {
                    links.transfers_mut().enqueue(lane, &transfer, 0);
                }
            });
            let _ = donor.take(channel, &self.device.send(sender, usize::MAX));
            let mut bytes = [0; 256];
            let count = donor.give(channel, &mut bytes).unwrap_or(0);
            self.device.receive(parser, &bytes[..count]).unwrap();
        }
    }

    pub fn outcome(&self) -> Option<Result<(), Refusal>> {
        self.device.with(|_, links| links.get(ID)?.outcome())
    }

    pub fn report(&self) -> StoreReport {
        let mut report = StoreReport::default();
        assert!(self
            .device
            .with(|_, it| it.describe(ID, &mut report).is_some()));
        report
    }
}
