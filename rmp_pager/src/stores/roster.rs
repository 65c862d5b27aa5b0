// SPDX-License-Identifier: MIT OR GPL-2.0

//! The table of stores, and what changes them. It also keeps the pager's time.

use super::offers::Offers;
use super::probes::{Probes, Proof};
use super::store::{Checks, Cover, Store};
use super::{Answers, Cohort, Signals, Tenant};
use crate::config::Config;
use crate::limits::{BEHIND, LATE, RETURNS_APART, SHARD_REST, SHARD_WAIT, SHUN, TICK};
use crate::news::{Fact, News};
use crate::table::{share, Short, StoreSet};
use crate::{
    CreateError, Host, Kind, Lane, Micros, Outcome, Setback, SlabId, StoreId, Ticket, Transfer,
};
use core::{cell::Cell, ops::Index};
use rmp_proto::abi::{Ailment, MAX_STORES};
use rmp_proto::control::{Load, Resends, SpillHealth};

/// What went wrong with a transfer, from least to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trouble {
    #[default]
    None,
    Interrupted,
    Refused,
    Corrupt,
}

/// A transfer that has ended.
pub(crate) struct Landing {
    pub(crate) slab: SlabId,
    pub(crate) stripe: u32,
    pub(crate) row: u16,
    pub(crate) lane: Lane,
    pub(crate) cohort: Cohort,
    pub(crate) write: bool,
    pub(crate) trouble: Trouble,
}

pub(crate) struct Stores<H: Host> {
    config: Config,
    /// The host's clock at the last tick, and our own, which leaves out the host's pauses.
    clock: Micros,
    now: Micros,
    abandoned: bool,
    /// A bit for each lane that has started a transfer since this was last taken.
    active_lanes: u8,
    records: Short<H, Store>,
    /// No store has ever had this id, or a higher one.
    limit: StoreId,
    last_tenancy: u32,
    probes: Probes<H>,
    signals: H::Shared<Signals>,
    /// Those with new orders.
    ordered: StoreSet,
    /// Those that returned so many wrong frames that the rest cannot be trusted unread.
    distrusted: StoreSet,
    /// Counted when they are next needed after a change.
    offers: Cell<Option<Offers>>,
    news: News,
}

impl<H: Host> Index<StoreId> for Stores<H> {
    type Output = Store;

    fn index(&self, id: StoreId) -> &Store {
        &self.records[id]
    }
}

impl<H: Host> Stores<H> {
    pub(crate) fn new(config: &Config, now: Micros) -> Result<Self, CreateError> {
        Ok(Self {
            config: *config,
            clock: now,
            now,
            abandoned: false,
            active_lanes: 0,
            records: Short::new(MAX_STORES, Store::default())?,
            limit: 0,
            last_tenancy: 0,
            probes: Probes::new()?,
            signals: share::<H, _>(Signals::new())?,
            ordered: StoreSet::default(),
            distrusted: StoreSet::default(),
            offers: Cell::new(None),
            news: News::default(),
        })
    }

    pub(crate) fn shared(&self) -> H::Shared<Signals> {
        self.signals.clone()
    }

    /// Tells shards whether they may read from a store.
    pub(super) fn publish(&self, id: StoreId) {
        let store = &self.records[id];
        let is_open = store.suits_shards(self.now) && !self.abandoned;
        let tenant = is_open.then(|| store.tenant(id));
        self.signals.set(id, tenant.unwrap_or(Tenant::NONE));
    }

    /// Tells them how long to wait, given the disk if that is up.
    pub(super) fn publish_patience(&self, disk: Option<StoreId>) {
        let policy = self.config.policy;
        let patience = match disk.filter(|_| policy.uses_disk()) {
            _ if !policy.protects || self.limit < 2 => SHARD_WAIT,
            Some(disk) => self.records[disk].speed.usual_worst(Lane::Fault),
            None => 0,
        };
        (self.signals).set_patience(patience.clamp(BEHIND[Lane::Fault as usize], SHARD_WAIT));
    }

