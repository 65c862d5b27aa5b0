// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which donors get new stripes.

use crate::*;
use rmp_proto::abi::StoreState;
use rmp_sim::MS;

#[test]
fn donors_get_slabs_in_proportion_to_their_offers() {
    let offers = [200, 200, 200, 200, 200, 200, 400, 400, 400, 400, 600, 600];
    for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
        let mut world = cluster(settings(policy, 32_768), &offers);
        fill(&mut world);
        let (held, total) = (holdings(&mut world), world.slabs_held());
        for (slabs, offer) in held.iter().zip(offers) {
            let share = f64::from(total * offer) / 4000.0;
            assert!(
                (f64::from(*slabs) / share - 1.0).abs() < 0.2,
                "{policy:?}: {held:?}"
            );
        }
    }
}

#[test]
fn unequal_donors_fill_without_stranding_space() {
    // The large donors must be in nearly every stripe for the space to be used.
    for (policy, offers, width) in [
        (Policy::Mirror, &[60, 30, 20, 10][..], 1),
        (Policy::Parity, &[40, 40, 40, 20, 20, 20, 10, 10][..], 4),
    ] {
        let mut world = cluster(
            Settings {
                strict: true,
                ..settings(policy, 16_384)
            },
            offers,
        );
        let promised = world.condition().room_pages;
        world.write(0..16_384);
        let ideal = u64::from(offers.iter().sum::<u32>() / (width + 1) * width * 64);
        let stored = world.tally.writes;
        println!(
            "{policy:?}: {stored} of {ideal} pages, {promised} promised, {:?}",
            holdings(&mut world)
        );
        assert!(stored >= ideal * 9 / 10);
        assert!(promised <= stored && promised >= stored * 7 / 10);
        assert_intact(&mut world);
    }
}

#[test]
fn a_new_donor_gets_used() {
    let mut world = cluster(settings(Policy::Parity, 8192), &[50; 5]);
    world.write(0..4096);
    let newcomer = world.add(Store::donor(9, 50));
    world.write(4096..8192);
    assert!(
        world.store(newcomer).held() >= 10,
        "{:?}",
        holdings(&mut world)
    );
}

#[test]
fn busy_and_slow_donors_get_no_stripes_while_others_have_room() {
    type Burden = fn(&mut Store);
    let burdens: [(StoreState, Burden); 2] = [
        (StoreState::Busy, |donor| donor.cpu_percent = 100),
        (StoreState::Slow, |donor| donor.latency = 20 * MS),
    ];
    for (state, burden) in burdens {
        let mut world = cluster(settings(Policy::Mirror, 4096), &[40, 40, 40, 100]);
        burden(world.store(3));
        world.run_for(10 * SECOND);
        assert_eq!(world.store_condition(3).state, state);
        let before = world.store(3).held();
        world.write(0..2048);
        assert!(
            world.store(3).held() <= before,
            "{state:?}: {:?}",
            holdings(&mut world)
        );
        // The other three cannot hold two copies of everything.
        fill(&mut world);
        assert!(world.store(3).held() > before);
        world.run_until("all is protected", MINUTE, |world| {
            world.condition().census.protected == 4096
        });
    }
}

#[test]
fn a_reserve_that_has_the_last_slab_of_a_well_donor_is_not_leased_over_and_over() {
    let mut world = cluster(settings(Policy::Parity, 1024), &[2, 20, 20, 20, 20]);
    (2..5).for_each(|id| world.store(id).cpu_percent = 100);
    world.run_for(10 * SECOND);
    world.write(0..1);
    world.run_for(SECOND);
    assert_eq!(world.store(0).held(), 2);
    let leases = world.tally.leases;
    world.run_for(5 * SECOND);
    assert_eq!(world.tally.leases, leases);
}

#[test]
fn reads_go_round_a_slow_donor() {
    for policy in [Policy::Mirror, Policy::Parity] {
        let mut world = full(policy, 5);
        world.store(0).latency = 20 * MS;
        world.run_for(10 * SECOND);
        world.tally = Default::default();
        assert_eq!(world.read_all(), 0);
        assert!(
            world.tally.longest_read < 10 * MS,
            "{policy:?}: {:?}",
            world.tally
        );
    }
}

#[test]
fn donors_in_one_domain_do_not_protect_each_other() {
    let mut world = cluster(settings(Policy::Parity, 1024), &[]);
    let machine = [(); 5].map(|()| world.add(Store::donor(0, 100)));
    fill(&mut world);
    assert_eq!(world.condition().census.unprotected, 1024);
    world.add(Store::donor(1, 100));
    wait_until_healthy(&mut world);
    machine.into_iter().for_each(|id| world.kill(id));
    assert_intact(&mut world);
}

#[test]
fn one_large_donor_among_many_gives_the_same_room_wherever_it_is_listed() {
    let room = |large: usize| {
        let mut capacities = [2; 70];
        capacities[large] = 1000;
        let world = cluster(settings(Policy::Mirror, 65_536), &capacities);
        world.condition().room_pages
    };
    // Each page needs a copy on one of the small donors, and a slab has 64.
    assert!((128 * 64..=138 * 64).contains(&room(0)), "{}", room(0));
    assert_eq!([31, 32, 69].map(room), [room(0); 3]);
}

#[test]
fn a_hundred_donors_share_the_load_and_the_rebuild() {
    let mut world = cluster(settings(Policy::Parity, 32_768), &[20; 100]);
    fill(&mut world);
    let held = holdings(&mut world);
    assert!(
        held.iter().all(|slabs| (3..=10).contains(slabs)),
        "{held:?}"
    );
    let victim = fullest(&mut world);
    world.kill(victim);
    world.run_for(SECOND);
    wait_until_healthy(&mut world);
    assert_intact(&mut world);
}
