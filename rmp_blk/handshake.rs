// SPDX-License-Identifier: GPL-2.0

//! Opens one connection to a donor, on which each side proves that it holds the key.

use crate::device::Device;
use crate::link::Link;
use crate::sys::crypto::{self, Hmac, Secret};
use crate::sys::task::{self, Event, MS, SECOND};
use crate::sys::{self, net::Socket};
use crate::{blame, refusal};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::Micros;
use rmp_proto::abi::{Cause, Refusal};
use rmp_proto::handshake::{
    Challenge, Channel, Features, Hello, Preamble, Terms, Transcript, Verdict, Version, Welcome,
    MAGIC,
};
use rmp_proto::ownership::{connection_key, Claim, Credentials};
use rmp_proto::{Crypto, Tag, Wire};

const TIME_LIMIT: Micros = 4 * SECOND;
/// Nothing rings the event when the link is stopped, or when memory for a send turns up.
const POLL: Micros = 50 * MS;

/// Names a set of leases on one donor, and shows that they are this link's.
#[derive(Clone, Default)]
pub(crate) struct Leases {
    /// 0 for none.
    pub(crate) session: u64,
    /// An older donor knows of none.
    secret: Option<Secret>,
}

/// What a link remembers of its donor from one epoch to the next.
#[derive(Default)]
pub(crate) struct Standing {
    pub(crate) epoch: u64,
    pub(crate) version: Version,
    /// Those that the pager counts on, and the key that they were last known under.
    pub(crate) leases: Leases,
    pub(crate) proven_key: Option<Secret>,
}

pub(crate) struct Opened {
    pub(crate) socket: Arc<Socket>,
    pub(crate) features: Features,
    pub(crate) instance: [u8; 16],
    pub(crate) welcome: Welcome,
    /// Those that the donor has welcomed it to.
    pub(crate) leases: Leases,
    pub(crate) session_key: Secret,
}

/// Sends and receives whole messages on a socket, until a deadline.
pub(crate) struct Exchange<'a> {
    pub(crate) socket: &'a Socket,
    pub(crate) event: &'a Event,
    pub(crate) link: &'a Link,
    pub(crate) deadline: Micros,
}

impl Exchange<'_> {
    fn repeat(&self, len: usize, mut step: impl FnMut(usize) -> Result<usize>) -> Result {
        let mut done = 0;
        while done < len {
            let seen = self.event.count();
            match step(done)? {
                0 if task::now() >= self.deadline || self.link.is_stopping() => {
                    return Err(sys::error(bindings::ETIMEDOUT))
                }
                0 => self.event.wait(seen, Some(POLL)),
                more => done += more,
            }
        }
        Ok(())
    }

    pub(crate) fn send(&self, bytes: &[u8]) -> Result {
        self.repeat(bytes.len(), |done| self.socket.send(&bytes[done..]))
    }

    fn receive<T: Wire, const N: usize>(&self) -> Result<T, Refusal> {
        let mut bytes = [0; N];
        self.repeat(N, |done| self.socket.receive(&mut bytes[done..]))
            .map_err(blame(Cause::Unreachable))?;
        T::decode(&bytes).map_err(|_| refusal(Cause::NotADonor, 0u8))
    }
}

/// Opens a channel of `standing.epoch`, counting on `leases`, in whichever version the donor has.
pub(crate) fn open(
    device: &Device,
    link: &Link,
    event: &Arc<Event>,
    channel: Channel,
    leases: &Leases,
    standing: &mut Standing,
) -> Result<Opened, Refusal> {
    let mut redialled = false;
    loop {
        let opened = dial(device, link, event, channel, leases, standing);
        let other = (opened.as_ref().err())
            .filter(|refusal| refusal.cause == Cause::WrongVersion && channel == Channel::Control)
            .and_then(|refusal| Version::of(refusal.detail as u16));
        match other {
            Some(version) if !redialled => (standing.version, redialled) = (version, true),
            _ => return opened,
        }
    }
}

