// SPDX-License-Identifier: MIT OR GPL-2.0

//! The slowest requests when one donor of five falls sick, on a clock that counts instructions.

use crate::{
    bench::Bench,
    report::{quantile, Goal, Report, Table},
    target::Target::RmpParityCrypt,
};
use anyhow::{ensure, Context, Result};
use rmp_qemu::{Guest, Status, PORT};
use std::{
    fmt::{self, Display},
    time::Duration,
};

const FILLED_MIB: u32 = 16;
/// Twenty reads lie beyond the 99.9th percentile. Writes are judged only by the longest.
const READS: u32 = 20_000;
const WRITES: u32 = 4_000;
const LIMIT: Duration = Duration::from_secs(300);
const TAIL: &str = "99.9th percentile";
const LONGEST: &str = "longest";
const COLUMNS: [(&str, f64); 4] = [
    ("median", 0.5),
    ("99th percentile", 0.99),
    (TAIL, 0.999),
    (LONGEST, 1.0),
];

#[derive(Clone, Copy, PartialEq)]
enum Request {
    Read,
    Write,
}

#[derive(Clone, Copy, PartialEq)]
enum Donor {
    Healthy,
    Slow,
    Lossy,
    Frozen,
}

use {Donor::*, Request::*};

#[derive(Clone, Copy)]
struct Trial(Request, Donor);

const TRIALS: [Trial; 6] = [
    Trial(Read, Healthy),
    Trial(Read, Slow),
    Trial(Read, Lossy),
    Trial(Read, Frozen),
    Trial(Write, Healthy),
    Trial(Write, Frozen),
];

impl Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = match self.0 {
            Read => "read",
            Write => "write",
        };
        let donor = match self.1 {
            Healthy => "healthy",
            Slow => "slow",
            Lossy => "lossy",
            Frozen => "frozen",
        };
        write!(f, "{request}-{donor}")
    }
}

pub fn run(bench: &Bench) -> Result<Report> {
    let mut table = Table::new("Microseconds that a request takes");
    let mut report = Report::default();
    let trials = bench.rows(&TRIALS)?;
    for (trial, times) in bench.side_by_side(&trials, |trial| measure(bench, trial)) {
        for (column, share) in COLUMNS {
            table.set(trial, column, quantile(&times, share));
        }
        let goals: &[_] = match trial {
            Trial(_, Healthy) => &[],
            Trial(Read, _) => &[(TAIL, 2.0), (LONGEST, 20.0)],
            Trial(Write, _) => &[(LONGEST, 100.0)],
        };
        for (column, milliseconds) in goals {
            let share = table.get(trial, column).map(|it| it / 1e3 / milliseconds);
            let what = format!("{trial}, {column} / {milliseconds} ms");
            report.ratio(what, share, Goal::AtMost(1.0));
        }
    }
    report.tables.push(table);
    Ok(report)
}

/// The microseconds of every request.
fn measure(bench: &Bench, trial: Trial) -> Result<Vec<f64>> {
    let mut times = measure_with(bench, trial, 0)?;
    // No write waits for the donor that has the parity of its stripe, and one of two has not.
    if matches!(trial, Trial(Write, Frozen)) {
        times.extend(measure_with(bench, trial, 1)?);
    }
    Ok(times)
}

/// The sick donor is so many after the busiest.
fn measure_with(bench: &Bench, Trial(request, donor): Trial, next: u16) -> Result<Vec<f64>> {
    let guest = bench.guest_for(RmpParityCrypt)?;
    let device = RmpParityCrypt.set_up(&guest)?;
    let latencies = format!("latencies {device} --size {FILLED_MIB}M");
    guest.run(&format!("{latencies} --fill --requests 200 >/dev/null"))?;
    let port = PORT + (busiest_donor(&guest)? - PORT + next) % RmpParityCrypt.servers();
    // That donor's packets pass through netem in every trial, which as yet does nothing to them.
    // All that the fault runs is read now, as the clock races while the guest waits for its disks.
    let netem = "tc qdisc replace dev lo parent 1:2 netem limit 100000";
    let pid = guest.run(&format!(
        "tc qdisc add dev lo root handle 1: prio bands 2 priomap{}
        {netem}
        for end in sport dport; do
            tc filter add dev lo parent 1: protocol ip u32 match ip $end {port} 0xffff flowid 1:2
        done
        cat /usr/local/bin/latencies /bin/sh /usr/sbin/tc >/dev/null
        pgrep -f '^rmp_server --listen [0-9.]+:{port} '",
        " 0".repeat(16)
    ))?;
    RmpParityCrypt.check(&guest)?;
    let fault = match donor {
        Healthy => netem.to_owned(),
        Slow => format!("{netem} delay 25ms"),
        Lossy => format!("{netem} loss 1%"),
        Frozen => format!("kill -STOP {pid}"),
    };
    let requests = match request {
        Read => format!("--requests {READS}"),
        Write => format!("--requests {WRITES} --write"),
    };
    let script = format!(
        "packets() {{ tc -s -j qdisc show dev lo parent 1:2 | jq '.[0].packets'; }}
        before=$(packets)
        {latencies} {requests} --fault '{fault}' >/tmp/times
        (($(packets) > before))"
    );
    guest.start(&script)?.wait_within(LIMIT)?;
    let times = guest.query(&["cat", "/tmp/times"])?;
    let times = times.split_whitespace();
    times.map(|time| Ok(time.parse::<f64>()? / 1e3)).collect()
}

/// The port of the donor that has served the most reads. One that holds only parity serves none.
fn busiest_donor(guest: &Guest) -> Result<u16> {
    let reads = |port: u16| {
        let listen = format!("127.0.0.1:{port}");
        let command = ["rmpctl", "donor", "status", "--json", "--listen", &listen];
        let status: Status = guest.query(&command)?.parse()?;
        Ok((status.number("pages_read"), port))
    };
    let all = (PORT..PORT + RmpParityCrypt.servers()).map(reads);
    let most = all.collect::<Result<Vec<_>>>()?.into_iter().max();
    let (reads, port) = most.context("there is no donor")?;
    ensure!(reads > 0, "no donor has served a read");
    Ok(port)
}
