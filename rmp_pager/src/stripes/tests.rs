// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::testing::*;

#[test]
fn a_review_takes_many_steps_and_a_stripe_is_right_meanwhile_if_asked() {
    let mut pool = pool_with_stripes(400);
    pool.stores.disconnect(1, true);
    pool.stripes.start_review(true, Default::default());
    assert!(pool.stripes.count().is_none());
    assert_eq!(pool.refreshed(700).grade(), Grade::Closed);
    assert_eq!(pool.stripes[702].grade(), Grade::Good);
    assert!(review(&mut pool) > 5);
    assert_eq!(pool.stripes.tally(Grade::Good).frames, 0);
    assert_eq!(pool.stripes.audit(pool.lenders()), Ok(()));
}

#[test]
fn a_change_during_a_review_reaches_the_stripes_that_it_has_passed() {
    let mut pool = pool_with_stripes(400);
    pool.stores.disconnect(1, false);
    let (stripes, lenders) = pool.split();
    stripes.start_review(true, Default::default());
    stripes.review(lenders, &mut budget());
    assert_eq!(pool.stripes[FIRST].grade(), Grade::Closed);
    bring_up(&mut pool.stores, 1, 1, true, 999);
    review(&mut pool);
    assert_eq!(pool.stripes.tally(Grade::Closed).frames, 0);
}

#[test]
fn one_slab_gone_leaves_a_stripe_bare_and_two_leave_losses_to_mark() {
    let mut pool = pool_with_stripes(1);
    for (store, grade, safety) in [
        (0, Grade::Bare, Some(Safety::Unprotected)),
        (1, Grade::Closed, None),
    ] {
        pool.stores.disconnect(store, true);
        pool.stores.remove(store);
        review(&mut pool);
        let stripe = &pool.stripes[FIRST];
        assert_eq!((stripe.grade(), stripe.fitness().safety), (grade, safety));
        assert_eq!(stripe.has_unmarked_losses(), safety.is_none());
    }
}

#[test]
fn a_wrong_frame_during_a_scrub_keeps_the_stripe_closed() {
    for (again, grade) in [(false, Grade::Good), (true, Grade::Closed)] {
        let mut pool = pool_with_stripes(1);
        let (stripes, lenders) = pool.split();
        stripes.suspect(lenders, FIRST, true);
        stripes.begin_repair(lenders, FIRST);
        stripes.suspect(lenders, FIRST, again);
        stripes.end_repair(lenders, FIRST, Repaired::Scrubbed);
        assert_eq!(stripes[FIRST].grade(), grade);
    }
}
