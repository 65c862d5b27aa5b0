// SPDX-License-Identifier: MIT OR GPL-2.0

//! What only the debug kernel can do: make allocations fail, and look for leaks.

use super::swapping;
use crate::scenario::{Scenario, Suite};
use anyhow::{ensure, Result};
use rmp_qemu::{Device, Guest, Lab, Machine, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("set-up-without-memory", set_up_without_memory).only_in(Suite::Soak),
    Scenario::alone("swap-without-memory", swap_without_memory).only_in(Suite::Soak),
];

const FAILURES_ALLOWED: u64 = 1_000_000;

/// Has a share of the allocations that are made on the driver's behalf fail.
fn fail_allocations(guest: &Guest, injector: &str, percent: u8) -> Result<()> {
    guest.run(&format!(
        "cd /sys/kernel/debug/{injector}; text=$(cat /sys/module/rmp_blk/sections/.text)
        printf '0x%x' $text >require-start; printf '0x%x' $((text + $(cat /sys/module/rmp_blk/coresize))) >require-end
        echo 32 >stacktrace-depth; echo 0 >verbose; echo N >ignore-gfp-wait; [ ! -e min-order ] || echo 0 >min-order
        echo {FAILURES_ALLOWED} >times; echo {percent} >probability"
    ))?;
    Ok(())
}

/// Returns how many have failed, which must be some.
fn stop_failing(guest: &Guest, injector: &str) -> Result<u64> {
    let script = format!("cd /sys/kernel/debug/{injector}; echo 0 >probability; cat times");
    let failed = FAILURES_ALLOWED - guest.run(&script)?.parse::<u64>()?;
    ensure!(failed > 0, "{injector} made nothing fail");
    Ok(failed)
}

/// Kmemleak reports an object once it is five seconds old and two scans have found it unchanged.
fn find_no_leak(guest: &Guest) -> Result<()> {
    let leaks = guest.run(
        "rmmod rmp_blk; sleep 6; cd /sys/kernel/debug; echo scan >kmemleak; echo scan >kmemleak
        cat kmemleak; modprobe rmp_blk",
    )?;
    ensure!(leaks.is_empty(), "kmemleak found this:\n{leaks}");
    Ok(())
}

fn set_up_without_memory(lab: &Lab) -> Result<()> {
    let guest = &lab.boot(Machine::new("client").tracking_leaks())?;
    let donor = lab.donor(&[])?;
    let create =
        format!("rmpctl create --size 8M --slab-size 256K --encrypt --key-file {KEY_FILE}");
    let refusals = |percent, command: &str, undo: &str| {
        fail_allocations(guest, "failslab", percent)?;
        let outcomes = guest.run(&format!(
            "for _ in $(seq 12); do if {command} >&2; then {undo} >&2; else echo refused; fi; done"
        ))?;
        stop_failing(guest, "failslab")?;
        ensure!(!outcomes.is_empty(), "`{command}` was never refused");
        Ok(outcomes.lines().count())
    };
    let devices = refusals(3, &create, "rmpctl destroy")?;
    let device = Device::at(guest, &guest.run(&create)?);
    let remove = format!("rmpctl remove-server --force {donor}");
    let donors = refusals(4, &format!("rmpctl add-server {donor}"), &remove)?;
    assert_eq!(device.to_string(), "/dev/rmp0");
    assert!(device.status()?.list("donors").is_empty());
    device.destroy()?;
    report!("of 12 each, {devices} devices and {donors} donors were refused");
    find_no_leak(guest)
}

fn swap_without_memory(lab: &Lab) -> Result<()> {
    let guest = &lab.boot(Machine::new("client").tracking_leaks())?;
    let donors = lab.donors(3, &[])?;
    let swap = swapping(guest, "--encrypt", &donors)?;
    fail_allocations(guest, "failslab", 2)?;
    fail_allocations(guest, "fail_page_alloc", 2)?;
    for donor in &donors {
        guest.run(&format!("ss -K dst {donor} >/dev/null"))?;
        swap.wait_for("a reconnection", |status| {
            let donor = status.donor(donor);
            donor.number("outages") > 0 && donor.text("state") != "unreachable"
        })?;
    }
    swap.load.passes(1)?;
    let failed = stop_failing(guest, "failslab")? + stop_failing(guest, "fail_page_alloc")?;
    swap.finish()?;
    report!("{failed} allocations failed");
    find_no_leak(guest)
}
