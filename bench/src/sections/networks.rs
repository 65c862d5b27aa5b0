// SPDX-License-Identifier: MIT OR GPL-2.0

//! A model: where a swapping program's time goes, and what faster networks would leave of it.
//!
//! The method is from Markatos and Dramitinos, "Implementation of a Reliable Remote Memory Pager".

use super::swap::{cgroup, confined, swap_on};
use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED},
};
use anyhow::{Context, Result};
use rmp_qemu::Guest;

const DATA_KIB: u64 = 8 << 10;
/// In Gbit/s. The model is fitted to the first, and checked against the second.
const RATES: [u32; 4] = [1, 10, 25, 100];

/// One run of the program. Times are in milliseconds.
#[derive(Clone, Copy)]
struct Run {
    elapsed: f64,
    user: f64,
    /// Read and written by the kernel.
    pages: f64,
}

/// The milliseconds that do not depend on the network.
struct Local {
    start: f64,
    user: f64,
    system: f64,
}

impl Local {
    fn total(&self) -> f64 {
        self.start + self.user + self.system
    }
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (ours, peer) = RECOMMENDED;
    let targets = [vec![Brd], bench.targets(&[peer, ours])?].concat();
    let results = bench.side_by_side(&targets, |target| measure(bench, target));
    let mut report = Report::default();
    let Some(((Brd, [empty, in_ram, on_ramdisk]), others)) = results.split_first() else {
        return Ok(report);
    };
    let user = in_ram.user - empty.user;
    let local = Local {
        start: empty.elapsed,
        user,
        system: on_ramdisk.elapsed - empty.elapsed - user,
    };

    let mut parts = Table::new("Milliseconds of the program's time, measured at 1 Gbit/s");
    let mut counts = Table::new("The pages that it swaps in and out there");
    let mut times = Table::new("A model: milliseconds on each network");
    let mut shares =
        Table::new("A model: the percentage of that time that is protocol and blocking");
    for (target, [unlimited, slow, fast]) in others {
        let protocol = unlimited.elapsed - local.total();
        let blocking = slow.elapsed - unlimited.elapsed;
        for (part, time) in [
            ("start", local.start),
            ("user", local.user),
            ("system", local.system),
            ("protocol", protocol),
            ("blocking", blocking),
            ("elapsed", slow.elapsed),
        ] {
            parts.set(part, target, time);
        }
        counts.set("pages", target, slow.pages);
        counts.set(
            "µs of protocol for each",
            target,
            protocol * 1e3 / slow.pages,
        );
        counts.set(
            "µs of blocking for each",
            target,
            blocking * 1e3 / slow.pages,
        );
        let paging = |rate: u32| protocol + blocking * f64::from(RATES[0]) / f64::from(rate);
        let elapsed = |rate| local.total() + paging(rate);
        for rate in RATES {
            let row = format!("{rate} Gbit/s");
            times.set(&row, "all in RAM", in_ram.elapsed);
            times.set(&row, target, elapsed(rate));
            shares.set(&row, target, 100.0 * paging(rate) / elapsed(rate));
        }
        let what = format!("{target} at {} Gbit/s, model / measured", RATES[1]);
        report.ratio(what, Some(elapsed(RATES[1]) / fast.elapsed), Goal::None);
    }
    for rate in RATES {
        let share = times.share(format!("{rate} Gbit/s"), ours, peer);
        let what = format!("{ours} / {peer}, model of {rate} Gbit/s");
        report.ratio(what, share, Goal::None);
    }
    report.tables = vec![parts, counts, times, shares];
    Ok(report)
}

/// For the ramdisk: runs with next to no data, in RAM, and swapping. For the others: runs that swap
/// over a link without a limit, and at the first two rates.
fn measure(bench: &Bench, target: Target) -> Result<[Run; 3]> {
    let guest = bench.guest_for(target)?;
    swap_on(&guest, &target.set_up(&guest)?)?;
    guest.run("cat /usr/local/bin/classic >/dev/null; classic fft --size 16K")?;
    let half = Some(DATA_KIB / 2);
    if target == Brd {
        return Ok([
            transform(&guest, "empty", 16, None)?,
            transform(&guest, "ram", DATA_KIB, None)?,
            transform(&guest, "ramdisk", DATA_KIB, half)?,
        ]);
    }
    let over = |name: &str, rate: &str| {
        guest.run(&format!(
            "tc qdisc replace dev lo root netem limit 100000 {rate}"
        ))?;
        transform(&guest, name, DATA_KIB, half)
    };
    let runs = [
        over("unlimited", "")?,
        over("slow", &format!("rate {}gbit", RATES[0]))?,
        over("fast", &format!("rate {}gbit", RATES[1]))?,
    ];
    target.check(&guest).and(Ok(runs))
}

fn transform(guest: &Guest, name: &str, data_kib: u64, ram_kib: Option<u64>) -> Result<Run> {
    let script = format!(
        "{}
        pages() {{ awk '/^pswp/ {{ sum += $2 }} END {{ print sum }}' /proc/vmstat; }}
        before=$(pages)
        start=$EPOCHREALTIME
        {} >&2
        end=$EPOCHREALTIME
        user=$(awk '$1 == \"user_usec\" {{ print $2 }}' /sys/fs/cgroup/{name}/cpu.stat)
        echo $((${{end/./}} - ${{start/./}})) $user $(($(pages) - before))",
        cgroup(name, ram_kib),
        confined(name, &format!("classic fft --size {data_kib}K"))
    );
    let output = guest.run(&script)?;
    let numbers: Vec<f64> = output
        .split(' ')
        .map(str::parse)
        .collect::<Result<_, _>>()?;
    let numbers: Option<[f64; 3]> = numbers.try_into().ok();
    let [elapsed, user, pages] = numbers.with_context(|| format!("{name}: {output:?}"))?;
    Ok(Run {
        elapsed: elapsed / 1e3,
        user: user / 1e3,
        pages,
    })
}
