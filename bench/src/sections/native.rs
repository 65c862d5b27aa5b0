// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's bookkeeping and the arithmetic on pages, on the host at native speed.

use crate::{
    bench::Bench,
    kernel_routines::KernelRoutines,
    report::{Goal, Report, Table},
};
use anyhow::Result;
use parity::{Page, PAGE_SIZE};
use rmp_pager::{Atlas, Outcome, Shard, StoreFrame};
use rmp_proto::abi::{Policy, Settings};
use rmp_sim::{settings, Bookkeeper, Unmetered, BATCH};
use std::{hint::black_box, iter::repeat_with, sync::Mutex, time::Instant};

const PAGES_IN_GIB: u32 = 1 << 18;
const POLICIES: [(&str, Policy); 3] = [
    ("none", Policy::None),
    ("mirror", Policy::Mirror),
    ("parity", Policy::Parity),
];
const ROUNDS: usize = 9;

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = Report::default();
    for part in bench.rows(&["bookkeeping", "threads", "pages"])? {
        match part {
            "pages" => pages(bench, &mut report)?,
            "threads" => threads(&mut report),
            _ => bookkeeping(bench, &mut report)?,
        }
    }
    Ok(report)
}

/// The nanoseconds that one call takes in the median round.
fn time(calls: u32, mut call: impl FnMut()) -> f64 {
    let round = |_| {
        let started = Instant::now();
        (0..calls).for_each(|_| call());
        started.elapsed()
    };
    let mut rounds: [_; ROUNDS] = std::array::from_fn(round);
    rounds.sort();
    rounds[ROUNDS / 2].as_nanos() as f64 / f64::from(calls)
}

fn bookkeeping(bench: &Bench, report: &mut Report) -> Result<()> {
    let wanted = bench.targets(&POLICIES.map(|(name, _)| name))?;
    let mut table = Table::new("Nanoseconds of bookkeeping for each page");
    for (name, policy) in POLICIES.iter().filter(|(name, _)| wanted.contains(name)) {
        let [small, large] = [16, 160].map(|gib| {
            let column = format!("{name}, {gib} GiB");
            for (row, nanoseconds) in costs(*policy, gib * PAGES_IN_GIB) {
                table.set(row, &column, nanoseconds);
            }
            column
        });
        let costs = table
            .rows
            .iter()
            .filter_map(|row| table.get(&row.name, &small));
        let worst = costs.reduce(f64::max).map(|cost| cost / 200.0);
        report.ratio(
            format!("{small} / 200 ns, worst row"),
            worst,
            Goal::AtMost(1.0),
        );
        let [_, worst] = table.mean_and_worst(&large, &small);
        report.ratio(
            format!("{large} / 16 GiB, worst row"),
            worst,
            Goal::AtMost(2.0),
        );
    }
    report.tables.push(table);
    Ok(())
}

