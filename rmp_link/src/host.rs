// SPDX-License-Identifier: MIT OR GPL-2.0

//! What links need of whatever runs them.

use crate::{limits::PAGES_IN_SEND, Flight, Links, Transfers};
use rmp_pager::{Lane, Micros, Outcome, Pager, Shard, StoreId, Survey, Ticket};
use rmp_proto::abi::{Cause, Census, Endpoint, Refusal};
use rmp_proto::{handshake::Identity, ownership::MachineSecret, Crypto, Key, Text};

/// The types of the kernel, or of the simulator.
pub trait Host: rmp_pager::Host {
    /// The client's end of a transfer. It is dropped before the transfer is finished.
    type PageRef;
    /// What a tracer keeps of a transfer.
    type Trace: Default;
    /// Says where a donor is called. The last clone of one is never dropped under the lock.
    type Route: Clone;
    /// It is never called under the lock.
    type Crypto: Crypto;
    /// Bytes of a page on the wire.
    const PAGE_SIZE: usize = rmp_proto::PAGE_SIZE;

    /// The address that a route leads to.
    fn endpoint(route: &Self::Route) -> Endpoint;
    /// Is told of the end of each transfer.
    fn trace_end(_trace: &Self::Trace, _outcome: Outcome) {}
}

/// Whoever asks for transfers: the pager, or a shard.
pub trait Owner {
    /// It asks for no write, and judges no donor, so it need not hear that a message has gone.
    const ONLY_READS: bool = false;

    /// The most pages that a message to a donor, or its answer, should carry now.
    fn message_pages(&self, id: StoreId) -> usize;
    /// Takes in how long a store took to answer a message.
    fn timed(&mut self, from: (StoreId, Lane), write: bool, pages: usize, micros: u32);
    /// A recalled transfer has let go of its page.
    fn recalled(&mut self, ticket: Ticket);
    /// A transfer has ended.
    fn finish(&mut self, ticket: Ticket, outcome: Outcome);
}

impl<H: Host> Owner for Pager<H> {
    fn message_pages(&self, id: StoreId) -> usize {
        self.message_pages(id)
    }

    fn timed(&mut self, (id, lane): (StoreId, Lane), write: bool, pages: usize, micros: u32) {
        self.timed(id, lane, write, pages, micros);
    }

    fn recalled(&mut self, ticket: Ticket) {
        self.recalled(ticket);
    }

    fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        self.finish(ticket, outcome);
    }
}

impl<H: rmp_pager::Host> Owner for Shard<H> {
    const ONLY_READS: bool = true;

    fn message_pages(&self, _: StoreId) -> usize {
        PAGES_IN_SEND
    }

    fn timed(&mut self, (id, _): (StoreId, Lane), _: bool, pages: usize, micros: u32) {
        self.timed(id, pages, micros);
    }

    fn recalled(&mut self, ticket: Ticket) {
        self.recalled(ticket);
    }

    fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        self.finish(ticket, outcome);
    }
}

/// An owner and its transfers, as the halves of a data connection see them from outside their lock.
pub trait Carrier {
    /// Its types.
    type Host: Host;
    /// What lies under the lock with the transfers.
    type Owner: Owner;

    /// Takes the lock. Calls do not nest.
    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Self::Owner, &mut Transfers<Self::Host>) -> T,
    ) -> T;
    /// Ends a donor's epoch soon. It is never called under the lock.
    fn fail(&self, id: StoreId, error: Errno);
    /// The time.
    fn now(&self) -> Micros;
    /// That of a page which has arrived. It is never called under the lock.
    fn checksum(&self, page: &<Self::Host as Host>::PageRef) -> u32;

    /// Is told, under the lock, of each transfer that joins a message.
    fn sending(&self, _ticket: Ticket, _flight: &Flight<Self::Host>) {}

    /// Reports that no link touches a recalled transfer's page any longer.
    fn recalled(&self, owner: &mut Self::Owner, ticket: Ticket) {
        owner.recalled(ticket);
    }

    /// Ends a transfer, whose page no link touches any longer.
    fn finish(&self, owner: &mut Self::Owner, ticket: Ticket, outcome: Outcome) {
        owner.finish(ticket, outcome);
    }
}

/// One device, as the parts outside its lock see it.
pub trait Client: Carrier<Owner = Pager<<Self as Carrier>::Host>> {
    /// Takes the lock. Calls do not nest.
    fn with<T>(&self, act: impl FnOnce(&mut Pager<Self::Host>, &mut Links<Self::Host>) -> T) -> T;
    /// Fresh random bytes.
    fn nonce(&self) -> [u8; 32];
    /// What it tells donors of itself.
    fn caller(&self) -> &Caller;

    /// How many reads a shard's queue pair to a donor has landed, and how many it has been given. It
    /// takes that shard's lock, and is never called under the device's.
    fn shard_totals(&self, _shard: u8, _id: StoreId) -> (u64, u64) {
        (0, 0)
    }

    /// Completes a survey, a step to each hold of the lock.
    fn census(&self, mut survey: Survey) -> Census {
        while !self.with(|pager, _| pager.survey(&mut survey)) {}
        self.with(|pager, _| pager.condition(&survey).census)
    }
}

/// Who a client is.
pub struct Caller {
    /// Whose memory its sessions hold.
    pub identity: Identity,
    /// Its host name.
    pub name: Text<64>,
    /// Pages in each slab.
    pub slab_pages: u32,
    /// Its shards, each of which wants a queue to every donor.
    pub shards: u8,
    /// It is wiped with this.
    pub secret: MachineSecret,
}

impl Drop for Caller {
    fn drop(&mut self) {
        wipe(&mut self.secret.key);
    }
}

/// A key that is wiped when it is dropped.
#[derive(Clone)]
pub struct Secret(pub Key);

impl Drop for Secret {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

fn wipe(key: &mut Key) {
    *key = Key::default();
    core::hint::black_box(key);
}

/// Why something failed, by Linux's positive number, which is what the control ABI carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u16);

impl Errno {
    /// It was no longer wanted.
    pub const EINTR: Self = Self(4);
    /// The donor broke the protocol.
    pub const EPROTO: Self = Self(71);
    /// A daemon answers that lacks the donor's pages.
    pub const EREMCHG: Self = Self(78);
    /// Small packets get through, and pages do not.
    pub const EMSGSIZE: Self = Self(90);
    /// The donor is late.
    pub const ETIMEDOUT: Self = Self(110);
    /// The client ends an epoch in order to renew its keys, which is not held against the donor.
    pub const EKEYEXPIRED: Self = Self(127);
}

impl From<Errno> for Refusal {
    fn from(error: Errno) -> Self {
        Cause::Unreachable.with(error.0)
    }
}
