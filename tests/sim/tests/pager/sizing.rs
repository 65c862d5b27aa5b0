// SPDX-License-Identifier: MIT OR GPL-2.0

//! A full device, on donors sized as docs/policies.md says, loses one while it is overwritten.

use crate::*;
use rmp_sim::{slabs_by_the_manual, Op, Pattern, MS};

fn sized(policy: Policy, pages: u32, slab_pages: u32, overflow_percent: u8) -> Settings {
    Settings {
        slab_pages,
        overflow_percent,
        ..settings(policy, pages)
    }
}

/// A full device on gigabit links, whose donors have so many times what the manual asks.
fn by_the_manual(settings: Settings, spares: usize, times: u32) -> World {
    let donors = if settings.policy == Policy::Parity {
        5
    } else {
        2
    };
    let slabs = times * slabs_by_the_manual(&settings, donors);
    let mut world = cluster(settings, &vec![slabs; donors as usize + spares]);
    for id in world.store_ids() {
        (world.store(id).latency, world.store(id).page_time) = (200, 35);
    }
    fill(&mut world);
    assert!(world.report().survives_one_loss);
    world
}

/// Cuts a donor off, and overwrites half of the device within its grace and a quarter after it.
#[track_caller]
fn overwrite_without_a_donor(world: &mut World, pattern: Pattern) {
    let (mut writes, pages) = (world.slots(pattern).map(Op::Write), world.pages() as usize);
    let start = world.now();
    world.cut(1);
    world.drive(writes.by_ref().take(pages / 2), 256);
    world.run_for((start + 10_600 * MS).saturating_sub(world.now()));
    world.drive(writes.take(pages / 4), 256);
    let tally = &world.tally;
    println!("{pattern:?}: {} ms", tally.longest_write / MS);
    assert!(
        tally.no_room == 0 && tally.longest_write <= SECOND,
        "{tally:?}"
    );
}

#[test]
fn writes_go_on_whatever_the_pattern() {
    use Pattern::{InOrder, Runs, Skewed, Uniform};
    for policy in [Policy::Parity, Policy::Mirror] {
        for pattern in [InOrder, Runs, Uniform, Skewed] {
            let mut world = by_the_manual(sized(policy, 8192, 64, 25), 0, 1);
            overwrite_without_a_donor(&mut world, pattern);
            assert_intact(&mut world);
        }
    }
}

#[test]
fn and_at_100_000_pages_in_default_slabs() {
    let mut world = by_the_manual(sized(Policy::Parity, 100_000, 4096, 25), 0, 1);
    overwrite_without_a_donor(&mut world, Pattern::Uniform);
}

/// On large donors it is the client's tables that run out, and no write may go unprotected.
#[test]
fn with_room_to_rebuild_the_device_is_healthy_again_without_the_donor() {
    for (policy, spares, times) in [
        (Policy::Parity, 1, 1),
        (Policy::Parity, 0, 4),
        (Policy::Mirror, 1, 1),
    ] {
        let mut world = by_the_manual(sized(policy, 16_384, 128, 0), spares, times);
        overwrite_without_a_donor(&mut world, Pattern::Uniform);
        assert!(times == 1 || world.tally.unprotected_writes == 0);
        wait_until_healthy(&mut world);
    }
}

#[test]
fn no_write_waits_for_a_whole_job() {
    let mut world = by_the_manual(sized(Policy::Mirror, 32_768, 4096, 0), 1, 1);
    // A slab takes two seconds to copy.
    for id in world.store_ids() {
        world.store(id).page_time = 500;
    }
    world.kill(1);
    let writes = world.slots(Pattern::Uniform).take(32_768);
    world.write(writes);
    assert!(world.condition().counters.repair_transfers > 4096);
    assert!(world.tally.longest_write < SECOND / 2, "{:?}", world.tally);
}

#[test]
fn the_device_is_healthy_again_once_the_donor_returns() {
    for (policy, overflow) in [
        (Policy::Parity, 0),
        (Policy::Parity, 10),
        (Policy::Mirror, 0),
    ] {
        for (pattern, empty) in [(Pattern::Uniform, false), (Pattern::Runs, true)] {
            let mut world = by_the_manual(sized(policy, 8192, 64, overflow), 0, 1);
            overwrite_without_a_donor(&mut world, pattern);
            if empty {
                world.power_off(1);
                world.restart(1);
            }
            world.mend(1);
            wait_until_healthy(&mut world);
            assert_intact(&mut world);
            world.check_nothing_leaked();
            world.kill(0);
            assert_eq!(world.read_all(), 0);
        }
    }
}

#[test]
fn stripes_that_were_narrowed_make_way_for_the_rest_of_the_device() {
    let settings = sized(Policy::Parity, 8192, 64, 0);
    let mut world = cluster(settings, &[slabs_by_the_manual(&settings, 5); 5]);
    world.write(0..6000);
    world.kill(1);
    world.run_for(20 * SECOND);
    assert_eq!(world.condition().census.protected, 6000);
    world.restart(1);
    world.run_until_quiet(10 * SECOND, 2 * MINUTE);
    fill(&mut world);
    assert_eq!(world.condition().census.protected, 8192);
}

/// A burst spreads a few pages over every column that the tables have, all on two donors.
#[test]
fn a_write_does_not_fail_because_closed_stripes_fill_the_tables() {
    type Fault = fn(&mut World, StoreId);
    let faults: [Fault; 2] = [|world, id| world.store(id).error_percent = 100, World::cut];
    for fault in faults {
        let settings = Settings {
            grace_ms: 300,
            ..settings(Policy::Mirror, 224)
        };
        let mut world = cluster(settings, &[20, 20]);
        world.drive(
            (0..224).flat_map(|slot| [slot, 0, 0, 0]).map(Op::Write),
            1000,
        );
        world.add(Store::donor(2, 20));
        world.run_for(2 * SECOND);
        (0..2).for_each(|id| fault(&mut world, id));
        (0..224).for_each(|slot| world.submit(Op::Write(slot)).unwrap());
        world.run_for(10 * SECOND);
        for id in 0..2 {
            world.store(id).error_percent = 0;
            world.mend(id);
        }
        world.wait_for_requests(0);
        assert_eq!(world.tally.no_room, 0);
    }
}
