// SPDX-License-Identifier: MIT OR GPL-2.0

//! Keeps a queue pair to one donor for each shard, for as long as the lanes use theirs.
//!
//! No read waits for that, and a failure is no news to anybody: a shard without a pair leaves the
//! donor to the pager, whose own pairs tell whether RDMA works.

use crate::limits::{FIRST_RDMA_BACK_OFF, QUEUE_RETRY};
use rmp_pager::Micros;
use rmp_proto::handshake::MAX_QUEUES;

/// What the host must do before it polls again. It may wait for memory, as nothing depends on it.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Poll again when the link is woken or a queue pair fails, or at this time.
    Wait(Option<Micros>),
    /// Connect a pair with the pass for this shard and serial, read a page, and give it to the shard.
    Connect(u8, u32),
    /// Take this shard's pair from it, if it has one, and free that.
    Free(u8),
    /// The same for all shards.
    FreeAll,
}

/// It lies outside the device's lock, one for each link.
#[derive(Default)]
pub struct Keeper {
    shards: u8,
    /// The name of the lanes' pairs, with which its own belong.
    pairs: Option<u32>,
    /// By shard, whether it has been told to connect since it was last told to free.
    is_filled: [bool; MAX_QUEUES],
    serial: u32,
    failed_at: Micros,
    back_off: Micros,
}

impl Keeper {
    /// For so many shards.
    pub fn new(shards: u8) -> Self {
        Self {
            shards: shards.min(MAX_QUEUES as u8),
            ..Self::default()
        }
    }

    /// `pairs` is from the link's [`Admission`](crate::rdma::Admission), if that has one. `works` says
    /// whether a shard has a pair that has not failed.
    pub fn poll(&mut self, now: Micros, pairs: Option<u32>, works: impl Fn(u8) -> bool) -> Step {
        if pairs != self.pairs {
            *self = Self {
                pairs,
                ..Self::new(self.shards)
            };
            return Step::FreeAll;
        }
        let is_filled = |shard: &u8| self.is_filled[usize::from(*shard)];
        if let Some(shard) = (0..self.shards).filter(is_filled).find(|&it| !works(it)) {
            self.is_filled[usize::from(shard)] = false;
            self.pause(now);
            return Step::Free(shard);
        }
        let empty = (0..self.shards).find(|shard| !is_filled(shard));
        let retry_at = self.failed_at + self.back_off;
        match (pairs.and(empty), self.serial.checked_add(1)) {
            (Some(_), _) if now < retry_at => Step::Wait(Some(retry_at)),
            (Some(shard), Some(serial)) => {
                self.is_filled[usize::from(shard)] = true;
                self.serial = serial;
                Step::Connect(shard, serial)
            }
            _ => Step::Wait(None),
        }
    }

    /// Pairs that fail within one pause count as one failure, as they mostly have one cause.
    fn pause(&mut self, now: Micros) {
        let Some(calm) = now.checked_sub(self.failed_at + self.back_off) else {
            return;
        };
        self.failed_at = now;
        self.back_off = match calm >= QUEUE_RETRY {
            true => FIRST_RDMA_BACK_OFF,
            false => (2 * self.back_off).clamp(FIRST_RDMA_BACK_OFF, QUEUE_RETRY),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::{Step::*, *};
    use crate::testing::*;

    /// The steps up to the next wait. Pairs work but for those named, until they are replaced.
    fn run(keeper: &mut Keeper, now: Micros, pairs: Option<u32>, broken: &[u8]) -> Vec<Step> {
        let mut steps = Vec::new();
        while !matches!(steps.last(), Some(Wait(_))) {
            steps.push(keeper.poll(now, pairs, |shard| !broken.contains(&shard)));
        }
        steps
    }

    fn full() -> Keeper {
        let mut keeper = Keeper::new(2);
        assert_eq!(run(&mut keeper, 0, None, &[]), [Wait(None)]);
        let steps = run(&mut keeper, 0, Some(1), &[]);
        assert_eq!(steps, [FreeAll, Connect(0, 1), Connect(1, 2), Wait(None)]);
        keeper
    }

    #[test]
    fn pairs_go_with_those_of_the_lanes() {
        assert_eq!(run(&mut full(), 0, None, &[]), [FreeAll, Wait(None)]);
        let steps = run(&mut full(), 0, Some(2), &[]);
        assert_eq!(steps, [FreeAll, Connect(0, 1), Connect(1, 2), Wait(None)]);
    }

    #[test]
    fn a_pair_that_fails_is_replaced_alone_under_a_new_pass() {
        let (mut keeper, later) = (full(), FIRST_RDMA_BACK_OFF);
        let steps = run(&mut keeper, 0, Some(1), &[1]);
        assert_eq!(steps, [Free(1), Wait(Some(later))]);
        let steps = run(&mut keeper, later, Some(1), &[]);
        assert_eq!(steps, [Connect(1, 3), Wait(None)]);
    }

    #[test]
    fn attempts_back_off_until_pairs_have_lasted() {
        let (mut keeper, mut now) = (full(), 0);
        let mut fail_both = |keeper: &mut Keeper, calm| {
            run(keeper, now, Some(1), if calm > 0 { &[] } else { &[0, 1] });
            now += calm;
            let Some(Wait(Some(until))) = run(keeper, now, Some(1), &[0, 1]).pop() else {
                panic!("it does not try again");
            };
            (until - core::mem::replace(&mut now, until)) / 1000
        };
        let pauses = [0; 8].map(|calm| fail_both(&mut keeper, calm));
        assert_eq!(pauses, [250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000]);
        assert_eq!(fail_both(&mut keeper, QUEUE_RETRY), 250);
    }
}
