// SPDX-License-Identifier: MIT OR GPL-2.0

//! The donor's end of a link: [`rmp_session`] and [`rmp_datapath`], with what the daemon does
//! around them.
//!
//! Faults strike where a daemon's would. A request's slab is out of memory for the moment, so the
//! data path defers it, and it is then served late, wrongly, or never.

use super::client::KEY;
use super::frames::{Damage, Slab};
use super::network::{Packet, Wire};
use super::{Context, News, Step, Store, Verdict};
use crate::clock::{MS, SECOND};
use crate::page::{page_of, Mac, PAGE_BYTES};
use fastrand::Rng;
use rmp_datapath::span::{gather, scatter, Span};
use rmp_datapath::{answer_to, Message, Meter, Server};
use rmp_pager::Micros;
use rmp_proto::control::{Load, Resends, ToDonor, Vitals};
use rmp_proto::data::{Address, Op, Reply, Request, Status, SCRATCH_SLAB};
use rmp_proto::{handshake::Channel, Key, Text, Wire as _};
use rmp_session::{limits::SILENCE_LIMIT, Connection, Epoch, Host, Opening, Outcome};
use rmp_session::{Registry, Rules, Run, Session, Slab as _};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::{net::SocketAddr, rc::Rc, time::Duration};

/// The share of requests that are deferred although nothing is wrong, so that others overtake them.
const OVERTAKEN_PERCENT: u8 = 10;

/// What a store needs in order to host sessions.
pub(super) struct Daemon {
    registry: Registry<Store>,
    instance: [u8; 16],
    domain: Text<64>,
    now: Cell<Micros>,
    rng: RefCell<Rng>,
}

impl Daemon {
    pub fn new(domain: u64, mut rng: Rng) -> Self {
        Self {
            registry: Registry::default(),
            instance: rng.u128(..).to_le_bytes(),
            domain: Text::new(&domain.to_string()).expect("a number is a name"),
            now: Cell::new(0),
            rng: RefCell::new(rng),
        }
    }
}

fn daemon(store: &Store) -> &Daemon {
    store.daemon.as_ref().expect("the daemon runs")
}

/// The packets that the donor has yet to hand to the network.
type Outbox = Rc<RefCell<VecDeque<(Wire, Packet)>>>;

#[derive(Clone)]
pub struct Socket(Wire, Outbox);

/// RDMA is modelled apart from the session.
#[derive(Default)]
pub struct NoRdma;

impl rmp_session::Remote<Store> for NoRdma {
    fn map(&self, _: &Session<Store>, _: u32) {}
    fn unmap(&self, _: &Epoch<Store>, _: u32) {}
    fn reset(&self) {}
}

impl Host for Store {
    type Crypto = Mac;
    type Socket = Socket;
    type Slab = Slab;
    type Remote = NoRdma;

    fn registry(&self) -> &Registry<Self> {
        &daemon(self).registry
    }

    fn rules(&self) -> Rules {
        Rules {
            instance: daemon(self).instance,
            domain: daemon(self).domain,
            rdma: false,
            quota: u64::MAX,
            forget_after: Duration::MAX,
        }
    }

    fn find_key(&self, fits: impl Fn(&Key) -> bool) -> Option<(Key, String)> {
        fits(&KEY).then(|| (KEY, String::new()))
    }

    fn now(&self) -> Duration {
        Duration::from_micros(daemon(self).now.get())
    }

    fn random<const N: usize>(&self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        daemon(self).rng.borrow_mut().fill(&mut bytes);
        Ok(bytes)
    }

    fn log(&self, _: std::fmt::Arguments) {}

    fn log_freed(&self, _: &Session<Self>, _: u64, _: &str) {}

    fn has_room_for(&self, _: usize) -> bool {
        true
    }

    fn load(&self, session: &Session<Self>) -> Load {
        self.load(session.slab_pages)
    }

    fn vitals(&self) -> Vitals {
        Vitals {
            spill: self.spill,
            stopping: self.stopping,
            stops_in_ms: (self.stops_at.saturating_sub(daemon(self).now.get()) / MS) as u32,
            ..Vitals::default()
        }
    }

    fn lend(&self, session: &Session<Self>) -> Option<Slab> {
        let rng = &mut daemon(self).rng.borrow_mut();
        Some(self.frames.lend(session.slab_pages, rng))
    }

