// SPDX-License-Identifier: MIT OR GPL-2.0

//! The table of operations: starts them, and advances them.

use super::fetch::Fetch;
use super::group::{Keeper, OpenGroups};
use super::hedge::Hedge;
use super::overtake::Overtaker;
use super::place::{Placement, Placer};
use super::queues::{OpId, Queues, FIRST_BUFFER, FIRST_LINE, FIRST_RUN, OPS};
use super::read::{Patience, Read};
use super::repair::{Move, Rewrite, Work};
use super::run::Runs;
use super::transfer::{Purpose, Transfers};
use super::write::{Put, Write};
use super::{Context, Shared};
use crate::budget::Budget;
use crate::limits::{CHECK_PERIOD, OVERDUE};
use crate::map::Map;
use crate::news::News;
use crate::pool::{Claimant, Pool};
use crate::stores::{Reach, Sweep, Trouble};
use crate::stripes::{Frame, Grade, StripeId, Stripes};
use crate::table::Short;
use crate::{Action, Busy, Completion, CreateError, Data, Host, Lane, Micros, Outcome, Seal};
use crate::{StoreId, Ticket};
use rmp_proto::abi::{Counters, Hedges};

#[derive(Clone, Copy)]
pub(super) enum Op {
    /// Unused, a buffer that reads a part of another operation's page, or one of the [`Runs`].
    Idle,
    Read(Read),
    Write(Write),
    /// A caller's request that has ended without a transfer, and when it began.
    Refused(Completion, Micros),
    Hedge(Hedge),
    /// Keeps the claim of a write that has gone elsewhere, until it can no longer land there.
    Stray(Put),
    Keeper(Keeper),
    Rewrite(Rewrite),
    Move(Move),
    /// Reads a frame only to see that it is right.
    Check {
        frame: Frame,
        store: StoreId,
        is_patrol: bool,
    },
    /// Fills a line of the prefetch cache.
    Prefetch(Frame),
}

pub(super) type Ops<H> = Short<H, Op>;

/// What came of advancing an operation.
pub(crate) enum Stepped<P> {
    Nothing,
    Action(Action<P>),
    /// One frame's part of a repair has ended, and so has a lift, well or not.
    Repaired(bool),
    Lifted(bool),
}

/// An operation that waits for a frame.
#[derive(Clone, Copy)]
pub(crate) enum Writer {
    Caller {
        slot: u32,
        waited: Micros,
        refusals: u8,
    },
    Repair,
    Lift {
        from: StripeId,
    },
}

/// Callers' requests that have taken too long, and those that have or that wait for stores or room.
pub(crate) struct Lateness {
    pub(crate) overdue: u32,
    pub(crate) waiting: u32,
}

pub(crate) struct Io<H: Host> {
    ops: Ops<H>,
    runs: Runs<H>,
    shared: Shared<H>,
    /// When a caller last asked for something.
    called_at: Micros,
    shard_reads: u64,
    overtaker: Overtaker,
}

