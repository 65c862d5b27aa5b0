// SPDX-License-Identifier: MIT OR GPL-2.0

//! What is refused, and how.

use super::swapping;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("wrong-key", wrong_key),
    Scenario::shared("bad-requests", bad_requests),
    Scenario::shared("in-use", in_use),
    Scenario::shared("failure-domains", failure_domains),
];

fn wrong_key(lab: &Lab, guest: &Guest) -> Result<()> {
    let donor = lab.donor(&[])?;
    guest.run("rmpctl keygen /tmp/other.key")?;
    let device = Device::create(guest, "--key-file /tmp/other.key", [""; 0])?;
    guest.refuses(&format!("rmpctl add-server {donor}"), "key")?;
    assert!(device.status()?.list("donors").is_empty());
    lab.wait_until("the donor's log", || {
        Ok(donor.log().contains("holds none of the keys"))
    })?;
    device.rmpctl(&format!("set-key --key-file {KEY_FILE}"))?;
    device.add(&donor)?;
    guest.run("rm /tmp/other.key")?;
    device.destroy()
}

fn bad_requests(lab: &Lab, guest: &Guest) -> Result<()> {
    let donor = lab.donor(&[])?;
    guest.refuses(
        &format!("rmpctl create --size 1T --key-file {KEY_FILE}"),
        "memory",
    )?;
    guest.refuses(
        &format!("rmpctl create --size 1T --slab-size 256K --key-file {KEY_FILE}"),
        "--slab-size",
    )?;
    assert_eq!(guest.try_run("rmpctl status --check")?.status, 3);
    let device = Device::create(guest, "", [&donor])?;
    guest.refuses(&format!("rmpctl add-server {}:1", donor.ip()), "refused")?;
    let plain = lab.donor(&[])?;
    guest.refuses(&format!("rmpctl add-server rdma://{plain}"), "--rdma")?;
    guest.refuses(
        "chmod 666 /dev/rmp-control; setpriv --reuid 1000 rmpctl status",
        "root",
    )?;
    guest.run("chmod 600 /dev/rmp-control")?;
    guest.refuses(
        &format!("timeout 60 rmp_server --memory 8M --rdma --key-file {KEY_FILE}"),
        "cannot use RDMA",
    )?;
    let unprivileged = format!("ulimit -l 64; timeout 60 setpriv --bounding-set -ipc_lock rmp_server --memory 8M --key-file {KEY_FILE}");
    guest.refuses(&unprivileged, "LimitMEMLOCK")?;
    assert_eq!(device.status()?.list("donors").len(), 1);
    device.destroy()
}

fn in_use(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let swap = swapping(guest, "--policy mirror", &donors)?;
    assert_eq!(swap.check()?, 0);
    // Another opener that comes and goes must not make it look unused.
    guest.run("blkid -p /dev/rmp0")?;
    guest.refuses("rmpctl destroy", "swapoff")?;
    guest.refuses("rmmod rmp_blk", "in use")?;
    // The debug kernel cannot hibernate at all.
    if guest.run("cat /sys/power/state || :")?.contains("disk") {
        guest.refuses("echo disk >/sys/power/state", "busy")?;
        guest.run("dmesg | grep 'refusing to hibernate'")?;
    }
    swap.finish().map(drop)
}

fn failure_domains(lab: &Lab, guest: &Guest) -> Result<()> {
    let twins = lab.donors(2, &["--domain", ""])?;
    let swap = swapping(guest, "--policy mirror", &twins)?;
    let status = swap.status()?;
    assert_eq!(
        (status.number("pages.protected"), swap.check()?),
        (0, 1),
        "{status}"
    );
    let apart = lab.donor(&[])?;
    swap.add(&apart)?;
    swap.wait_until_protected()?;
    twins.iter().try_for_each(|twin| twin.kill())?;
    swap.finish().map(drop)
}
