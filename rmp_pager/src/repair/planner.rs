// SPDX-License-Identifier: MIT OR GPL-2.0

//! Chooses the next repair, and has it carried out.
//!
//! A full round goes over all stripes twice, in steps. Doing that after each repair would make a
//! rebuild quadratic, so most rounds only take the best of the next [`CHOICE`] stripes. A full one
//! follows any news, and comes once in as many repairs as it takes to pay for it.

use super::choice::{Candidate, Circumstances, Method, PlanInputs, Reason};
use super::ration::{Gaps, Ration};
use super::run::Repair;
use super::Parts;
use crate::budget::MISS;
use crate::limits::{CALM, CHOICE, IDLE_REPAIRS_IN_TICK, MS, SECOND, STRIPES_IN_TICK, TICK};
use crate::pool::Pool;
use crate::stripes::StripeId;
use crate::{Host, Micros};
use rmp_proto::abi::{Activity, Condition};

/// A repair that could be done. Those that are less come first.
#[derive(Clone, Copy)]
struct Choice {
    /// Why, and whether it re-logs pages that lack protection. That could spend the slabs that other
    /// stripes need on narrower ones.
    urgency: (Reason, bool),
    pages_in_slab: u32,
    stripe: StripeId,
    method: Method,
}

/// The planning under way.
#[derive(Clone, Copy, Default)]
struct Round {
    is_full: bool,
    /// While a full round is on its first pass.
    gaps: Option<Gaps>,
    /// The ids, and the stripes, that this pass has looked at.
    ids: u32,
    stripes: u32,
    best: Option<Choice>,
    has_surplus: bool,
    /// For each reason, the pages of the stripes that have it.
    pages: [u32; Reason::ALL.len()],
}

#[derive(Default)]
pub(crate) struct Planner {
    repair: Option<Repair>,
    round: Option<Round>,
    cursor: StripeId,
    due_at: Micros,
    /// How urgent the last full round's choice was, and the short rounds that may still follow it.
    bar: Option<(Reason, bool)>,
    short_rounds: u32,
    full_round_at: Micros,
    /// There has been news since the last full round began.
    has_news: bool,
    /// When a store last came, went or changed its rank.
    unsettled_at: Micros,
    surplus_since: Option<Micros>,
    idle_repairs: u8,
    ration: Ration,
    /// Callers have no room of any grade; and no repair was found that would make any.
    out_of_room: bool,
    finds_no_room: bool,
    avoids_disk: bool,
    activity: Activity,
    /// Since when that has gone on, and the pages that it has done and has left, before this repair.
    active_since: Micros,
    pages_done: u64,
    pages_left: u64,
}

impl Planner {
    pub(super) fn repair(&self) -> Option<&Repair> {
        self.repair.as_ref()
    }

    pub(super) fn repair_mut(&mut self) -> Option<&mut Repair> {
        self.repair.as_mut()
    }

    pub(super) fn is_planning(&self) -> bool {
        self.round.is_some()
    }

    pub(super) fn finds_no_room(&self) -> bool {
        self.finds_no_room
    }

    pub(super) fn avoids_disk(&self) -> bool {
        self.avoids_disk
    }

    pub(crate) fn unsettle(&mut self, now: Micros) {
        self.unsettled_at = now;
    }

    /// Makes the next round a full one, and due.
    pub(crate) fn reconsider(&mut self) {
        self.due_at = 0;
        self.has_news = true;
    }

    /// Notes whether callers have no room of any grade.
    #[inline]
    pub(super) fn set_out_of_room(&mut self, out_of_room: bool) {
        if !core::mem::replace(&mut self.out_of_room, out_of_room) && out_of_room {
            self.finds_no_room = false;
            self.reconsider();
        }
    }

    /// Called for each write while some stripe is closed or bare.
    pub(super) fn watch_room<H: Host>(&mut self, pool: &Pool<H>) {
        if self.ration.watch(pool) {
            self.due_at = 0;
        }
        self.start_round(pool);
    }

    pub(crate) fn tick<H: Host>(&mut self, pool: &Pool<H>, avoids_disk: bool) {
        self.avoids_disk = avoids_disk;
        self.idle_repairs = 0;
        self.unblock();
        self.start_round(pool);
    }

    #[inline]
    pub(crate) fn unblock(&mut self) {
        self.repair.iter_mut().for_each(Repair::unblock);
    }

