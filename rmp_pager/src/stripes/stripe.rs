// SPDX-License-Identifier: MIT OR GPL-2.0

//! One stripe's record.

use super::{Fitness, Grade};
use crate::limits::MAX_SLABS_IN_STRIPE;
use crate::{Micros, SlabId};
use parity::{Code, Positions};
use rmp_proto::abi::MAX_STRIPE;

/// A stripe goes by the number of its first column.
pub(crate) type StripeId = u32;

/// A page-sized place, by where it is in a stripe. Parity comes after the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) stripe: StripeId,
    pub(crate) row: u16,
    pub(crate) position: u8,
}

impl Frame {
    #[inline]
    pub(crate) fn new(stripe: StripeId, row: u32, position: u8) -> Self {
        Self {
            stripe,
            row: row as u16,
            position,
        }
    }

    /// Another frame of its group.
    #[inline]
    pub(crate) fn at(self, position: u8) -> Self {
        Self { position, ..self }
    }

    #[inline]
    pub(crate) fn bit(self) -> Positions {
        1 << self.position
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Stripe {
    /// It has no frames if there is no such stripe.
    pub(super) code: Code,
    pub(super) grade: Grade,
    /// As of when it was last graded.
    pub(super) fitness: Fitness,
    /// A frame came back wrong or was refused, and no scrub has put that right.
    pub(super) suspect: bool,
    /// That has happened since the last scrub began.
    pub(super) doubted: bool,
    pub(super) scrub_wanted: bool,
    /// More slabs are gone than parity makes up for, and the lost pages are not yet marked.
    pub(super) has_unmarked_losses: bool,
    /// Some group was closed before all of its frames were written.
    pub(super) has_short_group: bool,
    /// Repairs that have failed on it in a row.
    pub(super) failures: u8,
    pub(super) live: u32,
    /// Frames that writes have claimed.
    pub(super) writing: u32,
    /// Pins and open groups.
    pub(super) holds: u32,
    /// No repair starts on it before then.
    pub(super) rest_until: Micros,
    pub(super) slabs: [SlabId; MAX_SLABS_IN_STRIPE],
    pub(super) columns: [u32; MAX_STRIPE],
    /// For each number of live pages, the 64ths of the rows that may have such a group.
    pub(super) hints: [u64; MAX_STRIPE],
}

impl Stripe {
    #[inline]
    pub(crate) fn code(&self) -> Code {
        self.code
    }

    /// Its data slabs.
    #[inline]
    pub(crate) fn width(&self) -> u8 {
        self.code.data()
    }

    #[inline]
    pub(crate) fn slabs(&self) -> &[SlabId] {
        &self.slabs[..self.code.frames().into()]
    }

    #[inline]
    pub(crate) fn slab(&self, position: u8) -> SlabId {
        self.slabs[usize::from(position)]
    }

    #[inline]
    pub(crate) fn column(&self, position: u8) -> u32 {
        self.columns[usize::from(position)]
    }

    #[inline]
    pub(crate) fn grade(&self) -> Grade {
        self.grade
    }

    #[inline]
    pub(crate) fn fitness(&self) -> &Fitness {
        &self.fitness
    }

    /// Every store is up, and no frame is known to be wrong.
    #[inline]
    pub(crate) fn is_sound(&self) -> bool {
        self.fitness.missing == 0 && !self.suspect
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.suspect
    }

    pub(crate) fn wants_scrub(&self) -> bool {
        self.scrub_wanted
    }

    pub(crate) fn has_unmarked_losses(&self) -> bool {
        self.has_unmarked_losses
    }

    /// Whether each group with a live page has all of its frames, and its parity in the last.
    pub(crate) fn is_regular(&self) -> bool {
        self.width() == 1 || (!self.has_short_group && self.holds == 0)
    }

    pub(crate) fn failures(&self) -> u8 {
        self.failures
    }

    pub(crate) fn has_rested(&self, now: Micros) -> bool {
        now >= self.rest_until
    }

    #[inline]
    pub(crate) fn live(&self) -> u32 {
        self.live
    }

    /// Frames that are live, or being written.
    pub(crate) fn used(&self) -> u64 {
        (self.live + self.writing).into()
    }

    #[inline]
    pub(crate) fn holds(&self) -> u32 {
        self.holds
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.live + self.writing + self.holds == 0
    }

    #[inline]
    pub(crate) fn hints(&self, live: u8) -> u64 {
        self.hints[usize::from(live)]
    }
}
