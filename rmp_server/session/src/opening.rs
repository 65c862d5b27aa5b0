// SPDX-License-Identifier: MIT OR GPL-2.0

//! The donor's side of a handshake up to the client's proof, in either version of the protocol.

use crate::{Caller, Host};
use rmp_proto::handshake::{
    Challenge, Hello, Preamble, Terms, Transcript, Verdict, Version, Welcome, MAGIC,
};
use rmp_proto::{ownership::Claim, Tag, Wire};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;

/// What a client is told to speak, if it has spoken anything else.
const LATEST: Version = Version::Second;

/// What the client sends next.
enum Awaited {
    Preamble,
    Hello(Version),
    Proof(Box<(Hello, Transcript)>),
}

const _: () = assert!(Claim::SIZE <= Hello::SIZE + Terms::SIZE);

pub struct Opening {
    arrival: usize,
    /// The client's address, and where its call has arrived.
    ends: (SocketAddr, Option<SocketAddr>),
    awaited: Awaited,
    bytes: [u8; Hello::SIZE + Terms::SIZE],
    filled: usize,
}

/// How an opening has ended, if not in an error.
pub enum Outcome<H> {
    Proved(Box<Caller<H>>),
    /// The client has a later version than it spoke, and has been told to call again in that.
    Redirected,
}

fn invalid(what: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.to_string())
}

fn name_latest(socket: &mut (impl Read + Write)) -> io::Result<()> {
    socket.write_all(&LATEST.preamble().encode::<{ Preamble::SIZE }>())?;
    // Closing with bytes unread would reset the connection, and lose the answer.
    let _ = socket.read(&mut [0; 4096]);
    Ok(())
}

impl Opening {
    /// `arrival` counts connections in the order in which they were accepted.
    pub fn new(arrival: usize, peer: SocketAddr, local: Option<SocketAddr>) -> Self {
        Self {
            arrival,
            ends: (peer, local),
            awaited: Awaited::Preamble,
            bytes: [0; Hello::SIZE + Terms::SIZE],
            filled: 0,
        }
    }

    /// Reads what has come. The replies are so short that they always fit in a new socket.
    pub fn advance<H: Host>(
        &mut self,
        host: &H,
        socket: &mut (impl Read + Write),
    ) -> io::Result<Option<Outcome<H>>> {
        loop {
            let wanted = match &self.awaited {
                Awaited::Preamble => Preamble::SIZE,
                Awaited::Hello(version) => Hello::SIZE + version.terms_size(),
                Awaited::Proof(said) => said.1.claim_size(),
            };
            while self.filled < wanted {
                match socket.read(&mut self.bytes[self.filled..wanted]) {
                    Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                    Ok(count) => self.filled += count,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                    Err(error) => return Err(error),
                }
            }
            self.filled = 0;
            let input = &mut &self.bytes[..wanted];
            self.awaited = match std::mem::replace(&mut self.awaited, Awaited::Preamble) {
                Awaited::Preamble => {
                    let Preamble { magic, version } = Preamble::take(input).map_err(invalid)?;
                    if magic != MAGIC {
                        return Err(invalid("it is not an rmp client"));
                    }
                    let Some(version) = Version::of(version) else {
                        name_latest(socket)?;
                        return Err(invalid(format!(
                            "it speaks version {version} of the protocol"
                        )));
                    };
                    Awaited::Hello(version)
                }
                Awaited::Hello(version) => {
                    let hello = Hello::take(input).map_err(invalid)?;
                    let terms = match version {
                        Version::First if hello.has_fallen_back() => {
                            return name_latest(socket).map(|()| Some(Outcome::Redirected))
                        }
                        Version::First => None,
                        Version::Second => {
                            Some([Terms::take(input).map_err(invalid)?, Terms::OURS])
                        }
                    };
                    let challenge = Challenge {
                        nonce: host.random()?,
                        instance: host.rules().instance,
                    };
                    let answer = [
                        &version.preamble().encode::<{ Preamble::SIZE }>()[..],
                        &challenge.encode::<{ Challenge::SIZE }>(),
                        &Terms::OURS.encode::<{ Terms::SIZE }>()[..version.terms_size()],
                    ];
                    socket.write_all(&answer.concat())?;
                    let transcript = Transcript::new(&hello, &challenge, terms);
                    Awaited::Proof(Box::new((hello, transcript)))
                }
                Awaited::Proof(mut said) => {
                    // What a client without the feature leaves out counts as zeros.
                    self.bytes[wanted..].fill(0);
                    let claim = Claim::decode(&self.bytes).map_err(invalid)?;
                    said.1.add_token(claim.token);
                    let Some(caller) = Caller::new(host, self.arrival, self.ends, *said, claim)
                    else {
                        let refusal = crate::caller::refusal(Verdict::WrongKey);
                        socket.write_all(&refusal.encode::<{ Welcome::SIZE + Tag::SIZE }>())?;
                        let why = "it holds none of the keys";
                        return Err(io::Error::new(ErrorKind::PermissionDenied, why));
                    };
                    return Ok(Some(Outcome::Proved(Box::new(caller))));
                }
            };
        }
    }
}
