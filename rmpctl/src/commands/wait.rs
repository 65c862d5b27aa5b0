// SPDX-License-Identifier: MIT OR GPL-2.0

//! Waiting for the module's background work.

use crate::system::device::Device;
use crate::views::{progress::Progress, report::Report};
use crate::{limits, warn};
use anyhow::{bail, Result};
use rmp_config::Interval;
use rmp_proto::abi::{Activity, Health};
use std::{thread, time::Instant};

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

fn is_protected(report: &Report) -> bool {
    let is_stranded = report.pages.disk_only > 0 && report.has_only_the_disk();
    match report.health {
        Health::Healthy => true,
        _ if report.danger().is_some() => false,
        // Only new pages would go unprotected. But overdue requests may be the first sign of a
        // loss that the count of pages does not show yet.
        Health::Degraded => report.pages.unprotected == 0 && report.overdue == 0 && !is_stranded,
        Health::Stalled | Health::DataLost => false,
    }
}

pub fn until_protected(device: &Device, timeout: Interval) -> Result<()> {
    let deadline = Deadline::after(Some(timeout));
    let mut progress = Progress::new();
    loop {
        let report = Report::read(device)?;
        let repair = &report.repair;
        if is_protected(&report) {
            drop(progress);
            if let Some(why) = report.risk.as_ref().filter(|_| report.has_redundancy()) {
                warn(format_args!(
                    "{device} would not survive one more loss: {why}"
                ));
            }
            return Ok(());
        }
        if report.health == Health::DataLost && repair.activity != Activity::Rebuilding {
            bail!("{device}: {}", report.explanation());
        }
        if deadline.has_passed() {
            bail!(
                "{device} is not protected after {timeout}: {}",
                report.explanation()
            );
        }
        let done = repair.done_pages;
        match repair.activity {
            Activity::Idle if report.overdue > 0 => progress.show("waiting for requests", 0, 1),
            Activity::Idle => progress.show("waiting for donors", 0, 1),
            _ => progress.show("rebuilding", done, done + repair.left_pages),
        }
        thread::sleep(limits::POLL);
    }
}

#[test]
fn overdue_requests_and_a_lone_disk_are_waited_out() {
    use crate::fixtures::{disk, lose, state, Module};
    use std::time::Duration;
    let degraded = |overdue, disk_only, has_donors: bool| {
        state(|device, stores| {
            let condition = &mut device.status.condition;
            (condition.health, condition.census.disk_only) = (Health::Degraded, disk_only);
            device.overdue = overdue;
            stores.iter_mut().filter(|_| !has_donors).for_each(lose);
            stores.push(disk(1 << 30));
        })
    };
    let wait = |states: Vec<_>, milliseconds| {
        let timeout = Interval(Duration::from_millis(milliseconds));
        until_protected(&Module::new(states).device(), timeout).map_err(|error| error.to_string())
    };
    let (late, alone) = (degraded(1, 0, true), degraded(0, 9, false));
    assert!(wait(vec![late.clone()], 5)
        .unwrap_err()
        .contains("over a second"));
    assert!(wait(vec![alone.clone()], 5)
        .unwrap_err()
        .contains("disk alone"));
    assert_eq!(
        wait(vec![late, alone, degraded(0, 9, true)], 60_000),
        Ok(())
    );
}
