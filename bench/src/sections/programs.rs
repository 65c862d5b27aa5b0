// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whole programs with half of their memory local, beside models of disks and all in RAM.

use super::swap::{cgroup, confined, swap_on};
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED},
};
use anyhow::{ensure, Context, Result};
use rmp_qemu::Guest;
use std::{
    fmt::{self, Display},
    time::Duration,
};

const TARGETS: [Target; 8] = [
    Ssd,
    HardDisk,
    Raid5Crypt,
    RmpNone,
    RmpMirror,
    RmpWriteThrough,
    RmpParity,
    RmpParityCrypt,
];
const IN_RAM: &str = "ram";
const LIMIT: Duration = Duration::from_secs(300);
const REDIS_KEYS: u32 = 8192;
/// The RAM of the transforms whose size varies.
const FFT_KIB: u64 = 3 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Program {
    /// A workload of `classic`, with its MiB of data.
    Classic(&'static str, u32),
    Compile,
    Redis,
    /// A transform of so many MiB, in [`FFT_KIB`].
    Fft(u32),
}

use Program::*;

const PROGRAMS: [Program; 11] = [
    Classic("gauss", 4),
    Classic("qsort", 8),
    Classic("fft", 8),
    Classic("mvec", 16),
    Classic("filter", 12),
    Compile,
    Redis,
    Fft(1),
    Fft(2),
    Fft(4),
    Fft(8),
];

impl Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Classic(name, _) => f.write_str(name),
            Compile => f.write_str("cc"),
            Redis => f.write_str("redis"),
            Fft(mib) => write!(f, "fft-{mib}M"),
        }
    }
}

struct Outcome {
    milliseconds: f64,
    peak_kib: u64,
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (targets, programs) = (bench.targets(&TARGETS)?, bench.rows(&PROGRAMS)?);
    let guest = bench.counting_guest(IN_RAM)?;
    guest.run("echo madvise >/sys/kernel/mm/transparent_hugepage/enabled")?;
    let in_ram = programs.iter().map(|program| program.run(&guest, None));
    let in_ram = in_ram.collect::<Result<Vec<_>>>()?;
    drop(guest);

    let measure = |target: Target| {
        let guest = bench.guest_for(target)?;
        swap_on(&guest, &target.set_up(&guest)?)?;
        let run = |(program, in_ram): (&Program, &Outcome)| match program {
            Fft(_) => program.run(&guest, Some(FFT_KIB)),
            _ => program.run(&guest, Some(in_ram.peak_kib / 2)),
        };
        let outcomes: Result<Vec<_>> = programs.iter().zip(&in_ram).map(run).collect();
        target.check(&guest).and(outcomes)
    };
    let swapping = bench.side_by_side(&targets, measure);

    let mut times = Table::new("Milliseconds, with half of the memory local");
    let mut sweep = Table::new("Milliseconds for an FFT of each size, with 3 MiB local");
    let mut peaks = Table::new("MiB that each program takes when it has all the RAM it wants");
    sweep.chart = true;
    let columns = swapping
        .iter()
        .map(|(target, all)| (target.to_string(), all));
    for (column, outcomes) in [(IN_RAM.to_owned(), &in_ram)].into_iter().chain(columns) {
        for (program, outcome) in programs.iter().zip(outcomes) {
            match program {
                Fft(_) => sweep.set(program, &column, outcome.milliseconds),
                _ => times.set(program, &column, outcome.milliseconds),
            }
        }
    }
    for (program, outcome) in programs.iter().zip(&in_ram) {
        if !matches!(program, Fft(_)) {
            peaks.set("peak", program, outcome.peak_kib as f64 / 1024.0);
        }
    }

    let mut report = Report::default();
    for program in programs {
        let (what, share) = (
            "rmp-parity / rmp-none",
            times.share(program, RmpParity, RmpNone),
        );
        report.ratio(format!("{what}, {program}"), share, Goal::AtMost(1.1));
    }
    let others = [RmpMirror, Ssd, HardDisk].map(|peer| (RmpParity, peer));
    for (target, peer) in [RECOMMENDED].into_iter().chain(others) {
        let [mean, _] = times.mean_and_worst(target, peer);
        report.ratio(
            format!("{target} / {peer}, geometric mean"),
            mean,
            Goal::None,
        );
    }
    report.tables = vec![times, sweep, peaks];
    Ok(report)
}

