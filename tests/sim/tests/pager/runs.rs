// SPDX-License-Identifier: MIT OR GPL-2.0

//! Neighbouring slots are written as one operation, which comes apart when anything goes wrong.

use crate::*;
use rmp_pager::RUN;
use rmp_sim::{Op, MS};
use std::ops::Range;

const BIO: u32 = 128;

/// A device with room for a bio in the stripe that it is filling.
fn begun() -> World {
    let mut world = cluster(settings(Policy::Parity, 4096), &[200; 6]);
    world.write(0..32);
    world.run_for(SECOND);
    world.tally = Default::default();
    world
}

/// Gives the pager all of the writes at once, as the driver does with a bio.
fn submit(world: &mut World, slots: Range<u32>) {
    slots.for_each(|slot| world.submit(Op::Write(slot)).unwrap());
}

fn store_of(world: &World, slot: u32) -> StoreId {
    world.pager.locate(slot).unwrap().frame.unwrap().store
}

#[test]
fn a_bio_takes_one_operation_for_each_run() {
    let mut world = begun();
    submit(&mut world, 32..32 + BIO);
    world.wait_for_requests(0);
    let (tally, runs) = (&world.tally, u64::from(BIO) / RUN as u64);
    assert_eq!((tally.runs, tally.completed_runs), (runs, runs));
    assert_eq!(tally.writes, BIO.into());
    for slot in 32..32 + BIO {
        let first = slot - slot % RUN as u32;
        assert_eq!(store_of(&world, slot), store_of(&world, first));
    }
    world.kill(store_of(&world, 32));
    assert_intact(&mut world);
}

#[test]
fn a_silent_donor_holds_up_no_run() {
    let mut world = begun();
    let silent = store_of(&world, 0);
    world.cut(silent);
    submit(&mut world, 32..32 + BIO);
    world.wait_for_requests(0);
    let tally = &world.tally;
    assert!(tally.completed_runs < tally.runs, "{tally:?}");
    assert!(tally.longest_write < 100 * MS, "{tally:?}");
    assert_eq!((tally.writes, tally.unprotected_writes), (BIO.into(), 0));
    // The late writes now land, and must change nothing.
    world.mend(silent);
    assert_intact(&mut world);
}

#[test]
fn a_donor_may_die_at_any_moment_of_a_run() {
    let mut disbanded = 0;
    for moment in 0.. {
        let mut world = begun();
        submit(&mut world, 32..64);
        world.run_for(moment * 10);
        if world.open_requests() == 0 {
            break;
        }
        world.kill(store_of(&world, 0));
        world.wait_for_requests(0);
        let tally = &world.tally;
        assert_eq!(tally.writes, 32);
        disbanded += tally.runs - tally.completed_runs;
        assert_intact(&mut world);
    }
    assert!(disbanded > 10, "{disbanded}");
}
