// SPDX-License-Identifier: MIT OR GPL-2.0

//! The device's users, and what they may be told.

use crate::clock::{MS, SECOND};
use crate::memory::Cell;
use crate::model::Moment;
use crate::page::{checksum, Page};
use crate::workload::Op;
use crate::world::{Heap, World};
use rmp_pager::{Busy, Completion, Kind, Lane, Micros, Pager, Safety, Seal, READS, TICK, WRITES};
use rmp_proto::abi::{Policy, StoreState};

/// Names a request. No name is used twice, so one that has completed is recognised.
pub type Caller = u64;

type StartRead = fn(&mut Pager<Heap>, u32, Caller) -> Result<(), Busy>;

pub(crate) struct Request {
    pub page: Cell,
    op: Op,
    began: Moment,
    began_at: Micros,
}

impl Request {
    pub fn is_write(&self) -> bool {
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
    /// Transfers to slabs that the store had not leased.
    pub strays: u64,
    /// Refusals and wrong frames.
    pub bad_answers: u64,
    /// Times that a link went down.
    pub disconnects: u64,
    /// Pages to which faults have destroyed every way.
    pub doomed: u64,
}

impl World {
    /// The reads and writes that have not completed.
    pub fn open_requests(&self) -> usize {
        self.requests.len()
    }

    pub(crate) fn request(&mut self, caller: Caller) -> &mut Request {
        let request = self.requests.get_mut(&caller);
        request.expect("the pager uses a caller's page after completing it")
    }

    /// Starts an operation.
    pub fn submit(&mut self, op: Op) -> Result<(), Busy> {
        self.submit_with(op, Pager::read)
    }

    /// Starts a read that the pager may not keep waiting. If it is handed back, it is resumed later.
    pub fn try_read(&mut self, slot: u32) -> Result<(), Busy> {
        self.submit_with(Op::Read(slot), Pager::try_read)
    }

