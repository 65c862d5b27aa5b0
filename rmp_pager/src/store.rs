// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors and the disk: how they come, go and report.

use crate::health::{Cohort, Conduct, Pace, Speed};
use crate::liveness::LATE;
use crate::map::Spot;
use crate::slab::{Orders, Reach};
use crate::{Host, Kind, Lane, Micros, Pager, SlabId, StoreId, SECOND, TICK};
use rmp_proto::abi::{Ailment, StoreCondition, StoreReport, StoreState, MAX_STORES};
use rmp_proto::control::{Load, Stopping, Vitals};
use rmp_proto::data::{MAX_PAGES, SCRATCH_PAGES};

/// With less time left on a donor that is stopping, even pages that are moving are in danger.
const LAST_MOMENTS_MS: u32 = 15_000;

#[derive(Clone, Copy)]
pub(crate) struct Store {
    pub(crate) exists: bool,
    pub(crate) kind: Kind,
    /// It has confirmed an epoch; a probe has come back since; and it counts as protection.
    pub(crate) connected: bool,
    pub(crate) proven: bool,
    pub(crate) up: bool,
    /// It has gone away by its own fault, and not been up since.
    has_offended: bool,
    /// Stores in one failure domain have the same number here.
    pub(crate) domain: u8,
    domain_name: Option<u64>,
    /// When it last went up or down.
    pub(crate) changed_at: Micros,
    pub(crate) slabs: u32,
    pub(crate) parity_slabs: u32,
    /// The slabs that it would lease, and that it wants back, allowing for orders since its report.
    pub(crate) offer: u32,
    pub(crate) wanted: u32,
    pub(crate) released_at: Option<Micros>,
    /// It refused a lease, so its offers count for nothing until then.
    pub(crate) doubted_until: Micros,
    /// The operator is removing it.
    pub(crate) drained: bool,
    /// Since when it has wanted slabs back that have nowhere to go.
    pub(crate) blocked_since: Option<Micros>,
    /// Why reads go round it; why it does not count though it is proven; why it is not proven.
    pub(crate) slowness: Ailment,
    pub(crate) failure: Ailment,
    pub(crate) outage: Ailment,
    /// Its last probe was late, while other stores were prompt.
    pub(crate) too_slow: bool,
    /// It was dropped while it answered heartbeats, and no page has come from it since.
    pub(crate) owes_a_page: bool,
    pub(crate) busy: bool,
    /// Stripes without it would be too narrow for the device to fit, so it gets them if slow or busy.
    pub(crate) needed: bool,
    pub(crate) on_probation: bool,
    /// It refused a write a moment ago.
    pub(crate) shunned: bool,
    pub(crate) shunned_until: Micros,
    pub(crate) heard_at: Micros,
    /// When it was last half way to late, and yet not silent.
    pub(crate) lagged_at: Option<Micros>,
    /// By lane.
    pub(crate) paces: [Pace; 2],
    pub(crate) conduct: Conduct,
    pub(crate) speed: Speed,
    pub(crate) vitals: Vitals,
    /// Enough to fill a packet.
    pub(crate) probe_pages: u8,
    /// `Micros::MAX` while a patrol is out.
    pub(crate) patrol_at: Micros,
    pub(crate) patrols: u8,
    /// The frame that it last acknowledged, and when one may next be read back.
    pub(crate) last_write: Option<(SlabId, Spot)>,
    pub(crate) read_back_at: Micros,
    /// The most pages that one message may carry.
    pub(crate) message_pages: usize,
    /// A transfer has ended since the last tick.
    pub(crate) has_answered: bool,
    pub(crate) orders: Orders,
    /// Its last report, and its running totals.
    pub(crate) record: StoreCondition,
}

impl Store {
    pub(crate) fn absent() -> Self {
        Self {
            exists: false,
            kind: Kind::Donor,
            connected: false,
            proven: false,
            up: false,
            has_offended: false,
            domain: 0,
            domain_name: None,
            changed_at: 0,
            slabs: 0,
            parity_slabs: 0,
            offer: 0,
            wanted: 0,
            released_at: None,
            doubted_until: 0,
            drained: false,
            blocked_since: None,
            slowness: Ailment::None,
            failure: Ailment::None,
            outage: Ailment::None,
            too_slow: false,
            owes_a_page: false,
            busy: false,
            needed: false,
            on_probation: false,
            shunned: false,
            shunned_until: 0,
            heard_at: 0,
            lagged_at: None,
            paces: Default::default(),
            conduct: Conduct::default(),
            speed: Speed::default(),
            vitals: Vitals::default(),
            probe_pages: SCRATCH_PAGES as u8,
            patrol_at: 0,
            patrols: 0,
            last_write: None,
            read_back_at: 0,
            message_pages: MAX_PAGES,
            has_answered: false,
            orders: Orders::default(),
            record: StoreCondition::default(),
        }
    }

