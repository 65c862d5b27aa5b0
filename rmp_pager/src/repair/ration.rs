// SPDX-License-Identifier: MIT OR GPL-2.0

//! Shares scarce room between callers and repair.
//!
//! A repair yields its room only when it ends. So it starts while callers still have some, and they
//! get that bit by bit as it goes on. Many writes then wait a little, and none for the whole repair.

use super::choice::Candidate;
use crate::pool::Pool;
use crate::stripes::{Grade, StripeId};
use crate::Host;

/// The protected frames that callers can have. Of those yet to be leased, it counts one stripe's.
pub(super) fn callers_room<H: Host>(pool: &Pool<H>) -> u64 {
    let growth = pool.geometry().full_stripe() * u64::from(pool.callers_can_grow());
    pool.free_frames(Grade::Good, Grade::WORST_SAFE) + growth
}

/// A count of the stripes that are not sound.
#[derive(Clone, Copy, Default)]
pub(super) struct Gaps {
    stripes: u32,
    can_rebuild: bool,
    /// The free frames of those that lack one slab.
    behind: u64,
    /// The pages of the emptiest of those that is worth re-logging.
    least_to_move: Option<u32>,
}

impl Gaps {
    /// Returns whether it had to look at all stores.
    pub(super) fn add<H: Host>(&mut self, pool: &Pool<H>, id: StripeId) -> bool {
        let (stripe, free) = (&pool.stripes[id], pool.stripes.free_frames_of(id));
        if stripe.is_sound() {
            return false;
        }
        self.stripes += 1;
        if free > 0 && stripe.fitness().has_sole_gap {
            self.behind += free;
            let is_least = self.least_to_move.is_none_or(|least| stripe.live() < least);
            if is_least && Candidate::new(pool, id).relog_makes_room() {
                self.least_to_move = Some(stripe.live());
            }
        }
        let looks = !self.can_rebuild && stripe.fitness().safety.is_some();
        self.can_rebuild |= looks && Candidate::new(pool, id).can_rebuild();
        looks
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Ration {
    /// With less room than this, a repair should be making more.
    low_room: u64,
    /// A write has found room that low, and it still is.
    room_wanted: bool,
}

impl Ration {
    pub(super) fn wants_room(&self) -> bool {
        self.room_wanted
    }

    /// Looks at the room for a write, and returns whether it has only now become low.
    pub(super) fn watch<H: Host>(&mut self, pool: &Pool<H>) -> bool {
        let is_news = !self.room_wanted && callers_room(pool) < self.low_room;
        self.room_wanted |= is_news;
        is_news
    }

    /// Starts each round of planning, with a new count if there is one.
    pub(super) fn review<H: Host>(&mut self, pool: &mut Pool<H>, gaps: Option<&Gaps>) {
        if let Some(gaps) = gaps {
            let for_relog = gaps
                .least_to_move
                .map_or(0, |it| it + pool.geometry().rows() / 4);
            self.low_room = (pool.geometry().full_stripe() / 2).max(for_relog.into());
            pool.needs.behind_gaps = gaps.behind;
            pool.needs.owed = if gaps.can_rebuild { gaps.stripes } else { 0 };
        }
        self.room_wanted &= callers_room(pool) < self.low_room;
    }
}
