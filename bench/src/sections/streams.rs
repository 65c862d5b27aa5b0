// SPDX-License-Identifier: MIT OR GPL-2.0

//! A swapping program that reads many parts of an array side by side, across the delay.

use super::{
    delay::add_delay,
    swap::{run_passes, swap_on},
};
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::{Target, RECOMMENDED},
};
use anyhow::{Context, Result};
use rmp_qemu::Device;

const STREAMS: [u64; 3] = [8, 32, 64];
/// Longer than a stream's reach, or the driver could follow all the parts as a single stride.
const PART_KIB: u64 = 1280;
/// Little, so that nearly every visit is a read.
const RAM_KIB: u64 = 4 << 10;

pub fn run(bench: &Bench) -> Result<Report> {
    let ((ours, peer), counts) = (RECOMMENDED, bench.rows(&STREAMS)?);
    let results = bench.side_by_side(&bench.targets(&[peer, ours])?, |target| {
        measure(bench, target, &counts)
    });
    let row = |streams: u64| format!("{streams} streams");
    let mut times = Table::new("Microseconds for each page visited");
    let mut report = Report::default();
    for (target, outcomes) in results {
        for (&streams, (microseconds, served)) in counts.iter().zip(outcomes) {
            times.set(row(streams), target, microseconds);
            let what = format!("served by prefetching / all reads, {}", row(streams));
            report.ratio(what, served, Goal::AtLeast(0.85));
        }
    }
    for streams in counts {
        report.compare(&times, row(streams), RECOMMENDED, Goal::None);
    }
    report.tables.push(times);
    Ok(report)
}

/// For each number of streams: the time for a page, and the share of reads that rmp had prefetched.
fn measure(bench: &Bench, target: Target, counts: &[u64]) -> Result<Vec<(f64, Option<f64>)>> {
    let guest = bench.guest_for(target)?;
    let device = target.set_up(&guest)?;
    swap_on(&guest, &device)?;
    add_delay(&guest)?;
    let totals = || {
        let status = target
            .is_rmp()
            .then(|| Device::at(&guest, &device).status());
        let totals =
            |all: rmp_qemu::Status| ["prefetch.used", "counters.reads"].map(|it| all.number(it));
        status.transpose().map(|status| status.map(totals))
    };
    let pass = |&streams: &u64| {
        let (before, sizes) = (totals()?, [streams * PART_KIB, RAM_KIB]);
        let arguments = format!("--streams {streams} interleaved");
        let costs = run_passes(bench, &guest, target, sizes, &arguments)?;
        let share = |([used, reads], [used_then, reads_then]): ([u64; 2], [u64; 2])| {
            (used - used_then) as f64 / (reads - reads_then) as f64
        };
        let (_, microseconds) = costs.last().context("passes printed nothing")?;
        Ok((*microseconds, totals()?.zip(before).map(share)))
    };
    counts.iter().map(pass).collect()
}
