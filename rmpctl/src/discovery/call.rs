// SPDX-License-Identifier: MIT OR GPL-2.0

//! One connection to a donor from user space, and its handshake.

use crate::system::control::Answer;
use rmp_crypto::{random, Hmac};
use rmp_proto::{
    abi::{Cause, Refusal},
    handshake::{
        Challenge, Channel, Hello, Identity, Preamble, Terms, Transcript, Verdict, Version,
        Welcome, MAGIC,
    },
    ownership::{Credentials, RebootToken},
    Key, Tag, Text, Wire, MIN_SLAB_PAGES,
};
use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    time::{Duration, Instant},
};

pub fn refusal(cause: Cause, detail: u64) -> Refusal {
    Refusal { cause, detail }
}

fn unreachable(error: io::Error) -> Refusal {
    let errno = match error.kind() {
        ErrorKind::UnexpectedEof => libc::ECONNRESET,
        ErrorKind::WouldBlock | ErrorKind::TimedOut => libc::ETIMEDOUT,
        _ => error.raw_os_error().unwrap_or(libc::EIO),
    };
    refusal(Cause::Unreachable, errno as u64)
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

/// What has been said before the proofs.
pub struct Opening {
    pub version: Version,
    pub challenge: Challenge,
    pub transcript: Transcript,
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
        call.send(hello.open(version, &mut [0; Hello::OPENING]))?;
        let theirs: Preamble = call.receive()?;
        match Version::of(theirs.version) {
            _ if theirs.magic != MAGIC => return Err(refusal(Cause::NotADonor, 0)),
            Some(same) if same == version => {}
            Some(Version::First) => return Self::open(at, hello, Version::First, deadline),
            _ => return Err(refusal(Cause::WrongVersion, theirs.version.into())),
        }
        let challenge = call.receive()?;
        let terms = match version {
            Version::First => None,
            Version::Second => Some([Terms::OURS, call.receive()?]),
        };
        let opening = Opening {
            version,
            challenge,
            transcript: Transcript::new(&hello, &challenge, terms),
        };
        Ok((call, opening))
    }

    /// Ends the handshake. `session` is the one that it joins, with its secret, if that has one.
    pub fn prove(
        &mut self,
        transcript: &mut Transcript,
        key: &Key,
        session: Option<(u64, &Key)>,
    ) -> Answer<Welcome> {
        let credentials = Credentials {
            current: key,
            previous: None,
            session,
        };
        let claim = credentials.claim::<Hmac>(transcript, RebootToken::default());
        self.send(&bytes(&claim)[..transcript.claim_size()])?;
        let (welcome, tag): (Welcome, Tag) = (self.receive()?, self.receive()?);
        let proven = credentials.verify::<Hmac>(transcript, &welcome, &tag);
        proven.ok_or(refusal(Cause::WrongKey, 0))?;
        match welcome.verdict {
            Verdict::Accepted => Ok(welcome),
            verdict => Err(refusal(Cause::TurnedAway, verdict as u64)),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> Answer<()> {
        let limit = Some(left(self.deadline));
        self.socket.set_write_timeout(limit).map_err(unreachable)?;
        self.socket.write_all(bytes).map_err(unreachable)
    }

    pub fn receive<T: Wire>(&mut self) -> Answer<T> {
        let (mut bytes, mut filled) = (vec![0; T::SIZE], 0);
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
        T::decode(&bytes).map_err(|_| refusal(Cause::NotADonor, 0))
    }
}

pub fn bytes<T: Wire>(message: &T) -> Vec<u8> {
    let mut bytes = vec![0; T::SIZE];
    message.put(&mut &mut bytes[..]);
    bytes
}
