// SPDX-License-Identifier: MIT OR GPL-2.0

//! Asking a donor about itself from user space, without adding it to a device.

use crate::{
    discovery::call::{bytes, stranger, Call},
    settings::PAGE,
    system::control::Answer,
};
use rmp_crypto::Hmac;
use rmp_link::Errno;
use rmp_proto::{
    abi::Cause,
    control::{Signer, ToDonor, FRAME_SIZE},
    data::{Address, Count, Op, Reply, Request, Status, SCRATCH_PAGES, SCRATCH_SLAB},
    handshake::{Channel, Features, Hello, Version, Welcome},
    Key, Wire,
};
use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

/// For the pages of a probe to go out and come back, and then for each last word.
const PROBE_LIMIT: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 3 });
const PROBE_BYTES: usize = SCRATCH_PAGES as usize * PAGE as usize;

/// Stands for one run of a daemon, at whichever of its addresses.
pub type Instance = [u8; 16];

/// Whether a donor answers, and which. Nothing is proved either way.
pub fn probe(at: SocketAddr, limit: Duration) -> Answer<Instance> {
    let (_, opening) = Call::open(at, stranger()?, Version::Second, Instant::now() + limit)?;
    Ok(opening.instance)
}

#[derive(Debug)]
pub struct Visit {
    pub instance: Instance,
    pub welcome: Welcome,
    pub features: Features,
}

/// Proves the key to a donor, hears what it offers, sees that pages get through, and leaves.
pub fn visit(at: SocketAddr, key: &Key, limit: Duration) -> Answer<Visit> {
    let hello = stranger()?;
    let (mut control, opening) = Call::open(at, hello, Version::Second, Instant::now() + limit)?;
    let version = opening.version;
    let opened = control.prove(opening, key, None)?;
    let mut signer = Signer::new(opened.session_key.0);

    let hello = Hello {
        channel: Channel::Bulk,
        session: opened.welcome.session,
        ..hello
    };
    let mut bulk = None;
    let mut outcome =
        Call::open(at, hello, version, Instant::now() + limit).and_then(|(call, opening)| {
            let call = bulk.insert(call);
            call.prove(opening, key, Some(&opened))?;
            call.deadline = Instant::now() + PROBE_LIMIT;
            probe_pages(call, opened.features)
        });
    control.deadline = Instant::now() + PROBE_LIMIT;
    if outcome == Err(Errno::ETIMEDOUT.into()) {
        // The path is to blame only if small packets still get through.
        let ping = control.send(&signer.seal::<Hmac>(&ToDonor::Ping { token: 0 }));
        if ping
            .and_then(|()| control.fill(&mut [0; FRAME_SIZE]))
            .is_ok()
        {
            outcome = Err(Errno::EMSGSIZE.into());
        }
    }
    // If the bulk connection closed first, the donor would keep the session for a reconnection.
    if control
        .send(&signer.seal::<Hmac>(&ToDonor::Goodbye))
        .is_ok()
    {
        let _hung_up = control.fill(&mut [0]);
    }
    drop(bulk);
    outcome.map(|()| Visit {
        instance: opened.instance,
        welcome: opened.welcome,
        features: opened.features,
    })
}