impl<H: Host> Io<H> {
    pub(crate) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            ops: Short::new(OPS, Op::Idle)?,
            runs: Runs::new()?,
            shared: Shared {
                queues: Queues::new()?,
                transfers: Transfers::new()?,
                groups: OpenGroups::new()?,
                counters: Counters::default(),
                hedges_won: 0,
                stalled_reads: 0,
            },
            called_at: 0,
            shard_reads: 0,
            overtaker: Overtaker::new(),
        })
    }

    pub(crate) fn news(&mut self) -> &mut News {
        self.shared.queues.news()
    }

    pub(crate) fn counters(&self) -> Counters {
        self.shared.counters
    }

    pub(crate) fn hedges(&self) -> Hedges {
        self.overtaker.hedges(self.shared.hedges_won)
    }

    /// Counts a page that has been read straight from the prefetch cache.
    pub(crate) fn note_hit(&mut self, now: Micros) {
        self.shared.counters.reads += 1;
        self.called_at = now;
    }

    pub(crate) fn note_shard_reads(&mut self, pages: u64, now: Micros) {
        self.shard_reads += pages;
        self.called_at = now;
    }

    /// As [`Overtaker::afford_detour`].
    pub(crate) fn afford_detour(&mut self, pool: &Pool<H>, pages: u32) -> bool {
        self.overtaker.afford_detour(pages, pool.geometry().width)
    }

    pub(crate) fn tick(&mut self) {
        let Counters { reads, writes, .. } = self.shared.counters;
        self.overtaker.tick(reads + writes + self.shard_reads);
        self.wake_sleepers();
    }

    pub(crate) fn called_at(&self) -> Micros {
        self.called_at
    }

    #[inline]
    fn op<'a>(
        &'a mut self,
        pool: &'a mut Pool<H>,
        map: &'a mut Map<H>,
        id: OpId,
    ) -> (&'a mut Op, Context<'a, H>) {
        let io = &mut self.shared;
        (&mut self.ops[id], Context { id, io, pool, map })
    }

    /// Takes a caller's page. `None` if its slot is past the end, and then it fails.
    fn admit(
        &mut self,
        pool: &Pool<H>,
        lane: Lane,
        slot: u32,
        page: H::Page,
    ) -> Result<Option<OpId>, Busy> {
        let id = self.shared.queues.take_idle(lane).ok_or(Busy)?;
        self.shared
            .transfers
            .begin_for_caller(id, lane, Data::Caller(page));
        self.called_at = pool.now();
        if slot >= pool.geometry().slots {
            self.ops[id] = Op::Refused(Completion::Failed, pool.now());
            self.shared.queues.wake(lane, id);
            return Ok(None);
        }
        Ok(Some(id))
    }

    pub(crate) fn read(
        &mut self,
        pool: &Pool<H>,
        slot: u32,
        page: H::Page,
        patience: Patience,
    ) -> Result<(), Busy> {
        if let Some(id) = self.admit(pool, Lane::Fault, slot, page)? {
            self.ops[id] = Op::Read(Read::new(slot, patience, pool.now()));
            self.shared.queues.wake(Lane::Fault, id);
        }
        Ok(())
    }

    pub(crate) fn write(
        &mut self,
        pool: &Pool<H>,
        slot: u32,
        page: H::Page,
        checksum: u32,
        seal: &Seal,
    ) -> Result<(), Busy> {
        if let Some(id) = self.admit(pool, Lane::Bulk, slot, page)? {
            self.ops[id] = Op::Write(Write::new(slot, checksum, seal, pool.now()));
            self.shared.queues.wait_for_frame(id, false);
        }
        Ok(())
    }

    /// Starts to work on a frame, unless there is no buffer.
    pub(crate) fn start_work(
        &mut self,
        pool: &mut Pool<H>,
        map: &mut Map<H>,
        frame: Frame,
        work: Work,
    ) -> Option<()> {
        let id = self.shared.take_buffer(Lane::Bulk, Purpose::Repair)?;
        let (op, mut cx) = self.op(pool, map, id);
        let fetch = Fetch::new(&mut cx, frame);
        *op = match work {
            Work::Scrub => Op::Rewrite(Rewrite::new(fetch, None)),
            Work::CopyTo(slab) => Op::Rewrite(Rewrite::new(fetch, Some(slab))),
            Work::Relog | Work::Lift => Op::Move(Move::new(fetch, work == Work::Lift)),
        };
        self.shared.queues.wake(Lane::Bulk, id);
        Some(())
    }

    /// Starts to check a store's frame: on a lane for a patrol, or else one that was just written.
    pub(crate) fn start_check(
        &mut self,
        pool: &mut Pool<H>,
        map: &mut Map<H>,
        store: StoreId,
        frame: Frame,
        patrol: Option<Lane>,
    ) -> Option<()> {
        // A check must not take what is kept for faults.
        if !self.shared.queues.has_buffers(Lane::Bulk, 1) {
            return None;
        }
        let (lane, purpose) = patrol.map_or((Lane::Bulk, Purpose::ReadBack), |lane| {
            (lane, Purpose::Patrol)
        });
        let (id, is_patrol) = (self.shared.take_buffer(lane, purpose)?, patrol.is_some());
        self.read_once(
            pool,
            map,
            id,
            frame,
            Op::Check {
                frame,
                store,
                is_patrol,
            },
        );
        Some(())
    }

    fn read_once(&mut self, pool: &mut Pool<H>, map: &mut Map<H>, id: OpId, frame: Frame, op: Op) {
        self.ops[id] = op;
        map.pin(&mut pool.stripes, frame);
        let checksum = map.group(pool, frame).checksum();
        self.shared.transfers.read(pool, id, frame, checksum);
        self.shared.queues.wake(self.shared.transfers.lane(id), id);
    }

    /// Starts the next prefetch, if the next guess is worth one.
    pub(crate) fn prefetch(&mut self, pool: &mut Pool<H>, map: &mut Map<H>) -> Option<()> {
        let (stream, slot) = map.cache_mut().predict()?;
        // A guess is not worth a reconstruction, or a wait for a slow store.
        let frame = map
            .home(&pool.stripes, slot)
            .filter(|&it| pool.reach(it) == Reach::Fast)?;
        let id = FIRST_LINE + map.cache_mut().take_line(stream, slot)?;
        (self.shared.transfers).begin_in_buffer(id, Lane::Bulk, Purpose::Prefetch);
        self.read_once(pool, map, id, frame, Op::Prefetch(frame));
        Some(())
    }

    #[inline]
    pub(crate) fn has_ready(&self, lane: Lane) -> bool {
        self.shared.queues.has_ready(lane)
    }

    /// Advances the next operation of a lane that is ready.
    #[inline(never)]
    pub(crate) fn step(
        &mut self,
        pool: &mut Pool<H>,
        map: &mut Map<H>,
        lane: Lane,
    ) -> Stepped<H::Page> {
        let Some(id) = self.shared.queues.next_ready(lane) else {
            return Stepped::Nothing;
        };
        if id >= FIRST_RUN {
            let cx = &mut Context {
                id,
                io: &mut self.shared,
                pool,
                map,
            };
            return (self.runs.advance(&mut self.ops, cx))
                .map_or(Stepped::Nothing, Stepped::Action);
        }
        if !self.shared.transfers.has_request(id) {
            let (op, cx) = &mut self.op(pool, map, id);
            let ended = match op {
                Op::Read(read) if cx.io.transfers.is_stray(id) => {
                    read.end_as_stray(cx);
                    Some(Ended::Stray)
                }
                Op::Stray(put) => {
                    put.end(cx, None);
                    Some(Ended::Stray)
                }
                Op::Hedge(hedge) => {
                    (hedge.advance(cx)).map(|won| won.map_or(Ended::Quietly, Ended::Request))
                }
                Op::Read(read) => read.advance(cx).map(Ended::Request),
                Op::Write(write) => write.advance(cx).map(Ended::Request),
                Op::Refused(completion, _) => Some(Ended::Request(*completion)),
                Op::Keeper(keeper) => keeper.advance(cx).map(|()| Ended::Quietly),
                Op::Rewrite(rewrite) => rewrite.advance(cx).map(Ended::Repair),
                Op::Move(lift) if lift.is_lift() => lift.advance(cx).map(Ended::Lift),
                Op::Move(relog) => relog.advance(cx).map(Ended::Repair),
                Op::Idle | Op::Check { .. } | Op::Prefetch(_) => None,
            };
            if let Some(ended) = ended {
                return self.end(lane, id, ended);
            }
            if !self.shared.transfers.has_request(id) {
                return Stepped::Nothing;
            }
        }
        let action = self
            .shared
            .transfers
            .issue(pool, &mut self.shared.counters, id);
        if self.shared.transfers.has_request(id) {
            self.shared.queues.wake_first(lane, id);
        }
        action.map(Stepped::Action).unwrap_or_else(|| {
            self.settle(pool, map, id, Trouble::Interrupted);
            Stepped::Nothing
        })
    }

    #[inline]
    fn end(&mut self, lane: Lane, id: OpId, ended: Ended) -> Stepped<H::Page> {
        let Shared {
            queues,
            transfers,
            counters,
            ..
        } = &mut self.shared;
        self.ops[id] = Op::Idle;
        match id < FIRST_BUFFER {
            true => queues.make_idle(lane, id),
            false => queues.free_buffer(id),
        }
        match (ended, transfers.page(id)) {
            (Ended::Request(completion), Data::Caller(page)) => {
                match (lane, completion) {
                    (_, Completion::Postponed) => {}
                    (Lane::Fault, Completion::Failed) => counters.failed_reads += 1,
                    (Lane::Fault, _) => counters.reads += 1,
                    (Lane::Bulk, Completion::Written) => counters.writes += 1,
                    (Lane::Bulk, _) => counters.failed_writes += 1,
                }
                Stepped::Action(Action::Complete(page, completion))
            }
            (Ended::Stray, _) => {
                queues.end_stray(lane);
                Stepped::Nothing
            }
            (Ended::Repair(done), _) => Stepped::Repaired(done),
            (Ended::Lift(done), _) => Stepped::Lifted(done),
            _ => Stepped::Nothing,
        }
    }

    /// Takes in the end of an action. `None` if no operation waits for that ticket.
    #[inline]
    pub(crate) fn finish(
        &mut self,
        pool: &mut Pool<H>,
        map: &mut Map<H>,
        ticket: Ticket,
        outcome: Outcome,
    ) -> Option<()> {
        let Shared {
            queues,
            transfers,
            groups,
            ..
        } = &mut self.shared;
        let (id, trouble) = transfers.finish(pool, ticket, outcome)?;
        if let Some(buffer) = transfers.take_lock(id) {
            groups.unlock(queues, map, &pool.stripes, buffer);
        } else if id >= FIRST_RUN {
            let io = &mut self.shared;
            self.runs.unlock(&mut Context { id, io, pool, map });
        }
        self.recalled(pool, map, ticket);
        self.settle(pool, map, id, trouble);
        Some(())
    }

    /// A transfer can no longer touch its page.
    #[inline]
    pub(crate) fn recalled(&mut self, pool: &mut Pool<H>, map: &mut Map<H>, ticket: Ticket) {
        if let Some(taker) = self.shared.transfers.let_go(ticket) {
            self.settle(pool, map, taker, Trouble::None);
        }
    }

    /// As [`Overtaker::sweep`].
    pub(crate) fn overtake(&mut self, pool: &mut Pool<H>, map: &mut Map<H>, sweep: &Sweep) -> bool {
        let (id, io) = (0, &mut self.shared);
        let cx = &mut Context { id, io, pool, map };
        (self.overtaker).sweep(&mut self.ops, &mut self.runs, cx, sweep)
    }

    #[inline]
    fn settle(&mut self, pool: &mut Pool<H>, map: &mut Map<H>, id: OpId, trouble: Trouble) {
        let Some(id) = self.shared.transfers.settle(id, trouble) else {
            return;
        };
        let frame = match self.ops[id] {
            // At once, as a read may want the page before the bulk lane is next polled.
            Op::Prefetch(frame) => {
                map.cache_mut()
                    .filled(id - FIRST_LINE, trouble == Trouble::None);
                frame
            }
            Op::Check {
                frame,
                store,
                is_patrol,
            } => {
                // After a bad frame the next look is soon, to see if it is the only one.
                let next =
                    pool.now() + CHECK_PERIOD / if trouble >= Trouble::Refused { 8 } else { 1 };
                match is_patrol {
                    true => pool.stores.checks(store).patrol_at = next,
                    false => pool.stores.checks(store).read_back_at = next,
                }
                self.shared.queues.free_buffer(id);
                frame
            }
            _ => return self.shared.queues.wake(self.shared.transfers.lane(id), id),
        };
        self.ops[id] = Op::Idle;
        map.unpin(&mut pool.stripes, frame);
    }

    pub(crate) fn wake_sleepers(&mut self) {
        self.shared.queues.wake_sleepers();
    }

    #[inline]
    pub(crate) fn retry_placement(&mut self) {
        self.shared.queues.retry_placement();
    }

    /// Lets no more pages into an open group whose stripe has been closed.
    pub(crate) fn stop_filling_if_closed(&mut self, stripes: &Stripes<H>) {
        let is_closed = |id: StripeId| stripes[id].grade() == Grade::Closed;
        (self.shared.groups).stop_filling(&mut self.shared.queues, is_closed);
    }

    #[inline]
    pub(crate) fn has_writer(&self) -> bool {
        self.shared.queues.next_for_frame().is_some()
    }

    /// The next operation to find a frame for. [`Self::place`] gives it the answer.
    #[inline]
    pub(crate) fn next_writer(&self, now: Micros) -> Option<(OpId, Writer)> {
        let id = self.shared.queues.next_for_frame()?;
        let writer = match &self.ops[id] {
            Op::Write(write) => Writer::Caller {
                slot: write.slot(),
                waited: write.waited(now),
                refusals: write.refusals(),
            },
            Op::Move(lift) if lift.is_lift() => Writer::Lift {
                from: lift.origin().stripe,
            },
            _ => Writer::Repair,
        };
        Some((id, writer))
    }

    /// For how long the first caller that lacks a frame has waited.
    pub(crate) fn longest_wait_for_frame(&self, now: Micros) -> Micros {
        match self.shared.queues.first_writer().map(|id| &self.ops[id]) {
            Some(Op::Write(write)) => write.waited(now),
            _ => 0,
        }
    }

    #[inline]
    fn placer<'a>(&'a mut self, pool: &'a mut Pool<H>, map: &'a mut Map<H>) -> Placer<'a, H> {
        let (id, io) = (0, &mut self.shared);
        Placer::new(&mut self.ops, &mut self.runs, Context { id, io, pool, map })
    }

    /// As [`Placer::place`].
    #[inline]
    pub(crate) fn place(
        &mut self,
        (pool, map): (&mut Pool<H>, &mut Map<H>),
        id: OpId,
        placement: Placement,
        budget: &mut Budget,
    ) {
        self.placer(pool, map).place(id, placement, budget);
    }

    /// As [`Placer::search`].
    #[inline]
    pub(crate) fn search(
        &mut self,
        pool: &mut Pool<H>,
        map: &mut Map<H>,
        grade: Grade,
        claimant: Claimant,
        budget: &mut Budget,
    ) -> Placement {
        self.placer(pool, map).search(grade, claimant, budget)
    }

    pub(crate) fn lateness(&self, now: Micros) -> Lateness {
        let open = (0..FIRST_BUFFER)
            .map(|id| (id, &self.ops[id]))
            .filter(|(_, op)| !matches!(op, Op::Idle));
        let (queues, transfers) = (&self.shared.queues, &self.shared.transfers);
        let (mut late_reads, mut waiting_reads, mut late_writes) = (0, 0, 0);
        for (id, op) in open.take(queues.open(Lane::Fault) + queues.open(Lane::Bulk)) {
            match op {
                Op::Read(_) if transfers.is_stray(id) && !transfers.is_being_recalled(id) => {}
                Op::Read(read) if read.waited(now) > OVERDUE => late_reads += 1,
                Op::Read(read) => waiting_reads += u32::from(read.has_stalled()),
                Op::Write(write) => late_writes += u32::from(write.waited(now) > OVERDUE),
                Op::Refused(_, began_at) => late_writes += u32::from(now - began_at > OVERDUE),
                _ => {}
            }
        }
        Lateness {
            overdue: late_reads + late_writes,
            waiting: late_reads
                + waiting_reads
                + late_writes.max(self.shared.queues.callers_without_room()),
        }
    }
}

enum Ended {
    Request(Completion),
    Quietly,
    Stray,
    Repair(bool),
    Lift(bool),
}
