// SPDX-License-Identifier: MIT OR GPL-2.0

//! Judges which stores count as protection, and which are late, slow or busy.

use crate::health::Proof;
use crate::store::Store;
use crate::{Gauge, Host, Kind, Lane, Micros, Order, Outcome, Pager, StoreId, Ticket};
use crate::{MS, SECOND, TICK};
use rmp_proto::abi::Ailment;
use rmp_proto::control::{SpillHealth, Vitals};
use rmp_proto::data::{MAX_PAGES, SCRATCH_PAGES};
use rmp_proto::PAGE_SIZE;

/// How long transfers may get nowhere, if another store could do the work.
pub(crate) const LATE: Micros = 500 * MS;
/// A store that answered a heartbeat this recently is there. One is sent every 200 ms.
const FRESH: Micros = 400 * MS;
/// How long heartbeats may go unanswered while a lease is awaited, and otherwise.
const SILENT_WHEN_ASKED: Micros = 650 * MS;
const SILENT: Micros = 2 * SECOND;
/// If dropping the connections would gain nothing but a fresh start: how long nothing may move on
/// one, and how long a message may take.
const QUIET: Micros = 4 * SECOND;
const PATIENCE: Micros = 8 * SECOND;
/// How long a lease may take while heartbeats come.
const LEASE_STUCK: Micros = 5 * SECOND;
/// For this long after it has been half way to late, a store is no yardstick for others.
const LAGGING: Micros = 5 * SECOND;
/// Messages are cut down to no less than this.
const FEWEST_MESSAGE_PAGES: usize = 2;
/// How long a store gets no writes after it has refused one.
const SHUN: Micros = 200 * MS;
/// A disk whose reads, or lone writes, all take this long is slower than any sound one.
const SLOW_DISK: Micros = 100 * MS;
/// A donor is compared with no more than this many.
const MOST_PEERS: usize = 15;
const SATURATED_PERCENT: u8 = 90;
const RELAXED_PERCENT: u8 = 60;

/// How well a store could stand in for another, from worst to best. When all are in trouble the
/// fault is the network's or the client's, and dropping their connections would only add to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cover {
    None,
    Counts,
    Answers,
    Prompt,
}

impl Store {
    fn stall(&self, now: Micros) -> Micros {
        self.paces[0].stall(now).max(self.paces[1].stall(now))
    }

    fn quiet(&self, now: Micros) -> Micros {
        self.paces[0].quiet(now).max(self.paces[1].quiet(now))
    }

    pub(crate) fn is_fresh(&self, now: Micros) -> bool {
        self.connected && now <= self.heard_at + FRESH
    }

    /// For how long nothing at all has come from it. The disk's heartbeats are the host's own.
    fn silence(&self, now: Micros) -> Micros {
        let moved_at = self.paces[0].moved_at().max(self.paces[1].moved_at());
        match self.kind {
            Kind::Disk => self.quiet(now),
            Kind::Donor if self.quiet(now) > 0 => self.quiet(now).min(now - self.heard_at),
            Kind::Donor => now - self.heard_at.max(moved_at),
        }
    }

    fn cover(&self, now: Micros) -> Cover {
        let lagging = self.lagged_at.is_some_and(|then| now < then + LAGGING);
        match self.up {
            false => Cover::None,
            true if !self.is_fresh(now) || self.silence(now) > FRESH => Cover::Counts,
            true if lagging || self.stall(now) > LATE / 2 => Cover::Answers,
            true => Cover::Prompt,
        }
    }

    /// What to do to it, if it is late.
    fn remedy(&self, now: Micros, cover: Cover, patience: Micros) -> Option<Order> {
        let limit = if cover == Cover::Prompt { LATE } else { SILENT };
        let is_stuck = |pace: &crate::health::Pace| pace.one_sided && pace.stall(now) > limit;
        if self.is_fresh(now) && self.paces.iter().any(is_stuck) {
            return Some(Order::DropQueuePairs);
        }
        // Nobody waits for a store that has yet to prove itself, or has only done so slowly.
        let cover = match self.proven && !self.too_slow {
            true => cover,
            false => cover.min(Cover::Counts),
        };
        let asked_at = self.orders.asked_at();
        let allowed_silence = match cover {
            Cover::None => patience - TICK,
            Cover::Counts => SILENT,
            _ if self.quiet(now) > LATE => LATE,
            _ if asked_at.is_some() => SILENT_WHEN_ASKED,
            _ => SILENT,
        };
        let late = self.stall(now)
            > if cover == Cover::Prompt {
                LATE
            } else {
                patience
            }
            || self.silence(now) > allowed_silence
            || self.quiet(now) > QUIET
            || now > self.heard_at + patience
            || asked_at.is_some_and(|then| now > then + LEASE_STUCK);
        late.then_some(Order::Disconnect)
    }

