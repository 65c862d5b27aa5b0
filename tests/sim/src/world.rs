// SPDX-License-Identifier: MIT OR GPL-2.0

//! One client, its stores, and the loop that moves them through time.

use crate::actions::Flight;
use crate::callers::{Caller, Request, Tally};
use crate::checks::Sighting;
use crate::clock::{Agenda, MS, SECOND};
use crate::faults::Remedy;
use crate::link::{Link, Message};
use crate::memory::Cell;
use crate::model::Model;
use crate::store::Store;
use fastrand::Rng;
use rmp_pager::{Host, Lane, Micros, Outcome, Pager, StoreId, Survey, Ticket};
use rmp_pager::{BUFFERS, TICK, TICKETS};
use rmp_proto::abi::{Activity, Condition, Policy, Settings, StoreCondition};
use rmp_proto::MIN_SLAB_PAGES;
use std::collections::BTreeMap;

/// Gives the pager its tables from the heap.
pub struct Heap;

impl Host for Heap {
    type Page = Caller;
    type Array<T> = Vec<T>;

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        (0..len).map(|_| item()).collect()
    }
}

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
    Poll(Lane),
    /// The host gets round to an action that it has polled.
    Perform(Ticket, u64),
    Finish(Ticket, u64, Outcome),
    PollOrders(StoreId),
    /// Something happens on the connections of one epoch.
    Link(StoreId, u64, Message),
    Remedy(StoreId, u64, Remedy),
}

/// A pager, a host for it, and its stores. Any broken promise is a panic.
pub struct World {
    /// The pager under test.
    pub pager: Pager<Heap>,
    /// What callers have seen.
    pub tally: Tally,
    /// The longest that the host's threads usually take to get round to something.
    pub jitter: Micros,
    /// The shortest wait before the host reconnects.
    pub back_off: Micros,
    /// The source of every choice.
    pub rng: Rng,
    pub(crate) settings: Settings,
    pub(crate) options: Options,
    pub(crate) agenda: Agenda<Event>,
    pub(crate) links: Vec<Option<Link>>,
    pub(crate) buffers: Vec<Cell>,
    pub(crate) scratch: Cell,
    /// Reads that the pager has handed back.
    pub(crate) postponed: Vec<Caller>,
    pub(crate) promise_checked_at: Micros,
    pub(crate) requests: BTreeMap<Caller, Request>,
    pub(crate) flights: Vec<Option<Flight>>,
    /// Actions that are unfinished, other than those that test a store.
    pub(crate) flying: usize,
    pub(crate) model: Model,
    pub(crate) sightings: Vec<Sighting>,
    /// Slots that this step may have affected.
    pub(crate) affected: Vec<u32>,
    pub(crate) poll_due: [bool; 2],
    /// When each lane was last polled until it was empty.
    pub(crate) drained_at: [Micros; 2],
    /// When the pager last met a dead link, a refusal or a wrong frame.
    pub(crate) trouble_at: Micros,
    /// When the last transfer, lease or release was issued.
    pub(crate) busy_at: Micros,
    pub(crate) abandoned: bool,
    pub(crate) remedies_due: u32,
    /// Those of them that do more harm.
    pub(crate) relapses_due: u32,
    pub(crate) relapsed_at: Micros,
    pub(crate) steps: u64,
    serial: u64,
}

impl World {
    /// A device without stores.
    pub fn new(settings: Settings, seed: u64, options: Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        // Clocks start anywhere, and 2^32 µs is where a careless cast would show.
        let now = [SECOND, (1 << 32) - 2 * SECOND, 1 << 45][rng.usize(..3)];
        let mut agenda = Agenda::starting_at(now);
        agenda.after(TICK, Event::Tick);
        Self {
            pager: Pager::new(&settings, now).expect("the settings are valid"),
            tally: Tally::default(),
            jitter: 10,
            back_off: 100 * MS,
            options,
            agenda,
            links: Vec::new(),
            buffers: (0..BUFFERS).map(|_| Cell::holding(rng.u64(..))).collect(),
            scratch: Cell::holding(0),
            postponed: Vec::new(),
            promise_checked_at: now,
            requests: BTreeMap::new(),
            flights: vec![None; TICKETS],
            flying: 0,
            model: Model::new(settings.pages as usize),
            sightings: vec![Sighting::default(); settings.pages as usize],
            affected: Vec::new(),
            poll_due: [false; 2],
            drained_at: [now; 2],
            trouble_at: 0,
            busy_at: now,
            abandoned: false,
            remedies_due: 0,
            relapses_due: 0,
            relapsed_at: 0,
            steps: 0,
            serial: 0,
            settings,
            rng,
        }
    }

    /// The simulated time.
    pub fn now(&self) -> Micros {
        self.agenda.now()
    }

    /// The device's size.
    pub fn pages(&self) -> u32 {
        self.settings.pages as u32
    }

