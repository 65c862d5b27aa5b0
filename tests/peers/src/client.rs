// SPDX-License-Identifier: MIT OR GPL-2.0

//! A client that does one thing at a time.

use crate::{bytes_of, receive};
use anyhow::{anyhow, bail, ensure, Context, Result};
use rmp_crypto::{random, Hmac};
use rmp_link::handshake::{Handshake, Opened, Step};
use rmp_proto::control::{Load, Signer, ToClient, ToDonor, Vitals, FRAME_SIZE};
use rmp_proto::data::{Address, Count, Op, Reply, Request, Status};
use rmp_proto::handshake::{
    Channel, Features, Hello, Identity, Proof, Terms, Verdict, Version, Welcome,
};
use rmp_proto::ownership::{Claim, Credentials, MachineSecret};
use rmp_proto::{abi::Endpoint, rdma, Key, Text, Wire, MIN_SLAB_PAGES, PAGE_SIZE};
use socket2::{Domain, Socket, Type};
use std::io::{BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

/// The error of a connection that the donor turned away.
#[derive(Debug, PartialEq, Eq)]
pub struct Refused(pub Verdict);

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "the donor answered {:?}", self.0)
    }
}

impl std::error::Error for Refused {}

/// What a client says of itself. Tests change it at will.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Client {
    pub donor: SocketAddr,
    /// The address that it calls from, if not the usual one.
    pub source: Option<IpAddr>,
    /// The DSCP of its next connections.
    pub dscp: u8,
    pub key: Key,
    pub previous_key: Option<Key>,
    pub hello: Hello,
    /// In the first, it is a client that knows of no other.
    pub version: Version,
    pub terms: Terms,
    /// That of the session in `hello`.
    pub secret: Option<Key>,
    pub machine_secret: MachineSecret,
    /// The address that it believes it has dialled, as when the peer there passes the call on.
    pub dialled: SocketAddr,
}

impl Client {
    /// A new device on a new machine, with the smallest slabs.
    pub fn new(donor: SocketAddr, key: Key) -> Result<Self> {
        let identity = Identity {
            machine: random()?,
            device: 0,
            incarnation: random()?,
        };
        let name = Text::new("test").unwrap_or_default();
        let hello = Hello {
            nonce: [0; 32],
            channel: Channel::Control,
            identity,
            epoch: 0,
            session: 0,
            slab_pages: MIN_SLAB_PAGES,
            name,
        };
        Ok(Self {
            donor,
            source: None,
            dscp: 0,
            key,
            previous_key: None,
            hello,
            version: Version::Second,
            terms: Terms::OURS,
            secret: None,
            machine_secret: MachineSecret {
                key: random()?,
                has_serial: true,
            },
            dialled: donor,
        })
    }

