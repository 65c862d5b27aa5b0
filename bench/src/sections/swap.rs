// SPDX-License-Identifier: MIT OR GPL-2.0

//! Instructions for each page of a swapping program, with client and servers in one guest.

use crate::{
    bench::Bench,
    profile::{Profile, Span},
    report::{Goal, Report, Table},
    target::{Target, Target::*, NETWORKED},
};
use anyhow::{bail, Result};
use rmp_qemu::Guest;
use std::fmt::Display;

const PASSES: [&str; 4] = ["fill", "in-order", "stride", "random"];
const ARRAY_KIB: u64 = 24 << 10;
const PEERS: [(Target, Target); 4] = [
    (RmpNone, NvmeTcp),
    (RmpMirror, Raid1),
    (RmpParity, Raid5),
    (RmpRdma, NvmeRdma),
];

pub type Costs = Vec<(&'static str, f64)>;

pub fn run(bench: &Bench) -> Result<Report> {
    let measure = |target: Target| {
        let guest = bench.guest_for(target)?;
        swap_on(&guest, &target.set_up(&guest)?)?;
        passes(bench, &guest, target)
    };
    let mut table = Table::new("Thousands of instructions for each page visited");
    for (target, costs) in bench.side_by_side(&bench.targets(&NETWORKED)?, measure) {
        for (pass, cost) in costs {
            table.set(pass, target, cost);
        }
    }
    let mut report = Report::default();
    for (target, peer) in PEERS {
        let [mean, worst] = table.mean_and_worst(target, peer);
        let pair = format!("{target} / {peer}");
        report.ratio(format!("{pair}, geometric mean"), mean, Goal::AtMost(0.85));
        report.ratio(format!("{pair}, worst pass"), worst, Goal::AtMost(1.0));
    }
    let [_, worst] = table.mean_and_worst(RmpNone, Nbd);
    report.ratio("rmp-none / nbd, worst pass", worst, Goal::AtMost(1.0));
    let [mean, _] = table.mean_and_worst(RmpEncrypted, RmpNone);
    report.ratio("rmp-encrypted / rmp-none, geometric mean", mean, Goal::None);
    report.tables.push(table);
    Ok(report)
}

/// Programs get small pages, since a few huge ones would fill their small cgroups.
pub fn swap_on(guest: &Guest, device: &str) -> Result<()> {
    let script = format!(
        "echo madvise >/sys/kernel/mm/transparent_hugepage/enabled
        mkswap -q {device}
        swapon {device}"
    );
    guest.run(&script).map(drop)
}

/// A script that makes a cgroup, with this much RAM or else all of it.
pub fn cgroup(name: impl Display, kib: Option<u64>) -> String {
    let limit = kib.map_or("max".to_owned(), |kib| format!("{kib}K"));
    format!("mkdir /sys/fs/cgroup/{name}; echo {limit} >/sys/fs/cgroup/{name}/memory.max")
}

/// A script that runs a command in such a cgroup.
pub fn confined(name: impl Display, command: &str) -> String {
    format!("(echo 0 >/sys/fs/cgroup/{name}/cgroup.procs; exec {command})")
}

/// The microseconds for each page of the chosen passes. All run, as each sets the scene for the next.
pub fn passes(bench: &Bench, guest: &Guest, target: Target) -> Result<Costs> {
    let wanted = bench.rows(&PASSES)?;
    let command = format!("passes --size {ARRAY_KIB}K");
    let script = format!(
        "cat /usr/local/bin/passes >/dev/null; {}; {}",
        cgroup("passes", Some(ARRAY_KIB / 2)),
        confined("passes", &command)
    );
    let (output, profile) = Profile::run(bench, guest, &script)?;
    target.check(guest)?;
    let mut costs = Vec::new();
    for line in output.lines() {
        let [name, count, start, end] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("passes printed {line:?}");
        };
        if let Some(&pass) = wanted.iter().find(|&&pass| pass == name) {
            let (nanoseconds, count) = (start.parse()?..end.parse()?, count.parse()?);
            let span = Span { nanoseconds, count };
            profile.show(format!("{target}, {pass}"), &span);
            costs.push((pass, span.microseconds_each()));
        }
    }
    Ok(costs)
}