    /// Takes in what a shard has had from a store.
    pub(crate) fn absorb(&mut self, id: StoreId, answers: &Answers, resends: Resends) {
        let store = &mut self.records[id];
        store.record.reads += answers.pages;
        store.speed.absorb(answers);
        store.speed.resent(resends);
    }

    /// A shard has waited too long for a store. Reads go round that until it answers a probe.
    pub(crate) fn doubt_speed(&mut self, id: StoreId, goes_round: bool) {
        self.records[id].is_doubted |= goes_round;
        self.probe_now(id);
        self.publish(id);
    }

    /// A shard has had a bad answer. The pager must see the next ones, in order to judge the store.
    pub(crate) fn keep_shards_off(&mut self, id: StoreId, setback: Setback) {
        let store = &mut self.records[id];
        store.no_shards_until = self.now + SHARD_REST;
        store.record.errors += u64::from(setback == Setback::Refused(id));
        store.record.corrupt += u64::from(setback == Setback::Wrong(id));
        self.publish(id);
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn now(&self) -> Micros {
        self.now
    }

    pub(crate) fn set_clock(&mut self, clock: Micros) {
        // A client that was itself held up must not blame its donors.
        self.now += clock.saturating_sub(self.clock).min(2 * TICK);
        self.clock = clock;
    }

    pub(crate) fn abandon(&mut self) {
        self.abandoned = true;
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// Whether a request that has waited so long for stores should stop.
    pub(crate) fn is_too_long(&self, wait: Micros) -> bool {
        self.abandoned || (self.config.tunables.give_up_time()).is_some_and(|time| wait >= time)
    }

    pub(crate) fn news(&mut self) -> &mut News {
        &mut self.news
    }

    pub(super) fn active_lanes(&self) -> u8 {
        self.active_lanes
    }

    #[inline]
    pub(super) fn note_activity(&mut self, lane: Lane) {
        self.active_lanes |= 1 << lane as u8;
    }

    pub(super) fn take_active_lanes(&mut self) -> u8 {
        core::mem::take(&mut self.active_lanes)
    }

    pub(crate) fn take_distrusted(&mut self) -> StoreSet {
        core::mem::take(&mut self.distrusted)
    }

    /// The bound on ids that are in use.
    pub(crate) fn limit(&self) -> StoreId {
        self.limit
    }

    /// The stores, with gaps where there are none.
    pub(crate) fn all(&self) -> impl Iterator<Item = (StoreId, &Store)> + Clone {
        (0..self.limit).map(|id| (id, &self.records[id]))
    }

    pub(crate) fn any(&self, test: impl Fn(&Store) -> bool) -> bool {
        self.all().any(|(_, store)| test(store))
    }

    pub(crate) fn get(&self, id: StoreId) -> Option<&Store> {
        (self.records.get(usize::from(id))).filter(|store| store.kind.is_some())
    }

    /// Until when a store that is away may well follow one that has come back since it left.
    pub(crate) fn expected_until(&self, id: StoreId) -> Option<Micros> {
        let away = &self.records[id];
        let returns = (self.all()).filter_map(|(_, it)| it.up.then_some(it.changed_at));
        let last = returns.max().filter(|&at| at > away.changed_at)?;
        (away.may_return(self.now, self.config.tunables.grace(), true))
            .then_some(last + RETURNS_APART)
    }

    pub(crate) fn is_connected(&self, id: StoreId) -> bool {
        self.get(id).is_some_and(|store| store.connected)
    }

    /// For a change that affects no offer and no stripe.
    pub(crate) fn record(&mut self, id: StoreId) -> &mut Store {
        &mut self.records[id]
    }

    /// For a change to what a store offers.
    pub(super) fn lender(&mut self, id: StoreId) -> &mut Store {
        self.offers.set(None);
        &mut self.records[id]
    }

    pub(crate) fn checks(&mut self, id: StoreId) -> &mut Checks {
        &mut self.records[id].checks
    }

    pub(crate) fn offers(&self) -> Offers {
        let offers = self.offers.get().unwrap_or_else(|| Offers::count(self));
        self.offers.set(Some(offers));
        offers
    }

    pub(super) fn offers_changed(&mut self) {
        self.offers.set(None);
        self.news.tell(Fact::Room);
    }

    pub(super) fn fitness_changed(&mut self) {
        self.offers_changed();
        self.news.tell(Fact::Fitness);
    }

    fn membership_changed(&mut self) {
        self.fitness_changed();
        self.news.tell(Fact::Membership);
        self.news.tell(Fact::Unsettled);
    }

    pub(crate) fn flag_orders(&mut self, id: StoreId) {
        self.ordered.insert(id);
    }

    pub(crate) fn next_ordered(&mut self) -> Option<StoreId> {
        self.ordered.pop()
    }

    pub(crate) fn add(&mut self, kind: Kind) -> Option<StoreId> {
        let id = (0..MAX_STORES as StoreId).find(|&id| self.get(id).is_none())?;
        self.records[id] = Store::default();
        self.records[id].begin(kind, self.now);
        self.forget_slabs(id);
        self.limit = self.limit.max(id + 1);
        Some(id)
    }

    /// The store exists, and is not connected.
    pub(crate) fn connect(&mut self, id: StoreId, domain: u64, resumed: bool, load: &Load) {
        let known_domain = self.records[id].domain_name;
        // Slabs that have moved to another domain could share it with the rest of their stripes.
        if !resumed || known_domain != Some(domain) {
            self.records[id].record.restarts += u32::from(known_domain.is_some());
            self.forget_slabs(id);
        }
        let (now, number) = (self.now, self.domain_number(id, domain));
        let store = &mut self.records[id];
        store.connected = true;
        store.domain = number;
        store.domain_name = Some(domain);
        store.heard_at = now;
        store.released_at = None;
        store.doubted_until = 0;
        store.paces.iter_mut().for_each(|pace| pace.excuse(now));
        store.vitals.resends = Default::default();
        if resumed {
            store.keep_from = Some(0);
            self.flag_orders(id);
        }
        self.take_load(id, load);
        self.probe_if_due(id);
        self.membership_changed();
    }

    fn domain_number(&self, id: StoreId, name: u64) -> u8 {
        let mut used = StoreSet::default();
        for (_, store) in self.all().filter(|&(other, _)| other != id) {
            match store.domain_name {
                Some(other) if other == name => return store.domain,
                Some(_) => used.insert(store.domain.into()),
                None => {}
            }
        }
        let unused = (0..=u8::MAX).find(|&number| !used.contains(number.into()));
        unused.unwrap_or(0)
    }

    /// The store is connected. Unless it is `to_blame`, the host has closed its connections.
    pub(crate) fn disconnect(&mut self, id: StoreId, to_blame: bool) {
        let (now, store) = (self.now, &mut self.records[id]);
        if store.up && to_blame {
            store.record.outages = store.record.outages.saturating_add(1);
            // There is no other disk to prefer.
            if store.is_donor() {
                store.conduct.went_away(store.changed_at, now);
                store.has_offended = true;
            }
        }
        if store.up {
            store.changed_at = now;
        }
        (store.connected, store.proven, store.up) = (false, false, false);
        store.behind = [false; 2];
        store.is_doubted = false;
        store.urgent_order = None;
        store.keep_from = None;
        for (lane, cohort) in self.probes.cancel(id) {
            store.landed(lane, cohort, now);
        }
        self.publish(id);
        self.membership_changed();
    }

    pub(crate) fn note_silence(&mut self, id: StoreId) {
        self.records[id].outage = Ailment::None;
    }

    /// The store is not connected.
    pub(crate) fn remove(&mut self, id: StoreId) {
        self.records[id] = Store::default();
        self.membership_changed();
    }

    fn forget_slabs(&mut self, id: StoreId) {
        self.last_tenancy = self.last_tenancy.checked_add(1).unwrap_or(1);
        let store = &mut self.records[id];
        store.tenancy = self.last_tenancy;
        (store.slabs, store.parity_slabs) = (0, 0);
        store.paces = Default::default();
    }

    pub(crate) fn drain(&mut self, id: StoreId, drain: bool) {
        self.records[id].drained = drain;
        self.records[id].blocked_since = None;
        self.offers_changed();
        self.news.tell(Fact::RepairNeeded);
    }

    /// Notes whether the stores that want slabs back are waiting in vain.
    pub(crate) fn note_blocked_drains(&mut self, stuck: bool) {
        for id in 0..self.limit {
            let store = &mut self.records[id];
            let blocked = stuck && store.slabs > 0 && store.wants_slabs_back();
            store.blocked_since = blocked.then(|| store.blocked_since.unwrap_or(self.now));
        }
    }

    pub(crate) fn heartbeat(&mut self, id: StoreId, load: &Load, round_trip: Micros) {
        self.records[id].heard_at = self.now;
        self.records[id].speed.heartbeat(round_trip);
        self.take_load(id, load);
    }

    pub(super) fn take_load(&mut self, id: StoreId, load: &Load) {
        let (most, slab_bytes) = (u64::from(u32::MAX >> 8), self.config.geometry.slab_bytes());
        let mut offer = (load.offer_bytes / slab_bytes).min(most) as u32;
        let mut wanted = load.wanted_bytes.div_ceil(slab_bytes).min(most) as u32;
        let store = &mut self.records[id];
        // The report may be older than our last release.
        if (store.released_at).is_some_and(|then| self.now < then + 2 * TICK) {
            offer = offer.max(store.offer);
            wanted = wanted.min(store.wanted);
        }
        if self.now < store.doubted_until {
            offer = 0;
        }
        let (offered, was_leaving) = (store.usable_offer(), store.wants_slabs_back());
        store.offer = offer;
        store.wanted = wanted.min(store.slabs);
        store.record.load = *load;
        if store.wants_slabs_back() && !was_leaving {
            self.news.tell(Fact::RepairNeeded);
        }
        if store.usable_offer() != offered {
            self.offers_changed();
        }
    }

    /// Counts a transfer, unless the store cannot take it now.
    #[inline]
    pub(crate) fn start(
        &mut self,
        id: StoreId,
        lane: Lane,
        write: bool,
        is_check: bool,
    ) -> Option<Cohort> {
        let store = &mut self.records[id];
        if !store.up && (write || !store.proven) {
            return None;
        }
        match write {
            true => store.record.writes += u64::from(!is_check),
            false => store.record.reads += u64::from(!is_check),
        }
        let cohort = store.paces[lane as usize].start(self.now);
        self.note_activity(lane);
        Some(cohort)
    }

    #[inline]
    pub(crate) fn land(&mut self, id: StoreId, landing: &Landing) {
        let store = &mut self.records[id];
        store.landed(landing.lane, landing.cohort, self.now);
        // Even a wrong page shows that pages get through.
        store.owes_a_page &= !matches!(landing.trouble, Trouble::None | Trouble::Corrupt);
        if landing.trouble == Trouble::None {
            store.conduct.delivered();
            if landing.write {
                store.checks.last_write = Some((landing.slab, landing.stripe, landing.row));
            }
        }
    }

    /// Holds a refusal or a wrong frame against a store. `is_news` unless the stripe was in doubt.
    pub(crate) fn blame(
        &mut self,
        id: StoreId,
        landing: &Landing,
        just_written: bool,
        is_news: bool,
    ) {
        let (now, store) = (self.now, &mut self.records[id]);
        let place = (landing.slab, landing.row);
        if landing.trouble != Trouble::Corrupt {
            store.record.errors += 1;
            store.conduct.refused(place, now);
        } else if just_written {
            store.record.corrupt += 1;
            store.conduct.lost_a_write(now);
        } else {
            store.record.corrupt += 1;
            store.conduct.returned_wrong(place, is_news, now);
        }
        if landing.write {
            store.shunned_until = now + SHUN;
            if !core::mem::replace(&mut store.shunned, true) {
                self.fitness_changed();
            }
        }
    }

    pub(super) fn probe_now(&mut self, id: StoreId) {
        self.probes.make_due(id);
        self.probe_if_due(id);
    }

    pub(super) fn probe_if_due(&mut self, id: StoreId) {
        if !self.abandoned {
            (self.probes).start_if_due(id, self.records[id].probe_pages, self.now);
        }
    }

    pub(crate) fn has_probes(&self, lane: Lane) -> bool {
        self.probes.has_transfers(lane)
    }

    pub(crate) fn next_probe(&mut self, lane: Lane) -> Option<Transfer<H::Page>> {
        let count = |id| self.records[id].paces[lane as usize].start(self.now);
        self.probes.next(lane, count)
    }

    pub(crate) fn probe_landed(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(landing) = self.probes.finish(ticket, outcome, self.now) else {
            return;
        };
        self.records[landing.store].landed(landing.lane, landing.cohort, self.now);
        if let Some(proof) = landing.proof {
            self.probed(landing.store, proof);
        }
    }

    fn probed(&mut self, id: StoreId, proof: Proof) {
        let now = self.now;
        // It is no cover for itself, as it is not up.
        let is_late = !self.records[id].up && proof.longest_stage > LATE;
        let too_slow = is_late && self.any(|other| other.cover(now) == Cover::Prompt);
        let store = &mut self.records[id];
        if !proof.refused {
            store.owes_a_page = false;
        } else if store.is_disk() {
            store.conduct.fails_with_errors(now);
        } else if store.owes_a_page && store.checks.patrol_at != Micros::MAX {
            // It has no scratch slab. It took the pages in, but only a patrol can bring one back.
            store.checks.patrol_at = now;
        }
        store.too_slow = too_slow;
        store.is_doubted = false;
        store.outage = Ailment::None;
        if !core::mem::replace(&mut store.proven, true) {
            self.flag_orders(id);
            self.news.tell(Fact::Proven);
        }
        self.decide_if_it_counts(id);
    }

    /// Why a store's answers are no protection, given what it has delivered.
    fn failure(&self, id: StoreId) -> Ailment {
        let store = &self.records[id];
        let count = |test: fn(&Store) -> bool| {
            let others = self.all().filter(|(other, _)| *other != id);
            others.filter(|(_, it)| test(it)).count()
        };
        // If many stores seem corrupt the fault is the client's. And half a store is better than none.
        let is_odd_one_out = || count(|it| it.up) > 2 * count(|it| it.failure == Ailment::Corrupt);
        match store.conduct.failure(self.now) {
            Ailment::Corrupt if store.failure == Ailment::Corrupt || is_odd_one_out() => {
                Ailment::Corrupt
            }
            Ailment::Errors => Ailment::Errors,
            _ if store.vitals.spill != SpillHealth::Working && store.has_spilled() => {
                Ailment::SpillDisk
            }
            _ if store.too_slow => Ailment::Sluggish,
            _ if store.owes_a_page && store.proven && !store.up && store.slabs > 0 => {
                Ailment::DropsPages
            }
            _ => Ailment::None,
        }
    }

    pub(super) fn decide_if_it_counts(&mut self, id: StoreId) {
        let (now, failure) = (self.now, self.failure(id));
        let store = &mut self.records[id];
        let before = core::mem::replace(&mut store.failure, failure);
        if store.conduct.take_sweep() || (before == Ailment::Corrupt && failure != before) {
            self.distrusted.insert(id);
            self.news.tell(Fact::Fitness);
        }
        // Its errors may have stopped only because it hangs.
        let answers = store.up || store.quiet(now) <= LATE;
        let counts = store.proven && failure == Ailment::None && answers;
        if counts != store.up {
            store.up = counts;
            store.changed_at = now;
            if core::mem::take(&mut store.has_offended) {
                store.conduct.came_back(now);
                store.on_probation = store.conduct.is_on_probation(now);
            }
            self.membership_changed();
        }
        self.publish(id);
    }

    pub(crate) fn audit(&self) -> crate::Audit {
        crate::require(self.offers() == Offers::count(self), "the offers are stale")
    }
}