    pub(crate) fn is_live_donor(&self) -> bool {
        self.up && self.kind == Kind::Donor
    }

    /// Reads go round it, and it gets new pages only if no other store has room.
    #[inline]
    pub(crate) fn is_avoided(&self) -> bool {
        (self.slowness != Ailment::None && self.kind == Kind::Donor) || self.on_probation
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.drained || self.record.load.draining
    }

    pub(crate) fn wants_slabs_back(&self) -> bool {
        self.is_draining() || self.wanted > 0
    }

    /// The slabs that could be leased from it now.
    pub(crate) fn usable_offer(&self) -> u32 {
        match self.up && !self.shunned && !self.wants_slabs_back() {
            true => self.offer,
            false => 0,
        }
    }

    pub(crate) fn capacity(&self) -> u64 {
        u64::from(self.slabs) + u64::from(self.usable_offer())
    }

    pub(crate) fn needs_patrol(&self, now: Micros) -> bool {
        self.proven && self.slabs > 0 && now >= self.patrol_at
    }

    /// One of its transfers has ended.
    #[inline]
    pub(crate) fn landed(&mut self, lane: Lane, cohort: Cohort, now: Micros) {
        if self.paces[lane as usize].end(cohort, now) > LATE / 2 && self.connected {
            self.lagged_at = Some(now);
        }
        self.has_answered = true;
    }

    fn ailment(&self) -> Ailment {
        let flapping = self.on_probation || (!self.up && self.conduct.is_repeat_offender());
        let slowness = match self.slowness {
            _ if !self.up => Ailment::None,
            // So do the others, so there is no way round it.
            Ailment::None if self.speed.is_lossy() => Ailment::LosesPackets,
            slowness => slowness,
        };
        let ailments = [self.outage, self.failure, slowness];
        match ailments.into_iter().find(|&it| it != Ailment::None) {
            None if flapping => Ailment::Flapping,
            found => found.unwrap_or_default(),
        }
    }

    /// Whether it counts, and yet a request that needed it might well wait over a second. After a
    /// loss writes may need the disk, though it is empty now.
    pub(crate) fn is_shaky(&self) -> bool {
        let flaps = self.on_probation && self.conduct.absence() > SECOND;
        let lags = match self.slowness {
            Ailment::None => self.speed.is_lossy(),
            Ailment::Far => self.speed.round_trip() > LATE / 5,
            _ => true,
        };
        self.up && (self.slabs > 0 || self.kind == Kind::Disk) && (flaps || lags)
    }

    /// Whether it should give up its slabs, and they have had nowhere to go for a while.
    fn is_blocked(&self, now: Micros) -> bool {
        (self.blocked_since).is_some_and(|since| now >= since + 2 * SECOND)
    }

    /// Whether it is about to end with slabs that are unlikely to have moved by then. An older donor
    /// does not say why it wants everything back, and a stop is the usual reason.
    pub(crate) fn is_stranded(&self, now: Micros) -> bool {
        let is_in_danger = match self.vitals.stopping {
            Stopping::No => false,
            Stopping::Unknown => self.is_blocked(now),
            Stopping::Yes => self.is_blocked(now) || self.vitals.stops_in_ms < LAST_MOMENTS_MS,
        };
        self.proven && self.record.load.draining && self.slabs > 0 && is_in_danger
    }

    /// Whether it is a donor that answers, but does not count.
    fn is_failing(&self) -> bool {
        self.proven && !self.up && self.kind == Kind::Donor
    }
}

impl<H: Host> Pager<H> {
    /// The stores, with gaps where there are none.
    pub(crate) fn all_stores(&self) -> impl Iterator<Item = (StoreId, &Store)> + Clone {
        (0..self.store_limit).zip(self.stores.iter())
    }

    pub(crate) fn known_store(&self, id: StoreId) -> Option<&Store> {
        self.stores
            .get(usize::from(id))
            .filter(|store| store.exists)
    }

    pub(crate) fn is_connected(&self, id: StoreId) -> bool {
        self.known_store(id).is_some_and(|store| store.connected)
    }

