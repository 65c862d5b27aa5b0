// SPDX-License-Identifier: MIT OR GPL-2.0

//! How often a request takes the driver's spinlocks, counted by kprobes on the calls that do so.

use crate::{
    bench::Bench,
    fio::{Fio, Load, READ_1, WRITE_1, WRITE_128K},
    report::{Goal, Report, Table},
    target::Target::RmpParityCrypt,
};
use anyhow::{ensure, Result};
use std::collections::HashMap;

const REQUESTS: u32 = 400;
const DEVICE: &str = "the device's lock";
const OTHER: &str = "the busiest other";

pub fn run(bench: &Bench) -> Result<Report> {
    let guest = bench.guest_for(RmpParityCrypt)?;
    let device = RmpParityCrypt.set_up(&guest)?;
    let fio = |load: Load, options: &str| {
        let mut fio = Fio::new(64);
        fio.add(&device, load, options);
        fio.command + " >/dev/null"
    };
    // Only the device's lock masks interrupts.
    guest.run(&format!(
        "{}
        mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
        cd /sys/kernel/tracing
        echo 8192 >buffer_size_kb
        echo 'p:locks/device rmp_spin_lock_irqsave' >kprobe_events
        echo 'p:locks/tried_device rmp_spin_trylock_irqsave' >>kprobe_events
        echo 'p:locks/other rmp_spin_lock_bh lock=$arg1' >>kprobe_events",
        fio(WRITE_128K, "")
    ))?;
    let mut table = Table::new("Holds for each request");
    for load in bench.rows(&[READ_1, WRITE_128K, WRITE_1])? {
        // The clock races while a guest is idle, so only what lies within the job is counted.
        let holds = guest.run(&format!(
            "cd /sys/kernel/tracing; : >trace
            echo 1 | tee events/locks/enable >events/rmp/rmp_request_submit/enable
            {}
            echo 0 >events/enable
            grep -Eo 'rmp_request_submit|device: |lock=.*' trace",
            fio(load, &format!("--number_ios={REQUESTS}"))
        ))?;
        let is_request = |line: &&str| *line == "rmp_request_submit";
        let requests = holds.lines().filter(is_request).count();
        ensure!(requests >= REQUESTS as usize, "the trace has lost events");
        let (mut counts, mut seen) = (HashMap::new(), 0);
        for line in holds.lines() {
            seen += usize::from(is_request(&line));
            if (1..requests).contains(&seen) {
                *counts.entry(line.trim()).or_insert(0.0) += 1.0 / (requests - 1) as f64;
            }
        }
        table.set(load, DEVICE, counts.get("device:").copied().unwrap_or(0.0));
        counts.retain(|name, _| name.starts_with("lock="));
        table.set(load, OTHER, counts.into_values().fold(0.0, f64::max));
    }
    let mut report = Report::default();
    let most = (table.get(READ_1, DEVICE).zip(table.get(READ_1, OTHER))).map(|(a, b)| a.max(b));
    report.ratio(
        "holds of the busiest lock / 4, read-1",
        most.map(|it| it / 4.0),
        Goal::AtMost(1.0),
    );
    report.tables.push(table);
    Ok(report)
}
