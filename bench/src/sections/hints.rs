// SPDX-License-Identifier: MIT OR GPL-2.0

//! The examples of `rmp_hint`, with hints and without, across a network that takes time.

use super::swap::swap_on;
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::Target::RmpNone,
};
use anyhow::{ensure, Result};
use rmp_qemu::{Device, Guest, HintExample, SpillingDonors, Status};

/// From cheap to costly.
const PARTS: [&str; 5] = ["neighbour", "threads", "spill", "scans", "linked"];
const SCAN: &str = "scan --size 8M --limit 4M";
const SMALL: &str = "--size 3M --limit 1536K";
const FATES: [&str; 5] = ["issued", "used", "late", "unused", "harmful"];

pub fn run(bench: &Bench) -> Result<Report> {
    let measure = |part: &str| {
        let guest = bench.counting_guest(part)?;
        // Requests and replies both leave through `lo`.
        guest.run(
            "cat /usr/local/bin/hint-example /usr/lib/*/lib{m.so.6,gcc_s.so.1} >/dev/null
            tc qdisc add dev lo root netem delay 100us limit 100000",
        )?;
        if part == "spill" {
            return spill(&guest);
        }
        swap_on(&guest, &RmpNone.set_up(&guest)?)?;
        let report = match part {
            "scans" => scans(&guest),
            "threads" => threads(&guest),
            "neighbour" => neighbour(&guest),
            _ => linked(&guest),
        };
        RmpNone.check(&guest).and(report)
    };
    let mut report = Report::default();
    for (_, part) in bench
        .side_by_side(&bench.targets(&PARTS)?, measure)
        .into_iter()
        .rev()
    {
        report.tables.extend(part.tables);
        report.ratios.extend(part.ratios);
    }
    Ok(report)
}

fn short_scan(passes: u8, hints: &str) -> String {
    format!("scan {SMALL} --passes {passes} {hints}")
}

fn milliseconds(result: &Status) -> f64 {
    result.number("microseconds") as f64 / 1e3
}

/// Runs an example, gives it a row, and returns its time.
fn tabulate(guest: &Guest, table: &mut Table, row: &str, options: &str) -> Result<f64> {
    let result = HintExample::run(guest, options)?;
    table.set(row, "ms", milliseconds(&result));
    table.set(row, "pages read", result.number("pages_read") as f64);
    for fate in FATES {
        table.set(
            row,
            fate,
            result.number(&format!("prefetches.{fate}")) as f64,
        );
    }
    Ok(milliseconds(&result))
}

fn scans(guest: &Guest) -> Result<Report> {
    let (mut report, mut table) = (Report::default(), Table::new("Scans, and their prefetches"));
    for order in ["reverse", "random", "hot-cold"] {
        let options = format!("{SCAN} --order {order}");
        let plain = tabulate(guest, &mut table, order, &options)?;
        let hinted = tabulate(
            guest,
            &mut table,
            &format!("{order}, hinted"),
            &(options + " --hints"),
        )?;
        report.ratio(
            format!("Speed-up of the {order} scan"),
            Some(plain / hinted),
            Goal::AtLeast(3.0),
        );
    }
    report.tables.push(table);
    Ok(report)
}

fn spill(guest: &Guest) -> Result<Report> {
    let mut report = Report::default();
    let mut table = Table::new("Speed-up of a random scan of spilled slabs, by donors");
    let donors = SpillingDonors::start(guest, 4, 5)?;
    for count in 1..=4 {
        let device = Device::create(guest, "--policy none", &donors.addresses[..count])?;
        swap_on(guest, &device.to_string())?;
        // Donors that have spilled have no room for other pages.
        let [plain, hinted] =
            ["--lock-the-rest", "--lock-the-rest --hints"].map(|more| short_scan(1, more));
        let plain = HintExample::prepare(guest, &plain, true)?;
        let unprivileged = HintExample::prepare(guest, &hinted, false)?;
        let privileged = HintExample::prepare(guest, &hinted, true)?;
        donors.spill(&device)?;
        let plain = milliseconds(&plain.finish()?);
        table.set(
            count,
            "unprivileged",
            plain / milliseconds(&unprivileged.finish()?),
        );
        table.set(
            count,
            "privileged",
            plain / milliseconds(&privileged.finish()?),
        );
        let status = device.status()?;
        let holds_some = |donor: &Status| donor.number("reads") > 0;
        ensure!(
            status.list("donors").iter().all(holds_some),
            "a donor is idle: {status}"
        );
        device.destroy()?;
        donors.lend_again()?;
    }
    report.ratio(
        "Speed-up with four donors' spill files",
        table.get(4, "privileged"),
        Goal::AtLeast(5.0),
    );
    table.chart = true;
    report.tables.push(table);
    Ok(report)
}

