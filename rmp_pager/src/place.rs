// SPDX-License-Identifier: MIT OR GPL-2.0

//! Chooses the frame for each new page, and decides what to do when there is none.

use crate::lease::{Claimant, Growth};
use crate::map::Spot;
use crate::stripe::Grade;
use crate::task::{Ending, Role, Step, TaskId};
use crate::{Host, Micros, Pager, MS, SECOND};
use rmp_proto::abi::Ailment;

/// How long writes wait for protected room before they go on without: enough for a reconnect.
const BEFORE_GOING_BARE: Micros = 250 * MS;
/// Less is left of that for one that has waited for a late store. It must still end within a second.
const LONGEST_BEFORE_GOING_BARE: Micros = 650 * MS;
/// How long they wait for any room before they fail: enough for the stores' next reports.
const BEFORE_FAILING: Micros = 500 * MS;
/// How long a write waits for a store that has been refusing writes, and how often it tries one.
const FOR_A_REFUSING_STORE: Micros = 2 * SECOND;
const REFUSALS: u8 = 3;
/// While a store is away, no more writes than this fail in a tick. The kernel tries each again at once.
const FAILURES_IN_TICK: u8 = 2;
/// A shortage is over when no write has met it for this long.
const SHORTAGE_OVER: Micros = SECOND;

/// Callers' want of room.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shortage {
    /// Since when they have lacked protected room, and when they last did.
    pub(crate) since: Option<Micros>,
    met_at: Micros,
    /// They have no other room either.
    pub(crate) total: bool,
    /// The planner has found no job that would make any.
    pub(crate) incurable: bool,
    /// When something last happened that may bring room.
    hope_at: Micros,
    /// No slab is shed before then.
    pub(crate) shed_at: Micros,
    failures_in_tick: u8,
}

pub(crate) enum Placement {
    Frame(Spot),
    Wait,
    NoRoom,
}

impl<H: Host> Pager<H> {
    /// Puts a write in line for a frame, at the front if it has had one before.
    pub(crate) fn seek_frame(&mut self, id: TaskId, again: bool) {
        let line = &mut self.unplaced[usize::from(self.tasks[id].repair)];
        line.blocked &= !again && line.queue.len() > 0;
        match again {
            true => line.queue.push_front(&mut self.tasks, id),
            false => line.queue.push_back(&mut self.tasks, id),
        }
    }

    pub(crate) fn retry_placement(&mut self) {
        self.unplaced
            .iter_mut()
            .for_each(|line| line.blocked = false);
    }

    pub(crate) fn room_may_come(&mut self) {
        self.shortage.hope_at = self.now;
        self.retry_placement();
    }

    pub(crate) fn review_shortage(&mut self) {
        self.shortage.failures_in_tick = 0;
        if self.now > self.shortage.met_at + SHORTAGE_OVER {
            self.shortage = Shortage {
                hope_at: self.shortage.hope_at,
                ..Shortage::default()
            };
        }
    }

    /// Deals with the first write in line, and returns whether there was one.
    pub(crate) fn place_next(&mut self) -> bool {
        let Some((line, id)) = [1, 0]
            .into_iter()
            .find_map(|line| Some((line, self.unplaced[line].next()?)))
        else {
            return false;
        };
        let repair = self.tasks[id].repair;
        let placement = match (self.abandoned, repair) {
            (true, _) => Placement::NoRoom,
            _ if self.tasks[id].role == Role::Lift => self.place_for_lift(id),
            (_, true) => self.place_for_job(),
            (_, false) => self.place_for_caller(id),
        };
        if matches!(placement, Placement::Wait) && (repair || !self.must_give_up(id)) {
            self.unplaced[line].blocked = true;
            return true;
        }
        self.unplaced[line].queue.pop(&self.tasks);
        match placement {
            Placement::Frame(spot) => {
                self.shortage.total &= repair;
                self.claim(id, spot);
            }
            _ if repair => self.end_worker(id, false),
            Placement::Wait => self.wake_to(id, Step::Answer(Ending::Failed)),
            Placement::NoRoom => self.wake_to(id, Step::Answer(Ending::NoRoom)),
        }
        true
    }

