// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes new connections through the handshake. Until one has proved a key, it costs a descriptor
//! and a few hundred bytes.

use crate::donor::{Donor, MOST_SESSIONS};
use crate::memory::spill::disk::Urgency;
use crate::net::{control, data};
use crate::process;
use crate::session::opening::{Opening, Outcome};
use crate::session::{Contact, Origin};
use anyhow::Result;
use mio::{Events, Interest, Poll, Token};
use rmp_crypto::Hmac;
use rmp_proto::handshake::{Channel, Features, Hello, Transcript, Verdict, Welcome};
use rmp_proto::ownership::{connection_key, Claim};
use rmp_proto::{Crypto, Key, Tag, Text, Wire};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Handshakes at once. A further one pushes out the oldest from the address that has most.
const MOST_PENDING: usize = 512;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// Authenticated connections at once: three for each session, and some on their way in or out.
const CONNECTIONS_OF_SESSION: usize = 4;
const MOST_CONNECTIONS: usize = CONNECTIONS_OF_SESSION * MOST_SESSIONS;
/// How long a client may leave a reply unread.
const SEND_LIMIT: Duration = Duration::from_secs(10);
/// All clients may reconnect at once, and one that finds the queue full waits for a second.
const BACKLOG: i32 = MOST_CONNECTIONS as i32;
const ACCEPTS_IN_TURN: usize = 64;
const LISTENER: Token = Token(0);

/// A connection that has proved a key.
pub struct Caller {
    pub socket: Arc<TcpStream>,
    /// Counts connections in the order in which they were accepted.
    pub arrival: usize,
    pub address: SocketAddr,
    pub hello: Hello,
    pub key: Key,
    pub key_name: String,
    verdict: Verdict,
    transcript: Transcript,
    claim: Claim,
}

impl Caller {
    /// Whether it has proved this key, which need no longer be in the key file.
    pub fn holds(&self, key: &Key) -> bool {
        let expected = self.transcript.client_proof::<Hmac>(key);
        let proof = &self.claim.proof;
        Hmac::equal(&expected, &proof.current) || Hmac::equal(&expected, &proof.previous)
    }

    /// Whether it has named a session's leases, and has proved the session's secret if there is one.
    pub fn resumes(&self, contact: &Contact) -> bool {
        let is_proved = |secret: Key| {
            let expected = self.transcript.owner_proof::<Hmac>(&secret);
            Hmac::equal(&expected, &self.claim.owner)
        };
        self.hello.session == contact.id && contact.secret.is_none_or(is_proved)
    }

    pub fn origin(&self) -> Origin {
        Origin {
            address: self.address.ip().to_canonical(),
            name: self.hello.name,
            token: self.claim.token,
            local: self.socket.local_addr().ok(),
            former_nat: None,
        }
    }

    /// The secret of a session that it begins.
    pub fn session_secret(&self) -> Option<Key> {
        self.transcript.session_secret::<Hmac>(&self.key)
    }

    /// What is signed for it is signed under this, once it is admitted to a session.
    pub fn connection_key(&self, contact: &Contact) -> Key {
        let secret = contact.secret.filter(|_| self.hello.session == contact.id);
        connection_key::<Hmac>(&self.key, secret.as_ref())
    }

    pub fn session_key(&self, contact: &Contact) -> Key {
        let key = self.connection_key(contact);
        self.transcript.session_key::<Hmac>(&key)
    }

    pub fn features(&self) -> Features {
        self.transcript.features()
    }

    fn refuse(&self, verdict: Verdict) -> io::Result<()> {
        self.welcome(&refusal(verdict), &self.key)
    }

    fn welcome(&self, welcome: &Welcome, key: &Key) -> io::Result<()> {
        let tag = self.transcript.donor_proof::<Hmac>(key, welcome);
        (&*self.socket).write_all(&[&welcome.encode::<{ Welcome::SIZE }>()[..], &tag].concat())
    }

