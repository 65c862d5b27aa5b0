// SPDX-License-Identifier: MIT OR GPL-2.0

//! Hands tasks' transfers and combines to the host, and takes in how they ended.

use crate::task::{Role, Step, TaskId, Trouble};
use crate::{Action, Combine, Data, Host, Lane, Outcome, Pager, Ticket, Transfer};

impl<H: Host> Pager<H> {
    /// Starts a transfer with a slab that the task holds, and that it counts as pending.
    pub(crate) fn transfer(&mut self, id: TaskId, leg: u8, write: bool) -> Option<Action<H::Page>> {
        let task = &mut self.tasks[id];
        let slab = task.slabs[usize::from(leg)];
        let Some(store_id) = self.slabs[slab]
            .store
            .filter(|&store| self.stores[store].up)
        else {
            self.let_go_of_slab(slab);
            self.settle(id, Trouble::Interrupted);
            return None;
        };
        task.sent |= 1 << leg;
        (task.writes, task.sent_at) = (write, self.now);
        let (store, lane) = (&mut self.stores[store_id], task.lane as usize);
        if store.transfers[lane] == 0 {
            store.progress_at[lane] = self.now;
        }
        store.transfers[lane] += 1;
        *if write {
            &mut store.record.writes
        } else {
            &mut store.record.reads
        } += 1;
        if task.repair {
            self.counters.repair_transfers += 1;
        } else if task.lane == Lane::Bulk && task.role != Role::Prefetch {
            self.counters.write_transfers += 1;
        }
        Some(Action::Transfer(Transfer {
            ticket: 2 * id + Ticket::from(leg),
            write,
            store: store_id,
            slab,
            row: if write { task.to.row } else { task.from.row }.into(),
            data: task.data,
        }))
    }

    /// Writes a task's page to the row of `to` in a slab, after which it takes the step `then`.
    pub(crate) fn write_frame(
        &mut self,
        id: TaskId,
        slab: crate::SlabId,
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
            return;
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
        let sent_at = task.sent_at;
        let (slab, lane, wrote, stripe) = (
            task.slabs[leg],
            task.lane as usize,
            task.writes,
            task.from.stripe,
        );
        if let Some(store_id) = self.slabs[slab].store {
            let store = &mut self.stores[store_id];
            store.transfers[lane] -= 1;
            (store.progress_at[lane], store.served_up_to[lane]) = (self.now, sent_at);
            store.has_answered = true;
            if trouble >= Trouble::Refused {
                *if trouble == Trouble::Corrupt {
                    &mut store.record.corrupt
                } else {
                    &mut store.record.errors
                } += 1;
                if wrote {
                    self.shun(store_id);
                } else {
                    self.stripes[stripe].doubted |= !self.tasks[id].repair;
                    self.suspect(stripe);
                }
            }
        }
        self.let_go_of_slab(slab);
    }

    /// Ends one of the things that a task waits for.
    fn settle(&mut self, mut id: TaskId, trouble: Trouble) {
        if self.tasks[id].role == Role::Prefetch {
            return self.prefetched(id, trouble);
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
