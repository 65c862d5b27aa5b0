// SPDX-License-Identifier: MIT OR GPL-2.0

//! Rebuilding, scrubbing, and what is lost when too much goes at once.

use crate::*;
use rmp_pager::Survey;
use rmp_proto::abi::Activity;
use rmp_sim::{Damage, Op, Pattern, MS};

fn lose(world: &mut World, victim: StoreId) {
    world.kill(victim);
    world.run_for(SECOND);
    assert_eq!(world.condition().health, Health::Degraded);
}

#[test]
fn a_dead_donor_is_rebuilt_on_a_spare_after_the_grace_period() {
    for (policy, donors, width) in [(Policy::Parity, 6, 4), (Policy::Mirror, 3, 1)] {
        let mut world = full(policy, donors);
        lose(&mut world, 0);
        world.run_for(8 * SECOND);
        assert!(world.condition().counters.repair_transfers < 64);
        assert!(wait_until_healthy(&mut world) < 5 * SECOND);
        let condition = world.condition();
        assert_eq!(
            (condition.census.protected, condition.data_width),
            (4096, width)
        );
        lose(&mut world, 1);
        assert_intact(&mut world);
    }
}

#[test]
fn a_donor_that_restarts_empty_is_rebuilt_without_waiting() {
    let mut world = full(Policy::Parity, 5);
    lose(&mut world, 3);
    world.restart(3);
    assert!(wait_until_healthy(&mut world) < 5 * SECOND);
    assert_eq!(world.store_condition(3).restarts, 1);
    assert_intact(&mut world);
}

#[test]
fn stripes_narrow_as_donors_go_and_widen_when_they_return() {
    let mut world = full(Policy::Parity, 5);
    let wide = world.slabs_held();
    for (victim, width) in [(0, 3), (1, 2), (2, 1)] {
        lose(&mut world, victim);
        wait_until_healthy(&mut world);
        let condition = world.condition();
        assert_eq!(
            (condition.census.protected, condition.data_width),
            (4096, width)
        );
    }
    assert!(world.slabs_held() >= 128);
    (0..3).for_each(|id| world.restart(id));
    world.run_until("stripes are wide again", 2 * MINUTE, |world| {
        world.slabs_held() <= wide + 10
    });
    assert_eq!(world.condition().data_width, 4);
    assert_intact(&mut world);
}

#[test]
fn narrowing_that_does_not_fit_loses_nothing_and_comes_to_rest() {
    let mut world = cluster(settings(Policy::Parity, 4096), &[18; 5]);
    fill(&mut world);
    lose(&mut world, 0);
    world.run_for(20 * SECOND);
    assert_intact(&mut world);
    assert_eq!(world.condition().health, Health::Degraded);
    world.add(Store::donor(9, 18));
    wait_until_healthy(&mut world);
    assert_intact(&mut world);
}

#[test]
fn a_donor_is_expendable_only_while_its_pages_can_be_read_elsewhere() {
    let is_expendable = |world: &World, id| {
        rmp_pager::is_expendable(id, |survey| world.condition_from(survey).census)
    };
    for (policy, donors) in [(Policy::None, 2), (Policy::Mirror, 2), (Policy::Parity, 5)] {
        let mut world = full(policy, donors);
        world.kill(0);
        world.run_for(SECOND);
        assert_eq!(is_expendable(&world, 0), policy != Policy::None);
        world.kill(1);
        world.run_for(SECOND);
        assert!(!is_expendable(&world, 0) && !is_expendable(&world, 1));
    }
}

