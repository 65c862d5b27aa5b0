// SPDX-License-Identifier: MIT OR GPL-2.0

//! Giving memory back to donors.

use crate::*;
use rmp_proto::control::Stopping;
use rmp_sim::{Op, Pattern, MS};

const POLICIES: [Policy; 3] = [Policy::None, Policy::Mirror, Policy::Parity];

/// Keeps a load up until `done`, and requires that the device stays healthy meanwhile.
#[track_caller]
fn beside_a_workload(world: &mut World, done: impl Fn(&mut World) -> bool) {
    let mut slots = world.slots(Pattern::Runs);
    world.run_until("the migration ends", 30 * SECOND, |world| {
        world.drive(
            slots
                .by_ref()
                .take(20)
                .flat_map(|slot| [Op::Read(slot), Op::Write(slot)]),
            8,
        );
        assert_eq!(world.condition().health, Health::Healthy);
        done(world)
    });
    assert_eq!(world.tally.no_room, 0);
    assert!(world.tally.longest_read.max(world.tally.longest_write) < 100 * MS);
}

#[test]
fn a_loaded_donor_gets_back_what_it_wants_and_little_more() {
    for policy in POLICIES {
        let mut world = full(policy, 6);
        let allowed = world.store(0).held() / 2;
        world.store(0).capacity = allowed;
        beside_a_workload(&mut world, |world| world.store(0).held() <= allowed);
        assert_intact(&mut world);
        assert!(
            world.store(0).held() + 3 >= allowed,
            "{policy:?}: {:?}",
            holdings(&mut world)
        );
    }
}

#[test]
fn a_drained_donor_can_be_removed_without_loss() {
    // With five donors, parity has to narrow its stripes.
    for (policy, donors) in [
        (Policy::None, 2),
        (Policy::Mirror, 3),
        (Policy::Parity, 6),
        (Policy::Parity, 5),
    ] {
        let mut world = full(policy, donors);
        world.pager.drain_store(1, true);
        beside_a_workload(&mut world, |world| world.pager.store_is_empty(1));
        world.remove(1);
        assert_eq!(world.condition().health, Health::Healthy);
        assert_intact(&mut world);
    }
}

#[test]
fn donors_can_be_restarted_one_after_another() {
    for policy in POLICIES {
        let mut world = full(policy, 5);
        for id in 0..5 {
            world.store(id).draining = true;
            beside_a_workload(&mut world, |world| world.store(id).held() == 0);
            world.kill(id);
            world.run_for(200 * MS);
            world.restart(id);
            world.run_for(SECOND);
        }
        assert_eq!(world.tally.doomed, 0);
        assert_intact(&mut world);
    }
}

#[test]
fn a_drain_with_nowhere_to_go_says_so_and_goes_on_later() {
    let mut world = cluster(settings(Policy::None, 1024), &[30, 4]);
    fill(&mut world);
    world.pager.drain_store(0, true);
    world.run_until("the drain is blocked", MINUTE, |world| {
        world.store_condition(0).drain_blocked
    });
    assert_intact(&mut world);
    world.store(1).capacity = 30;
    world.run_until("the donor is empty", MINUTE, |world| {
        world.store(0).held() == 0
    });
    assert!(!world.store_condition(0).drain_blocked);
    assert_intact(&mut world);
}

fn stop(world: &mut World, stopping: Stopping, time_left: Micros) {
    let stops_at = world.now() + time_left;
    let store = world.store(0);
    (store.draining, store.stopping, store.stops_at) = (true, stopping, stops_at);
}

#[test]
fn a_donor_that_stops_with_nowhere_for_its_pages_degrades_the_device() {
    for (policy, capacities) in [
        (Policy::None, &[30, 4][..]),
        (Policy::Mirror, &[30, 20, 4]),
        (Policy::Parity, &[12, 12, 12]),
    ] {
        for stopping in [Stopping::Yes, Stopping::Unknown, Stopping::No] {
            let mut world = cluster(settings(policy, 1024), capacities);
            fill(&mut world);
            assert_eq!(world.condition().health, Health::Healthy);
            stop(&mut world, stopping, 2 * MINUTE);
            world.run_for(10 * SECOND);
            let (device, donor) = (world.report(), world.store_report(0));
            assert!(donor.status.condition.drain_blocked, "{policy:?}");
            assert_eq!(donor.stranded, stopping != Stopping::No);
            assert_eq!((donor.stopping, donor.stops_in_ms / 2000), (stopping, 55));
            if donor.stranded {
                assert_eq!(device.status.condition.health, Health::Degraded);
                assert!(!device.survives_one_loss);
            }
            for domain in 7..9 {
                world.add(Store::donor(domain, 100));
            }
            world.run_until("it is empty", MINUTE, |world| world.store(0).held() == 0);
            wait_until_healthy(&mut world);
            assert_intact(&mut world);
        }
    }
}

#[test]
fn a_stop_with_room_elsewhere_is_a_danger_only_when_time_is_short() {
    let mut world = full(Policy::Parity, 6);
    stop(&mut world, Stopping::Yes, 2 * MINUTE);
    beside_a_workload(&mut world, |world| world.store(0).held() == 0);

    let mut world = full(Policy::Parity, 6);
    world.store(0).page_time = MS;
    stop(&mut world, Stopping::Yes, 10 * SECOND);
    world.run_until("the danger shows", 2 * SECOND, |world| {
        world.store_report(0).stranded && world.condition().health == Health::Degraded
    });
}

#[test]
fn slabs_go_back_within_30_seconds_of_their_pages_being_freed() {
    for (policy, columns, width) in [
        (Policy::None, 1, 1),
        (Policy::Mirror, 2, 1),
        (Policy::Parity, 5, 4),
    ] {
        // Keeping every seventh page leaves no stripe empty.
        for kept in [|_| false, |slot| slot < 2000, |slot| slot % 7 == 0] as [fn(u32) -> bool; 3] {
            let mut world = cluster(settings(policy, 16_384), &[200; 6]);
            fill(&mut world);
            world.free((0..16_384).filter(|slot| !kept(*slot)));
            let live = (0..16_384).filter(|slot| kept(*slot)).count() as u32;
            // The pages and their overflow, the reserve and an open stripe.
            let allowed = ((live * 5 / 4).div_ceil(64 * width) + 2) * columns;
            let took = world.run_until("slabs go back", 30 * SECOND, |world| {
                world.slabs_held() <= allowed
            });
            println!("{policy:?}, {live} pages left: {} ms", took / MS);
            assert_intact(&mut world);
            world.check_nothing_leaked();
        }
    }
}
