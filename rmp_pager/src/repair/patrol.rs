// SPDX-License-Identifier: MIT OR GPL-2.0

//! Reads one of each store's frames now and then, and checks it.
//!
//! That finds what a probe cannot: memory that has gone bad, writes that are dropped, and a spill disk
//! or a queue pair that no longer works.

use super::Parts;
use crate::budget::MISS;
use crate::limits::CHECK_PERIOD;
use crate::stripes::{Frame, StripeId};
use crate::{Host, Lane, Micros, StoreId};

/// What it does in a tick at most: ids, slabs and frames that it looks at, and writes that it checks.
const IDS: u32 = 64;
const SLABS: usize = 192;
const SEARCHES: u32 = 24;
const READ_BACKS: usize = 16;
/// The rows of a slab that are searched for a frame that is in use.
const ROWS: u32 = 16;

/// Where the search goes on.
#[derive(Default)]
pub(crate) struct Patrol {
    stripe: StripeId,
    store: StoreId,
    turn: u32,
}

impl Patrol {
    #[inline(never)]
    pub(crate) fn tick<H: Host>(&mut self, parts: &mut Parts<H>) {
        if parts.pool.stores.is_abandoned() {
            return;
        }
        let (now, stores, limit) = (
            parts.pool.now(),
            parts.pool.stores.limit(),
            parts.pool.stripes.limit(),
        );
        let mut read_backs = 0;
        for _ in 0..stores {
            self.store = (self.store + 1) % stores;
            read_backs += usize::from(read_back(parts, self.store).is_some());
            if read_backs == READ_BACKS {
                break;
            }
        }
        let mut due = parts
            .pool
            .stores
            .all()
            .filter(|(_, it)| it.needs_patrol(now))
            .count();
        let (mut slabs, first_turn) = (0, self.turn);
        for _ in 0..limit.min(IDS) {
            if due == 0 || slabs >= SLABS || self.turn.wrapping_sub(first_turn) >= SEARCHES {
                break;
            }
            self.stripe = (self.stripe + 1) % limit;
            let stripe = parts
                .pool
                .stripes
                .get(self.stripe)
                .filter(|it| it.live() > 0);
            for position in 0..stripe.map_or(0, |it| it.code().frames()) {
                slabs += 1;
                due -= usize::from(self.check_slab(parts, position).is_some());
            }
        }
        let searches = self.turn.wrapping_sub(first_turn) + read_backs as u32;
        (parts.budget).spend(2 * u32::from(stores) + MISS / 2 * slabs as u32 + 4 * MISS * searches);
    }

    fn check_slab<H: Host>(&mut self, parts: &mut Parts<H>, position: u8) -> Option<()> {
        let (pool, geometry) = (&parts.pool, parts.pool.geometry());
        let owner = pool
            .lenders()
            .owner(pool.stripes[self.stripe].slab(position));
        let (store, _) = owner.filter(|(_, store)| store.needs_patrol(pool.now()))?;
        self.turn = self.turn.wrapping_add(1);
        let first = self.turn.wrapping_mul(0x9E37_79B9) >> (u32::BITS - geometry.row_bits());
        let frame = (first..geometry.rows().min(first + ROWS))
            .map(|row| Frame::new(self.stripe, row, position))
            .find(|&frame| is_in_use(parts, frame))?;
        // Each lane has a queue pair of its own.
        let lane =
            [Lane::Fault, Lane::Bulk][usize::from(parts.pool.stores.checks(store).patrols % 2)];
        (parts.io).start_check(&mut parts.pool, &mut parts.map, store, frame, Some(lane))?;
        let checks = parts.pool.stores.checks(store);
        checks.patrol_at = Micros::MAX;
        checks.patrols = checks.patrols.wrapping_add(1);
        Some(())
    }
}

/// Checks a store's latest write, as one that drops writes acknowledges them all the same. Returns
/// `None` if none was due.
fn read_back<H: Host>(parts: &mut Parts<H>, id: StoreId) -> Option<()> {
    let now = parts.pool.now();
    let checks = parts.pool.stores.checks(id);
    let (slab, stripe, row) = checks.last_write.take_if(|_| now >= checks.read_back_at)?;
    let pool = &parts.pool;
    let is_there = pool
        .lenders()
        .owner(slab)
        .is_some_and(|(store, it)| store == id && it.is_up());
    let position = pool
        .stripes
        .get(stripe)
        .and_then(|it| it.slabs().iter().position(|&it| it == slab));
    let frame = position.map(|position| Frame::new(stripe, row.into(), position as u8));
    if let Some(frame) = frame.filter(|&frame| is_there && is_in_use(parts, frame)) {
        parts.pool.stores.checks(id).read_back_at = now + CHECK_PERIOD;
        (parts.io).start_check(&mut parts.pool, &mut parts.map, id, frame, None);
    }
    Some(())
}

/// Whether it is known what a frame holds.
fn is_in_use<H: Host>(parts: &Parts<H>, frame: Frame) -> bool {
    let group = parts.map.group(&parts.pool, frame);
    match group.is_parity() {
        true => group.live() > 0 && !group.is_open(),
        false => group.live() > 0 && group.slot().is_some(),
    }
}
