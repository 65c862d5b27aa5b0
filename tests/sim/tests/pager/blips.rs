// SPDX-License-Identifier: MIT OR GPL-2.0

//! Outages that end before anything need be rebuilt.

use crate::*;
use rmp_sim::{slabs_by_the_manual, Op, Pattern, MS};

const PAGES: u32 = 8192;

#[derive(Clone, Copy, Debug)]
struct Blip {
    /// How many donors are cut off, for how long, and the time between their returns.
    donors: StoreId,
    lasts: Micros,
    apart: Micros,
}

const fn blip(donors: StoreId, lasts_ms: Micros, apart_ms: Micros) -> Blip {
    Blip {
        donors,
        lasts: lasts_ms * MS,
        apart: apart_ms * MS,
    }
}

const BLIPS: [Blip; 4] = [
    blip(1, 2500, 0),
    blip(5, 2500, 0),
    blip(5, 2500, 1000),
    blip(5, 30_000, 1000),
];

/// Returns the repair transfers that a blip causes, and the pages written until it is over.
fn cost(blip: Blip, slab_pages: u32, roomy: bool, disk: bool, writes_in_tick: usize) -> (u64, u64) {
    let settings = Settings {
        slab_pages,
        ..settings(Policy::Parity, PAGES)
    };
    let slabs = slabs_by_the_manual(&settings, 5) * if roomy { 4 } else { 1 };
    let mut world = cluster(settings, &[slabs; 5]);
    if disk {
        world.add(Store::disk(2 * PAGES / slab_pages));
    }
    fill(&mut world);
    let mut slots = world.slots(Pattern::Runs);
    world.write(slots.by_ref().take(PAGES as usize));
    world.run_until_quiet(6 * SECOND, MINUTE);
    let (before, start) = (world.condition().counters, world.now());
    (0..blip.donors).for_each(|id| world.cut(id));
    let mut mended = 0;
    while (0..blip.donors).any(|id| id >= mended || !world.counts(id)) {
        while mended < blip.donors
            && world.now() >= start + blip.lasts + Micros::from(mended) * blip.apart
        {
            world.mend(mended);
            mended += 1;
        }
        let room = 32usize.saturating_sub(world.open_requests());
        for slot in slots.by_ref().take(writes_in_tick.min(room)) {
            world.submit(Op::Write(slot)).unwrap();
        }
        world.run_for(50 * MS);
    }
    world.wait_for_requests(0);
    wait_until_healthy(&mut world);
    world.run_until_quiet(12 * SECOND, 2 * MINUTE);
    assert_eq!(world.tally.no_room, 0);
    let after = world.condition().counters;
    (
        after.repair_transfers - before.repair_transfers,
        after.writes - before.writes,
    )
}

fn each_case(writes_in_tick: usize, check: impl Fn(u64, u64, u64, bool) -> bool) {
    let mut all_pass = true;
    for blip in BLIPS {
        for (slab_pages, roomy) in [(64, false), (64, true), (1024, false)] {
            for disk in [false, true] {
                let (repair, writes) = cost(blip, slab_pages, roomy, disk, writes_in_tick);
                println!("{blip:?}, slab {slab_pages}, roomy {roomy}, disk {disk}: {repair} for {writes} writes");
                all_pass &= check(repair, writes, slab_pages.into(), roomy && blip.donors == 1);
            }
        }
    }
    assert!(all_pass);
}

#[test]
fn an_idle_device_repairs_nothing() {
    // Groups that an earlier job left open may be flushed.
    each_case(0, |repair, _, _, _| repair <= 2);
}

#[test]
fn a_busy_one_repairs_in_proportion_to_what_was_written_meanwhile() {
    // Those pages may have to move, and a slab or two that were given up for them be rebuilt.
    each_case(10, |repair, writes, rows, had_room| match had_room {
        true => repair <= 2,
        false => repair <= 10 * writes + 10 * rows,
    });
}
