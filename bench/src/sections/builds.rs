// SPDX-License-Identifier: MIT OR GPL-2.0

//! The same requests with each build of the module, and on each kernel.

use super::requests::measure;
use crate::{
    bench::{machine, Bench},
    fio::{Load, READ_1, WRITE_128K, WRITE_32},
    report::{Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED},
};
use anyhow::Result;
use std::fmt::{self, Display};

const REFERENCE: &str = "7.3";
const SELF_CONTAINED: &str = "7.3,self-contained";
pub const KERNELS: [&str; 4] = [REFERENCE, SELF_CONTAINED, "6.12", "6.1"];
const TARGETS: [Target; 4] = [NvmeTcp, Raid5Crypt, RmpNone, RmpParityCrypt];
const LOADS: [Load; 3] = [READ_1, WRITE_32, WRITE_128K];

#[derive(Clone, Copy)]
struct Trial(Target, &'static str);

impl Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}", self.0, self.1)
    }
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (targets, loads) = (bench.targets(&TARGETS)?, bench.rows(&LOADS)?);
    let trials: Vec<_> = (targets.iter())
        .flat_map(|&target| KERNELS.map(|kernel| Trial(target, kernel)))
        .filter(|&Trial(target, kernel)| target.is_rmp() || kernel != SELF_CONTAINED)
        .collect();
    let results = bench.side_by_side(&trials, |Trial(target, kernel)| {
        let machine = machine(target).kernel(kernel);
        measure(bench, &bench.guest_on(machine, target)?, target, &loads)
    });
    let mut table = Table::new("Thousands of instructions for each request");
    let mut peer = Table::new("The same for the peers");
    for (Trial(target, kernel), costs) in results {
        let table = if target.is_rmp() {
            &mut table
        } else {
            &mut peer
        };
        for (load, cost) in loads.iter().zip(costs) {
            table.set(format!("{target}, {load}"), kernel, cost);
        }
    }
    let mut report = Report::default();
    let [mean, worst] = table.mean_and_worst(SELF_CONTAINED, REFERENCE);
    let what = "self-contained / the kernel's Rust";
    report.ratio(format!("{what}, geometric mean"), mean, Goal::AtMost(1.0));
    report.ratio(format!("{what}, worst row"), worst, Goal::None);
    for kernel in ["6.12", "6.1"] {
        for ((ours, theirs), load) in [
            ((RmpNone, NvmeTcp), READ_1),
            (RECOMMENDED, READ_1),
            (RECOMMENDED, WRITE_128K),
        ] {
            let cost = |table: &Table, target| table.get(format!("{target}, {load}"), kernel);
            let share = cost(&table, ours)
                .zip(cost(&peer, theirs))
                .map(|(a, b)| a / b);
            let what = format!("{ours} / {theirs} on {kernel}, {load}");
            report.ratio(what, share, Goal::None);
        }
    }
    report.tables.extend([table, peer]);
    Ok(report)
}