    fn send(Socket(wire, outbox): &Socket, bytes: &[u8]) -> io::Result<()> {
        outbox
            .borrow_mut()
            .push_back((*wire, Packet::of(bytes.to_vec())));
        Ok(())
    }

    fn shut_down(socket: &Socket) {
        let _ = Self::send(socket, &[]);
    }

    fn resends(_: &Socket) -> Resends {
        Resends::default()
    }
}

/// A socket that holds one packet, which it may yield in two parts.
struct Stream<'a> {
    input: &'a [u8],
    first_part: usize,
    output: Vec<u8>,
}

impl Read for Stream<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let most = std::mem::replace(&mut self.first_part, usize::MAX).min(into.len());
        match self.input.read(&mut into[..most])? {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }
}

impl Write for Stream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A request that waits for the spill disk.
struct Deferred {
    reply: Reply,
    runs: Vec<Run<Slab>>,
    payload: Vec<u8>,
    frames: Vec<Address>,
}

/// A data connection, for the length of one request.
struct Exchange<'a> {
    stream: Stream<'a>,
    connection: &'a Connection<Store>,
    refuses_probe: bool,
    deferred: Option<Deferred>,
}

impl rmp_datapath::Socket for Exchange<'_> {
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stream.read(into)
    }

    fn receive_now(&mut self, into: &[Span]) -> io::Result<usize> {
        let count = scatter(into, self.stream.input);
        self.stream.input = &self.stream.input[count..];
        Ok(count)
    }

    fn send_now(&mut self, from: &[Span]) -> io::Result<usize> {
        let output = &mut self.stream.output;
        output.resize(from.iter().map(Span::bytes).sum(), 0);
        Ok(gather(from, output))
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    fn defer(&mut self, message: &Message) -> io::Result<()> {
        if self.refuses_probe {
            return self.send(&answer_to(&message.reply(Status::NoSuchFrame), PAGE_BYTES));
        }
        match self.connection.resolve(message) {
            Err(answer) => return self.send(&answer),
            Ok(runs) => {
                let (reply, payload) = (message.reply(Status::Done), message.payload.to_vec());
                self.deferred = Some(Deferred {
                    reply,
                    runs,
                    payload,
                    frames: Vec::new(),
                });
            }
        }
        Ok(())
    }
}

/// What a connection's threads have.
enum Duty {
    Control(VecDeque<ToDonor>),
    Data(Server, Vec<Deferred>),
}

#[derive(Default)]
pub(super) struct Donor {
    openings: BTreeMap<Wire, Opening>,
    accepted: usize,
    served: BTreeMap<Wire, (Connection<Store>, Duty)>,
    outbox: Outbox,
    meter: Meter,
}

impl Donor {
    /// Time between two [`Self::review`]s.
    pub const REVIEW_PERIOD: Micros = 5 * SECOND;

    fn send(&self, wire: Wire, packet: Packet) {
        self.outbox.borrow_mut().push_back((wire, packet));
    }

    /// Tells it the time, which is due before anything else in each step.
    pub fn wake(store: &Store, now: Micros) {
        store.daemon.iter().for_each(|daemon| daemon.now.set(now));
    }

    /// The next packet that it sends. The thread of a socket that has been shut down returns.
    pub fn next_packet(&mut self, store: &Store) -> Option<(Wire, Packet)> {
        let (wire, packet) = self.outbox.borrow_mut().pop_front()?;
        if packet.bytes.is_empty() {
            self.close(store, wire, Err(ErrorKind::ConnectionAborted.into()));
        }
        Some((wire, packet))
    }

    fn close(&mut self, store: &Store, wire: Wire, ending: io::Result<()>) {
        self.openings.remove(&wire);
        if let Some((connection, _)) = self.served.remove(&wire) {
            connection.close(store, ending);
        }
    }

    /// The daemon dies. Its kernel closes its sockets, if that lives on.
    pub fn crash(&mut self, is_loud: bool) {
        let Self {
            openings, served, ..
        } = std::mem::take(self);
        for wire in openings
            .into_keys()
            .chain(served.into_keys())
            .filter(|_| is_loud)
        {
            self.send(wire, Packet::default());
        }
    }

