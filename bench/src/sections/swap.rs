// SPDX-License-Identifier: MIT OR GPL-2.0

//! Instructions for each page of a swapping program, with client and servers in one guest.

use crate::{
    bench::Bench,
    profile::{Profile, Span},
    report::{Goal, Report, Table},
    target::{Target, Target::*, NETWORKED, RECOMMENDED},
};
use anyhow::{bail, Result};
use rmp_qemu::Guest;
use std::fmt::Display;

pub const CLEAN: [&str; 4] = ["fill", "in-order", "stride", "random"];
const DIRTY: [&str; 3] = ["dirty-in-order", "dirty-stride", "dirty-random"];
pub const ARRAY_KIB: u64 = 24 << 10;
/// With the goal for the mean of their passes.
const PEERS: [((Target, Target), f64); 5] = [
    (RECOMMENDED, 0.7),
    ((RmpNone, NvmeTcp), 0.85),
    ((RmpMirror, Raid1), 0.85),
    ((RmpParity, Raid5), 0.85),
    ((RmpRdma, NvmeRdma), 0.85),
];

pub type Costs = Vec<(String, f64)>;

pub fn run(bench: &Bench) -> Result<Report> {
    let measure = |target: Target| {
        let guest = bench.guest_for(target)?;
        swap_on(&guest, &target.set_up(&guest)?)?;
        passes(bench, &guest, target, &[&CLEAN[..], &DIRTY].concat())
    };
    let mut table = Table::new("Thousands of instructions for each page visited");
    let mut dirty = Table::new("The same, in passes that change each page");
    for (target, costs) in bench.side_by_side(&bench.targets(&NETWORKED)?, measure) {
        for (pass, cost) in costs {
            match DIRTY.contains(&&*pass) {
                true => dirty.set(pass, target, cost),
                false => table.set(pass, target, cost),
            }
        }
    }
    let mut report = Report::default();
    for ((target, peer), limit) in PEERS {
        let [mean, worst] = table.mean_and_worst(target, peer);
        let pair = format!("{target} / {peer}");
        report.ratio(format!("{pair}, geometric mean"), mean, Goal::AtMost(limit));
        report.ratio(format!("{pair}, worst pass"), worst, Goal::AtMost(1.0));
        let [mean, _] = dirty.mean_and_worst(target, peer);
        report.ratio(format!("{pair}, dirty passes"), mean, Goal::AtMost(limit));
    }
    for (table, what) in [(&table, "geometric mean"), (&dirty, "dirty passes")] {
        let [mean, _] = table.mean_and_worst(RmpParityCrypt, Raid5);
        let what = format!("{RmpParityCrypt} / {Raid5}, {what}");
        report.ratio(what, mean, Goal::AtMost(0.9));
    }
    let [_, worst] = table.mean_and_worst(RmpNone, Nbd);
    report.ratio("rmp-none / nbd, worst pass", worst, Goal::AtMost(1.0));
    let [mean, _] = table.mean_and_worst(RmpEncrypted, RmpNone);
    report.ratio("rmp-encrypted / rmp-none, geometric mean", mean, Goal::None);
    report.tables = vec![table, dirty];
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

/// The microseconds for each page of the chosen passes. Those before them run too, as each sets the
/// scene for the next.
pub fn passes(bench: &Bench, guest: &Guest, target: Target, all: &[&'static str]) -> Result<Costs> {
    let wanted = bench.rows(all)?;
    let last = all.iter().rposition(|pass| wanted.contains(pass));
    let passes = all[1..=last.unwrap_or_default()].join(" ");
    let costs = run_passes(bench, guest, target, [ARRAY_KIB, ARRAY_KIB / 2], &passes)?;
    Ok(costs
        .into_iter()
        .filter(|(pass, _)| wanted.contains(&pass.as_str()))
        .collect())
}

/// Runs `passes ARGUMENTS` on an array of so many KiB, in so many of RAM.
pub fn run_passes(
    bench: &Bench,
    guest: &Guest,
    target: Target,
    [array_kib, ram_kib]: [u64; 2],
    arguments: &str,
) -> Result<Costs> {
    let name = format!("passes-{array_kib}");
    let script = format!(
        "cat /usr/local/bin/passes >/dev/null; {}; {}",
        cgroup(&name, Some(ram_kib)),
        confined(&name, &format!("passes --size {array_kib}K {arguments}"))
    );
    let (output, profile) = Profile::run(bench, guest, &script)?;
    target.check(guest)?;
    let cost = |line: &str| {
        let [pass, count, start, end] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("passes printed {line:?}");
        };
        let (nanoseconds, count) = (start.parse()?..end.parse()?, count.parse()?);
        let span = Span { nanoseconds, count };
        if bench.choice.has_row(pass) {
            profile.show(format!("{target}, {pass}"), &span);
        }
        Ok((pass.to_owned(), span.microseconds_each()))
    };
    output.lines().map(cost).collect()
}
