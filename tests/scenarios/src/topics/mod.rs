// SPDX-License-Identifier: MIT OR GPL-2.0

//! The scenarios, one file for each topic.

mod addresses;
mod ciphers;
mod cluster;
mod control;
mod cores;
mod debug;
mod disk;
mod donors;
mod failures;
mod harness;
mod health;
mod hedging;
mod hints;
mod install;
mod kernels;
mod limits;
mod marks;
mod pressure;
mod rdma;
mod readers;
mod release;
mod room;
mod secrets;
mod sessions;
mod shards;
mod snapshots;
mod spill;
mod stack;
mod swap;
mod trace;

use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, LiveSwap, Status};
use std::fmt::Display;

pub const ALL: &[(&str, &[Scenario])] = &[
    // The basics come first, since all else fails with them.
    ("harness", harness::SCENARIOS),
    ("swap", swap::SCENARIOS),
    ("control", control::SCENARIOS),
    ("failures", failures::SCENARIOS),
    ("cores", cores::SCENARIOS),
    ("readers", readers::SCENARIOS),
    ("stack", stack::SCENARIOS),
    ("donors", donors::SCENARIOS),
    ("limits", limits::SCENARIOS),
    ("sessions", sessions::SCENARIOS),
    ("cluster", cluster::SCENARIOS),
    ("addresses", addresses::SCENARIOS),
    ("room", room::SCENARIOS),
    ("disk", disk::SCENARIOS),
    ("spill", spill::SCENARIOS),
    ("health", health::SCENARIOS),
    ("hedging", hedging::SCENARIOS),
    ("shards", shards::SCENARIOS),
    ("hints", hints::SCENARIOS),
    ("trace", trace::SCENARIOS),
    ("secrets", secrets::SCENARIOS),
    ("ciphers", ciphers::SCENARIOS),
    ("snapshots", snapshots::SCENARIOS),
    ("kernels", kernels::SCENARIOS),
    ("marks", marks::SCENARIOS),
    ("debug", debug::SCENARIOS),
    // The longest scenarios start early enough that none runs alone at the end.
    ("install", install::SCENARIOS),
    ("pressure", pressure::SCENARIOS),
    ("rdma", rdma::SCENARIOS),
    ("release", release::SCENARIOS),
];

/// A workload that keeps most of its pages in swap, and takes an emulated CPU a second for a pass.
const SMALL: &str = "--size 4M --limit 1536K";

/// Swaps [`SMALL`] to a new device.
fn swapping<'a>(
    guest: &'a Guest,
    options: &str,
    donors: impl IntoIterator<Item = impl Display>,
) -> Result<LiveSwap<'a>> {
    LiveSwap::on(Device::create(guest, options, donors)?, SMALL)
}

/// Whether it runs the debug kernel, which keeps much more of the RAM for itself.
fn has_kasan(guest: &Guest) -> Result<bool> {
    Ok(guest.run("cat /proc/cmdline")?.contains("rmp_kasan"))
}

/// Whether the kernel, or a loaded module, has this function.
fn has_function(guest: &Guest, name: &str) -> Result<bool> {
    let found = guest.run(&format!("grep -wFm1 {name} /proc/kallsyms || [ $? = 1 ]"))?;
    Ok(!found.is_empty())
}

/// The longest that a read or write of a device has taken.
fn longest_wait_ms(status: &Status) -> u64 {
    status
        .number("latency.read.longest_us")
        .max(status.number("latency.write.longest_us"))
        / 1000
}

/// What `rmpctl donor status` says of a donor on the host.
fn donor_status(lab: &Lab, donor: &Donor) -> Result<Status> {
    lab.host(&format!("rmpctl donor status --json --listen {donor}"))?
        .parse()
}

/// Waits for a link's three connections and a queue for each CPU, and returns how many that is.
fn wait_for_connections(lab: &Lab, guest: &Guest, donor: impl Display) -> Result<u64> {
    let all = 3 + guest.run("nproc")?.parse::<u64>()?;
    let count = format!("ss -Htn state established dst '{donor}' | wc -l");
    lab.wait_until("all connections", || {
        Ok(guest.run(&count)? == all.to_string())
    })?;
    Ok(all)
}