    fn serve(&self, donor: &Donor) -> io::Result<()> {
        self.socket.set_nonblocking(false)?;
        self.socket.set_write_timeout(Some(SEND_LIMIT))?;
        let (session, epoch) = match donor.admit(self) {
            Ok(admitted) => admitted,
            Err(verdict) => return self.refuse(verdict),
        };
        let Some(working) = epoch.join(self.hello.channel, &self.socket) else {
            return self.refuse(Verdict::StaleEpoch);
        };
        let (id, key) = {
            let contact = session.contact.lock();
            (contact.id, self.connection_key(&contact))
        };
        let welcome = Welcome {
            verdict: self.verdict,
            session: id,
            domain: donor.domain,
            rdma: donor.settings().rdma,
            load: donor.load(&session),
        };
        let ending = self
            .welcome(&welcome, &key)
            .and_then(|()| match self.hello.channel {
                Channel::Control => control::serve(donor, &session, &epoch, &self.socket),
                Channel::Fault => {
                    data::serve(donor, &session, &epoch, &self.socket, Urgency::Fault)
                }
                Channel::Bulk => {
                    process::wait_for_turns();
                    data::serve(donor, &session, &epoch, &self.socket, Urgency::Bulk)
                }
            });
        if let Some(error) = ending.as_ref().err().filter(|_| !epoch.is_cut()) {
            log!("{session} is cut off: {error}");
        }
        epoch.cut();
        drop(working);
        match (self.hello.channel, ending) {
            (Channel::Control, Ok(())) => donor.free_if(&session, || {
                let current = session.contact.lock().epoch.clone()?;
                Arc::ptr_eq(&current, &epoch).then_some("which has left")
            }),
            (Channel::Control, Err(_)) => epoch.end(),
            _ => {}
        }
        Ok(())
    }
}

fn refusal(verdict: Verdict) -> Welcome {
    Welcome {
        verdict,
        session: 0,
        domain: Text::default(),
        rdma: false,
        load: Default::default(),
    }
}

struct Pending {
    socket: mio::net::TcpStream,
    address: SocketAddr,
    since: Instant,
    opening: Opening,
}

impl Pending {
    fn authenticate(
        mut self,
        donor: &Donor,
        arrival: usize,
        (hello, transcript): (Hello, Transcript),
        claim: Claim,
    ) -> io::Result<Caller> {
        let settings = donor.settings();
        let proved = |(tag, verdict): (Tag, Verdict)| {
            let mut keys = settings.keys.keys().iter();
            Some((
                keys.find(|key| Hmac::equal(&tag, &transcript.client_proof::<Hmac>(key.secret())))?,
                verdict,
            ))
        };
        let tags = [
            (claim.proof.current, Verdict::Accepted),
            (claim.proof.previous, Verdict::AcceptedPreviousKey),
        ];
        let Some((key, verdict)) = tags.into_iter().find_map(proved) else {
            self.socket
                .write_all(&refusal(Verdict::WrongKey).encode::<{ Welcome::SIZE + Tag::SIZE }>())?;
            return Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "it holds none of the keys",
            ));
        };
        let (key, key_name) = (*key.secret(), key.name.clone());
        Ok(Caller {
            socket: Arc::new(self.socket.into()),
            arrival,
            address: self.address,
            hello,
            key,
            key_name,
            verdict,
            transcript,
            claim,
        })
    }
}

struct Gate {
    poll: Poll,
    listener: mio::net::TcpListener,
    /// Tokens count up, so the first is the oldest.
    pending: BTreeMap<Token, Pending>,
    newest: usize,
    /// Each connection's thread has a clone.
    threads: Arc<()>,
}

pub fn start(donor: &Arc<Donor>, listener: TcpListener) -> Result<()> {
    listener.set_nonblocking(true)?;
    socket2::SockRef::from(&listener).listen(BACKLOG)?;
    let (poll, mut listener) = (Poll::new()?, mio::net::TcpListener::from_std(listener));
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut gate = Gate {
        poll,
        listener,
        pending: BTreeMap::new(),
        newest: 0,
        threads: Arc::new(()),
    };
    crate::spawn("gate", donor, move |donor| gate.run(donor))
}

