// SPDX-License-Identifier: MIT OR GPL-2.0

//! Slots that a program will read soon, and that should not be on a disk by then.
//!
//! A page on the fallback disk is lifted: it is re-logged to donors, just as a repair would do it. A
//! donor that has spilled slabs is told of the frames. Whatever does not fit is dropped.

use super::{Parts, Planner, Shortage};
use crate::budget::MISS;
use crate::io::{Placement, Work};
use crate::limits::{BACKLOG, LIFTS, LIFT_REST};
use crate::pool::{Claimant, Pool};
use crate::stripes::{Frame, Grade, StripeId};
use crate::table::Short;
use crate::{CreateError, Host, Micros, StoreId};
use rmp_proto::{control::Frames, data::Address};

pub(crate) struct Announcements<H: Host> {
    /// A ring, with its start and length.
    slots: Short<H, u32>,
    first_slot: u16,
    slot_count: u16,
    lifts: u8,
    rest_until: Micros,
    /// Oldest first.
    frames: Short<H, (StoreId, Address)>,
    frame_count: u16,
}

impl<H: Host> Announcements<H> {
    pub(crate) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            slots: Short::new(BACKLOG.into(), 0)?,
            first_slot: 0,
            slot_count: 0,
            lifts: 0,
            rest_until: 0,
            frames: Short::new(BACKLOG.into(), Default::default())?,
            frame_count: 0,
        })
    }

    /// Lifting gives way to whatever needs the room more.
    pub(crate) fn may_lift(&self, pool: &Pool<H>, planner: &Planner, shortage: &Shortage) -> bool {
        !pool.stores.is_abandoned()
            && pool.now() >= self.rest_until
            && !shortage.is_on()
            && !planner.repair().is_some_and(|repair| repair.is_urgent())
    }

    /// Returns how many of the slots it acts on.
    pub(crate) fn take(
        &mut self,
        Parts { pool, map, .. }: &mut Parts<H>,
        slots: &[u32],
        may_lift: bool,
    ) -> u32 {
        self.remove_frames(|store, _| !pool.stores[store].is_live_donor());
        let mut accepted = 0;
        for &slot in slots {
            let Some(frame) = map.home(&pool.stripes, slot) else {
                continue;
            };
            let (slab, row) = (pool.slab_at(frame), frame.row.into());
            let spiller = (pool.lenders().owner(slab))
                .filter(|(_, it)| it.is_live_donor() && it.has_spilled());
            if may_lift && can_lift(pool, frame) && self.slot_count < BACKLOG {
                self.slots[(self.first_slot + self.slot_count) % BACKLOG] = slot;
                self.slot_count += 1;
                accepted += 1;
            } else if let Some((store, _)) = spiller.filter(|_| self.frame_count < BACKLOG) {
                pool.stores.flag_orders(store);
                self.frames[self.frame_count] = (store, Address { slab, row });
                self.frame_count += 1;
                accepted += 1;
            }
        }
        accepted
    }

    fn remove_frames(&mut self, mut goes: impl FnMut(StoreId, Address) -> bool) {
        for index in 0..core::mem::take(&mut self.frame_count) {
            let (store, address) = self.frames[index];
            if !goes(store, address) {
                self.frames[self.frame_count] = (store, address);
                self.frame_count += 1;
            }
        }
    }

    /// The next frames to tell a donor of.
    pub(crate) fn next_for(&mut self, id: StoreId) -> Option<Frames> {
        let mut frames = Frames::default();
        self.remove_frames(|store, address| store == id && frames.push(address));
        (!frames.is_empty()).then_some(frames)
    }

    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        self.slot_count > 0 && self.lifts < LIFTS
    }

    #[inline(never)]
    pub(crate) fn start_lifts(
        &mut self,
        Parts {
            pool,
            map,
            io,
            budget,
        }: &mut Parts<H>,
        may_lift: bool,
    ) {
        while self.is_due() && !budget.is_spent() {
            let slot = self.slots[self.first_slot];
            self.first_slot = (self.first_slot + 1) % BACKLOG;
            self.slot_count -= 1;
            budget.spend(4 * MISS);
            // The page may have moved while the slot waited.
            if let Some(frame) = map
                .home(&pool.stripes, slot)
                .filter(|&it| may_lift && can_lift(pool, it))
            {
                self.lifts += u8::from(io.start_work(pool, map, frame, Work::Lift).is_some());
            }
        }
    }

    pub(crate) fn place(parts: &mut Parts<H>, from: StripeId) -> Placement {
        parts.search(Grade::Good, parts.pool.promotion(from), Claimant::Caller)
    }

    pub(crate) fn lift_ended(&mut self, done: bool, now: Micros) {
        self.lifts -= 1;
        if !done {
            self.rest_until = now + LIFT_REST;
        }
    }
}

fn can_lift<H: Host>(pool: &Pool<H>, frame: Frame) -> bool {
    pool.stripes[frame.stripe].fitness().merit == Grade::Disk
        && pool.room(Grade::Good, pool.promotion(frame.stripe)) > 0
}