/// Sends pages each way. A donor without a scratch slab refuses them, but only once it has them all.
fn probe_pages(call: &mut Call, features: Features) -> Answer<()> {
    let has_scratch = features.has(Features::PROBES);
    let expected = if has_scratch {
        Status::Done
    } else {
        Status::NoSuchFrame
    };
    let mut transfer = |op, pages: &[u8]| {
        let mut message = bytes(&Request {
            id: 0,
            pages: Count::new(SCRATCH_PAGES as usize).unwrap_or(Count::ONE),
            op,
            reserved: 0,
        });
        let slab = SCRATCH_SLAB;
        message.extend((0..SCRATCH_PAGES).flat_map(|row| bytes(&Address { slab, row })));
        call.send(&[&message, pages].concat())?;
        let mut head = [0; Reply::SIZE];
        call.fill(&mut head)?;
        match Reply::decode(&head).map_err(|_| Cause::NotADonor)? {
            reply if reply.op == op && reply.status == expected => Answer::Ok(()),
            _ => Err(Errno::EPROTO.into()),
        }
    };
    transfer(Op::Write, &[0; PROBE_BYTES])?;
    if has_scratch {
        transfer(Op::Read, &[])?;
        call.fill(&mut [0; PROBE_BYTES])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use rmp_proto::{
        handshake::{Challenge, Preamble, Terms, Transcript, Verdict},
        ownership::{connection_key, Claim},
        Text,
    };
    use std::{
        io::{self, Read, Write},
        net::{TcpListener, TcpStream},
        sync::mpsc::{channel, Receiver, Sender},
        sync::{Arc, OnceLock},
        thread,
    };

    const KEY: Key = [7; 32];
    const LIMIT: Duration = Duration::from_secs(20);

    #[derive(Clone, Copy, PartialEq)]
    enum Path {
        Clear,
        DropsWrites,
        DropsReads,
        /// It passes nothing after the handshakes.
        Dies,
    }

    fn take<T: Wire>(socket: &mut TcpStream) -> io::Result<T> {
        let mut bytes = vec![0; T::SIZE];
        socket.read_exact(&mut bytes)?;
        Ok(T::decode(&bytes).unwrap())
    }

    /// A donor of one version behind a path. It tells of each goodbye.
    fn donor(version: Version, path: Path) -> (SocketAddr, Receiver<()>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (at, (left, goodbyes)) = (listener.local_addr().unwrap(), channel());
        thread::spawn(move || {
            let secret = Arc::new(OnceLock::new());
            for socket in listener.incoming().flatten() {
                let (left, secret) = (left.clone(), secret.clone());
                thread::spawn(move || serve(socket, version, path, left, &secret));
            }
        });
        (at, goodbyes)
    }

    fn serve(
        mut stream: TcpStream,
        version: Version,
        path: Path,
        left: Sender<()>,
        secret: &OnceLock<Option<Key>>,
    ) -> io::Result<()> {
        let socket = &mut stream;
        let (preamble, hello): (Preamble, Hello) = (take(socket)?, take(socket)?);
        let theirs = (preamble.version > 1)
            .then(|| take::<Terms>(socket))
            .transpose()?;
        socket.write_all(&bytes(&version.preamble()))?;
        if preamble != version.preamble() {
            return Ok(());
        }
        assert_eq!(hello.has_fallen_back(), version == Version::First);
        let challenge = Challenge {
            nonce: [1; 32],
            instance: [2; 16],
        };
        socket.write_all(&bytes(&challenge))?;
        socket.write_all(&bytes(&Terms::OURS)[..version.terms_size()])?;
        let transcript = Transcript::new(&hello, &challenge, theirs.map(|t| [t, Terms::OURS]));
        let mut claim = [0; Claim::SIZE];
        socket.read_exact(&mut claim[..transcript.claim_size()])?;
        let claim = Claim::decode(&claim).unwrap();
        assert_eq!(claim.proof.current, transcript.client_proof::<Hmac>(&KEY));
        let joined = secret.get().copied().flatten();
        secret.get_or_init(|| transcript.session_secret::<Hmac>(&KEY));
        let owner = joined.map(|secret| transcript.owner_proof::<Hmac>(&secret));
        assert_eq!(claim.owner, owner.unwrap_or_default());
        let key = connection_key::<Hmac>(&KEY, joined.as_ref());
        let welcome = Welcome {
            verdict: Verdict::Accepted,
            session: 5,
            domain: Text::default(),
            rdma: false,
            load: Default::default(),
        };
        socket.write_all(&bytes(&welcome))?;
        socket.write_all(&transcript.donor_proof::<Hmac>(&key, &welcome))?;
        let mut signer = Signer::new(transcript.session_key::<Hmac>(&KEY));
        if path != Path::Dies && hello.channel == Channel::Control {
            while !matches!(
                signer.open::<Hmac>(&take(socket)?).unwrap(),
                ToDonor::Goodbye
            ) {
                socket.write_all(&[0; FRAME_SIZE])?;
            }
            return left.send(()).map_err(io::Error::other);
        }
        if !matches!(path, Path::Dies | Path::DropsWrites) {
            assert_eq!((hello.channel, hello.session), (Channel::Bulk, 5));
            serve_pages(socket, version, path)?;
        }
        io::copy(socket, &mut io::sink()).map(drop)
    }

    fn serve_pages(socket: &mut TcpStream, version: Version, path: Path) -> io::Result<()> {
        loop {
            let Request { id, pages, op, .. } = take(socket)?;
            for _ in 0..pages.get() {
                assert_eq!(take::<Address>(socket)?.slab, SCRATCH_SLAB);
            }
            if op == Op::Write {
                take::<[u8; PROBE_BYTES]>(socket)?;
            }
            let status = match version {
                Version::First => Status::NoSuchFrame,
                Version::Second => Status::Done,
            };
            socket.write_all(&bytes(&Reply {
                id,
                pages,
                op,
                status,
            }))?;
            if op == Op::Read && path == Path::Clear {
                socket.write_all(&[0; PROBE_BYTES])?;
            }
        }
    }

    #[test]
    fn a_donor_of_either_version_is_visited_and_left() {
        for (version, features) in [
            (Version::Second, Features::ALL),
            (Version::First, Features::default()),
        ] {
            let (at, goodbyes) = donor(version, Path::Clear);
            assert_eq!(probe(at, LIMIT), Ok([2; 16]));
            assert_eq!(visit(at, &KEY, LIMIT).unwrap().features, features);
            goodbyes.recv_timeout(LIMIT).unwrap();
        }
    }

    #[test]
    fn a_path_that_drops_pages_either_way_is_noticed() {
        for (version, path) in [
            (Version::Second, Path::DropsWrites),
            (Version::Second, Path::DropsReads),
            (Version::First, Path::DropsWrites),
        ] {
            let (at, goodbyes) = donor(version, path);
            let why = visit(at, &KEY, LIMIT).unwrap_err();
            assert_eq!(why, Errno::EMSGSIZE.into());
            goodbyes.recv_timeout(LIMIT).unwrap();
        }
    }

    #[test]
    fn a_donor_that_falls_silent_is_not_blamed_on_the_mtu() {
        let why = visit(donor(Version::Second, Path::Dies).0, &KEY, LIMIT).unwrap_err();
        assert_eq!(why, Errno::ETIMEDOUT.into());
    }
}
