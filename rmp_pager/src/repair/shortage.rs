// SPDX-License-Identifier: MIT OR GPL-2.0

//! Chooses the grade for each new page, and decides what to do when there is no room.

use super::shed::{Shedder, Shedding};
use super::{Parts, Planner};
use crate::io::Placement;
use crate::limits::*;
use crate::pool::{Claimant, Pool};
use crate::stores::Slabs;
use crate::stripes::Grade;
use crate::{Host, Micros};

/// Callers' want of room.
#[derive(Default)]
pub(crate) struct Shortage {
    /// Since when they have lacked protected room, and when they last did.
    since: Option<Micros>,
    met_at: Micros,
    /// When something last happened that may bring room.
    hope_at: Micros,
    failures_in_tick: u8,
    shedder: Shedder,
}

/// Returns a placement, unless it is that there is no room.
macro_rules! unless_no_room {
    ($placement:expr) => {
        match $placement {
            Placement::NoRoom => {}
            found => return found,
        }
    };
}

impl Shortage {
    pub(super) fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub(crate) fn room_may_come(&mut self, now: Micros) {
        self.hope_at = now;
    }

    pub(crate) fn tick(&mut self, planner: &mut Planner, now: Micros) {
        self.failures_in_tick = 0;
        if now > self.met_at + SHORTAGE_OVER {
            self.since = None;
            planner.set_out_of_room(false);
        }
    }

    /// Finds a frame for a page that is being re-logged.
    pub(crate) fn place_for_repair<H: Host>(
        &mut self,
        parts: &mut Parts<H>,
        planner: &mut Planner,
    ) -> Placement {
        let Some(repair) = planner.repair_mut() else {
            return Placement::NoRoom;
        };
        if let Some((best, worst, claimant)) = repair.destination() {
            unless_no_room!(parts.search(best, worst, claimant));
            if parts.pool.stripes.is_under_review() {
                return Placement::Wait;
            }
            if best == Grade::Bare {
                match self.shedder.shed(&mut parts.pool, &mut parts.budget) {
                    Shedding::Done => unless_no_room!(parts.search(best, worst, claimant)),
                    Shedding::PutOff => return Placement::Wait,
                    Shedding::Unfinished => return Placement::Unfinished,
                    Shedding::Impossible => {}
                }
            }
        }
        repair.stop();
        Placement::NoRoom
    }

    /// Finds a frame for a caller's page, which stores have refused so often.
    #[inline]
    pub(crate) fn place_for_caller<H: Host>(
        &mut self,
        parts: &mut Parts<H>,
        planner: &mut Planner,
        slot: u32,
        waited: Micros,
        refusals: u8,
    ) -> Placement {
        let placement = match place_as_usual(parts, planner) {
            Placement::NoRoom if parts.pool.stripes.is_under_review() => Placement::Wait,
            Placement::NoRoom => self.place_in_shortage(parts, planner, slot, waited, refusals),
            found => found,
        };
        if matches!(placement, Placement::Frame(_)) {
            planner.set_out_of_room(false);
            self.shedder.cancel();
        }
        placement
    }

    #[inline(never)]
    fn place_in_shortage<H: Host>(
        &mut self,
        parts: &mut Parts<H>,
        planner: &mut Planner,
        slot: u32,
        waited: Micros,
        refusals: u8,
    ) -> Placement {
        let (pool, now) = (&parts.pool, parts.pool.now());
        if self.since.is_none() {
            self.hope_at = now;
            planner.reconsider();
        }
        self.met_at = now;
        let is_settled = now >= *self.since.get_or_insert(now) + BEFORE_GOING_BARE;
        if !is_settled && waited < LONGEST_BEFORE_GOING_BARE {
            planner.start_round(pool);
            return Placement::Wait;
        }
        if planner.is_planning() {
            return Placement::Wait;
        }
        let repair = planner.repair();
        let fitness = repair.map(|it| pool.stripes[it.stripe()].fitness());
        let brings_room = repair.is_some_and(|it| pool.stripes.free_frames_of(it.stripe()) > 0);
        // There is protected room after all if the stores offer some, or a repair has closed some.
        let withheld = pool.stores.offers().has_safe_slabs()
            || (brings_room && fitness.is_some_and(|it| it.merit <= Grade::WORST_SAFE));
        let goes_bare = pool.config().may_go_bare() && !withheld;
        // Waiting a little for a repair is better than what follows.
        let impatient = waited >= BEFORE_GOING_BARE
            || (goes_bare && pool.stripes.tally(Grade::Bare).free() > 0);
        // Callers may take a re-log's room if its stripe can be written should it fail.
        let can_yield = fitness.is_some_and(|it| it.merit < Grade::Closed || it.has_sole_gap);
        let overtakes =
            impatient && repair.is_some_and(|it| !it.is_relog() || (goes_bare && can_yield));
        let rationed = repair.is_some_and(|it| it.holds_callers_back(pool));
        if (rationed || brings_room) && !overtakes {
            return Placement::Wait;
        }
        if goes_bare {
            unless_no_room!(parts.search(Grade::Bare, Grade::Bare, Claimant::Caller));
            if rationed {
                unless_no_room!(self.place_by_shedding(parts));
            }
        }
        planner.set_out_of_room(true);
        planner.start_round(&parts.pool);
        let repair_helps = planner.repair().is_some() && (rationed || !planner.finds_no_room());
        if planner.is_planning() || (repair_helps && !overtakes) {
            return Placement::Wait;
        }
        let overwrite = parts.map.home(&parts.pool.stripes, slot).is_some();
        let worst = match repair_helps && withheld {
            true => Grade::WORST_SAFE,
            false => worst_grade(&parts.pool),
        };
        unless_no_room!(parts.search(Grade::Good, worst, Claimant::LastResort { overwrite }));
        if goes_bare {
            unless_no_room!(self.place_by_shedding(parts));
        }
        match repair_helps || self.is_room_to_be_expected(&parts.pool, waited, refusals) {
            true => Placement::Wait,
            false => self.fail_slowly(&mut parts.pool),
        }
    }

