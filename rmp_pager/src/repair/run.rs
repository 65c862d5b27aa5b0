// SPDX-License-Identifier: MIT OR GPL-2.0

//! Carries out one stripe's repair. The stripe is closed to writes meanwhile.

use super::choice::{Method, Reason};
use super::ration::callers_room;
use super::Parts;
use crate::budget::MISS;
use crate::io::Work;
use crate::limits::{TICK, WINDOW_ALONE, WINDOW_SHARED};
use crate::pool::{Claimant, Pool};
use crate::stores::Reach;
use crate::stripes::{Frame, Grade, Repaired, StripeId};
use crate::{Host, SlabId};

pub(super) struct Repair {
    stripe: StripeId,
    reason: Reason,
    method: Method,
    new_slab: Option<SlabId>,
    /// The room that callers could have, and the stripe's live pages, at the start.
    slack: u64,
    pages: u32,
    /// The frames that it has looked at, row by row; those that it has to; and those in each row.
    cursor: u32,
    frames: u32,
    in_row: u8,
    /// The frames that are being worked on, and whether any was.
    open: u16,
    moved_any: bool,
    is_due: bool,
    /// Some frame could not be dealt with; and there is no point in trying the rest.
    failed: bool,
    stopped: bool,
}

impl Repair {
    pub(super) fn start<H: Host>(
        pool: &mut Pool<H>,
        id: StripeId,
        reason: Reason,
        method: Method,
    ) -> Self {
        let (pages, code) = (pool.stripes[id].live(), pool.stripes[id].code());
        let (in_row, new_slab) = match method {
            Method::Replace { position, store } => (
                1,
                Some(
                    pool.slabs
                        .ask(&mut pool.stores, store, code.is_parity(position)),
                ),
            ),
            Method::Scrub => (code.frames(), None),
            Method::MarkLost | Method::Relog { .. } => (code.data(), None),
        };
        pool.needs.spends_the_reserve = reason == Reason::MakeRoom
            && matches!(
                method,
                Method::Relog {
                    best: Grade::Bare,
                    ..
                }
            );
        if let Some(reserve) = pool
            .stripes
            .reserve()
            .filter(|_| pool.needs.spends_the_reserve)
        {
            pool.dissolve(reserve);
        }
        let (stripes, lenders) = pool.split();
        stripes.begin_repair(lenders, id);
        if method == Method::MarkLost {
            stripes.take_losses(id);
        }
        let mut repair = Self {
            stripe: id,
            reason,
            method,
            new_slab,
            slack: 0,
            pages,
            cursor: 0,
            frames: pool.geometry().rows() * u32::from(in_row),
            in_row,
            open: 0,
            moved_any: false,
            is_due: true,
            failed: false,
            stopped: false,
        };
        repair.slack = repair.slack_now(pool);
        repair
    }

    pub(super) fn stripe(&self) -> StripeId {
        self.stripe
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.reason.is_urgent()
    }

    pub(super) fn is_relog(&self) -> bool {
        self.method.is_relog()
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.is_due
    }

    #[inline]
    pub(super) fn unblock(&mut self) {
        self.is_due = true;
    }

    /// The part of `whole` that matches the work that it has yet to do.
    fn share_left(&self, whole: u64) -> u64 {
        whole - whole * u64::from(self.cursor) / u64::from(self.frames.max(1))
    }

    pub(super) fn pages_done(&self) -> u64 {
        u64::from(self.pages) - self.share_left(self.pages.into())
    }

    /// The room that it does not need, up to a stripe's worth, which is plenty.
    fn slack_now<H: Host>(&self, pool: &Pool<H>) -> u64 {
        let slack = match self.method {
            Method::Relog { best, worst } => (pool.room_with_reserve(best, worst))
                .saturating_sub(pool.stripes[self.stripe].live().into()),
            _ => callers_room(pool),
        };
        slack.min(pool.geometry().full_stripe())
    }

    /// Whether callers have had their share so far: a quarter of the slack at once, and half in
    /// step with the repair. The rest is kept back, as offers are only estimates.
    pub(super) fn holds_callers_back<H: Host>(&self, pool: &Pool<H>) -> bool {
        let depends_on_it = match self.method {
            Method::Relog { .. } => pool.stripes[self.stripe].live() > 0,
            _ => self.slack > 0 && pool.stripes.free_frames_of(self.stripe) > 0,
        };
        let kept = || self.slack / 4 + self.share_left(self.slack / 2);
        self.is_urgent() && depends_on_it && self.slack_now(pool) <= kept()
    }

    /// The grades that its pages may go to, and as whose.
    pub(super) fn destination(&self) -> Option<(Grade, Grade, Claimant)> {
        match (self.method, self.reason) {
            _ if self.stopped => None,
            (Method::Relog { best, worst }, Reason::Compact | Reason::Pack) => {
                Some((best, worst, Claimant::Compaction))
            }
            (Method::Relog { best, worst }, _) => Some((best, worst, Claimant::Repair)),
            _ => None,
        }
    }