    /// Whether the epoch of a control connection may still touch slabs.
    pub fn serves(&self, wire: Wire) -> bool {
        (self.served.get(&wire)).is_some_and(|(connection, _)| connection.epoch.work().is_some())
    }

    /// Lets go of a client that has gone silent.
    pub fn review(&mut self, store: &Store) {
        for session in store.daemon.iter().flat_map(|daemon| daemon.registry.all()) {
            if session.silence(store) > SILENCE_LIMIT {
                session.live_epoch().inspect(|epoch| epoch.cut());
            }
            session.review(store);
        }
    }

    pub fn receive(
        &mut self,
        context: &mut Context,
        store: &mut Store,
        wire: Wire,
        packet: Packet,
        is_first: bool,
    ) {
        if packet.bytes.is_empty() {
            return self.close(store, wire, Err(ErrorKind::UnexpectedEof.into()));
        }
        if is_first && store.is_running() {
            self.accepted += 1;
            let client = SocketAddr::from(([10, 0, 0, 1], 1));
            self.openings
                .insert(wire, Opening::new(self.accepted, client, None));
        }
        match self.served.get_mut(&wire) {
            None => self.open(context, store, wire, &packet.bytes),
            Some((connection, Duty::Control(orders))) => {
                let frame = packet.bytes[..].try_into().expect("it is one message");
                let heard = connection.hear(store, frame);
                if heard.is_err() && store.tamper.is_some() {
                    return self.send(wire, Packet::default());
                }
                if let Some(order) = heard.expect("the donor accepts a control message") {
                    orders.push_back(order);
                    context.soon(Step::Obey(wire));
                }
            }
            Some((_, Duty::Data(..))) => self.serve(context, store, wire, &packet),
        }
    }

    fn open(&mut self, context: &mut Context, store: &Store, wire: Wire, input: &[u8]) {
        let Some(opening) = self.openings.get_mut(&wire) else {
            return self.send(wire, Packet::default());
        };
        let mut stream = Stream {
            input,
            first_part: context.cut(store, input.len()),
            output: Vec::new(),
        };
        let outcome = opening.advance(store, &mut stream);
        if outcome.is_err() && store.tamper.is_some() {
            self.openings.remove(&wire);
            return self.send(wire, Packet::of(stream.output));
        }
        let Some(Outcome::Proved(caller)) = outcome.expect("the donor accepts an opening") else {
            return self.send(wire, Packet::of(stream.output));
        };
        self.openings.remove(&wire);
        let Some(connection) = Connection::open(store, &caller, &Socket(wire, self.outbox.clone()))
        else {
            return self.send(wire, Packet::default());
        };
        let duty = match connection.channel {
            Channel::Control => Duty::Control(VecDeque::new()),
            _ => Duty::Data(
                Server::new(PAGE_BYTES).expect("there is memory"),
                Vec::new(),
            ),
        };
        self.served.insert(wire, (connection, duty));
    }

    /// Carries out the oldest order of a control connection.
    pub fn obey(&mut self, context: &mut Context, store: &mut Store, wire: Wire) {
        let Some((connection, Duty::Control(orders))) = self.served.get_mut(&wire) else {
            return;
        };
        if store.ignores_leases {
            return context.after(100 * MS, Step::Obey(wire));
        }
        let order = orders.pop_front().expect("an order has come");
        connection.obey(store, order);
        match order {
            ToDonor::Lease { slab } => store.frames.name(slab, connection.session.slab(slab)),
            ToDonor::Announce { frames } => {
                (store.announced).extend(frames.iter().map(|at| (at.slab, at.row)))
            }
            ToDonor::Goodbye => self.close(store, wire, Ok(())),
            _ => {}
        }
    }

