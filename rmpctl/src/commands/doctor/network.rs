// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether the network could come back while swap cannot be read.

use super::Findings;
use crate::commands::guard::{
    self,
    daemons::{self, Daemon, CGROUPS},
    files::{Entry, Folder},
    memory,
};
use crate::limits;
use crate::system::{device::list, proc};
use anyhow::{anyhow, bail, ensure, Context, Result};
use procfs::process::{MemoryMap, MemoryMaps};
use rmp_config::Size;
use rustix::fs::makedev;
use std::{collections::HashSet, fs, os::unix::fs::MetadataExt, time::SystemTime};

const RISK: &str = "so a lost link could hang this machine";
const START_GUARD: &str = "run `systemctl start rmp-guard`, or else `rmpctl guard`";

/// The guard runs only while there is a device.
pub fn examine(found: &mut Findings, has_device: bool) {
    let daemons = daemons::running();
    if daemons.is_empty() {
        return found.ok("network", "no known daemon manages it");
    }
    match examine_daemons(&daemons, has_device).as_slice() {
        [] => found.ok(
            "network",
            format!("its {} processes cannot swap", daemons.len()),
        ),
        problems => (problems.iter()).for_each(|problem| found.warn("network", problem)),
    }
    match has_device.then(examine_run) {
        Some(Ok(message)) => found.ok("run", message),
        Some(Err(problem)) => found.warn("run", problem),
        None => {}
    }
}

/// How a daemon's pages could be in swap when they are needed.
#[derive(Clone, Copy, PartialEq)]
enum Exposure {
    NoLimit,
    InSwap,
    ChargedElsewhere,
}

fn exposure(daemon: &Daemon, has_device: bool) -> Option<Exposure> {
    let cgroups = daemon.cgroups_without_swap();
    if cgroups.is_empty() {
        return Some(Exposure::NoLimit);
    }
    // It may be waiting for a page, and then its memory map is not to be had.
    if daemon.swapped.0 > 0 {
        return has_device.then_some(Exposure::InSwap);
    }
    let bytes = memory::charged_elsewhere(daemon.pid, &cgroups).ok()?;
    (bytes > 0).then_some(Exposure::ChargedElsewhere)
}

fn examine_daemons(daemons: &[Daemon], has_device: bool) -> Vec<String> {
    let controllers = fs::read_to_string(format!("{CGROUPS}/cgroup.controllers"));
    if !controllers.is_ok_and(|all| all.split_whitespace().any(|one| one == "memory")) {
        return vec![format!(
            "nothing can keep {} out of swap, {RISK}; boot with the memory controller of cgroup v2",
            list(daemons)
        )];
    }
    let problem = |daemon| Some(explain(daemon, exposure(daemon, has_device)?));
    daemons.iter().filter_map(problem).collect()
}

fn explain(daemon: &Daemon, exposure: Exposure) -> String {
    let Daemon {
        cgroup, swapped, ..
    } = daemon;
    let is_init = daemon.pid == 1;
    match exposure {
        Exposure::NoLimit => {
            let fix = match is_init {
                true => "install rmpctl's package, or give init.scope MemorySwapMax=0",
                false => "run it in a unit of its own that has MemorySwapMax=0",
            };
            format!("{daemon} may swap, in {cgroup}, {RISK}; {fix}")
        }
        Exposure::InSwap => format!("{daemon} has {swapped} in swap, {RISK}; {START_GUARD}"),
        Exposure::ChargedElsewhere => {
            let fix = match is_init {
                true => "run `systemctl daemon-reexec`",
                false => "restart it",
            };
            format!("{daemon} has pages from before its limit, which may swap, {RISK}; {fix}")
        }
    }
}

fn examine_run() -> Result<String> {
    let Some(folder) = Folder::run()? else {
        return Ok("/run does not swap".into());
    };
    let pid = guard::pid()
        .with_context(|| format!("the files in /run may swap, {RISK}; {START_GUARD}"))?;
    let (files, left_out) = folder.choose(|_| {});
    let maps: MemoryMaps = proc::read(pid, "maps")
        .map_err(|_| anyhow!("cannot see what the guard has locked; run as root"))?;
    let file = |map: &MemoryMap| (makedev(map.dev.0 as u32, map.dev.1 as u32), map.inode);
    let locked: HashSet<_> = maps.iter().map(file).collect();
    let is_locked = |file: &Entry| locked.contains(&(file.metadata.dev(), file.metadata.ino()));
    if let Some(file) = files.iter().find(|file| !is_locked(file) && !is_new(file)) {
        bail!(
            "the guard has not locked /run/{}, {RISK}; see `journalctl -u rmp-guard`",
            file.path.display()
        );
    }
    ensure!(
        left_out.is_empty(),
        "/run has more than {} of small files, and {} of them may swap; move some elsewhere",
        Size(limits::MOST_LOCKED_BYTES),
        left_out.len()
    );
    let (count, largest) = (files.len(), Size(limits::LARGEST_LOCKED_FILE));
    Ok(format!(
        "the {count} files of up to {largest} in /run are locked in memory"
    ))
}

/// Whether the guard may not have seen it yet.
fn is_new(file: &Entry) -> bool {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_secs().abs_diff(file.metadata.ctime() as u64) <= 2 * limits::LONGEST_REST.as_secs()
}