    pub(super) fn stop(&mut self) {
        self.stopped = true;
    }

    pub(super) fn frame_ended(&mut self, done: bool) {
        self.open -= 1;
        self.failed |= !done;
        self.stopped |= !done && self.new_slab.is_some();
    }

    /// Starts work on more frames. At its end it returns the pages done, and whether it moved any.
    pub(super) fn advance<H: Host>(&mut self, parts: &mut Parts<H>) -> Option<(u64, bool)> {
        let pool = &parts.pool;
        let stripe = &pool.stripes[self.stripe];
        self.is_due = false;
        if stripe.used() > stripe.live().into()
            || self.new_slab.is_some_and(|it| pool.slabs.is_awaited(it))
        {
            return None;
        }
        self.stopped |= pool.stores.is_abandoned()
            || (self.new_slab).is_some_and(|it| pool.lenders().reach(it) > Reach::Slow);
        if stripe.live() == 0 {
            self.cursor = self.frames;
        }
        let is_alone = pool.now() > parts.io.called_at() + TICK;
        let window = if is_alone {
            WINDOW_ALONE
        } else {
            WINDOW_SHARED
        };
        while !self.stopped && self.cursor < self.frames && self.open < window {
            self.cursor += self.look_at_next(parts)?;
            if parts.budget.is_spent() {
                self.is_due = true;
                return None;
            }
        }
        match self.open == 0 && (self.stopped || self.cursor == self.frames) {
            true => self.end(parts),
            false => None,
        }
    }

    /// Deals with the frame at the cursor, unless there is no buffer, and returns how far to move on.
    fn look_at_next<H: Host>(
        &mut self,
        Parts {
            pool,
            map,
            io,
            budget,
        }: &mut Parts<H>,
    ) -> Option<u32> {
        let (row, offset) = (
            self.cursor / u32::from(self.in_row),
            self.cursor % u32::from(self.in_row),
        );
        let frame = match self.method {
            Method::Replace { position, .. } => Frame::new(self.stripe, row, position),
            _ => Frame::new(self.stripe, row, offset as u8),
        };
        let group = map.group(pool, frame);
        budget.spend(2);
        if group.live() == 0 {
            return Some(u32::from(self.in_row) - offset);
        }
        let work = match (self.method, self.new_slab) {
            (Method::Scrub, _) => (group.is_member()
                && !(group.is_parity() && group.buffer().is_some()))
            .then_some(Work::Scrub),
            (_, Some(slab)) => group.is_member().then_some(Work::CopyTo(slab)),
            _ if group.slot().is_none() => None,
            (method, _) => {
                let stripe = &pool.stripes[self.stripe];
                let mut reach = group.reach_of(group.direct_way());
                // The way around is a look at the whole group.
                if reach != Reach::Fast {
                    budget.spend(2 * u32::from(stripe.code().frames()));
                    reach = group.reach();
                }
                let is_hopeless = || {
                    pool.lenders()
                        .positions(stripe, |it| it.is_some_and(|it| it.is_hopeless()))
                        != 0
                };
                let can_be_read =
                    reach < Reach::Failing || (reach == Reach::Failing && !is_hopeless());
                if reach == Reach::Gone {
                    map.lose(pool, frame);
                    budget.spend(2 * MISS);
                }
                (method.is_relog() && can_be_read).then_some(Work::Relog)
            }
        };
        if let Some(work) = work {
            // A buffer that is freed makes it due again.
            io.start_work(pool, map, frame, work)?;
            budget.spend(MISS);
            self.open += 1;
            self.moved_any = true;
        }
        Some(1)
    }

    #[inline(never)]
    fn end<H: Host>(
        &self,
        Parts {
            pool, io, budget, ..
        }: &mut Parts<H>,
    ) -> Option<(u64, bool)> {
        let stripe = &pool.stripes[self.stripe];
        if self.is_relog() && stripe.live() == 0 {
            if !stripe.is_unused() {
                return None;
            }
            pool.dissolve(self.stripe);
        } else {
            let (result, spent_slab) = match (self.method, self.new_slab) {
                _ if self.failed || self.stopped => (Repaired::Failed, self.new_slab),
                (Method::MarkLost, _) => (Repaired::MarkedLosses, None),
                (Method::Scrub, _) => (Repaired::Scrubbed, None),
                (Method::Replace { position, .. }, Some(slab)) => (
                    Repaired::Replaced { position, slab },
                    Some(stripe.slab(position)),
                ),
                _ => (Repaired::Failed, None),
            };
            spent_slab.into_iter().for_each(|slab| pool.retire(slab));
            let (stripes, lenders) = pool.split();
            stripes.end_repair(lenders, self.stripe, result);
        }
        pool.needs.spends_the_reserve = false;
        pool.keep_reserve();
        io.retry_placement();
        budget.spend(32 * MISS + 8 * u32::from(pool.stores.limit()));
        Some((self.pages_done(), self.moved_any))
    }
}
