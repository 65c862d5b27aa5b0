// SPDX-License-Identifier: MIT OR GPL-2.0

//! Finds frames for the operations that wait for them, and gathers neighbours into runs.

use super::group::Keeper;
use super::ops::{Op, Ops};
use super::queues::OpId;
use super::run::{Member, Runs};
use super::transfer::Purpose;
use super::write::Claim;
use super::Context;
use crate::budget::{Budget, Search, MISS};
use crate::pool::{Claimant, Growth};
use crate::stripes::{Frame, Grade};
use crate::{Completion, Data, Host, Lane};

pub(crate) enum Placement {
    Frame(Claim),
    /// Until there is news of room.
    Wait,
    NoRoom,
    /// The search has run out of budget.
    Unfinished,
}

pub(super) struct Placer<'a, H: Host> {
    ops: &'a mut Ops<H>,
    runs: &'a mut Runs<H>,
    cx: Context<'a, H>,
}

impl<'a, H: Host> Placer<'a, H> {
    #[inline]
    pub(super) fn new(ops: &'a mut Ops<H>, runs: &'a mut Runs<H>, cx: Context<'a, H>) -> Self {
        Self { ops, runs, cx }
    }

    /// Gives the first operation that waits for a frame its answer.
    #[inline]
    pub(super) fn place(mut self, id: OpId, placement: Placement, budget: &mut Budget) {
        let (op, cx) = (&mut self.ops[id], &mut self.cx);
        let gives_up =
            matches!(op, Op::Write(it) if cx.pool.stores.is_too_long(it.waited(cx.pool.now())));
        let answer = match placement {
            Placement::Unfinished => return,
            Placement::Wait if !gives_up => return cx.io.queues.placed(id, true),
            Placement::Wait => Err(Completion::Failed),
            Placement::NoRoom => Err(Completion::NoRoom),
            Placement::Frame(claim) => Ok(claim),
        };
        cx.io.queues.placed(id, false);
        cx.id = id;
        match (&mut *op, answer) {
            (Op::Move(moved), Ok(claim)) => moved.claim(cx, claim),
            (Op::Move(moved), Err(_)) => moved.refuse(),
            (Op::Write(write), Err(completion)) => *op = Op::Refused(completion, write.began_at()),
            (Op::Write(write), Ok(claim)) => {
                write.claim(cx, claim);
                let (slot, checksum) = (write.slot(), write.checksum());
                if next_write(self.ops, cx).is_some_and(|(_, next)| next == slot + 1)
                    && self
                        .gather_run(id, (slot, checksum), claim, budget)
                        .is_some()
                {
                    return;
                }
            }
            _ => {}
        }
        self.cx.io.queues.wake(Lane::Bulk, id);
    }

    /// Starts a run with a write that has its frame, and the neighbours that wait behind it.
    #[inline(never)]
    fn gather_run(
        &mut self,
        id: OpId,
        (first, checksum): (u32, u32),
        claim: Claim,
        budget: &mut Budget,
    ) -> Option<()> {
        let Self { ops, runs, cx } = self;
        // Otherwise room may be rationed, page by page.
        let frames = |grade| cx.pool.stripes.tally(grade).frames;
        (frames(Grade::Bare) | frames(Grade::Closed) == 0).then_some(())?;
        (claim.grade <= Grade::WORST_SAFE && cx.io.groups.could_go_on_with(first + 1))
            .then_some(())?;
        let run = runs.start(cx, Member::new(id, page_of(cx, id)?, claim, checksum)?)?;
        for slot in first + 1.. {
            let Some(member) = claim_in_run(ops, cx, claim.grade, slot, budget) else {
                break;
            };
            run.push(member);
        }
        Some(())
    }

