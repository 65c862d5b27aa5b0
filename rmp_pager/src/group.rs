// SPDX-License-Identifier: MIT OR GPL-2.0

//! Open groups, whose parity is in a buffer until all of their pages are written.
//!
//! A group that still has live pages is first seeded with their XOR. Its old parity and dead frames
//! protect them until then, so writers that have claimed those frames wait.

use crate::fetch::Way;
use crate::map::{Cell, Spot};
use crate::slab::Reach;
use crate::stripe::{Grade, StripeId};
use crate::task::{buffer_of, Queue, Role, Step, TaskId, Trouble, FIRST_BUFFER, SHARED_BUFFERS};
use crate::{bits, Action, Host, Lane, Pager, StoreId};

/// The most open groups. The other buffers are for helpers and workers, so that all can finish.
const MOST_OPEN: u16 = SHARED_BUFFERS as u16 / 2;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    Seeding,
    /// The buffer is the group's parity.
    Holding,
    /// Seeding failed, so the group is as it was.
    #[default]
    Void,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct OpenGroup {
    pub(crate) phase: Phase,
    /// Its parity frame, and the store that had that when it was opened.
    spot: Spot,
    store: StoreId,
    /// The frames that were live when it was opened, and those that no writer has claimed.
    kept: u32,
    unclaimed: u32,
    writers: u8,
    /// Whether the buffer holds anything yet.
    primed: bool,
    folding: bool,
    copiers: u16,
    waiters: Queue,
}

impl<H: Host> Pager<H> {
    /// The buffer that holds a group's parity, if its parity frame does not.
    pub(crate) fn parity_buffer(&self, spot: Spot) -> Option<u16> {
        self.group(spot)
            .buffer()
            .filter(|&buffer| self.open_groups[buffer].phase == Phase::Holding)
    }

    /// Makes an idle group the one that is being filled, unless there is no buffer for it.
    pub(crate) fn open_group(&mut self, spot: Spot, repair: bool) -> Option<()> {
        let width = self.stripes[spot.stripe].width;
        let spot = spot.at(width);
        let store_at = |spot| self.slabs[self.slab_at(spot)].store;
        let store = store_at(spot).or_else(|| store_at(spot.at(0)))?;
        // A store that stalls keeps its groups open, so none gets more than half of what is left.
        (self.open_on_store[store] < MOST_OPEN - self.open_count).then_some(())?;
        let id = self.take_buffer(Role::Group, Step::Seed, Lane::Bulk, repair)?;
        self.seal_filling_group(None);
        let buffer = buffer_of(id);
        let kept = if self.group(spot).live() == 0 {
            0
        } else {
            self.live_members(spot)
        };
        let unclaimed = ((1 << width) - 1) & !kept;
        self.open_groups[buffer] = OpenGroup {
            phase: Phase::Seeding,
            spot,
            store,
            kept,
            unclaimed,
            ..Default::default()
        };
        self.open_on_store[store] += 1;
        self.open_count += 1;
        self.group_mut(spot).set_buffer(Some(buffer));
        self.stripes[spot.stripe].holds += 1;
        self.filling = Some(buffer);
        (self.tasks[id].from, self.tasks[id].to) = (spot, spot);
        match kept {
            0 => self.hold_parity(buffer),
            _ => self.wake(id),
        }
        Some(())
    }

    /// Takes a frame from the group that is being filled, if that is of this grade.
    pub(crate) fn claim_in_group(&mut self, grade: Grade) -> Option<Spot> {
        let open = &mut self.open_groups[self.filling?];
        (self.stripes[open.spot.stripe].grade == grade).then_some(())?;
        let position = open.unclaimed.trailing_zeros() as u8;
        open.unclaimed &= open.unclaimed - 1;
        open.writers += 1;
        if open.unclaimed == 0 {
            self.filling = None;
        }
        Some(open.spot.at(position))
    }

    pub(crate) fn leave_group(&mut self, buffer: u16) {
        self.open_groups[buffer].writers -= 1;
        self.flush_if_complete(buffer);
    }

    /// Lets no more writers into the group that is being filled, wherever it is or in one stripe.
    pub(crate) fn seal_filling_group(&mut self, only_in: Option<StripeId>) {
        let concerned =
            |buffer: &mut u16| only_in.is_none_or(|id| self.open_groups[*buffer].spot.stripe == id);
        if let Some(buffer) = self.filling.take_if(concerned) {
            self.open_groups[buffer].unclaimed = 0;
            self.flush_if_complete(buffer);
        }
    }

    fn flush_if_complete(&mut self, buffer: u16) {
        let open = &self.open_groups[buffer];
        if open.writers == 0 && open.unclaimed == 0 {
            self.wake_to(FIRST_BUFFER + buffer, Step::Flush);
        }
    }

