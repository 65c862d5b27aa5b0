// SPDX-License-Identifier: MIT OR GPL-2.0

//! Many CPUs that fault at once, under encrypted parity, while a donor is lost.

use super::longest_wait_ms;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, LiveSwap, Machine};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("four-cpus", four_cpus),
    Scenario::alone("four-cpus-rebuild", |lab| rebuild(lab, 4)).only_in(Suite::AllSoaks),
    Scenario::alone("eight-cpus-rebuild", |lab| rebuild(lab, 8)).only_in(Suite::AllSoaks),
];

fn boot(lab: &Lab, cpus: u32) -> Result<Guest> {
    let guest = lab.boot(Machine::new("client").cpus(cpus))?;
    assert_eq!(guest.run("nproc")?, cpus.to_string());
    Ok(guest)
}

/// Checks every page a last time, and that some came back by way of parity.
fn finish(swap: LiveSwap) -> Result<()> {
    let (_, status) = swap.finish()?;
    assert!(status.number("counters.reconstructed") > 0, "{status}");
    assert_eq!(status.number("counters.failed_writes"), 0, "{status}");
    report!("longest wait {} ms", longest_wait_ms(&status));
    Ok(())
}

fn four_cpus(lab: &Lab) -> Result<()> {
    let (donors, guest) = (lab.donors(5, &[])?, boot(lab, 4)?);
    let device = Device::create(&guest, "--policy parity --encrypt", &donors)?;
    let swap = LiveSwap::on(device, "--size 4M --limit 2560K --threads 16")?;
    donors[0].kill()?;
    swap.load.passes(1)?;
    finish(swap)
}

/// One donor dies and is rebuilt on the spare. Another then freezes, and comes back.
fn rebuild(lab: &Lab, cpus: u32) -> Result<()> {
    let (donors, guest) = (lab.donors(6, &[])?, boot(lab, cpus)?);
    let device = Device::create(&guest, "--policy parity --encrypt --grace 2s", &donors)?;
    let workload = format!("--size 6M --limit 4M --threads {}", 4 * cpus);
    let swap = LiveSwap::on(device, &workload)?;
    swap.load.passes(1)?;
    donors[0].kill()?;
    swap.wait_for_donor(&donors[0], "unreachable")?;
    swap.load.passes(1)?;
    swap.wait_until_protected()?;
    donors[1].signal(libc::SIGSTOP)?;
    swap.wait_for_donor(&donors[1], "unreachable")?;
    swap.load.passes(1)?;
    donors[1].signal(libc::SIGCONT)?;
    swap.load.passes(1)?;
    swap.wait_until_protected()?;
    finish(swap)
}
