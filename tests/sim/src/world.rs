// SPDX-License-Identifier: MIT OR GPL-2.0

//! One client, its stores, and the loop that moves them through time. News passes between the
//! simulator's parts only here.

use crate::actions::{Actions, Work};
use crate::callers::{Caller, Callers, Court, Tally};
use crate::checks::{is_useless, Auditor, Checker, Truth, View};
use crate::clock::{Clock, SECOND};
use crate::faults::{Remedies, Remedy};
use crate::host::{within_budget, Heap};
use crate::memory::{Access, Pages};
use crate::site::shard::{Verdict, SHARDS};
use crate::site::{Context, Driver, News, Site, Sites, Step, Store};
use crate::workload::Op;
use fastrand::Rng;
use rmp_link::LANES;
use rmp_pager::{Action, Busy, Completion, Data, Kind, Lane, Micros, Order, Outcome};
use rmp_pager::{Atlas, Pager, Seal, StoreId, Survey, Ticket, TICK};
use rmp_proto::abi::{Condition, DeviceReport, Policy, Settings, StoreCondition, StoreReport};
use rmp_proto::MIN_SLAB_PAGES;

/// A lane that claims actions must yield one within this many polls.
const MOST_EMPTY_POLLS: u32 = 1_000_000;

/// A device with the product's default settings, except that its slabs are the smallest.
pub fn settings(policy: Policy, pages: u32) -> Settings {
    Settings {
        pages: pages.into(),
        slab_pages: MIN_SLAB_PAGES,
        policy,
        stripe: 4,
        overflow_percent: 25,
        grace_ms: 10_000,
        ..Settings::default()
    }
}

/// The slabs that docs/policies.md asks of each donor, if so many share the device.
pub fn slabs_by_the_manual(settings: &Settings, donors: u32) -> u32 {
    let (width, overflow) = match settings.policy {
        Policy::Parity => (settings.stripe.into(), settings.overflow_percent.into()),
        _ => (1, 0u64),
    };
    let pages = settings.pages * (width + 1) * (100 + overflow) / (100 * width);
    // A donor lends only whole slabs.
    (pages / u64::from(donors * settings.slab_pages)) as u32 + 2
}

/// How a run is carried out and watched.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Print every step.
    pub trace: bool,
    /// Check every page after every step, and not only those that the step could have affected.
    pub thorough: bool,
}

#[derive(Debug)]
pub(crate) enum Event {
    Tick,
    /// Only the one that was asked for last counts.
    Sweep(u64),
    Poll(Lane),
    /// A shard's alarm rings, and the host gets round to the reads that have ended there.
    SweepShard(usize),
    TendShard(usize),
    /// The host gets round to a combine that it has polled.
    Combine(Ticket),
    Finish(Ticket, Outcome),
    /// A slot's read is served from this buffer of the prefetch cache.
    CopyOut(Caller, u32, u16, Seal),
    /// The pager is told of such reads, and of streams' reads that shards have taken.
    Lookups,
    /// With the identity of the site, which may be gone.
    Site(StoreId, u64, Step),
    Remedy(StoreId, u64, Remedy),
}

/// The thread that polls a lane.
#[derive(Clone, Copy, Default)]
struct Poller {
    is_due: bool,
    /// When the lane was last found empty.
    drained_at: Micros,
    empty_polls: u32,
}

/// A pager, a host for it, and its stores. Any broken promise is a panic.
pub struct World {
    /// The pager under test.
    pub pager: Pager<Heap>,
    /// What callers have seen.
    pub tally: Tally,
    /// The source of the workload's choices.
    pub rng: Rng,
    /// Whether slots are freed as swap frees them, without the lock.
    pub frees_lazily: bool,
    /// Those that the pager has yet to empty.
    lazy_frees: Vec<u32>,
    atlas: Atlas<Heap>,
    tending: [bool; SHARDS],
    pub(crate) truth: Truth,
    pub(crate) remedies: Remedies,
    driver: Driver,
    actions: Actions,
    callers: Callers,
    checker: Checker,
    auditor: Auditor,
    pollers: [Poller; 2],
    news: Vec<News>,
    /// When the last transfer, lease or release was issued.
    busy_at: Micros,
    sites_added: u64,
    sweeps: u64,
}

