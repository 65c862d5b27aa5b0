// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much memory this machine can spare, and how busy it is.

use crate::operator::cgroup::Cgroups;
use procfs::{FromRead, FromReadSI, KernelStats, Meminfo, MemoryPressure};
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

    fn counters(&self) -> [u64; 3] {
        let stat =
            KernelStats::from_file(self.root.join("proc/stat"), procfs::current_system_info());
        let (busy, idle) = stat.map_or((0, 0), |KernelStats { total: cpu, .. }| {
            let others: u64 = [cpu.irq, cpu.softirq, cpu.steal].iter().flatten().sum();
            let busy = cpu.user + cpu.nice + cpu.system + others;
            (busy, cpu.idle + cpu.iowait.unwrap_or(0))
        });
        let pressure = MemoryPressure::from_file(self.root.join("proc/pressure/memory"));
        [busy, busy + idle, pressure.map_or(0, |it| it.some.total)]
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
        // If the figures cannot be read just now, the last ones are the best guess.
        if let Ok(Meminfo {
            mem_total,
            mem_available: Some(available),
            ..
        }) = Meminfo::from_file(self.root.join("proc/meminfo"))
        {
            let reserve = reserve_of(mem_total, reserve);
            let rooms = self.cgroups.rooms(&self.root);
            self.last.cgroup_limit = rooms.iter().map(|room| room.limit).min();
            let limits =
                (rooms.iter()).map(|room| (room.left, reserve.min(room.limit / RESERVED_SHARE)));
            let spares = limits
                .chain([(available as i64, reserve)])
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
        // Of two lines with one name, the later counts.
        let real = std::fs::read_to_string("/proc/meminfo").unwrap();
        write(
            "proc/meminfo",
            &(real + "MemTotal:  8000 kB\nMemAvailable:  3000 kB\n"),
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
