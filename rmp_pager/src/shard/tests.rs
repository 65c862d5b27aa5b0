// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::stripes::Frame;
use crate::testing::*;
use crate::{map::Map, pool::Pool};

const RIGHT: Outcome = Outcome::Done(0);

/// Slots 0 to 7 lie in turn on two donors.
fn device() -> (Pool<Heap>, Map<Heap>, Shard<Heap>) {
    let mut pool = pool_with_stripes(1);
    let mut map = Map::new(pool.geometry()).unwrap();
    for slot in 0..8 {
        let frame = Frame::new(FIRST, slot / 2, slot as u8 % 2);
        map.assign(&mut pool.stripes, slot, frame, slot);
    }
    let shard = Shard::new(Atlas::new(&pool, &map), false).unwrap();
    (pool, map, shard)
}

/// Reads slots 2 and 3, and returns their stores.
fn start(shard: &mut Shard<Heap>) -> Option<(Start, [StoreId; 2])> {
    let mut frames = [StoreFrame::default(); 2];
    let start = shard.read(2, 0, &mut frames, |_| true)?;
    assert_eq!(frames.map(|it| it.row), [1, 1]);
    Some((start, frames.map(|it| it.store)))
}

fn ending(shard: &mut Shard<Heap>) -> Option<Result<(), Setback>> {
    let landed = shard.next_landed(|_| 1).map(|_| Ok(()));
    landed.or_else(|| shard.next_failed().map(|(_, setback)| Err(setback)))
}

/// How a read ends if something happens between its two answers.
fn read_around(
    second: Outcome,
    happen: impl FnOnce(&mut Pool<Heap>, &mut Map<Heap>),
) -> (Result<(), Setback>, StoreId) {
    let (mut pool, mut map, mut shard) = device();
    let (Start { ticket, .. }, stores) = start(&mut shard).unwrap();
    shard.finish(ticket, RIGHT);
    assert_eq!(ending(&mut shard), None);
    happen(&mut pool, &mut map);
    shard.finish(ticket + 1, second);
    (ending(&mut shard).unwrap(), stores[1])
}

#[test]
fn a_bad_answer_names_its_donor() {
    assert_eq!(read_around(RIGHT, |_, _| {}).0, Ok(()));
    let (wrong, store) = read_around(Outcome::Done(1), |_, _| {});
    assert_eq!(wrong, Err(Setback::Wrong(store)));
    let (refused, store) = read_around(Outcome::Refused, |_, _| {});
    assert_eq!(refused, Err(Setback::Refused(store)));
}

#[test]
fn no_answer_counts_once_its_frame_could_have_been_used_again() {
    for outcome in [RIGHT, Outcome::Done(1), Outcome::Refused] {
        // The slot is back in the same frame with the same checksum, so only its version tells.
        let there_and_back = read_around(outcome, |pool, map| {
            map.free(&mut pool.stripes, 2);
            map.assign(&mut pool.stripes, 2, Frame::new(FIRST, 1, 0), 2);
        });
        let other_slab = read_around(outcome, |pool, _| {
            let (stripes, lenders) = pool.split();
            stripes.replace_slab(lenders, FIRST, 1, stripes[FIRST].slab(2));
        });
        assert_eq!(
            [there_and_back.0, other_slab.0],
            [Err(Setback::Overtaken); 2]
        );
    }
    let elsewhere = read_around(RIGHT, |pool, map| map.free(&mut pool.stripes, 4));
    assert_eq!(elsewhere.0, Ok(()));
}

#[test]
fn what_is_unusual_is_declined() {
    let (mut pool, _, mut shard) = device();
    let mut takes = |first, pages, is_open| {
        let frames = &mut [StoreFrame::default(); 9][..pages];
        shard.read(first, 0, frames, |_| is_open).is_some()
    };
    assert!(takes(0, 8, true));
    for (first, pages) in [(0, 0), (0, 9), (7, 2), (u32::MAX, 1), (1 << 20, 1)] {
        assert!(!takes(first, pages, true), "{first}, {pages}");
    }
    assert!(!takes(0, 1, false));
    assert_eq!(
        (0..999).filter(|_| takes(0, 1, true)).count(),
        SHARD_REQUESTS - 1
    );
    let mut shard = Shard::new(shard.atlas, false).unwrap();
    let (_, stores) = start(&mut shard).unwrap();
    pool.stores.disconnect(stores[1], true);
    assert!(start(&mut shard).is_none());
}