    /// Claims a frame in a grade, if it has one or soon will.
    #[inline]
    pub(super) fn search(self, grade: Grade, claimant: Claimant, budget: &mut Budget) -> Placement {
        let Self { ops, mut cx, .. } = self;
        let (slot, cx) = (next_write(ops, &cx).map(|(_, slot)| slot), &mut cx);
        open_group_for_run(ops, cx, (grade, claimant), slot, budget);
        if let Some(claim) = cx.io.groups.claim(cx.pool, grade, slot) {
            return Placement::Frame(claim);
        }
        let (pool, map) = (&mut *cx.pool, &mut *cx.map);
        // Reopening costs reads, so dead pages are left alone until they reach the overflow.
        let tally = pool.stripes.tally(grade);
        let within_overflow = tally.free() * 100 < tally.used * pool.geometry().overflow_percent();
        let mut emptiest = map.emptiest_group(&mut pool.stripes, grade, budget);
        let mut growth = Growth::Impossible;
        if emptiest == Search::Nothing
            || matches!(emptiest, Search::Found((_, 1..)) if within_overflow)
        {
            budget.spend(MISS + u32::from(pool.stores.limit()));
            growth = pool.grow(grade, claimant);
            if growth == Growth::Grown {
                emptiest = map.emptiest_group(&mut pool.stripes, grade, budget);
            }
        }
        match emptiest {
            Search::Unfinished => Placement::Unfinished,
            // Free frames that cannot be had are in groups that are open or pinned, for a moment.
            Search::Nothing if growth == Growth::Coming || tally.free() > 0 => Placement::Wait,
            Search::Nothing => Placement::NoRoom,
            Search::Found((frame, _)) if pool.refreshed(frame.stripe).grade() != grade => {
                budget.spend(MISS * u32::from(pool.geometry().width));
                Placement::Unfinished
            }
            Search::Found((frame, _)) if pool.stripes[frame.stripe].width() == 1 => {
                map.pin(&mut pool.stripes, frame);
                Placement::Frame(Claim {
                    frame,
                    group: None,
                    grade,
                })
            }
            Search::Found((frame, _)) => open_group(ops, cx, frame, claimant)
                .and_then(|()| cx.io.groups.claim(cx.pool, grade, slot))
                .map_or(Placement::Wait, Placement::Frame),
        }
    }
}

/// The next operation to find a frame for and its slot, if it is a caller's.
#[inline]
fn next_write<H: Host>(ops: &Ops<H>, cx: &Context<'_, H>) -> Option<(OpId, u32)> {
    let id = cx.io.queues.next_for_frame()?;
    match &ops[id] {
        Op::Write(write) => Some((id, write.slot())),
        _ => None,
    }
}

#[inline]
fn page_of<H: Host>(cx: &Context<'_, H>, id: OpId) -> Option<H::Page> {
    match cx.io.transfers.page(id) {
        Data::Caller(page) => Some(page),
        _ => None,
    }
}

/// Gives the next write a frame in the run that is being dealt, if it is of this slot.
#[inline]
fn claim_in_run<H: Host>(
    ops: &mut Ops<H>,
    cx: &mut Context<'_, H>,
    grade: Grade,
    slot: u32,
    budget: &mut Budget,
) -> Option<Member<H::Page>> {
    let (id, _) = next_write(ops, cx).filter(|&(_, next)| next == slot)?;
    open_group_for_run(ops, cx, (grade, Claimant::Caller), Some(slot), budget);
    let Op::Write(write) = &mut ops[id] else {
        return None;
    };
    let (page, claim) = (page_of(cx, id)?, cx.io.groups.claim_in_run(grade, slot)?);
    cx.io.queues.placed(id, false);
    write.claim(cx, claim);
    Member::new(id, page, claim, write.checksum())
}

/// Opens one more group, if a slot's run needs that. It is not worth a new stripe, or reopening one.
#[inline]
fn open_group_for_run<H: Host>(
    ops: &mut Ops<H>,
    cx: &mut Context<'_, H>,
    (grade, claimant): (Grade, Claimant),
    slot: Option<u32>,
    budget: &mut Budget,
) {
    let Some(stripe) = cx.io.groups.wants_group_for(slot) else {
        return;
    };
    match cx.map.emptiest_group(&mut cx.pool.stripes, grade, budget) {
        Search::Found((frame, 0))
            if frame.stripe == stripe && cx.pool.refreshed(stripe).grade() == grade =>
        {
            open_group(ops, cx, frame, claimant);
        }
        _ => {}
    }
}

fn open_group<H: Host>(
    ops: &mut Ops<H>,
    cx: &mut Context<'_, H>,
    first: Frame,
    claimant: Claimant,
) -> Option<()> {
    let parity = first.at(cx.pool.stripes[first.stripe].width());
    let store_at = |frame| Some(cx.pool.lenders().owner(cx.pool.slab_at(frame))?.0);
    let store = store_at(parity).or_else(|| store_at(first));
    let store = store.filter(|&store| cx.io.groups.may_open_on(store))?;
    let purpose = match claimant {
        Claimant::Repair | Claimant::Compaction => Purpose::Repair,
        _ => Purpose::Caller,
    };
    cx.id = cx.io.take_buffer(Lane::Bulk, purpose)?;
    ops[cx.id] = Op::Keeper(Keeper::open(cx, parity, store));
    Some(())
}
