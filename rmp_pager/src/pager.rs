// SPDX-License-Identifier: MIT OR GPL-2.0

//! The façade: hands each call to the part that it concerns, and passes news between the parts.

use crate::budget::{Budget, MISS};
use crate::config::Config;
use crate::io::{Io, Patience, Placement, Stepped, Writer};
use crate::limits::{ACTIONS_BETWEEN_UPKEEP, LATE};
use crate::map::{self, ColdSlots, Location, Map, Survey};
use crate::news::{Fact, News};
use crate::pool::Pool;
use crate::repair::{Announcements, Parts, Patrol, Planner, Shortage};
use crate::stores::{is_behind, Judge, Lookout, Reach};
use crate::table::Boxed;
use crate::{status, Action, Busy, CreateError, Gauge, Host, Kind, Lane, Micros, Order, Outcome};
use crate::{Answers, Atlas, Lookup, Seal, Setback, Shard, SlabId, StoreId, Ticket};
use rmp_proto::abi::{Ailment, Condition, DeviceReport, Settings, StoreCondition, StoreReport};
use rmp_proto::control::{Frames, Load, Resends, Vitals};
use rmp_proto::data::MAX_PAGES;

/// All that a client knows and decides about one device.
///
/// No call takes longer on a large device than on a small one. What a call leaves undone is upkeep,
/// which goes on as the bulk lane is polled.
pub struct Pager<H: Host> {
    parts: Parts<H>,
    judge: Judge,
    lookout: Lookout,
    planner: Boxed<H, Planner>,
    shortage: Shortage,
    patrol: Patrol,
    announcements: Announcements<H>,
    cold_slots: ColdSlots,
    /// The rest of a tick, which follows the judge's round.
    is_ticking: bool,
    has_answers: bool,
    /// Slots that were freed without the lock are being emptied.
    is_freeing: bool,
    /// The actions that the bulk lane has before the next step of upkeep.
    turns_for_io: u8,
}

impl<H: Host> Pager<H> {
    /// Allocates all that the pager will ever need.
    pub fn new(settings: &Settings, now: Micros) -> Result<Self, CreateError> {
        let config = Config::new(settings)?;
        Ok(Self {
            parts: Parts {
                pool: Boxed::new(|| Pool::new(&config, now))?,
                map: Boxed::new(|| Map::new(&config.geometry))?,
                io: Boxed::new(Io::new)?,
                budget: Budget::new::<H>(),
            },
            judge: Judge::default(),
            lookout: Lookout::default(),
            planner: Boxed::new(|| Ok(Planner::default()))?,
            shortage: Shortage::default(),
            patrol: Patrol::default(),
            announcements: Announcements::new()?,
            cold_slots: ColdSlots::default(),
            is_ticking: false,
            has_answers: false,
            is_freeing: false,
            turns_for_io: 0,
        })
    }

    /// Follows everything that may have changed a part.
    #[inline]
    fn pass_news(&mut self) {
        let (mut news, Parts { pool, io, .. }) = (News::default(), &mut self.parts);
        news.take_from(pool.stores.news());
        news.take_from(pool.stripes.news());
        news.take_from(io.news());
        if !news.is_empty() {
            self.take_in(news);
        }
    }

    #[inline(never)]
    fn take_in(&mut self, news: News) {
        let Parts { pool, io, .. } = &mut self.parts;
        let any = |facts: &[Fact]| facts.iter().any(|&fact| news.has(fact));
        if any(&[Fact::Room, Fact::SlabsReturned]) {
            io.retry_placement();
        }
        if any(&[Fact::RepairUnblocked, Fact::LeaseAnswered, Fact::Membership]) {
            self.planner.unblock();
        }
        if any(&[Fact::RepairNeeded, Fact::Fitness]) {
            self.planner.reconsider();
        }
        if any(&[Fact::Membership, Fact::SlabsReturned]) {
            self.shortage.room_may_come(pool.now());
        }
        if any(&[Fact::Membership, Fact::Proven]) {
            io.wake_sleepers();
        }
        if news.has(Fact::Fitness) {
            let distrusted = pool.stores.take_distrusted();
            (pool.stripes).start_review(news.has(Fact::Membership), distrusted);
        }
        if news.has(Fact::Membership) {
            self.lookout.review(&pool.stores);
        }
        if news.has(Fact::Unsettled) {
            self.planner.unsettle(pool.now());
        }
        if news.has(Fact::StripeClosed) {
            io.stop_filling_if_closed(&pool.stripes);
        }
        self.has_answers |= news.has(Fact::LeaseAnswered);
    }

