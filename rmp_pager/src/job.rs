// SPDX-License-Identifier: MIT OR GPL-2.0

//! Carries out background work, on one stripe at a time. The stripe is closed to writes meanwhile.

use crate::fetch::Miss;
use crate::lease::Claimant;
use crate::map::Spot;
use crate::place::Placement;
use crate::plan::Concern;
use crate::slab::Reach;
use crate::stripe::{Grade, StripeId};
use crate::task::{Role, Step, TaskId, Trouble};
use crate::{Action, Host, Lane, Micros, Pager, SlabId, StoreId, MS, TICK};

/// Frames that a job works on at once, alone and beside callers.
const WINDOW_ALONE: u16 = 64;
const WINDOW_SHARED: u16 = 16;
/// The rest after a failed job, which doubles this many times.
const FIRST_REST: Micros = 250 * MS;
const MOST_DOUBLINGS: u8 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    /// Marks the pages that are gone for good.
    Mourn,
    /// Checks every frame, and rewrites those that are wrong.
    Scrub,
    /// Copies or reconstructs one slab onto another store.
    Replace { position: u8, store: StoreId },
    /// Writes every page again in stripes of these grades, and gives the slabs back.
    Relog { best: Grade, worst: Grade },
}

#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(crate) stripe: StripeId,
    pub(crate) concern: Concern,
    pub(crate) method: Method,
    /// The room that callers could have at the start.
    pub(crate) slack: u64,
    new_slab: Option<SlabId>,
    /// The stripe's live pages at the start.
    pages: u32,
    /// The frames that it has looked at, row by row, and those that it has to.
    cursor: u32,
    frames: u32,
    workers: u16,
    had_workers: bool,
    /// Some frame could not be dealt with; and there is no point in trying the rest.
    failed: bool,
    stopped: bool,
}

impl Job {
    /// It turns the reserve's slabs, parity and all, into room for unprotected pages.
    pub(crate) fn spends_the_reserve(&self) -> bool {
        self.concern == Concern::MakeRoom
            && matches!(
                self.method,
                Method::Relog {
                    best: Grade::Bare,
                    ..
                }
            )
    }

    pub(crate) fn is_relog(&self) -> bool {
        matches!(self.method, Method::Relog { .. })
    }

    /// The part of `whole` that matches the work that it has yet to do.
    pub(crate) fn share_left(&self, whole: u64) -> u64 {
        whole - whole * u64::from(self.cursor) / u64::from(self.frames.max(1))
    }

