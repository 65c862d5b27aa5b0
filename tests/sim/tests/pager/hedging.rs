// SPDX-License-Identifier: MIT OR GPL-2.0

//! One donor falls behind, and callers hardly notice.

use crate::*;
use rmp_sim::{Op, Rdma, MS};

const REDUNDANT: [Policy; 2] = [Policy::Mirror, Policy::Parity];

/// Works on random slots for a while, with so many requests open.
fn work(world: &mut World, time: Micros, depth: usize, op: fn(u32) -> Op) {
    let (end, pages, mut rng) = (world.now() + time, world.pages(), world.rng.fork());
    let load = std::iter::repeat_with(move || op(rng.u32(..pages)));
    world.drive_while(load, depth, |world| world.now() < end);
}

/// A device on a quick network, which it has got used to.
fn warm(policy: Policy, rdma: Rdma) -> World {
    let mut world = full(policy, 5);
    for id in world.store_ids() {
        world.store(id).path.rdma = rdma;
    }
    work(&mut world, 50 * MS, 1, Op::Read);
    world.tally = Default::default();
    world
}

#[test]
fn reads_do_not_wait_for_a_donor_that_is_silent() {
    for (policy, rdma) in REDUNDANT
        .map(|it| [(it, Rdma::Off), (it, Rdma::Works)])
        .concat()
    {
        for depth in [1, 32] {
            let mut world = warm(policy, rdma);
            world.cut(0);
            work(&mut world, 300 * MS, depth, Op::Read);
            let (tally, hedges) = (&world.tally, world.report().hedges);
            assert!(tally.longest_read < 3 * MS, "{tally:?}");
            assert!(hedges.won > 0 && tally.disconnects == 0, "{hedges:?}");
            // The late replies now come, and must touch nothing.
            world.mend(0);
            assert_intact(&mut world);
        }
    }
}

#[test]
fn nor_for_one_that_has_become_slow() {
    for policy in REDUNDANT {
        let mut world = warm(policy, Rdma::Off);
        world.store(0).latency = 3 * MS;
        work(&mut world, SECOND, 1, Op::Read);
        assert!(world.tally.longest_read < 2 * MS, "{:?}", world.tally);
        assert_intact(&mut world);
    }
}

#[test]
fn writes_go_elsewhere_whichever_donor_is_silent() {
    for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
        let mut sent_again = 0;
        for (id, depth) in (0..5).flat_map(|id| [(id, 1), (id, 512)]) {
            let mut world = warm(policy, Rdma::Off);
            world.cut(id);
            // A device that is full has room in its tables for only so many new stripes.
            work(&mut world, 150 * MS, depth, |slot| Op::Write(slot / 4));
            let tally = &world.tally;
            assert!(
                tally.longest_write < 100 * MS,
                "{policy:?} {id} {depth}: {tally:?}"
            );
            assert_eq!((tally.unprotected_writes, tally.disconnects), (0, 0));
            sent_again += world.report().hedges.writes;
            world.mend(id);
            assert_intact(&mut world);
        }
        assert!(sent_again > 0);
    }
}

#[test]
fn next_to_nothing_is_hedged_while_all_are_well_or_all_are_silent() {
    let mut world = warm(Policy::Parity, Rdma::Off);
    work(&mut world, 100 * MS, 32, Op::Read);
    work(&mut world, 100 * MS, 512, Op::Write);
    // The simulator holds up a thread now and then.
    let before = world.report().hedges;
    assert!(before.started * 1000 < world.tally.reads && before.writes == 0);
    (0..5).for_each(|id| world.cut(id));
    for slot in 0..200 {
        world.submit(Op::Read(7 * slot)).unwrap();
        world.submit(Op::Write(2048 + slot)).unwrap();
    }
    world.run_for(300 * MS);
    // A read that is out alone cannot tell whose fault it is.
    let hedges = world.report().hedges;
    assert!(hedges.started <= before.started + 2 && hedges.writes == 0);
    (0..5).for_each(|id| world.mend(id));
    world.wait_for_requests(0);
    assert_intact(&mut world);
}

#[test]
fn a_read_that_is_only_a_little_late_still_beats_its_hedge() {
    let mut world = warm(Policy::Mirror, Rdma::Off);
    let home = world.pager.locate(0).unwrap();
    let (own, other) = (home.frame.unwrap(), home.sources().next().unwrap());
    world.cut(other.store);
    world.store(own.store).latency = 2 * MS;
    world.try_read(0).unwrap();
    world.wait_for_requests(0);
    let hedges = world.report().hedges;
    assert_eq!((hedges.started, hedges.won), (1, 0));
    assert!(world.tally.longest_read < 10 * MS);
    world.mend(other.store);
    assert_intact(&mut world);
}

#[test]
fn a_late_read_of_a_freed_page_blames_no_donor_for_a_row_that_a_rebuild_left_out() {
    let mut world = full(Policy::Parity, 6);
    work(&mut world, 50 * MS, 1, Op::Read);
    let home = world.pager.locate(0).unwrap();
    let own = home.frame.unwrap();
    let slots = Vec::from_iter((0..world.pages()).filter(|&slot| {
        let other = world.pager.locate(slot).unwrap();
        let mut frames = other.sources().chain(other.frame);
        frames.any(|it| (it.store, it.slab) == (own.store, own.slab))
    }));
    world.cut(own.store);
    world.remove(home.sources().next().unwrap().store);
    world.try_read(0).unwrap();
    world.run_for(MS / 50);
    world.free(slots);
    world.run_for(300 * MS);
    world.mend(own.store);
    world.wait_for_requests(0);
    for id in world.store_ids() {
        assert_eq!(world.store_condition(id).corrupt, 0);
    }
    assert_intact(&mut world);
}