    /// Whether the stripes are out of step with the stores. Repair waits for that to end.
    #[inline]
    fn is_catching_up(&self) -> bool {
        let pool = &self.parts.pool;
        self.has_answers || pool.stripes.is_under_review() || pool.slabs.has_unheard_releases()
    }

    /// Takes one step towards that end, with the budget that is left.
    #[inline(never)]
    fn catch_up(&mut self) {
        let (pool, budget) = (&mut *self.parts.pool, &mut self.parts.budget);
        if core::mem::take(&mut self.has_answers) {
            pool.settle_leases();
        }
        pool.slabs.drop_unheard_releases(&mut pool.stores, budget);
        let (stripes, lenders) = pool.split();
        stripes.review(lenders, budget);
        self.pass_news();
    }

    /// Follows a change to the stores. On a small device that leaves nothing for later.
    fn stores_changed(&mut self) {
        self.pass_news();
        self.catch_up();
        self.parts.budget = Budget::new::<H>();
    }

    #[inline]
    fn has_upkeep(&self) -> bool {
        self.is_ticking
            || self.is_freeing
            || self.is_catching_up()
            || self.planner.is_due()
            || self.announcements.is_due()
    }

    /// Does upkeep, most urgent first, until there is none or the budget is spent.
    #[inline(never)]
    fn keep_up(&mut self) {
        while self.has_upkeep() && !self.parts.budget.is_spent() {
            if self.judge.is_due() && !self.has_answers {
                (self.judge).go_on(&mut self.parts.pool.stores, &mut self.parts.budget);
            } else if !self.judge.is_due() && core::mem::take(&mut self.is_ticking) {
                self.end_tick();
            } else if self.is_catching_up() {
                self.catch_up();
            } else if self.is_freeing {
                let Parts {
                    pool, map, budget, ..
                } = &mut self.parts;
                self.is_freeing = !map.take_frees(&mut pool.stripes, budget);
            } else if self.announcements.is_due() {
                let may_lift = self.may_lift();
                self.announcements.start_lifts(&mut self.parts, may_lift);
            } else {
                self.planner.go_on(&mut self.parts);
            }
            self.pass_news();
        }
    }

    fn may_lift(&self) -> bool {
        (self.announcements).may_lift(&self.parts.pool, &self.planner, &self.shortage)
    }

    /// Lets time pass. It is due every [`TICK`](crate::TICK).
    pub fn tick(&mut self, clock: Micros) {
        let Parts {
            pool, io, budget, ..
        } = &mut self.parts;
        pool.stores.set_clock(clock);
        self.judge.start(&pool.stores, budget);
        self.is_ticking = true;
        self.is_freeing = true;
        io.tick();
        self.keep_up();
        self.parts.budget = Budget::new::<H>();
    }

    #[inline(never)]
    fn end_tick(&mut self) {
        self.patrol.tick(&mut self.parts);
        let Parts { pool, io, .. } = &mut self.parts;
        if io.longest_wait_for_frame(pool.now()) > LATE {
            pool.give_up_late_lease();
        }
        pool.keep_reserve();
        self.shortage.tick(&mut self.planner, pool.now());
        self.planner
            .tick(pool, self.judge.avoids_disk(&pool.stores));
        io.retry_placement();
    }

    /// How soon [`Self::sweep`] is due, if that is news. Ask after each call but [`Self::free`].
    #[inline]
    pub fn next_sweep(&mut self) -> Option<Micros> {
        self.lookout.next_sweep(&self.parts.pool.stores)
    }

    /// Looks for donors that have fallen behind, and finds other ways for what waits for them.
    pub fn sweep(&mut self, clock: Micros) {
        let sweep = self.lookout.sweep(&mut self.parts.pool.stores, clock);
        self.pass_news();
        let Parts { pool, map, io, .. } = &mut self.parts;
        if sweep.behind[Lane::Bulk as usize] {
            pool.give_up_lease_from_behind();
        }
        if !io.overtake(pool, map, &sweep) {
            self.lookout.hurry();
        }
        self.pass_news();
    }

