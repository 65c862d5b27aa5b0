// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs fio's jobs one after another.

use crate::profile::Span;
use anyhow::{ensure, Result};
use rmp_qemu::Status;
use std::fmt::{self, Display};

/// A kind of request. It displays as its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Load(&'static str, &'static str);

pub const READ_1: Load = Load("read-1", "--rw=randread --bs=4k --iodepth=1");
pub const WRITE_1: Load = Load("write-1", "--rw=randwrite --bs=4k --iodepth=1");
pub const READ_32: Load = Load("read-32", "--rw=randread --bs=4k --iodepth=32");
pub const WRITE_32: Load = Load("write-32", "--rw=randwrite --bs=4k --iodepth=32");
pub const WRITE_128K: Load = Load("write-128k", "--rw=write --bs=128k --iodepth=8");

impl Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// A command line that grows by a job at a time.
pub struct Fio {
    pub command: String,
    jobs: usize,
}

impl Fio {
    /// Its jobs keep to the first `mib` of their devices.
    pub fn new(mib: u32) -> Self {
        let command = format!(
            "fio --output-format=json --thread --ioengine=libaio --direct=1 --norandommap \
             --disk_util=0 --job_start_clock_id=1 --size={mib}M"
        );
        Self { command, jobs: 0 }
    }

    /// Adds a job, and returns its place in the outcomes.
    pub fn add(&mut self, device: &str, Load(name, load): Load, options: &str) -> usize {
        self.jobs += 1;
        // With one seed, a job would rewrite whole parity groups in the order that made them.
        self.command += &format!(
            " --name={name} --stonewall --filename={device} --randseed={} {load} {options}",
            self.jobs
        );
        self.jobs - 1
    }

    /// Adds a job that runs for this long.
    pub fn time(&mut self, device: &str, load: Load, milliseconds: u32) -> usize {
        let options = format!("--time_based --runtime={milliseconds}ms");
        self.add(device, load, &options)
    }
}

/// Reads what the command printed.
pub fn outcomes(json: &str) -> Result<Vec<Span>> {
    let outcome = |job: &Status| {
        let is_read = job.number("read.total_ios") > 0;
        let side = Status(job.get(if is_read { "read" } else { "write" }).clone());
        let (start, count) = (
            job.number("job_start") * 1_000_000,
            side.number("total_ios"),
        );
        ensure!(job.number("error") == 0 && count > 0, "fio failed: {job}");
        Ok(Span {
            nanoseconds: start..start + side.number("runtime") * 1_000_000,
            count,
        })
    };
    let jobs = json.parse::<Status>()?.list("jobs");
    jobs.iter().map(outcome).collect()
}
