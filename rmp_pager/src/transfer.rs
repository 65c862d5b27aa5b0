// SPDX-License-Identifier: MIT OR GPL-2.0

//! Hands tasks' transfers and combines to the host, and takes in how they ended.

use crate::task::{Role, Step, TaskId, Trouble};
use crate::{Action, Combine, Data, Host, Lane, Outcome, Pager, SlabId, StoreId, Ticket, Transfer};

impl<H: Host> Pager<H> {
    /// Starts a transfer with a slab that the task holds, and that it counts as pending.
    pub(crate) fn transfer(&mut self, id: TaskId, leg: u8, write: bool) -> Option<Action<H::Page>> {
        let slab = self.tasks[id].slabs[usize::from(leg)];
        let Some(store_id) = (self.slabs[slab].store)
            .filter(|&store| self.stores[store].up || (!write && self.stores[store].proven))
        else {
            self.let_go_of_slab(slab);
            self.settle(id, Trouble::Interrupted);
            return None;
        };
        let (task, store) = (&mut self.tasks[id], &mut self.stores[store_id]);
        (task.sent, task.writes) = (task.sent | (1 << leg), write);
        task.cohorts[usize::from(leg)] = store.paces[task.lane as usize].start(self.now);
        let is_check = matches!(task.role, Role::Patrol | Role::ReadBack);
        *if write {
            &mut store.record.writes
        } else {
            &mut store.record.reads
        } += u64::from(!is_check);
        if task.repair {
            self.counters.repair_transfers += 1;
        } else if task.lane == Lane::Bulk && task.role != Role::Prefetch && !is_check {
            self.counters.write_transfers += 1;
        }
        Some(Action::Transfer(Transfer {
            ticket: 2 * id + Ticket::from(leg),
            write,
            store: store_id,
            slab,
            row: if write { task.to.row } else { task.from.row }.into(),
            data: task.data,
            is_check,
        }))
    }

    /// Writes a task's page to the row of `to` in a slab, after which it takes the step `then`.
    pub(crate) fn write_frame(
        &mut self,
        id: TaskId,
        slab: SlabId,
        then: Step,
    ) -> Option<Action<H::Page>> {
        self.hold_slab(slab);
        let task = &mut self.tasks[id];
        (task.slabs[0], task.step, task.trouble, task.expected) = (slab, then, Trouble::None, None);
        task.pending += 1;
        self.transfer(id, 0, true)
    }

    /// Starts a combine that the task counts as pending.
    pub(crate) fn combine(
        &self,
        id: TaskId,
        into: Data<H::Page>,
        from: Data<H::Page>,
        xor: bool,
    ) -> Action<H::Page> {
        Action::Combine(Combine {
            ticket: 2 * id,
            into,
            from,
            xor,
            verify: self.tasks[id].expected.is_some(),
        })
    }

    /// Reports the end of a transfer or a combine.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let (id, leg) = (ticket / 2, usize::from(ticket % 2));
        let Some(task) = self
            .tasks
            .get(usize::from(id))
            .filter(|task| task.pending > 0)
        else {
            return self.probe_landed(ticket, outcome);
        };
        let trouble = match outcome {
            Outcome::Done(checksum)
                if task.expected.is_some_and(|expected| expected != checksum) =>
            {
                Trouble::Corrupt
            }
            Outcome::Done(_) => Trouble::None,
            Outcome::Refused => Trouble::Refused,
            Outcome::Interrupted => Trouble::Interrupted,
        };
        if task.sent & (1 << leg) != 0 {
            self.transferred(id, leg, trouble);
        } else if let Some(buffer) = self.tasks[id].locked.take() {
            self.unlock(id, buffer);
        }
        self.settle(id, trouble);
    }

    fn transferred(&mut self, id: TaskId, leg: usize, trouble: Trouble) {
        let task = &mut self.tasks[id];
        task.sent &= !(1 << leg);
        let slab = task.slabs[leg];
        if let Some(store_id) = self.slabs[slab].store {
            let store = &mut self.stores[store_id];
            store.landed(task.lane, task.cohorts[leg], self.now);
            // Even a wrong page shows that pages get through.
            store.owes_a_page &= !matches!(trouble, Trouble::None | Trouble::Corrupt);
            match trouble {
                Trouble::None => {
                    store.conduct.delivered();
                    if task.writes {
                        store.last_write = Some((slab, task.to));
                    }
                }
                Trouble::Interrupted => {}
                Trouble::Refused | Trouble::Corrupt => self.blame(id, store_id, slab, trouble),
            }
        }
        self.let_go_of_slab(slab);
    }

    #[cold]
    fn blame(&mut self, id: TaskId, store_id: StoreId, slab: SlabId, trouble: Trouble) {
        let (task, store) = (&self.tasks[id], &mut self.stores[store_id]);
        let spot = if task.writes { task.to } else { task.from };
        if trouble == Trouble::Corrupt {
            store.record.corrupt += 1;
            let is_news = !self.stripes[spot.stripe].suspect;
            match task.role {
                Role::ReadBack => store.conduct.lost_a_write(self.now),
                _ => store
                    .conduct
                    .returned_wrong((slab, spot.row), is_news, self.now),
            }
        } else {
            store.record.errors += 1;
            store.conduct.refused((slab, spot.row), self.now);
        }
        if task.writes {
            self.shun(store_id);
        } else {
            self.stripes[spot.stripe].doubted |= !task.repair;
            self.suspect(spot.stripe);
        }
    }

    /// Ends one of the things that a task waits for.
    fn settle(&mut self, mut id: TaskId, trouble: Trouble) {
        if self.tasks[id].role == Role::Prefetch {
            return self.prefetched(id, trouble);
        }
        if matches!(self.tasks[id].role, Role::Patrol | Role::ReadBack) {
            return self.patrolled(id, trouble >= Trouble::Refused);
        }
        if self.tasks[id].role == Role::Helper {
            self.tasks[id].pending = 0;
            id = self.tasks[id].parent;
        }
        let task = &mut self.tasks[id];
        task.trouble = task.trouble.max(trouble);
        task.pending -= 1;
        if task.pending == 0 {
            self.wake(id);
        }
    }
}
