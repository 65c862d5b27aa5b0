// SPDX-License-Identifier: MIT OR GPL-2.0

use super::{shelf::MISSES, streams::STREAMS, Cache, Hit, Lookup, Shelf};
use crate::{testing::*, CACHE};

/// Reads a slot, fetches all that is due, and says whether the cache had the page.
fn read(cache: &mut Cache<Heap>, slot: u32) -> bool {
    cache.observe(slot);
    let line = cache.claim(slot);
    while cache.is_due() {
        let guess = cache.predict();
        if let Some(line) = guess.and_then(|(stream, slot)| cache.take_line(stream, slot)) {
            cache.filled(line, true);
        }
    }
    line.map(|line| cache.copied(line)).is_some()
}

/// A stream's slot at a step. Streams differ in stride and direction.
fn slot_of(stream: u32, step: u32) -> u32 {
    let stride = [1, -1, 3, -10][stream as usize % 4];
    ((stream + 1) << 20).wrapping_add_signed(stride * step as i32)
}

/// A slot that is far from every stream's.
fn stray(count: u32) -> u32 {
    count.wrapping_mul(count).wrapping_mul(0x2545_F491) | 1 << 31
}

/// Of 1,000 reads by each stream in turn, with so many strays after each, how many were served.
fn served(streams: usize, strays: u32) -> Vec<u32> {
    let (mut cache, mut served, mut count) = (Cache::new().unwrap(), [0].repeat(streams), 0);
    for step in 0..1000 {
        for (stream, served) in (0..).zip(&mut served) {
            *served += u32::from(read(&mut cache, slot_of(stream, step)));
            for _ in 0..strays {
                count += 1;
                read(&mut cache, stray(count));
            }
        }
    }
    served
}

#[test]
fn every_one_of_many_streams_is_served() {
    for streams in [1, 8, 32, STREAMS] {
        let served = served(streams, 0);
        assert!(served.iter().all(|&reads| reads > 980), "{served:?}");
    }
}

#[test]
fn random_reads_push_no_stream_out() {
    let served = served(32, 1);
    assert!(served.iter().all(|&reads| reads > 900), "{served:?}");
}

#[test]
fn with_too_many_streams_it_keeps_to_those_that_it_has() {
    let served = served(STREAMS + 16, 0);
    let followed = served.iter().filter(|&&reads| reads > 900).count();
    assert!(followed >= STREAMS - 1, "{served:?}");
}

#[test]
fn a_reader_that_starts_close_behind_another_gets_a_stream_of_its_own() {
    let mut cache = Cache::new().unwrap();
    let slots = (5000..5200).chain((5200..6200).flat_map(|slot| [slot, slot - 150]));
    let served = slots.filter(|&slot| read(&mut cache, slot)).count();
    assert!(served > 2150, "{served}");
}

#[test]
fn streams_that_have_ended_make_way() {
    let mut cache = Cache::new().unwrap();
    for streams in [0..64, 64..128] {
        let turns = (0..200).flat_map(|step| streams.clone().map(move |it| slot_of(it, step)));
        let served = turns.filter(|&slot| read(&mut cache, slot)).count();
        assert!(served > 64 * 150, "{served}");
    }
}

#[test]
fn a_fast_stream_leaves_a_slow_one_its_pages() {
    let mut cache = Cache::new().unwrap();
    for step in 0..100_000 {
        read(&mut cache, slot_of(0, step));
        if step % 100 == 0 {
            let is_served = read(&mut cache, slot_of(1, step / 100));
            assert!(is_served || step < 1000, "{step}");
        }
    }
    assert_eq!(cache.counts().unused, 0);
}

#[test]
fn old_lines_are_taken_first_and_busy_ones_never() {
    let mut cache = Cache::<Heap>::new().unwrap();
    let lines = Vec::from_iter((0..CACHE as u32).map(|slot| cache.take_line(0, slot).unwrap()));
    assert_eq!(cache.take_line(0, 1000), None);
    lines[..4].iter().for_each(|&line| cache.filled(line, true));
    assert_eq!(cache.claim(0), Some(lines[0]));
    cache.invalidate(3);
    cache.invalidate(4);
    let taken = [1001, 1002, 1003, 1004].map(|slot| cache.take_line(0, slot));
    assert_eq!(
        taken,
        [Some(lines[1]), Some(lines[2]), Some(lines[3]), None]
    );
}

