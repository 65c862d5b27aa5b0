// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much memory this machine can spare, and how busy it is.

use crate::operator::cgroup::Cgroups;
use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// The period over which CPU load and memory pressure are averaged.
const PERIOD: Duration = Duration::from_secs(1);
/// The share of memory that is reserved by default, and at most within a cgroup.
const RESERVED_SHARE: u64 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// What is available beyond the reserve, in the machine or its tightest cgroup.
    pub spare: i64,
    pub reserve: u64,
    /// The lowest limit of any cgroup that the daemon is in.
    pub cgroup_limit: Option<u64>,
    pub cpu_percent: u8,
    pub pressure_percent: u8,
}

pub struct Machine {
    root: PathBuf,
    cgroups: Cgroups,
    last: Sample,
    /// When the rates were last taken, with the busy and total CPU time and the stalled time then.
    counted: (Instant, [u64; 3]),
}

/// The number after `name` in a file of names and numbers.
pub fn field(text: &str, name: &str) -> Option<u64> {
    let mut words = text
        .split(|c: char| c.is_whitespace() || c == '=')
        .filter(|word| !word.is_empty());
    words.find(|word| *word == name)?;
    words.next()?.parse().ok()
}

/// The reserve of a machine with this much memory.
pub fn reserve_of(total: u64, setting: Option<u64>) -> u64 {
    setting.unwrap_or(total / RESERVED_SHARE).min(total)
}

impl Machine {
    /// `root` holds `proc` and `sys`.
    pub fn new(root: &Path) -> Self {
        let mut machine = Self {
            root: root.to_owned(),
            cgroups: Cgroups::default(),
            last: Sample::default(),
            counted: (Instant::now(), [0; 3]),
        };
        machine.counted.1 = machine.counters();
        machine
    }

    fn read(&self, path: &str) -> String {
        read_to_string(self.root.join(path)).unwrap_or_default()
    }

    fn counters(&self) -> [u64; 3] {
        let stat = self.read("proc/stat");
        let ticks: Vec<u64> = stat
            .split_whitespace()
            .skip(1)
            .take(8)
            .filter_map(|word| word.parse().ok())
            .collect();
        let (total, idle) = (
            ticks.iter().sum::<u64>(),
            ticks.iter().skip(3).take(2).sum::<u64>(),
        );
        [
            total - idle,
            total,
            field(&self.read("proc/pressure/memory"), "total").unwrap_or(0),
        ]
    }

    pub fn sample(&mut self, reserve: Option<u64>) -> Sample {
        let (then, before) = self.counted;
        if then.elapsed() >= PERIOD {
            let now = self.counters();
            let percent = |index: usize, of: u64| {
                (now[index].saturating_sub(before[index]) * 100 / of.max(1)).min(100) as u8
            };
            self.last.cpu_percent = percent(0, now[1].saturating_sub(before[1]));
            self.last.pressure_percent = percent(2, then.elapsed().as_micros() as u64);
            self.counted = (Instant::now(), now);
        }
        let meminfo = self.read("proc/meminfo");
        // If the figures cannot be read just now, the last ones are the best guess.
        if let (Some(total), Some(available)) = (
            field(&meminfo, "MemTotal:"),
            field(&meminfo, "MemAvailable:"),
        ) {
            let reserve = reserve_of(total << 10, reserve);
            let rooms = self.cgroups.rooms(&self.root);
            self.last.cgroup_limit = rooms.iter().map(|room| room.limit).min();
            let limits =
                (rooms.iter()).map(|room| (room.left, reserve.min(room.limit / RESERVED_SHARE)));
            let spares = limits
                .chain([((available << 10) as i64, reserve)])
                .map(|(room, reserve)| (room - reserve as i64, reserve));
            (self.last.spare, self.last.reserve) = spares.min().unwrap_or_default();
        }
        self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_the_machine_and_its_cgroups_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        write(
            "proc/meminfo",
            "MemTotal:  8000 kB\nMemFree: 1 kB\nMemAvailable:  3000 kB\n",
        );
        write("proc/self/cgroup", "0::/a/b\n");
        write(
            "proc/self/mountinfo",
            "1 0 0:1 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n",
        );
        write("sys/fs/cgroup/a/b/memory.max", "max\n");
        let mut machine = Machine::new(root.path());
        assert_eq!(machine.sample(None).spare, 2000 << 10);
        assert_eq!(machine.sample(Some(4000 << 10)).spare, -1000 << 10);

        write("sys/fs/cgroup/a/memory.max", "800000\n");
        write("sys/fs/cgroup/a/memory.current", "600000\n");
        write(
            "sys/fs/cgroup/a/memory.stat",
            "active_file 7\ninactive_file 50000\n",
        );
        let sample = machine.sample(None);
        assert_eq!((sample.spare, sample.reserve), (150_000, 100_000));
        assert_eq!(sample.cgroup_limit, Some(800_000));
    }
}
