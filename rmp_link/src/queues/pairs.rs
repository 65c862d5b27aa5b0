// SPDX-License-Identifier: MIT OR GPL-2.0

//! A shard's reads over queue pairs.
//!
//! They land in pages of the pair's own, under every policy. So a read can be recalled at any time,
//! and a pair can be closed long before it has halted. The host makes the calls for one pair in turn.

use super::Queues;
use crate::limits::QUEUE_PAIR_STUCK;
use crate::{transfers::Path, Carrier, Chain, Host, RemoteKeys};
use rmp_pager::{Lane, Micros, Outcome, Shard, SlabId, StoreId};

/// The key under which a shard with this path to a store may read a slab now.
#[inline]
pub(super) fn key<P: rmp_pager::Host>(
    keys: &RemoteKeys<P>,
    path: Path,
    id: StoreId,
    slab: SlabId,
) -> Option<u32> {
    match path {
        Path::Pair(pairs) if keys.are_in_use(id, pairs) => keys.of(pairs, slab),
        _ => None,
    }
}

impl<P: rmp_pager::Host, H: Host> Queues<P, H> {
    /// Takes a proved queue pair, unless those of its name are no longer in use.
    pub fn open_pair(&mut self, id: StoreId, pairs: u32) -> bool {
        let is_wanted = self.keys.are_in_use(id, pairs);
        if is_wanted {
            self.open_path(id, Path::Pair(pairs));
        }
        is_wanted
    }

    /// Leaves a pair's reads to the pager, and blames nobody. Returns whether it was open.
    pub fn close_pair(&mut self, id: StoreId, pairs: u32) -> bool {
        let is_open = self.transfers.path(id) == Path::Pair(pairs);
        if is_open {
            self.close_path(id);
        }
        is_open
    }

    #[inline]
    fn key_of_first(&self, id: StoreId, chain: Chain) -> Option<(Option<u32>, u32)> {
        let ((_, flight), path) = (self.transfers.iter(chain).next()?, self.transfers.path(id));
        Some((key(&self.keys, path, id, flight.slab), flight.row))
    }

    /// Offers `add` the key and row of each read that waits, until it takes no more. Those whose key
    /// has gone meanwhile are the pager's. Returns whether any is left waiting.
    #[inline]
    pub fn post(
        &mut self,
        carrier: &impl Carrier<Host = H, Owner = Shard<P>>,
        id: StoreId,
        mut add: impl FnMut(u32, u32) -> bool,
    ) -> bool {
        loop {
            match self.key_of_first(id, self.transfers.outbox(id, Lane::Fault).direct()) {
                None => return false,
                Some((Some(key), row)) if add(key, row) => {
                    (self.transfers).post((id, Lane::Fault), 1, false, carrier.now())
                }
                Some((Some(_), _)) => return true,
                Some((None, _)) => {
                    let stale = self.transfers.take_direct(id, Lane::Fault, 1);
                    let outcome = |_| Outcome::Interrupted;
                    (self.transfers).finish(carrier, &mut self.shard, stale, outcome);
                }
            }
        }
    }

    /// Makes a store due again if reads wait for its pair, as whoever was to post them could not.
    pub fn look_at_pair_again(&mut self, id: StoreId) {
        self.transfers.look_at_direct(id, Lane::Fault);
    }

    /// Takes the oldest posted reads, which the pair has completed. Each then needs
    /// [`Self::borrow_page`] and [`Self::finish_first`].
    #[inline]
    pub fn land(&mut self, id: StoreId, count: usize, now: Micros) -> Chain {
        let landed = self.transfers.land(id, Lane::Fault, count);
        self.transfers.stop_clock(&mut self.shard, landed, now);
        landed
    }

    /// The page of the first of them, to be filled outside the lock. No sweep takes it back now.
    #[inline]
    pub fn borrow_page(&mut self, landed: Chain) -> Option<H::PageRef> {
        let mut page = [None];
        self.transfers.take_pages(landed, false, &mut page);
        page[0].take()
    }

    /// Ends that read, whose page has been dropped.
    #[inline]
    pub fn finish_first(
        &mut self,
        carrier: &impl Carrier<Host = H, Owner = Shard<P>>,
        id: StoreId,
        landed: &mut Chain,
        is_right: bool,
    ) {
        let first = self.transfers.split_first(landed);
        let outcome = match is_right {
            true => Outcome::Done(0),
            false => match self.key_of_first(id, first) {
                Some((Some(_), _)) => Outcome::Done(1),
                // A key that was withdrawn may have come to open another slab.
                _ => Outcome::Interrupted,
            },
        };
        (self.transfers).finish(carrier, &mut self.shard, first, |_| outcome);
    }

    /// When to give up a pair that has late reads. The pager sees only its own pairs get stuck.
    #[inline]
    pub fn time_left(&self, id: StoreId, now: impl FnOnce() -> Micros) -> Option<Micros> {
        self.shard.is_late(id).then_some(())?;
        let posted = self.transfers.outbox(id, Lane::Fault).posted();
        let (_, oldest) = self.transfers.iter(posted).next()?;
        let age = (now() as u32).wrapping_sub(oldest.sent_at);
        Some(QUEUE_PAIR_STUCK.saturating_sub(age.into()))
    }

    /// For [`Client::shard_totals`](crate::Client::shard_totals).
    pub fn totals(&self, id: StoreId) -> (u64, u64) {
        self.transfers.outbox(id, Lane::Fault).totals()
    }
}