    fn place_for_caller(&mut self, id: TaskId) -> Placement {
        let frames = |grade: Grade| self.tallies[grade as usize].frames;
        if frames(Grade::Bare) | frames(Grade::Closed) != 0 {
            self.watch_room();
            if self.is_rationed() {
                return self.place_in_shortage(id);
            }
        }
        if self.disk_is_slow() {
            match self.search(Grade::Paired, Grade::Paired, Claimant::Caller) {
                Placement::NoRoom => {}
                found => return found,
            }
        }
        match self.search(Grade::Good, Grade::WORST_SAFE, Claimant::Caller) {
            Placement::NoRoom => self.place_in_shortage(id),
            found => found,
        }
    }

    fn place_in_shortage(&mut self, id: TaskId) -> Placement {
        if self.shortage.since.is_none() {
            (self.shortage.hope_at, self.planner.due_at) = (self.now, 0);
        }
        self.shortage.met_at = self.now;
        let settled = self.now >= *self.shortage.since.get_or_insert(self.now) + BEFORE_GOING_BARE;
        if !settled && self.waited(id) < LONGEST_BEFORE_GOING_BARE {
            self.plan();
            return Placement::Wait;
        }
        // There is protected room after all if the stores offer some, or a job has closed some.
        let withheld = self.offers().between(Grade::Good, Grade::WORST_SAFE) > 0
            || self.job.is_some_and(|job| {
                self.merit(job.stripe) <= Grade::WORST_SAFE && self.has_free_frames(job.stripe)
            });
        let goes_bare = self.may_go_bare() && !withheld;
        // Waiting a little for a job is better than what follows.
        let impatient = self.waited(id) >= BEFORE_GOING_BARE
            || (goes_bare && self.tallies[Grade::Bare as usize].free() > 0);
        let overtakes_job = impatient
            && (self.job).is_some_and(|job| !job.is_relog() || (goes_bare && self.job_can_yield()));
        let rationed = self.is_rationed();
        let brings_room = self.job.is_some_and(|job| self.has_free_frames(job.stripe));
        if (rationed || brings_room) && !overtakes_job {
            return Placement::Wait;
        }
        if goes_bare {
            match self.search(Grade::Bare, Grade::Bare, Claimant::Caller) {
                Placement::NoRoom if rationed && self.shed() => return self.place_in_shed_stripe(),
                Placement::NoRoom => {}
                found => return found,
            }
        }
        if !core::mem::replace(&mut self.shortage.total, true) {
            (self.shortage.incurable, self.planner.due_at) = (false, 0);
        }
        self.plan();
        let job_helps = self.job.is_some() && (rationed || !self.shortage.incurable);
        if job_helps && !overtakes_job {
            return Placement::Wait;
        }
        let overwrite = self.slots[self.tasks[id].slot].frame().is_some();
        let claimant = Claimant::LastResort { overwrite };
        let worst = match job_helps && withheld {
            true => Grade::WORST_SAFE,
            false => self.worst_grade(),
        };
        match self.search(Grade::Good, worst, claimant) {
            Placement::NoRoom if goes_bare && self.shed() => self.place_in_shed_stripe(),
            Placement::NoRoom if job_helps || self.is_room_to_be_expected(id) => Placement::Wait,
            // A store that is slow to lend is better than none.
            Placement::NoRoom if self.forgive_late_leases() => {
                self.shortage.hope_at = self.now;
                Placement::Wait
            }
            Placement::NoRoom => self.fail_slowly(),
            found => found,
        }
    }

    fn place_in_shed_stripe(&mut self) -> Placement {
        match self.search(Grade::Bare, Grade::Bare, Claimant::Caller) {
            // Writes that began before it was closed have its free frames.
            Placement::NoRoom => Placement::Wait,
            found => found,
        }
    }

