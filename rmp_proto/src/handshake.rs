// SPDX-License-Identifier: MIT OR GPL-2.0

//! How every connection starts: each side proves that it holds the key, over fresh nonces.
//!
//! ```text
//! client: Preamble, Hello, Terms     donor: Preamble, Challenge, Terms
//! client: Proof, or Claim            donor: Welcome, and its tag
//! ```
//!
//! Version 1 has no `Terms`. A donor that will not speak the client's version answers with its own
//! `Preamble` and hangs up, and the client calls again in that version.

use crate::{control::Load, ownership::RebootToken, Crypto, Key, Tag, Text, Wire};

/// The first bytes in each direction.
pub const MAGIC: [u8; 6] = *b"RMPAGE";
/// The most connections of [`Channel::Queue`] in one epoch.
pub const MAX_QUEUES: usize = 16;
/// Ends the nonce of a client that speaks version 1 only because it was told to. As the nonce is
/// signed, nobody in between can hold two peers to that version when both have a later one.
const FALLEN_BACK: [u8; 8] = *b"RMPFALL2";

/// The versions of the protocol that this crate defines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    /// It cannot negotiate, and so has no [`Features`].
    First = 1,
    /// Everything new is one of its features.
    #[default]
    Second = 2,
}

impl Version {
    /// The one with this number.
    pub fn of(number: u16) -> Option<Self> {
        [Self::First, Self::Second]
            .into_iter()
            .find(|&version| version as u16 == number)
    }

    /// What starts a connection in this version.
    pub const fn preamble(self) -> Preamble {
        Preamble {
            magic: MAGIC,
            version: self as u16,
        }
    }

    /// Bytes of [`Terms`] that follow the `Hello`, and the `Challenge`.
    pub const fn terms_size(self) -> usize {
        match self {
            Self::First => 0,
            Self::Second => Terms::SIZE,
        }
    }
}

record! {
    /// The part of the protocol that never changes.
    #[derive(Debug)]
    pub struct Preamble {
        /// Always [`MAGIC`].
        pub magic: [u8; 6],
        /// The sender's version.
        pub version: u16,
    }
}

record! {
    /// A set of additions to the protocol. One applies only if both sides have named it.
    #[derive(Debug, Default)]
    pub struct Features {
        /// A bit for each.
        pub bits: u64,
    }
}

impl Features {
    /// A session has the frames of [`SCRATCH_SLAB`](crate::data::SCRATCH_SLAB), for probes.
    pub const PROBES: Self = Self { bits: 1 };
    /// The donor fills in a heartbeat's [`Vitals`](crate::control::Vitals).
    pub const VITALS: Self = Self { bits: 2 };
    /// A session has a secret, and a reboot is proved. See [`ownership`](crate::ownership).
    pub const OWNERSHIP: Self = Self { bits: 4 };
    /// An epoch takes up to [`MAX_QUEUES`] connections of [`Channel::Queue`].
    pub const QUEUES: Self = Self { bits: 8 };
    /// An invitation to RDMA also admits a queue pair in each of [`MAX_QUEUES`] places. See
    /// [`QueuePass`](crate::rdma::QueuePass).
    pub const RDMA_QUEUES: Self = Self { bits: 16 };
    /// All that this crate defines.
    pub const ALL: Self = Self { bits: 31 };

    /// Whether all of `other` are in the set.
    pub fn has(self, other: Self) -> bool {
        self.bits & other.bits == other.bits
    }
}

record! {
    /// What one side can do.
    #[derive(Debug)]
    pub struct Terms {
        /// Those that it has. Unknown ones are ignored.
        pub features: Features,
        /// For features to give a meaning, such as a queue's number, a size of frame or a kind of
        /// session. The rest is sent as zeros, and is signed but ignored.
        pub parameters: [u8; 56],
    }
}

impl Terms {
    /// What this crate's users send.
    pub const OURS: Self = Self {
        features: Features::ALL,
        parameters: [0; 56],
    };

    /// These terms, with fewer features.
    pub const fn without(mut self, features: Features) -> Self {
        self.features.bits &= !features.bits;
        self
    }
}

code! {
    /// What a connection is for.
    pub enum Channel {
        /// Leases and heartbeats. It opens an epoch, and so comes first.
        Control = 1,
        /// Reads that a program is waiting for.
        Fault = 2,
        /// Page-outs, and the reads and writes of repair.
        Bulk = 3,
        /// As `Fault`, for one group of the client's CPUs. It needs [`Features::QUEUES`], or for a
        /// queue pair [`Features::RDMA_QUEUES`].
        Queue = 4,
    }
}

record! {
    /// Whose memory a session holds, given the key.
    #[derive(Debug, Hash)]
    pub struct Identity {
        /// Derived from the client's machine id.
        pub machine: [u8; 16],
        /// The N of `/dev/rmpN`.
        pub device: u32,
        /// Drawn when the device was created.
        pub incarnation: [u8; 16],
    }
}

record! {
    /// The client's opening.
    #[derive(Debug)]
    pub struct Hello {
        /// Fresh for each connection.
        pub nonce: [u8; 32],
        /// What this connection is for.
        pub channel: Channel,
        /// Who is calling.
        pub identity: Identity,
        /// A control connection raises it. The donor then ends everything of older epochs before
        /// it answers, so no earlier write can land afterwards. Other channels repeat it.
        /// With a `session` of 0 it may start again from any number.
        pub epoch: u64,
        /// The [`Welcome::session`] whose leases the client counts on, or 0. If it is not the
        /// donor's, the donor starts a new session. It frees what it held for this identity only if
        /// it can tell that the same machine is calling.
        pub session: u64,
        /// Pages in each slab.
        pub slab_pages: u32,
        /// The client's host name, for the donor's operator.
        pub name: Text<64>,
    }
}