fn threads(guest: &Guest) -> Result<Report> {
    let (mut report, mut table) = (
        Report::default(),
        Table::new("Eight threads, and their prefetches"),
    );
    let options = "threads --size 4M --limit 2M";
    tabulate(guest, &mut table, "no hints", options)?;
    for hints in ["independent", "clustered"] {
        tabulate(
            guest,
            &mut table,
            hints,
            &format!("{options} --hints {hints}"),
        )?;
    }
    for (column, what, limit) in [
        ("issued", "prefetches", 0.5),
        ("harmful", "harmful prefetches", 0.99),
        ("ms", "time", 1.0),
    ] {
        let figures = table
            .get("clustered", column)
            .zip(table.get("independent", column));
        let share =
            figures.map(|(clustered, independent)| clustered.max(1.0) / independent.max(1.0));
        report.ratio(
            format!("Clustered / independent, {what}"),
            share,
            Goal::AtMost(limit),
        );
    }
    report.tables.push(table);
    Ok(report)
}

fn linked(guest: &Guest) -> Result<Report> {
    let mut report = Report::default();
    for work in ["traversal", "search", "nbody"] {
        depths(guest, work, &mut report)?;
    }
    Ok(report)
}

fn depths(guest: &Guest, work: &str, report: &mut Report) -> Result<()> {
    let mut table = Table::new(&format!("Linked data and its prefetches: {work}"));
    let mut time_at = |depth| {
        tabulate(
            guest,
            &mut table,
            &format!("depth {depth}"),
            &format!("{work} {SMALL} --depth {depth}"),
        )
    };
    let plain = time_at(0)?;
    let times = (1..=5).map(time_at).collect::<Result<Vec<_>>>()?;
    if work == "traversal" {
        let best = times.iter().map(|time| plain / time).reduce(f64::max);
        report.ratio(
            "Speed-up of the traversal at its best depth",
            best,
            Goal::AtLeast(1.5),
        );
    }
    let worst = times.iter().map(|time| time / plain).reduce(f64::max);
    report.ratio(
        format!("Time at the worst depth / at 0, {work}"),
        worst,
        Goal::AtMost(1.03),
    );
    report.tables.push(table);
    Ok(())
}

/// Two programs in cgroups of their own start together.
fn neighbour(guest: &Guest) -> Result<Report> {
    let mut report = Report::default();
    let mut table = Table::new("Milliseconds for a scan without hints, beside another scan");
    for (row, passes, goal) in [
        ("of the same length", 1, Goal::AtMost(1.0)),
        ("that outlasts it", 16, Goal::None),
    ] {
        for (column, hints, passes) in [
            ("without hints", "", passes.min(2)),
            ("with hints", "--hints", passes),
        ] {
            let other = short_scan(passes, hints);
            let pair = [
                HintExample::prepare(guest, &short_scan(1, ""), true)?,
                HintExample::prepare(guest, &other, true)?,
            ];
            let results = HintExample::finish_together(pair)?;
            let times = [0, 1].map(|index| milliseconds(&results[index]));
            table.set(row, format!("the other's own, {column}"), times[1]);
            table.set(row, column, times[0]);
        }
        let share = table.share(row, "with hints", "without hints");
        report.ratio(
            format!("Time beside a hinted / a plain scan {row}"),
            share,
            goal,
        );
    }
    report.tables.push(table);
    Ok(report)
}