    /// Starts teardown: nothing waits for a store any longer, and no new work starts.
    pub fn abandon(&mut self) {
        self.parts.pool.stores.abandon();
        self.parts.io.retry_placement();
        self.parts.io.wake_sleepers();
    }

    /// Whether [`Self::poll`] has something to do.
    #[inline]
    pub fn has_actions(&self, lane: Lane) -> bool {
        self.parts.pool.stores.has_probes(lane)
            || self.has_io(lane)
            || (lane == Lane::Bulk && self.has_upkeep())
    }

    #[inline]
    fn has_io(&self, lane: Lane) -> bool {
        self.parts.io.has_ready(lane)
            || (lane == Lane::Bulk
                && (self.parts.io.has_writer() || self.parts.map.cache().is_due()))
    }

    /// The next thing for the host to do in a lane. Either lane's work can give the other more.
    ///
    /// All polls up to one that returns `None` share a budget. If [`Self::has_actions`] still holds
    /// then, the host drops its lock and polls again.
    pub fn poll(&mut self, lane: Lane) -> Option<Action<H::Page>> {
        self.cold_slots.warm(&self.parts.map, &self.parts.pool);
        if self.parts.pool.stores.has_probes(lane) {
            return self
                .parts
                .pool
                .stores
                .next_probe(lane)
                .map(Action::Transfer);
        }
        // Steps that lead to no action. Most requests have one or two, which cost nothing.
        let mut idle_steps = 0u32;
        while !self.parts.budget.is_spent() {
            let has_io = self.has_io(lane);
            // Upkeep goes first, so that no load starves it.
            if lane == Lane::Bulk && (self.turns_for_io == 0 || !has_io) && self.has_upkeep() {
                self.keep_up();
                self.turns_for_io = ACTIONS_BETWEEN_UPKEEP * u8::from(self.has_upkeep());
                continue;
            }
            if !has_io {
                break;
            }
            let Parts { pool, map, io, .. } = &mut self.parts;
            let stepped = match io.has_ready(lane) {
                true => io.step(pool, map, lane),
                false => {
                    self.start_something();
                    Stepped::Nothing
                }
            };
            self.pass_news();
            self.turns_for_io = self
                .turns_for_io
                .saturating_sub((lane == Lane::Bulk).into());
            match stepped {
                Stepped::Action(action) => return Some(action),
                Stepped::Repaired(done) => self.planner.frame_ended(done),
                Stepped::Lifted(done) => self.announcements.lift_ended(done, self.parts.pool.now()),
                Stepped::Nothing => {}
            }
            idle_steps += 1;
            self.parts
                .budget
                .spend(if idle_steps > 2 { 4 * MISS } else { 0 });
        }
        self.parts.budget = Budget::new::<H>();
        None
    }

    /// Finds a frame for the next write, or else starts a prefetch.
    #[inline(never)]
    fn start_something(&mut self) {
        let Some((id, writer)) = self.parts.io.next_writer(self.parts.pool.now()) else {
            self.parts
                .io
                .prefetch(&mut self.parts.pool, &mut self.parts.map);
            return;
        };
        let placement = match writer {
            _ if self.parts.pool.stores.is_abandoned() => Placement::NoRoom,
            Writer::Caller {
                slot,
                waited,
                refusals,
            } => (self.shortage).place_for_caller(
                &mut self.parts,
                &mut self.planner,
                slot,
                waited,
                refusals,
            ),
            Writer::Repair => self
                .shortage
                .place_for_repair(&mut self.parts, &mut self.planner),
            Writer::Lift { from } if self.may_lift() => Announcements::place(&mut self.parts, from),
            Writer::Lift { .. } => Placement::NoRoom,
        };
        // A search's own news is no reason to repeat it.
        self.pass_news();
        let Parts {
            pool,
            map,
            io,
            budget,
        } = &mut self.parts;
        io.place((pool, map), id, placement, budget);
    }

