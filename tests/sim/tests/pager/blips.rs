// SPDX-License-Identifier: MIT OR GPL-2.0

//! Outages that end before anything need be rebuilt.

use crate::*;
use rmp_sim::{slabs_by_the_manual, Op, Pattern, Slots, MS};

#[derive(Clone, Copy, Debug, PartialEq)]
struct Device {
    pages: u32,
    slab_pages: u32,
    /// How many times what the manual asks each donor lends.
    room: u32,
}

const TIGHT: Device = Device {
    pages: 8192,
    slab_pages: 64,
    room: 1,
};
const ROOMY: Device = Device { room: 4, ..TIGHT };
const DEFAULT_SLABS: Device = Device {
    pages: 50_000,
    slab_pages: 4096,
    room: 1,
};
/// It has as few stripes as that one, and is quicker to fill.
const FEW_SLABS: Device = Device {
    pages: 3125,
    slab_pages: 256,
    room: 1,
};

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

/// A full device on five donors, whose pages have been rewritten.
fn used(device: Device, disk: bool, seed: u64) -> (World, Slots) {
    let (pages, slab_pages) = (device.pages, device.slab_pages);
    let settings = Settings {
        slab_pages,
        ..settings(Policy::Parity, pages)
    };
    let slabs = slabs_by_the_manual(&settings, 5) * device.room;
    let mut world = seeded_cluster(settings, &[slabs; 5], seed);
    if disk {
        world.add(Store::disk(2 * pages / slab_pages));
    }
    fill(&mut world);
    let mut slots = world.slots(Pattern::Runs);
    world.write(slots.by_ref().take(pages as usize));
    world.run_until_quiet(6 * SECOND, MINUTE);
    (world, slots)
}

/// Returns the repair transfers that a blip causes, and the pages written until it is over.
fn cost(blip: Blip, device: Device, disk: bool, writes_in_tick: usize, seed: u64) -> (u64, u64) {
    let (mut world, mut slots) = used(device, disk, seed);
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

/// Every blip on every device, with and without a disk, must cost no more than `most` allows.
fn each_case(writes_in_tick: usize, most: impl Fn(Device, u64) -> u64) {
    let mut all_pass = true;
    for blip in BLIPS {
        for device in [TIGHT, ROOMY, DEFAULT_SLABS] {
            for disk in [false, true] {
                let (repair, writes) = cost(blip, device, disk, writes_in_tick, 1);
                println!("{blip:?}, {device:?}, disk {disk}: {repair} for {writes} writes");
                all_pass &= repair <= most(device, writes);
            }
        }
    }
    assert!(all_pass);
}

#[test]
fn an_idle_device_repairs_nothing() {
    // Groups that an earlier repair left open may be flushed.
    each_case(0, |_, _| 2);
}

#[test]
fn a_busy_one_repairs_in_proportion_to_what_was_written_meanwhile() {
    // Those pages move once or twice. If they outgrow the spare slabs, stripes are rebuilt too.
    each_case(10, |device, writes| {
        writes * if device == TIGHT { 8 } else { 5 }
    });
}

#[test]
fn no_slab_is_given_up_whose_donor_returns_just_after_the_others() {
    for blip in [blip(5, 2500, 0), blip(5, 2500, 50), blip(5, 30_000, 0)] {
        for seed in 1..=8 {
            let (repair, writes) = cost(blip, FEW_SLABS, false, 10, seed);
            assert!(
                repair <= 5 * writes,
                "{blip:?}, seed {seed}: {repair} for {writes} writes"
            );
        }
    }
}

#[test]
fn writes_wait_only_a_moment_for_a_donor_that_does_not_follow_the_others() {
    let (mut world, _) = used(FEW_SLABS, false, 1);
    for id in 0..5 {
        world.cut(id);
    }
    world.run_for(2500 * MS);
    // With no slab on offer, a stripe has to give up the one that it lacks.
    for id in 0..5 {
        world.store(id).capacity = world.store(id).held() - 1;
    }
    (0..32).for_each(|slot| world.submit(Op::Write(slot)).unwrap());
    (0..4).for_each(|id| world.mend(id));
    world.run_until("four donors count", MINUTE, |world| {
        (0..4).all(|id| world.counts(id))
    });
    world.run_until("the writes end", 1100 * MS, |it| it.open_requests() == 0);
    assert_eq!((world.tally.no_room, world.tally.failed_writes), (0, 0));
    assert_eq!(world.read_all(), 0);
}