    pub(crate) fn pages_done(&self) -> u64 {
        u64::from(self.pages) - self.share_left(self.pages.into())
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn start_job(&mut self, id: StripeId, concern: Concern, method: Method) {
        let stripe = &mut self.stripes[id];
        stripe.doubted = false;
        let (pages, width, slabs) = (stripe.live, stripe.width, stripe.width + stripe.parities);
        let (frames_in_row, new_slab) = match method {
            Method::Replace { position, store } => {
                (1, Some(self.ask_for_slab(store, position >= width)))
            }
            Method::Scrub => (slabs, None),
            Method::Mourn | Method::Relog { .. } => (width, None),
        };
        let mut job = Job {
            stripe: id,
            concern,
            method,
            slack: 0,
            new_slab,
            pages,
            cursor: 0,
            frames: self.layout.rows * u32::from(frames_in_row),
            workers: 0,
            had_workers: false,
            failed: false,
            stopped: false,
        };
        (self.job, self.job_due) = (Some(job), true);
        if let Some(reserve) = self.reserve.filter(|_| job.spends_the_reserve()) {
            self.dissolve(reserve);
        }
        self.regrade(id);
        job.slack = self.slack(&job);
        self.job = Some(job);
    }

    /// Called when a stripe has one user fewer.
    pub(crate) fn nudge_job(&mut self, stripe: StripeId) {
        self.job_due |= self.job.as_ref().is_some_and(|job| job.stripe == stripe);
    }

    pub(crate) fn is_scrubbing(&self, id: TaskId) -> bool {
        self.tasks[id].role == Role::Worker
            && self.job.is_some_and(|job| job.method == Method::Scrub)
    }

    pub(crate) fn advance_job(&mut self) {
        let Some(mut job) = self.job else {
            return;
        };
        if self.stripes[job.stripe].writing > 0
            || job.new_slab.is_some_and(|slab| self.is_awaited(slab))
        {
            return;
        }
        job.stopped |= self.abandoned
            || job
                .new_slab
                .is_some_and(|slab| self.reach(slab) > Reach::Slow);
        let window = if self.now > self.called_at + TICK {
            WINDOW_ALONE
        } else {
            WINDOW_SHARED
        };
        while !job.stopped && job.cursor < job.frames && job.workers < window {
            if let Some(spot) = self.next_frame(&job) {
                let Some(id) = self.take_buffer(Role::Worker, Step::Fetch, Lane::Bulk, true) else {
                    break;
                };
                self.target(id, Some(spot));
                self.wake(id);
                (job.workers, job.had_workers) = (job.workers + 1, true);
            }
            job.cursor += 1;
        }
        self.job = Some(job);
        if job.workers == 0 && (job.stopped || job.cursor == job.frames) {
            self.end_job(job);
        }
    }

    /// The frame at the cursor, if it needs a worker.
    fn next_frame(&mut self, job: &Job) -> Option<Spot> {
        let in_row = (job.frames >> self.layout.row_bits).max(1);
        let position = match job.method {
            Method::Replace { position, .. } => position,
            _ => (job.cursor % in_row) as u8,
        };
        let spot = Spot {
            stripe: job.stripe,
            row: (job.cursor / in_row) as u16,
            position,
        };
        (self.group(spot).live() > 0).then_some(())?;
        let needed = match job.method {
            Method::Scrub if self.is_parity(spot) => self.parity_buffer(spot).is_none(),
            Method::Scrub | Method::Replace { .. } => {
                self.is_parity(spot) || self.members(spot) & spot.bit() != 0
            }
            Method::Relog { .. } | Method::Mourn => {
                self.cell(spot).slot()?;
                let reach = self.reach_of_page(spot, None);
                if reach == Reach::Gone {
                    self.lose(spot);
                }
                let is_hopeless = |slab| {
                    self.store_of(slab)
                        .is_some_and(|it| it.conduct.is_hopeless())
                };
                job.method != Method::Mourn
                    && (reach < Reach::Failing
                        || (reach == Reach::Failing
                            && self.slabs_where(job.stripe, is_hopeless) == 0))
            }
        };
        needed.then_some(spot)
    }

    pub(crate) fn worker_fetched(
        &mut self,
        id: TaskId,
        result: Result<(), Miss>,
    ) -> Option<Action<H::Page>> {
        let (job, spot) = (self.job?, self.tasks[id].from);
        self.tasks[id].to = spot;
        match (job.method, result, job.new_slab) {
            (Method::Relog { .. }, Ok(()), _) => match self.cell(spot).slot() {
                Some(slot) => {
                    // It has been checked, and is about to get new redundancy.
                    self.counters.scrubbed += u64::from(self.stripes[job.stripe].scrub_wanted);
                    (self.tasks[id].slot, self.tasks[id].retries) = (slot, 0);
                    self.seek_frame(id, false);
                }
                None => self.end_worker(id, true),
            },
            (_, Ok(()), Some(slab)) => return self.write_frame(id, slab, Step::Stored),
            (_, Ok(()), None) => {
                self.counters.scrubbed += 1;
                if self.tasks[id].around {
                    return self.write_frame(id, self.slab_at(spot), Step::Stored);
                }
                self.end_worker(id, true);
            }
            // A page that is lost leaves nothing to re-log, and nothing to protect if it was alone.
            (Method::Relog { .. }, Err(Miss::Lost), _) => self.end_worker(id, true),
            (_, Err(_), _) => self.end_worker(id, self.group(spot).live() == 0),
        }
        None
    }

    pub(crate) fn stored(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let done = self.tasks[id].trouble == Trouble::None;
        self.counters.healed += u64::from(done && self.is_scrubbing(id));
        self.end_worker(id, done);
        None
    }

    pub(crate) fn end_worker(&mut self, id: TaskId, done: bool) {
        self.target(id, None);
        self.free_buffer(id);
        if self.tasks[id].role == Role::Lift {
            return self.lift_ended(done);
        }
        if let Some(job) = &mut self.job {
            job.workers -= 1;
            job.failed |= !done;
            job.stopped |= !done && job.new_slab.is_some();
        }
    }

    pub(crate) fn place_for_job(&mut self) -> Placement {
        let Some(Job {
            method: Method::Relog { best, worst },
            concern,
            stopped: false,
            ..
        }) = self.job
        else {
            return Placement::NoRoom;
        };
        let claimant = if matches!(concern, Concern::Compact | Concern::Pack) {
            Claimant::Compaction
        } else {
            Claimant::Repair
        };
        let mut placement = self.search(best, worst, claimant);
        if matches!(placement, Placement::NoRoom) && best == Grade::Bare && self.shed() {
            placement = self.search(best, worst, claimant);
        }
        if let (Placement::NoRoom, Some(job)) = (&placement, &mut self.job) {
            job.stopped = true;
        }
        placement
    }

    fn end_job(&mut self, job: Job) {
        let stripe = &mut self.stripes[job.stripe];
        let relog = job.is_relog();
        let done = if relog {
            stripe.live == 0
        } else {
            !job.failed && !job.stopped
        };
        if relog && done && !stripe.is_unused() {
            return;
        }
        if done {
            stripe.failures = 0;
        } else {
            stripe.rest_until = self.now + (FIRST_REST << stripe.failures.min(MOST_DOUBLINGS));
            // Wrapping keeps the planner alternating between its methods.
            stripe.failures = stripe.failures.checked_add(1).unwrap_or(u8::MAX - 1);
        }
        let mut spent_slab = job.new_slab;
        match (job.method, job.new_slab) {
            (Method::Mourn, _) => stripe.bereaved = false,
            (Method::Scrub, _) => {
                stripe.scrub_wanted &= !done;
                stripe.suspect &= !done || stripe.doubted;
            }
            (Method::Replace { position, .. }, Some(slab)) if done => {
                spent_slab = Some(core::mem::replace(
                    &mut stripe.slabs[usize::from(position)],
                    slab,
                ));
            }
            _ => {}
        }
        self.job = None;
        if let Some(slab) = spent_slab {
            self.retire(slab);
        }
        match relog && done {
            true => self.dissolve(job.stripe),
            false => self.regrade(job.stripe),
        }
        self.planner.job_ended(job.pages_done(), job.had_workers);
        self.retry_placement();
        self.keep_reserve();
        self.plan();
    }
}
