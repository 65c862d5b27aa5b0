// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs fio's jobs one after another.

use crate::profile::Span;
use anyhow::{ensure, Context, Result};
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
             --lat_percentiles=1 --disk_util=0 --job_start_clock_id=1 --size={mib}M"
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

/// Microseconds from submission to completion.
#[derive(Clone, Copy)]
pub struct Latency {
    pub median: f64,
    /// The 99th percentile.
    pub tail: f64,
}

/// A job's reads, or else its writes.
fn side(job: &Status) -> Status {
    let is_read = job.number("read.total_ios") > 0;
    Status(job.get(if is_read { "read" } else { "write" }).clone())
}

/// Each job's latency, from what the command printed.
pub fn latencies(json: &str) -> Result<Vec<Latency>> {
    let latency = |job: &Status| {
        let side = side(job);
        let at = |key: &str| Some(side.get("lat_ns.percentile")[key].as_f64()? / 1e3);
        let (median, tail) = at("50.000000")
            .zip(at("99.000000"))
            .context("fio gave no percentiles")?;
        Ok(Latency { median, tail })
    };
    let jobs = json.parse::<Status>()?.list("jobs");
    jobs.iter().map(latency).collect()
}

/// When each job ran and how much it did, likewise.
pub fn outcomes(json: &str) -> Result<Vec<Span>> {
    let outcome = |job: &Status| {
        let side = side(job);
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
