// SPDX-License-Identifier: MIT OR GPL-2.0

//! Instructions for each block request, with client and servers in one guest.

use crate::{
    bench::Bench,
    fio::{self, Fio, Load, READ_1, READ_32, WRITE_1, WRITE_128K, WRITE_32},
    profile::Profile,
    report::{Goal, Report, Table},
    target::{Target, Target::*, NETWORKED, RECOMMENDED, SIZE_MIB},
};
use anyhow::Result;
use rmp_qemu::Guest;

const LOADS: [Load; 5] = [READ_1, WRITE_1, READ_32, WRITE_32, WRITE_128K];
const ROW_MILLISECONDS: u32 = 100;
const FILLED_MIB: u32 = SIZE_MIB / 2;
/// More than the overflow, so that garbage collection is under way when a row begins.
const AGEING_MIB: u32 = FILLED_MIB * 3 / 8;

const GOALS: [(Target, Load, Target, f64); 10] = [
    (RmpParityCrypt, WRITE_128K, Raid5Crypt, 0.7),
    (RmpNone, READ_1, NvmeTcp, 0.8),
    (RmpNone, READ_32, NvmeTcp, 0.35),
    (RmpNone, WRITE_32, NvmeTcp, 0.35),
    (RmpMirror, WRITE_1, Raid1, 0.9),
    (RmpMirror, WRITE_32, Raid1, 0.6),
    (RmpParity, WRITE_1, Raid5, 0.3),
    (RmpParity, WRITE_128K, Raid5, 0.6),
    (RmpParity, READ_32, NvmeTcp, 0.5),
    (RmpRdma, READ_1, NvmeRdma, 0.5),
];

pub fn run(bench: &Bench) -> Result<Report> {
    let (targets, loads) = (bench.targets(&NETWORKED)?, bench.rows(&LOADS)?);
    let mut table = Table::new("Thousands of instructions for each request");
    let measure = |target| measure(bench, &bench.guest_for(target)?, target, &loads);
    for (target, costs) in bench.side_by_side(&targets, measure) {
        for (load, cost) in loads.iter().zip(costs) {
            table.set(load, target, cost);
        }
    }
    let mut report = Report::default();
    for load in [READ_1, WRITE_1, READ_32, WRITE_32] {
        report.compare(&table, load, RECOMMENDED, Goal::None);
    }
    for (target, load, peer, limit) in GOALS {
        report.compare(&table, load, (target, peer), Goal::AtMost(limit));
    }
    let [_, worst] = table.mean_and_worst(RmpNone, Nbd);
    report.ratio("rmp-none / nbd, worst row", worst, Goal::AtMost(1.0));
    for load in [READ_1, WRITE_1, WRITE_128K] {
        report.compare(&table, load, (RmpEncrypted, RmpNone), Goal::None);
    }
    report.tables.push(table);
    Ok(report)
}

pub fn measure(bench: &Bench, guest: &Guest, target: Target, loads: &[Load]) -> Result<Vec<f64>> {
    let device = target.set_up(guest)?;
    let mut fio = Fio::new(FILLED_MIB);
    fio.add(&device, WRITE_128K, "");
    let mut places = vec![0; loads.len()];
    // Long writes come first, before scattered ones have broken up the groups.
    for (ageing, group) in [(WRITE_128K, &LOADS[4..]), (WRITE_32, &LOADS[..4])] {
        // The peers write in place, so their past makes no difference.
        if target.is_rmp() && loads.iter().any(|load| group.contains(load)) {
            fio.add(&device, ageing, &format!("--io_size={AGEING_MIB}M"));
        }
        for (place, load) in places.iter_mut().zip(loads) {
            if group.contains(load) {
                *place = fio.time(&device, *load, ROW_MILLISECONDS);
            }
        }
    }
    let script = format!("cat /usr/bin/fio >/dev/null; {}", fio.command);
    let (output, profile) = Profile::run(bench, guest, &script)?;
    target.check(guest)?;
    let spans = fio::outcomes(&output)?;
    let cost = |(load, place): (&Load, usize)| {
        profile.show(format!("{target}, {load}"), &spans[place]);
        spans[place].microseconds_each()
    };
    Ok(loads.iter().zip(places).map(cost).collect())
}
