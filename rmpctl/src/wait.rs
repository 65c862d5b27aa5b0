// SPDX-License-Identifier: MIT OR GPL-2.0

//! Waiting for the module's background work.

use crate::{
    device::Device,
    progress::Progress,
    report::{pages, Report},
};
use anyhow::{bail, Result};
use rmp_config::Interval;
use rmp_proto::abi::{Activity, Condition, Health, Scrub};
use std::{
    thread,
    time::{Duration, Instant},
};

pub const POLL: Duration = Duration::from_millis(if cfg!(test) { 1 } else { 200 });

#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    /// Zero is no limit, as for timeout(1).
    pub fn after(limit: Option<Interval>) -> Self {
        let limit = limit.filter(|limit| !limit.0.is_zero());
        Self(limit.map(|limit| Instant::now() + limit.0))
    }

    pub fn has_passed(self) -> bool {
        self.0.is_some_and(|end| Instant::now() >= end)
    }
}

/// The summary, then what to do, a line each.
fn diagnosis(device: &Device) -> Result<String> {
    let report = Report::read(device)?;
    Ok([vec![report.summary], report.advice].concat().join("\n"))
}

fn is_protected(condition: &Condition) -> bool {
    match condition.health {
        Health::Healthy => true,
        // Only new pages would go unprotected.
        Health::Degraded => condition.census.unprotected == 0,
        Health::Stalled | Health::DataLost => false,
    }
}

pub fn until_protected(device: &Device, timeout: Interval) -> Result<()> {
    let deadline = Deadline::after(Some(timeout));
    let mut progress = Progress::new();
    loop {
        let condition = device.status()?.condition;
        if is_protected(&condition) {
            return Ok(());
        }
        if condition.health == Health::DataLost && condition.activity != Activity::Rebuilding {
            bail!("{device}: {}", diagnosis(device)?);
        }
        if deadline.has_passed() {
            bail!(
                "{device} is not protected after {timeout}: {}",
                diagnosis(device)?
            );
        }
        let done = condition.work_done;
        match condition.activity {
            Activity::Idle => progress.show("waiting for donors", 0, 1),
            _ => progress.show("rebuilding", done, done + condition.work_left),
        }
        thread::sleep(POLL);
    }
}

pub fn scrub(device: &Device, no_wait: bool) -> Result<()> {
    let before = device.status()?.condition.counters;
    device.call(&Scrub {
        device: device.number,
    })?;
    if no_wait {
        return Ok(());
    }
    let (mut progress, mut total) = (Progress::new(), 0);
    let after = loop {
        let condition = device.status()?.condition;
        if condition.scrub_left == 0 && condition.activity != Activity::Scrubbing {
            break condition;
        }
        if condition.census.unreachable > 0 {
            bail!(
                "{device}: the scrub cannot finish yet: {}",
                diagnosis(device)?
            );
        }
        total = condition.scrub_left.max(total);
        progress.show("scrubbing", total - condition.scrub_left, total);
        thread::sleep(POLL);
    };
    drop(progress);
    println!(
        "Checked {} of {device}, and repaired {}.",
        pages(after.counters.scrubbed - before.scrubbed),
        after.counters.healed - before.healed
    );
    if after.health == Health::DataLost {
        bail!("{device}: {}", diagnosis(device)?);
    }
    Ok(())
}
