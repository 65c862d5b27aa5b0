// SPDX-License-Identifier: MIT OR GPL-2.0

//! Transfers for each page-out on a full device.

use crate::*;
use rmp_sim::Pattern;

fn transfers_at_stores(world: &mut World) -> u64 {
    let ids = world.store_ids().into_iter();
    ids.map(|id| world.store(id).reads + world.store(id).writes)
        .sum()
}

/// Measures one overwrite of the device, after `warm_up` of them have used up the overflow.
fn transfers_for_each_write(policy: Policy, pattern: Pattern, warm_up: usize) -> f64 {
    const PAGES: usize = 32_768;
    let mut world = cluster(settings(policy, PAGES as u32), &[1000; 5]);
    fill(&mut world);
    let mut slots = world.slots(pattern);
    world.write(slots.by_ref().take(warm_up * PAGES));
    world.run_for(SECOND);
    let (before, at_stores) = (world.condition().counters, transfers_at_stores(&mut world));
    world.write(slots.take(PAGES));
    world.run_for(SECOND);
    let after = world.condition().counters;
    let counted = after.write_transfers - before.write_transfers;
    let background = after.repair_transfers - before.repair_transfers;
    assert_eq!(after.writes - before.writes, PAGES as u64);
    assert_eq!(
        counted + background,
        transfers_at_stores(&mut world) - at_stores
    );
    // The figure must not be bought with memory beyond the overflow, the reserve and an open stripe.
    assert!(
        world.condition().frames <= (PAGES * 5 / 4 + 3 * 256) as u64,
        "{:?}",
        world.condition()
    );
    let figure = (counted + background) as f64 / PAGES as f64;
    println!("{policy:?}, {pattern:?}: {figure:.3}");
    figure
}

#[test]
fn parity_in_order() {
    assert!(transfers_for_each_write(Policy::Parity, Pattern::InOrder, 1) <= 1.3);
}

#[test]
fn parity_in_unaligned_runs() {
    assert!(transfers_for_each_write(Policy::Parity, Pattern::Runs, 6) <= 1.5);
}

#[test]
fn parity_uniform() {
    assert!(transfers_for_each_write(Policy::Parity, Pattern::Uniform, 6) <= 2.4);
}

#[test]
fn copies_cost_one_transfer_each() {
    assert_eq!(
        transfers_for_each_write(Policy::None, Pattern::Uniform, 1),
        1.0
    );
    assert_eq!(
        transfers_for_each_write(Policy::Mirror, Pattern::Uniform, 1),
        2.0
    );
}

#[test]
fn a_stores_times_add_up_to_what_its_histogram_allows() {
    let mut world = full(Policy::Mirror, 2);
    assert_intact(&mut world);
    let report = world.store_report(world.store_ids()[0]);
    let sums = [
        (report.read_latency, report.total_read_us),
        (report.write_latency, report.total_write_us),
    ];
    for (histogram, sum) in sums {
        let tops = histogram.0.iter().enumerate().map(|(i, count)| count << i);
        let most: u64 = tops.sum();
        assert!((most / 2..most).contains(&sum), "{sum}: {histogram:?}");
    }
}
