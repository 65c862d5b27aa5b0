// SPDX-License-Identifier: MIT OR GPL-2.0

//! Where a counting guest's instructions go, by perf's samples.

use crate::bench::Bench;
use anyhow::Result;
use rmp_qemu::Guest;
use std::{collections::HashMap, fmt::Display, ops::Range, time::Duration};

const LIMIT: Duration = Duration::from_secs(400);
/// Instructions between samples.
const PERIOD: u32 = 49_999;
const SYMBOLS_SHOWN: usize = 40;

/// A stretch of a guest's monotonic clock, and how many requests or pages it took care of.
pub struct Span {
    pub nanoseconds: Range<u64>,
    pub count: u64,
}

impl Span {
    /// In a counting guest that never waits, also the thousands of instructions.
    pub fn microseconds_each(&self) -> f64 {
        (self.nanoseconds.end - self.nanoseconds.start) as f64 / 1e3 / self.count as f64
    }
}

struct Sample {
    time: u64,
    task: String,
    object: String,
    symbol: String,
}

impl Sample {
    /// From `TASK SECONDS: ADDRESS SYMBOL (OBJECT)`.
    fn parse(line: &str) -> Option<Self> {
        let (head, tail) = line.split_once(": ")?;
        let (task, seconds) = head.trim().rsplit_once(' ')?;
        let (symbol, object) = tail.trim().split_once(' ')?.1.rsplit_once(" (")?;
        Some(Self {
            time: (seconds.parse::<f64>().ok()? * 1e9) as u64,
            task: task.trim().to_owned(),
            object: object.trim_end_matches(')').rsplit('/').next()?.to_owned(),
            symbol: format!("{:#}", rustc_demangle::demangle(symbol)),
        })
    }
}

/// The samples of one command; none without `--profile`.
pub struct Profile(Vec<Sample>);

impl Profile {
    /// Runs a script, and returns what it printed too.
    pub fn run(bench: &Bench, guest: &Guest, script: &str) -> Result<(String, Self)> {
        if !bench.choice.profile {
            return Ok((guest.start(script)?.wait_within(LIMIT)?, Self(Vec::new())));
        }
        guest.write_file("/tmp/profiled", script)?;
        let record = format!(
            "echo 0 >/proc/sys/kernel/perf_cpu_time_max_percent
            perf record --quiet --all-cpus --no-buildid --no-bpf-event -e cpu-clock -c {PERIOD} \
                -k monotonic -m 16M -o /tmp/perf.data -- bash -e /tmp/profiled"
        );
        let output = guest.start(&record)?.wait_within(LIMIT)?;
        let list =
            "perf script -i /tmp/perf.data --no-demangle -F comm,time,ip,sym,dso >/tmp/samples";
        guest.start(list)?.wait_within(LIMIT)?;
        let samples = guest.query(&["cat", "/tmp/samples"])?;
        let samples = samples.lines().filter_map(Sample::parse).collect();
        Ok((output, Self(samples)))
    }

    /// Prints how a span's instructions divide among tasks, objects and functions.
    pub fn show(&self, title: impl Display, span: &Span) {
        let is_within = |sample: &&Sample| span.nanoseconds.contains(&sample.time);
        let samples: Vec<_> = self.0.iter().filter(is_within).collect();
        if samples.is_empty() {
            return;
        }
        let each = span.microseconds_each() * 1e3;
        let mut text = format!("\n{title}: {each:.0} instructions each\n");
        let mut rank = |heading: &str, most: usize, key: fn(&Sample) -> String| {
            let mut counts = HashMap::new();
            for sample in &samples {
                *counts.entry(key(sample)).or_insert(0) += 1;
            }
            let mut counts: Vec<_> = counts.into_iter().map(|(key, n)| (n, key)).collect();
            counts.sort_by(|a, b| b.cmp(a));
            text += &format!("  by {heading}\n");
            for (count, key) in counts.into_iter().take(most) {
                let share = f64::from(count) / samples.len() as f64;
                text += &format!("  {:7.0} {:5.1}%  {key}\n", share * each, share * 100.0);
            }
        };
        rank("task", 6, |sample| sample.task.clone());
        rank("object", 6, |sample| sample.object.clone());
        rank("function", SYMBOLS_SHOWN, |sample| sample.symbol.clone());
        eprint!("{text}");
    }
}
