// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor that holds the key, keeps no page, and breaks the protocol in one chosen way. It answers
//! probes truthfully, as a client would otherwise not come to hear the lie.

use crate::{bytes_of, receive, receive_terms, send};
use anyhow::{Context, Result};
use rmp_crypto::{random, Hmac};
use rmp_proto::control::{Load, Signer, ToClient, ToDonor};
use rmp_proto::data::{
    Address, Count, Op, Reply, Request, Status, MAX_PAGES, SCRATCH_PAGES, SCRATCH_SLAB,
};
use rmp_proto::handshake::{
    Challenge, Channel, Features, Hello, Preamble, Proof, Terms, Transcript, Verdict, Version,
    Welcome,
};
use rmp_proto::{rdma, Key, Text, PAGE_SIZE};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// What it does wrong, besides answering every read with the wrong bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Lie {
    WrongPages,
    WrongLength,
    UnknownId,
    RepeatedId,
    WrongOp,
    /// It answers a write before it has taken the pages.
    EarlyAnswer,
    /// It sends part of a reply, and then nothing.
    Truncated,
    Garbage,
    AbsurdLoad,
    /// It sends control messages that nothing asked for.
    Unasked,
    /// It answers pings and nothing else.
    NoLease,
    /// It puts an urgent byte before a reply, at which the kernel stops reading.
    Urgent,
}

impl Lie {
    /// Every one.
    pub const ALL: [Self; 12] = [
        Self::WrongPages,
        Self::WrongLength,
        Self::UnknownId,
        Self::RepeatedId,
        Self::WrongOp,
        Self::EarlyAnswer,
        Self::Truncated,
        Self::Garbage,
        Self::AbsurdLoad,
        Self::Unasked,
        Self::NoLease,
        Self::Urgent,
    ];
}

/// It serves until it is dropped.
pub struct Liar {
    /// Where it listens.
    pub address: SocketAddr,
    lie: Lie,
    key: Key,
    instance: [u8; 16],
    scratch: Mutex<[[u8; PAGE_SIZE]; SCRATCH_PAGES as usize]>,
    told: Arc<AtomicU32>,
    stopped: Arc<AtomicBool>,
}

impl Liar {
    /// Its failure domain, which would clear a terminal's screen and forge a line of a log.
    pub const DOMAIN: &str = "\x1b[2J\nforged\"";

