// SPDX-License-Identifier: MIT OR GPL-2.0

//! A shard, and the transfers on its queues. Both lie under the shard's own lock.

mod pairs;
#[cfg(test)]
mod tests;

use crate::{transfers::Path, Carrier, Host, RemoteKeys, Transfers};
use rmp_pager::{Data, Lane, Micros, Outcome, Shard, StoreFrame, StoreId, Ticket, Transfer};
use rmp_pager::{SHARD_PAGES, SHARD_REQUESTS};

/// Each queue is a connection like the fault lane's, with a sender and a parser of its own, or else
/// a queue pair.
pub struct Queues<P: rmp_pager::Host, H: Host> {
    /// What decides.
    pub shard: Shard<P>,
    /// All are in the fault lane.
    pub transfers: Transfers<H>,
    keys: RemoteKeys<P>,
    /// No queue of this store, or a later one, has been open.
    limit: StoreId,
}

impl<P: rmp_pager::Host, H: Host> Queues<P, H> {
    /// Takes [`Links::remote_keys`](crate::Links::remote_keys). It fails if the host has no memory.
    pub fn new(shard: Shard<P>, keys: RemoteKeys<P>) -> Option<Self> {
        let transfers = Transfers::new(SHARD_REQUESTS * SHARD_PAGES, 0)?;
        Some(Self {
            shard,
            transfers,
            keys,
            limit: 0,
        })
    }

    /// A donor's queue has been given its connection.
    pub fn open(&mut self, id: StoreId) {
        self.open_path(id, Path::Tcp);
    }

    fn open_path(&mut self, id: StoreId, path: Path) {
        self.transfers.set_path(id, path);
        self.limit = self.limit.max(id + 1);
    }

    /// The first store from this one on that has an open connection, or reads that are posted.
    #[inline]
    pub fn next_to_tend(&self, first: StoreId) -> Option<StoreId> {
        (first..self.limit).find(|&id| {
            let outbox = self.transfers.outbox(id, Lane::Fault);
            self.transfers.path(id) == Path::Tcp || outbox.has_posted()
        })
    }

    /// Its sender and parser have been reset, so that they touch no page. A queue pair is left alone.
    pub fn close(&mut self, id: StoreId) {
        if self.transfers.path(id) == Path::Tcp {
            self.close_path(id);
        }
    }

    fn close_path(&mut self, id: StoreId) {
        self.transfers.set_path(id, Path::Down);
        let finish = |ticket, outcome| self.shard.finish(ticket, outcome);
        self.transfers.interrupt(id, true, finish);
    }

    /// Starts a read of so many slots and returns its id, unless it is one for the pager. Its stores
    /// are then due. `issue` is told of each transfer and its slot, and must give it a page.
    /// `filled` is as for [`Shard::read`].
    #[inline]
    pub fn read<const MOST: usize>(
        &mut self,
        first: u32,
        pages: usize,
        filled: u8,
        mut issue: impl FnMut(Ticket, StoreId, u32) -> Option<(H::PageRef, H::Trace)>,
    ) -> Option<u16> {
        let mut frames = [StoreFrame::default(); MOST];
        let frames = frames.get_mut(..pages)?;
        let can_reach = |frame: &StoreFrame| match self.transfers.path(frame.store) {
            Path::Tcp => true,
            path => pairs::key(&self.keys, path, frame.store, frame.slab).is_some(),
        };
        let start = self.shard.read(first, filled, frames, can_reach)?;
        for (index, frame) in (0..)
            .zip(frames)
            .filter(|(index, _)| filled >> index & 1 == 0)
        {
            let transfer = Transfer::<()> {
                ticket: start.ticket + index,
                write: false,
                store: frame.store,
                slab: frame.slab,
                row: frame.row,
                data: Data::Scratch,
                is_check: false,
                is_fresh: false,
            };
            match issue(transfer.ticket, frame.store, first + u32::from(index)) {
                Some((page, trace)) => {
                    *self.transfers.enqueue(Lane::Fault, &transfer, page) = trace
                }
                None => self.shard.finish(transfer.ticket, Outcome::Interrupted),
            }
        }
        Some(start.id)
    }

    /// Takes the pages back from transfers that are late. Returns whether a parser has some, which
    /// it must then [hand back](crate::Parser::hand_back).
    pub fn sweep(
        &mut self,
        carrier: &impl Carrier<Host = H, Owner = Shard<P>>,
        clock: Micros,
        scratch: impl Fn() -> H::PageRef,
    ) -> bool {
        self.shard.sweep(clock);
        let mut are_lent = false;
        while let Some(tickets) = self.shard.next_recall() {
            for ticket in tickets {
                let scratch = |_| Some(scratch());
                let holder = (self.transfers).recall(carrier, &mut self.shard, ticket, scratch);
                are_lent |= holder.is_some();
            }
        }
        are_lent
    }
}
