// SPDX-License-Identifier: MIT OR GPL-2.0

//! Operations, the small state machines that move pages, and the buffers and queues that they use.
//!
//! There is one for each read and write that a caller may have open, one for each buffer, and some
//! for runs of writes. An operation's `advance` returns `None` if it now waits: for what it has asked
//! of the host, or in a queue.

mod fetch;
mod filling;
mod group;
mod hedge;
mod ops;
mod overtake;
mod place;
mod queues;
mod read;
mod repair;
mod run;
#[cfg(test)]
mod tests;
mod transfer;
mod write;

pub(crate) use ops::{Io, Stepped, Writer};
pub(crate) use place::Placement;
pub(crate) use read::Patience;
pub(crate) use repair::Work;

use crate::{map::Map, pool::Pool, Host, Lane};
use group::OpenGroups;
use queues::{OpId, Queues};
use rmp_proto::abi::Counters;
use transfer::{Purpose, Transfers};

/// What operations share.
struct Shared<H: Host> {
    queues: Queues<H>,
    transfers: Transfers<H>,
    groups: OpenGroups<H>,
    counters: Counters,
    hedges_won: u64,
    /// Reads that have had to wait for a store.
    stalled_reads: u32,
}

impl<H: Host> Shared<H> {
    /// Starts an operation that has a buffer for its page.
    fn take_buffer(&mut self, lane: Lane, purpose: Purpose) -> Option<OpId> {
        let id = self.queues.take_buffer(lane)?;
        self.transfers.begin_in_buffer(id, lane, purpose);
        Some(id)
    }
}

/// What one operation has to work with.
struct Context<'a, H: Host> {
    id: OpId,
    io: &'a mut Shared<H>,
    pool: &'a mut Pool<H>,
    map: &'a mut Map<H>,
}