    fn worst_grade(&self) -> Grade {
        match self.may_go_bare() {
            true => Grade::Bare,
            false => Grade::WORST_SAFE,
        }
    }

    fn fail_slowly(&mut self) -> Placement {
        if self
            .all_stores()
            .any(|(_, store)| store.exists && !store.up)
        {
            if self.shortage.failures_in_tick == FAILURES_IN_TICK {
                return Placement::Wait;
            }
            self.shortage.failures_in_tick += 1;
        }
        Placement::NoRoom
    }

    /// Whether all stores are out of reach, with pages that the machine cannot go on without.
    fn is_cut_off(&self) -> bool {
        self.tallies.iter().any(|tally| tally.used > 0)
            && self.all_stores().all(|(_, store)| !store.up)
            && self
                .all_stores()
                .any(|(_, store)| !store.proven && store.slabs > 0)
    }

    /// Whether the stores have room, but closed stripes fill the tables.
    fn lacks_only_columns(&mut self) -> bool {
        self.offers().between(Grade::Good, self.worst_grade()) > 0
            && !self.has_columns_to_spare()
            && self.tallies[Grade::Closed as usize].frames > 0
    }

    fn is_room_to_be_expected(&mut self, id: TaskId) -> bool {
        if self.is_cut_off() || self.lacks_only_columns() {
            return true;
        }
        let task = &self.tasks[id];
        let patient = self.now < task.began_at + FOR_A_REFUSING_STORE;
        // A donor's grace runs only while some other is up.
        let grace_runs = self.all_stores().any(|(_, store)| store.is_live_donor());
        let may_recover = |store: &crate::store::Store| match store.up {
            true => store.shunned && patient,
            false => {
                (store.exists && store.failure == Ailment::None && !self.is_overdue(store))
                    && (grace_runs || self.now < store.changed_at + self.grace())
            }
        };
        task.retries < REFUSALS
            && (self.claims > 0
                || self.lease.is_some()
                || self.now < self.shortage.hope_at + BEFORE_FAILING
                || self.all_stores().any(|(_, store)| may_recover(store)))
    }

    /// Claims a frame in the best grade that has one, or soon will.
    pub(crate) fn search(&mut self, best: Grade, worst: Grade, claimant: Claimant) -> Placement {
        for grade in best.to(worst) {
            match self.search_grade(grade, claimant) {
                Placement::NoRoom => {}
                found => return found,
            }
        }
        Placement::NoRoom
    }

    fn search_grade(&mut self, grade: Grade, claimant: Claimant) -> Placement {
        if let Some(spot) = self.claim_in_group(grade) {
            return Placement::Frame(spot);
        }
        let mut emptiest = self.emptiest_group(grade);
        // Reopening costs reads, so dead pages are left alone until they reach the overflow.
        let tally = self.tallies[grade as usize];
        let within_overflow = tally.free() * 100 < tally.used * self.layout.overflow_percent;
        let mut growth = Growth::Impossible;
        if emptiest.is_none_or(|spot| within_overflow && self.group(spot).live() > 0) {
            growth = self.grow(grade, claimant);
            if growth == Growth::Grown {
                emptiest = self.emptiest_group(grade);
            }
        }
        let Some(spot) = emptiest else {
            // Free frames that cannot be had are in groups that are open or pinned, for a moment.
            return if growth == Growth::Coming || tally.free() > 0 {
                Placement::Wait
            } else {
                Placement::NoRoom
            };
        };
        if self.stripes[spot.stripe].width == 1 {
            self.pin(spot);
            return Placement::Frame(spot);
        }
        let repair = matches!(claimant, Claimant::Repair | Claimant::Compaction);
        self.open_group(spot, repair)
            .and_then(|()| self.claim_in_group(grade))
            .map_or(Placement::Wait, Placement::Frame)
    }
}
