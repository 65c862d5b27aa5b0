// SPDX-License-Identifier: MIT OR GPL-2.0

//! Callers' reads.

use crate::fetch::Miss;
use crate::map::Entry;
use crate::slab::Reach;
use crate::task::{Ending, Role, Step, TaskId};
use crate::{Action, Busy, Host, Lane, Micros, Pager, READS, SECOND};

/// How long a read is tried again while a donor answers it with errors.
const REFUSAL_PATIENCE: Micros = 60 * SECOND;
/// Reads that may wait here for stores. Any more would crowd out those that need not.
const MOST_STALLED: u32 = READS as u32 / 8;

impl<H: Host> Pager<H> {
    /// Starts to read a slot into a caller's page.
    pub fn read(&mut self, slot: u32, page: H::Page) -> Result<(), Busy> {
        if let Some(id) = self.admit(Role::Read, Lane::Fault, slot, page)? {
            self.wake(id);
            if !self.settings.no_prefetch {
                self.prefetcher.streams.observe(slot);
            }
        }
        Ok(())
    }

    /// As [`Self::read`], but it is postponed as soon as it would have to wait for a store, and
    /// leads to no prefetching.
    pub fn try_read(&mut self, slot: u32, page: H::Page) -> Result<(), Busy> {
        if let Some(id) = self.admit(Role::Read, Lane::Fault, slot, page)? {
            self.tasks[id].never_waits = true;
            self.wake(id);
        }
        Ok(())
    }

    /// Starts a postponed read again, which has taken so long already.
    pub fn resume(&mut self, slot: u32, page: H::Page, waited: Micros) -> Result<(), Busy> {
        if let Some(id) = self.admit(Role::Read, Lane::Fault, slot, page)? {
            self.tasks[id].began_at = self.now.wrapping_sub(waited);
            self.wake(id);
        }
        Ok(())
    }

    /// Whether a postponed read would only be postponed again.
    pub fn must_wait(&self, slot: u32, waited: Micros) -> bool {
        let is_away = |spot| self.reach_of_page(spot, None) == Reach::Away;
        !self.is_too_long(waited) && self.home_of(slot).is_some_and(is_away)
    }

    /// Each attempt starts here, as the page may have moved since the last.
    pub(crate) fn look_up(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let slot = self.tasks[id].slot;
        if self.settings.encrypt {
            self.tasks[id].seal = self.seals[slot];
        }
        if let Some(copy) = self.read_from_cache(id) {
            return Some(copy);
        }
        let entry = self.slots[slot];
        let spot = entry.frame().map(|frame| self.spot_of(frame));
        self.target(id, spot);
        if spot.is_none() {
            return self.answer(
                id,
                if entry == Entry::LOST {
                    Ending::Failed
                } else {
                    Ending::Unwritten
                },
            );
        }
        self.fetch(id)
    }

    pub(crate) fn read_fetched(
        &mut self,
        id: TaskId,
        result: Result<(), Miss>,
    ) -> Option<Action<H::Page>> {
        self.target(id, None);
        let worth_waiting = match result {
            Ok(()) => return self.answer(id, Ending::Read),
            Err(Miss::Away) => true,
            Err(Miss::Refused { by_disk }) => !by_disk && self.waited(id) < REFUSAL_PATIENCE,
            Err(Miss::Lost) => false,
        };
        if !worth_waiting || self.must_give_up(id) {
            return self.answer(id, Ending::Failed);
        }
        let task = &mut self.tasks[id];
        if task.never_waits || (!task.stalled && self.stalled_reads >= MOST_STALLED) {
            return self.answer(id, Ending::Postponed);
        }
        self.stalled_reads += u32::from(!core::mem::replace(&mut task.stalled, true));
        task.step = Step::Fetch;
        self.sleep(id);
        None
    }
}
