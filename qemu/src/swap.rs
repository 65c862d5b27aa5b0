// SPDX-License-Identifier: MIT OR GPL-2.0

//! Live swap with every page checked.

use crate::{Device, Guest, Job, Status};
use anyhow::{ensure, Context, Result};
use std::{fmt::Display, ops::Deref};

/// A running `pagecheck`, whose `--help` gives its options.
pub struct PageCheck(Job);

impl PageCheck {
    /// Starts `pagecheck OPTIONS`, and returns once it has filled its memory.
    pub fn start(guest: &Guest, options: &str) -> Result<Self> {
        let job = guest.start(&format!("exec pagecheck {options}"))?;
        job.wait_for_output("pass 0")?;
        Ok(Self(job))
    }

    /// The process itself.
    pub fn job(&self) -> &Job {
        &self.0
    }

    fn lines(&self, start: &str) -> usize {
        self.0.stdout().matches(start).count()
    }

    /// Waits until it has finished `count` more passes. The first may have begun already.
    pub fn passes(&self, count: usize) -> Result<()> {
        let next = self.lines("pass ");
        (next..next + count).try_for_each(|pass| self.0.wait_for_output(&format!("pass {pass}")))
    }

    /// Returns once it no longer touches its memory.
    pub fn pause(&self) -> Result<()> {
        let pauses = self.lines("paused");
        self.0.signal(libc::SIGUSR1)?;
        (self.0).wait_until("a pause", |output| {
            output.stdout.matches("paused").count() > pauses
        })
    }

    /// Undoes [`PageCheck::pause`] and `--paused`.
    pub fn resume(&self) -> Result<()> {
        self.0.signal(libc::SIGUSR2)
    }

    /// Has it check every page once more and end. A wrong page is an error, but a lost one is not.
    /// The report has `pages`, `passes`, `lost` and `longest_wait_ms`.
    pub fn stop_and_count_losses(&self) -> Result<Status> {
        self.0.signal(libc::SIGTERM)?;
        let output = self.0.finish()?;
        let failure = || format!("pagecheck failed: {output:?}");
        let report = output.stdout.lines().last().unwrap_or_default();
        let report: Status = report.parse().with_context(failure)?;
        ensure!(matches!(output.status, 0 | 3), failure());
        Ok(report)
    }

    /// The same, but a lost page is an error too.
    pub fn stop(&self) -> Result<Status> {
        let report = self.stop_and_count_losses()?;
        ensure!(report.number("lost") == 0, "pages were lost: {report}");
        Ok(report)
    }
}

/// A device that is swap, and a [`PageCheck`] that swaps to it. It derefs to the device.
pub struct LiveSwap<'a> {
    /// The device.
    pub device: Device<'a>,
    /// The workload.
    pub load: PageCheck,
}

impl<'a> LiveSwap<'a> {
    /// Creates a device as [`Device::create`] does, and swaps 16 MiB through a 6 MiB cgroup.
    pub fn start(
        guest: &'a Guest,
        options: &str,
        donors: impl IntoIterator<Item = impl Display>,
    ) -> Result<Self> {
        let device = Device::create(guest, options, donors)?;
        Self::on(device, "--size 16M --limit 6M")
    }

    /// Makes a device swap, and starts `pagecheck WORKLOAD`.
    pub fn on(device: Device<'a>, workload: &str) -> Result<Self> {
        device.swap_on()?;
        let load = PageCheck::start(device.guest, workload)?;
        Ok(Self { device, load })
    }

    /// Checks every page a last time, proves that pages were really swapped and that no read
    /// failed, and destroys the device. Returns the workload's report and the last status.
    pub fn finish(self) -> Result<(Status, Status)> {
        let report = self.load.stop()?;
        let status = self.status()?;
        let count = |name| status.number(&format!("counters.{name}"));
        let has_swapped = count("reads").min(count("writes")) >= report.number("pages") / 8;
        ensure!(has_swapped, "the workload hardly swapped: {status}");
        ensure!(count("failed_reads") == 0, "reads failed: {status}");
        self.destroy()?;
        Ok((report, status))
    }
}

impl<'a> Deref for LiveSwap<'a> {
    type Target = Device<'a>;

    fn deref(&self) -> &Device<'a> {
        &self.device
    }
}
