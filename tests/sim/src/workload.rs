// SPDX-License-Identifier: MIT OR GPL-2.0

//! What callers ask for, and how tests let time pass.

use crate::clock::{MS, SECOND};
use crate::world::World;
use fastrand::Rng;
use rmp_pager::{Micros, TICK};
use rmp_proto::abi::Activity;
use std::ops::Range;

/// Far longer than any request should wait once its donors are there.
const PATIENCE: Micros = 120 * SECOND;

/// An operation on a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads it.
    Read(u32),
    /// Writes a new page to it.
    Write(u32),
    /// Empties it.
    Free(u32),
}

impl Op {
    pub(crate) fn slot(self) -> u32 {
        let (Self::Read(slot) | Self::Write(slot) | Self::Free(slot)) = self;
        slot
    }
}

/// An order in which to visit slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// From first to last, again and again.
    InOrder,
    /// Runs of 1 to 16 slots that start anywhere.
    Runs,
    /// Single slots anywhere.
    Uniform,
    /// Nine visits in ten go to a tenth of the slots.
    Skewed,
    /// Only a few slots, so that operations on one overlap.
    Contended,
}

/// An endless sequence of slots.
pub struct Slots {
    pattern: Pattern,
    pages: u32,
    run: Range<u32>,
    rng: Rng,
}

impl Iterator for Slots {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        if self.run.is_empty() {
            let (starts, length) = match self.pattern {
                Pattern::InOrder => (1, self.pages),
                Pattern::Runs => (self.pages, self.rng.u32(1..=16)),
                Pattern::Skewed if self.rng.u8(..10) > 0 => (self.pages.div_ceil(10), 1),
                Pattern::Uniform | Pattern::Skewed => (self.pages, 1),
                Pattern::Contended => (self.pages.min(6), 1),
            };
            let start = self.rng.u32(..starts);
            self.run = start..self.pages.min(start + length);
        }
        self.run.next()
    }
}

impl World {
    /// Lets time pass.
    pub fn run_for(&mut self, time: Micros) {
        let deadline = self.now() + time;
        while self.step(deadline) {}
    }

    /// Runs until `reached` holds, which is tried once a tick, and returns how long that took.
    #[track_caller]
    pub fn run_until(
        &mut self,
        what: &str,
        limit: Micros,
        mut reached: impl FnMut(&mut Self) -> bool,
    ) -> Micros {
        let start = self.now();
        while !reached(self) {
            if self.now() - start >= limit {
                panic!(
                    "still waiting after {} ms until {what}\n{}",
                    limit / MS,
                    self.describe()
                );
            }
            self.run_for(TICK);
        }
        self.now() - start
    }

    /// Runs until the pager has left its stores alone for `calm`.
    #[track_caller]
    pub fn run_until_quiet(&mut self, calm: Micros, limit: Micros) {
        let start = self.now();
        self.run_until("background work stops", limit, |world| {
            (world.idle_since()).is_some_and(|since| world.now() - since.max(start) >= calm)
                && world.condition().activity == Activity::Idle
        });
    }

    /// This device's slots in some order.
    pub fn slots(&mut self, pattern: Pattern) -> Slots {
        Slots {
            pattern,
            pages: self.pages(),
            run: 0..0,
            rng: self.rng.fork(),
        }
    }

    /// Carries out operations, `depth` at a time, and waits for the last.
    #[track_caller]
    pub fn drive(&mut self, ops: impl IntoIterator<Item = Op>, depth: usize) {
        self.drive_while(ops, depth, |_| true);
    }

    /// The same, but stops early once `go_on` fails.
    #[track_caller]
    pub fn drive_while(
        &mut self,
        ops: impl IntoIterator<Item = Op>,
        depth: usize,
        mut go_on: impl FnMut(&mut Self) -> bool,
    ) {
        for op in ops {
            self.wait_for_requests(depth - 1);
            if !go_on(self) {
                break;
            }
            self.submit(op)
                .expect("the depth is within the pager's limits");
        }
        self.wait_for_requests(0);
    }

    /// Runs until no more than `open` requests are left.
    #[track_caller]
    pub fn wait_for_requests(&mut self, open: usize) {
        let deadline = self.now() + PATIENCE;
        while self.open_requests() > open {
            assert!(
                self.step(deadline),
                "requests never complete\n{}",
                self.describe()
            );
        }
    }

    /// Writes some slots.
    #[track_caller]
    pub fn write(&mut self, slots: impl IntoIterator<Item = u32>) {
        self.drive(slots.into_iter().map(Op::Write), 32);
    }

    /// Frees some slots.
    #[track_caller]
    pub fn free(&mut self, slots: impl IntoIterator<Item = u32>) {
        self.drive(slots.into_iter().map(Op::Free), 32);
    }

    /// Reads every slot, and returns how many reads failed. A wrong page is a panic, as ever.
    #[track_caller]
    pub fn read_all(&mut self) -> u64 {
        let before = self.tally.failed_reads;
        self.drive((0..self.pages()).map(Op::Read), 32);
        self.tally.failed_reads - before
    }
}
