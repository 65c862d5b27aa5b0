// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's own time for each page, on a full device whose stores answer at once.

use criterion::{criterion_group, criterion_main, Criterion, Throughput};
use fastrand::Rng;
use rmp_proto::abi::{Policy, Settings};
use rmp_sim::{settings, Bookkeeper, Unmetered, BATCH};

const PAGES_IN_GIB: u32 = 1 << 18;

fn bookkeeping(criterion: &mut Criterion) {
    for gib in [16, 160] {
        for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
            let pages = gib * PAGES_IN_GIB;
            let settings = Settings {
                slab_pages: 4096,
                ..settings(policy, pages)
            };
            let mut group = criterion.benchmark_group(format!("pager/{policy:?}/{gib} GiB"));
            group.throughput(Throughput::Elements(BATCH.into()));
            // Filling takes seconds, so it is left until a benchmark is chosen.
            let mut device = None;
            let mut rng = Rng::with_seed(1);
            let mut next = 0;
            for random in [false, true] {
                let mut slots = std::iter::repeat_with(|| {
                    next = if random {
                        rng.u32(..pages)
                    } else {
                        (next + 1) % pages
                    };
                    next
                });
                for write in [false, true] {
                    let order = if random { "random" } else { "sequential" };
                    let name = format!("{order} {}", if write { "write" } else { "read" });
                    let mut aged = !(random && write);
                    group.bench_function(name, |bencher| {
                        let device =
                            device.get_or_insert_with(|| Bookkeeper::full(Unmetered, &settings, 6));
                        if !std::mem::replace(&mut aged, true) {
                            // Uses up the overflow, so that groups have to be reopened.
                            (0..pages / 2 / BATCH).for_each(|_| device.batch(true, &mut slots));
                        }
                        bencher.iter(|| device.batch(write, &mut slots));
                    });
                }
            }
        }
    }
}

criterion_group!(benches, bookkeeping);
criterion_main!(benches);
