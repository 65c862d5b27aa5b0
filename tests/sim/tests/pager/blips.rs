// SPDX-License-Identifier: MIT OR GPL-2.0

//! Outages that end before anything need be rebuilt.

use crate::*;
use rmp_sim::{slabs_by_the_manual, Op, Pattern, MS};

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
fn cost(blip: Blip, device: Device, disk: bool, writes_in_tick: usize) -> (u64, u64) {
    let (pages, slab_pages) = (device.pages, device.slab_pages);
    let settings = Settings {
        slab_pages,
        ..settings(Policy::Parity, pages)
    };
    let slabs = slabs_by_the_manual(&settings, 5) * device.room;
    let mut world = cluster(settings, &[slabs; 5]);
    if disk {
        world.add(Store::disk(2 * pages / slab_pages));
    }
    fill(&mut world);
    let mut slots = world.slots(Pattern::Runs);
    world.write(slots.by_ref().take(pages as usize));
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

/// Every blip on every device, with and without a disk, must cost no more than `most` allows.
fn each_case(writes_in_tick: usize, most: impl Fn(Device, u64) -> u64) {
    let mut all_pass = true;
    for blip in BLIPS {
        for device in [TIGHT, ROOMY, DEFAULT_SLABS] {
            for disk in [false, true] {
                let (repair, writes) = cost(blip, device, disk, writes_in_tick);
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
