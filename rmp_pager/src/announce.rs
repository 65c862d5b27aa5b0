// SPDX-License-Identifier: MIT OR GPL-2.0

//! Slots that a program will read soon, and that should not be on a disk by then.
//!
//! A page on the fallback disk is lifted: it is re-logged to donors, just as a job would do it. A
//! donor that has spilled slabs is told of the frames. Whatever does not fit is dropped.

use crate::fetch::Miss;
use crate::lease::Claimant;
use crate::map::Spot;
use crate::place::Placement;
use crate::stripe::Grade;
use crate::table::Short;
use crate::task::{Role, Step, TaskId};
use crate::{Action, CreateError, Host, Lane, Micros, Pager, StoreId, SECOND};
use rmp_proto::{control::Frames, data::Address};

/// Slots that may wait to be lifted, and frames that may wait to be told of.
const BACKLOG: u16 = 1024;
/// Pages that are lifted at once, and so the most requests that this has on the disk.
const LIFTS: u8 = 8;
/// The pause after a lift has failed.
const REST: Micros = SECOND;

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

    fn push_slot(&mut self, slot: u32) -> Option<()> {
        (self.slot_count < BACKLOG).then_some(())?;
        self.slots[(self.first_slot + self.slot_count) % BACKLOG] = slot;
        self.slot_count += 1;
        Some(())
    }

    fn pop_slot(&mut self) -> Option<u32> {
        self.slot_count = self.slot_count.checked_sub(1)?;
        let slot = self.slots[self.first_slot];
        self.first_slot = (self.first_slot + 1) % BACKLOG;
        Some(slot)
    }

    fn push_frame(&mut self, store: StoreId, address: Address) -> Option<()> {
        (self.frame_count < BACKLOG).then_some(())?;
        self.frames[self.frame_count] = (store, address);
        self.frame_count += 1;
        Some(())
    }

    fn remove_frames(&mut self, mut goes: impl FnMut(StoreId, Address) -> bool) {
        for index in 0..core::mem::take(&mut self.frame_count) {
            let (store, address) = self.frames[index];
            if !goes(store, address) {
                self.push_frame(store, address);
            }
        }
    }
}

impl<H: Host> Pager<H> {
    /// Takes in slots that will be read soon, in that order, and returns how many it acts on.
    pub fn announce(&mut self, slots: &[u32]) -> u32 {
        let stores = &self.stores;
        self.announcements
            .remove_frames(|store, _| !stores[store].is_live_donor());
        let accepted = slots.iter().filter_map(|&slot| self.accept(slot)).count();
        self.start_lifts();
        accepted as u32
    }

    fn accept(&mut self, slot: u32) -> Option<()> {
        let spot = self.home_of(slot)?;
        if self.can_lift(spot) {
            return self.announcements.push_slot(slot);
        }
        let (slab, row) = (self.slab_at(spot), spot.row.into());
        let id = self.slabs[slab].store?;
        (self.stores[id].is_live_donor() && self.stores[id].record.load.spilled_bytes > 0)
            .then_some(())?;
        self.flag_orders(id);
        self.announcements.push_frame(id, Address { slab, row })
    }

    /// The next frames to tell a donor of. [`Self::next_ordered`] says when there are some.
    pub fn poll_announcement(&mut self, id: StoreId) -> Option<Frames> {
        let mut frames = Frames::default();
        self.announcements
            .remove_frames(|store, address| store == id && frames.push(address));
        (!frames.is_empty()).then_some(frames)
    }

    pub(crate) fn home_of(&self, slot: u32) -> Option<Spot> {
        (slot < self.layout.slots).then_some(())?;
        Some(self.spot_of(self.slots[slot].frame()?))
    }

    /// Lifting gives way to whatever needs the room more.
    fn may_lift(&self) -> bool {
        !self.abandoned
            && self.now >= self.announcements.rest_until
            && self.shortage.since.is_none()
            && !self.job.is_some_and(|job| job.concern.is_urgent())
    }

    fn can_lift(&mut self, spot: Spot) -> bool {
        self.merit(spot.stripe) == Grade::Disk
            && self.may_lift()
            && self.room(Grade::Good, self.promotion(spot.stripe)) > 0
    }

    fn start_lifts(&mut self) {
        while self.announcements.lifts < LIFTS {
            let Some(slot) = self.announcements.pop_slot() else {
                return;
            };
            // The page may have moved while the slot waited.
            let Some(spot) = self.home_of(slot).filter(|&spot| self.can_lift(spot)) else {
                continue;
            };
            if let Some(id) = self.take_buffer(Role::Lift, Step::Fetch, Lane::Bulk, true) {
                self.announcements.lifts += 1;
                self.tasks[id].slot = slot;
                self.target(id, Some(spot));
                self.wake(id);
            }
        }
    }

    pub(crate) fn lift_fetched(
        &mut self,
        id: TaskId,
        result: Result<(), Miss>,
    ) -> Option<Action<H::Page>> {
        if result.is_ok() && self.cell(self.tasks[id].from).slot().is_some() {
            self.tasks[id].retries = 0;
            self.seek_frame(id, false);
        } else {
            self.end_worker(id, result.is_ok());
        }
        None
    }

    pub(crate) fn place_for_lift(&mut self, id: TaskId) -> Placement {
        match self.may_lift() {
            true => self.search(
                Grade::Good,
                self.promotion(self.tasks[id].from.stripe),
                Claimant::Caller,
            ),
            false => Placement::NoRoom,
        }
    }

    pub(crate) fn lift_ended(&mut self, done: bool) {
        self.announcements.lifts -= 1;
        if !done {
            self.announcements.rest_until = self.now + REST;
        }
        self.start_lifts();
    }
}
