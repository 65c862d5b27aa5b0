// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes a device out of swap, unless that would hang or kill a program.

use crate::system::{
    cgroups::{self, Overflow},
    device::Device,
    process,
    swap::{self, Active},
    swapon,
};
use crate::views::{progress::Progress, report::Report};
use crate::{limits, warn};
use anyhow::{anyhow, bail, ensure, Result};
use rmp_config::{plain, Size};
use std::{
    sync::mpsc::{channel, RecvTimeoutError},
    thread,
    time::Instant,
};

const MOST_NAMED: usize = 5;

/// The caller must have the device's turn.
pub fn leave(device: &Device) -> Result<()> {
    let Some(priority) = swap::priority(device) else {
        return Ok(());
    };
    // Nothing can interrupt a swapoff that waits for a page.
    let deadline = Instant::now() + limits::OUTAGE_TIMEOUT;
    while device.status()?.condition.census.unreachable > 0 {
        if Instant::now() >= deadline {
            bail!(Report::read(device)?.explanation());
        }
        thread::sleep(limits::POLL);
    }
    if let Err(error) = check_cgroups(device) {
        // Swap that is still on when the network stops would hang the machine.
        let state = process::output("systemctl", &["is-system-running"]);
        if !state.is_ok_and(|state| state.stdout == b"stopping\n") {
            return Err(error);
        }
    }
    let (before, kills) = (swap::mask(&swap::areas(device)), oom_kills());
    let outcome = turn_off(device);
    if oom_kills() > kills {
        warn("memory ran out during swapoff, and the kernel killed a program; dmesg names it");
    }
    outcome.map_err(|error| {
        if swap::mask(&swap::areas(device)) != before {
            swapon::restore(device, priority).unwrap_or_else(warn);
        }
        anyhow!("{error}; its pages must fit in RAM or other swap, so make room and try again")
    })
}

fn used_bytes(device: &Device) -> u64 {
    swap::active(device).iter().map(|it| it.used_bytes).sum()
}

fn check_cgroups(device: &Device) -> Result<()> {
    let (ours, mut others) = (swap::active(device), swap::all());
    others.retain(|other| ours.iter().all(|it| it.path != other.path));
    let free = |area: &Active| area.bytes.saturating_sub(area.used_bytes);
    let spare = others.iter().map(free).sum();
    let found = cgroups::at_risk("/".as_ref(), used_bytes(device), spare);
    let describe = |one: &Overflow| {
        let (path, needed, limit) = (plain(&one.path), Size(one.needed), Size(one.limit));
        format!("{path} needs {needed}, and its {} is {limit}", one.setting)
    };
    let mut named: Vec<_> = found.iter().take(MOST_NAMED).map(describe).collect();
    if found.len() > MOST_NAMED {
        named.push(format!("so do {} more", found.len() - MOST_NAMED));
    }
    ensure!(
        found.is_empty(),
        "swapoff would get a program killed, as the cgroup {}; raise the limit, stop the program, \
         or give it other swap that it may use",
        named.join("; ")
    );
    Ok(())
}

fn oom_kills() -> Option<i64> {
    procfs::vmstat().ok()?.remove("oom_kill")
}

/// Runs swapoff as a process of its own, which is the one to die if the machine's memory runs out.
fn turn_off(device: &Device) -> Result<()> {
    let mut paths = swap::active_paths(device);
    paths.reverse();
    let (sender, ended) = channel();
    let (total, mut progress) = (used_bytes(device), Progress::new());
    process::thread().spawn(move || sender.send(process::run("swapoff", &paths)))?;
    loop {
        match ended.recv_timeout(limits::POLL) {
            Err(RecvTimeoutError::Timeout) => {
                let done = total.saturating_sub(used_bytes(device));
                progress.show("reading pages back", done, total)
            }
            outcome => return outcome?.map(drop),
        }
    }
}
