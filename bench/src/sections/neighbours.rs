// SPDX-License-Identifier: MIT OR GPL-2.0

//! What one client's thrashing costs another that shares its donors.

use super::swap::swap_on;
use crate::{
    bench::Bench,
    fio::{self, Fio, Latency, READ_1, WRITE_128K},
    report::{Goal, Report, Table},
    target::SLAB_SIZE,
};
use anyhow::{ensure, Result};
use rmp_qemu::{Device, PageCheck};

const MILLISECONDS: u32 = 1500;
const ROUNDS: usize = 3;
const FILLED_MIB: u32 = 8;
const TAIL: &str = "99th percentile";

pub fn run(bench: &Bench) -> Result<Report> {
    let donors = bench.lab.donors(5, &[])?;
    let [calm, noisy] = bench.real_time_guests([("calm", 1), ("noisy", 1)])?;
    let options = format!("--policy parity --slab-size {SLAB_SIZE}");
    let measured = Device::create(&calm, &options, &donors)?.to_string();
    let thrashed = Device::create(&noisy, &options, &donors)?;
    swap_on(&noisy, &thrashed.to_string())?;

    let mut fill = Fio::new(FILLED_MIB);
    fill.add(&measured, WRITE_128K, "");
    let filling = calm.start(&fill.command)?;
    let load = PageCheck::start(&noisy, "--size 12M --limit 4M --rewrite 100 --threads 4")?;
    filling.wait()?;

    let writes = || thrashed.status().map(|all| all.number("counters.writes"));
    let measure = || -> Result<Latency> {
        let mut fio = Fio::new(FILLED_MIB);
        let place = fio.time(&measured, READ_1, MILLISECONDS);
        Ok(fio::latencies(&calm.run(&fio.command)?)?[place])
    };
    // The two take turns, so that a burst of load on the host decides nothing.
    let (mut quiet, mut thrashing) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let before = writes()?;
        thrashing.push(measure()?);
        ensure!(writes()? > before + 100, "the neighbour hardly swapped");
        load.pause()?;
        quiet.push(measure()?);
        load.resume()?;
    }
    load.stop()?;

    let mut table = Table::new("Microseconds that the calm client's read takes");
    for (column, mut rounds) in [("quiet", quiet), ("thrashing", thrashing)] {
        rounds.sort_by(|a, b| a.tail.total_cmp(&b.tail));
        table.set("median", column, rounds[ROUNDS / 2].median);
        table.set(TAIL, column, rounds[ROUNDS / 2].tail);
    }
    let mut report = Report::default();
    let share = table.share(TAIL, "thrashing", "quiet");
    report.ratio(
        "thrashing / quiet, 99th percentile",
        share,
        Goal::AtMost(3.0),
    );
    report.tables.push(table);
    Ok(report)
}
