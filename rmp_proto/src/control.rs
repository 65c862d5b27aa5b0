// SPDX-License-Identifier: MIT OR GPL-2.0

//! Messages on the control connection. Each is [`FRAME_SIZE`] bytes, and signed.
//!
//! The client names its slabs. A donor acts on leases, releases and keeps in the order sent.

use crate::{data::Address, rdma, Crypto, Key, List, Malformed, Tag, Wire};
use core::marker::PhantomData;

const BODY_SIZE: usize = 64;
/// Bytes in a message with its tag.
pub const FRAME_SIZE: usize = BODY_SIZE + Tag::SIZE;
/// Slab ids that one [`ToDonor::Keep`] covers.
pub const KEEP_SPAN: u32 = 256;
/// Milliseconds between a client's pings.
pub const HEARTBEAT_MS: u32 = 200;

/// The frames in one [`ToDonor::Announce`].
pub type Frames = List<Address, 7>;

record! {
    /// What a donor tells one client about itself.
    #[derive(Debug, Default)]
    pub struct Load {
        /// How much more it would lease to this client now.
        pub offer_bytes: u64,
        /// How much it wants this client to give back.
        pub wanted_bytes: u64,
        /// How much of this client's is on the donor's disk.
        pub spilled_bytes: u64,
        /// How busy its CPUs are.
        pub cpu_percent: u8,
        /// The share of time in which its programs wait for memory.
        pub pressure_percent: u8,
        /// It is about to stop, and wants everything back.
        pub draining: bool,
    }
}

code! {
    /// How a donor's spill disk is doing.
    #[derive(Default)]
    pub enum SpillHealth {
        /// It works, or there is none.
        #[default]
        Working = 0,
        /// It answers with errors.
        Failing = 1,
        /// It does not answer.
        Hung = 2,
    }
}

record! {
    /// What only the donor can see of its own health. It is zeros without
    /// [`Features::VITALS`](crate::handshake::Features::VITALS).
    #[derive(Debug, Default)]
    pub struct Vitals {
        /// How its spill disk is doing.
        pub spill: SpillHealth,
        /// On this epoch's connections.
        pub resends: Resends,
        /// Whether it is about to end.
        pub stopping: Stopping,
        /// If it is, how long it goes on holding the client's pages.
        pub stops_in_ms: u32,
        /// The other sessions that it keeps for this machine id and device.
        pub namesakes: Namesakes,
    }
}

code! {
    /// Whether a donor is about to end, and to drop what it still holds then.
    #[derive(Default)]
    pub enum Stopping {
        /// It does not say. If its load is `draining`, it may be.
        #[default]
        Unknown = 0,
        /// It is not, even if its operator is draining it.
        No = 1,
        /// It is.
        Yes = 2,
    }
}

record! {
    /// Counts of the sessions that share a client's key, machine id and device, and that the donor
    /// takes for other machines'.
    #[derive(Debug, Default)]
    pub struct Namesakes {
        /// Those whose client answers, and so is a clone.
        pub present: u8,
        /// Those of a clone that is cut off, or of an earlier boot that was not recognised.
        pub absent: u8,
    }
}

record! {
    /// Counts of TCP segments, which wrap.
    #[derive(Debug, Default)]
    pub struct Resends {
        /// Those that were sent again.
        pub all: u32,
        /// Those of them that turned out to have been only late, as on a busy machine.
        pub needless: u32,
        /// All that were sent with data.
        pub out_of: u32,
    }
}

impl Resends {
    /// Those of both.
    pub fn plus(self, other: Self) -> Self {
        Self {
            all: self.all.wrapping_add(other.all),
            needless: self.needless.wrapping_add(other.needless),
            out_of: self.out_of.wrapping_add(other.out_of),
        }
    }

    /// Those since an earlier count.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            all: self.all.wrapping_sub(earlier.all),
            needless: self.needless.wrapping_sub(earlier.needless),
            out_of: self.out_of.wrapping_sub(earlier.out_of),
        }
    }
}