impl Gate {
    fn run(&mut self, donor: &Arc<Donor>) {
        let (mut events, mut more) = (Events::with_capacity(MOST_PENDING), false);
        loop {
            let _ = self.poll.poll(
                &mut events,
                Some(if more {
                    Duration::ZERO
                } else {
                    HANDSHAKE_LIMIT / 5
                }),
            );
            events
                .iter()
                .for_each(|event| self.advance(donor, event.token()));
            more = (0..ACCEPTS_IN_TURN).all(|_| self.accept(donor));
            while let Some(oldest) = self
                .pending
                .first_entry()
                .filter(|oldest| oldest.get().since.elapsed() > HANDSHAKE_LIMIT)
            {
                turn_away(donor, oldest.remove().address, &ErrorKind::TimedOut.into());
            }
        }
    }

    /// Returns whether another connection may be waiting.
    fn accept(&mut self, donor: &Donor) -> bool {
        match self.listener.accept() {
            Ok((socket, address)) => {
                if self.pending.len() >= MOST_PENDING {
                    self.push_out(donor);
                }
                if let Err(error) = self.begin(socket, address) {
                    turn_away(donor, address, &error);
                }
                true
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            // The daemon is stopping, and has shut the socket down.
            Err(error) if error.kind() == ErrorKind::InvalidInput => false,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => true,
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) && self.push_out(donor) => {
                true
            }
            Err(error) => {
                log!(Stranger: "cannot accept a connection: {error}");
                false
            }
        }
    }

    /// Ends the oldest handshake from the address that has most, and returns whether there was one.
    fn push_out(&mut self, donor: &Donor) -> bool {
        let mut crowds = BTreeMap::new();
        for (&token, pending) in &self.pending {
            let crowd = crowds.entry(pending.address.ip());
            crowd.or_insert((0, Reverse(token))).0 += 1;
        }
        let oldest = crowds.into_values().max();
        let pending = oldest.and_then(|(_, Reverse(token))| self.pending.remove(&token));
        let why = io::Error::other("too many handshakes are under way");
        pending
            .inspect(|pending| turn_away(donor, pending.address, &why))
            .is_some()
    }

    fn begin(&mut self, mut socket: mio::net::TcpStream, address: SocketAddr) -> io::Result<()> {
        self.newest += 1;
        socket.set_nodelay(true)?;
        self.poll
            .registry()
            .register(&mut socket, Token(self.newest), Interest::READABLE)?;
        let pending = Pending {
            socket,
            address,
            since: Instant::now(),
            opening: Opening::new(),
        };
        self.pending.insert(Token(self.newest), pending);
        Ok(())
    }

    fn advance(&mut self, donor: &Arc<Donor>, token: Token) {
        let Some(outcome) = self.pending.get_mut(&token).and_then(|pending| {
            let socket = &mut pending.socket;
            pending.opening.advance(socket, donor.instance).transpose()
        }) else {
            return;
        };
        let Some(mut pending) = self.pending.remove(&token) else {
            return;
        };
        let address = pending.address;
        let started = outcome.and_then(|outcome| {
            let Outcome::Claimed(said, claim) = outcome else {
                return Ok(());
            };
            self.poll.registry().deregister(&mut pending.socket)?;
            let caller = pending.authenticate(donor, token.0, *said, claim)?;
            let threads = Arc::strong_count(&self.threads);
            if threads > MOST_CONNECTIONS
                || !donor.has_room_for(threads.div_ceil(CONNECTIONS_OF_SESSION))
            {
                caller.refuse(Verdict::Busy)?;
                return Err(io::Error::other("there are too many connections"));
            }
            let (donor, counted) = (donor.clone(), self.threads.clone());
            crate::thread("connection")
                .spawn(move || (caller.serve(&donor), counted).0)
                .map(drop)
        });
        // A probe that only connects and hangs up is no news.
        if let Some(error) = started
            .err()
            .filter(|error| error.kind() != ErrorKind::UnexpectedEof)
        {
            turn_away(donor, address, &error);
        }
    }
}

fn turn_away(donor: &Donor, address: SocketAddr, why: &io::Error) {
    donor.refused_connections.fetch_add(1, Relaxed);
    log!(Stranger: "turned away {address}: {why}");
}