    /// Listens on a free port of `ip`.
    pub fn start(ip: &str, key: Key, lie: Lie) -> Result<Self> {
        let listener = TcpListener::bind((ip, 0))?;
        let liar = Self {
            address: listener.local_addr()?,
            lie,
            key,
            instance: random()?,
            scratch: Mutex::new([[0; PAGE_SIZE]; SCRATCH_PAGES as usize]),
            told: Arc::default(),
            stopped: Arc::default(),
        };
        let server = Arc::new(Self {
            scratch: Mutex::new([[0; PAGE_SIZE]; SCRATCH_PAGES as usize]),
            told: liar.told.clone(),
            stopped: liar.stopped.clone(),
            ..liar
        });
        std::thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !server.stopped.load(Relaxed))
            {
                let server = server.clone();
                std::thread::spawn(move || server.serve(&socket));
            }
        });
        Ok(liar)
    }

    /// How often it has told its lie.
    pub fn told(&self) -> u32 {
        self.told.load(Relaxed)
    }

    fn tells(&self, lie: Lie) -> bool {
        self.told.fetch_add((self.lie == lie).into(), Relaxed);
        self.lie == lie
    }

    fn load(&self, turn: u64) -> Load {
        let (huge, full) = (u64::MAX, u8::MAX);
        match self.tells(Lie::AbsurdLoad) {
            true => Load {
                offer_bytes: huge,
                wanted_bytes: huge * u64::from(turn % 4 == 3),
                spilled_bytes: huge,
                cpu_percent: full * (turn % 2) as u8,
                pressure_percent: full,
                draining: false,
            },
            false => Load {
                offer_bytes: 1 << 40,
                ..Load::default()
            },
        }
    }

    fn serve(&self, socket: &TcpStream) -> Result<()> {
        socket.set_nodelay(true)?;
        let (preamble, hello): (Preamble, Hello) = (receive(socket)?, receive(socket)?);
        let version = Version::of(preamble.version).context("the version is unknown")?;
        // It remembers no session, and so no secret.
        let ours = Terms::OURS.without(Features::OWNERSHIP);
        let terms = receive_terms(socket, version)?.map(|theirs| [theirs, ours]);
        let challenge = Challenge {
            nonce: random()?,
            instance: self.instance,
        };
        send(socket, &preamble)?;
        send(socket, &challenge)?;
        terms.map_or(Ok(()), |[_, ours]| send(socket, &ours))?;
        receive::<Proof>(socket)?;
        let transcript = Transcript::new(&hello, &challenge, terms);
        let domain = Text::new(Self::DOMAIN).unwrap_or_default();
        let welcome = Welcome {
            verdict: Verdict::Accepted,
            session: 1,
            domain,
            rdma: false,
            load: self.load(0),
        };
        send(socket, &welcome)?;
        send(socket, &transcript.donor_proof::<Hmac>(&self.key, &welcome))?;
        match hello.channel {
            Channel::Control => {
                self.serve_control(socket, transcript.session_key::<Hmac>(&self.key))
            }
            _ => self.serve_data(socket),
        }
    }

    fn serve_control(&self, socket: &TcpStream, key: Key) -> Result<()> {
        let (mut input, mut output) = (Signer::<ToDonor>::new(key), Signer::<ToClient>::new(key));
        let mut say = |message| send(socket, &output.seal::<Hmac>(&message));
        for turn in 0.. {
            let load = self.load(turn);
            match input.open::<Hmac>(&receive(socket)?)? {
                ToDonor::Goodbye => break,
                ToDonor::Ping { token } => say(ToClient::Pong {
                    vitals: Default::default(),
                    token: if self.lie == Lie::AbsurdLoad {
                        !token
                    } else {
                        token
                    },
                    load,
                })?,
                ToDonor::Lease { slab } if !self.tells(Lie::NoLease) => say(ToClient::Leased {
                    slab,
                    granted: true,
                    load,
                })?,
                _ => {}
            }
            if self.tells(Lie::Unasked) {
                [0, 1, 7, u32::MAX].into_iter().try_for_each(|slab| {
                    say(ToClient::Leased {
                        slab,
                        granted: turn % 2 == 0,
                        load,
                    })
                })?;
                if turn == 20 {
                    say(ToClient::Rdma {
                        message: rdma::ToClient::Map {
                            slab: u32::MAX,
                            key: 0,
                        },
                    })?;
                }
            }
        }
        Ok(())
    }

    fn answer_probe(
        &self,
        mut socket: &TcpStream,
        reply: &Reply,
        frames: &[Address],
    ) -> Result<()> {
        let mut answer = bytes_of(reply);
        for frame in frames {
            let page = (reply.op == Op::Write)
                .then(|| receive(socket))
                .transpose()?;
            let mut scratch = self.scratch.lock().unwrap_or_else(|it| it.into_inner());
            match page {
                Some(page) => scratch[frame.row as usize] = page,
                None => answer.extend(scratch[frame.row as usize]),
            }
        }
        Ok(socket.write_all(&answer)?)
    }

    fn serve_data(&self, mut socket: &TcpStream) -> Result<()> {
        loop {
            let Request { id, pages, op, .. } = receive(socket)?;
            let mut reply = Reply {
                id,
                pages,
                op,
                status: Status::Done,
            };
            let frames = (0..pages.get()).map(|_| receive(socket));
            let frames = frames.collect::<Result<Vec<Address>>>()?;
            if frames
                .iter()
                .all(|it| it.slab == SCRATCH_SLAB && it.row < SCRATCH_PAGES)
            {
                self.answer_probe(socket, &reply, &frames)?;
                continue;
            }
            let early = op == Op::Write && self.tells(Lie::EarlyAnswer);
            if early {
                send(socket, &reply)?;
            }
            let (taken, given) = if op == Op::Write {
                (PAGE_SIZE, 0)
            } else {
                (0, PAGE_SIZE)
            };
            socket.read_exact(&mut vec![0; pages.get() * taken])?;
            if self.tells(Lie::WrongLength) {
                reply.pages = Count::new(pages.get() % MAX_PAGES + 1).unwrap_or(pages);
            } else if self.tells(Lie::UnknownId) {
                reply.id = [id + 1, u32::MAX, 6143][self.told() as usize % 3];
            } else if self.tells(Lie::WrongOp) {
                reply.op = if op == Op::Read { Op::Write } else { Op::Read };
            }
            let mut bytes = [bytes_of(&reply), vec![0xA5; reply.pages.get() * given]].concat();
            if self.tells(Lie::RepeatedId) {
                bytes = bytes.repeat(2);
            } else if self.tells(Lie::Garbage) {
                bytes = random::<999>()?.to_vec();
            } else if op == Op::Read && self.tells(Lie::Truncated) {
                socket.write_all(&bytes[..bytes.len() / 2])?;
                return Ok(std::io::copy(&mut socket, &mut std::io::sink()).map(drop)?);
            } else if self.tells(Lie::Urgent) {
                socket2::SockRef::from(socket).send_out_of_band(&[0])?;
            } else if op == Op::Read {
                self.tells(Lie::WrongPages);
            }
            if !early {
                socket.write_all(&bytes)?;
            }
        }
    }
}

impl Drop for Liar {
    fn drop(&mut self) {
        self.stopped.store(true, Relaxed);
        // The listener looks at that when a connection comes.
        let _ = TcpStream::connect(self.address);
    }
}
