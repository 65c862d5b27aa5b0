// SPDX-License-Identifier: MIT OR GPL-2.0

//! Reads one of each store's frames now and then, and checks it.
//!
//! That finds what a probe cannot: memory that has gone bad, writes that are dropped, and a spill disk
//! or a queue pair that no longer works.

use crate::map::Spot;
use crate::stripe::StripeId;
use crate::task::{Role, Step, TaskId};
use crate::{Host, Lane, Micros, Pager, StoreId, SECOND};

const PAUSE: Micros = 2 * SECOND;
/// The most stripes that are searched in a tick, and rows in each, for a frame that is in use.
const STRIPES_IN_TICK: u32 = 64;
const ROWS_IN_STRIPE: u32 = 16;

/// Where the search goes on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patrol {
    stripe: StripeId,
    turn: u32,
}

impl<H: Host> Pager<H> {
    pub(crate) fn patrol(&mut self) {
        (0..self.store_limit).for_each(|id| {
            self.read_back(id);
        });
        let limit = self.column_ids.high_water;
        for _ in 0..limit.min(STRIPES_IN_TICK) {
            if self.abandoned || !self.all_stores().any(|(_, it)| it.needs_patrol(self.now)) {
                return;
            }
            self.patrol.stripe = (self.patrol.stripe + 1) % limit;
            let stripe = &self.stripes[self.patrol.stripe];
            if stripe.width > 0 && stripe.live > 0 {
                (0..stripe.width + stripe.parities).for_each(|position| {
                    self.patrol_slab(self.patrol.stripe, position);
                });
            }
        }
    }

    fn patrol_slab(&mut self, stripe: StripeId, position: u8) -> Option<()> {
        let store = self.slabs[self.stripes[stripe].slabs[usize::from(position)]].store?;
        self.stores[store].needs_patrol(self.now).then_some(())?;
        self.patrol.turn = self.patrol.turn.wrapping_add(1);
        let scattered = self.patrol.turn.wrapping_mul(0x9E37_79B9);
        let first = scattered >> (u32::BITS - self.layout.row_bits);
        let spot = (first..self.layout.rows.min(first + ROWS_IN_STRIPE))
            .map(|row| Spot {
                stripe,
                row: row as u16,
                position,
            })
            .find(|&spot| self.is_in_use(spot))?;
        // Each lane has a queue pair of its own.
        let lane = [Lane::Fault, Lane::Bulk][usize::from(self.stores[store].patrols % 2)];
        self.start_check(Role::Patrol, lane, store, spot)?;
        let store = &mut self.stores[store];
        (store.patrol_at, store.patrols) = (Micros::MAX, store.patrols.wrapping_add(1));
        Some(())
    }

    /// Checks a store's latest write, as one that drops writes acknowledges them all the same.
    fn read_back(&mut self, id: StoreId) -> Option<()> {
        let store = &mut self.stores[id];
        let (slab, written) = (store.last_write).take_if(|_| self.now >= store.read_back_at)?;
        let stripe = &self.stripes[written.stripe];
        (store.up && stripe.width > 0 && !self.abandoned).then_some(())?;
        let position = stripe.slabs().iter().position(|&it| it == slab)?;
        let spot = Some(written.at(position as u8))
            .filter(|&spot| self.slabs[slab].store == Some(id) && self.is_in_use(spot))?;
        self.stores[id].read_back_at = self.now + PAUSE;
        self.start_check(Role::ReadBack, Lane::Bulk, id, spot)
    }

    /// Whether it is known what a frame holds.
    fn is_in_use(&self, spot: Spot) -> bool {
        let group = self.group(spot);
        match self.is_parity(spot) {
            true => group.live() > 0 && group.buffer().is_none(),
            false => group.live() > 0 && self.cell(spot).slot().is_some(),
        }
    }

    fn start_check(&mut self, role: Role, lane: Lane, store: StoreId, spot: Spot) -> Option<()> {
        self.has_buffers(Lane::Bulk, 1).then_some(())?;
        let id = self.take_buffer(role, Step::Receive, lane, false)?;
        (self.tasks[id].pending, self.tasks[id].slot) = (1, store.into());
        self.target(id, Some(spot));
        self.aim(id, spot);
        self.wake(id);
        Some(())
    }

    /// A bad frame has been noted by now, and the next look is soon, to see if it is the only one.
    pub(crate) fn patrolled(&mut self, id: TaskId, was_bad: bool) {
        let next = self.now + if was_bad { PAUSE / 8 } else { PAUSE };
        let store = &mut self.stores[self.tasks[id].slot as u16];
        match self.tasks[id].role {
            Role::Patrol => store.patrol_at = next,
            _ => store.read_back_at = next,
        }
        self.tasks[id].pending = 0;
        self.target(id, None);
        self.free_buffer(id);
    }
}