    /// Reports the end of a transfer or a combine.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let Parts { pool, map, io, .. } = &mut self.parts;
        if io.finish(pool, map, ticket, outcome).is_none() {
            pool.stores.probe_landed(ticket, outcome);
        }
        self.pass_news();
    }

    /// Reports that a transfer of an [`Action::Recall`] has let go of its page.
    pub fn recalled(&mut self, ticket: Ticket) {
        let Parts { pool, map, io, .. } = &mut self.parts;
        io.recalled(pool, map, ticket);
    }

    /// Starts to read a slot into a caller's page.
    pub fn read(&mut self, slot: u32, page: H::Page) -> Result<(), Busy> {
        self.resume(slot, page, 0)?;
        if self.parts.pool.config().tunables.prefetches && self.parts.map.has_slot(slot) {
            self.parts.map.cache_mut().observe(slot);
        }
        Ok(())
    }

    /// Takes in the next buffer of [`Atlas::give_back`], or page of a stream that a shard has read.
    /// Either may lead to more prefetching.
    pub fn next_lookup(&mut self) -> Option<Lookup> {
        let lookup = self.parts.map.cache_mut().next_lookup()?;
        if matches!(lookup, Lookup::Hit(hit) if hit.is_copied) {
            self.parts.io.note_hit(self.parts.pool.now());
        }
        Some(lookup)
    }

    /// As [`Self::read`], but it is postponed as soon as it would have to wait for a store, and
    /// leads to no prefetching.
    pub fn try_read(&mut self, slot: u32, page: H::Page) -> Result<(), Busy> {
        self.cold_slots.note(slot);
        self.parts
            .io
            .read(&self.parts.pool, slot, page, Patience::Never)
    }

    /// Starts a postponed read again, which has taken so long already.
    pub fn resume(&mut self, slot: u32, page: H::Page, waited: Micros) -> Result<(), Busy> {
        self.cold_slots.note(slot);
        self.parts
            .io
            .read(&self.parts.pool, slot, page, Patience::After(waited))
    }

    /// Whether a postponed read would only be postponed again.
    pub fn must_wait(&self, slot: u32, waited: Micros) -> bool {
        let Parts { pool, map, .. } = &self.parts;
        let is_away = |frame| map.group(pool, frame).reach() == Reach::Away;
        !pool.stores.is_too_long(waited) && map.home(&pool.stripes, slot).is_some_and(is_away)
    }

    /// Starts to write a caller's page to a slot. If that fails, the slot keeps what it had.
    pub fn write(
        &mut self,
        slot: u32,
        page: H::Page,
        checksum: u32,
        seal: &Seal,
    ) -> Result<(), Busy> {
        self.cold_slots.note(slot);
        let Parts { pool, map, io, .. } = &mut self.parts;
        // Its frame is chosen only after those that have been freed are known.
        self.is_freeing |= map.may_have_frees();
        map.take_free(&mut pool.stripes, slot);
        io.write(pool, slot, page, checksum, seal)
    }

    /// A view of its tables that needs no lock.
    pub fn atlas(&self) -> Atlas<H> {
        Atlas::new(&self.parts.pool, &self.parts.map)
    }

    /// Allocates a shard, which has a lock of its own.
    pub fn new_shard(&self) -> Result<Shard<H>, CreateError> {
        Shard::new(self.atlas(), self.parts.pool.config().tunables.prefetches)
    }

    /// Takes in what a shard has had from a donor, and what its socket has sent again.
    pub fn absorb(&mut self, id: StoreId, answers: &Answers, resends: Resends) {
        let Parts { pool, io, .. } = &mut self.parts;
        if pool.stores.get(id).is_some() {
            pool.stores.absorb(id, answers, resends);
            io.note_shard_reads(answers.pages, pool.now());
        }
    }

    /// Takes in why a shard hands over a read of so many pages, which has taken so long.
    /// [`Self::resume`] then starts it.
    pub fn hear_of(&mut self, setback: Setback, pages: u32, waited: Micros) {
        let Parts { pool, io, .. } = &mut self.parts;
        match setback {
            Setback::Late(id) if pool.stores.is_connected(id) => {
                let goes_round = pool.config().policy.protects
                    && is_behind(&pool.stores, id, Lane::Fault, waited)
                    && io.afford_detour(pool, pages);
                pool.stores.doubt_speed(id, goes_round);
            }
            Setback::Refused(id) | Setback::Wrong(id) if pool.stores.is_connected(id) => {
                pool.stores.keep_shards_off(id, setback)
            }
            _ => {}
        }
    }

    /// Empties some of the slots of [`Atlas::free`], as a report needs. Returns whether none is left.
    pub fn take_frees(&mut self) -> bool {
        let Parts { pool, map, .. } = &mut self.parts;
        let is_done = map.take_frees(&mut pool.stripes, &mut Budget::new::<H>());
        self.pass_news();
        is_done
    }

    /// Empties a slot. This needs no polling afterwards, so it can be called from anywhere.
    pub fn free(&mut self, slot: u32) {
        self.parts.map.free(&mut self.parts.pool.stripes, slot);
        self.pass_news();
    }

    /// Takes in slots that will be read soon, in that order, and returns how many it acts on. Its
    /// time grows with their number, so the host gives [`SLOTS_AT_ONCE`](crate::SLOTS_AT_ONCE).
    pub fn announce(&mut self, slots: &[u32]) -> u32 {
        let may_lift = self.may_lift();
        self.announcements.take(&mut self.parts, slots, may_lift)
    }

    /// The next frames to tell a donor of. [`Self::next_ordered`] says when there are some.
    pub fn poll_announcement(&mut self, id: StoreId) -> Option<Frames> {
        self.announcements.next_for(id)
    }

    /// Starts to check every group, and to repair those that are wrong.
    pub fn scrub(&mut self) {
        self.parts.pool.stripes.scrub();
        self.stores_changed();
    }

    /// Adds a store, which is down until [`Self::store_up`]. It fails if there are too many.
    pub fn add_store(&mut self, kind: Kind) -> Option<StoreId> {
        self.parts.pool.stores.add(kind)
    }

    /// A store has confirmed a new epoch. Unless it has `resumed`, every slab on it is gone. It
    /// counts once a probe has come back.
    pub fn store_up(&mut self, id: StoreId, domain: u64, resumed: bool, load: &Load) {
        if self.parts.pool.stores.get(id).is_some() {
            self.disconnect(id, true);
            self.parts.pool.stores.connect(id, domain, resumed, load);
            self.stores_changed();
        }
    }

    /// A store's connections have failed. Its unfinished transfers must still be finished.
    pub fn store_down(&mut self, id: StoreId) {
        self.disconnect(id, true);
        self.stores_changed();
    }

    /// The same, when the host has closed them for a reason of its own, and will reconnect.
    pub fn store_paused(&mut self, id: StoreId) {
        self.disconnect(id, false);
        self.stores_changed();
    }

    fn disconnect(&mut self, id: StoreId, to_blame: bool) {
        let pool = &mut *self.parts.pool;
        if pool.stores.is_connected(id) {
            pool.stores.disconnect(id, to_blame);
            pool.slabs.drop_orders(&mut pool.stores, id);
        }
    }

    /// An attempt to connect has had no answer, so whatever ailed the store is not why it is away.
    pub fn store_is_silent(&mut self, id: StoreId) {
        if self.parts.pool.stores.get(id).is_some() {
            self.parts.pool.stores.note_silence(id);
        }
    }

    /// Gives up a store, and whatever it holds.
    pub fn remove_store(&mut self, id: StoreId) {
        if self.parts.pool.stores.get(id).is_some() {
            self.disconnect(id, true);
            self.parts.pool.stores.remove(id);
            self.stores_changed();
        }
    }

    /// Starts or stops moving everything off a store.
    pub fn drain_store(&mut self, id: StoreId, drain: bool) {
        if self.parts.pool.stores.get(id).is_some() {
            self.parts.pool.stores.drain(id, drain);
            self.stores_changed();
        }
    }

    /// Takes in a heartbeat.
    pub fn report(&mut self, id: StoreId, load: &Load, round_trip: Micros) {
        if self.parts.pool.stores.is_connected(id) {
            self.parts.pool.stores.heartbeat(id, load, round_trip);
            self.pass_news();
        }
    }

    /// Takes in the rest of a donor's heartbeat.
    pub fn vitals(&mut self, id: StoreId, vitals: &Vitals) {
        if self.parts.pool.stores.is_connected(id) {
            self.parts.pool.stores.record(id).take_vitals(vitals);
        }
    }

    /// Takes in what the host sees of a donor's connections. It is due before each tick.
    pub fn observe(&mut self, id: StoreId, gauge: &Gauge) {
        let (now, stores) = (self.parts.pool.now(), &mut self.parts.pool.stores);
        if stores.is_connected(id) {
            stores.record(id).observe(gauge, now);
        }
    }

    /// Takes in how long a store took to answer a message, from when it was sent.
    #[inline]
    pub fn timed(&mut self, id: StoreId, lane: Lane, write: bool, pages: usize, micros: u32) {
        (self.parts.pool.stores.record(id)).timed(lane, write, pages, micros);
    }

    /// Takes in the answer to an [`Order::Lease`]. Any other is ignored.
    pub fn leased(&mut self, id: StoreId, slab: SlabId, granted: bool, load: &Load) {
        let pool = &mut *self.parts.pool;
        pool.slabs.leased(&mut pool.stores, id, slab, granted, load);
        self.pass_news();
    }

    /// A store that has had new orders since this last returned it.
    pub fn next_ordered(&mut self) -> Option<StoreId> {
        self.parts.pool.stores.next_ordered()
    }

    /// The next thing to do on a store's control connection.
    pub fn poll_order(&mut self, id: StoreId) -> Option<Order> {
        let pool = &mut *self.parts.pool;
        let order = pool
            .stores
            .is_connected(id)
            .then(|| pool.slabs.next_order(&mut pool.stores, id));
        self.pass_news();
        order.flatten()
    }

    /// The most pages that a message to a donor, or its answer, should carry now.
    #[inline]
    pub fn message_pages(&self, id: StoreId) -> usize {
        (self.parts.pool.stores.get(id)).map_or(MAX_PAGES, |store| store.message_pages())
    }

    /// Whether a store is connected, and has yet to move a page. [`Self::next_ordered`] returns it
    /// when it has.
    pub fn is_proving(&self, id: StoreId) -> bool {
        let stores = &self.parts.pool.stores;
        !stores.is_abandoned() && stores.get(id).is_some_and(|store| store.is_proving())
    }

    /// Whether a store was last dropped because it answered heartbeats, but moved no page.
    pub fn drops_pages(&self, id: StoreId) -> bool {
        (self.parts.pool.stores.get(id)).is_some_and(|store| store.ailment() == Ailment::DropsPages)
    }

    /// Whether removing a store would take nothing away.
    pub fn store_is_empty(&self, id: StoreId) -> bool {
        (self.parts.pool.stores.get(id)).is_none_or(|store| store.slabs() == 0)
    }

    /// Whether a store has lent a slab of this name, or has been asked to.
    pub fn has_slab(&self, id: StoreId, slab: SlabId) -> bool {
        let owner = || self.parts.pool.lenders().owner(slab);
        slab < self.slab_ids() && owner().is_some_and(|(owner, _)| owner == id)
    }

    /// The bound on a [`SlabId`].
    pub fn slab_ids(&self) -> SlabId {
        self.parts.pool.geometry().slab_ids
    }

    /// Fills in the pager's part of a report, if there is such a store.
    pub fn describe_store(&self, id: StoreId, report: &mut StoreReport) -> Option<()> {
        let pool = &self.parts.pool;
        pool.stores
            .get(id)
            .map(|store| store.describe(pool.now(), report))
    }

    /// A store's state, if there is such a store.
    pub fn store_condition(&self, id: StoreId) -> Option<StoreCondition> {
        let pool = &self.parts.pool;
        pool.stores.get(id).map(|store| store.condition(pool.now()))
    }

    /// Takes one step of a survey, and returns whether it is complete.
    pub fn survey(&self, survey: &mut Survey) -> bool {
        survey.go_on(&self.parts.map, &self.parts.pool)
    }

    /// The device's state, given a complete survey.
    pub fn condition(&self, survey: &Survey) -> Condition {
        let mut condition = Condition::default();
        status::describe(&self.parts, &self.planner, survey, &mut condition);
        condition
    }

    /// Fills in the pager's part of a report, given a complete survey.
    pub fn describe(&self, survey: &Survey, report: &mut DeviceReport) {
        report.overdue = status::describe(
            &self.parts,
            &self.planner,
            survey,
            &mut report.status.condition,
        );
        report.hedges = self.parts.io.hedges();
        report.survives_one_loss = status::survives_one_loss(&self.parts.pool, report);
    }

    /// Where a slot's page is, or `None` if it has none.
    pub fn locate(&self, slot: u32) -> Option<Location> {
        map::locate(&self.parts.map, &self.parts.pool, slot)
    }

    /// Has each part check all of its tables, and names the first thing that is wrong. It has no
    /// budget, so the simulator calls it and the driver does not.
    pub fn audit(&self) -> Result<(), &'static str> {
        let Parts { pool, map, .. } = &self.parts;
        pool.stores.audit()?;
        pool.slabs.audit(&pool.stores)?;
        pool.stripes.audit(pool.lenders())?;
        map.audit(pool)
    }
}
