// SPDX-License-Identifier: MIT OR GPL-2.0

//! One connection to a donor from user space, and its handshake.

use crate::system::control::Answer;
use rmp_crypto::{random, Hmac};
use rmp_link::handshake::{other_version, Handshake, Opened, Step};
use rmp_proto::{
    abi::{Cause, Refusal},
    handshake::{Channel, Hello, Identity, Version},
    ownership::{Credentials, RebootToken},
    Key, Text, Wire, MIN_SLAB_PAGES,
};
use rustix::io::Errno;
use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    time::{Duration, Instant},
};

fn unreachable(error: io::Error) -> Refusal {
    let errno = match error.kind() {
        ErrorKind::UnexpectedEof => Errno::CONNRESET,
        ErrorKind::WouldBlock | ErrorKind::TimedOut => Errno::TIMEDOUT,
        _ => Errno::from_io_error(&error).unwrap_or(Errno::IO),
    };
    Cause::Unreachable.with(errno.raw_os_error().unsigned_abs())
}

fn fresh<const N: usize>() -> Answer<[u8; N]> {
    random().map_err(|_| unreachable(ErrorKind::Other.into()))
}

/// A socket takes no limit of zero.
fn left(deadline: Instant) -> Duration {
    let left = deadline.saturating_duration_since(Instant::now());
    left.max(Duration::from_millis(1))
}

/// Opens a session as a stranger, as this machine's own identity would put a live one in doubt.
pub fn stranger() -> Answer<Hello> {
    let machine = fresh()?;
    Ok(Hello {
        nonce: [0; 32],
        channel: Channel::Control,
        identity: Identity {
            machine,
            device: 0,
            incarnation: machine,
        },
        epoch: 1,
        session: 0,
        slab_pages: MIN_SLAB_PAGES,
        name: Text::new("rmpctl doctor").unwrap_or_default(),
    })
}

pub struct Call {
    socket: TcpStream,
    pub deadline: Instant,
}

/// A handshake that has got as far as the challenge.
pub struct Opening {
    pub version: Version,
    pub instance: [u8; 16],
    handshake: Handshake,
}

impl Call {
    /// Goes as far as the challenge, in this version or else the first. A donor takes no note of a
    /// caller that hangs up then.
    pub fn open(
        at: SocketAddr,
        mut hello: Hello,
        version: Version,
        deadline: Instant,
    ) -> Answer<(Self, Opening)> {
        let socket = TcpStream::connect_timeout(&at, left(deadline)).map_err(unreachable)?;
        let _ = socket.set_nodelay(true);
        let mut call = Self { socket, deadline };
        hello.nonce = fresh()?;
        let mut handshake = Handshake::new(hello, version);
        match call.advance(&mut handshake) {
            Ok(Step::Prove(instance)) => Ok((
                call,
                Opening {
                    version,
                    instance,
                    handshake,
                },
            )),
            Ok(_) => Err(Cause::NotADonor.into()),
            Err(why) if other_version(why) == Some(Version::First) => {
                Self::open(at, hello, Version::First, deadline)
            }
            Err(why) => Err(why),
        }
    }

    /// Ends the handshake. `joined` is the control connection of the session that it joins.
    pub fn prove(
        &mut self,
        opening: Opening,
        key: &Key,
        joined: Option<&Opened>,
    ) -> Answer<Opened> {
        let mut handshake = opening.handshake;
        let credentials = Credentials {
            current: key,
            previous: None,
            session: joined.and_then(|it| Some((it.welcome.session, &it.secret.as_ref()?.0))),
        };
        handshake.prove::<Hmac>(&credentials, RebootToken::default());
        self.advance(&mut handshake)?;
        handshake.conclude::<Hmac>(&credentials)
    }

    /// Moves a handshake's bytes until it needs something else.
    fn advance(&mut self, handshake: &mut Handshake) -> Answer<Step> {
        loop {
            match handshake.poll()? {
                Step::Send => self.send(handshake.bytes())?,
                Step::Receive => self.fill(handshake.bytes())?,
                other => return Ok(other),
            }
            handshake.advance(usize::MAX);
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> Answer<()> {
        let limit = Some(left(self.deadline));
        self.socket.set_write_timeout(limit).map_err(unreachable)?;
        self.socket.write_all(bytes).map_err(unreachable)
    }

    pub fn fill(&mut self, bytes: &mut [u8]) -> Answer<()> {
        let mut filled = 0;
        while filled < bytes.len() {
            let limit = Some(left(self.deadline));
            self.socket.set_read_timeout(limit).map_err(unreachable)?;
            match self.socket.read(&mut bytes[filled..]) {
                Ok(0) => return Err(unreachable(ErrorKind::UnexpectedEof.into())),
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(unreachable(error)),
            }
        }
        Ok(())
    }
}

pub fn bytes<T: Wire>(message: &T) -> Vec<u8> {
    let mut bytes = vec![0; T::SIZE];
    message.put(&mut &mut bytes[..]);
    bytes
}
