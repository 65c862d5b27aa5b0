// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors and the disk: how they come, go and report.

use crate::slab::{Orders, Reach};
use crate::{Host, Kind, Micros, Pager, SlabId, StoreId, SECOND, TICK};
use rmp_proto::abi::{StoreCondition, StoreState, MAX_STORES};
use rmp_proto::{control::Load, data::MAX_PAGES};

/// A store that fails again within this time of returning is a repeat offender.
const TRIAL: Micros = 30 * SECOND;
/// Probation doubles from a second with each offence, this many times.
const MOST_DOUBLINGS: u8 = 6;
/// Heartbeats over which a store's latency is judged.
const SAMPLES: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Store {
    pub(crate) exists: bool,
    pub(crate) kind: Kind,
    pub(crate) up: bool,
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
    pub(crate) slow: bool,
    pub(crate) busy: bool,
    pub(crate) on_probation: bool,
    pub(crate) probation_until: Micros,
    offences: u8,
    /// It refused a write a moment ago.
    pub(crate) shunned: bool,
    pub(crate) shunned_until: Micros,
    pub(crate) heard_at: Micros,
    round_trips: [u32; SAMPLES],
    /// For each lane, the unfinished transfers, and when they last got anywhere.
    pub(crate) transfers: [u32; 2],
    pub(crate) progress_at: [Micros; 2],
    /// For each lane, when the transfer that last ended was started.
    pub(crate) served_up_to: [Micros; 2],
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
            up: false,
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
            slow: false,
            busy: false,
            on_probation: false,
            probation_until: 0,
            offences: 0,
            shunned: false,
            shunned_until: 0,
            heard_at: 0,
            round_trips: [0; SAMPLES],
            transfers: [0; 2],
            progress_at: [0; 2],
            served_up_to: [0; 2],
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
        self.slow || self.on_probation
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

    /// The shortest of its recent round trips, which leaves out the client's own delays.
    pub(crate) fn latency(&self) -> Micros {
        self.round_trips.into_iter().min().unwrap_or(0).into()
    }
}

impl<H: Host> Pager<H> {
    /// The stores, with gaps where there are none.
    pub(crate) fn all_stores(&self) -> impl Iterator<Item = (StoreId, &Store)> {
        (0..self.store_limit).zip(self.stores.iter())
    }

    pub(crate) fn known_store(&self, id: StoreId) -> Option<&Store> {
        self.stores
            .get(usize::from(id))
            .filter(|store| store.exists)
    }

    pub(crate) fn is_up(&self, id: StoreId) -> bool {
        self.known_store(id).is_some_and(|store| store.up)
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

    /// A store has confirmed a new epoch. Unless it has `resumed`, every slab on it is gone.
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
        (store.up, store.domain, store.domain_name) = (true, number, Some(domain));
        (store.changed_at, store.heard_at, store.progress_at) = (now, now, [now; 2]);
        (store.released_at, store.doubted_until) = (None, 0);
        if let Some(doublings) = store.offences.checked_sub(2) {
            store.on_probation = true;
            store.probation_until = now + (SECOND << doublings.min(MOST_DOUBLINGS));
        }
        if resumed {
            self.confirm_leases(id);
        }
        self.take_load(id, load);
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
        if !self.is_up(id) {
            return;
        }
        let (now, store) = (self.now, &mut self.stores[id]);
        let recent = now < store.changed_at.max(store.probation_until) + TRIAL;
        store.offences = if recent {
            store.offences.saturating_add(1)
        } else {
            1
        };
        (store.up, store.changed_at) = (false, now);
        store.record.outages = store.record.outages.saturating_add(1);
        self.drop_orders(id);
        self.membership_changed();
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
        if self.is_up(id) {
            let store = &mut self.stores[id];
            store.heard_at = self.now;
            store.round_trips.rotate_right(1);
            store.round_trips[0] = round_trip.try_into().unwrap_or(u32::MAX);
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

    /// A store's state, if there is such a store.
    pub fn store_condition(&self, id: StoreId) -> Option<StoreCondition> {
        let store = self.known_store(id)?;
        let states = [
            (!store.up, StoreState::Unreachable),
            (store.is_draining(), StoreState::Draining),
            (store.slow, StoreState::Slow),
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
            latency_us: store.latency() as u32,
            drain_blocked: store
                .blocked_since
                .is_some_and(|since| self.now >= since + 2 * SECOND),
            ..store.record
        })
    }
}
