// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fetching ahead. The simulator itself checks that no read gets a stale page.

use crate::*;
use rmp_pager::{Lane, CACHE};
use rmp_proto::abi::Prefetches;
use rmp_sim::{Op, Pattern, MS};

/// Reads slots with time to think between them, and returns the device's counts.
fn scan(world: &mut World, slots: impl IntoIterator<Item = u32>) -> Prefetches {
    for slot in slots {
        world.drive([Op::Read(slot)], 1);
        world.run_for(50);
    }
    let counts = world.condition().prefetches;
    let cached = counts.issued - counts.used - counts.late - counts.unused;
    assert!(cached <= CACHE as u64, "{counts:?}");
    counts
}

#[test]
fn streams_are_followed_in_any_direction_and_at_any_stride() {
    let interleaved = (0..500).flat_map(|step| [step, 2000 - step, 2300 + 3 * step]);
    let with_strays = (0..1000).map(|step| 2 * step + if step % 6 == 5 { 81 } else { 0 });
    let scans: [(Vec<u32>, u64); 5] = [
        ((0..1000).collect(), 95),
        ((0..1000).rev().collect(), 95),
        ((0..4096).step_by(10).collect(), 90),
        (interleaved.collect(), 95),
        (with_strays.collect(), 75),
    ];
    for (slots, percent) in scans {
        let reads = slots.len() as u64;
        let counts = scan(&mut full(Policy::Parity, 5), slots);
        assert!(
            counts.used * 100 >= reads * percent,
            "{counts:?} of {reads}"
        );
    }
}

#[test]
fn sixty_four_streams_are_followed_at_once() {
    let mut world = cluster(settings(Policy::Parity, 32_768), &[300; 5]);
    fill(&mut world);
    let turns = (0..200).flat_map(|step| (0..64).map(move |stream| 512 * stream + step));
    let counts = scan(&mut world, turns);
    assert!(counts.used > 64 * 190, "{counts:?}");
}

#[test]
fn it_switches_off_when_pages_go_unused_and_on_again() {
    // It is large, so that runs seldom meet by chance.
    let mut world = cluster(settings(Policy::None, 65_536), &[2000]);
    fill(&mut world);
    let random = world.slots(Pattern::Uniform).take(2000);
    assert_eq!(scan(&mut world, random).issued, 0);
    let mut short_runs = world
        .slots(Pattern::Uniform)
        .flat_map(|first| (first..65_536).take(8));
    let wasted = scan(&mut world, short_runs.by_ref().take(2000));
    assert!(wasted.unused > 0);
    let before = scan(&mut world, short_runs.take(4000));
    assert!(before.issued - wasted.issued < 40, "{before:?}");
    assert!(scan(&mut world, 0..4000).used - before.used > 3000);
}

#[test]
fn writes_and_frees_reach_pages_that_are_cached_or_on_their_way() {
    for settle in [0, MS] {
        let mut world = full(Policy::Mirror, 2);
        scan(&mut world, 0..200);
        world.drive((200..250).map(Op::Read), 50);
        world.run_for(settle);
        world.free(250..260);
        world.write(260..300);
        assert!(scan(&mut world, 250..400).unused >= 50);
    }
}

#[test]
fn a_page_that_is_pushed_out_and_then_wanted_counts_as_harm() {
    let mut world = full(Policy::None, 1);
    assert_eq!(scan(&mut world, 0..300).harmful, 0);
    let mut next = 2000;
    // A shard takes a stream's first reads, which the cache never hears of.
    while scan(&mut world, [next]).unused < 4 {
        next += 1;
    }
    let counts = scan(&mut world, 300..428);
    assert!((1..=counts.unused).contains(&counts.harmful), "{counts:?}");
}

#[test]
fn faults_keep_their_lane_to_themselves() {
    let mut world = full(Policy::None, 1);
    world.tally = Default::default();
    let counts = scan(&mut world, 0..1000);
    world.run_for(MS);
    assert_eq!(
        world.tally.transfers[Lane::Fault as usize],
        1000 - counts.used
    );
    assert_eq!(world.tally.transfers[Lane::Bulk as usize], counts.issued);
}

#[test]
fn it_can_be_turned_off() {
    let mut world = cluster(
        Settings {
            no_prefetch: true,
            ..settings(Policy::None, 512)
        },
        &[100],
    );
    fill(&mut world);
    assert_eq!(scan(&mut world, 0..512).issued, 0);
}

#[test]
fn no_amount_of_waste_keeps_a_long_stream_from_being_followed() {
    let mut world = full(Policy::None, 1);
    for first in (0..4000).step_by(400) {
        scan(&mut world, first..first + 200);
        world.free(first + 200..first + 400);
    }
    let before = world.condition().prefetches.used;
    assert!(scan(&mut world, 0..200).used - before > 150);
}
