// SPDX-License-Identifier: MIT OR GPL-2.0

//! Finds other ways for the requests that wait for donors which are behind, and limits the traffic
//! that this adds.

use super::hedge::Hedge;
use super::ops::{Op, Ops};
use super::queues::CALLERS;
use super::run::Runs;
use super::transfer::Purpose;
use super::Context;
use crate::limits::{MOST_EXTRA, REQUESTS_FOR_EXTRA, TICK, TIME_FOR_EXTRA};
use crate::{budget::Budget, stores::Sweep, Data, Host, Lane, Micros};
use rmp_proto::abi::Hedges;

/// The transfers that may still be spent on late requests, in parts of one.
struct Allowance {
    parts: u64,
    requests: u64,
}

const PARTS: u64 = REQUESTS_FOR_EXTRA * TIME_FOR_EXTRA;

impl Allowance {
    fn full() -> Self {
        Self {
            parts: MOST_EXTRA * PARTS,
            requests: 0,
        }
    }

    /// Takes in the time that has passed, and the requests that there have been in all.
    fn earn(&mut self, elapsed: Micros, requests: u64) {
        let requests = requests - core::mem::replace(&mut self.requests, requests);
        let earned = (requests.saturating_mul(PARTS / REQUESTS_FOR_EXTRA))
            .saturating_add(elapsed.saturating_mul(PARTS / TIME_FOR_EXTRA));
        self.parts = self.parts.saturating_add(earned).min(MOST_EXTRA * PARTS);
    }

    fn spend(&mut self, transfers: u32) -> Option<()> {
        self.parts = self.parts.checked_sub(u64::from(transfers) * PARTS)?;
        Some(())
    }
}

pub(super) struct Overtaker {
    allowance: Allowance,
    /// By lane, how far into its operations the last sweep got.
    cursors: [u16; 2],
    /// Of those won, it has only the detours.
    hedges: Hedges,
}

impl Overtaker {
    pub(super) fn new() -> Self {
        Self {
            allowance: Allowance::full(),
            cursors: [0; 2],
            hedges: Hedges::default(),
        }
    }

    /// The totals, given the hedges that have beaten their reads.
    pub(super) fn hedges(&self, won: u64) -> Hedges {
        let won = won + self.hedges.won;
        Hedges { won, ..self.hedges }
    }

    /// Takes in the requests that there have been in all.
    pub(super) fn tick(&mut self, requests: u64) {
        self.allowance.earn(TICK, requests);
    }

    /// Whether a read that a shard has given up may go round its donor, in stripes of this width.
    pub(super) fn afford_detour(&mut self, pages: u32, width: u8) -> bool {
        let is_affordable = self.allowance.spend(pages * u32::from(width)).is_some();
        if is_affordable {
            self.hedges.started += u64::from(pages);
            self.hedges.won += u64::from(pages);
        }
        is_affordable
    }

    /// Returns whether it has looked at all requests. Otherwise the next sweep goes on from there.
    pub(super) fn sweep<H: Host>(
        &mut self,
        ops: &mut Ops<H>,
        runs: &mut Runs<H>,
        cx: &mut Context<'_, H>,
        sweep: &Sweep,
    ) -> bool {
        for lane in [Lane::Fault, Lane::Bulk] {
            self.cursors[lane as usize] = match sweep.behind[lane as usize] {
                true => self.sweep_lane(ops, runs, cx, lane),
                false => 0,
            };
        }
        self.cursors == [0; 2]
    }

    /// Returns where to go on, or 0.
    fn sweep_lane<H: Host>(
        &mut self,
        ops: &mut Ops<H>,
        runs: &mut Runs<H>,
        cx: &mut Context<'_, H>,
        lane: Lane,
    ) -> u16 {
        let (mut budget, mut open) = (Budget::new::<H>(), cx.io.queues.open(lane));
        let cost = 2 * u32::from(cx.pool.geometry().width + 1);
        let ids = CALLERS[lane as usize].clone().zip(1..);
        for (id, next) in ids.skip(self.cursors[lane as usize].into()) {
            budget.spend(1);
            if !matches!(ops[id], Op::Idle) {
                cx.id = id;
                let started = match lane {
                    Lane::Fault => self.hedge(ops, cx),
                    Lane::Bulk => self.write_again(ops, runs, cx),
                };
                budget.spend(started.map_or(cost, |()| 4 * cost));
                open -= 1;
            }
            if open == 0 {
                break;
            }
            if budget.is_spent() {
                return next;
            }
        }
        0
    }

    fn hedge<H: Host>(&mut self, ops: &mut Ops<H>, cx: &mut Context<'_, H>) -> Option<()> {
        let (read, Op::Read(op)) = (cx.id, &ops[cx.id]) else {
            return None;
        };
        let (fetch, &seal) = op.fetching()?;
        if cx.io.transfers.is_paired(read) || !cx.io.transfers.awaits_only_stores(read) {
            return None;
        }
        let (frame, way) = (fetch.frame(), fetch.better_way(cx)?);
        let transfers = way.positions.count_ones();
        // It must not take what is kept for the reads that have no other way.
        (cx.io.queues.has_buffers(Lane::Bulk, transfers + 1)).then_some(())?;
        self.allowance.spend(transfers)?;
        let id = cx.io.take_buffer(Lane::Fault, Purpose::Caller)?;
        cx.io.transfers.pair(read, id);
        self.hedges.started += 1;
        cx.id = id;
        ops[id] = Op::Hedge(Hedge::start(cx, frame, way, seal));
        Some(())
    }

    fn write_again<H: Host>(
        &mut self,
        ops: &mut Ops<H>,
        runs: &mut Runs<H>,
        cx: &mut Context<'_, H>,
    ) -> Option<()> {
        let (stray, Op::Write(mut write)) = (cx.id, ops[cx.id]) else {
            return None;
        };
        if let Some(buffer) = write.awaited_group() {
            cx.io.groups.wake_unseeded(&mut cx.io.queues, buffer);
        }
        write.is_held_up(cx).then_some(())?;
        if let Some(run) = cx.io.transfers.run_of(stray) {
            runs.disband(ops, cx, run);
        }
        cx.io.queues.add_stray(Lane::Bulk)?;
        // The page, and its copy or its share of the parity.
        let id = (self.allowance.spend(2)).and_then(|()| cx.io.queues.take_idle(Lane::Bulk));
        let Some(id) = id else {
            cx.io.queues.end_stray(Lane::Bulk);
            return None;
        };
        ops[stray] = Op::Stray(write.leave_stray(cx));
        ops[id] = Op::Write(write);
        (cx.io.transfers).begin_for_caller(id, Lane::Bulk, Data::Scratch);
        cx.io.transfers.take_over(id, stray);
        cx.io.queues.wake(Lane::Bulk, id);
        self.hedges.writes += 1;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_grows_with_requests_and_time_up_to_its_limit() {
        let mut allowance = Allowance::full();
        let drain = |it: &mut Allowance| core::iter::from_fn(|| it.spend(1)).count() as u64;
        allowance.earn(Micros::MAX, 50);
        assert_eq!(drain(&mut allowance), MOST_EXTRA);
        allowance.earn(7 * TIME_FOR_EXTRA, 50 + 3 * REQUESTS_FOR_EXTRA);
        assert_eq!(allowance.spend(11), None);
        assert_eq!(drain(&mut allowance), 10);
    }
}