#[test]
fn a_stream_is_fetched_ahead_and_a_page_is_served_once_unless_it_changes() {
    let mut cache = Cache::<Heap>::new().unwrap();
    (0..8).for_each(|step| cache.observe(1000 + 3 * step));
    let lines = [1024, 1027, 1030].map(|expected| {
        let (stream, slot) = cache.predict().unwrap();
        assert_eq!(slot, expected);
        cache.take_line(stream, slot).unwrap()
    });
    lines[..2].iter().for_each(|&line| cache.filled(line, true));
    cache.invalidate(1027);
    let served = [1024, 1024, 1027, 1030].map(|slot| cache.claim(slot));
    assert_eq!(served, [Some(lines[0]), None, None, None]);
    let counts = cache.counts();
    assert_eq!((counts.used, counts.unused, counts.late), (1, 1, 1));
}

/// A cache whose lines all have pages, those of the slots from 0 on.
fn full_cache() -> Cache<Heap> {
    let mut cache = Cache::new().unwrap();
    fill(&mut cache, 0..CACHE as u32);
    cache
}

fn fill(cache: &mut Cache<Heap>, slots: impl Iterator<Item = u32>) {
    let lines = Vec::from_iter(slots.map(|slot| cache.take_line(0, slot).unwrap()));
    lines.iter().for_each(|&line| cache.filled(line, true));
}

fn lookups(cache: &mut Cache<Heap>) -> impl Iterator<Item = Lookup> + '_ {
    core::iter::from_fn(|| cache.next_lookup())
}

fn take(shelf: &Shelf<Heap>, slot: u32) -> Option<Hit> {
    let line = shelf.find(slot).filter(|&line| shelf.take(line, slot))?;
    Some(Hit {
        line,
        is_copied: slot % 3 != 0,
        took: (slot % 2 == 0).then_some(slot),
    })
}

#[test]
fn a_line_that_a_reader_has_is_left_alone_until_it_is_given_back() {
    let mut cache = full_cache();
    let shelf = cache.shared().1;
    let hits = [0, 1, 2].map(|slot| take(&shelf, slot).unwrap());
    assert_eq!((take(&shelf, 0), cache.claim(0)), (None, None));
    cache.invalidate(1);
    let others = Vec::from_iter((1000..).map_while(|slot| cache.take_line(0, slot)));
    assert_eq!(others.len(), CACHE - hits.len());
    assert!(hits.iter().all(|hit| !others.contains(&hit.line)));
    assert!((0..CACHE as u32).all(|slot| take(&shelf, slot).is_none()));

    hits.iter().rev().for_each(|&hit| shelf.give_back(hit));
    assert!(lookups(&mut cache).eq(hits.into_iter().rev().map(Lookup::Hit)));
    assert_eq!(cache.counts().used, 3);
    assert_eq!(
        (5000..).map_while(|slot| cache.take_line(0, slot)).count(),
        3
    );
}

#[test]
fn a_reader_loses_a_line_whose_slot_changes_before_it_is_taken() {
    let mut cache = full_cache();
    let shelf = cache.shared().1;
    let line = shelf.find(7).unwrap();
    cache.invalidate(7);
    assert!(!shelf.take(line, 7));
    (1000..).map_while(|slot| cache.take_line(0, slot)).count();
    cache.filled(line, true);
    assert!(!shelf.take(line, 7));
}

#[test]
fn every_line_can_be_given_back_unheard_of_again_and_again() {
    let mut cache = full_cache();
    let shelf = cache.shared().1;
    for round in 0..3 {
        let slots = |round| (0..CACHE as u32).map(move |it| it + round * CACHE as u32);
        let hits = Vec::from_iter(slots(round).map(|slot| take(&shelf, slot).unwrap()));
        // Misses beyond their room are dropped, and leave the lines theirs.
        let far = |count| (0..count).map(|it| u32::MAX - 1000 * it);
        far(2 * MISSES).for_each(|slot| shelf.note_miss(slot));
        hits.iter().for_each(|&hit| shelf.give_back(hit));
        let expected = (far(MISSES).map(Lookup::Miss)).chain(hits.into_iter().map(Lookup::Hit));
        assert!(lookups(&mut cache).eq(expected));
        fill(&mut cache, slots(round + 1));
    }
    assert_eq!(cache.counts().unused, 0);
}

#[test]
fn a_page_that_a_shard_has_fetched_meanwhile_frees_its_line() {
    let mut cache = Cache::<Heap>::new().unwrap();
    let shelf = cache.shared().1;
    fill(&mut cache, 0..1);
    let on_its_way = cache.take_line(0, 1).unwrap();
    (0..2).for_each(|slot| shelf.note_miss(slot));
    assert_eq!(lookups(&mut cache).count(), 2);
    cache.filled(on_its_way, true);
    assert!((0..2).all(|slot| take(&shelf, slot).is_none()));
    let lines = (1000..).map_while(|slot| cache.take_line(0, slot));
    assert_eq!(lines.count(), CACHE);
    let counts = cache.counts();
    assert_eq!((counts.used, counts.late, counts.unused), (0, 1, 1));
}