impl Hello {
    /// Bytes in the longest opening.
    pub const OPENING: usize = Preamble::SIZE + Self::SIZE + Terms::SIZE;

    /// Makes it the opening of a client that has every version, and returns the bytes to send.
    pub fn open<'a>(&mut self, version: Version, buffer: &'a mut [u8; Self::OPENING]) -> &'a [u8] {
        if version == Version::First {
            self.fall_back();
        }
        let out = &mut &mut buffer[..];
        version.preamble().put(out);
        self.put(out);
        Terms::OURS.put(out);
        &buffer[..Preamble::SIZE + Self::SIZE + version.terms_size()]
    }

    /// Has it say that its sender speaks version 1 only because it was told to.
    pub fn fall_back(&mut self) {
        if let Some(end) = self.nonce.last_chunk_mut() {
            *end = FALLEN_BACK;
        }
    }

    /// Whether its sender, in version 1, says that it has a later one.
    pub fn has_fallen_back(&self) -> bool {
        self.nonce.ends_with(&FALLEN_BACK)
    }
}

record! {
    /// The donor's opening.
    #[derive(Debug)]
    pub struct Challenge {
        /// Fresh for each connection.
        pub nonce: [u8; 32],
        /// Drawn when the daemon started. It reveals one daemon that is added under two addresses.
        pub instance: [u8; 16],
    }
}

record! {
    /// The client's proof.
    pub struct Proof {
        /// [`Transcript::client_proof`] under the client's key.
        pub current: Tag,
        /// The same under the key that it had before, or zeros. A donor that lacks the current key
        /// accepts this one, and a session moves to a new key only if this proves the old.
        pub previous: Tag,
    }
}

code! {
    /// The donor's decision on a connection.
    pub enum Verdict {
        /// Accepted under the client's current key.
        Accepted = 0,
        /// Accepted under the client's previous key, as the donor lacks the current one.
        AcceptedPreviousKey = 1,
        /// No key matched. The rest of the welcome and its tag are zeros.
        WrongKey = 2,
        /// The epoch is not a new one (control), or not the current one (other channels).
        StaleEpoch = 3,
        /// The donor has as many sessions or connections as it allows.
        Busy = 4,
        /// The slab size is not valid, or is not the session's.
        BadSlabSize = 5,
        /// The session's owner has dialled a new address, and something there has passed the call on.
        /// It needs [`Features::OWNERSHIP`].
        Relayed = 6,
    }
}

record! {
    /// The donor's answer, which [`Transcript::donor_proof`] follows.
    #[derive(Debug)]
    pub struct Welcome {
        /// Whether the connection may go on.
        pub verdict: Verdict,
        /// Never 0. If it equals [`Hello::session`] every lease stands; otherwise none does.
        pub session: u64,
        /// Donors with equal names here never count as protecting each other.
        pub domain: Text<64>,
        /// Whether the donor was started with RDMA.
        pub rdma: bool,
        /// The donor's load.
        pub load: Load,
    }
}

/// Everything that was said before the proofs, to which they are bound.
pub struct Transcript {
    hello: [u8; Hello::SIZE],
    challenge: [u8; Challenge::SIZE],
    /// The client's and the donor's.
    terms: Option<[Terms; 2]>,
    token: RebootToken,
}

impl Transcript {
    /// Records the two openings, with the client's and the donor's terms unless it is version 1.
    pub fn new(hello: &Hello, challenge: &Challenge, terms: Option<[Terms; 2]>) -> Self {
        Self {
            hello: hello.encode(),
            challenge: challenge.encode(),
            terms,
            token: RebootToken::default(),
        }
    }

    /// Records the client's token, which counts only with [`Features::OWNERSHIP`].
    pub fn add_token(&mut self, token: RebootToken) {
        self.token = token;
    }

    /// Those that both sides have.
    pub fn features(&self) -> Features {
        let both = |[client, donor]: [Terms; 2]| client.features.bits & donor.features.bits;
        Features {
            bits: self.terms.map_or(0, both),
        }
    }

    pub(crate) fn tag<C: Crypto>(&self, key: &Key, label: &[u8; 8], rest: &[u8]) -> Tag {
        let (mut version, mut terms) = (Version::First, [0; 2 * Terms::SIZE]);
        if let Some(both) = &self.terms {
            version = Version::Second;
            let out = &mut &mut terms[..];
            both.iter().for_each(|side| side.put(out));
        }
        let preamble: [u8; Preamble::SIZE] = version.preamble().encode();
        let (hello, terms) = (&self.hello, &terms[..2 * version.terms_size()]);
        let token: [u8; RebootToken::SIZE] = self.token.encode();
        let token = match self.features().has(Features::OWNERSHIP) {
            true => &token[..],
            false => &[],
        };
        C::hmac(
            key,
            &[label, &preamble, hello, &self.challenge, terms, token, rest],
        )
    }

    /// Shows that the client holds `key`.
    pub fn client_proof<C: Crypto>(&self, key: &Key) -> Tag {
        self.tag::<C>(key, b"client\0\0", &[])
    }

    /// Shows that the donor holds `key` and sent `welcome`.
    pub fn donor_proof<C: Crypto>(&self, key: &Key, welcome: &Welcome) -> Tag {
        self.tag::<C>(key, b"donor\0\0\0", &welcome.encode::<{ Welcome::SIZE }>())
    }

    /// The key under which this connection's control messages are signed.
    pub fn session_key<C: Crypto>(&self, key: &Key) -> Key {
        self.tag::<C>(key, b"session\0", &[])
    }
}
