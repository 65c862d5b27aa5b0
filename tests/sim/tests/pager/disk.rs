// SPDX-License-Identifier: MIT OR GPL-2.0

//! The fallback disk, and running out of room.

use crate::*;
use rmp_proto::abi::DiskReason;
use rmp_sim::{Pattern, MS};

fn with_disk(policy: Policy, donors: &[u32]) -> (World, StoreId) {
    let mut world = cluster(settings(policy, 4096), donors);
    let disk = world.add(Store::disk(100));
    world.run_for(SECOND);
    (world, disk)
}

#[track_caller]
fn assert_disk_empties(world: &mut World) {
    world.run_until("the disk is empty", MINUTE, |world| {
        world.condition().pages_on_disk == 0
    });
    assert_intact(world);
    let condition = world.condition();
    assert_eq!(
        (condition.health, condition.disk_reason),
        (Health::Healthy, DiskReason::None)
    );
}

#[test]
fn the_disk_is_not_written_while_donors_have_room() {
    let (mut world, disk) = with_disk(Policy::Parity, &[50; 5]);
    fill(&mut world);
    fill(&mut world);
    assert_eq!(world.store(disk).writes, 0);
}

#[test]
fn pages_go_to_the_disk_when_donors_are_full_and_come_back() {
    for (policy, donors) in [(Policy::None, 1), (Policy::Mirror, 2), (Policy::Parity, 5)] {
        let (mut world, _) = with_disk(policy, &vec![8; donors]);
        assert!(world.condition().room_pages < 4096);
        fill(&mut world);
        let condition = world.condition();
        assert!(condition.pages_on_disk >= 2048, "{condition:?}");
        assert_eq!(condition.disk_reason, DiskReason::DonorsFull);
        assert_eq!(world.tally.unprotected_writes, 0);
        assert_intact(&mut world);
        for domain in 0..donors as u64 {
            world.add(Store::donor(10 + domain, 100));
        }
        assert_disk_empties(&mut world);
    }
}

#[test]
fn pages_go_to_the_disk_when_donors_are_gone_and_come_back() {
    let (mut world, _) = with_disk(Policy::Parity, &[50; 5]);
    (0..5).for_each(|id| world.cut(id));
    fill(&mut world);
    assert!(world.tally.longest_write <= SECOND);
    let condition = world.condition();
    assert_eq!(
        (condition.census.disk_only, condition.disk_reason),
        (4096, DiskReason::DonorsGone)
    );
    (0..5).for_each(|id| world.mend(id));
    assert_disk_empties(&mut world);
}

#[test]
fn pages_go_to_the_disk_when_the_network_is_slower_and_come_back() {
    let (mut world, _) = with_disk(Policy::Parity, &[50; 5]);
    (0..5).for_each(|id| world.store(id).latency = 30 * MS);
    world.run_for(10 * SECOND);
    fill(&mut world);
    let condition = world.condition();
    assert_eq!(
        (condition.pages_on_disk, condition.disk_reason),
        (4096, DiskReason::DonorsSlow)
    );
    (0..5).for_each(|id| world.store(id).latency = 50);
    assert_disk_empties(&mut world);
}

#[test]
fn the_last_donor_is_paired_with_the_disk() {
    let (mut world, _) = with_disk(Policy::Mirror, &[100, 100]);
    fill(&mut world);
    world.kill(0);
    world.run_for(SECOND);
    world.run_until("pages are protected", MINUTE, |world| {
        world.condition().census.protected == 4096
    });
    world.kill(1);
    assert_intact(&mut world);
}

#[test]
fn donors_that_want_everything_back_are_drained_to_the_disk() {
    for policy in [Policy::None, Policy::Parity, Policy::WriteThrough] {
        let (mut world, disk) = with_disk(policy, &[50; 5]);
        fill(&mut world);
        (0..5).for_each(|id| world.store(id).capacity = 0);
        world.run_until("the donors are empty", MINUTE, |world| {
            world.slabs_held() == world.store(disk).held()
        });
        assert_eq!(world.condition().census.disk_only, 4096);
        assert_intact(&mut world);
    }
}

#[test]
fn write_through_reads_from_memory_and_outlives_every_donor() {
    let (mut world, disk) = with_disk(Policy::WriteThrough, &[50; 3]);
    fill(&mut world);
    assert_eq!(world.condition().disk_reason, DiskReason::Policy);
    assert_eq!(world.read_all(), 0);
    assert_eq!(
        (world.store(disk).writes, world.store(disk).reads),
        (4096, 0)
    );
    (0..3).for_each(|id| world.power_off(id));
    assert_eq!(world.read_all(), 0);
    fill(&mut world);
    assert!(world.tally.longest_read.max(world.tally.longest_write) <= SECOND);
    (0..3).for_each(|id| world.restart(id));
    world.run_until("pages are in memory again", MINUTE, |world| {
        world.condition().census.protected == 4096
    });
    let before = world.store(disk).reads;
    assert_intact(&mut world);
    assert_eq!(world.store(disk).reads, before);
}

#[test]
fn a_disk_error_is_never_reported_as_success() {
    let (mut world, disk) = with_disk(Policy::Parity, &[]);
    fill(&mut world);
    world.store(disk).error_percent = 100;
    world.tally = Default::default();
    world.write(0..100);
    world.drive((100..200).map(rmp_sim::Op::Read), 32);
    assert_eq!((world.tally.writes, world.tally.reads), (0, 0));
    world.store(disk).error_percent = 0;
    assert_eq!(world.read_all(), 0);
}

#[test]
fn with_no_room_anywhere_writes_fail_at_once_and_nothing_is_lost() {
    for policy in [
        Policy::None,
        Policy::Mirror,
        Policy::Parity,
        Policy::WriteThrough,
    ] {
        let mut world = cluster(settings(policy, 4096), &[6; 5]);
        world.add(Store::disk(6));
        world.write(0..4096);
        let slots = world.slots(Pattern::Runs).take(4096);
        world.write(slots);
        assert!(
            world.tally.no_room > 0 && world.tally.longest_write <= SECOND,
            "{:?}",
            world.tally
        );
        assert_eq!(world.condition().room_pages, 0);
        assert_intact(&mut world);
        world.free(0..4096);
        world.tally = Default::default();
        world.write(0..200);
        assert_eq!(world.tally.writes, 200);
    }
}
