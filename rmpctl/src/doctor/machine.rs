// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether this machine can be a client.

use super::Findings;
use crate::{control::Kernel, device::Device, process};
use anyhow::{anyhow, ensure, Result};
use rmp_config::Size;
use std::fs;

const OLDEST_KERNEL: [u32; 2] = [7, 2];
const CAP_IPC_LOCK: u32 = 14;

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The first word after `name`, on the line that starts with it.
pub fn field(path: &str, name: &str) -> Option<String> {
    let text = read(path);
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next().map(Into::into)
}

/// The most that a process may pin, if there is a limit.
pub fn memlock_limit(pid: &str) -> Option<Size> {
    let rights = field(&format!("/proc/{pid}/status"), "CapEff:")?;
    let is_exempt = u64::from_str_radix(&rights, 16).ok()? >> CAP_IPC_LOCK & 1 == 1;
    let limit = field(&format!("/proc/{pid}/limits"), "Max locked memory")?;
    limit.parse().ok().filter(|_| !is_exempt).map(Size)
}

pub fn examine(found: &mut Findings) {
    let release = read("/proc/sys/kernel/osrelease").trim().to_owned();
    let options = read(&format!("/boot/config-{release}"))
        + &read(&format!("/lib/modules/{release}/build/.config"));
    if Kernel::is_loaded() || found.expect("kernel", kernel(&release, &options)).is_some() {
        found.ok("kernel", format_args!("Linux {release}"));
    }
    if let Some(state) = found.expect("module", module(&release)) {
        found.ok("module", state);
    }
    if process::run("swapon", &["--show"]).is_err() || !fs::exists("/proc/swaps").unwrap_or(true) {
        let problem = "swapon does not work; install the mount package, and a kernel with swap";
        found.fail("swap", problem);
    }
    match memlock_limit("self") {
        None => found.ok("memlock", "rmpctl can keep itself out of swap"),
        Some(limit) => found.warn(
            "memlock",
            format_args!(
                "rmpctl may lock only {limit}, so it could hang with a stalled device; run it as \
                 root, with CAP_IPC_LOCK"
            ),
        ),
    }
}

/// `options` is the kernel's configuration, or nothing if that is unknown.
fn kernel(release: &str, options: &str) -> Result<()> {
    let [major, minor] = OLDEST_KERNEL;
    let fix = format!("boot Linux {major}.{minor} or later, such as Debian 13's from backports");
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    let version: Vec<u32> = numbers.map_while(|number| number.parse().ok()).collect();
    ensure!(
        version[..] >= OLDEST_KERNEL[..],
        "Linux {release} is too old for the module; {fix}"
    );
    ensure!(
        options.is_empty() || options.lines().any(|line| line == "CONFIG_RUST=y"),
        "Linux {release} was built without CONFIG_RUST; {fix}"
    );
    Ok(())
}

fn module(release: &str) -> Result<&'static str> {
    if Kernel::is_loaded() {
        return Device::existing().map(|_| "rmp_blk is loaded, and answers");
    }
    process::run("modprobe", &["--dry-run", "rmp_blk"]).map_err(|_| {
        anyhow!(
            "rmp_blk is not installed for Linux {release}; install rmp-modules-{release}, or \
             rmp-dkms and the kernel's headers"
        )
    })?;
    let lockdown = read("/sys/kernel/security/lockdown");
    let needs_signature = read("/sys/module/module/parameters/sig_enforce").starts_with('Y')
        || !(lockdown.is_empty() || lockdown.contains("[none]"));
    if !needs_signature {
        return Ok("rmp_blk is installed, and `rmpctl up` will load it");
    }
    let signer = process::run("modinfo", &["-F", "signer", "rmp_blk"]).unwrap_or_default();
    ensure!(
        !signer.is_empty(),
        "this kernel loads only signed modules, and rmp_blk is not signed; sign it with a key \
         that `mokutil --import` has enrolled"
    );
    Ok("rmp_blk is installed and signed, and will load if its key is enrolled")
}

#[test]
fn kernels_that_cannot_take_the_module() {
    for release in ["7.2.0", "7.10-rc1", "10.0.1+deb13-amd64"] {
        assert!(kernel(release, "").is_ok() && kernel(release, "CONFIG_RUST=y\n").is_ok());
    }
    let error = |release, options| kernel(release, options).unwrap_err().to_string();
    assert!(error("6.12.9-amd64", "").contains("too old for the module; boot Linux 7.2"));
    assert!(error("7.3.0", "CONFIG_RUST_IS_AVAILABLE=y\n").contains("CONFIG_RUST"));
}