    fn place_by_shedding<H: Host>(&mut self, parts: &mut Parts<H>) -> Placement {
        match self.shedder.shed(&mut parts.pool, &mut parts.budget) {
            Shedding::Impossible => Placement::NoRoom,
            Shedding::PutOff => Placement::Wait,
            Shedding::Unfinished => Placement::Unfinished,
            Shedding::Done => {
                unless_no_room!(parts.search(Grade::Bare, Grade::Bare, Claimant::Caller));
                // Writes that began before it was closed have its free frames.
                Placement::Wait
            }
        }
    }

    fn fail_slowly<H: Host>(&mut self, pool: &mut Pool<H>) -> Placement {
        // A store that is slow to lend is better than none.
        if Slabs::forgive_late_leases(&mut pool.stores) {
            self.hope_at = pool.now();
            return Placement::Wait;
        }
        if pool.stores.any(|store| store.is_down()) {
            if self.failures_in_tick == FAILURES_IN_TICK {
                return Placement::Wait;
            }
            self.failures_in_tick += 1;
        }
        Placement::NoRoom
    }

    fn is_room_to_be_expected<H: Host>(
        &self,
        pool: &Pool<H>,
        waited: Micros,
        refusals: u8,
    ) -> bool {
        let (stores, stripes, now) = (&pool.stores, &pool.stripes, pool.now());
        // All stores are out of reach, with pages that the machine cannot go on without.
        let is_cut_off = stripes.total().used > 0
            && !stores.any(|it| it.is_up())
            && stores.any(|it| it.is_away_with_slabs());
        // The stores have room, but closed stripes fill the tables.
        let lacks_only_columns = stores.offers().between(Grade::Good, worst_grade(pool)) > 0
            && !pool.has_columns_to_spare()
            && stripes.tally(Grade::Closed).frames > 0;
        let (grace, grace_runs) = (
            pool.config().tunables.grace(),
            stores.any(|it| it.is_live_donor()),
        );
        let may_recover = stores.any(|it| match it.is_up() {
            true => !it.is_writable() && waited < FOR_A_REFUSING_STORE,
            false => it.may_return(now, grace, grace_runs),
        });
        let is_under_way =
            stripes.has_claims() || pool.coming().is_some() || now < self.hope_at + BEFORE_FAILING;
        is_cut_off || lacks_only_columns || (refusals < REFUSALS && (is_under_way || may_recover))
    }
}

#[inline]
fn place_as_usual<H: Host>(parts: &mut Parts<H>, planner: &mut Planner) -> Placement {
    let frames = |grade| parts.pool.stripes.tally(grade).frames;
    if frames(Grade::Bare) | frames(Grade::Closed) != 0 {
        planner.watch_room(&parts.pool);
        if planner
            .repair()
            .is_some_and(|it| it.holds_callers_back(&parts.pool))
        {
            return Placement::NoRoom;
        }
    }
    if planner.avoids_disk() {
        unless_no_room!(parts.search(Grade::Paired, Grade::Paired, Claimant::Caller));
    }
    parts.search(Grade::Good, Grade::WORST_SAFE, Claimant::Caller)
}

fn worst_grade<H: Host>(pool: &Pool<H>) -> Grade {
    match pool.config().may_go_bare() {
        true => Grade::Bare,
        false => Grade::WORST_SAFE,
    }
}