impl World {
    /// A device without stores.
    pub fn new(settings: Settings, seed: u64, options: Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        // Clocks start anywhere, and 2^32 µs is where a careless cast would show.
        let now = [SECOND, (1 << 32) - 2 * SECOND, 1 << 45][rng.usize(..3)];
        let mut clock = Clock::new(now, rng.fork(), options.trace);
        clock.after(TICK, Event::Tick);
        let pager = Pager::new(&settings, now).expect("the settings are valid");
        Self {
            driver: Driver::new(&settings, &pager),
            frees_lazily: false,
            lazy_frees: Vec::new(),
            atlas: pager.atlas(),
            tending: [false; SHARDS],
            pager,
            tally: Tally::default(),
            truth: Truth {
                settings,
                clock,
                sites: Sites::default(),
                pages: Pages::new(&mut rng),
                trouble_at: 0,
                abandoned: false,
                is_hostile: false,
            },
            rng,
            remedies: Remedies::default(),
            actions: Actions::new(),
            callers: Callers::default(),
            checker: Checker::new(settings.pages as usize, options.thorough),
            auditor: Auditor::default(),
            pollers: Default::default(),
            news: Vec::new(),
            busy_at: now,
            sites_added: 0,
            sweeps: 0,
        }
    }

    /// One for the fuzzer, in which donors may [tamper](Store::tamper) and callers may name a few slots
    /// beyond the end. It still checks who touches each page, the tables, and what reads return.
    pub fn hostile(settings: Settings) -> Self {
        let mut world = Self::new(settings, 0, Options::default());
        world.truth.is_hostile = true;
        world.checker = Checker::new(settings.pages as usize + 16, false);
        world
    }

