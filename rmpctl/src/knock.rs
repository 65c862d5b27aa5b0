// SPDX-License-Identifier: MIT OR GPL-2.0

//! Asking a donor about itself from user space, without adding it to a device.

use crate::control::Answer;
use rmp_config::{random, Hmac};
use rmp_proto::{
    abi::{Cause, Refusal},
    control::{Signer, ToDonor},
    handshake::{
        Challenge, Channel, Hello, Identity, Preamble, Proof, Transcript, Verdict, Version,
        Welcome, MAGIC,
    },
    Crypto, Key, Tag, Text, Wire, MIN_SLAB_PAGES,
};
use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    time::{Duration, Instant},
};

/// Stands for one run of a daemon, at whichever of its addresses.
pub type Instance = [u8; 16];

fn refusal(cause: Cause, detail: u64) -> Refusal {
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

struct Call {
    socket: TcpStream,
    deadline: Instant,
}

impl Call {
    /// Goes as far as the challenge. A donor takes no note of a caller that hangs up then.
    fn open(at: SocketAddr, limit: Duration) -> Answer<(Self, Hello, Challenge)> {
        let deadline = Instant::now() + limit;
        let socket = TcpStream::connect_timeout(&at, limit).map_err(unreachable)?;
        let _ = socket.set_nodelay(true);
        let mut call = Self { socket, deadline };
        let no_random = |_| unreachable(ErrorKind::Other.into());
        // With this machine's own identity, it would put a live device's session in doubt.
        let stranger = random().map_err(no_random)?;
        let hello = Hello {
            nonce: random().map_err(no_random)?,
            channel: Channel::Control,
            identity: Identity {
                machine: stranger,
                device: 0,
                incarnation: stranger,
            },
            epoch: 1,
            session: 0,
            slab_pages: MIN_SLAB_PAGES,
            name: Text::new("rmpctl doctor").unwrap_or_default(),
        };
        call.send(&[bytes(&Version::First.preamble()), bytes(&hello)].concat())?;
        match call.receive()? {
            Preamble {
                magic: MAGIC,
                version: 1,
            } => {}
            Preamble {
                magic: MAGIC,
                version,
            } => return Err(refusal(Cause::WrongVersion, version.into())),
            _ => return Err(refusal(Cause::NotADonor, 0)),
        }
        let challenge = call.receive()?;
        Ok((call, hello, challenge))
    }

    fn send(&mut self, bytes: &[u8]) -> Answer<()> {
        self.socket.write_all(bytes).map_err(unreachable)
    }

    fn receive<T: Wire>(&mut self) -> Answer<T> {
        let (mut bytes, mut filled) = (vec![0; T::SIZE], 0);
        while filled < bytes.len() {
            let left = self.deadline.saturating_duration_since(Instant::now());
            let limit = Some(left.max(Duration::from_millis(1)));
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

fn bytes<T: Wire>(message: &T) -> Vec<u8> {
    let mut bytes = vec![0; T::SIZE];
    message.put(&mut &mut bytes[..]);
    bytes
}

/// Whether a donor answers, and which. Nothing is proved either way.
pub fn knock(at: SocketAddr, limit: Duration) -> Answer<Instance> {
    Call::open(at, limit).map(|(_, _, challenge)| challenge.instance)
}

/// Proves the key to a donor, hears what it offers, and leaves.
pub fn visit(at: SocketAddr, key: &Key, limit: Duration) -> Answer<(Instance, Welcome)> {
    let (mut call, hello, challenge) = Call::open(at, limit)?;
    let transcript = Transcript::new(&hello, &challenge, None);
    call.send(&bytes(&Proof {
        current: transcript.client_proof::<Hmac>(key),
        previous: Tag::default(),
    }))?;
    let (welcome, tag): (Welcome, Tag) = (call.receive()?, call.receive()?);
    if !Hmac::equal(&tag, &transcript.donor_proof::<Hmac>(key, &welcome)) {
        return Err(refusal(Cause::WrongKey, 0));
    }
    if welcome.verdict != Verdict::Accepted {
        return Err(refusal(Cause::TurnedAway, welcome.verdict as u64));
    }
    let mut signer = Signer::new(transcript.session_key::<Hmac>(key));
    call.send(&signer.seal::<Hmac>(&ToDonor::Goodbye))?;
    Ok((challenge.instance, welcome))
}