    /// Adds a store, which is down until [`Self::store_up`]. It fails if there are too many.
    pub fn add_store(&mut self, kind: Kind) -> Option<StoreId> {
        let id = (0..MAX_STORES as StoreId).find(|&id| !self.stores[id].exists)?;
        self.stores[id] = Store {
            exists: true,
            kind,
            changed_at: self.now,
            ..Store::absent()
        };
        self.store_limit = self.store_limit.max(id + 1);
        Some(id)
    }

    /// A store has confirmed a new epoch. Unless it has `resumed`, every slab on it is gone. It
    /// counts once a probe has come back.
    pub fn store_up(&mut self, id: StoreId, domain: u64, resumed: bool, load: &Load) {
        let Some(&Store { domain_name, .. }) = self.known_store(id) else {
            return;
        };
        self.store_down(id);
        // Slabs that have moved to another domain could share it with the rest of their stripes.
        if !resumed || domain_name != Some(domain) {
            self.stores[id].record.restarts += u32::from(domain_name.is_some());
            self.forget_slabs(id);
        }
        let number = self.domain_number(id, domain);
        let (now, store) = (self.now, &mut self.stores[id]);
        (store.connected, store.domain, store.domain_name) = (true, number, Some(domain));
        (store.heard_at, store.released_at, store.doubted_until) = (now, None, 0);
        store.paces.iter_mut().for_each(|pace| pace.excuse(now));
        store.vitals.resends = Default::default();
        if resumed {
            self.confirm_leases(id);
        }
        self.take_load(id, load);
        self.probe_if_due(id);
        self.membership_changed();
    }

    /// Whether a store is connected, and has yet to move a page. [`Self::next_ordered`] returns it
    /// when it has.
    pub fn is_proving(&self, id: StoreId) -> bool {
        self.known_store(id)
            .is_some_and(|store| store.connected && !store.proven && !self.abandoned)
    }

    /// Whether a store was last dropped because it answered heartbeats, but moved no page.
    pub fn drops_pages(&self, id: StoreId) -> bool {
        self.known_store(id)
            .is_some_and(|store| store.ailment() == Ailment::DropsPages)
    }

    /// A store that is connected starts or stops counting.
    pub(crate) fn set_up(&mut self, id: StoreId, up: bool) {
        let (now, store) = (self.now, &mut self.stores[id]);
        (store.up, store.changed_at) = (up, now);
        if core::mem::take(&mut store.has_offended) {
            store.conduct.came_back(now);
            store.on_probation = store.conduct.is_on_probation(now);
        }
        self.membership_changed();
    }

    fn domain_number(&self, id: StoreId, name: u64) -> u8 {
        let others = || {
            let named =
                |&(other, store): &(StoreId, &Store)| other != id && store.domain_name.is_some();
            self.all_stores().filter(named).map(|(_, store)| store)
        };
        let shared = others()
            .find(|store| store.domain_name == Some(name))
            .map(|store| store.domain);
        let unused = || (0..=u8::MAX).find(|&number| others().all(|store| store.domain != number));
        shared.or_else(unused).unwrap_or(0)
    }

    /// A store's connections have failed. Its unfinished transfers must still be finished.
    pub fn store_down(&mut self, id: StoreId) {
        if let Some(&Store {
            up: true,
            kind,
            changed_at,
            ..
        }) = self.known_store(id)
        {
            let store = &mut self.stores[id];
            store.record.outages = store.record.outages.saturating_add(1);
            // There is no other disk to prefer.
            if kind == Kind::Donor {
                store.conduct.went_away(changed_at, self.now);
                store.has_offended = true;
            }
        }
        self.store_paused(id);
    }

    /// The same, when the host has closed them for a reason of its own, and will reconnect.
    pub fn store_paused(&mut self, id: StoreId) {
        if !self.is_connected(id) {
            return;
        }
        let (now, store) = (self.now, &mut self.stores[id]);
        if store.up {
            store.changed_at = now;
        }
        (store.connected, store.proven, store.up) = (false, false, false);
        for (lane, cohort) in self.probes.cancel(id) {
            store.landed(lane, cohort, now);
        }
        self.drop_orders(id);
        self.membership_changed();
    }

    /// An attempt to connect has had no answer, so whatever ailed the store is not why it is away.
    pub fn store_is_silent(&mut self, id: StoreId) {
        if self.known_store(id).is_some() {
            self.stores[id].outage = Ailment::None;
        }
    }

    /// Gives up a store, and whatever it holds.
    pub fn remove_store(&mut self, id: StoreId) {
        if self.known_store(id).is_some() {
            self.store_down(id);
            self.forget_slabs(id);
            self.stores[id] = Store::absent();
            self.membership_changed();
        }
    }

