// SPDX-License-Identifier: MIT OR GPL-2.0

//! Holds an `Unmapped` back until the reads that shards have posted have landed too.
//!
//! A read under a key that the donor has revoked breaks its queue pair. That costs a shard little,
//! so the wait is short: a pair that is stuck must not make the donor destroy the lanes' pairs.

use crate::{limits::UNMAP_WAIT, Client};
use rmp_pager::{Micros, StoreId};
use rmp_proto::handshake::MAX_QUEUES;

#[derive(Default)]
pub(crate) struct Unmapping {
    /// The serial to confirm, and by when.
    held: Option<(u64, Micros)>,
    /// By shard, the reads that had been posted once the key was gone.
    posted: [u64; MAX_QUEUES],
}

impl Unmapping {
    /// The lanes are done with the keys up to this serial, which covers any that is held.
    pub(crate) fn hold(&mut self, client: &impl Client, id: StoreId, serial: u64) {
        let deadline = self.held.map_or(client.now() + UNMAP_WAIT, |it| it.1);
        self.held = Some((serial, deadline));
        for (shard, posted) in (0..client.caller().shards).zip(&mut self.posted) {
            *posted = client.shard_totals(shard, id).1;
        }
    }

    pub(crate) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// The serial that may be confirmed now.
    pub(crate) fn release(&mut self, client: &impl Client, id: StoreId) -> Option<u64> {
        let (serial, deadline) = self.held?;
        let has_landed = |(shard, &then): (u8, &u64)| {
            // The totals start again when a pair is closed.
            let (landed, posted) = client.shard_totals(shard, id);
            landed >= then.min(posted)
        };
        let mut shards = (0..client.caller().shards).zip(&self.posted);
        (client.now() >= deadline || shards.all(has_landed)).then(|| {
            self.held = None;
            serial
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    fn holding() -> (Device, Unmapping) {
        let (device, mut unmapping) = (Device::new(), Unmapping::default());
        device.shard_totals.set([(3, 3), (5, 7)]);
        unmapping.hold(&device, 0, 1);
        assert_eq!(unmapping.release(&device, 0), None);
        (device, unmapping)
    }

    #[test]
    fn it_waits_for_earlier_reads_only_and_not_for_a_closed_pair() {
        for (second, serial) in [((6, 9), None), ((7, 9), Some(1)), ((0, 0), Some(1))] {
            let (device, mut unmapping) = holding();
            device.shard_totals.set([(3, 4), second]);
            assert_eq!(unmapping.release(&device, 0), serial);
            assert_eq!(unmapping.is_holding(), serial.is_none());
        }
    }

    #[test]
    fn further_unmaps_do_not_prolong_the_wait_for_a_stuck_pair() {
        let (device, mut unmapping) = holding();
        device.now.set(UNMAP_WAIT - 1);
        unmapping.hold(&device, 0, 2);
        assert_eq!(unmapping.release(&device, 0), None);
        device.now.set(UNMAP_WAIT);
        assert_eq!(unmapping.release(&device, 0), Some(2));
    }
}
