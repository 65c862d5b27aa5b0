// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs drawn from a seed: a workload under faults, and then calm in which all must come right.

use crate::clock::{MS, SECOND};
use crate::faults::Remedy;
use crate::plan::{pick, Plan};
use crate::site::Store;
use crate::trouble::Trouble;
use crate::workload::{Op, Pattern};
use crate::world::{Options, World};
use fastrand::Rng;
use rmp_pager::{Kind, Micros, Safety, StoreId, TICK};
use rmp_proto::abi::{Activity, Ailment, Policy, StoreState};
use std::ops::Range;
use std::panic::catch_unwind;

/// How long the pager may take to put everything right, probation included.
const RECOVERY: Micros = 300 * SECOND;
/// How long the pager may hold on to slabs that it does not need.
const SURPLUS: Micros = 30 * SECOND;

/// What some runs have exercised.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    /// Runs that passed.
    pub runs: u64,
    /// Those with 100 donors.
    pub runs_with_100_donors: u64,
    /// Steps after which pages were checked.
    pub steps: u64,
    /// Faults and changes injected.
    pub faults: u64,
    /// Reads and writes that succeeded.
    pub requests: u64,
    /// Writes that found no room.
    pub no_room: u64,
    /// Frames rebuilt from redundancy.
    pub reconstructed: u64,
    /// Frames found wrong and rewritten.
    pub healed: u64,
    /// Reads that the prefetch cache served.
    pub prefetched: u64,
    /// Pages that faults beyond the policy's tolerance destroyed.
    pub doomed: u64,
    /// Runs of pages that were written as one operation, and those that were only sent as one.
    pub whole_page_runs: u64,
    /// See [`Self::whole_page_runs`].
    pub disbanded_page_runs: u64,
    /// Runs in which a store was killed because the status said that this would be survived.
    pub promises_tested: u64,
    /// Those in which a device sized by the manual was then overwritten.
    pub sizings_tested: u64,
    /// The pages of the largest device.
    pub most_pages: u32,
}

struct Run<'a> {
    plan: &'a Plan,
    world: World,
    rng: Rng,
    trouble: Trouble<'a>,
    promise_tested: bool,
    overwritten: bool,
}

/// Carries out one run, adds to `coverage`, and panics if a check fails.
pub fn run_seed(seed: u64, options: Options, coverage: &mut Coverage) {
    let mut rng = Rng::with_seed(seed);
    let plan = Plan::draw(&mut rng);
    crate::Heap::set_effort([rmp_pager::EFFORT, 256, 64][(seed % 3) as usize]);
    let mut world = World::new(plan.settings, rng.u64(..), options);
    world.frees_lazily = seed.is_multiple_of(2);
    world.note(format_args!("{plan:?}"));
    let mut run = Run {
        plan: &plan,
        world,
        trouble: Trouble::new(&plan, rng.fork()),
        rng,
        promise_tested: false,
        overwritten: false,
    };
    run.set_up();
    run.storm();
    if run.rng.u8(..16) == 0 {
        run.world.abandon();
        run.world.wait_for_requests(0);
    } else {
        run.test_promise();
        run.recover();
        run.shrink();
    }
    run.add_to(coverage);
}

/// Carries out many runs, and returns the seeds that failed, with a report of each on stderr.
pub fn run_seeds(seeds: Range<u64>, options: Options) -> (Coverage, Vec<u64>) {
    const ENOUGH_FAILURES: usize = 10;
    let (mut coverage, mut failed) = (Coverage::default(), Vec::new());
    for seed in seeds {
        let outcome = catch_unwind(move || {
            let mut coverage = coverage;
            run_seed(seed, options, &mut coverage);
            coverage
        });
        if let Ok(more) = outcome {
            coverage = more;
            continue;
        }
        let flag = if options.thorough { " --thorough" } else { "" };
        eprintln!("seed {seed} failed; replay it with: cargo run --profile sim -p rmp_sim -- replay {seed}{flag}");
        failed.push(seed);
        if failed.len() == ENOUGH_FAILURES {
            break;
        }
    }
    (coverage, failed)
}