fn dial(
    device: &Device,
    link: &Link,
    event: &Arc<Event>,
    channel: Channel,
    leases: &Leases,
    standing: &mut Standing,
) -> Result<Opened, Refusal> {
    let unreachable = blame(Cause::Unreachable);
    let route = link.route();
    let socket = Socket::connect(&route.namespace, &route.endpoint, event).map_err(&unreachable)?;
    let socket = Arc::new(socket, GFP_KERNEL).map_err(|error| unreachable(error.into()))?;
    let exchange = Exchange {
        socket: &socket,
        event,
        link,
        deadline: task::now() + TIME_LIMIT,
    };
    let mut hello = Hello {
        nonce: crypto::random(),
        channel,
        identity: device.identity,
        epoch: standing.epoch,
        session: leases.session,
        slab_pages: device.settings.slab_pages,
        name: device.name,
    };
    exchange
        .send(hello.open(standing.version, &mut [0; Hello::OPENING]))
        .map_err(&unreachable)?;
    match exchange.receive::<Preamble, { Preamble::SIZE }>()? {
        same if same == standing.version.preamble() => {}
        Preamble {
            magic: MAGIC,
            version,
        } => return Err(refusal(Cause::WrongVersion, version)),
        _ => return Err(refusal(Cause::NotADonor, 0u8)),
    }
    let challenge = exchange.receive::<Challenge, { Challenge::SIZE }>()?;
    let terms = match standing.version {
        Version::First => None,
        Version::Second => Some([Terms::OURS, exchange.receive::<Terms, { Terms::SIZE }>()?]),
    };
    // Two links to one daemon would end each other's epochs.
    let twin = device
        .lock()
        .ports()
        .find(|(id, port)| *id != link.id && port.instance == Some(challenge.instance))
        .map(|(id, _)| id);
    if let Some(twin) = twin {
        return Err(refusal(Cause::Exists, twin));
    }

    let mut transcript = Transcript::new(&hello, &challenge, terms);
    let current = device.key.lock().clone();
    let previous = standing
        .proven_key
        .as_ref()
        .filter(|key| !Hmac::equal(key, &current));
    let credentials = Credentials {
        current: &current,
        previous: previous.map(|key| &**key),
        session: (leases.secret.as_deref()).map(|secret| (leases.session, secret)),
    };
    let token = (device.secret).token::<Hmac>(device.number, &route.endpoint, &challenge.instance);
    let claim = credentials.claim::<Hmac>(&mut transcript, token);
    exchange
        .send(&claim.encode::<{ Claim::SIZE }>()[..transcript.claim_size()])
        .map_err(&unreachable)?;
    let welcome = exchange.receive::<Welcome, { Welcome::SIZE }>()?;
    let tag = exchange.receive::<Tag, { Tag::SIZE }>()?;
    let key = credentials.verify::<Hmac>(&transcript, &welcome, &tag);
    let key = Secret::new(*key.ok_or(refusal(Cause::WrongKey, 0u8))?);
    if !matches!(
        welcome.verdict,
        Verdict::Accepted | Verdict::AcceptedPreviousKey
    ) {
        return Err(refusal(Cause::TurnedAway, welcome.verdict as u8));
    }
    let leases = match channel {
        _ if welcome.session == leases.session => leases.clone(),
        Channel::Control => Leases {
            session: welcome.session,
            secret: transcript.session_secret::<Hmac>(&key).map(Secret::new),
        },
        // It has not proved the session's secret.
        _ => return Err(refusal(Cause::WrongKey, 0u8)),
    };
    let joined = connection_key::<Hmac>(&key, credentials.secret_for(&welcome));
    let session_key = Secret::new(transcript.session_key::<Hmac>(&Secret::new(joined)));
    if channel == Channel::Control {
        standing.proven_key = Some(key);
    }
    Ok(Opened {
        socket,
        features: transcript.features(),
        instance: challenge.instance,
        welcome,
        leases,
        session_key,
    })
}
