// SPDX-License-Identifier: MIT OR GPL-2.0

//! The swap passes across a network that takes time, which only prefetching can hide.

use super::swap::{passes, swap_on, CLEAN};
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED},
};
use anyhow::Result;
use rmp_qemu::{Device, Guest};

const ROUND_TRIP_MICROSECONDS: u32 = 200;
const GOALS: [(&str, f64); 3] = [("in-order", 0.7), ("stride", 0.6), ("random", 1.0)];
const FATES: [&str; 5] = ["issued", "used", "late", "unused", "harmful"];

pub fn add_delay(guest: &Guest) -> Result<()> {
    // Requests and replies both leave through `lo`.
    let each_way = ROUND_TRIP_MICROSECONDS / 2;
    let script = format!("tc qdisc add dev lo root netem delay {each_way}us limit 100000");
    guest.run(&script).map(drop)
}

pub fn run(bench: &Bench) -> Result<Report> {
    let measure = |target: Target| {
        let guest = bench.guest_for(target)?;
        let device = target.set_up(&guest)?;
        swap_on(&guest, &device)?;
        add_delay(&guest)?;
        let costs = passes(bench, &guest, target, &CLEAN)?;
        let status = target
            .is_rmp()
            .then(|| Device::at(&guest, &device).status());
        Ok((costs, status.transpose()?))
    };
    let mut times = Table::new("Microseconds for each page visited");
    let mut prefetches = Table::new("Pages that the driver prefetched, over all four passes");
    let targets = bench.targets(&[NvmeTcp, Raid5Crypt, RmpNone, RmpParity, RmpParityCrypt])?;
    for (target, (costs, status)) in bench.side_by_side(&targets, measure) {
        for (pass, cost) in costs {
            times.set(pass, target, cost);
        }
        if let Some(status) = status.filter(|status| status.0.get("prefetch").is_some()) {
            for fate in FATES {
                prefetches.set(
                    fate,
                    target,
                    status.number(&format!("prefetch.{fate}")) as f64,
                );
            }
        }
    }
    let mut report = Report::default();
    for pair in [RECOMMENDED, (RmpNone, NvmeTcp)] {
        for (pass, limit) in GOALS {
            report.compare(&times, pass, pair, Goal::AtMost(limit));
        }
    }
    report.tables = vec![times, prefetches];
    Ok(report)
}
