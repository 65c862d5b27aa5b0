// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes new connections through the handshake. Until one has proved a key, it costs a descriptor
//! and a few hundred bytes.

use crate::donor::Donor;
use crate::limits::{ACCEPTS_IN_TURN, HANDSHAKE_LIMIT, MOST_CONNECTIONS, MOST_PENDING};
use crate::net::admission::Admission;
use anyhow::Result;
use mio::{Events, Interest, Poll, Token};
use rmp_session::{Opening, Outcome};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::sync::{atomic::Ordering::Relaxed, Arc};
use std::time::{Duration, Instant};

const LISTENER: Token = Token(0);

struct Pending {
    socket: mio::net::TcpStream,
    address: SocketAddr,
    since: Instant,
    opening: Opening,
}

struct Gate {
    poll: Poll,
    listener: mio::net::TcpListener,
    /// Tokens count up, so the first is the oldest.
    pending: BTreeMap<Token, Pending>,
    newest: usize,
    admission: Arc<Admission>,
}

pub fn start(donor: &Arc<Donor>, listener: TcpListener, admission: Arc<Admission>) -> Result<()> {
    listener.set_nonblocking(true)?;
    // All clients may reconnect at once, and one that finds the queue full waits for a second.
    socket2::SockRef::from(&listener).listen(MOST_CONNECTIONS as i32)?;
    let (poll, mut listener) = (Poll::new()?, mio::net::TcpListener::from_std(listener));
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut gate = Gate {
        poll,
        listener,
        pending: BTreeMap::new(),
        newest: 0,
        admission,
    };
    crate::spawn("gate", donor, move |donor| gate.run(donor))
}

impl Gate {
    fn run(&mut self, donor: &Donor) {
        let (mut events, mut more) = (Events::with_capacity(MOST_PENDING), false);
        loop {
            let patience = if more {
                Duration::ZERO
            } else {
                HANDSHAKE_LIMIT / 5
            };
            let _ = self.poll.poll(&mut events, Some(patience));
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
            opening: Opening::new(self.newest, address, socket.local_addr().ok()),
            socket,
            address,
            since: Instant::now(),
        };
        self.pending.insert(Token(self.newest), pending);
        Ok(())
    }

    fn advance(&mut self, donor: &Donor, token: Token) {
        let Some(outcome) = self.pending.get_mut(&token).and_then(|pending| {
            let socket = &mut pending.socket;
            pending.opening.advance(donor, socket).transpose()
        }) else {
            return;
        };
        let Some(mut pending) = self.pending.remove(&token) else {
            return;
        };
        let address = pending.address;
        let started = outcome.and_then(|outcome| {
            let Outcome::Proved(caller) = outcome else {
                return Ok(());
            };
            self.poll.registry().deregister(&mut pending.socket)?;
            self.admission.add(caller, pending.socket.into())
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
