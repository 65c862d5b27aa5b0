// SPDX-License-Identifier: MIT OR GPL-2.0

//! How long callers wait when donors stop answering.

use crate::*;
use rmp_sim::{Op, Pattern, MS};

/// Silences a donor in mid-flow, and keeps the load up until well after the grace period.
fn longest_wait(world: &mut World, victim: StoreId, pattern: Pattern, reads_in_ten: u8) -> Micros {
    let mut rng = world.rng.fork();
    let mut ops = world
        .slots(pattern)
        .map(|slot| match rng.u8(..10) < reads_in_ten {
            true => Op::Read(slot),
            false => Op::Write(slot),
        });
    world.drive(ops.by_ref().take(8000), 32);
    world.tally = Default::default();
    for op in ops.by_ref().take(32) {
        world.submit(op).unwrap();
    }
    world.run_for(100);
    world.cut(victim);
    let end = world.now() + 13 * SECOND;
    while world.now() < end {
        world.drive(ops.by_ref().take(256), 32);
        world.run_for(100 * MS);
    }
    assert!(world.tally.disconnects > 0);
    assert_eq!(
        world.tally.no_room + world.tally.failed_writes + world.tally.failed_reads,
        0
    );
    world.tally.longest_read.max(world.tally.longest_write)
}

#[test]
fn nobody_waits_over_a_second_for_a_silent_donor() {
    for (policy, donors) in [
        (Policy::Parity, 5),
        (Policy::Parity, 6),
        (Policy::Mirror, 2),
        (Policy::Mirror, 3),
    ] {
        for victim in 0..donors {
            let wait = longest_wait(
                &mut full(policy, donors),
                victim as StoreId,
                Pattern::Runs,
                5,
            );
            println!("{policy:?}, donor {victim} of {donors}: {} ms", wait / MS);
            assert!(wait <= SECOND);
        }
    }
}

#[test]
fn nor_while_a_full_device_is_overwritten_on_donors_with_nothing_to_spare() {
    for pattern in [Pattern::InOrder, Pattern::Runs, Pattern::Uniform] {
        // 16 stripes for the pages, 4 of overflow, and 2 more.
        let mut world = cluster(settings(Policy::Parity, 4096), &[22; 5]);
        fill(&mut world);
        let wait = longest_wait(&mut world, 2, pattern, 0);
        println!("{pattern:?}: {} ms", wait / MS);
        assert!(wait <= SECOND);
        assert_eq!(world.read_all(), 0);
    }
}

#[test]
fn a_donor_that_was_only_cut_off_keeps_its_pages() {
    let mut world = full(Policy::Parity, 6);
    let before = holdings(&mut world);
    world.cut(1);
    world.run_for(5 * SECOND);
    assert_eq!(world.condition().health, Health::Degraded);
    world.mend(1);
    wait_until_healthy(&mut world);
    assert!(world.store(1).held() >= before[1] - 1);
    assert!(world.condition().counters.repair_transfers < 64);
    assert_intact(&mut world);
}

/// The longest message would take 20 s, and the queue for a link longer still.
#[test]
fn a_very_slow_link_is_used_at_its_own_pace() {
    const PAGE_TIME: Micros = 160 * MS;
    for (policy, donors, each) in [(Policy::None, 1, 512), (Policy::Parity, 3, 256)] {
        let mut world = full(policy, donors);
        for id in world.store_ids() {
            (world.store(id).page_time, world.store(id).gathers) = (PAGE_TIME, true);
        }
        let start = world.now();
        world.drive((0..512).map(Op::Write), 256);
        let (took, outages) = (world.now() - start, world.tally.disconnects);
        println!("{policy:?}: {} s, {outages} outages", took / SECOND);
        assert!(took < 2 * each * PAGE_TIME && outages <= 3 * donors as u64);

        for id in world.store_ids() {
            world.store(id).page_time = 4;
        }
        world.run_until_quiet(SECOND, MINUTE);
        world.run_until("messages are long again", 5 * SECOND, |world| {
            world.write(0..64);
            world.pager.message_pages(0) == rmp_proto::data::MAX_PAGES
        });
        assert_intact(&mut world);
    }
}

#[test]
fn a_transfer_that_others_overtake_for_ever_is_repeated() {
    let mut world = full(Policy::Parity, 5);
    world.store(0).ignores = 1;
    for _ in 0..20 {
        // These go straight to the pager.
        (0..64).for_each(|n| world.try_read(n * 61).unwrap());
        world.run_for(100 * MS);
    }
    world.wait_for_requests(0);
    let tally = &world.tally;
    assert!(
        tally.longest_read <= SECOND && tally.disconnects == 1,
        "{tally:?}"
    );
    assert_intact(&mut world);
}

#[test]
fn so_is_one_in_a_shards_queue() {
    for policy in [Policy::None, Policy::Parity] {
        let mut world = full(policy, 5);
        world.store(0).ignores = 1;
        let (end, pages, mut rng) = (world.now() + SECOND, world.pages(), world.rng.fork());
        let reads = std::iter::repeat_with(move || Op::Read(rng.u32(..pages)));
        world.drive_while(reads, 64, |world| world.now() < end);
        world.wait_for_requests(0);
        let tally = &world.tally;
        assert!(
            tally.longest_read < 300 * MS && tally.disconnects == 0,
            "{tally:?}"
        );
        assert_intact(&mut world);
    }
}

#[test]
fn reads_wait_for_two_unreachable_donors() {
    let mut world = full(Policy::Parity, 5);
    world.cut(0);
    world.cut(1);
    (0..64).for_each(|slot| world.submit(Op::Read(slot)).unwrap());
    world.run_for(5 * MINUTE);
    let condition = world.condition();
    assert!(world.open_requests() > 0);
    assert_eq!(condition.waiting as usize, world.open_requests());
    assert_eq!(
        (condition.health, condition.census.lost),
        (Health::Stalled, 0)
    );
    world.mend(1);
    world.wait_for_requests(0);
    assert_intact(&mut world);
}

#[test]
fn giving_up_bounds_the_wait_and_loses_nothing() {
    let settings = Settings {
        give_up_ms: 3000,
        ..settings(Policy::None, 1024)
    };
    let mut world = cluster(settings, &[100]);
    fill(&mut world);
    world.cut(0);
    world.drive([Op::Read(0), Op::Write(1)], 2);
    assert_eq!(
        (world.tally.failed_reads, world.tally.failed_writes),
        (1, 1)
    );
    assert!(world.tally.longest_read.max(world.tally.longest_write) < 4 * SECOND);
    world.mend(0);
    wait_until_healthy(&mut world);
    assert_eq!(world.read_all(), 0);
}

#[test]
fn a_strict_device_fails_writes_that_it_cannot_protect() {
    for strict in [false, true] {
        let mut world = cluster(
            Settings {
                strict,
                ..settings(Policy::Mirror, 256)
            },
            &[20, 20],
        );
        fill(&mut world);
        world.kill(0);
        world.run_for(SECOND);
        world.write(0..100);
        let outcomes = (world.tally.no_room, world.tally.unprotected_writes);
        assert_eq!(outcomes, if strict { (100, 0) } else { (0, 100) });
        world.restart(0);
        wait_until_healthy(&mut world);
        assert_intact(&mut world);
    }
}
