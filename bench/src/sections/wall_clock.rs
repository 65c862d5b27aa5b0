// SPDX-License-Identifier: MIT OR GPL-2.0

//! Real time between two guests, so that no gain is an artefact of counting instructions.

use crate::{
    bench::Bench,
    fio::{self, Fio, Load, READ_1, READ_32, WRITE_1, WRITE_128K, WRITE_32},
    report::{quantile, Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED, SIZE_MIB},
};
use anyhow::Result;
use std::time::Duration;

const LOADS: [Load; 4] = [READ_1, WRITE_1, READ_32, WRITE_32];
/// Each group shares a pair of guests, which can hold one rmp device and one set of NVMe servers.
const GROUPS: [&[Target]; 2] = [&[Raid5Crypt, RmpParityCrypt], &[NvmeTcp, Nbd, RmpNone]];
const PEERS: [(Target, Target); 3] = [RECOMMENDED, (RmpNone, NvmeTcp), (RmpNone, Nbd)];
const FILLED_MIB: u32 = 8;
const ROUNDS: usize = 7;
const TURN_MILLISECONDS: u32 = 400;
const LIMIT: Duration = Duration::from_secs(600);

/// A target's figures for one load, with one for each round.
struct Series {
    target: Target,
    load: Load,
    /// The turn's microseconds, divided by its requests.
    costs: Vec<f64>,
    medians: Vec<f64>,
    tails: Vec<f64>,
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (targets, loads) = (bench.targets(&GROUPS.concat())?, bench.rows(&LOADS)?);
    let mut all = Vec::new();
    for group in GROUPS {
        let group = Vec::from_iter(group.iter().copied().filter(|it| targets.contains(it)));
        if !group.is_empty() {
            all.extend(measure(bench, &group, &loads)?);
        }
    }
    let mut waits = Table::new("Microseconds that a request takes, in the median round");
    let mut rates = Table::new("Requests a second, in the median round");
    for series in &all {
        let Series { target, load, .. } = series;
        for (what, rounds) in [
            ("median", &series.medians),
            ("99th percentile", &series.tails),
        ] {
            waits.set(format!("{load}, {what}"), target, quantile(rounds, 0.5));
        }
        rates.set(load, target, 1e6 / quantile(&series.costs, 0.5));
    }

    let mut spread =
        Table::new("Time for each request, as a share of the peer's in the same round");
    let mut report = Report::default();
    for (target, peer) in PEERS {
        for &load in &loads {
            let find = |target| all.iter().find(|it| (it.target, it.load) == (target, load));
            let Some((ours, theirs)) = find(target).zip(find(peer)) else {
                continue;
            };
            let shares = Vec::from_iter(ours.costs.iter().zip(&theirs.costs).map(|(a, b)| a / b));
            let what = format!("{target} / {peer}, {load}");
            for (column, share) in [("lowest", 0.0), ("median", 0.5), ("highest", 1.0)] {
                spread.set(&what, column, quantile(&shares, share));
            }
            report.ratio(what, Some(quantile(&shares, 0.5)), Goal::AtMost(1.0));
        }
    }
    report.tables = vec![waits, rates, spread];
    Ok(report)
}

fn measure(bench: &Bench, targets: &[Target], loads: &[Load]) -> Result<Vec<Series>> {
    let [client, lender] = bench.real_time_guests([("client", 2), ("lender", 1)])?;
    let mut fio = Fio::new(FILLED_MIB);
    let mut devices = Vec::new();
    for target in targets {
        target.serve(&lender, &lender.ip(), target.servers(), SIZE_MIB)?;
        let device = target.attach(&client, &lender.ip(), SIZE_MIB)?;
        fio.add(&device, WRITE_128K, "");
        // An emulator translates code when it first runs.
        fio.time(&device, READ_32, 300);
        fio.time(&device, WRITE_32, 300);
        devices.push(device);
    }
    // The targets take turns, so that a change in the host's load falls on all alike. The order is
    // reversed in every other round, so that none always follows another's writes.
    let mut places = vec![Vec::new(); loads.len() * targets.len()];
    for round in 0..ROUNDS {
        for (load, places) in loads.iter().zip(places.chunks_mut(targets.len())) {
            let mut turns = Vec::from_iter(devices.iter().zip(places));
            if round % 2 == 1 {
                turns.reverse();
            }
            for (device, places) in turns {
                places.push(fio.time(device, *load, TURN_MILLISECONDS));
            }
        }
    }
    let output = client.start(&fio.command)?.wait_within(LIMIT)?;
    (targets.iter()).try_for_each(|target| target.check(&client))?;

    let (spans, latencies) = (fio::outcomes(&output)?, fio::latencies(&output)?);
    let cells = (loads.iter()).flat_map(|&load| targets.iter().map(move |&target| (load, target)));
    let series = cells.zip(places).map(|((load, target), places)| Series {
        target,
        load,
        costs: places
            .iter()
            .map(|&it| spans[it].microseconds_each())
            .collect(),
        medians: places.iter().map(|&it| latencies[it].median).collect(),
        tails: places.iter().map(|&it| latencies[it].tail).collect(),
    });
    Ok(series.collect())
}