    fn credentials(&self) -> Credentials<'_> {
        Credentials {
            current: &self.key,
            previous: self.previous_key.as_ref(),
            session: (self.secret.as_ref()).map(|secret| (self.hello.session, secret)),
        }
    }

    fn endpoint(&self) -> Endpoint {
        let ip = match self.dialled.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        Endpoint {
            ip: ip.octets(),
            port: self.dialled.port(),
            scope: 0,
        }
    }

    /// A connection on which nothing has been said.
    pub fn dial(&self) -> Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(self.donor), Type::STREAM, None)?;
        if let Some(source) = self.source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match self.donor {
            SocketAddr::V4(_) => socket.set_tos_v4(u32::from(self.dscp) << 2)?,
            SocketAddr::V6(_) => socket.set_tclass_v6(u32::from(self.dscp) << 2)?,
        }
        socket.connect(&self.donor.into())?;
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        Ok(socket)
    }

    /// Takes a handshake as far as the proof, which it does not send.
    pub fn begin(&self, channel: Channel) -> Result<Opening> {
        self.begin_with(channel, |_| {})
    }

    /// The same, but it signs the client's and the donor's terms as if they had changed on the way.
    pub fn begin_with(&self, channel: Channel, change: fn(&mut [Terms; 2])) -> Result<Opening> {
        let mut socket = self.dial()?;
        let hello = Hello {
            nonce: random()?,
            channel,
            ..self.hello
        };
        let has_terms = self.version != Version::First;
        let changed = |mut terms| {
            change(&mut terms);
            terms
        };
        let mut terms = [self.terms; 2];
        let mut handshake = Handshake::with_terms(hello, has_terms.then(|| changed(terms)[0]));
        if let Some(sent) = handshake.bytes().last_chunk_mut().filter(|_| has_terms) {
            *sent = self.terms.encode::<{ Terms::SIZE }>();
        }
        let instance = loop {
            match handshake.poll().map_err(|it| anyhow!("{it:?}"))? {
                Step::Send => socket.write_all(handshake.bytes())?,
                Step::Receive => {
                    socket.read_exact(handshake.bytes())?;
                    // The preamble is too short to end with any.
                    if let Some(got) = handshake.bytes().last_chunk_mut().filter(|_| has_terms) {
                        terms[1] = Terms::decode(&got[..])?;
                        *got = changed(terms)[1].encode::<{ Terms::SIZE }>();
                    }
                }
                Step::Prove(instance) => break instance,
                Step::Conclude => bail!("there was no challenge"),
            }
            let count = handshake.bytes().len();
            handshake.advance(count);
        };
        let token =
            (self.machine_secret).token::<Hmac>(hello.identity.device, &self.endpoint(), &instance);
        handshake.prove::<Hmac>(&self.credentials(), token);
        let mut claim = handshake.bytes().to_vec();
        handshake.advance(claim.len());
        claim.resize(Claim::SIZE, 0);
        let is_owned = has_terms && terms.iter().all(|it| it.features.has(Features::OWNERSHIP));
        Ok(Opening {
            socket,
            claim: Claim::decode(&claim)?,
            claim_size: if is_owned { Claim::SIZE } else { Proof::SIZE },
            handshake,
        })
    }

    /// Ends a handshake.
    pub fn finish(&self, opening: Opening) -> Result<(TcpStream, Opened)> {
        let Opening {
            mut socket,
            mut handshake,
            ..
        } = opening;
        socket.write_all(&bytes_of(&opening.claim)[..opening.claim_size])?;
        ensure!(handshake.poll() == Ok(Step::Receive));
        let answer = handshake.bytes();
        socket.read_exact(answer)?;
        // Tests tell a refusal, which may be unsigned, from a donor that cannot prove itself.
        let (count, verdict) = (answer.len(), Welcome::decode(answer)?.verdict);
        if ![Verdict::Accepted, Verdict::AcceptedPreviousKey].contains(&verdict) {
            return Err(Refused(verdict).into());
        }
        handshake.advance(count);
        let opened = handshake.conclude::<Hmac>(&self.credentials());
        Ok((socket, opened.ok().context("the donor's proof is wrong")?))
    }

    /// Begins the next epoch.
    pub fn connect(&mut self) -> Result<Session> {
        self.hello.epoch += 1;
        let (socket, opened) = self.finish(self.begin(Channel::Control)?)?;
        let Opened {
            welcome, features, ..
        } = opened;
        let key = opened.session_key.0;
        let resumed =
            std::mem::replace(&mut self.hello.session, welcome.session) == welcome.session;
        self.secret = opened.secret.map(|secret| secret.0);
        Ok(Session {
            socket,
            welcome,
            resumed,
            features,
            key,
            to_donor: Signer::new(key),
            from_donor: Signer::new(key),
            rdma: Vec::new(),
        })
    }

    /// Opens a data connection of this epoch.
    pub fn data(&self, channel: Channel) -> Result<Data> {
        Ok(Data(BufReader::with_capacity(
            256 << 10,
            self.finish(self.begin(channel)?)?.0,
        )))
    }
}

/// A handshake that lacks only the client's proof.
#[allow(missing_docs)]
pub struct Opening {
    pub socket: TcpStream,
    pub claim: Claim,
    claim_size: usize,
    handshake: Handshake,
}

/// A control connection.
#[allow(missing_docs)]
pub struct Session {
    pub socket: TcpStream,
    pub welcome: Welcome,
    pub resumed: bool,
    pub features: Features,
    pub key: Key,
    /// The RDMA messages that have come.
    pub rdma: Vec<rdma::ToClient>,
    to_donor: Signer<ToDonor>,
    from_donor: Signer<ToClient>,
}

