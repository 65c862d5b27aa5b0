// SPDX-License-Identifier: MIT OR GPL-2.0

//! A model of the transfers that take no TCP: the disk's, and those of queue pairs. They overtake
//! each other freely, and can land after the client has given them up.

use super::frames::Damage;
use super::{Context, News, Step, Store, Verdict};
use crate::callers::Caller;
use crate::page::{checksum, Page};
use rmp_pager::{Gauge, Lane, Micros, Outcome, Ticket, Transfer};
use rmp_proto::data::{Address, SCRATCH_SLAB};

/// A transfer on its way there, or back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transit {
    pub transfer: Transfer<Caller>,
    pub lane: Lane,
    pub page: Page,
    /// For a donor, its control connection.
    pub epoch: u64,
    pub sent_at: Micros,
}

#[derive(Default)]
pub(super) struct Direct {
    busy_until: [Micros; 2],
    unanswered: Vec<Transit>,
    /// Those that are on their way, whether or not the client still waits for them.
    travelling: usize,
    held_up: Vec<Step>,
}

impl Direct {
    /// Queue pairs that are stuck swallow it.
    pub fn swallow(&mut self, transit: Transit) {
        self.unanswered.push(transit);
    }

    pub fn send(&mut self, context: &mut Context, store: &Store, transit: Transit) {
        let busy_until = &mut self.busy_until[transit.lane as usize];
        *busy_until = transit.sent_at.max(*busy_until) + store.time_for(transit.transfer.write);
        let delay = *busy_until - context.clock.now() + context.journey(store);
        self.unanswered.push(transit);
        self.travelling += 1;
        context.after(delay, Step::Land(transit));
    }

    /// The client stops waiting for all transfers, and gets them back.
    pub fn give_up(&mut self) -> Vec<Transit> {
        self.busy_until = [0; 2];
        std::mem::take(&mut self.unanswered)
    }

    pub fn unanswered(&self, ticket: Ticket) -> Option<&Transfer<Caller>> {
        let mut transfers = self.unanswered.iter().map(|it| &it.transfer);
        transfers.find(|it| it.ticket == ticket)
    }

    pub fn is_idle(&self) -> bool {
        self.travelling == 0
    }

    pub fn hold_up(&mut self, step: Step) {
        self.held_up.push(step);
    }

    pub fn release(&mut self, context: &mut Context, spread: Micros) {
        for step in self.held_up.drain(..) {
            let delay = context.clock.rng.u64(..=spread);
            context.after(delay, step);
        }
    }

    /// A transfer reaches the store, which may no longer admit its epoch.
    pub fn land(
        &mut self,
        context: &mut Context,
        store: &mut Store,
        mut transit: Transit,
        is_admitted: bool,
    ) {
        let Transfer {
            write,
            slab,
            row,
            is_check,
            ..
        } = transit.transfer;
        if !is_admitted || !store.receive(write, u64::from(!is_check)) {
            self.travelling -= 1;
            return;
        }
        let (mut is_refused, mut is_damaged) = (store.fails(context), false);
        match store.frames.slab(slab) {
            None if slab == SCRATCH_SLAB => {}
            None => {
                context.news.push(News::Stray);
                is_refused = true;
            }
            Some(slab) if write => store.write(context, slab, row, transit.page, is_refused),
            Some(slab) => {
                transit.page = slab.bytes(row);
                is_damaged = slab.damage(row).is_some();
                is_refused |= slab.damage(row) == Some(Damage::Unreadable);
            }
        }
        let bad_frames =
            Vec::from_iter((is_refused || is_damaged).then_some(Address { slab, row }));
        let delay = context.journey(store);
        context.after(
            delay,
            Step::Return(
                transit,
                Verdict {
                    is_refused,
                    bad_frames,
                    ..Verdict::default()
                },
            ),
        );
    }

    /// An answer reaches the client. Returns whether that was waiting for it.
    pub fn complete(&mut self, context: &mut Context, transit: Transit, is_refused: bool) -> bool {
        self.travelling -= 1;
        let Transfer {
            ticket,
            write,
            store,
            ..
        } = transit.transfer;
        let is_it = |it: &Transit| (it.transfer.ticket, it.epoch) == (ticket, transit.epoch);
        let Some(place) = self.unanswered.iter().position(is_it) else {
            return false;
        };
        self.unanswered.swap_remove(place);
        let took = context.clock.now() - transit.sent_at;
        context
            .pager
            .timed(store, transit.lane, write, 1, took as u32);
        let outcome = match is_refused {
            true => Outcome::Refused,
            false => Outcome::Done(checksum(transit.page)),
        };
        context
            .news
            .push(News::Ended(ticket, outcome, transit.page));
        true
    }

    /// Adds its part to what the pager observes.
    pub fn gauge(&self, gauge: &mut Gauge, now: Micros, is_open: bool, is_rdma: bool) {
        for (lane, flow) in gauge.lanes.iter_mut().enumerate() {
            let is_owed = self
                .unanswered
                .iter()
                .any(|it| it.lane as usize == lane && it.sent_at <= now);
            flow.moving |= is_open && is_owed && self.busy_until[lane] > now;
            flow.held_up_here &= !is_owed;
            flow.one_sided |= is_owed && is_rdma;
        }
    }
}