    /// One frame's part of the repair has ended.
    pub(crate) fn frame_ended(&mut self, done: bool) {
        self.repair
            .iter_mut()
            .for_each(|repair| repair.frame_ended(done));
    }

    /// Starts to plan, if that is due.
    pub(super) fn start_round<H: Host>(&mut self, pool: &Pool<H>) {
        let is_resting = pool.now() < self.due_at || self.idle_repairs >= IDLE_REPAIRS_IN_TICK;
        if is_resting || self.repair.is_some() || self.round.is_some() || pool.stores.is_abandoned()
        {
            return;
        }
        let pause = TICK / 2 + TICK * Micros::from(pool.stripes.limit() / STRIPES_IN_TICK);
        self.due_at = pool.now() + pause;
        // A stripe may have rested, or a donor may have room for it, without any news.
        let is_stale = pool.now() > self.full_round_at + pause.max(SECOND);
        if self.has_news || self.short_rounds == 0 || is_stale {
            self.full_round_at = pool.now();
            self.begin(true);
        } else {
            self.begin(false);
        }
    }

    fn begin(&mut self, is_full: bool) {
        let round = self.round.insert(Round::default());
        if is_full {
            round.is_full = true;
            round.gaps = Some(Gaps::default());
            self.cursor = 0;
            self.has_news = false;
        }
    }

    /// Whether [`Self::go_on`] has something to do.
    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        self.round.is_some() || self.repair.as_ref().is_some_and(Repair::is_due)
    }

    /// Goes on with the planning, or with the repair.
    #[inline(never)]
    pub(crate) fn go_on<H: Host>(&mut self, parts: &mut Parts<H>) {
        if let Some(repair) = &mut self.repair {
            if let Some((pages, moved_any)) = repair.advance(parts) {
                self.repair = None;
                self.pages_done += pages;
                self.pages_left = self.pages_left.saturating_sub(pages);
                self.idle_repairs += u8::from(!moved_any);
                self.due_at = 0;
                self.start_round(&parts.pool);
            }
        } else if self.round.is_some_and(|round| round.gaps.is_some()) {
            self.count_gaps(parts);
        } else {
            self.choose(parts);
        }
    }

    fn count_gaps<H: Host>(&mut self, Parts { pool, budget, .. }: &mut Parts<H>) {
        let Some(Round {
            gaps: Some(gaps),
            ids,
            ..
        }) = &mut self.round
        else {
            return;
        };
        while *ids < pool.stripes.limit() {
            if pool.stripes.visit(*ids, budget).is_some() && gaps.add(pool, *ids) {
                budget.spend(pool.stores.limit().into());
            }
            *ids += 1;
            if budget.is_spent() {
                return;
            }
        }
        self.ration.review(pool, Some(gaps));
        if let Some(round) = &mut self.round {
            round.gaps = None;
            round.ids = 0;
        }
    }

    fn choose<H: Host>(&mut self, parts: &mut Parts<H>) {
        let Parts { pool, budget, .. } = parts;
        let Some(round) = &mut self.round else {
            return;
        };
        if !round.is_full && round.ids == 0 {
            self.ration.review(pool, None);
        }
        let now = pool.now();
        let given = Circumstances {
            calm: now >= self.unsettled_at + CALM,
            surplus_has_lasted: self.surplus_since.is_some_and(|since| now >= since + CALM),
            room_wanted: self.ration.wants_room(),
            out_of_room: self.out_of_room,
            avoids_disk: self.avoids_disk,
        };
        let inputs = PlanInputs::new(pool, given);
        budget.spend(4 * u32::from(pool.stores.limit()));
        let is_good = |best: Option<Choice>| {
            let activity = |(reason, _): (Reason, bool)| reason.activity();
            (best.zip(self.bar))
                .is_some_and(|(it, bar)| it.urgency <= bar && activity(it.urgency) == activity(bar))
        };
        while round.ids < pool.stripes.limit()
            && (round.is_full || round.stripes < CHOICE || !is_good(round.best))
        {
            let id = self.cursor % pool.stripes.limit();
            self.cursor = id + 1;
            round.ids += 1;
            if pool.stripes.visit(id, budget).is_some() && pool.stripes.reserve() != Some(id) {
                round.stripes += 1;
                budget.spend(round.consider(pool, id, &inputs));
            }
            if budget.is_spent() {
                return;
            }
        }
        if !round.is_full && !is_good(round.best) {
            return self.begin(true);
        }
        if round.is_full {
            self.surplus_since = round.has_surplus.then(|| self.surplus_since.unwrap_or(now));
            self.bar = round.best.map(|best| best.urgency);
            self.short_rounds = round.best.map_or(0, |_| round.stripes / CHOICE);
            self.pages_left = self
                .bar
                .map_or(0, |(reason, _)| round.pages[reason as usize].into());
        }
        // The choice may be many steps old.
        if let Some(Choice { stripe, .. }) = round.best.take() {
            if pool.stripes.get(stripe).is_some() && pool.stripes.reserve() != Some(stripe) {
                round.consider(pool, stripe, &inputs);
            }
            if round.best.is_none() {
                return self.begin(false);
            }
        }
        self.conclude(parts);
    }

    #[inline(never)]
    fn conclude<H: Host>(&mut self, parts: &mut Parts<H>) {
        let (now, pool) = (parts.pool.now(), &mut parts.pool);
        let Some(round) = self.round.take() else {
            return;
        };
        // Writes that lack room have waited for this round, and must not find another under way.
        parts.io.retry_placement();
        self.due_at = self.due_at.max(now + TICK / 2);
        let best = round.best.filter(|_| !pool.stores.is_abandoned());
        let reason = best.map(|best| best.urgency.0);
        self.short_rounds = self.short_rounds.saturating_sub(1);
        pool.stores
            .note_blocked_drains(reason.is_none_or(|it| it > Reason::Leave));
        self.finds_no_room = best.is_none_or(|it| pool.stripes.free_frames_of(it.stripe) == 0);
        let activity = reason.map_or(Activity::Idle, Reason::activity);
        if core::mem::replace(&mut self.activity, activity) != activity {
            self.active_since = now;
            self.pages_done = 0;
        }
        self.repair = best.map(|it| Repair::start(pool, it.stripe, it.urgency.0, it.method));
    }

    pub(crate) fn describe(&self, now: Micros, condition: &mut Condition) {
        let in_this_repair = self.repair.as_ref().map_or(0, Repair::pages_done);
        condition.activity = self.activity;
        condition.work_left = self.pages_left.saturating_sub(in_this_repair);
        if self.activity != Activity::Idle {
            condition.work_done = self.pages_done + in_this_repair;
            condition.work_ms = (now - self.active_since) / MS;
        }
    }
}

