// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether this machine can be a client.

use super::{module, Findings};
use crate::settings::PAGE;
use crate::system::{proc, process};
use anyhow::{ensure, Result};
use linux_raw_sys::general::CAP_IPC_LOCK;
use procfs::process::{LimitValue, Limits, Status};
use rmp_config::Size;
use std::{fmt::Display, fs};

pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The most that a process may pin, if there is a limit.
pub fn memlock_limit(pid: impl Display) -> Option<Size> {
    let is_exempt = proc::read::<Status>(&pid, "status").ok()?.capeff >> CAP_IPC_LOCK & 1 == 1;
    let limits: Limits = proc::read(&pid, "limits").ok()?;
    match limits.max_locked_memory.soft_limit {
        LimitValue::Value(bytes) if !is_exempt => Some(Size(bytes)),
        _ => None,
    }
}

pub fn examine(found: &mut Findings) {
    let release = read("/proc/sys/kernel/osrelease").trim().to_owned();
    let page = Size(procfs::page_size());
    if let Some(name) = found.expect("kernel", kernel(&release, page)) {
        found.ok("kernel", name);
    }
    module::examine(found, &release);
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

fn kernel(release: &str, page: Size) -> Result<String> {
    ensure!(
        page.0 == PAGE,
        "Linux {release} has pages of {page}, and rmp needs {}; boot a kernel with such pages",
        Size(PAGE)
    );
    Ok(format!("Linux {release}"))
}

#[test]
fn only_the_page_size_rules_a_kernel_out() {
    assert!(kernel("6.1.0-40-amd64", Size(4096)).is_ok());
    let error = kernel("6.12.0", Size(65536)).unwrap_err().to_string();
    assert!(error.contains("pages of 64 KiB, and rmp needs 4 KiB; boot"));
}
