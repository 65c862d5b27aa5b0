// SPDX-License-Identifier: MIT OR GPL-2.0

//! Giving memory back to donors.

use crate::*;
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
