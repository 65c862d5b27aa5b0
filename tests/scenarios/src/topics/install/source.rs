// SPDX-License-Identifier: MIT OR GPL-2.0

//! Installing without packages.

use super::{built, swap_through_a_loss};
use crate::topics::swapping;
use anyhow::Result;
use rmp_qemu::{project, sys::output, Lab, Machine};
use std::{fs, process::Command};

pub const OLDER: &str = "7.2";

pub fn wrong_compiler(lab: &Lab) -> Result<()> {
    let (scratch, project) = (lab.scratch().display(), project().display());
    let said = lab.host(&format!(
        r#"cd {scratch}; mkdir rust; touch Makefile rust/libkernel.rmeta
        printf 'CONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT="rustc 1.85.1"\n' >.config
        printf '#!/bin/sh\necho rustc 1.90.0' >rustc; chmod +x rustc
        if RMP_CACHE=$PWD make -C '{project}' module KERNEL=7.3.0-own KDIR=$PWD RUSTC=$PWD/rustc 2>&1
        then exit 1; fi"#
    ))?;
    for part in ["built by 'rustc 1.85.1'", "is 'rustc 1.90.0'", "RUSTC=PATH"] {
        assert!(said.contains(part), "{said}");
    }
    Ok(())
}

pub fn older_kernel(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("client").kernel(OLDER))?;
    assert!(guest.run("uname -r")?.starts_with(&format!("{OLDER}.")));
    swap_through_a_loss(lab, &guest)
}

/// It installs the last commit, whatever the work tree holds.
pub fn install_with_cargo() -> Result<()> {
    let url = format!("file://{}", project().canonicalize()?.display());
    let mut cargo = Command::new("cargo");
    cargo.args(["install", "--quiet", "--locked", "--force", "--git", &url]);
    cargo.args(["rmp_server", "rmpctl", "--root"]);
    cargo.arg(built("cargo")).current_dir("/");
    cargo.arg("--target-dir").arg(built("cargo/target"));
    output(&mut cargo).map(drop)
}

pub fn cargo_install(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("client"))?;
    for program in ["rmp_server", "rmpctl"] {
        let path = format!("/usr/local/bin/{program}");
        guest.write_file(&path, fs::read(built("cargo/bin").join(program))?)?;
    }
    guest.start_donor("--memory 32M")?;
    let swap = swapping(&guest, "--size 16M --policy none", [guest.donor_address()])?;
    swap.load.passes(1)?;
    swap.finish().map(drop)
}
