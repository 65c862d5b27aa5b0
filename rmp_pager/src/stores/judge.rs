// SPDX-License-Identifier: MIT OR GPL-2.0

//! Judges, once a tick, which stores are late, slow or busy.

use super::store::{Cover, Rank, Store};
use super::Stores;
use crate::budget::{Budget, MISS};
use crate::limits::*;
use crate::news::Fact;
use crate::{Host, StoreId};
use rmp_proto::abi::Ailment;

/// A store's record is many cache lines long.
const COST: u32 = 8 * MISS;

/// What one tick's round holds each store against.
#[derive(Default)]
pub(crate) struct Judge {
    next: StoreId,
    left: StoreId,
    /// The store that is the best cover for the others, and the best cover for that one.
    best: (Cover, StoreId),
    second_best: Cover,
    disk: Option<StoreId>,
    some_are_relaxed: bool,
    /// While the client itself is cut off nothing can be rebuilt, and afterwards each needs its grace.
    is_heard: bool,
    needs_every_donor: bool,
}

impl Judge {
    /// Starts a round, or if the last has not ended, brings that one's yardsticks up to date.
    pub(crate) fn start<H: Host>(&mut self, stores: &Stores<H>, budget: &mut Budget) {
        let now = stores.now();
        *self = Self {
            next: self.next,
            left: if self.left > 0 {
                self.left
            } else {
                stores.limit()
            },
            ..Self::default()
        };
        let (mut well, mut capacity, mut disk_has_room) = (0, 0, false);
        for (id, store) in stores.all().filter(|(_, store)| store.up) {
            let cover = store.cover(now);
            self.second_best = self.second_best.max(cover.min(self.best.0));
            self.best = self.best.max((cover, id));
            if store.is_disk() {
                self.disk = self.disk.or(Some(id));
                disk_has_room |= store.usable_offer() > 0;
                continue;
            }
            self.some_are_relaxed |= store.record.load.cpu_percent <= RELAXED_PERCENT;
            self.is_heard |= now <= store.heard_at + SECOND;
            if !store.is_avoided() && !store.busy {
                well += 1;
                capacity += store.capacity();
            }
        }
        budget.spend(MISS * u32::from(stores.limit()));
        stores.publish_patience(self.disk);
        // Whether stripes would narrow without the others, and so waste room that the device needs.
        let geometry = &stores.config().geometry;
        let frames = u64::from(geometry.slots) * (100 + geometry.overflow_percent()) / 100;
        self.needs_every_donor = (2..=geometry.width.into()).contains(&well)
            && geometry.frames_in(capacity * (well - 1) / well)
                < frames + 2 * geometry.full_stripe()
            && !disk_has_room;
    }

    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        self.left > 0
    }

    pub(crate) fn go_on<H: Host>(&mut self, stores: &mut Stores<H>, budget: &mut Budget) {
        while self.left > 0 && !budget.is_spent() {
            let id = self.next % stores.limit();
            self.next = id + 1;
            self.left -= 1;
            if stores.get(id).is_some() {
                self.judge(stores, id);
                // It may be compared with all the others.
                budget.spend(COST + u32::from(stores.limit()));
            }
        }
    }

    /// Whether writes should do without the disk for as long as donors can protect them.
    pub(crate) fn avoids_disk<H: Host>(&self, stores: &Stores<H>) -> bool {
        stores.config().policy.uses_disk()
            && (self.disk).is_some_and(|id| stores[id].slowness != Ailment::None)
    }

    fn judge<H: Host>(&self, stores: &mut Stores<H>, id: StoreId) {
        let (now, tunables) = (stores.now(), stores.config().tunables);
        let was_overdue = stores[id].is_overdue(tunables.grace());
        if stores[id].connected {
            let cover = if id == self.best.1 {
                self.second_best
            } else {
                self.best.0
            };
            let patience =
                (tunables.give_up_time()).map_or(PATIENCE, |it| it.clamp(SILENT, PATIENCE));
            if stores.record(id).hurry(now, cover, patience) {
                stores.flag_orders(id);
            }
            stores.probe_if_due(id);
        }
        stores.decide_if_it_counts(id);
        let found = self.compare_speed(stores, id);
        let store = stores.record(id);
        let elapsed = now - core::mem::replace(&mut store.judged_at, now);
        if self.is_heard || store.is_disk() || store.connected {
            store.conduct.spend(elapsed, store.up, tunables.grace());
        }
        store.size_messages(now);
        store.paces.iter_mut().for_each(|pace| pace.tick());
        store.speed.tick(now, store.is_fresh(now));
        let fitness = |store: &Store| (store.rank() == Rank::Avoided, store.shunned);
        let preference = |store: &Store| (store.is_avoided(), store.rank());
        let before = (fitness(store), preference(store));
        // That has counted on the well ones, so one that is found slow now is needed for this tick.
        store.needed = self.needs_every_donor || !(store.is_avoided() || store.busy);
        store.slowness = match store.is_disk() {
            true => found,
            false => store.speed.conclude(found, now),
        };
        store.busy = self.some_are_relaxed && store.record.load.cpu_percent >= SATURATED_PERCENT;
        store.on_probation = store.conduct.is_on_probation(now);
        store.shunned = now < store.shunned_until;
        store.passed_over_until.take_if(|until| now >= *until);
        let after = (fitness(store), preference(store));
        stores.publish(id);
        if before.0 != after.0 {
            stores.fitness_changed();
        }
        if before != after {
            stores.offers_changed();
            stores.news().tell(Fact::Unsettled);
        }
        if stores[id].is_overdue(tunables.grace()) && !was_overdue {
            stores.news().tell(Fact::RepairNeeded);
        }
    }

    fn compare_speed<H: Host>(&self, stores: &Stores<H>, id: StoreId) -> Ailment {
        let store = &stores[id];
        let mut others = (stores.all()).filter(|(other, it)| *other != id && it.is_live_donor());
        if store.is_live_donor() {
            // Found once, as the comparison goes over them many times.
            let (mut peers, mut count) = ([0; MOST_PEERS], 0);
            for (peer, (other, _)) in peers.iter_mut().zip(others) {
                *peer = other;
                count += 1;
            }
            let peers = peers[..count].iter().map(|&peer| &stores[peer].speed);
            return (store.speed).compare(peers, self.disk.map(|disk| &stores[disk].speed));
        }
        let own = (store.speed.best_page_time()).max(store.speed.best_write_time());
        match store.up
            && own > SLOW_DISK
            && others.any(|(_, it)| 8 * it.speed.best_page_time() < own)
        {
            true => Ailment::Sluggish,
            false => Ailment::None,
        }
    }
}
