// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors getting their memory back.

use super::{donor_status, has_kasan, swapping};
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Job, Lab, LiveSwap, Machine, PageCheck, Status};
use std::time::Instant;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("rolling-restart", rolling_restart),
    Scenario::shared("resize-drain-evict", resize_drain_evict),
    Scenario::shared("slabs-go-back", slabs_go_back),
    Scenario::shared("program-grows", program_grows).only_in(Suite::AllSoaks),
];

fn rolling_restart(lab: &Lab, guest: &Guest) -> Result<()> {
    for (policy, count) in [("none", 2), ("parity", 4)] {
        let donors = lab.donors(count, &[])?;
        let swap = swapping(guest, &format!("--policy {policy}"), &donors)?;
        for donor in &donors {
            assert!(donor.terminate()?.success());
            lab.wait_until("its last words", || {
                Ok(donor.log().contains("no client's pages left"))
            })?;
            donor.restart()?;
            swap.wait_for("it to return", |status| {
                status.donor(donor).number("restarts") == 1
            })?;
        }
        assert_eq!(swap.finish()?.1.number("counters.lost"), 0);
    }
    Ok(())
}

fn resize_drain_evict(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(4, &[])?;
    let swap = swapping(guest, "--policy mirror", &donors)?;
    let control = |index: usize, command: &str| {
        lab.host(&format!(
            "rmpctl donor {command} --listen {}",
            donors[index]
        ))
    };
    let lent = |index: usize| {
        Ok::<_, anyhow::Error>(donor_status(lab, &donors[index])?.number("lent_bytes"))
    };
    assert!(lent(0)? > 512 << 10);
    control(0, "resize 512K")?;
    lab.wait_until("the donor to shrink", || Ok(lent(0)? <= 512 << 10))?;
    control(1, "drain")?;
    assert_eq!(lent(1)?, 0);
    control(1, "drain --cancel")?;
    assert!(control(2, "status")?.contains("client"));
    control(2, "evict client")?;
    swap.wait_for("the eviction to be noticed", |status| {
        status.donor(&donors[2]).number("restarts") == 1
    })?;
    swap.wait_until_protected()?;
    swap.rmpctl(&format!("remove-server {}", donors[3]))?;
    assert_eq!(
        (lent(3)?, swap.status()?.number("pages.unprotected")),
        (0, 0)
    );
    swap.finish().map(drop)
}

fn slabs_go_back(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = LiveSwap::on(Device::create(guest, "", &donors)?, "--size 4M --limit 2M")?;
    let large = PageCheck::start(guest, "--size 24M --limit 3M --paused")?;
    swap.load.pause()?;
    let resident = || {
        donors
            .iter()
            .map(|donor| donor.resident_kib())
            .sum::<Result<u64>>()
    };
    let before = resident()?;
    large.job().signal(libc::SIGKILL)?;
    large.job().finish()?;
    let start = Instant::now();
    // The live pages and their overflow, the reserve and an open stripe.
    let allowed = |status: &Status| ((status.number("pages.stored") * 5 / 4).div_ceil(256) + 2) * 5;
    let slabs = |status: &Status| {
        status
            .list("donors")
            .iter()
            .map(|donor| donor.number("slabs"))
            .sum::<u64>()
    };
    swap.wait_for("slabs to go back", |status| {
        status.number("pages.stored") <= 1200 && slabs(status) <= allowed(status)
    })?;
    report!("the slabs were back after {:.1?}", start.elapsed());
    lab.wait_until("the donors' memory to be free", || {
        Ok(resident()? + (16 << 10) < before)
    })?;
    swap.finish().map(drop)
}

/// Takes a share of a guest's RAM, a little at a time, as a program that is at work would.
pub fn grow(guest: &Guest, percent: u8) -> Result<Job> {
    let job = guest.start(&format!(
        "exec hog --percent {percent} --step 1M --pause 25ms"
    ))?;
    job.wait_for_output("grown")?;
    Ok(job)
}

/// First the client has nowhere else to go, so the donor must spill. Then it has.
fn program_grows(lab: &Lab, guest: &Guest) -> Result<()> {
    // The kernel takes some 60 MiB. What the program leaves must hold that, but not the slabs too.
    let lender = lab.boot(
        Machine::new("lender")
            .memory_mib(432)
            .disk_mib(256)
            .without_module(),
    )?;
    lender.run("mkfs.ext4 -q /dev/vdd; mkdir /spill; mount /dev/vdd /spill")?;
    lender.start_donor("--spill /spill --reserve 48M")?;
    let at_lender = |field| {
        Ok::<_, anyhow::Error>(
            lender
                .query(&["rmpctl", "donor", "status", "--json"])?
                .parse::<Status>()?
                .number(field),
        )
    };
    let swap = swapping(
        guest,
        "--policy none --slab-size 1M",
        [lender.donor_address()],
    )?;
    let ballast = PageCheck::start(guest, "--size 24M --limit 3M --order sequential --paused")?;
    let other = lab.donor(&[])?;
    let percent = if has_kasan(&lender)? { 72 } else { 80 };
    for spills in [true, false] {
        if !spills {
            swap.add(&other)?;
        }
        let (lent, hog, start) = (
            at_lender("lent_bytes")?,
            grow(&lender, percent)?,
            Instant::now(),
        );
        lab.wait_until("the memory to come back", || {
            Ok(at_lender("wanted_bytes")? == 0)
        })?;
        let (spilled, took) = (at_lender("spilled_bytes")?, start.elapsed());
        let left = at_lender("lent_bytes")?;
        assert!(
            if spills {
                spilled > lent / 2
            } else {
                left < lent
            },
            "{spilled} spilled and {left} left of {lent}"
        );
        report!("of {} MiB, {} were left and {} of those spilled, {took:.1?} after the program had grown", lent >> 20, left >> 20, spilled >> 20);
        swap.load.passes(1)?;
        assert!(hog.is_running());
        hog.signal(libc::SIGKILL)?;
        lab.wait_until("spilled slabs to come back", || {
            Ok(at_lender("spilled_bytes")? == 0)
        })?;
    }
    assert_eq!(lender.run("grep oom_kill /proc/vmstat")?, "oom_kill 0");
    ballast.stop()?;
    swap.finish().map(drop)
}
