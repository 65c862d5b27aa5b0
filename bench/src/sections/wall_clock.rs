// SPDX-License-Identifier: MIT OR GPL-2.0

//! Real time between two guests, so that no gain is an artefact of counting instructions.

use crate::{
    bench::Bench,
    fio::{self, Fio, Load, READ_1, READ_32, WRITE_1, WRITE_128K, WRITE_32},
    report::{Goal, Report, Table},
    target::Target::*,
};
use anyhow::Result;

const LOADS: [Load; 4] = [READ_1, WRITE_1, READ_32, WRITE_32];
const FILLED_MIB: u32 = 32;
const ROW_MILLISECONDS: u32 = 2000;

pub fn run(bench: &Bench) -> Result<Report> {
    let (targets, loads) = (
        bench.targets(&[NvmeTcp, Nbd, RmpNone])?,
        bench.rows(&LOADS)?,
    );
    let [client, lender] = bench.real_time_guests(["client", "lender"])?;
    let mut fio = Fio::new(FILLED_MIB);
    let mut devices = Vec::new();
    for target in &targets {
        target.serve(&lender, &lender.ip(), target.servers())?;
        let device = target.attach(&client, &lender.ip())?;
        fio.add(&device, WRITE_128K, "");
        // An emulator translates code when it first runs.
        fio.time(&device, READ_32, 300);
        devices.push(device);
    }
    // The targets take turns, so that a change in the host's load falls on all alike.
    let mut cells = Vec::new();
    for load in &loads {
        for (target, device) in targets.iter().zip(&devices) {
            cells.push((load, target, fio.time(device, *load, ROW_MILLISECONDS)));
        }
    }
    let output = client.run(&fio.command)?;
    targets
        .iter()
        .try_for_each(|target| target.check(&client))?;

    let (spans, latencies) = (fio::outcomes(&output)?, fio::latencies(&output)?);
    let mut waits = Table::new("Microseconds that a request takes");
    let mut rates = Table::new("Requests a second");
    for (load, target, place) in cells {
        waits.set(format!("{load}, median"), target, latencies[place].median);
        waits.set(
            format!("{load}, 99th percentile"),
            target,
            latencies[place].tail,
        );
        rates.set(load, target, 1e6 / spans[place].microseconds_each());
    }
    let mut report = Report::default();
    for peer in [NvmeTcp, Nbd] {
        for load in &loads {
            let share = waits.share(format!("{load}, median"), RmpNone, peer);
            report.ratio(
                format!("rmp-none / {peer}, {load}, median"),
                share,
                Goal::None,
            );
        }
    }
    report.tables = vec![waits, rates];
    Ok(report)
}
