// SPDX-License-Identifier: MIT OR GPL-2.0

//! The kernel's swap areas.

use crate::{device::Device, process, progress::Progress};
use anyhow::{anyhow, Result};
use std::{
    fmt::Display,
    fs,
    path::Path,
    sync::mpsc::{channel, RecvTimeoutError},
};

pub struct Area {
    used_kib: u64,
    pub priority: i64,
}

/// What `/proc/swaps` says of a device or file, given its real path.
pub fn area(path: impl Display) -> Option<Area> {
    let escaped = path.to_string().replace(' ', "\\040");
    let swaps = fs::read_to_string("/proc/swaps").ok()?;
    swaps.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>().as_slice() {
            [name, .., used, priority] if *name == escaped => Some(Area {
                // It can be negative for a moment.
                used_kib: used.parse().unwrap_or(0),
                priority: priority.parse().unwrap_or(0),
            }),
            _ => None,
        }
    })
}

pub fn is_active(path: &Path) -> bool {
    area(path.display()).is_some()
}

/// Does nothing to a device that is swap already.
pub fn turn_on(device: &Device, priority: i64) -> Result<()> {
    if area(device).is_some() {
        return Ok(());
    }
    let path = device.to_string();
    process::run("mkswap", &[&path])
        .and_then(|_| process::run("swapon", &["-p", &priority.to_string(), &path]))
        .map(drop)
        .map_err(|error| anyhow!("cannot make {device} swap: {error}; see `rmpctl doctor`"))
}

/// Runs swapoff as a process of its own, which is the one to die if memory runs out.
pub fn turn_off(device: &Device) -> Result<()> {
    let (path, (sender, ended)) = (device.to_string(), channel());
    let used = || area(device).map_or(0, |area| area.used_kib);
    let (total, mut progress) = (used(), Progress::new());
    process::thread().spawn(move || sender.send(process::run("swapoff", &[path])))?;
    loop {
        match ended.recv_timeout(crate::wait::POLL) {
            Err(RecvTimeoutError::Timeout) => {
                progress.show("reading pages back", total.saturating_sub(used()), total)
            }
            outcome => return outcome?.map(drop),
        }
    }
}