message! {
    /// From client to donor.
    pub enum ToDonor in BODY_SIZE {
        /// Asks for a [`ToClient::Pong`], which must not wait for slow work such as leases.
        1 => Ping {
            /// Echoed.
            token: u64,
        },
        /// Asks for a slab. If the session already has one of this id, that one is granted.
        2 => Lease {
            /// Its id from now on.
            slab: u32,
        },
        /// Gives a slab back, without an answer. An unknown id is ignored.
        3 => Release {
            /// Which one.
            slab: u32,
        },
        /// After a reconnect, frees slabs whose release was lost with the old connection.
        4 => Keep {
            /// The first of [`KEEP_SPAN`] ids.
            first: u32,
            /// Bit `i % 8` of byte `i / 8` is set if id `first + i` is to be kept.
            bits: [u8; 32],
        },
        /// Ends the session and frees all of its slabs.
        5 => Goodbye,
        /// Only for a donor whose welcome said that it has RDMA.
        6 => Rdma {
            /// What about.
            message: rdma::ToDonor,
        },
        /// Says that frames will be read soon. It has no answer, and the donor may ignore any of them.
        7 => Announce {
            /// Which ones, soonest first.
            frames: Frames,
        },
    }
}

message! {
    /// From donor to client.
    pub enum ToClient in BODY_SIZE {
        /// The heartbeat.
        1 => Pong {
            /// From the ping.
            token: u64,
            /// The load now.
            load: Load,
            /// Its health.
            vitals: Vitals,
        },
        /// Answers a [`ToDonor::Lease`].
        2 => Leased {
            /// From the request.
            slab: u32,
            /// Whether the client has it.
            granted: bool,
            /// The load afterwards.
            load: Load,
        },
        /// Only for a client that has sent a [`ToDonor::Rdma`] in this epoch.
        3 => Rdma {
            /// What about.
            message: rdma::ToClient,
        },
    }
}

/// A message of one direction.
pub trait Message: Wire {
    /// Signed with each message, so that none can be reflected to its sender.
    const DIRECTION: u8;
}

impl Message for ToDonor {
    const DIRECTION: u8 = 1;
}

impl Message for ToClient {
    const DIRECTION: u8 = 2;
}

/// One direction of a control connection. It counts messages, so none can be replayed or dropped.
pub struct Signer<M> {
    key: Key,
    sequence: u64,
    message: PhantomData<M>,
}

impl<M> Drop for Signer<M> {
    fn drop(&mut self) {
        self.key = Key::default();
        core::hint::black_box(&self.key);
    }
}

impl<M: Message> Signer<M> {
    /// Starts a direction under the handshake's session key.
    pub fn new(key: Key) -> Self {
        Self {
            key,
            sequence: 0,
            message: PhantomData,
        }
    }

    fn next_tag<C: Crypto>(&mut self, body: &[u8; BODY_SIZE]) -> Tag {
        self.sequence = self.sequence.wrapping_add(1);
        C::hmac(
            &self.key,
            &[&[M::DIRECTION], &self.sequence.to_le_bytes(), body],
        )
    }

    /// The next frame to send.
    pub fn seal<C: Crypto>(&mut self, message: &M) -> [u8; FRAME_SIZE] {
        let body: [u8; BODY_SIZE] = message.encode();
        let mut frame = [0; FRAME_SIZE];
        let out = &mut &mut frame[..];
        body.put(out);
        self.next_tag::<C>(&body).put(out);
        frame
    }

    /// The message in the next frame received. After an error the connection must be closed.
    pub fn open<C: Crypto>(&mut self, frame: &[u8; FRAME_SIZE]) -> Result<M, Malformed> {
        let input = &mut &frame[..];
        let (body, tag) = (Wire::take(input)?, Tag::take(input)?);
        if !C::equal(&tag, &self.next_tag::<C>(&body)) {
            return Err(Malformed("signature"));
        }
        M::decode(&body)
    }
}
