// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether this machine can be a client.

use super::{module, Findings};
use crate::{settings::PAGE, system::process};
use anyhow::{ensure, Result};
use rmp_config::Size;
use std::fs;

const CAP_IPC_LOCK: u32 = 14;

pub fn read(path: &str) -> String {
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
    // SAFETY: it takes no pointer.
    let page = Size(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64);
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
