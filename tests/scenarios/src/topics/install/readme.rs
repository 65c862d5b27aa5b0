// SPDX-License-Identifier: MIT OR GPL-2.0

//! The README's steps on Debian 13 with its default kernel, and then more kernels.

use super::{
    chroot::Chroot,
    dkms, packages,
    system::{steps, System, README},
};
use crate::topics::SMALL;
use anyhow::Result;
use rmp_qemu::{Device, Lab, PageCheck};
use std::time::Instant;

pub fn run(lab: &Lab) -> Result<()> {
    let debian = &Chroot::debian_13(lab)?;
    let client = steps(README, "On the client, as root:")?;
    let started = Instant::now();
    debian.install("first", &client)?;
    report!("apt, with the compiler and DKMS: {:.0?}", started.elapsed());
    dkms::check_built(debian, &debian.release)?;

    swap(lab, debian, &client)?;

    let started = Instant::now();
    dkms::install_kernel(debian, &dkms::second_kernel(&debian.release))?;
    report!("apt, with a second kernel: {:.0?}", started.elapsed());
    dkms::install_odd_kernels(debian, &debian.release)?;
    packages::check_hints(debian)
}

/// Boots the system and follows all of the steps, of which the client's `apt` line is done already.
fn swap(lab: &Lab, debian: &Chroot, client: &str) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let guest = &debian.boot(lab, &donors)?;
    // The disk of the kernel's own modules hides the index that DKMS made.
    guest.run("depmod")?;
    guest.follow("first", &steps(README, "On each donor, as root:")?)?;
    guest.follow("first", client)?;

    let load = PageCheck::start(guest, SMALL)?;
    let swap = Device::at(guest, "/dev/rmp/swap");
    swap.wait_for("a loss to be survivable", |status| {
        status.get("survives_one_loss") == true && status.number("pages.protected") > 0
    })?;
    donors[0].kill()?;
    let pages = load.stop()?.number("pages");
    assert!(swap.status()?.number("counters.reads") > pages / 8);
    let unwanted =
        "command -v rustc cargo || :; grep -E '^(rmp_rdma|ib_|rdma_)' /proc/modules || :";
    assert_eq!(guest.run(unwanted)?, "");
    Ok(())
}