impl Run<'_> {
    fn set_up(&mut self) {
        self.world.truth.clock.jitter = self.plan.jitter;
        self.world.remedies.spread = self.plan.spread;
        if let Some(slabs) = self.plan.disk_slabs {
            self.world.add(Store::disk(slabs));
        }
        for _ in 0..self.plan.donors {
            self.trouble.add_donor(&mut self.world);
        }
        if self.rng.bool() || self.plan.by_the_manual {
            let writes = (0..self.world.pages()).map(Op::Write);
            self.world.drive(writes, self.plan.depth.clamp(8, 256));
        }
    }

    fn storm(&mut self) {
        use Pattern::{Contended, InOrder, Runs, Skewed, Uniform};
        let mut patterns =
            [InOrder, Runs, Uniform, Skewed, Contended].map(|pattern| self.world.slots(pattern));
        for _ in 0..self.plan.rounds {
            let slots = &mut patterns[self.rng.usize(..5)];
            let (reads, frees) = pick(
                &mut self.rng,
                &[(0, 0), (0, 0), (40, 10), (40, 10), (100, 0), (0, 100)],
            );
            let longest = if self.plan.depth > 1000 && self.rng.u8(..16) == 0 {
                3000
            } else {
                100
            };
            let length = self.rng.usize(1..longest);
            let slots: Vec<u32> = slots.take(length).collect();
            if length.is_multiple_of(3) {
                self.world.pager.announce(&slots);
                self.world.after_call();
            }
            // Faults strike in the middle of a burst, when there is most to go wrong.
            let fault_at = self.rng.usize(..4 * length);
            for (index, slot) in slots.into_iter().enumerate() {
                if index == fault_at {
                    self.trouble.inject(&mut self.world);
                }
                let deadline = self.world.now() + 100 * MS;
                while self.world.open_requests() >= self.plan.depth && self.world.step(deadline) {}
                let op = match self.rng.u8(..100) {
                    draw if draw < reads => Op::Read(slot),
                    draw if draw < reads + frees => Op::Free(slot),
                    _ => Op::Write(slot),
                };
                if self.world.submit(op).is_err() {
                    self.world.run_for(self.plan.latency);
                }
            }
            let pause = pick(
                &mut self.rng,
                &[0, MS, MS, 10 * MS, 100 * MS, 100 * MS, 2 * SECOND],
            );
            self.world.run_for(self.rng.u64(..=pause));
        }
    }

    /// While the faults last, and once they have had time to show: if the status says that a loss
    /// would be survived, killing any store must cost no page and no wait over a second.
    fn test_promise(&mut self) {
        let shown_at = (self.trouble.shown_at).max(self.world.remedies.shown_at());
        (self.world).run_for(shown_at.saturating_sub(self.world.now()));
        if self.is_promised() && self.is_sized_by_the_manual() {
            let world = &mut self.world;
            let mut slots: Vec<u32> = (0..world.pages()).collect();
            slots.retain(|&slot| world.pager.locate(slot).is_none());
            world.write(slots);
        }
        if !self.is_promised() {
            return;
        }
        self.promise_tested = true;
        self.overwritten = self.is_sized_by_the_manual();
        let world = &mut self.world;
        let (victim, doomed) = (pick(&mut self.rng, &world.store_ids()), world.tally.doomed);
        let has_room = world.view().has_room_without(victim);
        world.note(format_args!("the promise is tested on store {victim}"));
        if world.store(victim).kind == Kind::Disk {
            world.cut(victim);
            world.remedy_after(5 * SECOND, victim, Remedy::Mend);
        } else {
            world.power_off(victim);
            world.remedy_after(5 * SECOND, victim, Remedy::Restart);
        }
        let failures = |world: &World| world.tally.failed_reads + world.tally.no_room;
        let (before, end) = (failures(world), world.now() + 3 * SECOND);
        if self.overwritten {
            self.overwrite_half();
        }
        let world = &mut self.world;
        let mut slots = world.slots(Pattern::Runs);
        while world.now() < end {
            let start = world.now();
            for slot in slots.by_ref().take(8) {
                let safety = world.pager.locate(slot).map(|location| location.safety);
                let may_write = match self.overwritten {
                    true => safety.is_some(),
                    false => has_room,
                };
                match safety {
                    Some(Safety::Lost) => Ok(()),
                    _ if may_write && self.rng.bool() => world.submit(Op::Write(slot)),
                    _ => world.submit(Op::Read(slot)),
                }
                .expect("the depth is within the pager's limits");
            }
            while world.open_requests() > 0 {
                let in_time = world.step(start + SECOND);
                assert!(
                    in_time,
                    "the promise is broken by a wait\n{}",
                    world.describe()
                );
            }
            world.run_for(100 * MS);
        }
        assert_eq!(
            (world.tally.doomed, failures(world)),
            (doomed, before),
            "the promise is broken\n{}",
            world.describe()
        );
    }

    /// Nothing can know of a wrong frame until it is read, or of a fault that has yet to strike.
    fn is_promised(&mut self) -> bool {
        self.world.report().survives_one_loss
            && self.world.pages_on_damage() == 0
            && !self.world.has_faults_to_come()
    }

    fn overwrite_half(&mut self) {
        use Pattern::{InOrder, Runs, Skewed, Uniform};
        let world = &mut self.world;
        let slots = world.slots(pick(&mut self.rng, &[InOrder, Runs, Skewed, Uniform]));
        let mut slots: Vec<u32> = slots.take(world.pages() as usize / 2).collect();
        slots.retain(|&slot| {
            world
                .pager
                .locate(slot)
                .is_some_and(|it| it.frame.is_some())
        });
        world.tally.longest_write = 0;
        world.drive(
            slots.into_iter().map(Op::Write),
            self.plan.depth.clamp(8, 64),
        );
        assert!(
            world.tally.longest_write <= SECOND,
            "the promise is broken by a write of {} ms\n{}",
            world.tally.longest_write / MS,
            world.describe()
        );
    }

    /// Whether as many donors as at the start are well, and lend all that they did then. A strict
    /// device would rather fail writes than go on unprotected.
    fn is_sized_by_the_manual(&mut self) -> bool {
        let (world, plan) = (&mut self.world, self.plan);
        let ids = world.store_ids().into_iter();
        let is_fit = |&id: &StoreId| {
            world.store_condition(id).state == StoreState::Up
                && world.store(id).kind == Kind::Donor
                && world.store(id).capacity >= plan.donor_slabs
        };
        plan.by_the_manual
            && !plan.settings.strict
            && ids.filter(is_fit).count() >= plan.donors as usize
    }

    /// Once faults have stopped and there is room, every page that is left must be protected.
    fn recover(&mut self) {
        self.world.note(format_args!("the faults stop"));
        for id in self.world.store_ids() {
            self.world.store(id).ignores = 0;
        }
        self.world
            .run_until("the faults are over", RECOVERY, |world| {
                world.remedies.are_done()
            });
        if self.plan.overlapping {
            // The pager never gives up on a page that is only refused, and some now have no other way.
            for (_, site) in self.world.truth.sites.iter() {
                site.store.frames.read_bad_sectors();
            }
        }
        if self.world.store_ids().len() > 1 {
            // However little room there is, the pager must not shuffle pages for ever.
            self.world.run_until_quiet(2 * SECOND, RECOVERY);
        }
        self.make_room(|_| true);
        self.world.wait_for_requests(0);
        self.wait_for_protection();
        self.world.pager.scrub();
        self.world.run_until("the scrub ends", RECOVERY, |world| {
            let condition = world.condition();
            condition.scrub_left == 0 && condition.activity == Activity::Idle
        });
        self.wait_for_protection();
        assert_eq!(
            self.world.pages_on_damage(),
            0,
            "a scrub left damage behind"
        );

        let failed = self.world.read_all();
        assert_eq!(
            failed,
            self.world.condition().census.lost,
            "other reads fail than the census says"
        );
        if !self.plan.overlapping && self.plan.settings.policy != Policy::None {
            assert_eq!(
                self.world.tally.doomed, 0,
                "one fault at a time destroyed pages"
            );
        }
        // Donors may still be serving their time, if only for what the scrub has found.
        self.world.run_for(2 * TICK);
        let is_trusted = |ailment| !matches!(ailment, Ailment::Corrupt | Ailment::Errors);
        self.make_room(is_trusted);
        self.world.run_for(SECOND);
        self.world
            .run_until("the other stores count", RECOVERY, |world| {
                let mut ids = world.store_ids().into_iter();
                ids.all(|id| world.counts(id) || !is_trusted(world.store_report(id).ailment))
            });
        let before = self.world.tally.writes;
        let slots = self.world.slots(Pattern::Runs).take(100);
        self.world.write(slots);
        assert_eq!(
            self.world.tally.writes - before,
            100,
            "writes fail after recovery\n{}",
            self.world.describe()
        );
    }

    /// Sees to it that two domains have ample room, on donors whose ailment `will_do`.
    fn make_room(&mut self, will_do: fn(Ailment) -> bool) {
        let world = &mut self.world;
        let ample = 4 * world.pages().div_ceil(self.plan.settings.slab_pages) + 8;
        let mut domains = Vec::new();
        for id in world.store_ids() {
            let counts = will_do(world.store_report(id).ailment);
            let store = world.store(id);
            store.capacity = store.capacity.max(ample);
            if store.kind == Kind::Donor && counts && !domains.contains(&store.domain) {
                domains.push(store.domain);
            }
        }
        for _ in domains.len()..2 {
            let id = self.trouble.add_donor(&mut self.world);
            self.world.store(id).capacity = ample;
        }
    }

    fn wait_for_protection(&mut self) {
        let bare = self.plan.settings.policy == Policy::None;
        self.world
            .run_until("every page is protected", RECOVERY, |world| {
                let census = world.condition().census;
                world.truth.sites.are_all_up()
                    && census.unreachable == 0
                    && (bare || census.unprotected == 0)
            });
    }

    /// Frees most pages, or all, after which the slabs that held them must go back.
    fn shrink(&mut self) {
        let kept = pick(&mut self.rng, &[0, 5, 30]);
        let mut slots: Vec<u32> = (0..self.world.pages()).collect();
        slots.retain(|_| self.rng.u8(..100) >= kept);
        self.world.free(slots);
        let (settings, census) = (self.plan.settings, self.world.condition().census);
        let live = census.protected + census.disk_only + census.unprotected;
        let (width, overflow) = match settings.policy {
            Policy::Parity => (
                u64::from(settings.stripe),
                u64::from(settings.overflow_percent),
            ),
            _ => (1, 0),
        };
        // The reserve, and a stripe that is partly filled in each of the safe grades.
        let needed =
            live * (100 + overflow) / 100 + (3 * width + 2) * u64::from(settings.slab_pages);
        self.world
            .run_until("surplus slabs go back", SURPLUS, |world| {
                world.condition().frames <= needed
            });
        self.world.run_until_quiet(3 * SECOND, RECOVERY);
        self.world.check_nothing_leaked();
        self.world.read_all();
    }

    fn add_to(&self, coverage: &mut Coverage) {
        let (tally, counters) = (&self.world.tally, self.world.condition().counters);
        coverage.runs += 1;
        coverage.runs_with_100_donors += u64::from(self.plan.donors == 100);
        coverage.steps += self.world.steps();
        coverage.faults += self.trouble.faults;
        coverage.promises_tested += u64::from(self.promise_tested);
        coverage.sizings_tested += u64::from(self.overwritten);
        coverage.most_pages = coverage.most_pages.max(self.world.pages());
        coverage.requests += tally.reads + tally.writes;
        coverage.no_room += tally.no_room;
        coverage.reconstructed += counters.reconstructed;
        coverage.healed += counters.healed;
        coverage.prefetched += self.world.condition().prefetches.used;
        coverage.doomed += tally.doomed;
        coverage.whole_page_runs += tally.completed_runs;
        coverage.disbanded_page_runs += tally.runs - tally.completed_runs;
    }
}