fn costs(policy: Policy, pages: u32) -> [(&'static str, f64); 4] {
    let settings = Settings {
        slab_pages: 4096,
        ..settings(policy, pages)
    };
    let mut device = Bookkeeper::full(Unmetered, &settings, 6);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut scattered = repeat_with(|| rng.u32(..pages));
    let mut in_order = (0..pages).cycle();
    let mut cost = |device: &mut Bookkeeper<Unmetered>, write, is_random| {
        let batch = || match is_random {
            true => device.batch(write, &mut scattered),
            false => device.batch(write, &mut in_order),
        };
        time(1000, batch) / f64::from(BATCH)
    };
    let read = ("sequential read", cost(&mut device, false, false));
    let write = ("sequential write", cost(&mut device, true, false));
    let random_read = ("random read", cost(&mut device, false, true));
    if policy == Policy::Parity {
        // Uses up the overflow, so that groups have to be reopened.
        let mut rng = fastrand::Rng::with_seed(2);
        let mut slots = repeat_with(|| rng.u32(..pages));
        (0..pages / 3 / BATCH).for_each(|_| device.batch(true, &mut slots));
    }
    [
        read,
        write,
        random_read,
        ("random write", cost(&mut device, true, true)),
    ]
}

/// Threads that read one device at random, each with a shard, as CPUs do. Writes take the pager's lock.
fn threads(report: &mut Report) {
    const PAGES: u32 = 16 * PAGES_IN_GIB;
    let settings = Settings {
        slab_pages: 4096,
        ..settings(Policy::Parity, PAGES)
    };
    let device = &Mutex::new(Bookkeeper::full(Unmetered, &settings, 6));
    let lock = || device.lock().expect("no thread panics");
    let read = |seed, count| {
        let ((shard, atlas), mut rng) = (lock().new_shard(), fastrand::Rng::with_seed(seed));
        let shard = Mutex::new(shard);
        for slot in repeat_with(|| rng.u32(..PAGES)).take(count) {
            if fault(&shard, &atlas, slot).is_none() {
                lock().batch(false, &mut std::iter::once(slot));
            }
        }
    };
    let write = |seed, count| {
        let first = fastrand::Rng::with_seed(seed).u32(..PAGES / 2);
        let mut slots = first..first + count as u32;
        while !slots.is_empty() {
            lock().batch(true, &mut slots);
        }
    };
    let mut table = Table::new("Million pages a second, on one device under `parity`");
    type Load<'a> = &'a (dyn Fn(u64, usize) + Sync);
    let loads: [(&str, Load); 2] = [("random read", &read), ("sequential write", &write)];
    let mut seeds = 0..;
    for (row, load) in loads {
        for (column, threads) in [("one thread", 1), ("two threads", 2)] {
            const EACH: usize = 1 << 19;
            let round = || {
                std::thread::scope(|scope| {
                    for seed in seeds.by_ref().take(threads) {
                        scope.spawn(move || load(seed, EACH));
                    }
                })
            };
            table.set(row, column, (threads * EACH) as f64 * 1e3 / time(1, round));
        }
    }
    for (row, goal) in [
        ("random read", Goal::AtLeast(1.7)),
        ("sequential write", Goal::None),
    ] {
        let gain = table.share(row, "two threads", "one thread");
        report.ratio(format!("two threads / one, {row}"), gain, goal);
    }
    report.tables.push(table);
}

/// What the driver asks of a shard for one fault, unless that declines it.
fn fault(shard: &Mutex<Shard<Unmetered>>, atlas: &Atlas<Unmetered>, slot: u32) -> Option<u16> {
    let (lock, mut frames) = (|| shard.lock().ok(), [StoreFrame::default()]);
    let start = lock()?.read(slot, 0, &mut frames, |_| true)?;
    // No bytes move, and so every checksum is 0.
    let outcome = Outcome::Done(atlas.expected(slot)?.checksum);
    let mut shard = lock()?;
    shard.timed(frames[0].store, 1, 50);
    shard.finish(start.ticket, outcome);
    shard.next_landed(|_| 50)
}

#[derive(Clone)]
#[repr(align(4096))]
struct Aligned(Page);

fn pages(bench: &Bench, report: &mut Report) -> Result<()> {
    let kernel = KernelRoutines::build(bench.lab.scratch())?;
    type Operation<'a> = &'a dyn Fn(&mut Page, &Page);
    let operations: [(&str, Operation); 3] = [
        ("memcpy", &|into, from| into.copy_from_slice(from)),
        ("xor_gen", &|into, from| kernel.xor(into, from)),
        ("crc32c", &|_, from| _ = black_box(kernel.crc32c(from))),
    ];
    let mut table = Table::new("Nanoseconds for each 4 KiB page");
    for (row, count) in [("cached", 2), ("uncached", 1 << 16)] {
        let from = vec![Aligned([0x5a; PAGE_SIZE]); count];
        let mut into = from.clone();
        // An odd step visits every page, in an order that the CPU does not foresee.
        let mut index = 0;
        for (column, operation) in operations {
            let call = || {
                index = (index + 40_503) & (count - 1);
                operation(black_box(&mut into[index].0), black_box(&from[index].0));
            };
            table.set(row, column, time(1 << 16, call));
        }
    }
    for (column, _) in &operations[1..] {
        for row in ["cached", "uncached"] {
            let share = table.share(row, column, "memcpy");
            report.ratio(
                format!("{column} / memcpy, {row}"),
                share,
                Goal::AtMost(1.5),
            );
        }
    }
    report.tables.push(table);
    Ok(())
}
