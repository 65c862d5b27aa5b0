// SPDX-License-Identifier: MIT OR GPL-2.0

//! The examples of `rmp_hint`, in a guest.

use crate::{Guest, Job, Status};
use anyhow::{Context, Result};

/// A `hint-example` whose data is in swap, and which has yet to start on it.
pub struct HintExample<'a> {
    guest: &'a Guest,
    job: Job,
}

impl<'a> HintExample<'a> {
    /// Runs `hint-example OPTIONS`. Its result has `microseconds`, `pages_read` and `prefetches`.
    pub fn run(guest: &Guest, options: &str) -> Result<Status> {
        guest.run(&format!("hint-example {options}"))?.parse()
    }

    /// Starts it with options that include `--limit`, and with or without `CAP_SYS_ADMIN`.
    pub fn prepare(guest: &'a Guest, options: &str, privileged: bool) -> Result<Self> {
        let wrapper = if privileged {
            ""
        } else {
            "setpriv --bounding-set -sys_admin"
        };
        let job = guest.start(&format!(
            "echo $$; exec {wrapper} hint-example {options} --paused"
        ))?;
        job.wait_for_output("\npaused")?;
        Ok(Self { guest, job })
    }

    /// Lets it work, and returns its result.
    pub fn finish(self) -> Result<Status> {
        Self::finish_together([self]).map(|mut results| results.remove(0))
    }

    /// Lets several of one guest's start at the same moment.
    pub fn finish_together<const N: usize>(examples: [Self; N]) -> Result<Vec<Status>> {
        let outputs = examples.each_ref().map(|example| example.job.stdout());
        let processes: Vec<_> = outputs
            .iter()
            .filter_map(|output| output.lines().next())
            .collect();
        let guest = examples.first().context("there is no example")?.guest;
        guest.run(&format!("kill -USR1 {}", processes.join(" ")))?;
        let result = |example: &Self| {
            example
                .job
                .wait()?
                .lines()
                .last()
                .unwrap_or_default()
                .parse()
        };
        examples.iter().map(result).collect()
    }
}
