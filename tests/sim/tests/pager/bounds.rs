// SPDX-License-Identifier: MIT OR GPL-2.0

//! No call does more work on a large device, and nothing starves while work is spread over many.

use crate::*;
use rmp_pager::MOST_VISITS;
use rmp_sim::{Bookkeeper, Heap, Meter, Unmetered, MS};
use std::cell::Cell;

/// The meter fails any call that is over the budget.
fn survives_the_ordeal(settings: Settings, donors: StoreId) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut device = Bookkeeper::full(Heap, &settings, donors);
    device.ordeal(&mut rng);
    device.empty(0..1, &mut rng);
    device.empty(0..2, &mut rng);
    println!("at most {} entries in a call", Heap::most_visits());
    assert!(Heap::most_visits() > MOST_VISITS / 100);
}

#[test]
fn calls_keep_to_the_budget_with_65_000_stripes() {
    survives_the_ordeal(settings(Policy::Mirror, 1 << 22), 6);
}

#[test]
fn calls_keep_to_the_budget_with_the_largest_stripes_on_the_most_donors() {
    let settings = Settings {
        slab_pages: 1 << 16,
        stripe: 16,
        ..settings(Policy::Parity, 1 << 22)
    };
    survives_the_ordeal(settings, 256);
}

#[test]
fn calls_keep_to_the_budget_with_many_wide_stripes_on_the_most_donors() {
    let settings = Settings {
        stripe: 16,
        ..settings(Policy::Parity, 1 << 21)
    };
    survives_the_ordeal(settings, 256);
}

#[test]
fn a_rebuild_takes_as_many_calls_for_each_slab_on_a_device_ten_times_as_large() {
    struct Calls<'a>(&'a Cell<u32>);
    impl Meter for Calls<'_> {
        type Host = Unmetered;
        fn measure<T>(&mut self, _: &'static str, call: impl FnOnce() -> T) -> T {
            self.0.set(self.0.get() + 1);
            call()
        }
    }
    let [small, large] = [200_000, 2_000_000].map(|pages| {
        let calls = Cell::new(0);
        let mut device = Bookkeeper::full(Calls(&calls), &settings(Policy::Mirror, pages), 6);
        calls.set(0);
        let slabs = device.rebuild(0);
        f64::from(calls.get()) / f64::from(slabs)
    });
    assert!(large < 1.1 * small, "{small} and {large} calls");
}

#[test]
fn writes_go_on_while_news_keeps_the_stripes_under_review_and_the_planner_at_work() {
    // Each step gets through one stripe.
    Heap::set_effort(1);
    let mut world = cluster(settings(Policy::Mirror, 1 << 16), &[1100, 1100, 0]);
    fill(&mut world);
    for away in [false, true] {
        if away {
            world.cut(1);
            world.run_for(3 * SECOND);
        }
        let writes = world.tally.writes;
        world.submit(rmp_sim::Op::Write(0)).unwrap();
        for turn in 0..1000 {
            match away {
                false => world.pager.scrub(),
                true => world.pager.drain_store(2, turn % 2 == 0),
            }
            world.after_call();
            world.run_for(2 * MS);
        }
        assert_eq!(world.tally.writes, writes + 1, "a donor is away: {away}");
    }
}
