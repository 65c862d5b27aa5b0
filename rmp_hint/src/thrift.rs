// SPDX-License-Identifier: MIT OR GPL-2.0

//! Backs off from following references when that does not pay.
//!
//! Work is paid for from a credit that only useful prefetches refill. The depth starts at 1 and
//! rises with the credit, and an empty credit halves it.
//! The unit is the cost of following one reference.

use crate::limits::LONGEST_REST;
use crate::machine::Nanos;

pub const FOLLOW: i32 = -1;
pub const LOOK: i32 = -16;
pub const FETCH: i32 = -1024;
/// A page that travelled alone saves no wait, and costs the kernel its own read-ahead.
pub const ALONE: i32 = 768;
pub const USEFUL: i32 = 2048;

/// Enough to go down a deep tree, where nothing pays until the way back.
const FIRST_CREDIT: i32 = -32 * FETCH;
const FULL_CREDIT: i32 = -256 * FETCH;
/// A rest lasts this many times as long as the trial that failed before it.
const REST: Nanos = 100;

pub struct Thrift {
    wanted: u8,
    pub depth: u8,
    credit: i32,
    /// When the trial began; during a rest, when the next will.
    since: Nanos,
}

impl Thrift {
    pub fn new(wanted: u8, now: Nanos) -> Self {
        Self {
            wanted,
            depth: wanted.min(1),
            credit: FIRST_CREDIT,
            since: now,
        }
    }

    pub fn book(&mut self, amount: i32) {
        self.credit = self.credit.saturating_add(amount);
    }

    pub fn is_spent(&self) -> bool {
        self.credit <= 0
    }

    /// Chooses the depth for the next visit.
    pub fn review(&mut self, now: impl Fn() -> Nanos) {
        if self.depth == 0 {
            if self.wanted > 0 && now() >= self.since {
                (self.depth, self.credit, self.since) = (1, FIRST_CREDIT, now());
            }
        } else if self.is_spent() {
            let rest = (now() - self.since).saturating_mul(REST).min(LONGEST_REST);
            (self.depth, self.credit) = (self.depth / 2, FIRST_CREDIT);
            self.since = now() + if self.depth == 0 { rest } else { 0 };
        } else if self.depth < self.wanted
            && self.credit >= FULL_CREDIT.min(FIRST_CREDIT * (i32::from(self.depth) + 1))
        {
            self.depth += 1;
        } else if self.credit >= FULL_CREDIT {
            (self.credit, self.since) = (FULL_CREDIT, now());
        }
    }
}
