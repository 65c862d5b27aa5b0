// SPDX-License-Identifier: MIT OR GPL-2.0

//! How donors part with a client's pages: not for its clone, and not without warning.

use super::donor_status;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, LiveSwap, Machine};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("nowhere-to-go", nowhere_to_go),
    Scenario::shared("clone-and-reboot", clone_and_reboot).only_in(Suite::Long),
];

const PARKED: &str = "--size 2M --limit 1M --paused";

fn nowhere_to_go(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &["--drain-timeout", "1h"])?;
    let swap = LiveSwap::on(Device::create(guest, "--policy mirror", &donors)?, PARKED)?;
    swap.wait_until_protected()?;
    let lending = donor_status(lab, &donors[0])?;
    assert_eq!(lending.get("clients.0.guarded"), true, "{lending}");
    donors[0].signal(libc::SIGTERM)?;
    let status = swap.wait_for("the danger", |it| {
        it.donor(&donors[0]).get("stranded") == true
    })?;
    let left = status.donor(&donors[0]).number("stops_in_ms");
    assert!((1..3_600_000).contains(&left), "{status}");
    assert_eq!(status.text("health"), "degraded");
    let shown = guest.try_run(&swap.command("status --check"))?;
    assert!(
        shown.status == 1 && shown.stdout.contains(" stops in "),
        "{}",
        shown.stdout
    );
    let metrics = swap.rmpctl("metrics")?;
    let is_raised = |line: &str| line.starts_with("rmp_store_stranded") && line.ends_with(" 1");
    assert!(metrics.lines().any(is_raised), "{metrics}");
    let cancel = format!("rmpctl donor drain --cancel --listen {}", donors[0]);
    let said = lab.host(&format!("{cancel} 2>&1 || echo status $?"))?;
    assert!(
        said.contains("cannot be called off") && said.contains("status 1"),
        "{said}"
    );

    assert_eq!(donors[0].terminate()?.code(), Some(3));
    lab.wait_until("its last words", || {
        Ok(donors[0].log().contains("that clients did not take back"))
    })?;
    swap.finish().map(drop)
}

fn clone_and_reboot(lab: &Lab, guest: &Guest) -> Result<()> {
    let (clone, donors) = (&lab.boot(Machine::new("clone"))?, lab.donors(1, &[])?);
    let donor = &donors[0];
    clone.write_file("/etc/machine-id", guest.run("cat /etc/machine-id")?)?;
    let name = guest.run("uname -n")?;
    clone.run(&format!("echo {} >/proc/sys/kernel/hostname", name.trim()))?;
    let create = |guest| Device::create(guest, "--policy none", &donors);
    let swap = LiveSwap::on(create(guest)?, PARKED)?;

    guest.cut_link()?;
    let crashed = create(clone)?;
    let findings = clone.try_run("rmpctl doctor")?.stdout;
    assert!(findings.contains("WARN  clone"), "{findings}");

    // The clone loses its device without a goodbye, as in a crash, and makes it again.
    clone.cut_link()?;
    crashed.wait_for_donor(donor, "unreachable")?;
    crashed.destroy()?;
    clone.restore_link()?;
    let _rebooted = create(clone)?;
    // The original's turn would have come before this.
    lab.wait_until("the crashed session to be freed", || {
        Ok(donor.log().contains("which has started afresh"))
    })?;
    let lending = donor_status(lab, donor)?;
    let clients = lending.list("clients");
    assert!(
        clients.len() == 2 && clients.iter().all(|it| it.get("guarded") == true),
        "{lending}"
    );

    guest.restore_link()?;
    swap.wait_for("the clone to be reported", |status| {
        status.donor(donor).number("clones") == 1
    })?;
    let (_, status) = swap.finish()?;
    assert_eq!(status.donor(donor).number("restarts"), 0);
    Ok(())
}