#[test]
fn two_losses_take_exactly_the_pages_that_needed_both() {
    for (policy, donors) in [
        (Policy::Parity, 5),
        (Policy::Parity, 8),
        (Policy::Mirror, 3),
    ] {
        let mut world = full(policy, donors);
        let slots = world.slots(Pattern::Runs).take(3000);
        world.write(slots);
        world.free(100..300);
        world.run_for(SECOND);
        world.kill(0);
        world.kill(1);
        // The simulator has counted, from the bytes that are left, the pages that are truly gone.
        let gone = world.tally.doomed;
        assert!(gone > 0 && gone < 2100);
        world.run_for(SECOND);
        assert_eq!(world.condition().census.unreachable, gone);
        world.remove(0);
        assert_eq!(world.condition().census.lost, 0);
        assert_eq!(world.condition_from(Survey::without(1)).census.lost, gone);
        world.remove(1);
        assert_eq!(world.read_all(), gone);
        world.run_until_quiet(3 * SECOND, MINUTE);
        let condition = world.condition();
        assert_eq!(
            (condition.health, condition.census.lost),
            (Health::DataLost, gone)
        );
        assert_eq!(condition.counters.lost, gone);
        fill(&mut world);
        assert_eq!(world.read_all(), 0);
        assert_eq!(world.condition().counters.lost, gone);
    }
}

#[test]
fn altered_frames_are_healed_by_reads_and_by_a_scrub() {
    for policy in [Policy::Parity, Policy::Mirror] {
        let mut world = full(policy, 5);
        let locations = (0..4096).map(|slot| world.pager.locate(slot).unwrap());
        let mut frames: Vec<_> = locations
            .flat_map(|at| at.sources().chain(at.frame).collect::<Vec<_>>())
            .collect();
        frames.retain(|frame| frame.store == 2 && frame.row % 8 == 0);
        frames.sort_by_key(|frame| (frame.slab, frame.row));
        frames.dedup();
        frames
            .iter()
            .for_each(|frame| world.spoil(*frame, Damage::Flipped));
        assert_eq!(world.read_all(), 0);
        world.run_for(SECOND);
        assert!(world.condition().counters.healed > 0);
        world.pager.scrub();
        world.run_until("the scrub ends", MINUTE, |world| {
            world.condition().scrub_left == 0
        });
        wait_until_healthy(&mut world);
        assert_eq!(world.pages_on_damage(), 0);
        assert!(world.store_condition(2).corrupt >= frames.len() as u64);
        assert_eq!(world.store_condition(1).corrupt, 0);
        lose(&mut world, 1);
        assert_intact(&mut world);
    }
}

/// A rebuild that has just begun, on links so thin that it takes a while.
fn slow_rebuild() -> World {
    let mut world = full(Policy::Parity, 6);
    for id in world.store_ids() {
        world.store(id).page_time = MS;
    }
    world.kill(0);
    world.run_until("the rebuild starts", MINUTE, |world| {
        world.condition().counters.repair_transfers > 64
    });
    world.tally = Default::default();
    world
}

#[test]
fn reads_never_queue_behind_repair() {
    let mut world = slow_rebuild();
    let reads = world.slots(Pattern::Uniform).take(100).map(Op::Read);
    world.drive(reads, 1);
    let condition = world.condition();
    assert_eq!(condition.activity, Activity::Rebuilding);
    assert!(condition.work_done > 0 && condition.work_left > 0);
    // A reconstruction fetches four frames, and at worst does so one after another.
    assert!(world.tally.longest_read < 6 * MS, "{:?}", world.tally);
}

#[test]
fn repair_is_not_starved_by_callers_nor_they_by_it() {
    let alone = wait_until_healthy(&mut slow_rebuild());
    let mut world = slow_rebuild();
    let start = world.now();
    // Only a few slots are written, so that the load does not do the rebuild's work for it.
    let load = (0..).map(|count| {
        if count % 2 == 0 {
            Op::Write(count / 2 % 256)
        } else {
            Op::Read(count % 4096)
        }
    });
    let mut count = 0;
    world.drive_while(load, 512, |world| {
        count += 1;
        assert!(world.now() - start < 20 * alone, "the rebuild is starved");
        count % 1000 != 0 || world.condition().health != Health::Healthy
    });
    println!(
        "alone {} ms, under load {} ms",
        alone / MS,
        (world.now() - start) / MS
    );
    assert!(world.tally.longest_write < SECOND, "{:?}", world.tally);
}
