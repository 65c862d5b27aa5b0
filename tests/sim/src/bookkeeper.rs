// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device whose stores answer at once, for measuring the pager alone at sizes that no simulated
//! donors could hold.
//!
//! No bytes move. Every page is zeros, so every checksum is 0. A write's time includes its share of
//! the parity and of reopening groups.

use rmp_pager::{Action, Completion, Host, Kind, Lane, Micros, Order, Outcome, Pager, Seal};
use rmp_pager::{Atlas, Shard, StoreId, Survey, Transfer, SLOTS_AT_ONCE, TICK};
use rmp_proto::abi::{Activity, Condition, DeviceReport, Settings};
use rmp_proto::control::Load;

/// Pages in each request.
pub const BATCH: u32 = 32;
/// The polls for which a tick has time, and so do the steps of a survey that may not be finished.
const POLLS_IN_TICK: u32 = 30_000;

/// Is given each call to the pager, with its name.
pub trait Meter {
    /// The pager's host.
    type Host: Host<Page = u64>;

    /// Makes the call.
    #[inline]
    fn measure<T>(&mut self, _name: &'static str, call: impl FnOnce() -> T) -> T {
        call()
    }
}

/// Measures nothing, and costs nothing.
pub struct Unmetered;

impl Meter for Unmetered {
    type Host = Self;
}

impl Host for Unmetered {
    type Page = u64;
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        (0..len).map(|_| item()).collect()
    }
}

/// A pager and its donors, each in a domain of its own.
pub struct Bookkeeper<M: Meter> {
    /// What it has measured.
    pub meter: M,
    pager: Pager<M::Host>,
    pages: u32,
    donors: StoreId,
    load: Load,
    now: Micros,
    open: u32,
    failed: u32,
}

impl<M: Meter> Bookkeeper<M> {
    /// A device whose pages have all been written, in order.
    pub fn full(meter: M, settings: &Settings, donors: StoreId) -> Self {
        let mut device = Self {
            meter,
            pager: Pager::new(settings, 0).expect("there is memory for the tables"),
            pages: settings.pages as u32,
            donors,
            load: Load {
                offer_bytes: 1 << 44,
                ..Load::default()
            },
            now: 0,
            open: 0,
            failed: 0,
        };
        (0..donors).for_each(|_| device.add_donor());
        device.run(1);
        let mut slots = 0..device.pages;
        while !slots.is_empty() {
            device.batch(true, &mut slots);
        }
        device
    }

    /// A shard of its pager's, and a view of its tables.
    pub fn new_shard(&self) -> (Shard<M::Host>, Atlas<M::Host>) {
        (
            self.pager.new_shard().expect("there is memory"),
            self.pager.atlas(),
        )
    }

    #[inline]
    fn call<T>(&mut self, name: &'static str, call: impl FnOnce(&mut Pager<M::Host>) -> T) -> T {
        self.meter.measure(name, || call(&mut self.pager))
    }

    fn add_donor(&mut self) {
        let id = self.call("add_store", |it| it.add_store(Kind::Donor));
        self.connect(id.expect("the donors fit"), false);
    }

    fn connect(&mut self, id: StoreId, resumed: bool) {
        let load = self.load;
        self.call("store_up", |it| it.store_up(id, id.into(), resumed, &load));
    }

    /// Reads or writes the next [`BATCH`] slots.
    pub fn batch(&mut self, write: bool, slots: &mut dyn Iterator<Item = u32>) {
        for slot in slots.take(BATCH as usize) {
            let started = match write {
                true => self.call("write", |it| it.write(slot, 0, 0, &Seal::default())),
                false => self.call("read", |it| it.read(slot, 0)),
            };
            started.expect("a batch is within the limits");
            self.open += 1;
        }
        while self.open > 0 {
            assert!(self.serve(), "requests wait with nothing to do");
        }
        assert_eq!(self.failed, 0, "requests have failed");
    }

