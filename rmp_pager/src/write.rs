// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes a page from its claim on a frame to its place in the map. Re-logging comes this way too.

use crate::group::Phase;
use crate::map::{Entry, Spot};
use crate::stripe::Grade;
use crate::task::{Ending, Role, Step, TaskId, Trouble};
use crate::{Action, Busy, Data, Host, Lane, Pager, Seal};

impl<H: Host> Pager<H> {
    /// Starts to write a caller's page to a slot. If that fails, the slot keeps what it had.
    pub fn write(
        &mut self,
        slot: u32,
        page: H::Page,
        checksum: u32,
        seal: &Seal,
    ) -> Result<(), Busy> {
        if let Some(id) = self.admit(Role::Write, Lane::Bulk, slot, page)? {
            (self.tasks[id].checksum, self.tasks[id].seal) = (checksum, *seal);
            self.seek_frame(id, false);
        }
        Ok(())
    }

    /// Empties a slot. This needs no polling afterwards, so it can be called from anywhere.
    pub fn free(&mut self, slot: u32) {
        if slot < self.layout.slots {
            self.vacate(slot, Entry::UNWRITTEN);
        }
    }

    pub(crate) fn claim(&mut self, id: TaskId, spot: Spot) {
        let stripe = &mut self.stripes[spot.stripe];
        stripe.writing += 1;
        self.tallies[stripe.grade as usize].used += 1;
        self.claims += 1;
        (self.tasks[id].to, self.tasks[id].bare) = (spot, stripe.grade == Grade::Bare);
        if self.tasks[id].role == Role::Write {
            // The old page's group is about to be emptier, and reopening it now would waste a read.
            let old = self.slots[self.tasks[id].slot]
                .frame()
                .map(|frame| self.spot_of(frame));
            self.target(
                id,
                old.filter(|&old| {
                    self.stripes[old.stripe].width > 1 && self.group(old).buffer().is_none()
                }),
            );
        }
        self.wake_to(id, Step::Send);
    }

    fn drop_claim(&mut self, id: TaskId) {
        if self.tasks[id].role == Role::Write {
            self.target(id, None);
        }
        let spot = self.tasks[id].to;
        let stripe = &mut self.stripes[spot.stripe];
        stripe.writing -= 1;
        self.tallies[stripe.grade as usize].used -= 1;
        self.claims -= 1;
        match self.group(spot).buffer() {
            Some(buffer) => self.leave_group(buffer),
            None => self.unpin(spot),
        }
        self.nudge_job(spot.stripe);
        self.retry_placement();
    }

    fn try_elsewhere(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        self.drop_claim(id);
        let task = &mut self.tasks[id];
        task.retries = task
            .retries
            .saturating_add((task.trouble == Trouble::Refused).into());
        self.seek_frame(id, true);
        None
    }

    pub(crate) fn send(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let spot = self.tasks[id].to;
        self.tasks[id].trouble = Trouble::None;
        let slab = self.slab_at(spot);
        if let Some(buffer) = self.group(spot).buffer() {
            return match self.open_groups[buffer].phase {
                Phase::Seeding => self.wait_on_group(id, buffer),
                Phase::Void => self.try_elsewhere(id),
                // The page goes into the parity alone.
                Phase::Holding if self.tasks[id].bare && self.is_gone(slab) => {
                    (self.tasks[id].step, self.tasks[id].expected) = (Step::Fold, None);
                    self.fold(id)
                }
                Phase::Holding => self.write_frame(id, slab, Step::Fold),
            };
        }
        if self.stripes[spot.stripe].parities == 0 {
            return self.write_frame(id, slab, Step::Commit);
        }
        if self.tasks[id].bare {
            let copy = self.slab_at(spot.at(self.is_gone(slab).into()));
            return self.write_frame(id, copy, Step::Commit);
        }
        // The parity of one page is that page, so both go out at once.
        self.tasks[id].pending = 1;
        self.ready[Lane::Bulk as usize].push_front(&mut self.tasks, id);
        self.write_frame(id, slab, Step::SendCopy)
    }

    pub(crate) fn send_copy(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let slab = self.slab_at(self.tasks[id].to.at(1));
        self.hold_slab(slab);
        (self.tasks[id].slabs[1], self.tasks[id].step) = (slab, Step::Commit);
        self.transfer(id, 1, true)
    }

    /// A store may have failed since it acknowledged the page, and then the page is not protected.
    fn has_landed(&self, id: TaskId) -> bool {
        let task = &self.tasks[id];
        let stripe = &self.stripes[task.to.stripe];
        task.trouble == Trouble::None
            && (stripe.sound || (task.bare && stripe.grade == Grade::Bare))
    }

    pub(crate) fn fold(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let Some(buffer) = self
            .group(self.tasks[id].to)
            .buffer()
            .filter(|_| self.has_landed(id))
        else {
            return self.try_elsewhere(id);
        };
        let xor = self.lock_to_fold(id, buffer)?;
        let task = &mut self.tasks[id];
        (task.step, task.pending) = (Step::Commit, 1);
        let from = task.data;
        Some(self.combine(id, Data::Buffer(buffer), from, xor))
    }

    pub(crate) fn commit(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        if !self.has_landed(id) {
            return self.try_elsewhere(id);
        }
        let task = &self.tasks[id];
        let (slot, spot, checksum) = (task.slot, task.to, task.checksum);
        if task.role == Role::Write {
            if self.settings.encrypt {
                self.seals[slot] = task.seal;
            }
            self.assign(slot, spot, checksum);
            self.drop_claim(id);
            return self.answer(id, Ending::Written);
        }
        // The old frame is pinned, so it is live only if no caller has written or freed the slot.
        let current = self.cell(task.from).slot().is_some();
        let no_less_safe = self.is_safe(spot.stripe) || !self.is_safe(task.from.stripe);
        if current && no_less_safe {
            self.assign(slot, spot, checksum);
        }
        self.drop_claim(id);
        self.end_worker(id, no_less_safe);
        None
    }
}
