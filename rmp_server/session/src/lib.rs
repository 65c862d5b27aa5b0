// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor's decisions: who is let in, whose a session is, when an epoch ends, and what is leased.
//! Sockets, threads, time and memory are its [`Host`]'s, which is the daemon or the simulator.
//!
//! Locks are taken in this order: a session's `closed`, the registry, the host's RDMA state, a
//! session's slabs, its frames. The rest are held only for a moment.

#![forbid(unsafe_code)]

mod caller;
mod connection;
mod epoch;
pub mod limits;
mod opening;
mod origin;
mod registry;
mod session;

pub use caller::Caller;
pub use connection::{Connection, Run};
pub use epoch::Epoch;
pub use opening::{Opening, Outcome};
pub use registry::Registry;
pub use session::Session;

use rmp_proto::control::{Load, Resends, Vitals};
use rmp_proto::{Crypto, Key, Text};
use std::{fmt, io, time::Duration};

/// What a donor is set to.
pub struct Rules {
    /// Drawn when it started.
    pub instance: [u8; 16],
    pub domain: Text<64>,
    pub rdma: bool,
    /// The most for one machine.
    pub quota: u64,
    pub forget_after: Duration,
}

pub trait Host: Sized {
    type Crypto: Crypto;
    type Socket: Clone;
    type Slab: Slab;
    type Remote: Remote<Self>;

    fn registry(&self) -> &Registry<Self>;
    fn rules(&self) -> Rules;
    /// The first of its keys that fits, and that key's name.
    fn find_key(&self, fits: impl Fn(&Key) -> bool) -> Option<(Key, String)>;
    /// The time since any fixed moment.
    fn now(&self) -> Duration;
    fn random<const N: usize>(&self) -> io::Result<[u8; N]>;
    fn log(&self, text: fmt::Arguments);
    fn log_freed(&self, session: &Session<Self>, bytes: u64, why: &str);
    fn has_room_for(&self, clients: usize) -> bool;
    /// Its load as one session is to see it, but for the quota.
    fn load(&self, session: &Session<Self>) -> Load;
    /// Those that are the same for all sessions.
    fn vitals(&self) -> Vitals;
    fn lend(&self, session: &Session<Self>) -> Option<Self::Slab>;
    /// Takes all of the bytes, without waiting for the client.
    fn send(socket: &Self::Socket, bytes: &[u8]) -> io::Result<()>;
    fn shut_down(socket: &Self::Socket);
    fn resends(socket: &Self::Socket) -> Resends;
}

pub trait Slab {
    /// Its memory, unless it is on disk or moving.
    fn resident(&self) -> Option<rmp_datapath::Resident>;
    /// Frees it now, whoever else refers to it.
    fn free(&self);
}

/// An epoch's RDMA.
pub trait Remote<H: Host>: Default {
    /// Has the client get a slab's key soon, if the slab is in memory and staying there.
    fn map(&self, session: &Session<H>, slab: u32);
    /// Has the key of a slab revoked that the client has given back.
    fn unmap(&self, epoch: &Epoch<H>, slab: u32);
    /// Makes every key void.
    fn reset(&self);
}
