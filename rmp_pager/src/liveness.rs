// SPDX-License-Identifier: MIT OR GPL-2.0

//! Judges which donors are late, slow or busy.

use crate::store::Store;
use crate::{Host, Kind, Micros, Pager, StoreId, MS, SECOND, TICK};

/// How long transfers may get nowhere, if another store could do the work.
const LATE: Micros = 500 * MS;
/// How long heartbeats may go unanswered while a lease is awaited, and otherwise.
const SILENT_WHEN_ASKED: Micros = 700 * MS;
const SILENT: Micros = 2 * SECOND;
/// Both limits if dropping the connections would gain nothing but a fresh start.
const PATIENCE: Micros = 8 * SECOND;
/// How long one transfer may take while others overtake it, or a lease while heartbeats come.
const STUCK: Micros = 15 * SECOND;
const LEASE_STUCK: Micros = 5 * SECOND;
/// How long a store gets no writes after it has refused one.
const SHUN: Micros = 200 * MS;
/// A donor is slow if its round trip exceeds this, and these multiples of others' or the disk's.
const SLOW_ROUND_TRIP: Micros = 20 * MS;
const SLOWER_THAN_DONORS: Micros = 8;
const SLOWER_THAN_DISK: Micros = 4;
const SATURATED_PERCENT: u8 = 90;
const RELAXED_PERCENT: u8 = 60;

impl<H: Host> Pager<H> {
    pub(crate) fn judge_stores(&mut self) {
        let stores_up = self.all_stores().filter(|(_, store)| store.up).count();
        let relaxed = |store: &Store| {
            store.is_live_donor() && store.record.load.cpu_percent <= RELAXED_PERCENT
        };
        let some_are_relaxed = self.all_stores().any(|(_, store)| relaxed(store));
        let mut changed = false;
        for id in 0..self.store_limit {
            let store = &self.stores[id];
            let slow = store.is_live_donor() && self.is_slow(store);
            if store.is_live_donor() && self.is_late(id, stores_up > 1) {
                self.order_disconnect(id);
            }
            let store = &mut self.stores[id];
            let before = (store.is_avoided(), store.busy, store.shunned);
            store.slow = slow;
            store.busy = some_are_relaxed && store.record.load.cpu_percent >= SATURATED_PERCENT;
            store.on_probation = self.now < store.probation_until;
            store.shunned = self.now < store.shunned_until;
            changed |= before != (store.is_avoided(), store.busy, store.shunned);
        }
        if changed {
            self.planner.unsettled_at = self.now;
            self.stores_changed();
        }
        if self.now >= self.stuck_check_at {
            self.stuck_check_at = self.now + STUCK / 3;
            self.disconnect_the_stuck();
        }
    }

    fn is_late(&self, id: StoreId, has_stand_in: bool) -> bool {
        let store = &self.stores[id];
        let asked_at = store.orders.asked_at();
        let (stall, silence) = match has_stand_in && !store.is_avoided() {
            true if asked_at.is_some() => (LATE, SILENT_WHEN_ASKED),
            true => (LATE, SILENT),
            // A transfer cannot be given up while its connection stands.
            false => {
                let patience = self
                    .give_up_time()
                    .map_or(PATIENCE, |time| time.clamp(SILENT, PATIENCE));
                (patience, patience - TICK)
            }
        };
        let stalled =
            |lane: usize| store.transfers[lane] > 0 && self.now > store.progress_at[lane] + stall;
        stalled(0)
            || stalled(1)
            || self.now > store.heard_at + silence
            || asked_at.is_some_and(|then| self.now > then + LEASE_STUCK)
    }

    fn is_slow(&self, store: &Store) -> bool {
        let latency = store.latency();
        if latency <= SLOW_ROUND_TRIP {
            return false;
        }
        let (mut donors, mut faster) = (0, 0);
        for (_, other) in self.all_stores().filter(|(_, other)| other.up) {
            match other.kind {
                Kind::Disk if other.latency() * SLOWER_THAN_DISK < latency => return true,
                Kind::Disk => {}
                Kind::Donor => {
                    donors += 1;
                    faster += u32::from(other.latency() * SLOWER_THAN_DONORS < latency);
                }
            }
        }
        2 * faster >= donors
    }

    fn disconnect_the_stuck(&mut self) {
        if self
            .all_stores()
            .all(|(_, store)| store.transfers == [0; 2])
        {
            return;
        }
        for id in 0..self.tasks.len() as u16 {
            let task = self.tasks[id];
            let stuck = if self.now > task.sent_at + STUCK {
                task.sent
            } else {
                0
            };
            for leg in crate::bits(stuck.into()) {
                let store = self.slabs[task.slabs[usize::from(leg)]].store;
                if let Some(store) = store.filter(|&store| self.stores[store].is_live_donor()) {
                    self.order_disconnect(store);
                }
            }
        }
    }

    pub(crate) fn shun(&mut self, id: StoreId) {
        let store = &mut self.stores[id];
        store.shunned_until = self.now + SHUN;
        if !core::mem::replace(&mut store.shunned, true) {
            self.stores_changed();
        }
    }
}