    fn submit_with(&mut self, op: Op, read: StartRead) -> Result<(), Busy> {
        let caller = self.fresh();
        self.note(format_args!("{op:?} by {caller}"));
        let (bytes, began) = match op {
            Op::Read(slot) => {
                read(&mut self.pager, slot, caller)
                    .inspect_err(|_| self.check_busy(false, READS))?;
                (self.rng.u64(..), self.model.begin_read(slot))
            }
            Op::Write(slot) => {
                let (bytes, seal) = self.draw_contents();
                let started = self.pager.write(slot, caller, checksum(bytes), &seal);
                started.inspect_err(|_| self.check_busy(true, WRITES))?;
                (bytes, self.model.begin_write(slot, Some((bytes, seal))))
            }
            Op::Free(slot) => {
                self.pager.free(slot);
                self.model.free(slot);
                // The driver wakes no thread after a free.
                self.check_slot(slot);
                return Ok(());
            }
        };
        let (page, began_at) = (Cell::holding(bytes), self.now());
        self.requests.insert(
            caller,
            Request {
                page,
                op,
                began,
                began_at,
            },
        );
        self.affected.push(op.slot());
        self.after_call();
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

    /// Some pages are zeros or equal to others, as real ones are.
    fn draw_contents(&mut self) -> (Page, Seal) {
        let mut seal = Seal::default();
        if self.settings.encrypt {
            self.rng.fill(&mut seal);
        }
        let common = self.rng.u8(..32) == 0;
        (self.rng.u64(..=if common { 2 } else { u64::MAX }), seal)
    }

    /// The requests that the pager has had for longer than this.
    pub(crate) fn requests_older_than(&self, age: Micros) -> usize {
        let is_old = |(caller, request): &(&Caller, &Request)| {
            self.now() > request.began_at + age && !self.postponed.contains(caller)
        };
        self.requests.iter().filter(is_old).count()
    }

    pub(crate) fn resume_reads(&mut self) {
        let (now, requests, pager) = (self.agenda.now(), &self.requests, &mut self.pager);
        self.postponed.retain(|caller| {
            let (slot, waited) = (requests[caller].op.slot(), now - requests[caller].began_at);
            pager.must_wait(slot, waited) || pager.resume(slot, *caller, waited).is_err()
        });
    }

    pub(crate) fn complete(&mut self, caller: Caller, completion: Completion, lane: Lane) {
        if completion == Completion::Postponed {
            let request = self.request(caller);
            assert!(request.page.is_idle() && !request.is_write());
            self.tally.postponed += 1;
            return self.postponed.push(caller);
        }
        let request = self
            .requests
            .remove(&caller)
            .expect("a request completes twice");
        assert!(
            request.page.is_idle(),
            "a request completes while an action uses its page"
        );
        if request.is_write() {
            self.complete_write(&request, completion, lane);
        } else {
            self.complete_read(&request, completion);
        }
    }

    fn complete_read(&mut self, request: &Request, completion: Completion) {
        let slot = request.op.slot();
        self.tally.longest_read = self.tally.longest_read.max(self.now() - request.began_at);
        let contents = match completion {
            Completion::Read(seal) => Some((request.page.bytes, seal)),
            Completion::Unwritten => None,
            Completion::Failed => {
                self.tally.failed_reads += 1;
                let doomed = self
                    .model
                    .end_read(slot, request.began, |version| version.doomed);
                return assert!(
                    doomed || self.may_fail(request),
                    "a read of slot {slot} failed though the page was not lost"
                );
            }
            Completion::Written | Completion::NoRoom | Completion::Postponed => {
                panic!("a read ends as {completion:?}")
            }
        };
        self.tally.reads += 1;
        let right = self
            .model
            .end_read(slot, request.began, |version| version.contents == contents);
        assert!(
            right,
            "a read of slot {slot} gave the wrong page: {contents:x?}"
        );
    }

    fn complete_write(&mut self, request: &Request, completion: Completion, lane: Lane) {
        let slot = request.op.slot();
        self.tally.longest_write = self.tally.longest_write.max(self.now() - request.began_at);
        self.model
            .end_write(slot, request.began, completion == Completion::Written);
        self.check_slot(slot);
        match completion {
            Completion::Written => {
                self.tally.writes += 1;
                self.check_protection(request, lane);
            }
            Completion::NoRoom => {
                self.tally.no_room += 1;
                let needed = if self.settings.strict && self.settings.policy != Policy::None {
                    2
                } else {
                    1
                };
                assert!(
                    self.fit_domains(request) < needed || self.abandoned,
                    "a write of slot {slot} found no room though stores had some\n{}",
                    self.describe()
                );
            }
            Completion::Failed => {
                self.tally.failed_writes += 1;
                assert!(
                    self.may_fail(request),
                    "a write of slot {slot} failed without cause"
                );
            }
            Completion::Read(_) | Completion::Unwritten | Completion::Postponed => {
                panic!("a write ends as {completion:?}")
            }
        }
    }

    /// A write completes only once it is protected, unless no store is left that could protect it.
    fn check_protection(&mut self, request: &Request, lane: Lane) {
        let slot = request.op.slot();
        let safety = self.pager.locate(slot).map(|location| location.safety);
        let alone = self.model.current(slot).count() == 1;
        if matches!(safety, None | Some(Safety::Protected | Safety::DiskOnly))
            || self.settings.policy == Policy::None
            || !alone
        {
            return;
        }
        self.tally.unprotected_writes += 1;
        // Something may have gone wrong while the completion waited to be polled.
        if self.trouble_at < self.drained_at[lane as usize] {
            assert!(
                !self.settings.strict,
                "a strict write of slot {slot} completed as {safety:?}"
            );
            assert!(
                self.fit_domains(request) < 2,
                "a write of slot {slot} completed as {safety:?} though stores could protect it\n{}",
                self.describe()
            );
        }
    }

    /// The failure domains that have been well and had room since well before a request began.
    fn fit_domains(&self, request: &Request) -> usize {
        let since = request.began_at.saturating_sub(SECOND);
        let mut domains = Vec::new();
        for (id, link) in (0..).zip(&self.links) {
            let Some(link) = link else { continue };
            if link.up
                && !link.wiped
                && link.held_up.is_none()
                && link.changed_at.max(link.unfit_at) < since
                && self.store_condition(id).state == StoreState::Up
                && self.store_condition(id).since_ms * MS > self.now() - since
                && !domains.contains(&link.store.domain)
            {
                domains.push(link.store.domain);
            }
        }
        domains.len()
    }

    /// Whether a request may fail although its page is not lost.
    fn may_fail(&self, request: &Request) -> bool {
        let give_up = Micros::from(self.settings.give_up_ms) * MS;
        let waited = self.now() - request.began_at;
        let mut links = self.links.iter().flatten();
        self.abandoned
            || (give_up > 0 && waited + 2 * TICK >= give_up)
            || links.any(|link| {
                link.refused_at >= request.began_at
                    && (link.store.kind == Kind::Disk || waited >= 59 * SECOND)
            })
    }

    /// Starts teardown, after which any request may fail.
    pub fn abandon(&mut self) {
        self.note(format_args!("abandon"));
        self.abandoned = true;
        self.pager.abandon();
        self.after_call();
    }
}
