// SPDX-License-Identifier: MIT OR GPL-2.0

//! Programs whose donor has a busy CPU, or whose link carries other traffic. These need a donor
//! with a CPU of its own, and so run in real time.

use super::swap::{cgroup, confined, swap_on};
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::{Target::RmpNone, SIZE_MIB},
};
use anyhow::Result;
use rmp_qemu::Guest;

const PROGRAMS: [&str; 2] = ["qsort", "fft"];
/// The local half must exceed the page-outs in flight, or all of it may be waiting for the link.
const DATA_KIB: u64 = 6 << 10;
/// Slow enough that emulated guests can fill it.
const LINK: &str = "tc qdisc add dev eth0 root tbf rate 100mbit burst 64k latency 20ms";
const RUNS: usize = 3;

pub fn run(bench: &Bench) -> Result<Report> {
    let programs = bench.rows(&PROGRAMS)?;
    let [client, lender] = bench.real_time_guests([("client", 1), ("lender", 1)])?;
    let ip = lender.ip();
    RmpNone.serve(&lender, &ip, 1, SIZE_MIB)?;
    swap_on(&client, &RmpNone.attach(&client, &ip, SIZE_MIB)?)?;
    lender.run(&format!("{LINK}; iperf3 --server --daemon"))?;
    client.run(&format!("{LINK}; cat /usr/local/bin/classic >/dev/null"))?;

    let mut table = Table::new("Milliseconds, with half of the data local");
    let mut measure = |column: &str| -> Result<()> {
        for program in &programs {
            table.set(program, column, median_time(&client, program, column)?);
        }
        Ok(())
    };
    measure("idle")?;
    let spinner = lender.start("echo spinning; while :; do :; done")?;
    spinner.wait_for_output("spinning")?;
    measure("busy-donor")?;
    spinner.signal(libc::SIGKILL)?;
    let traffic = format!("exec iperf3 --client {ip} --bidir --bitrate 50M --time 0 --forceflush");
    let traffic = client.start(&traffic)?;
    traffic.wait_for_output("bits/sec")?;
    measure("loaded-link")?;
    anyhow::ensure!(traffic.is_running(), "the other traffic ended early");
    RmpNone.check(&client)?;

    let mut report = Report::default();
    for column in ["busy-donor", "loaded-link"] {
        let [mean, _] = table.mean_and_worst(column, "idle");
        report.ratio(format!("{column} / idle, geometric mean"), mean, Goal::None);
    }
    report.tables.push(table);
    Ok(report)
}

fn median_time(client: &Guest, program: &str, column: &str) -> Result<f64> {
    let command = format!("classic {program} --size {DATA_KIB}K");
    let time = |run| {
        let name = format!("{program}-{column}-{run}");
        let script = format!(
            "{}
            start=$EPOCHREALTIME
            {}
            echo $((${{EPOCHREALTIME/./}} - ${{start/./}}))",
            cgroup(&name, Some(DATA_KIB / 2)),
            confined(&name, &command)
        );
        Ok(client.run(&script)?.parse()?)
    };
    let mut microseconds = (0..RUNS).map(time).collect::<Result<Vec<u64>>>()?;
    microseconds.sort_unstable();
    Ok(microseconds[RUNS / 2] as f64 / 1e3)
}