    pub(crate) fn seed(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let OpenGroup { spot, kept, .. } = self.open_groups[buffer_of(id)];
        // The old parity without the dead pages is the same, and may be fewer frames.
        let subtracted = (self.members(spot) & !kept) | spot.bit();
        let gone = match self.stripes[spot.stripe].sound {
            true => 0,
            false => self.slabs_where(spot.stripe, |slab| self.is_gone(slab)),
        };
        let cost = |positions: u32| (positions & gone != 0, positions.count_ones());
        let positions = if cost(subtracted) < cost(kept) {
            subtracted
        } else {
            kept
        };
        self.tasks[id].checksum = self.checksum_over(spot, kept);
        self.gather(
            id,
            Way {
                positions,
                buffer: None,
            },
        )
    }

    pub(crate) fn seeded(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let buffer = buffer_of(id);
        let spot = self.open_groups[buffer].spot;
        // Whoever has pinned the group since it was opened may be reading its dead frames.
        let untouched =
            self.group(spot).pins == 0 && self.stripes[spot.stripe].grade != Grade::Closed;
        if untouched && self.tasks[id].trouble == Trouble::None {
            self.hold_parity(buffer);
        } else {
            let open = &mut self.open_groups[buffer];
            (open.phase, open.unclaimed) = (Phase::Void, 0);
            self.filling = self.filling.filter(|&filling| filling != buffer);
        }
        self.wake_group_waiters(buffer);
        None
    }

    fn hold_parity(&mut self, buffer: u16) {
        let open = &mut self.open_groups[buffer];
        (open.phase, open.primed) = (Phase::Holding, open.kept != 0);
        let (spot, freed) = (open.spot, (open.spot.bit() - 1) & !open.kept);
        bits(freed).for_each(|position| self.set_cell(spot.at(position), Cell::EMPTY));
    }

    /// Has a task repeat its step when the group is seeded or its buffer is unlocked.
    pub(crate) fn wait_on_group<T>(&mut self, id: TaskId, buffer: u16) -> Option<T> {
        self.open_groups[buffer]
            .waiters
            .push_back(&mut self.tasks, id);
        None
    }

    fn wake_group_waiters(&mut self, buffer: u16) {
        let waiters = core::mem::take(&mut self.open_groups[buffer].waiters);
        self.wake_all(waiters);
    }

    /// Returns whether the page must be XORed in and not copied, or has the task wait.
    pub(crate) fn lock_to_fold(&mut self, id: TaskId, buffer: u16) -> Option<bool> {
        let open = &mut self.open_groups[buffer];
        if open.folding || open.copiers > 0 {
            return self.wait_on_group(id, buffer);
        }
        open.folding = true;
        self.tasks[id].locked = Some(buffer);
        Some(core::mem::replace(&mut open.primed, true))
    }

    /// Returns false, and has the task wait, if the buffer is changing.
    pub(crate) fn lock_to_copy(&mut self, id: TaskId, buffer: u16) -> bool {
        if self.open_groups[buffer].folding {
            return self.wait_on_group::<()>(id, buffer).is_some();
        }
        self.open_groups[buffer].copiers += 1;
        self.tasks[id].locked = Some(buffer);
        true
    }

    pub(crate) fn unlock(&mut self, id: TaskId, buffer: u16) {
        let open = &mut self.open_groups[buffer];
        if core::mem::take(&mut open.folding) {
            // From now on the parity needs the frame, whether or not the write is committed.
            self.set_cell(self.tasks[id].to, Cell::dead(self.tasks[id].checksum));
        } else {
            open.copiers -= 1;
        }
        self.wake_group_waiters(buffer);
    }

    pub(crate) fn flush(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let OpenGroup { spot, phase, .. } = self.open_groups[buffer_of(id)];
        // Whoever has pinned it may yet read the parity, even if its pages have died since.
        let group = self.group(spot);
        if phase == Phase::Void || (group.live() == 0 && group.pins == 0) {
            return self.close_group(id);
        }
        self.write_frame(id, self.slab_at(spot), Step::Flushed)
    }

    pub(crate) fn flushed(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let task = &self.tasks[id];
        let slab = task.slabs[0];
        if task.trouble == Trouble::None
            && slab == self.slab_at(task.to)
            && self.reach(slab) <= Reach::Slow
        {
            return self.close_group(id);
        }
        if self.stripes[task.to.stripe].grade == Grade::Bare && self.is_gone(self.slab_at(task.to))
        {
            return self.close_group(id);
        }
        // The buffer goes on protecting the pages until the store returns or is replaced.
        self.tasks[id].step = Step::Flush;
        self.sleep(id);
        None
    }

    fn close_group(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let OpenGroup { spot, store, .. } = self.open_groups[buffer_of(id)];
        self.open_on_store[store] -= 1;
        self.open_count -= 1;
        self.group_mut(spot).set_buffer(None);
        self.let_go_of_group(spot);
        self.tasks[id].step = Step::Linger;
        self.linger(id)
    }

    pub(crate) fn linger(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        if self.open_groups[buffer_of(id)].copiers > 0 {
            return self.wait_on_group(id, buffer_of(id));
        }
        self.free_buffer(id);
        None
    }
}
