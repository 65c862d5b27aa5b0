// SPDX-License-Identifier: MIT OR GPL-2.0

use super::shed::{Shedder, Shedding};
use super::*;
use crate::limits::CHOICE;
use crate::stripes::Frame;
use crate::testing::*;
use crate::Kind;

/// Stripes with two pages each, but for one that has one.
fn parts(stripes: u32, emptiest: u32) -> Parts<Heap> {
    let mut parts = Parts {
        pool: Boxed::new(|| Ok(pool_with_stripes(stripes))).unwrap(),
        map: Boxed::new(|| Map::new(pool_with_stripes(0).geometry())).unwrap(),
        io: Boxed::new(Io::new).unwrap(),
        budget: budget(),
    };
    for slot in (0..2 * stripes).filter(|&slot| slot != emptiest) {
        let frame = Frame::new(slot / 2 * 2, 0, slot as u8 % 2);
        parts.map.assign(&mut parts.pool.stripes, slot, frame, 0);
    }
    parts
}

#[test]
fn a_full_round_finds_the_stripe_with_least_to_move_in_many_steps() {
    let mut parts = parts(3 * CHOICE, 500);
    let newcomer = parts.pool.stores.add(Kind::Donor).unwrap();
    bring_up(&mut parts.pool.stores, newcomer, 9, false, 999);
    parts.pool.stores.disconnect(0, true);
    review(&mut parts.pool);
    let (mut planner, mut steps) = (Planner::default(), 0);
    planner.start_round(&parts.pool);
    while planner.is_planning() {
        parts.budget = budget();
        planner.go_on(&mut parts);
        steps += 1;
    }
    let repair = planner.repair().unwrap();
    assert!(steps > 10 && repair.is_urgent() && !repair.is_relog());
    assert_eq!(repair.stripe(), 500);
}

#[test]
fn shedding_opens_a_stripe_that_lacks_one_slab_and_no_other() {
    for (away, result) in [(1, Shedding::Done), (2, Shedding::Impossible)] {
        let mut parts = parts(4, 2);
        (0..away).for_each(|id| parts.pool.stores.disconnect(id, true));
        review(&mut parts.pool);
        assert_eq!(
            Shedder::default().shed(&mut parts.pool, &mut budget()),
            result
        );
        assert_eq!(parts.pool.stripes[2].grade() == Grade::Bare, away == 1);
    }
}
