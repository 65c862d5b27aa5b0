// SPDX-License-Identifier: MIT OR GPL-2.0

//! The device's users, and what they may be told.

use crate::checks::{Checker, Moment, Truth, View};
use crate::page::{checksum, Page};
use crate::workload::Op;
use crate::Heap;
use rmp_pager::{Busy, Completion, Data, Micros, Pager, Safety, Seal, Setback, READS, WRITES};
use rmp_proto::abi::Policy;
use std::collections::BTreeMap;

/// Names a request. No name is used twice, so one that has completed is recognised.
pub type Caller = u64;

struct Request {
    op: Op,
    began: Moment,
    began_at: Micros,
}

impl Request {
    fn is_write(&self) -> bool {
        matches!(self.op, Op::Write(_))
    }
}

/// Running totals, which a test may reset.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// Reads that succeeded.
    pub reads: u64,
    /// Writes that succeeded.
    pub writes: u64,
    /// Reads that failed.
    pub failed_reads: u64,
    /// Times that a read was handed back.
    pub postponed: u64,
    /// Writes that failed, other than for want of room.
    pub failed_writes: u64,
    /// Writes that found no room.
    pub no_room: u64,
    /// Writes that completed without protection.
    pub unprotected_writes: u64,
    /// The longest that a read has taken.
    pub longest_read: Micros,
    /// The longest that a write has taken.
    pub longest_write: Micros,
    /// Transfers polled from each lane.
    pub transfers: [u64; 2],
    /// Runs that were sent as one operation, and those that also ended as one.
    pub runs: u64,
    /// See [`Self::runs`].
    pub completed_runs: u64,
    /// Slabs that stores were asked for.
    pub leases: u64,
    /// Transfers to slabs that the store had not leased.
    pub strays: u64,
    /// Refusals and wrong frames.
    pub bad_answers: u64,
    /// Times that a link went down.
    pub disconnects: u64,
    /// Pages to which faults have destroyed every way.
    pub doomed: u64,
}

/// The reads and writes that have not completed.
#[derive(Default)]
pub(crate) struct Callers {
    requests: BTreeMap<Caller, Request>,
    /// Reads that the pager has handed back.
    postponed: Vec<Caller>,
    newest: Caller,
}

/// What a completion is judged by.
pub(crate) struct Court<'a> {
    pub view: View<'a>,
    pub checker: &'a mut Checker,
    pub tally: &'a mut Tally,
    /// When the completion's lane was last polled until it was empty.
    pub drained_at: Micros,
}

impl Callers {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Starts a read or a write.
    pub fn submit(
        &mut self,
        pager: &mut Pager<Heap>,
        truth: &mut Truth,
        checker: &mut Checker,
        op: Op,
        read: impl FnOnce(&mut Pager<Heap>, u32, Caller) -> Result<(), Busy>,
    ) -> Result<(), Busy> {
        self.newest += 1;
        let (caller, slot, write) = (self.newest, op.slot(), matches!(op, Op::Write(_)));
        truth.clock.note(format_args!("{op:?} by {caller}"));
        let (bytes, began) = if write {
            let (bytes, seal) = draw_contents(truth);
            let started = pager.write(slot, caller, checksum(bytes), &seal);
            started.inspect_err(|_| self.check_busy(true, WRITES))?;
            (bytes, checker.model.begin_write(slot, Some((bytes, seal))))
        } else {
            read(pager, slot, caller).inspect_err(|_| self.check_busy(false, READS))?;
            (truth.clock.rng.u64(..), checker.model.begin_read(slot))
        };
        let began_at = truth.clock.now();
        truth.pages.lend(caller, bytes, write);
        self.requests.insert(
            caller,
            Request {
                op,
                began,
                began_at,
            },
        );
        checker.affected.push(slot);
        Ok(())
    }

    fn check_busy(&self, write: bool, limit: usize) {
        let open = self
            .requests
            .values()
            .filter(|request| request.is_write() == write);
        let postponed = if write { 0 } else { self.postponed.len() };
        assert!(
            open.count() - postponed >= limit,
            "the pager is busy below its limit"
        );
    }

    /// The requests that the pager has had for longer than `age`.
    pub fn older_than(&self, now: Micros, age: Micros) -> usize {
        let is_old = |(caller, request): &(&Caller, &Request)| {
            now > request.began_at + age && !self.postponed.contains(caller)
        };
        self.requests.iter().filter(is_old).count()
    }

    pub fn resume_reads(&mut self, pager: &mut Pager<Heap>, now: Micros) {
        self.postponed.retain(|caller| {
            let request = &self.requests[caller];
            let (slot, waited) = (request.op.slot(), now - request.began_at);
            pager.must_wait(slot, waited) || pager.resume(slot, *caller, waited).is_err()
        });
    }