    pub(crate) fn view(&self) -> View<'_> {
        View::new(&self.pager, &self.truth)
    }

    /// The simulated time.
    pub fn now(&self) -> Micros {
        self.truth.clock.now()
    }

    /// The device's size.
    pub fn pages(&self) -> u32 {
        self.view().pages()
    }

    /// The stores that the device has.
    pub fn store_ids(&self) -> Vec<StoreId> {
        self.truth.sites.iter().map(|(id, _)| id).collect()
    }

    pub(crate) fn site(&mut self, id: StoreId) -> &mut Site {
        self.truth.sites.get_mut(id).expect("the store exists")
    }

    /// A store, to look at or to change.
    pub fn store(&mut self, id: StoreId) -> &mut Store {
        &mut self.site(id).store
    }

    /// The slabs that all stores really hold.
    pub fn slabs_held(&self) -> u32 {
        self.truth.sites.iter().map(|(_, it)| it.store.held()).sum()
    }

    /// What `rmpctl status` would show of the device.
    pub fn condition(&self) -> Condition {
        self.condition_from(Survey::new())
    }

    /// The same, from a survey of the caller's choice.
    pub fn condition_from(&self, survey: Survey) -> Condition {
        self.view().condition_from(survey)
    }

    /// The same in full.
    pub fn report(&self) -> DeviceReport {
        let mut report = self.view().report();
        for shard in &self.driver.shards {
            shard.queues.shard.served().describe(&mut report);
        }
        report
    }

    /// What `rmpctl status` would show of a store.
    pub fn store_condition(&self, id: StoreId) -> StoreCondition {
        self.view().store_condition(id)
    }

    /// The same in full.
    pub fn store_report(&self, id: StoreId) -> StoreReport {
        self.view().store_report(id)
    }

    /// The link's part of that.
    pub fn link_report(&self, id: StoreId) -> StoreReport {
        let mut report = StoreReport::default();
        self.driver.links.describe(id, &mut report);
        report
    }

    /// Whether the status has a store down as protection.
    pub fn counts(&self, id: StoreId) -> bool {
        self.view().counts(id)
    }

    /// The reads and writes that have not completed.
    pub fn open_requests(&self) -> usize {
        self.callers.len()
    }

    /// Since when the pager has left its stores alone, if it has.
    pub(crate) fn idle_since(&self) -> Option<Micros> {
        self.actions.is_idle().then_some(self.busy_at)
    }

    pub(crate) fn steps(&self) -> u64 {
        self.checker.steps()
    }

    pub(crate) fn describe(&self) -> String {
        format!(
            "{} requests are open\n{}",
            self.callers.len(),
            self.view().describe()
        )
    }

    pub(crate) fn note(&self, what: std::fmt::Arguments) {
        self.truth.clock.note(what);
    }

    /// Adds a store, and runs until the client has connected to it.
    pub fn add(&mut self, store: Store) -> StoreId {
        self.sites_added += 1;
        let identity = self.sites_added;
        let id = match store.kind {
            Kind::Disk => self.pager.add_store(Kind::Disk),
            Kind::Donor => self
                .driver
                .links
                .add(&mut self.pager, &identity, false)
                .ok(),
        };
        let id = id.expect("there is room for another store");
        self.note(format_args!(
            "add store {id}: {:?} in domain {}, {} slabs",
            store.kind, store.domain, store.capacity
        ));
        let (mut context, sites) = self.context(id, identity);
        sites.insert(id, Site::new(&mut context, store));
        let deadline = self.now() + 10 * SECOND;
        while !self.site(id).record.up {
            assert!(self.step(deadline), "store {id} cannot be added");
        }
        id
    }

    /// Starts an operation.
    pub fn submit(&mut self, op: Op) -> Result<(), Busy> {
        let Op::Free(slot) = op else {
            return self.start(op, true);
        };
        self.note(format_args!("{op:?}"));
        if self.frees_lazily {
            self.atlas.free(slot);
            self.lazy_frees.push(slot);
            return Ok(());
        }
        within_budget("free", || self.pager.free(slot));
        self.checker.model.free(slot);
        // The driver wakes no thread after a free.
        self.check(|checker, view| checker.check_slot(view, slot));
        Ok(())
    }

    /// Starts a read that the pager may not keep waiting. If it is handed back, it is resumed later.
    pub fn try_read(&mut self, slot: u32) -> Result<(), Busy> {
        self.start(Op::Read(slot), false)
    }

    fn start(&mut self, op: Op, may_wait: bool) -> Result<(), Busy> {
        // A free that came before a write must never erase it.
        if matches!(op, Op::Write(slot) if self.atlas.is_being_freed(slot)) {
            self.lazy_frees.retain(|&it| it != op.slot());
            self.checker.model.free(op.slot());
        }
        let now = self.now();
        let (shards, tally) = (&mut self.driver.shards, &mut self.tally);
        let mut hit = None;
        let read = |pager: &mut Pager<Heap>, slot, caller: Caller| {
            // A program stays on its CPU for a while.
            let shard = &mut shards[caller as usize / 512 % SHARDS];
            if !may_wait {
                return pager.try_read(slot, caller);
            }
            let mut buffers = [None];
            self.atlas.take_prefetched(slot, &mut buffers);
            if let [Some(buffer)] = buffers {
                let expected = self.atlas.expected(slot).expect("it is prefetched");
                hit = Some(Event::CopyOut(caller, slot, buffer, expected.seal));
                return Ok(());
            }
            if !shard.read(slot, caller, now) {
                return pager.read(slot, caller);
            }
            tally.transfers[Lane::Fault as usize] += 1;
            Ok(())
        };
        (self.callers).submit(
            &mut self.pager,
            &mut self.truth,
            &mut self.checker,
            op,
            read,
        )?;
        if let Some(event @ Event::CopyOut(_, _, buffer, _)) = hit {
            (self.truth.pages.cell(Data::Buffer(buffer))).acquire(Access::Look);
            self.truth.clock.soon(event);
        }
        if (self.driver.shards.iter_mut()).any(|it| it.queues.shard.take_missed()) {
            self.report_lookups();
        }
        self.after_call();
        Ok(())
    }

    /// If the reader finds the lock taken, it leaves this to the device's thread.
    fn report_lookups(&mut self) {
        match self.truth.clock.rng.u8(..4) {
            0 => self.truth.clock.soon(Event::Lookups),
            _ => while within_budget("a look-up", || self.pager.next_lookup()).is_some() {},
        }
    }

    /// Starts teardown, after which any request may fail.
    pub fn abandon(&mut self) {
        self.note(format_args!("abandon"));
        self.truth.abandoned = true;
        self.pager.abandon();
        self.after_call();
    }

    pub(crate) fn check<T>(&mut self, act: impl FnOnce(&mut Checker, View) -> T) -> T {
        self.truth.pages.take_affected(&mut self.checker.affected);
        let result = act(&mut self.checker, View::new(&self.pager, &self.truth));
        self.tally.doomed += self.checker.take_doomed();
        result
    }

    /// Checks every page, the census, and the pager's own tables.
    pub fn check_all(&mut self) {
        self.check(Checker::check_all);
    }

    /// The pages that depend on a frame which a fault has spoilt.
    pub fn pages_on_damage(&mut self) -> usize {
        Checker::pages_on_damage(self.view())
    }

    /// Once all is quiet: the stores hold just the slabs that the pager counts, and no more.
    pub fn check_nothing_leaked(&mut self) {
        self.check_all();
        for (id, site) in self.truth.sites.iter() {
            let (counted, held) = (self.store_condition(id).slabs, site.store.held());
            assert_eq!(
                counted, held,
                "store {id} holds other slabs than the pager counts"
            );
        }
        assert_eq!(
            self.condition().waiting,
            0,
            "requests are counted as waiting"
        );
    }

    /// Takes one step, unless none is due by `deadline`.
    pub(crate) fn step(&mut self, deadline: Micros) -> bool {
        let Some(event) = self.truth.clock.next(deadline) else {
            return false;
        };
        self.note(format_args!("{event:?}"));
        let Truth {
            pages,
            clock,
            sites,
            ..
        } = &mut self.truth;
        match event {
            Event::Tick => self.tick(),
            Event::Sweep(number) if number != self.sweeps => return true,
            Event::Sweep(_) => {
                within_budget("sweep", || self.pager.sweep(clock.now()));
                if !LANES.into_iter().any(|lane| self.pager.has_actions(lane)) {
                    self.wake_threads();
                    return true;
                }
            }
            Event::Poll(lane) => self.poll(lane),
            Event::SweepShard(shard) => {
                if self.driver.shards[shard].sweep(clock.now()) {
                    for id in self.store_ids() {
                        self.at_site(id, |site, context| site.hand_back(context, shard));
                    }
                }
                self.wake_threads();
                return true;
            }
            Event::CopyOut(caller, slot, buffer, seal) => {
                let line = pages.cell(Data::Buffer(buffer));
                let bytes = line.bytes;
                line.release(Access::Look);
                pages.fill(Data::Caller(caller), bytes);
                self.atlas.give_back(slot, &[Some(buffer)], true, Some(0));
                self.report_lookups();
                self.perform(
                    Lane::Fault,
                    Action::Complete(caller, Completion::Read(seal)),
                );
            }
            Event::Lookups => while self.pager.next_lookup().is_some() {},
            Event::TendShard(shard) => self.tend(shard),
            Event::Combine(ticket) => self.actions.combine(pages, clock, ticket),
            Event::Finish(ticket, outcome) => {
                if self.actions.finish(pages, clock, ticket, outcome) {
                    self.truth.trouble_at = clock.now();
                }
                within_budget("finish", || self.pager.finish(ticket, outcome));
            }
            Event::Site(id, identity, _)
                if sites.get(id).is_none_or(|it| it.identity() != identity) => {}
            Event::Site(id, _, step) => {
                let is_routine = step.is_routine();
                let has_news = self.at_site(id, |site, context| site.step(context, step));
                if is_routine && !has_news && self.checker.affected.is_empty() {
                    self.wake_threads();
                    return true;
                }
            }
            Event::Remedy(id, identity, remedy) => self.apply_remedy(id, identity, remedy),
        }
        self.after_call();
        true
    }

    fn tend(&mut self, shard: usize) {
        self.tending[shard] = false;
        let now = self.now();
        while let Some((caller, verdict)) = self.driver.shards[shard].next_ended(now) {
            match verdict {
                Verdict::Read(page, seal) => {
                    self.truth.pages.fill(Data::Caller(caller), page);
                    self.perform(
                        Lane::Fault,
                        Action::Complete(caller, Completion::Read(seal)),
                    );
                }
                Verdict::Failed(setback) => {
                    self.note(format_args!("  {caller} is handed over: {setback:?}"));
                    (self.callers).hand_over(&mut self.pager, caller, setback, now);
                }
            }
        }
    }

    /// Tells the model of the lazy frees that the pager has done.
    fn settle_frees(&mut self) {
        for slot in (self.lazy_frees).extract_if(.., |slot| !self.atlas.is_being_freed(*slot)) {
            self.checker.model.free(slot);
            self.checker.affected.push(slot);
        }
    }

    fn tick(&mut self) {
        for (index, shard) in self.driver.shards.iter_mut().enumerate() {
            while let Some((id, answers)) = shard.queues.shard.take_answers() {
                let resends = self.truth.sites.get_mut(id).map(|it| it.resends(index));
                (self.pager).absorb(id, &answers, resends.unwrap_or_default());
            }
        }
        for id in self.store_ids() {
            self.at_site(id, Site::read_gauges);
        }
        let now = self.now();
        within_budget("tick", || self.pager.tick(now));
        self.settle_frees();
        self.driver.links.tick(now);
        self.callers.resume_reads(&mut self.pager, now);
        let overdue = |age| self.callers.older_than(now, age);
        self.auditor.check(&self.pager, &mut self.truth, overdue);
        let delay = TICK + self.truth.clock.lag();
        self.truth.clock.after(delay, Event::Tick);
    }

    fn poll(&mut self, lane: Lane) {
        self.pollers[lane as usize].is_due = false;
        // A thread may take only some of what is there; it is then woken again.
        for _ in 0..self.truth.clock.rng.u32(1..200) {
            let action = within_budget("poll", || self.pager.poll(lane));
            self.settle_frees();
            let empty_polls = &mut self.pollers[lane as usize].empty_polls;
            let Some(action) = action else {
                *empty_polls = u32::from(self.pager.has_actions(lane)) * (*empty_polls + 1);
                return assert!(
                    *empty_polls < MOST_EMPTY_POLLS,
                    "a lane claims actions and yields none"
                );
            };
            *empty_polls = 0;
            self.note(format_args!("  {action:?}"));
            self.perform(lane, action);
        }
    }

    fn perform(&mut self, lane: Lane, action: Action<Caller>) {
        let Truth { pages, clock, .. } = &mut self.truth;
        match action {
            Action::Transfer(transfer) => {
                (self.actions).launch(pages, transfer.ticket, Work::Transfer(transfer));
                if !transfer.is_check {
                    self.busy_at = clock.now();
                    self.tally.transfers[lane as usize] += 1;
                }
                let page = pages.cell(transfer.data).bytes;
                self.at_site(transfer.store, |site, context| {
                    site.send(context, lane, transfer, page);
                    // Each request's own thread sends it. The rest go once the round is over.
                    if let Data::Caller(_) = transfer.data {
                        site.flush(context, lane);
                    }
                });
            }
            Action::Combine(combine) => {
                (self.actions).launch(pages, combine.ticket, Work::Combines(vec![combine]));
                clock.soon(Event::Combine(combine.ticket));
            }
            Action::SendRun(run) => {
                self.tally.runs += 1;
                (run.transfers()).for_each(|it| self.perform(lane, Action::Transfer(it)));
            }
            Action::FoldRun(run) => {
                let work = Work::Combines(run.combines().collect());
                self.actions.launch(pages, run.ticket(), work);
                clock.soon(Event::Combine(run.ticket()));
            }
            Action::CompleteRun(run) => {
                self.tally.completed_runs += 1;
                let written = |page| Action::Complete(page, Completion::Written);
                (run.pages()).for_each(|page| self.perform(lane, written(page)));
            }
            Action::Recall(tickets) => {
                for ticket in tickets.into_iter().flatten() {
                    let store = self.actions.store(ticket);
                    if self.truth.sites.get(store).is_some() {
                        self.at_site(store, |site, context| site.recall(context, ticket));
                    }
                }
            }
            Action::Complete(caller, Completion::Postponed) => {
                self.tally.postponed += 1;
                self.callers.postpone(&mut self.truth, caller);
            }
            Action::Complete(caller, completion) => {
                let bytes = pages.take_back(caller);
                let court = Court {
                    view: View::new(&self.pager, &self.truth),
                    checker: &mut self.checker,
                    tally: &mut self.tally,
                    drained_at: self.pollers[lane as usize].drained_at,
                };
                self.callers.complete(court, caller, completion, bytes);
            }
        }
    }

    fn context(&mut self, id: StoreId, identity: u64) -> (Context<'_>, &mut Sites) {
        let context = Context {
            id,
            identity,
            clock: &mut self.truth.clock,
            pager: &mut self.pager,
            driver: &mut self.driver,
            news: &mut self.news,
        };
        (context, &mut self.truth.sites)
    }

    /// Has a site do something, and takes in its news. Returns whether there was any.
    pub(crate) fn at_site(
        &mut self,
        id: StoreId,
        act: impl FnOnce(&mut Site, &mut Context),
    ) -> bool {
        let identity = self.site(id).identity();
        let (mut context, sites) = self.context(id, identity);
        let site = sites.get_mut(id).expect("the store exists");
        act(site, &mut context);
        let site = self.truth.sites.get(id).expect("the store exists");
        site.store.frames.take_affected(&mut self.checker.affected);
        let has_news = !self.news.is_empty();
        if has_news {
            self.take_news(id);
        }
        has_news
    }

    fn take_news(&mut self, id: StoreId) {
        let (mut all, now) = (std::mem::take(&mut self.news), self.now());
        let mut is_bad = false;
        for news in all.drain(..) {
            self.note(format_args!("  {news:?}"));
            match news {
                News::Ended(ticket, outcome, bytes) => {
                    if let Outcome::Done(_) = outcome {
                        (self.actions).receive(&mut self.truth.pages, ticket, bytes, is_bad);
                    }
                    self.truth.clock.soon(Event::Finish(ticket, outcome));
                }
                News::Recalled(ticket) => {
                    let Truth { pages, clock, .. } = &mut self.truth;
                    self.actions.recalled(pages, clock, ticket);
                    self.pager.recalled(ticket);
                }
                News::Ordered(Order::Lease(slab)) => {
                    assert!(slab < self.pager.slab_ids(), "slab id {slab} is too high");
                    self.tally.leases += 1;
                    self.busy_at = now;
                }
                News::Ordered(Order::Release(slab)) => {
                    assert!(
                        !self.actions.touch(id, slab),
                        "slab {slab} is released under a transfer"
                    );
                    self.busy_at = now;
                }
                News::Ordered(_) => {}
                News::Opened => {
                    // It may fail again before a tick has seen it work.
                    let site = self.site(id);
                    if !is_useless(site) {
                        site.record.useless_since = None;
                    }
                    if self.site(id).record.wiped {
                        self.check_all();
                    }
                    self.at_site(id, Site::attach);
                }
                News::Down => {
                    self.truth.trouble_at = now;
                    self.tally.disconnects += 1;
                }
                News::BadAnswer => {
                    is_bad = true;
                    self.truth.trouble_at = now;
                    self.tally.bad_answers += 1;
                }
                News::Spoilt => self.check(Checker::assess_damage),
                News::Stray => self.tally.strays += 1,
            }
        }
        self.news = all;
    }

    /// Wakes the host's threads as the driver does after calling the pager, and checks the pages.
    pub fn after_call(&mut self) {
        self.wake_threads();
        self.check(Checker::check_step);
    }

    fn wake_threads(&mut self) {
        if let Some(delay) = self.pager.next_sweep() {
            self.sweeps += 1;
            let delay = delay + self.truth.clock.lag();
            self.truth.clock.after(delay, Event::Sweep(self.sweeps));
        }
        for lane in LANES {
            while let Some(id) = self.driver.links.transfers_mut().next_due(lane) {
                if self.truth.sites.get(id).is_some() {
                    self.at_site(id, |site, context| site.flush(context, lane));
                }
            }
            let poller = &mut self.pollers[lane as usize];
            if !self.pager.has_actions(lane) {
                poller.drained_at = self.truth.clock.now();
            } else if !std::mem::replace(&mut poller.is_due, true) {
                self.truth.clock.soon(Event::Poll(lane));
            }
        }
        (0..SHARDS).for_each(|shard| self.wake_shard(shard));
        while let Some(id) = (self.pager.next_ordered()).or_else(|| self.driver.links.next_woken())
        {
            if let Some(site) = self.truth.sites.get(id) {
                (self.truth.clock).soon(Event::Site(id, site.identity(), Step::Wake));
            }
        }
    }

    fn wake_shard(&mut self, index: usize) {
        while let Some(id) = (self.driver.shards[index].queues.transfers).next_due(Lane::Fault) {
            if self.truth.sites.get(id).is_some() {
                self.at_site(id, |site, context| site.flush_queue(context, index));
            }
        }
        let (shard, clock) = (
            &mut self.driver.shards[index].queues.shard,
            &mut self.truth.clock,
        );
        if let Some(delay) = shard.next_sweep() {
            let delay = delay + clock.lag();
            clock.after(delay, Event::SweepShard(index));
        }
        let has_ended = shard.has_landed() || shard.has_failed();
        if has_ended && !std::mem::replace(&mut self.tending[index], true) {
            clock.soon(Event::TendShard(index));
        }
    }
}