    /// Only whole messages count as progress. If they took too long, a slow link would be dropped
    /// again and again, and never deliver one.
    fn size_messages(&mut self, now: Micros) {
        let (pages, has_answered) = (self.message_pages, core::mem::take(&mut self.has_answered));
        if self.stall(now) > LATE / 2 {
            self.message_pages = (pages / 2).max(FEWEST_MESSAGE_PAGES);
        } else if has_answered && self.connected {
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

    /// Takes in what the host sees of a donor's connections. It is due before each tick.
    pub fn observe(&mut self, id: StoreId, gauge: &Gauge) {
        if !self.is_connected(id) {
            return;
        }
        let (now, store) = (self.now, &mut self.stores[id]);
        for (pace, flow) in store.paces.iter_mut().zip(gauge.lanes) {
            pace.observe(flow, now);
            if flow.moving && pace.stall(now) > LATE / 2 {
                store.lagged_at = Some(now);
            }
        }
        if gauge.heartbeat_unread {
            store.heard_at = now;
        }
        store.speed.resent(gauge.resends);
        store.probe_pages =
            (gauge.packet_bytes.div_ceil(PAGE_SIZE as u32)).clamp(1, SCRATCH_PAGES) as u8;
    }

    /// Takes in the rest of a donor's heartbeat.
    pub fn vitals(&mut self, id: StoreId, vitals: &Vitals) {
        if self.is_connected(id) {
            let store = &mut self.stores[id];
            let before = core::mem::replace(&mut store.vitals, *vitals).resends;
            store.speed.resent(vitals.resends.since(before));
        }
    }

    /// Takes in how long a store took to answer a message, from when it was sent.
    #[inline]
    pub fn timed(&mut self, id: StoreId, lane: Lane, write: bool, pages: usize, micros: u32) {
        let store = &mut self.stores[id];
        let short = SCRATCH_PAGES as usize;
        let is_alone = store.paces[lane as usize].had_only(pages.max(short));
        // A disk is timed by the request, from when it gets that, so a short read of any lane tells.
        let (lane, pages) = match store.kind {
            Kind::Disk if !write && pages <= short => (Lane::Fault, 1),
            Kind::Disk => (lane, 1),
            Kind::Donor => (lane, pages),
        };
        store.speed.answered(lane, write, pages, micros);
        if write && is_alone {
            store.speed.wrote_alone(pages, micros);
        }
    }

    /// The best that any store but each could do for it.
    fn covers(&self) -> impl Fn(StoreId) -> Cover + use<H> {
        let (mut best, mut second) = ((Cover::None, 0), Cover::None);
        for (id, store) in self.all_stores() {
            let cover = store.cover(self.now);
            second = second.max(cover.min(best.0));
            best = best.max((cover, id));
        }
        move |id| if id == best.1 { second } else { best.0 }
    }

    pub(crate) fn judge_stores(&mut self, elapsed: Micros) {
        let (now, covers, grace) = (self.now, self.covers(), self.grace());
        let patience = (self.give_up_time()).map_or(PATIENCE, |time| time.clamp(SILENT, PATIENCE));
        let donors = || {
            self.all_stores()
                .map(|it| it.1)
                .filter(|it| it.kind == Kind::Donor)
        };
        let some_are_relaxed =
            donors().any(|it| it.up && it.record.load.cpu_percent <= RELAXED_PERCENT);
        // While the client itself is cut off nothing can be rebuilt, and afterwards each needs its grace.
        let is_heard = donors().any(|it| it.up && now <= it.heard_at + SECOND);
        let needs_every_donor = self.needs_every_donor();
        let is_disk = |(_, it): &(StoreId, &Store)| it.up && it.kind == Kind::Disk;
        let (disk, mut changed) = (self.all_stores().find(is_disk).map(|it| it.0), false);
        for id in 0..self.store_limit {
            if !self.stores[id].exists {
                continue;
            }
            if self.stores[id].connected {
                self.hurry(id, covers(id), patience);
                self.probe_if_due(id);
            }
            self.judge_answers(id);
            let found = self.compare_speed(id, disk);
            let store = &mut self.stores[id];
            if is_heard || store.kind == Kind::Disk || store.connected {
                store.conduct.spend(elapsed, store.up, grace);
            }
            store.size_messages(now);
            store.paces.iter_mut().for_each(|pace| pace.tick());
            store.speed.tick(now, store.is_fresh(now));
            let before = (store.is_avoided(), store.standing(), store.shunned);
            store.needed = needs_every_donor;
            store.slowness = match store.kind {
                Kind::Donor => store.speed.conclude(found, now),
                Kind::Disk => found,
            };
            store.busy = some_are_relaxed && store.record.load.cpu_percent >= SATURATED_PERCENT;
            store.on_probation = store.conduct.is_on_probation(now);
            store.shunned = now < store.shunned_until;
            changed |= before != (store.is_avoided(), store.standing(), store.shunned);
        }
        self.slow_disk = disk.is_some_and(|id| self.stores[id].slowness != Ailment::None);
        if changed {
            self.planner.unsettled_at = now;
            self.stores_changed();
        }
    }

    fn hurry(&mut self, id: StoreId, cover: Cover, patience: Micros) {
        let (now, store) = (self.now, &mut self.stores[id]);
        let Some(order) = store.remedy(now, cover, patience) else {
            return;
        };
        if order == Order::DropQueuePairs {
            store.paces.iter_mut().for_each(|pace| pace.excuse(now));
        } else if store.kind == Kind::Disk {
            store.outage = Ailment::Hung;
        } else if store.is_fresh(now) {
            store.owes_a_page = true;
            if !store.proven {
                store.outage = Ailment::DropsPages;
            }
        }
        self.order_first(id, order);
    }

    fn compare_speed(&self, id: StoreId, disk: Option<StoreId>) -> Ailment {
        let store = &self.stores[id];
        let mut others = self
            .all_stores()
            .filter(|(other, it)| *other != id && it.is_live_donor());
        if !store.is_live_donor() {
            let own = (store.speed.best_page_time()).max(store.speed.best_write_time());
            let is_slow = store.up
                && own > SLOW_DISK
                && others.any(|(_, it)| 8 * it.speed.best_page_time() < own);
            return if is_slow {
                Ailment::Sluggish
            } else {
                Ailment::None
            };
        }
        let peers = others.take(MOST_PEERS).map(|(_, it)| &it.speed);
        (store.speed).compare(peers, disk.map(|disk| &self.stores[disk].speed))
    }

    /// Decides whether a store counts, given what it has delivered.
    fn judge_answers(&mut self, id: StoreId) {
        let store = &self.stores[id];
        let count = |test: fn(&Store) -> bool| {
            let others = self.all_stores().filter(|(other, _)| *other != id);
            others.filter(|(_, it)| test(it)).count()
        };
        let failure = match store.conduct.failure(self.now) {
            // If many stores seem corrupt the fault is the client's. And half a store is better than none.
            Ailment::Corrupt if store.failure == Ailment::Corrupt => Ailment::Corrupt,
            Ailment::Corrupt
                if count(|it| it.up) > 2 * count(|it| it.failure == Ailment::Corrupt) =>
            {
                Ailment::Corrupt
            }
            Ailment::Errors => Ailment::Errors,
            _ if store.vitals.spill != SpillHealth::Working
                && store.record.load.spilled_bytes > 0 =>
            {
                Ailment::SpillDisk
            }
            _ if store.too_slow => Ailment::Sluggish,
            _ if store.owes_a_page && store.proven && !store.up && store.slabs > 0 => {
                Ailment::DropsPages
            }
            _ => Ailment::None,
        };
        let store = &mut self.stores[id];
        let before = core::mem::replace(&mut store.failure, failure);
        // Its errors may have stopped only because it hangs.
        let answers = store.up || store.quiet(self.now) <= LATE;
        let counts = store.proven && failure == Ailment::None && answers;
        if store.conduct.take_sweep() || (before == Ailment::Corrupt && failure != before) {
            self.suspect_all_on(id);
        }
        if counts != self.stores[id].up {
            self.set_up(id, counts);
        }
    }

    pub(crate) fn probe_if_due(&mut self, id: StoreId) {
        if !self.abandoned {
            (self.probes).start_if_due(id, self.stores[id].probe_pages, self.now);
        }
    }

    pub(crate) fn probe_landed(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(landing) = self.probes.finish(ticket, outcome, self.now) else {
            return;
        };
        self.stores[landing.store].landed(landing.lane, landing.cohort, self.now);
        if let Some(proof) = landing.proof {
            self.probed(landing.store, proof);
        }
    }

    fn probed(&mut self, id: StoreId, proof: Proof) {
        let could_do_better = !self.stores[id].up && self.covers()(id) == Cover::Prompt;
        let (now, store) = (self.now, &mut self.stores[id]);
        match (proof.refused, store.kind) {
            (false, _) => store.owes_a_page = false,
            (true, Kind::Disk) => store.conduct.fails_with_errors(now),
            // It has no scratch slab. It took the pages in, but only a patrol can bring one back.
            (true, Kind::Donor) if store.owes_a_page && store.patrol_at != Micros::MAX => {
                store.patrol_at = now
            }
            (true, Kind::Donor) => {}
        }
        store.too_slow = could_do_better && proof.longest_stage > LATE;
        let is_news = !core::mem::replace(&mut store.proven, true);
        store.outage = Ailment::None;
        self.judge_answers(id);
        if is_news {
            self.flag_orders(id);
            self.wake_sleepers();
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