    fn membership_changed(&mut self) {
        for id in 0..self.column_ids.high_water {
            if self.stripes[id].width > 0 {
                let gone = self.slabs_where(id, |slab| self.reach(slab) == Reach::Gone);
                let stripe = &mut self.stripes[id];
                stripe.bereaved |= gone.count_ones() > stripe.parities.into();
                stripe.rest_until = 0;
            }
        }
        self.planner.unsettled_at = self.now;
        self.stores_changed();
        self.settle_lease();
        self.room_may_come();
        self.wake_sleepers();
    }

    /// Takes in a heartbeat.
    pub fn report(&mut self, id: StoreId, load: &Load, round_trip: Micros) {
        if self.is_connected(id) {
            let store = &mut self.stores[id];
            store.heard_at = self.now;
            store.speed.heartbeat(round_trip);
            self.take_load(id, load);
        }
    }

    pub(crate) fn take_load(&mut self, id: StoreId, load: &Load) {
        let (most, slab_bytes) = (u64::from(u32::MAX >> 8), self.layout.slab_bytes());
        let mut offer = (load.offer_bytes / slab_bytes).min(most) as u32;
        let mut wanted = load.wanted_bytes.div_ceil(slab_bytes).min(most) as u32;
        let store = &mut self.stores[id];
        // The report may be older than our last release.
        if store
            .released_at
            .is_some_and(|then| self.now < then + 2 * TICK)
        {
            (offer, wanted) = (offer.max(store.offer), wanted.min(store.wanted));
        }
        if self.now < store.doubted_until {
            offer = 0;
        }
        let before = (store.usable_offer(), store.wants_slabs_back());
        (store.offer, store.wanted, store.record.load) = (offer, wanted.min(store.slabs), *load);
        if store.wants_slabs_back() && !before.1 {
            self.planner.due_at = 0;
        }
        if store.usable_offer() != before.0 {
            self.offers_stale = true;
            self.retry_placement();
        }
    }

    /// Starts or stops moving everything off a store.
    pub fn drain_store(&mut self, id: StoreId, drain: bool) {
        if self.known_store(id).is_some() {
            (self.stores[id].drained, self.stores[id].blocked_since) = (drain, None);
            self.stores_changed();
        }
    }

    /// Whether removing a store would take nothing away.
    pub fn store_is_empty(&self, id: StoreId) -> bool {
        self.known_store(id).is_none_or(|store| store.slabs == 0)
    }

    /// The bound on a [`SlabId`].
    pub fn slab_ids(&self) -> SlabId {
        self.layout.slab_ids
    }

    /// Fills in the pager's part of a report, if there is such a store.
    pub fn describe_store(&self, id: StoreId, report: &mut StoreReport) -> Option<()> {
        let store = self.known_store(id)?;
        report.status.condition = self.store_condition(id)?;
        (report.failing, report.ailment) = (store.is_failing(), store.ailment());
        (report.spill, report.retransmissions) = (store.vitals.spill, store.speed.retransmissions);
        if store.proven {
            let vitals = &store.vitals;
            (report.stopping, report.stops_in_ms) = (vitals.stopping, vitals.stops_in_ms);
            report.namesakes = vitals.namesakes;
        }
        report.stranded = store.is_stranded(self.now);
        [report.read_latency, report.write_latency] = store.speed.latencies;
        [report.longest_read_us, report.longest_write_us] = store.speed.longest;
        [report.total_read_us, report.total_write_us] = store.speed.totals;
        Some(())
    }

    /// A store's state, if there is such a store.
    pub fn store_condition(&self, id: StoreId) -> Option<StoreCondition> {
        let store = self.known_store(id)?;
        let states = [
            (!store.up && !store.is_failing(), StoreState::Unreachable),
            (store.is_draining(), StoreState::Draining),
            (store.is_failing(), StoreState::Probation),
            (store.slowness != Ailment::None, StoreState::Slow),
            (store.on_probation || store.shunned, StoreState::Probation),
            (store.busy, StoreState::Busy),
        ];
        Some(StoreCondition {
            state: states
                .into_iter()
                .find(|state| state.0)
                .map_or(StoreState::Up, |state| state.1),
            since_ms: (self.now - store.changed_at) / crate::MS,
            slabs: store.slabs,
            latency_us: store.speed.round_trip() as u32,
            drain_blocked: store.is_blocked(self.now),
            ..store.record
        })
    }
}
