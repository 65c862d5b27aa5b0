// SPDX-License-Identifier: MIT OR GPL-2.0

//! The fallback disk, and running out of room.

use super::swapping;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("fill-and-return", fill_and_return),
    Scenario::shared("write-through", write_through).short(),
    Scenario::shared("refusals-and-errors", refusals_and_errors),
    Scenario::shared("no-room", no_room),
];

/// Runs a scenario with a blank disk of 64 MiB at `/dev/ram0`.
pub fn with_disk(guest: &Guest, body: impl FnOnce() -> Result<()>) -> Result<()> {
    guest.run("modprobe brd rd_nr=1 rd_size=65536")?;
    body()?;
    guest.run("rmmod brd").map(drop)
}

fn fill_and_return(lab: &Lab, guest: &Guest) -> Result<()> {
    with_disk(guest, || {
        let small = lab.donors(3, &["--memory", "512K"])?;
        let swap = swapping(guest, "--fallback /dev/ram0", &small)?;
        let full = swap.wait_for("pages on the disk", |status| {
            status.number("pages.on_disk") > 256 && status.text("disk_reason") == "donors_full"
        })?;
        assert!(
            full.number("pages.unprotected") == 0 && full.get("oversized") == true,
            "{full}"
        );
        swap.load.passes(1)?;
        let large = lab.donors(2, &[])?;
        large.iter().try_for_each(|donor| swap.add(donor))?;
        swap.wait_for("the disk to empty", |status| {
            status.number("pages.on_disk") == 0
        })?;
        swap.finish().map(drop)
    })
}

/// The fallback is a file, which `rmpctl` puts behind a loop device.
fn write_through(lab: &Lab, guest: &Guest) -> Result<()> {
    with_disk(guest, || {
        guest.run("mkfs.ext4 -q /dev/ram0; mkdir -p /files; mount /dev/ram0 /files; fallocate -l 32M /files/swap")?;
        let donors = lab.donors(2, &[])?;
        let swap = swapping(
            guest,
            "--size 24M --policy write-through --fallback /files/swap",
            &donors,
        )?;
        swap.load.passes(1)?;
        let status = swap.status()?;
        assert!(
            status.number("fallback.writes") > 1000
                && status.number("fallback.reads") < status.number("counters.reads") / 2,
            "{status}"
        );
        donors.iter().try_for_each(Donor::kill)?;
        swap.load.passes(2)?;
        donors[0].restart()?;
        swap.wait_for("pages to be in memory again", |status| {
            status.number("pages.disk_only") == 0
        })?;
        swap.finish()?;
        lab.wait_until("the loop device to go", || {
            Ok(guest.run("losetup -a")?.is_empty())
        })?;
        guest.run("umount /files").map(drop)
    })
}

fn refusals_and_errors(_: &Lab, guest: &Guest) -> Result<()> {
    with_disk(guest, || {
        let create = format!(
            "rmpctl create --size 16M --slab-size 256K --key-file {KEY_FILE} --fallback /dev/ram0"
        );
        guest.refuses(&format!("mkfs.ext4 -q /dev/ram0; {create}"), "--force")?;
        guest.refuses(
            &format!("mkdir -p /files; mount /dev/ram0 /files; {create} --force"),
            "in use",
        )?;
        let map = |target| {
            guest.run(&format!(
                "dmsetup load disk --table '0 131072 {target}'; dmsetup resume --noudevsync disk"
            ))
        };
        guest.run("umount /files; modprobe dm_mod; dmsetup create --noudevsync disk --table '0 131072 linear /dev/ram0 0'")?;
        let device = Device::create(guest, "--size 16M --fallback /dev/dm-0 --force", [""; 0])?;
        let (write, read) = (
            "dd if=/dev/urandom of=/dev/rmp0 bs=32k seek=1 count=1 oflag=direct",
            "dd if=/dev/rmp0 bs=32k skip=1 count=1 iflag=direct | cksum",
        );
        let contents = guest.run(&format!("{write}; {read}"))?;
        map("error")?;
        guest.refuses(write, "error writing")?;
        guest.refuses(read, "Input/output error")?;
        map("linear /dev/ram0 0")?;
        assert_eq!(guest.run(read)?, contents);
        device.destroy()?;
        guest
            .run("dmsetup remove --retry --noudevsync disk")
            .map(drop)
    })
}

fn no_room(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &["--memory", "1M"])?;
    let device = Device::create(guest, "--size 8M", &donors)?;
    guest.refuses(
        "head -c 8M /dev/urandom >/tmp/data; dd if=/tmp/data of=/dev/rmp0 bs=4k oflag=direct",
        "No space left",
    )?;
    let stored = device.status()?.number("pages.stored");
    assert!(stored >= 384, "{stored}");
    guest.run(&format!("dd if=/dev/rmp0 bs=4k count={0} iflag=direct | cmp -n $(({0} * 4096)) - /tmp/data; rm /tmp/data", stored + 1))?;
    device.destroy()
}
