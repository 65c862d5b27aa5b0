// SPDX-License-Identifier: MIT OR GPL-2.0

//! The small disk that carries this build and a guest's identity. Unlike a tmpfs, a disk is never
//! swapped to the device under test, and unlike a 9p share it is quick to fault from.

use crate::{
    sys::{output, random_hex},
    Kernel, Machine,
};
use anyhow::Result;
use std::{
    fs,
    os::unix::fs::{symlink, PermissionsExt},
    path::Path,
    process::Command,
};

/// Where guests find the run's key.
pub const KEY_FILE: &str = "/etc/rmp-test.key";
const HOST_ONLY: [&str; 5] = ["qemu-run", "bench", "demo", "manuals", "scenarios"];
const MODULES: [&str; 2] = ["rmp_blk", "rmp_rdma"];
const PACKAGED: [&str; 2] = ["rmpctl", "rmp_server"];

/// The agent outlives every other service, so that it can report on a shutdown.
const AGENT_UNIT: &str = "\
[Unit]
DefaultDependencies=no
IgnoreOnIsolate=yes
# That would cut off a systemctl which waits for the boot to end.
After=rmp-reexec.service

[Service]
ExecStart=/usr/local/bin/guest-agent
OOMPolicy=continue
";

/// Writes `payload.img` into `folder`.
pub(crate) fn make(machine: &Machine, kernel: &Kernel, key: &Path, folder: &Path) -> Result<()> {
    let root = folder.join("payload");
    let place = |path: &str| -> Result<_> {
        let path = root.join(path.trim_start_matches('/'));
        fs::create_dir_all(path.with_file_name(""))?;
        Ok(path)
    };
    let is_clean = machine.systemd_root.is_some();
    for entry in fs::read_dir(kernel.programs()?)? {
        let entry = entry?;
        let (name, file) = (entry.file_name(), entry.metadata()?);
        let name = &*name.to_string_lossy();
        let is_program = file.is_file() && file.permissions().mode() & 0o100 != 0;
        if is_program && !HOST_ONLY.contains(&name) && !(is_clean && PACKAGED.contains(&name)) {
            fs::copy(entry.path(), place(&format!("usr/local/bin/{name}"))?)?;
        }
    }
    let name = &machine.name;
    fs::copy(key, place(KEY_FILE)?)?;
    fs::write(place("etc/machine-id")?, random_hex()? + "\n")?;
    fs::write(place("etc/hostname")?, format!("{name}\n"))?;
    fs::write(
        place("etc/hosts")?,
        format!("127.0.0.1 localhost {name}\n::1 localhost\n"),
    )?;

    if is_clean {
        fs::write(place("etc/systemd/system/guest-agent.service")?, AGENT_UNIT)?;
        let wanted = place("etc/systemd/system/sysinit.target.wants/guest-agent.service")?;
        symlink("../guest-agent.service", wanted)?;
    } else if let Some(driver) = &kernel.module {
        let mut rules = String::new();
        for name in MODULES {
            let built = driver.with_file_name(format!("{name}.ko"));
            if built.exists() {
                let installed = format!("/usr/lib/modules/{}/extra/{name}.ko", kernel.release);
                fs::copy(&built, place(&installed)?)?;
                rules += &modprobe_rules(name, &built, &installed)?;
            }
        }
        fs::write(place("etc/modprobe.d/rmp_blk.conf")?, rules)?;
    }

    // Whatever this process's umask, other users in the guest must be able to run programs.
    output(Command::new("chmod").args(["-R", "go+rX"]).arg(&root))?;
    fs::set_permissions(place(KEY_FILE)?, fs::Permissions::from_mode(0o600))?;
    let mut mke2fs = Command::new("mke2fs");
    mke2fs
        .args(["-qt", "ext4", "-O", "^has_journal", "-N", "256", "-d"])
        .arg(&root);
    output(mke2fs.arg(folder.join("payload.img")).arg("1G"))?;
    Ok(fs::remove_dir_all(root)?)
}

/// Teaches modprobe about a module without `depmod`, which would take longer than the boot.
fn modprobe_rules(name: &str, built: &Path, installed: &str) -> Result<String> {
    let field = |field| output(Command::new("modinfo").args(["-F", field]).arg(built));
    let (mut steps, softdeps) = (String::new(), field("softdep")?);
    let wishes: Vec<_> = (softdeps.split_whitespace())
        .filter(|word| !word.ends_with(':'))
        .collect();
    if !wishes.is_empty() {
        steps += &format!("modprobe -qa {}; ", wishes.join(" "));
    }
    let needs = field("depends")?.replace(',', " ");
    if !needs.is_empty() {
        steps += &format!("modprobe -a {needs} && ");
    }
    Ok(format!(
        "install {name} {steps}insmod {installed} $CMDLINE_OPTS\nremove {name} rmmod {name}\n"
    ))
}