#[test]
fn a_late_read_is_handed_over_and_its_queue_rests_until_the_answer_comes() {
    let (_, _, mut shard) = device();
    let (Start { ticket, .. }, stores) = start(&mut shard).unwrap();
    shard.finish(ticket, RIGHT);
    let mut clock = 0;
    let recalled: Vec<_> = loop {
        clock += shard.next_sweep().unwrap();
        shard.sweep(clock);
        if let Some(tickets) = shard.next_recall() {
            break tickets.collect();
        }
    };
    assert!((SHARD_WAIT..=2 * SHARD_WAIT).contains(&clock));
    assert_eq!(
        (&recalled[..], ending(&mut shard)),
        (&[ticket + 1][..], None)
    );
    shard.recalled(ticket + 1);
    assert_eq!(ending(&mut shard), Some(Err(Setback::Late(stores[1]))));
    assert!(start(&mut shard).is_none());
    // Nothing is left to watch.
    while let Some(delay) = shard.next_sweep() {
        clock += delay;
        assert!(clock < 4 * SHARD_WAIT);
        shard.sweep(clock);
    }
    shard.finish(ticket + 1, Outcome::Done(1));
    assert_eq!(ending(&mut shard), None);
    assert_eq!(start(&mut shard).unwrap().0.ticket, ticket);
}

/// Keeps a queue moving for so long, and returns when a read that is never answered is recalled.
/// The others are answered at once, or else were all sent before it.
fn recalled_behind_others(are_earlier: bool, time: Micros) -> Option<Micros> {
    let (_, _, mut shard) = device();
    let read = |shard: &mut Shard<Heap>| {
        let frames = &mut [StoreFrame::default()];
        shard.read(2, 0, frames, |_| true).unwrap().ticket
    };
    let mut earlier = Vec::from_iter((0..100 * u8::from(are_earlier)).map(|_| read(&mut shard)));
    let (last, mut clock) = (read(&mut shard), 0);
    while clock < time {
        let other = earlier.pop().unwrap_or_else(|| read(&mut shard));
        shard.finish(other, RIGHT);
        assert_eq!(ending(&mut shard), Some(Ok(())));
        clock += shard.next_sweep().unwrap();
        shard.sweep(clock);
        if let Some(tickets) = shard.next_recall() {
            assert!(tickets.eq([last]));
            return Some(clock);
        }
    }
    None
}

#[test]
fn a_read_that_others_keep_overtaking_is_late_but_one_in_a_long_queue_is_not() {
    let time = 4 * SHARD_OVERTAKEN;
    let recalled = recalled_behind_others(false, time).unwrap();
    assert!((SHARD_OVERTAKEN..=2 * SHARD_OVERTAKEN).contains(&recalled));
    assert_eq!(recalled_behind_others(true, time), None);
}

#[test]
fn pages_that_have_come_from_the_cache_are_neither_fetched_nor_counted() {
    let (mut pool, mut map, mut shard) = device();
    map.free(&mut pool.stripes, 1);
    let frames = &mut [StoreFrame::default(); 4];
    assert!(shard.read(0, 0b1000, frames, |_| true).is_none());
    assert!(shard.read(0, 0b1111, frames, |_| true).is_none());
    let Start { ticket, .. } = shard.read(0, 0b1010, frames, |_| true).unwrap();
    shard.finish(ticket, RIGHT);
    assert_eq!(ending(&mut shard), None);
    shard.finish(ticket + 2, RIGHT);
    assert_eq!((ending(&mut shard), shard.served.pages), (Some(Ok(())), 2));
}