    fn serve(&mut self, context: &mut Context, store: &mut Store, wire: Wire, packet: &Packet) {
        let Some((connection, Duty::Data(server, backlog))) = self.served.get_mut(&wire) else {
            return;
        };
        let Some(working) = connection.epoch.work() else {
            return;
        };
        let input = &packet.bytes[..];
        let (write, frames) = frames_of(input).expect("the client sends a request");
        if !store.receive(write, packet.counted) {
            return;
        }
        let is_unreadable = |at: &Address| store.damage(*at) == Some(Damage::Unreadable);
        let is_troubled = store.spilled
            || store.error_percent > 0
            || store.drops_writes
            || frames.iter().any(is_unreadable)
            || context.clock.chance(OVERTAKEN_PERCENT);
        let (session, id) = (&connection.session, frames[0].slab);
        let away = store.frames.slab(id).filter(|_| is_troubled);
        away.inspect(|slab| session.set_resident(id, slab, None));
        let mut exchange = Exchange {
            stream: Stream {
                input,
                first_part: context.cut(store, input.len()),
                output: Vec::new(),
            },
            connection,
            refuses_probe: id == SCRATCH_SLAB && !store.has_scratch,
            deferred: None,
        };
        let Err(pause) = server.serve(&mut exchange, &session.frames, &self.meter);
        assert_eq!(
            pause.kind(),
            ErrorKind::WouldBlock,
            "the donor rejects a request: {pause}"
        );
        away.inspect(|slab| session.set_resident(id, slab, slab.resident()));
        let Exchange {
            stream: Stream { output, .. },
            deferred,
            refuses_probe,
            ..
        } = exchange;
        // A shard holds no slab in place.
        let may_stray = connection.channel == Channel::Queue;
        drop(working);
        if let Some(deferred) = deferred {
            backlog.push(Deferred { frames, ..deferred });
            let delay = context.clock.rng.u64(..=store.latency / 2) + context.clock.lag();
            return context.after(delay, Step::ServeDeferred(wire));
        }
        if refuses_probe {
            return self.send(wire, Packet::of(output));
        }
        match Reply::decode(&output).expect("the donor answers").status {
            Status::Done if write => {
                for at in &frames {
                    (store.frames.slab(at.slab)).inspect(|slab| _ = slab.set_damage(at.row, None));
                }
            }
            Status::Done => {}
            _ if may_stray => return self.send(wire, Packet::of(output)),
            _ => context.news.push(News::Stray),
        }
        self.answer(store, wire, output, frames);
    }

    /// Serves any one of a connection's deferred requests.
    pub fn serve_deferred(&mut self, context: &mut Context, store: &Store, wire: Wire) {
        let Some((_, Duty::Data(_, backlog))) = self.served.get_mut(&wire) else {
            return;
        };
        let Deferred {
            mut reply,
            runs,
            payload,
            frames,
        } = backlog.swap_remove(context.clock.rng.usize(..backlog.len()));
        let (fails, mut pages) = (store.fails(context), Vec::new());
        let mut is_refused = fails;
        for Run { slab, row, bytes } in runs {
            for (row, at) in (row..).zip(bytes.step_by(PAGE_BYTES)) {
                if reply.op == Op::Write {
                    store.write(
                        context,
                        &slab,
                        row,
                        page_of(&payload[at..][..PAGE_BYTES]),
                        fails,
                    );
                } else {
                    is_refused |= slab.damage(row) == Some(Damage::Unreadable);
                    pages.extend(slab.bytes(row).to_le_bytes());
                }
            }
        }
        if is_refused {
            reply.status = Status::DiskError;
            pages.clear();
        }
        let answer = [&reply.encode::<{ Reply::SIZE }>()[..], &pages].concat();
        self.answer(store, wire, answer, frames);
    }

    fn answer(&self, store: &Store, wire: Wire, bytes: Vec<u8>, mut frames: Vec<Address>) {
        let Reply { op, status, .. } = Reply::decode(&bytes).expect("the donor answers");
        let is_refused = status != Status::Done;
        frames.retain(|at| is_refused || (op == Op::Read && store.damage(*at).is_some()));
        let packet = Packet {
            has_pages: bytes.len() > Reply::SIZE,
            verdict: Verdict {
                is_refused,
                bad_frames: frames,
                ..Verdict::default()
            },
            ..Packet::of(bytes)
        };
        self.send(wire, packet);
    }
}

/// Whether a request is a write, and the frames that it names.
fn frames_of(mut request: &[u8]) -> Result<(bool, Vec<Address>), rmp_proto::Malformed> {
    let Request { op, pages, .. } = Request::take(&mut request)?;
    let frames = (0..pages.get()).map(|_| Address::take(&mut request));
    Ok((op == Op::Write, frames.collect::<Result<_, _>>()?))
}
