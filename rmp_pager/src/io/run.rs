// SPDX-License-Identifier: MIT OR GPL-2.0

//! Writes neighbouring slots to one column of their open groups, as one operation.
//!
//! A run knows only the way on which all goes well. At anything else it disbands, and each of its
//! writes goes on alone from where the run had got to.

use super::group::{self, Parity};
use super::ops::{Op, Ops};
use super::queues::{OpId, FIRST_RUN};
use super::write::{Claim, Write};
use super::Context;
use crate::api::RunPart;
use crate::limits::{RUN, RUNS};
use crate::stripes::Frame;
use crate::table::Short;
use crate::{Action, CreateError, Host, Lane, Run};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Send,
    Fold,
    Commit,
}

#[derive(Clone, Copy)]
pub(super) struct RunOp<P> {
    step: Step,
    /// That of its first page.
    frame: Frame,
    run: Run<P>,
    checksums: [u32; RUN],
}

fn write_of<'a, H: Host>(ops: &'a mut Ops<H>, part: &RunPart<H::Page>) -> Option<&'a mut Write> {
    match &mut ops[part.ticket / 2] {
        Op::Write(write) => Some(write),
        _ => None,
    }
}

/// A write that has a frame in an open group.
#[derive(Clone, Copy)]
pub(super) struct Member<P> {
    part: RunPart<P>,
    frame: Frame,
    checksum: u32,
}

impl<P> Member<P> {
    #[inline]
    pub(super) fn new(id: OpId, page: P, claim: Claim, checksum: u32) -> Option<Self> {
        let part = RunPart {
            page,
            ticket: 2 * id,
            row: claim.frame.row,
            buffer: claim.group?,
            is_primed: false,
        };
        let frame = claim.frame;
        Some(Self {
            part,
            frame,
            checksum,
        })
    }
}

impl<P: Copy> RunOp<P> {
    /// It has room for a page of the same column.
    #[inline]
    pub(super) fn push(&mut self, member: Member<P>) {
        let index = usize::from(self.run.len);
        self.run.parts[index] = member.part;
        self.checksums[index] = member.checksum;
        self.run.len += 1;
    }

    /// Returns the host's next action, unless it waits. `Err` if it must disband.
    fn advance<H: Host<Page = P>>(
        &mut self,
        ops: &mut Ops<H>,
        cx: &mut Context<'_, H>,
    ) -> Result<Option<Action<P>>, ()> {
        // A store may have failed since it acknowledged the pages, and then they are not protected.
        if cx.io.transfers.is_troubled(cx.id) || !cx.pool.refreshed(self.frame.stripe).is_sound() {
            return Err(());
        }
        Ok(match self.step {
            Step::Send => Some(self.send(ops, cx).ok_or(())?),
            Step::Fold => self.fold(cx),
            Step::Commit => Some(self.commit(ops, cx)),
        })
    }

    fn send<H: Host<Page = P>>(
        &mut self,
        ops: &mut Ops<H>,
        cx: &mut Context<'_, H>,
    ) -> Option<Action<P>> {
        let is_seeded = |part: &RunPart<P>| cx.io.groups.parity(part.buffer) == Parity::Held;
        self.run.parts().iter().all(is_seeded).then_some(())?;
        let slab = cx.pool.slab_at(self.frame);
        let (store, _) = cx.pool.lenders().owner(slab)?;
        for part in self.run.parts() {
            // A store that takes the first takes them all.
            let cohort = cx.pool.stores.start(store, Lane::Bulk, true, false)?;
            cx.pool.slabs.hold(slab);
            let frame = Frame {
                row: part.row,
                ..self.frame
            };
            (cx.io.transfers).write_in_run((part.ticket / 2, cx.id), frame, slab, cohort);
            write_of::<H>(ops, part).map(Write::follow_run);
        }
        cx.io.counters.write_transfers += u64::from(self.run.len);
        (self.run.store, self.run.slab, self.step) = (store, slab, Step::Fold);
        Some(Action::SendRun(self.run))
    }