    /// Gives the pager a read that a shard has had.
    pub fn hand_over(
        &mut self,
        pager: &mut Pager<Heap>,
        caller: Caller,
        why: Setback,
        now: Micros,
    ) {
        let request = &self.requests[&caller];
        pager.hear_of(why, 1, now - request.began_at);
        if (pager.resume(request.op.slot(), caller, now - request.began_at)).is_err() {
            self.postponed.push(caller);
        }
    }

    pub fn postpone(&mut self, truth: &mut Truth, caller: Caller) {
        assert!(
            truth.pages.cell(Data::Caller(caller)).is_idle() && !self.requests[&caller].is_write()
        );
        self.postponed.push(caller);
    }

    /// Ends a request, whose page holds these bytes.
    pub fn complete(
        &mut self,
        mut court: Court,
        caller: Caller,
        completion: Completion,
        bytes: Page,
    ) {
        let request = self.requests.remove(&caller).expect("it had a page");
        match request.is_write() {
            true => court.complete_write(&request, completion),
            false => court.complete_read(&request, completion, bytes),
        }
    }
}

/// Some pages are zeros or equal to others, as real ones are.
fn draw_contents(truth: &mut Truth) -> (Page, Seal) {
    let (rng, mut seal) = (&mut truth.clock.rng, Seal::default());
    if truth.settings.encrypt {
        rng.fill(&mut seal);
    }
    let common = rng.u8(..32) == 0;
    (rng.u64(..=if common { 2 } else { u64::MAX }), seal)
}

impl Court<'_> {
    fn complete_read(&mut self, request: &Request, completion: Completion, bytes: Page) {
        let slot = request.op.slot();
        self.tally.longest_read = self
            .tally
            .longest_read
            .max(self.view.now() - request.began_at);
        let contents = match completion {
            Completion::Read(seal) => Some((bytes, seal)),
            Completion::Unwritten => None,
            Completion::Failed => {
                self.tally.failed_reads += 1;
                let doomed = self
                    .checker
                    .model
                    .end_read(slot, request.began, |version| version.doomed);
                return assert!(
                    doomed || self.view.may_fail(request.began_at),
                    "a read of slot {slot} failed though the page was not lost"
                );
            }
            Completion::Written | Completion::NoRoom | Completion::Postponed => {
                panic!("a read ends as {completion:?}")
            }
        };
        self.tally.reads += 1;
        let right = self
            .checker
            .model
            .end_read(slot, request.began, |version| version.contents == contents);
        assert!(
            right,
            "a read of slot {slot} gave the wrong page: {contents:x?}"
        );
    }

    fn complete_write(&mut self, request: &Request, completion: Completion) {
        let slot = request.op.slot();
        self.tally.longest_write = self
            .tally
            .longest_write
            .max(self.view.now() - request.began_at);
        self.checker
            .model
            .end_write(slot, request.began, completion == Completion::Written);
        self.checker.check_slot(self.view, slot);
        match completion {
            Completion::Written | Completion::NoRoom if self.view.truth.is_hostile => {}
            Completion::Written => {
                self.tally.writes += 1;
                self.check_protection(request);
            }
            Completion::NoRoom => {
                self.tally.no_room += 1;
                let needed = if self.view.truth.settings.strict
                    && self.view.truth.settings.policy != Policy::None
                {
                    2
                } else {
                    1
                };
                assert!(
                    self.view.fit_domains(request.began_at) < needed || self.view.truth.abandoned,
                    "a write of slot {slot} found no room though stores had some\n{}",
                    self.view.describe()
                );
            }
            Completion::Failed => {
                self.tally.failed_writes += 1;
                assert!(
                    self.view.may_fail(request.began_at),
                    "a write of slot {slot} failed without cause"
                );
            }
            Completion::Read(_) | Completion::Unwritten | Completion::Postponed => {
                panic!("a write ends as {completion:?}")
            }
        }
    }

    /// A write completes only once it is protected, unless no store is left that could protect it.
    fn check_protection(&mut self, request: &Request) {
        let slot = request.op.slot();
        let safety = self.view.pager.locate(slot).map(|location| location.safety);
        let alone = self.checker.model.current(slot).count() == 1;
        if matches!(safety, None | Some(Safety::Protected | Safety::DiskOnly))
            || self.view.truth.settings.policy == Policy::None
            || !alone
        {
            return;
        }
        self.tally.unprotected_writes += 1;
        // Something may have gone wrong while the completion waited to be polled.
        if self.view.truth.trouble_at < self.drained_at {
            assert!(
                !self.view.truth.settings.strict,
                "a strict write of slot {slot} completed as {safety:?}"
            );
            assert!(
                self.view.fit_domains(request.began_at) < 2,
                "a write of slot {slot} completed as {safety:?} though stores could protect it\n{}",
                self.view.describe()
            );
        }
    }
}
