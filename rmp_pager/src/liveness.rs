// SPDX-License-Identifier: MIT OR GPL-2.0

//! Judges which donors are late, slow or busy.

use crate::store::Store;
use crate::{Host, Kind, Micros, Pager, StoreId, MS, SECOND, TICK};
use rmp_proto::data::MAX_PAGES;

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
/// Messages are cut down to no less than this.
const FEWEST_MESSAGE_PAGES: usize = 2;
/// How long a store gets no writes after it has refused one.
const SHUN: Micros = 200 * MS;
/// A donor is slow if its round trip exceeds this, and these multiples of others' or the disk's.
const SLOW_ROUND_TRIP: Micros = 20 * MS;
const SLOWER_THAN_DONORS: Micros = 8;
const SLOWER_THAN_DISK: Micros = 4;
const SATURATED_PERCENT: u8 = 90;
const RELAXED_PERCENT: u8 = 60;

impl Store {
    fn is_stalled(&self, now: Micros, limit: Micros) -> bool {
        (0..2).any(|lane| self.transfers[lane] > 0 && now > self.progress_at[lane] + limit)
    }

    /// Only whole messages count as progress. If they took too long, a slow link would be dropped
    /// again and again, and never deliver one.
    fn size_messages(&mut self, now: Micros) {
        let (pages, has_answered) = (self.message_pages, core::mem::take(&mut self.has_answered));
        if self.is_stalled(now, LATE / 2) {
            self.message_pages = (pages / 2).max(FEWEST_MESSAGE_PAGES);
        } else if has_answered && self.up {
            self.message_pages = (pages + pages.div_ceil(8)).min(MAX_PAGES);
        }
    }
}

impl<H: Host> Pager<H> {
    /// The most pages that a message to a donor, or its answer, should carry now.
    #[inline]
    pub fn message_pages(&self, id: StoreId) -> usize {
        self.known_store(id)
            .map_or(MAX_PAGES, |store| store.message_pages)
    }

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
            store.size_messages(self.now);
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
        store.is_stalled(self.now, stall)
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
            for leg in crate::bits(task.sent.into()) {
                let store = self.slabs[task.slabs[usize::from(leg)]].store;
                // On a slow link, one may wait as long for its turn.
                let is_stuck = |store: &Store| {
                    store.is_live_donor()
                        && store.served_up_to[task.lane as usize] > task.sent_at + STUCK
                };
                if let Some(store) = store.filter(|&store| is_stuck(&self.stores[store])) {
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
