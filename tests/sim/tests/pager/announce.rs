// SPDX-License-Identifier: MIT OR GPL-2.0

//! Slots that a program has announced.

use crate::*;
use rmp_pager::Location;
use rmp_proto::abi::StoreState;
use rmp_sim::MS;

/// Every page is on the disk, and donors have just turned up with room for so many slabs each.
fn on_disk(policy: Policy, donors: &[u32]) -> (World, StoreId) {
    let mut world = cluster(settings(policy, 4096), &[]);
    let disk = world.add(Store::disk(100));
    world.run_for(SECOND);
    fill(&mut world);
    (world.store(disk).latency, world.store(disk).page_time) = (5 * MS, 1);
    for (domain, &capacity) in (0..).zip(donors) {
        world.add(Store::donor(domain, capacity));
    }
    world.run_until("the donors are up", MINUTE, |world| {
        let mut ids = world.store_ids().into_iter();
        ids.all(|id| world.store_condition(id).state == StoreState::Up)
    });
    (world, disk)
}

fn announce(world: &mut World, slots: &[u32]) -> u32 {
    let accepted = world.pager.announce(slots);
    world.after_call();
    accepted
}

fn home(world: &World, slot: u32) -> rmp_pager::StoreFrame {
    world
        .pager
        .locate(slot)
        .and_then(|Location { frame, .. }| frame)
        .unwrap()
}

#[test]
fn announced_pages_leave_the_disk_first_and_eight_at_a_time() {
    for (policy, donors) in [
        (Policy::None, 1),
        (Policy::Mirror, 1),
        (Policy::Parity, 5),
        (Policy::WriteThrough, 1),
    ] {
        let (mut world, disk) = on_disk(policy, &vec![100; donors]);
        let slots: Vec<_> = (0..4096)
            .step_by(31)
            .filter(|&slot| home(&world, slot).store == disk)
            .collect();
        let left = |world: &World| {
            slots
                .iter()
                .filter(|&&slot| home(world, slot).store == disk)
                .count()
        };
        assert_eq!(announce(&mut world, &slots) as usize, slots.len());
        world.run_for(25 * MS);
        assert!(left(&world) >= slots.len() - 2 * 8 - 8, "{policy:?}");
        world.run_until("they have left", SECOND, |world| left(world) == 0);
        let others = world.condition().census.disk_only;
        assert!(others > 1000, "{policy:?} has left only {others}");
        assert_intact(&mut world);
    }
}

#[test]
fn a_write_or_a_free_during_a_lift_wins() {
    for delay in (0..12).map(|step| step * MS) {
        let (mut world, _) = on_disk(Policy::Parity, &[100; 5]);
        let slots = Vec::from_iter(2000..2016);
        announce(&mut world, &[&slots[..], &slots[..]].concat());
        world.run_for(delay);
        world.free(2000..2004);
        world.write(2004..2012);
        world.run_for(100 * MS);
        world.check_all();
        assert_eq!(world.condition().census.unprotected, 0);
    }
}

#[test]
fn nothing_moves_without_room_or_for_slots_that_hold_nothing() {
    let (mut world, disk) = on_disk(Policy::None, &[]);
    world.free(0..1);
    assert_eq!(announce(&mut world, &[0, 1, 4096, u32::MAX]), 0);
    world.run_for(SECOND);
    assert_eq!(world.store(disk).reads, 0);
}

#[test]
fn only_donors_that_have_spilled_are_told_and_in_order() {
    let mut world = full(Policy::Parity, 5);
    let slots: Vec<_> = (0..4096).step_by(7).collect();
    assert_eq!(announce(&mut world, &slots), 0);
    world.store(2).spilled = true;
    world.run_for(SECOND);
    let homes = slots.iter().map(|&slot| home(&world, slot));
    let expected: Vec<_> = homes
        .filter(|frame| frame.store == 2)
        .map(|frame| (frame.slab, frame.row))
        .collect();
    assert_eq!(announce(&mut world, &slots) as usize, expected.len());
    world.run_for(10 * MS);
    assert!(expected.len() > 50 && world.store(2).announced == expected);
    assert!(world.store(1).announced.is_empty());
}

#[test]
fn a_flood_is_cut_short_and_a_dead_donor_does_not_keep_the_backlog() {
    let mut world = full(Policy::Mirror, 2);
    (0..2).for_each(|id| world.store(id).spilled = true);
    world.run_for(SECOND);
    let slots = Vec::from_iter(0..4096);
    assert_eq!(world.pager.announce(&slots), 1024);
    world.kill(0);
    world.run_for(SECOND);
    assert_eq!(announce(&mut world, &slots), 1024);
}