impl Session {
    /// The next frame to send.
    pub fn seal(&mut self, message: ToDonor) -> [u8; FRAME_SIZE] {
        self.to_donor.seal::<Hmac>(&message)
    }

    /// Sends a message.
    pub fn tell(&mut self, message: ToDonor) -> Result<()> {
        let frame = self.seal(message);
        Ok(self.socket.write_all(&frame)?)
    }

    fn ask(&mut self, message: ToDonor) -> Result<(bool, Load, Vitals)> {
        self.tell(message)?;
        loop {
            match self.from_donor.open::<Hmac>(&receive(&self.socket)?)? {
                ToClient::Pong { load, vitals, .. } => return Ok((true, load, vitals)),
                ToClient::Leased { granted, load, .. } => {
                    return Ok((granted, load, Vitals::default()))
                }
                ToClient::Rdma { message } => self.rdma.push(message),
            }
        }
    }

    /// The donor's load.
    pub fn ping(&mut self) -> Result<Load> {
        Ok(self.ask(ToDonor::Ping { token: 0 })?.1)
    }

    /// The donor's health.
    pub fn vitals(&mut self) -> Result<Vitals> {
        Ok(self.ask(ToDonor::Ping { token: 0 })?.2)
    }

    /// Whether the slab was granted. All earlier orders have been obeyed by then.
    pub fn lease(&mut self, slab: u32) -> Result<bool> {
        Ok(self.ask(ToDonor::Lease { slab })?.0)
    }
}

/// A data connection.
pub struct Data(pub BufReader<TcpStream>);

impl Data {
    /// A request for one frame, without its page.
    pub fn request(op: Op, slab: u32, row: u32) -> Vec<u8> {
        Self::request_for(op, row, &[Address { slab, row }])
    }

    /// A request for several frames, without their pages.
    pub fn request_for(op: Op, id: u32, frames: &[Address]) -> Vec<u8> {
        let head = Count::new(frames.len()).map(|pages| {
            bytes_of(&Request {
                id,
                pages,
                op,
                reserved: 0,
            })
        });
        head.into_iter()
            .chain(frames.iter().map(bytes_of))
            .flatten()
            .collect()
    }

    /// The next reply, with any pages.
    pub fn whole_reply(&mut self) -> Result<(Reply, Vec<u8>)> {
        let reply: Reply = receive(&mut self.0).context("no reply came")?;
        let has_pages = (reply.op, reply.status) == (Op::Read, Status::Done);
        let mut pages = vec![0; usize::from(has_pages) * reply.pages.get() * PAGE_SIZE];
        self.0.read_exact(&mut pages)?;
        Ok((reply, pages))
    }

    /// Sends any bytes.
    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.get_mut().write_all(bytes)?)
    }

    /// The next reply's status, with its page if it has one.
    pub fn reply(&mut self, page: &mut [u8; PAGE_SIZE]) -> Result<Status> {
        let reply: Reply = receive(&mut self.0).context("no reply came")?;
        if (reply.op, reply.status) == (Op::Read, Status::Done) {
            self.0.read_exact(page)?;
        }
        Ok(reply.status)
    }

    /// Fills a frame with one byte.
    pub fn write(&mut self, slab: u32, row: u32, byte: u8) -> Result<Status> {
        self.send(&[Self::request(Op::Write, slab, row), vec![byte; PAGE_SIZE]].concat())?;
        self.reply(&mut [0; PAGE_SIZE])
    }

    /// The byte that fills a frame, or why the donor refused.
    pub fn read(&mut self, slab: u32, row: u32) -> Result<Result<u8, Status>> {
        self.send(&Self::request(Op::Read, slab, row))?;
        let mut page = [0; PAGE_SIZE];
        let status = self.reply(&mut page)?;
        ensure!(page == [page[0]; PAGE_SIZE], "the frame is not of one byte");
        Ok(if status == Status::Done {
            Ok(page[0])
        } else {
            Err(status)
        })
    }
}
