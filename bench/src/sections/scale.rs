// SPDX-License-Identifier: MIT OR GPL-2.0

//! One of the swap passes at ten times the size, to show whether the small sizes flatter anyone.

use super::swap::{run_passes, swap_on, ARRAY_KIB};
use crate::{
    bench::{machine, Bench},
    report::{Goal, Report, Table},
    target::{Target, RECOMMENDED, SIZE_MIB},
};
use anyhow::Result;

const TIMES: u32 = 10;
/// Scattered rewrites make the most garbage, and gain the least from prefetching.
const PASS: &str = "dirty-random";

pub fn run(bench: &Bench) -> Result<Report> {
    let (ours, peer) = RECOMMENDED;
    let targets = bench.targets(&[peer, ours])?;
    let mut table = Table::new("Thousands of instructions for each page visited");
    let mut report = Report::default();
    for times in [1, TIMES] {
        let kib = ARRAY_KIB * u64::from(times);
        let row = |pass: &str| format!("{pass}, {} MiB", kib >> 10);
        let measure = |target: Target| {
            let guest = bench.guest_on(machine(target).memory_mib(2048), target)?;
            swap_on(&guest, &target.set_up_sized(&guest, SIZE_MIB * times)?)?;
            run_passes(bench, &guest, target, [kib, kib / 2], PASS)
        };
        for (target, costs) in bench.side_by_side(&targets, measure) {
            for (pass, cost) in costs {
                table.set(row(&pass), target, cost);
            }
        }
        report.compare(&table, row(PASS), RECOMMENDED, Goal::AtMost(0.7));
    }
    report.tables.push(table);
    Ok(report)
}
