// SPDX-License-Identifier: MIT OR GPL-2.0

//! How queue pairs are authorised and slabs' keys are handed out. All of it lasts for one epoch.
//!
//! ```text
//! client: Invite                               donor: Invitation
//! client: two queue pairs, each with a Pass    donor: accepts them
//! client: Connected                            donor: Map for each slab, now and as they come
//!                                              donor: Unmap, before a slab leaves its memory
//! client: Unmapped
//! ```
//!
//! The messages travel on the control connection. A client's table of keys is a replica of the
//! donor's: it changes only as [`ToClient::Map`] and [`ToClient::Unmap`] say, in their order.
//!
//! With probes, the first `Map` is of the scratch slab, and the client moves a page through each
//! queue pair before it uses them.
//!
//! When one of the two fails, the client sends another `Invite`, and repeats its unfinished
//! transfers over TCP once the `Invitation` has come.
//!
//! With [`RDMA_QUEUES`](crate::handshake::Features::RDMA_QUEUES), further queue pairs may follow
//! those two, each with a [`QueuePass`]. They only read, so one can end without a word.

use crate::{handshake::Channel, Crypto, Key, Tag, Wire};

const SIZE: usize = 32;

/// Names an invitation. It is no secret.
pub type Nonce = [u8; 16];

message! {
    /// From client to donor.
    pub enum ToDonor in SIZE {
        /// Asks for a [`ToClient::Invitation`]. It voids the previous one, its queue pairs and the
        /// client's keys.
        1 => Invite,
        /// Both queue pairs are up.
        2 => Connected,
        /// Nothing is in flight under the keys of this [`ToClient::Unmap`] or any earlier one.
        3 => Unmapped {
            /// From that message.
            serial: u64,
        },
    }
}

message! {
    /// From donor to client.
    pub enum ToClient in SIZE {
        /// Allows one queue pair for faults and one for bulk. All earlier ones are destroyed, so
        /// no write that was posted to them can still land.
        1 => Invitation {
            /// For the [`Pass`] of each.
            nonce: Nonce,
            /// Where to connect, in the connection manager's TCP port space.
            port: u16,
        },
        /// A slab can be read and written one-sidedly. Its first byte has the address 0.
        2 => Map {
            /// Which one.
            slab: u32,
            /// Its remote key.
            key: u32,
        },
        /// A slab's key is about to be void, or is already if the client released the slab.
        3 => Unmap {
            /// Which one.
            slab: u32,
            /// Counts these messages, from 1.
            serial: u64,
        },
    }
}

record! {
    /// The private data of a connection request. It is good for one queue pair.
    pub struct Pass {
        /// From the invitation.
        pub nonce: Nonce,
        /// What the queue pair is for.
        pub channel: Channel,
        /// Shows that the sender holds the control connection's key.
        pub proof: Tag,
    }
}

record! {
    /// The private data of a request for a queue pair of [`Channel::Queue`].
    pub struct QueuePass {
        /// Its proof covers the other fields too.
        pub pass: Pass,
        /// Below [`MAX_QUEUES`](crate::handshake::MAX_QUEUES). It replaces any pair that is there.
        pub place: u8,
        /// Above that of each pass which this invitation has admitted to the place, and above 0.
        pub serial: u32,
    }
}

// That much private data fits in a connection request on InfiniBand and RoCE.
const _: () = assert!(QueuePass::SIZE <= 56);

impl Pass {
    /// The pass for one channel of an invitation.
    pub fn new<C: Crypto>(session_key: &Key, nonce: Nonce, channel: Channel) -> Self {
        Self {
            nonce,
            channel,
            proof: C::hmac(session_key, &[b"queue pair", &nonce, &[channel as u8]]),
        }
    }

    /// Whether it was made with this key.
    pub fn is_valid<C: Crypto>(&self, session_key: &Key) -> bool {
        let expected = Self::new::<C>(session_key, self.nonce, self.channel);
        C::equal(&self.proof, &expected.proof)
    }
}

impl QueuePass {
    /// The pass for one attempt to fill a place of an invitation.
    pub fn new<C: Crypto>(session_key: &Key, nonce: Nonce, place: u8, serial: u32) -> Self {
        let parts: [&[u8]; 4] = [b"queue's pair", &nonce, &[place], &serial.to_le_bytes()];
        Self {
            pass: Pass {
                nonce,
                channel: Channel::Queue,
                proof: C::hmac(session_key, &parts),
            },
            place,
            serial,
        }
    }

    /// Whether it was made with this key.
    pub fn is_valid<C: Crypto>(&self, session_key: &Key) -> bool {
        let expected = Self::new::<C>(session_key, self.pass.nonce, self.place, self.serial);
        self.pass.channel == Channel::Queue && C::equal(&self.pass.proof, &expected.pass.proof)
    }
}