    /// Does what the pager asks, for as long as a tick lasts, and returns whether that was anything.
    fn serve(&mut self) -> bool {
        let mut polls = 0;
        loop {
            let before = polls;
            for lane in [Lane::Fault, Lane::Bulk] {
                while polls < POLLS_IN_TICK && self.pager.has_actions(lane) {
                    polls += 1;
                    let ticket = match self.call("poll", |it| it.poll(lane)) {
                        None | Some(Action::Recall(_)) => continue,
                        Some(Action::Transfer(transfer)) => transfer.ticket,
                        Some(Action::Combine(combine)) => combine.ticket,
                        Some(Action::FoldRun(run)) => run.ticket(),
                        Some(Action::SendRun(run)) => {
                            for Transfer { ticket, .. } in run.transfers() {
                                self.call("finish", |it| it.finish(ticket, Outcome::Done(0)));
                            }
                            continue;
                        }
                        Some(Action::CompleteRun(run)) => {
                            self.open -= run.pages().count() as u32;
                            continue;
                        }
                        Some(Action::Complete(_, ending)) => {
                            self.open -= 1;
                            self.failed += u32::from(!matches!(
                                ending,
                                Completion::Read(_) | Completion::Written
                            ));
                            continue;
                        }
                    };
                    self.call("finish", |it| it.finish(ticket, Outcome::Done(0)));
                }
            }
            while let Some(id) = self.pager.next_ordered() {
                while let Some(order) = self.call("poll_order", |it| it.poll_order(id)) {
                    let load = self.load;
                    match order {
                        Order::Lease(slab) => {
                            self.call("leased", |it| it.leased(id, slab, true, &load))
                        }
                        Order::Disconnect => panic!("donor {id} is dropped"),
                        _ => {}
                    }
                    polls += 1;
                }
            }
            if polls == before || polls >= POLLS_IN_TICK {
                return polls > 0;
            }
        }
    }

    /// Lets some ticks pass.
    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.now += TICK;
            let (now, load) = (self.now, self.load);
            (0..self.donors).for_each(|id| self.call("report", |it| it.report(id, &load, 100)));
            self.call("tick", |it| it.tick(now));
            self.serve();
        }
    }

    fn survey(&mut self, mut survey: Survey) -> Condition {
        let mut report = DeviceReport::default();
        (0..POLLS_IN_TICK).any(|_| self.call("survey", |it| it.survey(&mut survey)));
        self.call("describe", |it| it.describe(&survey, &mut report));
        report.status.condition
    }

    /// Runs until the pager has done some of an activity.
    fn run_into(&mut self, activity: Activity) {
        let has_begun = (0..1000).any(|_| {
            self.run(1);
            let condition = self.pager.condition(&Survey::new());
            condition.activity == activity && condition.work_done > 0
        });
        assert!(has_begun, "{activity:?} does not begin");
        self.run(5);
    }

    /// Has callers use scattered slots, whatever comes of it, between a few ticks.
    fn work(&mut self, rng: &mut fastrand::Rng) {
        for _ in 0..4 {
            let slots: Vec<u32> = (0..128).map(|_| rng.u32(..self.pages)).collect();
            for slots in slots.chunks(SLOTS_AT_ONCE) {
                self.call("announce", |it| it.announce(slots));
            }
            for slot in slots {
                let [freed, written] = [(); 2].map(|()| rng.u32(..self.pages));
                self.call("free", |it| it.free(freed));
                let read = self.call("read", |it| it.try_read(slot, 0));
                let write = self.call("write", |it| it.write(written, 0, 0, &Seal::default()));
                self.open += u32::from(read.is_ok()) + u32::from(write.is_ok());
            }
            self.run(1);
        }
        self.survey(Survey::new());
    }

    /// Puts the device through all that makes for long work, but that loses no page.
    pub fn ordeal(&mut self, rng: &mut fastrand::Rng) {
        self.work(rng);
        self.call("scrub", Pager::scrub);
        self.survey(Survey::without(0));
        self.work(rng);
        for away in 1..=2 {
            (0..away).for_each(|id| self.call("store_down", |it| it.store_down(id)));
            self.work(rng);
            (0..away).for_each(|id| self.connect(id, true));
            self.work(rng);
        }
        self.call("drain_store", |it| it.drain_store(1, true));
        self.run_into(Activity::Migrating);
        self.call("drain_store", |it| it.drain_store(1, false));
        self.work(rng);
    }

    /// Has some donors restart without their pages, and sees what follows well under way.
    pub fn empty(&mut self, donors: std::ops::Range<StoreId>, rng: &mut fastrand::Rng) {
        donors.for_each(|id| self.connect(id, false));
        self.run_into(Activity::Rebuilding);
        self.work(rng);
    }

    /// Replaces a donor by an empty one, and returns the slabs that it had once all are rebuilt.
    pub fn rebuild(&mut self, id: StoreId) -> u32 {
        let slabs = self.pager.store_condition(id).map_or(0, |it| it.slabs);
        self.call("remove_store", |it| it.remove_store(id));
        self.add_donor();
        while self.survey(Survey::new()).census.unprotected > 0 {
            self.run(1);
        }
        slabs
    }
}
