// SPDX-License-Identifier: MIT OR GPL-2.0

//! How every connection starts: each side proves that it holds the key, over fresh nonces.
//!
//! ```text
//! client: Preamble, Hello        donor: Preamble, Challenge
//! client: Proof                  donor: Welcome, and its tag
//! ```
//!
//! A donor that does not speak the client's version answers with its own `Preamble` and hangs up.

use crate::{control::Load, Crypto, Key, Tag, Text, Wire};

/// The first bytes in each direction.
pub const MAGIC: [u8; 6] = *b"RMPAGE";
/// The version of the protocol that this crate defines.
pub const VERSION: u16 = 1;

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

impl Preamble {
    /// What this version sends.
    pub const OURS: Self = Self {
        magic: MAGIC,
        version: VERSION,
    };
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
        /// donor's, the donor frees what it held for this identity and starts a new session.
        pub session: u64,
        /// Pages in each slab.
        pub slab_pages: u32,
        /// The client's host name, for the donor's operator.
        pub name: Text<64>,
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
}

impl Transcript {
    /// Records the two openings.
    pub fn new(hello: &Hello, challenge: &Challenge) -> Self {
        Self {
            hello: hello.encode(),
            challenge: challenge.encode(),
        }
    }

    fn tag<C: Crypto>(&self, key: &Key, label: &[u8; 8], rest: &[u8]) -> Tag {
        let preamble: [u8; Preamble::SIZE] = Preamble::OURS.encode();
        C::hmac(key, &[label, &preamble, &self.hello, &self.challenge, rest])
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
