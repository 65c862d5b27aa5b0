// SPDX-License-Identifier: MIT OR GPL-2.0

//! Each way to build and install, and the packages' life under systemd.

mod cable;
mod chroot;
mod dkms;
mod lifetime;
mod packages;
mod readme;
mod resume;
mod source;
mod system;
mod systemd;
mod tunnel;
pub mod wireguard;

use super::swapping;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use chroot::Chroot;
use rmp_qemu::{project, Guest, Kernel, Lab};
use std::path::PathBuf;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("readme", readme::run)
        .needs(Chroot::prepare_debian_13)
        .only_in(Suite::Test),
    Scenario::alone("systemd", systemd::run)
        .needs(Chroot::prepare_debian_13)
        .only_in(Suite::Test),
    Scenario::alone("wrong-compiler", source::wrong_compiler).only_in(Suite::Test),
    Scenario::alone("rpm", packages::inspect_rpms)
        .needs(packages::build_rpms)
        .only_in(Suite::Test),
    Scenario::alone("cable", cable::run)
        .needs(Chroot::prepare_with_daemons)
        .only_in(Suite::Long),
    Scenario::alone("tunnel", tunnel::run)
        .needs(Chroot::prepare_with_daemons)
        .only_in(Suite::Long),
    Scenario::alone("resume", resume::run)
        .needs(Chroot::prepare_debian_13)
        .only_in(Suite::Long),
    // Each of these takes minutes to set up.
    Scenario::alone("debian-12", lifetime::debian_12)
        .needs(lifetime::prepare_debian_12)
        .only_in(Suite::Soak),
    Scenario::alone("debian-13-upgrade", lifetime::upgrade)
        .needs(lifetime::prepare_upgrade)
        .only_in(Suite::Soak),
    Scenario::alone("older-kernel", source::older_kernel)
        .needs(|| Kernel::prepare(source::OLDER))
        .only_in(Suite::Soak),
    Scenario::alone("cargo-install", source::cargo_install)
        .needs(source::install_with_cargo)
        .only_in(Suite::Soak),
];

fn built(path: &str) -> PathBuf {
    project().join("build/install").join(path)
}

/// Swaps encrypted pages under parity, and loses a donor.
fn swap_through_a_loss(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(4, &[])?;
    let swap = swapping(guest, "--policy parity --stripe 2 --encrypt", &donors)?;
    donors[0].kill()?;
    swap.load.passes(2)?;
    swap.finish().map(drop)
}