impl Round {
    /// Makes a stripe's repair the best so far if it is more urgent, or as urgent and has less to
    /// move. An empty stripe that would need one is given back. Returns what that cost.
    fn consider<H: Host>(&mut self, pool: &mut Pool<H>, id: StripeId, inputs: &PlanInputs) -> u32 {
        let (stripe, candidate) = (&pool.stripes[id], Candidate::new(pool, id));
        let (is_unused, has_rested) = (stripe.is_unused(), stripe.has_rested(pool.now()));
        let pages_in_slab = stripe.live() / u32::from(stripe.width());
        let mut reasons = Reason::ALL
            .into_iter()
            .filter(|&it| candidate.has(it, inputs));
        let mut cost = MISS;
        self.has_surplus |= candidate.is_surplus();
        if is_unused
            && (stripe.fitness().missing != 0
                || (has_rested && reasons.clone().any(|it| it != Reason::Balance)))
        {
            pool.dissolve(id);
            // The offers have to be counted again.
            return 16 * MISS + 8 * u32::from(pool.stores.limit());
        }
        for reason in &mut reasons {
            self.pages[reason as usize] += stripe.live();
            let beats = |is_last| {
                (self.best).is_none_or(|it| {
                    ((reason, is_last), pages_in_slab) < (it.urgency, it.pages_in_slab)
                })
            };
            if !has_rested || !beats(false) {
                continue;
            }
            cost += 2 * MISS + u32::from(pool.stores.limit());
            if let Some(method) = candidate.method(reason, inputs) {
                let is_last = reason == Reason::Protect && method.is_relog();
                if beats(is_last) {
                    self.best = Some(Choice {
                        urgency: (reason, is_last),
                        pages_in_slab,
                        stripe: id,
                        method,
                    });
                }
            }
        }
        cost
    }
}
