// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::budget::Search;
use crate::pool::Pool;
use crate::stripes::{Frame, Grade};
use crate::testing::*;

/// One full stripe, with slots in order along its rows.
fn full() -> (Pool<Heap>, Map<Heap>) {
    let mut pool = pool_with_stripes(1);
    let mut map = Map::new(pool.geometry()).unwrap();
    for slot in 0..2 * ROWS {
        let frame = Frame::new(FIRST, slot / 2, slot as u8 % 2);
        map.assign(&mut pool.stripes, slot, frame, 1 << (slot % 2));
    }
    (pool, map)
}

#[test]
fn the_emptiest_group_that_is_not_pinned_is_found() {
    let (mut pool, mut map) = full();
    let (stripes, row) = (&mut pool.stripes, |row| Frame::new(FIRST, row, 0));
    assert_eq!(
        map.emptiest_group(stripes, Grade::Good, &mut budget()),
        Search::Nothing
    );
    [10, 40, 41]
        .into_iter()
        .for_each(|slot| map.free(stripes, slot));
    map.pin(stripes, row(20));
    assert_eq!(
        map.emptiest_group(stripes, Grade::Good, &mut budget()),
        Search::Found((row(5), 1))
    );
    map.unpin(stripes, row(20));
    assert_eq!(
        map.emptiest_group(stripes, Grade::Good, &mut budget()),
        Search::Found((row(20), 0))
    );
    assert_eq!(map.audit(&pool), Ok(()));
}

#[test]
fn a_dead_page_stays_in_its_group_s_parity() {
    let (mut pool, mut map) = full();
    map.free(&mut pool.stripes, 1);
    let way = map
        .group(&pool, Frame::new(FIRST, 0, 0))
        .way_around()
        .unwrap();
    assert_eq!((way.positions, way.buffer), (0b110, None));
    assert_eq!(map.group(&pool, Frame::new(FIRST, 0, 2)).checksum(), 0b11);
}

#[test]
fn counting_by_column_and_by_group_agree() {
    let (mut pool, mut map) = full();
    (0..10).for_each(|row| map.free(&mut pool.stripes, 2 * row));
    for position in [0, 2] {
        let (store, _) = pool
            .lenders()
            .owner(pool.stripes[FIRST].slab(position))
            .unwrap();
        pool.stores.disconnect(store, true);
    }
    review(&mut pool);
    for _ in 0..2 {
        let mut survey = Survey::new();
        while !survey.go_on(&map, &pool) {}
        let (census, ..) = survey.totals();
        assert_eq!((census.unreachable, census.unprotected), (54, 64));
        pool.stripes.note_short_group(FIRST);
    }
}