    /// The stores that the device has.
    pub fn store_ids(&self) -> Vec<StoreId> {
        let ids = 0..self.links.len() as StoreId;
        ids.filter(|id| self.links[usize::from(*id)].is_some())
            .collect()
    }

    /// A store, to look at or to change.
    pub fn store(&mut self, id: StoreId) -> &mut Store {
        &mut self.link(id).store
    }

    /// The slabs that all stores really hold.
    pub fn slabs_held(&self) -> u32 {
        self.links
            .iter()
            .flatten()
            .map(|link| link.store.held())
            .sum()
    }

    /// What `rmpctl status` would show of the device.
    pub fn condition(&self) -> Condition {
        self.condition_from(Survey::new())
    }

    /// The same, from a survey of the caller's choice.
    pub fn condition_from(&self, mut survey: Survey) -> Condition {
        while !self.pager.survey(&mut survey) {}
        self.pager.condition(&survey)
    }

    /// What `rmpctl status` would show of a store.
    pub fn store_condition(&self, id: StoreId) -> StoreCondition {
        self.pager
            .store_condition(id)
            .expect("the pager knows the store")
    }

    /// Lets time pass.
    pub fn run_for(&mut self, time: Micros) {
        let deadline = self.now() + time;
        while self.step(deadline) {}
    }

    /// Runs until `reached` holds, which is tried once a tick, and returns how long that took.
    #[track_caller]
    pub fn run_until(
        &mut self,
        what: &str,
        limit: Micros,
        mut reached: impl FnMut(&mut Self) -> bool,
    ) -> Micros {
        let start = self.now();
        while !reached(self) {
            if self.now() - start >= limit {
                panic!(
                    "still waiting after {} ms until {what}\n{}",
                    limit / MS,
                    self.describe()
                );
            }
            self.run_for(TICK);
        }
        self.now() - start
    }

    /// Runs until the pager has left its stores alone for `calm`.
    #[track_caller]
    pub fn run_until_quiet(&mut self, calm: Micros, limit: Micros) {
        let start = self.now();
        self.run_until("background work stops", limit, |world| {
            world.now() - world.busy_at.max(start) >= calm
                && world.flying == 0
                && world.condition().activity == Activity::Idle
        });
    }

    pub(crate) fn describe(&self) -> String {
        let mut text = format!(
            "{:?}\n{} requests are open",
            self.condition(),
            self.requests.len()
        );
        for id in self.store_ids().into_iter().take(20) {
            text += &format!(
                "\nstore {id}: {:?} {:?}",
                self.store_report(id).ailment,
                self.store_condition(id)
            );
        }
        text
    }

    /// Takes one step, unless none is due by `deadline`.
    pub(crate) fn step(&mut self, deadline: Micros) -> bool {
        let Some(event) = self.agenda.next(deadline) else {
            return false;
        };
        self.note(format_args!("{event:?}"));
        let routine = matches!(
            event,
            Event::Link(_, _, Message::Heartbeat | Message::Ping(_))
        );
        match event {
            Event::Tick => {
                self.read_gauges();
                self.pager.tick(self.agenda.now());
                self.resume_reads();
                self.check_health();
                let delay = TICK + self.lag();
                self.agenda.after(delay, Event::Tick);
            }
            Event::Poll(lane) => self.poll(lane),
            Event::Perform(ticket, serial) => self.perform(ticket, serial),
            Event::Finish(ticket, serial, outcome) => self.finish(ticket, serial, outcome),
            Event::PollOrders(store) => self.poll_orders(store),
            Event::Link(store, epoch, message) => self.deliver(store, epoch, message),
            Event::Remedy(store, identity, remedy) => self.apply_remedy(store, identity, remedy),
        }
        // Those steps neither call the pager nor change a byte.
        if !routine {
            self.after_call();
        }
        true
    }

    /// Wakes the host's threads as the driver does after calling the pager, and checks the pages.
    pub fn after_call(&mut self) {
        for lane in [Lane::Fault, Lane::Bulk] {
            if !self.pager.has_actions(lane) {
                self.drained_at[lane as usize] = self.now();
            } else if !std::mem::replace(&mut self.poll_due[lane as usize], true) {
                self.soon(Event::Poll(lane));
            }
        }
        while let Some(store) = self.pager.next_ordered() {
            self.soon(Event::PollOrders(store));
        }
        self.steps += 1;
        self.check_step();
    }

    /// How long a thread takes to get round to something. Now and then one is held up.
    pub(crate) fn lag(&mut self) -> Micros {
        let stretch = if self.rng.u8(..) == 0 { 30 } else { 1 };
        self.rng.u64(..=self.jitter * stretch)
    }

    pub(crate) fn soon(&mut self, event: Event) {
        let delay = self.lag();
        self.agenda.after(delay, event);
    }

    /// A number that has not been used before, and is not 0.
    pub(crate) fn fresh(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(crate) fn note(&self, what: std::fmt::Arguments) {
        if self.options.trace {
            println!("{}.{:06} {what}", self.now() / SECOND, self.now() % SECOND);
        }
    }
}
