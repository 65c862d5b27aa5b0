// SPDX-License-Identifier: MIT OR GPL-2.0

//! Moves pages to and from each store's scratch slab, as a heartbeat proves nothing about pages.
//!
//! Probes have tickets of their own and take no buffer, so no load or other store can hold one up.

use super::Cohort;
use crate::limits::{PROBE_PERIOD, PROBE_TICKETS, TICKETS};
use crate::table::{Short, StoreSet};
use crate::{CreateError, Data, Host, Lane, Micros, Outcome, StoreId, Ticket, Transfer};
use rmp_proto::abi::MAX_STORES;
use rmp_proto::data::{SCRATCH_PAGES, SCRATCH_SLAB};

const PAGES: usize = SCRATCH_PAGES as usize;
const FIRST_TICKET: Ticket = (TICKETS - PROBE_TICKETS) as Ticket;
/// The lane of each stage, and whether it writes: every way in which pages travel.
const STAGES: [(Lane, bool); 3] = [
    (Lane::Bulk, true),
    (Lane::Bulk, false),
    (Lane::Fault, false),
];

/// How a probe went.
#[derive(Clone, Copy, Default)]
pub(super) struct Proof {
    pub(super) refused: bool,
    pub(super) longest_stage: Micros,
}

#[derive(Clone, Copy, Default)]
struct Probe {
    /// `None` between probes, and once its connections have gone.
    stage: Option<u8>,
    stage_began_at: Micros,
    next_at: Micros,
    pages: u8,
    sent: u8,
    /// For each ticket that is with the host, its cohort.
    flying: [Option<Cohort>; PAGES],
    proof: Proof,
}

/// What the end of a probe's transfer means.
pub(super) struct Landing {
    pub(super) store: StoreId,
    pub(super) lane: Lane,
    pub(super) cohort: Cohort,
    /// If it was the last.
    pub(super) proof: Option<Proof>,
}

pub(super) struct Probes<H: Host> {
    probes: Short<H, Probe>,
    /// For each lane, the stores that have a transfer to start.
    ready: [StoreSet; 2],
}

impl<H: Host> Probes<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            probes: Short::new(MAX_STORES, Probe::default())?,
            ready: Default::default(),
        })
    }

    pub(super) fn make_due(&mut self, id: StoreId) {
        self.probes[id].next_at = 0;
    }

    pub(super) fn start_if_due(&mut self, id: StoreId, pages: u8, now: Micros) {
        let probe = &mut self.probes[id];
        if probe.stage.is_none() && probe.flying == [None; PAGES] && now >= probe.next_at {
            probe.pages = pages;
            probe.proof = Proof::default();
            probe.next_at = now + PROBE_PERIOD;
            self.begin_stage(id, 0, now);
        }
    }

    fn begin_stage(&mut self, id: StoreId, stage: u8, now: Micros) {
        let probe = &mut self.probes[id];
        (probe.stage, probe.stage_began_at, probe.sent) = (Some(stage), now, 0);
        self.ready[STAGES[usize::from(stage)].0 as usize].insert(id);
    }

    /// Gives up a store's probe, and returns the transfers that were counted for it. The next is due.
    pub(super) fn cancel(&mut self, id: StoreId) -> impl Iterator<Item = (Lane, Cohort)> + use<H> {
        self.ready.iter_mut().for_each(|stores| stores.remove(id));
        let probe = &mut self.probes[id];
        probe.next_at = 0;
        let lane = probe.stage.take().map(|stage| STAGES[usize::from(stage)].0);
        (probe.flying.into_iter()).filter_map(move |cohort| lane.zip(cohort))
    }

    #[inline]
    pub(super) fn has_transfers(&self, lane: Lane) -> bool {
        !self.ready[lane as usize].is_empty()
    }

    /// The next transfer of a lane. `count` is told of its store.
    pub(super) fn next(
        &mut self,
        lane: Lane,
        count: impl FnOnce(StoreId) -> Cohort,
    ) -> Option<Transfer<H::Page>> {
        let store = self.ready[lane as usize].pop()?;
        let probe = &mut self.probes[store];
        let (row, stage) = (probe.sent, probe.stage?);
        probe.flying[usize::from(row)] = Some(count(store));
        probe.sent += 1;
        if probe.sent < probe.pages {
            self.ready[lane as usize].insert(store);
        }
        Some(Transfer {
            ticket: FIRST_TICKET + store * PAGES as Ticket + Ticket::from(row),
            write: STAGES[usize::from(stage)].1,
            store,
            slab: SCRATCH_SLAB,
            row: row.into(),
            data: Data::Scratch,
            is_check: true,
            is_fresh: false,
        })
    }

    /// Returns `None` if the ticket is no probe's, or that has been given up.
    pub(super) fn finish(
        &mut self,
        ticket: Ticket,
        outcome: Outcome,
        now: Micros,
    ) -> Option<Landing> {
        let index = usize::from(ticket.checked_sub(FIRST_TICKET)?);
        let store = (index < PROBE_TICKETS).then_some((index / PAGES) as StoreId)?;
        let probe = &mut self.probes[store];
        let (cohort, stage) = (probe.flying[index % PAGES].take()?, probe.stage?);
        probe.proof.refused |= !matches!(outcome, Outcome::Done(_));
        let mut proof = None;
        if probe.sent == probe.pages && probe.flying == [None; PAGES] {
            probe.proof.longest_stage = probe.proof.longest_stage.max(now - probe.stage_began_at);
            if usize::from(stage) + 1 < STAGES.len() {
                self.begin_stage(store, stage + 1, now);
            } else {
                (probe.stage, proof) = (None, Some(probe.proof));
            }
        }
        Some(Landing {
            store,
            lane: STAGES[usize::from(stage)].0,
            cohort,
            proof,
        })
    }
}
