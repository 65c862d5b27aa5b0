// SPDX-License-Identifier: MIT OR GPL-2.0

//! Shares scarce room between callers and repair.
//!
//! A job yields its room only when it ends. So it starts while callers still have some, and they
//! get that bit by bit as it goes on. Many writes then wait a little, and none for the whole job.

use crate::job::{Job, Method};
use crate::slab::Reach;
use crate::stripe::{Grade, StripeId};
use crate::{Host, Pager};

/// What the planner last found.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ration {
    /// With less room than this, a job should be making more.
    low_room: u64,
    /// A write has found room that low, and it still is.
    pub(crate) room_wanted: bool,
    /// The free frames of stripes that lack one slab. They can be had without any job.
    pub(crate) behind_gaps: u64,
    /// The slabs that a rebuild needs, if it could go on. New stripes leave them on offer.
    pub(crate) owed: u32,
}

impl<H: Host> Pager<H> {
    /// The protected frames that callers can have. Of those yet to be leased, it counts one stripe's.
    fn callers_room(&mut self) -> u64 {
        let growth = if self.callers_can_grow() {
            self.layout.frames_in(self.layout.width)
        } else {
            0
        };
        self.free_frames(Grade::Good, Grade::WORST_SAFE) + growth
    }

    fn is_room_low(&mut self) -> bool {
        self.callers_room() < self.planner.ration.low_room
    }

    /// Called for each write while some stripe is closed or bare.
    pub(crate) fn watch_room(&mut self) {
        if !self.planner.ration.room_wanted && self.is_room_low() {
            (self.planner.ration.room_wanted, self.planner.due_at) = (true, 0);
        }
        self.plan();
    }

    /// Starts each round of planning.
    pub(crate) fn review_ration(&mut self) {
        let (mut gaps, mut can_rebuild) = (0, false);
        let (mut behind_gaps, mut least_to_move) = (0, None::<u32>);
        for id in self.stripe_ids().filter(|&id| !self.stripes[id].sound) {
            gaps += 1;
            can_rebuild = can_rebuild || self.can_rebuild(id);
            if self.has_free_frames(id) && self.sole_gap(id).is_some() {
                let live = self.stripes[id].live;
                behind_gaps += self.frames_of(id) - u64::from(live);
                if least_to_move.is_none_or(|least| live < least) && self.relog_makes_room(id) {
                    least_to_move = Some(live);
                }
            }
        }
        let for_relog = least_to_move.map_or(0, |pages| pages + self.layout.rows / 4);
        let ration = &mut self.planner.ration;
        ration.behind_gaps = behind_gaps;
        ration.owed = if can_rebuild { gaps } else { 0 };
        ration.low_room = (self.layout.frames_in(self.layout.width) / 2).max(for_relog.into());
        self.planner.ration.room_wanted &= self.is_room_low();
    }

    /// Whether re-logging a stripe that lacks slabs is a way to more room.
    pub(crate) fn relog_makes_room(&self, id: StripeId) -> bool {
        let stripe = &self.stripes[id];
        if self.sole_gap(id).is_none() {
            // It cannot be emptied while some of its pages are out of reach.
            let away = self.slabs_where(id, |slab| self.reach(slab) == Reach::Away);
            let gone = self.slabs_where(id, |slab| self.is_gone(slab));
            return away == 0 || (away | gone).count_ones() <= stripe.parities.into();
        }
        // Its pages take new parity with them. To beat shedding, it must still gain an eighth.
        let width = u64::from(self.offers.width.max(stripe.width - 1).max(1));
        !self.has_columns_to_spare()
            || u64::from(stripe.live) * (width + 1) * 8 < self.frames_of(id) * width * 7
    }

    /// The room that a job does not need, up to a stripe's worth, which is plenty.
    pub(crate) fn slack(&mut self, job: &Job) -> u64 {
        let slack = match job.method {
            Method::Relog { best, worst } => {
                let left = self.stripes[job.stripe].live.into();
                self.room_with_reserve(best, worst).saturating_sub(left)
            }
            _ => self.callers_room(),
        };
        slack.min(self.layout.frames_in(self.layout.width))
    }

    /// Whether callers have had their share so far: a quarter of the slack at once, and half in
    /// step with the job. The rest is kept back, as offers are only estimates.
    pub(crate) fn is_rationed(&mut self) -> bool {
        let Some(job) = self.job.filter(|job| job.concern.is_urgent()) else {
            return false;
        };
        let depends_on_it = match job.method {
            Method::Relog { .. } => self.stripes[job.stripe].live > 0,
            _ => job.slack > 0 && self.has_free_frames(job.stripe),
        };
        let kept = job.slack / 4 + job.share_left(job.slack / 2);
        depends_on_it && self.slack(&job) <= kept
    }

    /// Whether callers may take the job's room, as its stripe can be written if it fails.
    pub(crate) fn job_can_yield(&self) -> bool {
        self.job.is_some_and(|job| {
            self.merit(job.stripe) < Grade::Closed || self.sole_gap(job.stripe).is_some()
        })
    }

    /// Whether pages could still be overwritten if one more slab went to redundancy.
    pub(crate) fn can_spare_a_slab(&self) -> bool {
        let offered = self
            .offers
            .from_donors
            .saturating_add(self.offers.from_disk);
        let free: u64 = self.tallies.iter().map(|tally| tally.free()).sum();
        !self.may_go_bare()
            || free + self.layout.frames_in(offered) >= u64::from(self.layout.rows) * 3 / 2
    }
}