    /// It locks all of its buffers or none, so that no two runs wait for each other.
    fn fold<H: Host<Page = P>>(&mut self, cx: &mut Context<'_, H>) -> Option<Action<P>> {
        let (groups, len) = (&mut cx.io.groups, self.run.parts().len());
        if let Some(part) = (self.run.parts().iter()).find(|it| groups.is_locked(it.buffer)) {
            group::wait(cx, part.buffer);
            return None;
        }
        for (part, &checksum) in self.run.parts.iter_mut().zip(&self.checksums).take(len) {
            part.is_primed = groups.lock_to_fold(part.buffer, self.frame.position, checksum);
        }
        cx.io.transfers.await_fold(cx.id);
        self.step = Step::Commit;
        Some(Action::FoldRun(self.run))
    }

    fn commit<H: Host<Page = P>>(&self, ops: &mut Ops<H>, cx: &mut Context<'_, H>) -> Action<P> {
        for part in self.run.parts() {
            if let Some(write) = write_of::<H>(ops, part) {
                write.commit(cx);
            }
            ops[part.ticket / 2] = Op::Idle;
            cx.io.queues.make_idle(Lane::Bulk, part.ticket / 2);
        }
        cx.io.counters.writes += u64::from(self.run.len);
        cx.io.queues.free_run(cx.id);
        Action::CompleteRun(self.run)
    }
}

pub(super) struct Runs<H: Host>(Short<H, Option<RunOp<H::Page>>>);

impl<H: Host> Runs<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        Short::new(RUNS, None).map(Self)
    }

    /// Starts one that has only its first page so far, unless there are too many.
    pub(super) fn start(
        &mut self,
        cx: &mut Context<'_, H>,
        first: Member<H::Page>,
    ) -> Option<&mut RunOp<H::Page>> {
        let id = cx.io.queues.take_run()?;
        cx.io.transfers.begin_run(id);
        cx.io.queues.wake(Lane::Bulk, id);
        Some(self.0[id - FIRST_RUN].insert(RunOp {
            step: Step::Send,
            frame: first.frame,
            run: Run {
                ticket: 2 * id,
                store: 0,
                slab: 0,
                len: 1,
                parts: [first.part; RUN],
            },
            checksums: [first.checksum; RUN],
        }))
    }

    #[inline(never)]
    pub(super) fn advance(
        &mut self,
        ops: &mut Ops<H>,
        cx: &mut Context<'_, H>,
    ) -> Option<Action<H::Page>> {
        let action = self.0[cx.id - FIRST_RUN].as_mut()?.advance(ops, cx);
        action.unwrap_or_else(|()| {
            self.disband(ops, cx, cx.id);
            None
        })
    }

    /// The host has folded a run's pages in. A read may want the buffers before the run advances.
    #[inline(never)]
    pub(super) fn unlock(&self, cx: &mut Context<'_, H>) {
        for part in self.0[cx.id - FIRST_RUN]
            .iter()
            .flat_map(|it| it.run.parts())
        {
            (cx.io.groups).unlock(&mut cx.io.queues, cx.map, &cx.pool.stripes, part.buffer);
        }
    }

    /// The run is in no queue, and no fold of its is with the host.
    #[cold]
    pub(super) fn disband(&mut self, ops: &mut Ops<H>, cx: &mut Context<'_, H>, id: OpId) {
        let Some(RunOp { step, run, .. }) = &self.0[id - FIRST_RUN] else {
            return;
        };
        for part in run.parts() {
            if let Some(write) = write_of::<H>(ops, part).filter(|_| *step == Step::Commit) {
                write.follow_run();
            }
            if !cx.io.transfers.leave_run(part.ticket / 2) {
                cx.io.queues.wake(Lane::Bulk, part.ticket / 2);
            }
        }
        cx.io.transfers.begin_run(id);
        cx.io.queues.free_run(id);
    }
}