impl Program {
    /// The scripts that come before the timed one, that one, and the one that checks the result.
    fn scripts(self) -> [String; 3] {
        let confined = |command: &str| confined(self, command);
        let classic = |name, mib| {
            [
                format!("cat /usr/local/bin/classic >/dev/null; classic {name} --size 16K"),
                confined(&format!("classic {name} --size {mib}M")),
                String::new(),
            ]
        };
        match self {
            Classic(name, mib) => classic(name, mib),
            Fft(mib) => classic("fft", mib),
            Compile => [
                "classic source --size 48K >chain.c
                cat /usr/libexec/gcc/*/*/cc1 /usr/bin/as /usr/lib/*/lib{bfd,isl,mpfr,gmp}*.so* >/dev/null
                classic source --size 16K >warm.c; gcc -c warm.c"
                    .to_owned(),
                confined("gcc -c chain.c"),
                "gcc chain.o -o chain; ./chain".to_owned(),
            ],
            Redis => redis(&confined),
        }
    }

    fn run(self, guest: &Guest, kib: Option<u64>) -> Result<Outcome> {
        let [before, timed, after] = self.scripts();
        let cgroup = cgroup(self, kib);
        let script = format!(
            "cd /tmp; {cgroup}
            count() {{ for disk in /sys/block/vd?; do read -r n _ <$disk/stat; reads=$((reads $1 n)); done; }}
            {{ {before}\n}} >&2
            count -
            start=$EPOCHREALTIME
            {{ {timed}\n}} >&2
            end=$EPOCHREALTIME
            count +
            read -r peak </sys/fs/cgroup/{self}/memory.peak
            echo $((${{end/./}} - ${{start/./}})) $peak $reads
            {{ :; {after}\n}} >&2"
        );
        let output = guest.start(&script)?.wait_within(LIMIT)?;
        let numbers: Result<Vec<u64>, _> = output.split(' ').map(str::parse).collect();
        let numbers: Option<[u64; 3]> = numbers.ok().and_then(|all| all.try_into().ok());
        let [microseconds, peak, reads] = numbers.with_context(|| format!("{self}: {output:?}"))?;
        ensure!(
            reads == 0,
            "{self} waited for the host's disk, so its time means nothing"
        );
        Ok(Outcome {
            milliseconds: microseconds as f64 / 1e3,
            peak_kib: peak >> 10,
        })
    }
}

/// Only the server is confined. A value is its key over and over, or else what the benchmark sets.
fn redis(confined: &dyn Fn(&str) -> String) -> [String; 3] {
    let each_key = |action: &str| {
        format!(
            "redis-cli -e eval \"for n = 0, {REDIS_KEYS} - 1 do
                local key = string.format('key:%012d', n)
                local value = string.rep(key, 62)
                {action}
            end\" 0"
        )
    };
    let new_value = "x".repeat(992);
    let benchmark = |requests: u32, command: &str| {
        format!("redis-benchmark -q -c 8 -r {REDIS_KEYS} -n {requests} {command}")
    };
    let (get, set) = (
        "get key:__rand_int__",
        format!("set key:__rand_int__ {new_value}"),
    );
    let server = "redis-server --save '' --bind 127.0.0.1 --daemonize yes";
    let answer = "until redis-cli ping; do sleep 0.1; done";
    [
        // The first server only brings the program into memory that is not the cgroup's.
        format!(
            "cat /usr/bin/redis-{{server,benchmark}} /usr/lib/*/lib{{jemalloc,crypto,ssl}}.so* >/dev/null
            {server}; {answer}; {}; redis-cli shutdown
            {}; {answer}; {}",
            benchmark(8, get),
            confined(server),
            each_key("redis.call('set', key, value)"),
        ),
        format!("{}; {}", benchmark(3000, get), benchmark(1000, &set)),
        format!(
            "echo max >/sys/fs/cgroup/redis/memory.max; {}; redis-cli shutdown",
            each_key(&format!(
                "local found = redis.call('get', key)
                assert(found == value or found == '{new_value}', key)"
            ))
        ),
    ]
}
