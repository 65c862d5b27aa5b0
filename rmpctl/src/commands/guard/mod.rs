// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl guard`, which keeps what restores the network out of swap.
//!
//! The packages forbid the network's daemons to swap. That leaves the pages that those had in swap
//! beforehand, and the files in `/run`, which swap with whoever wrote them. Both may have to be read
//! back from a stalled device, so this is a process of its own, and no part of the watcher.

pub mod daemons;
pub mod files;
pub mod memory;

use crate::system::{process, records};
use crate::{limits, say, warn};
use anyhow::{Context, Result};
use files::{Folder, Locker};
use std::{thread, time::Instant};

/// The name of its lock among the watchers', which no device can have.
const LOCK: &str = ".guard";

/// The process that guards this machine.
pub fn pid() -> Option<i32> {
    records::watcher(LOCK)
}

pub fn run() -> Result<()> {
    let _lock = records::become_watcher(LOCK)?;
    let _lock = _lock.context("a guard is running already; there is nothing to do")?;
    process::stay_resident();
    let mut locker = Folder::run()?.map(Locker::new).transpose()?;
    locker.iter().for_each(Locker::read_journal_back);
    let (mut next_round, mut has_complained) = (Instant::now(), false);
    loop {
        if Instant::now() >= next_round {
            read_daemons_back();
            next_round = Instant::now() + limits::GUARD_PERIOD;
        }
        let Some(locker) = &mut locker else {
            thread::sleep(limits::GUARD_PERIOD);
            continue;
        };
        let started = Instant::now();
        let problem = locker.update().err();
        if let (Some(problem), false) = (&problem, has_complained) {
            warn(format_args!("{problem:#}"));
        }
        has_complained = problem.is_some();
        let rest = started.elapsed() * limits::GUARD_REST;
        thread::sleep(rest.clamp(limits::SHORTEST_REST, limits::LONGEST_REST));
        locker.wait_for_change(next_round.saturating_duration_since(Instant::now()));
    }
}

fn read_daemons_back() {
    for daemon in daemons::running() {
        if daemon.swapped.0 == 0 {
            continue;
        }
        // It may have ended meanwhile. One that may swap comes up in every round, so it is not logged.
        if memory::read_back(daemon.pid).is_ok() && !daemon.cgroups_without_swap().is_empty() {
            say(format_args!("read {} of {daemon} back", daemon.swapped));
        }
    }
}
