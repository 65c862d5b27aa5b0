// SPDX-License-Identifier: MIT OR GPL-2.0

//! Faults and frees that take no lock of the device's.

use crate::*;
use rmp_proto::abi::Ailment;
use rmp_sim::{Op, Pattern, Rdma, DETECTION, MS};

fn read_at_random(world: &mut World, count: usize, depth: usize) -> u64 {
    let (slots, before) = (world.slots(Pattern::Uniform), world.report().shard_reads);
    world.drive(slots.take(count).map(Op::Read), depth);
    world.report().shard_reads - before
}

#[test]
fn shards_take_scattered_reads_and_leave_streams_to_the_prefetcher() {
    for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
        let mut world = full(policy, 5);
        for depth in [1, 32] {
            assert!(read_at_random(&mut world, 2000, depth) > 1900);
        }
        let before = world.report().shard_reads;
        for slot in 0..4096 {
            world.drive([Op::Read(slot)], 1);
            // A reader that took no time would outrun the link.
            world.run_for(20);
        }
        let report = world.report();
        assert!(report.shard_reads - before < 100);
        assert!(
            report.status.condition.prefetches.used > 3900,
            "{:?}",
            report.status.condition.prefetches
        );
        assert_eq!(report.status.condition.counters.reads, 4000 + 4096);
    }
}

#[test]
fn shards_take_the_misses_of_a_stream_that_outruns_its_prefetches() {
    let mut world = full(Policy::Parity, 5);
    world.drive((0..4096).map(Op::Read), 32);
    let report = world.report();
    let (prefetches, reads) = (report.status.condition.prefetches, report.shard_reads);
    assert!(prefetches.late > 0 && reads > 100, "{reads} {prefetches:?}");
    assert_eq!(reads + prefetches.used, 4096);
}

fn over_rdma(policy: Policy, donors: usize) -> World {
    let mut world = full(policy, donors);
    for id in world.store_ids() {
        world.store(id).path.rdma = Rdma::Works;
    }
    world.run_for(100 * MS);
    world
}

#[test]
fn shards_read_by_rdma_also_while_slabs_are_released() {
    for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
        let mut world = over_rdma(policy, 6);
        for depth in [1, 32] {
            assert!(read_at_random(&mut world, 2000, depth) > 1900);
        }
        world.store(0).draining = true;
        for _ in 0..100 {
            if world.store(0).held() > 0 {
                assert!(read_at_random(&mut world, 2000, 32) > 0);
            }
        }
        assert_eq!((world.store(0).held(), world.tally.disconnects), (0, 0));
        for id in world.store_ids() {
            let condition = world.store_condition(id);
            assert_eq!((condition.corrupt, condition.errors), (0, 0));
            assert_eq!(world.store(id).path.rdma, Rdma::Works);
        }
        assert_intact(&mut world);
    }
}

#[test]
fn a_shards_late_read_shows_the_pager_that_rdma_is_stuck() {
    let mut world = over_rdma(Policy::None, 1);
    assert!(read_at_random(&mut world, 100, 1) > 90);
    world.store(0).path.rdma = Rdma::Stuck;
    read_at_random(&mut world, 100, 8);
    assert_eq!(world.store(0).path.rdma, Rdma::Off);
    assert!(world.tally.longest_read < DETECTION);
    assert_eq!((world.tally.failed_reads, world.tally.disconnects), (0, 0));
}

#[test]
fn a_shards_pair_that_is_stuck_alone_is_replaced() {
    let mut world = over_rdma(Policy::None, 1);
    world.store(0).ignores = 1;
    assert!(read_at_random(&mut world, 2000, 1) < 1500);
    assert!(world.tally.longest_read < 50 * MS);
    world.run_for(3 * SECOND);
    assert!(read_at_random(&mut world, 2000, 1) > 1900);
    assert_eq!(world.store(0).path.rdma, Rdma::Works);
}

#[test]
fn a_donors_record_has_what_shards_have_read_from_it() {
    let mut world = full(Policy::None, 1);
    let (before, asked) = (world.store_report(0), world.store(0).reads);
    read_at_random(&mut world, 500, 1);
    world.run_for(100 * MS);
    let (after, asked) = (world.store_report(0), world.store(0).reads - asked);
    assert_eq!(
        after.status.condition.reads - before.status.condition.reads,
        asked
    );
    let messages = |it: &rmp_proto::abi::StoreReport| it.read_latency.0.iter().sum::<u64>();
    assert!(messages(&after) - messages(&before) >= 500);
}

#[test]
fn a_donor_that_fails_only_shards_reads_is_still_judged() {
    let mut world = full(Policy::Parity, 5);
    world.store(1).error_percent = 20;
    read_at_random(&mut world, 2000, 1);
    assert_eq!(world.store_report(1).ailment, Ailment::Errors);
    assert_eq!(world.tally.failed_reads, 0);
}

#[test]
fn a_read_whose_slot_changes_on_the_way_is_repeated() {
    let mut world = full(Policy::Mirror, 2);
    world.submit(Op::Read(77)).unwrap();
    // Its frame still has the page, and that passes its check.
    world.submit(Op::Free(77)).unwrap();
    world.wait_for_requests(0);
    assert_eq!((world.report().shard_reads, world.tally.reads), (0, 1));
    assert_eq!(world.tally.transfers[0], 1);
    assert_eq!(
        world
            .store_ids()
            .iter()
            .map(|&id| world.store_condition(id).corrupt)
            .sum::<u64>(),
        0
    );
}

#[test]
fn lazy_frees_take_effect_within_a_tick_and_erase_no_later_write() {
    let mut world = full(Policy::Parity, 5);
    world.frees_lazily = true;
    world.free(0..4096);
    assert_eq!(world.condition().census.protected, 4096);
    world.run_for(60 * MS);
    assert_eq!(world.condition().census.protected, 0);
    fill(&mut world);
    for slot in (0..4096).rev() {
        world.submit(Op::Free(slot)).unwrap();
    }
    world.write((0..4096).rev().step_by(2));
    world.run_for(SECOND);
    assert_eq!(world.condition().census.protected, 2048);
    assert_intact(&mut world);
}
