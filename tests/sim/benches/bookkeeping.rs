// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's own time for each page, on a full device whose stores answer at once.
//!
//! No bytes move. Every page is zeros, so every checksum is 0. A write's time includes its share of
//! the parity and of reopening groups.

use criterion::{criterion_group, criterion_main, Criterion, Throughput};
use fastrand::Rng;
use rmp_pager::{Action, Completion, Kind, Lane, Order, Outcome, Pager, Seal};
use rmp_proto::abi::{Policy, Settings};
use rmp_proto::control::Load;
use rmp_sim::{settings, Heap};

/// Pages in each request.
const BATCH: u32 = 32;
const PAGES_IN_GIB: u32 = 1 << 18;

struct Device {
    pager: Pager<Heap>,
    load: Load,
    open: u32,
}

impl Device {
    fn full(policy: Policy, pages: u32) -> Self {
        let settings = Settings {
            slab_pages: 4096,
            ..settings(policy, pages)
        };
        let mut device = Self {
            pager: Pager::new(&settings, 0).expect("there is memory for the tables"),
            load: Load {
                offer_bytes: 1 << 40,
                ..Load::default()
            },
            open: 0,
        };
        for domain in 0..6 {
            let store = device.pager.add_store(Kind::Donor).expect("six stores fit");
            device.pager.store_up(store, domain, false, &device.load);
        }
        let mut slots = 0..pages;
        while !slots.is_empty() {
            device.batch(true, &mut slots);
        }
        device
    }

    fn batch(&mut self, write: bool, slots: &mut impl Iterator<Item = u32>) {
        for slot in slots.take(BATCH as usize) {
            let started = match write {
                true => self.pager.write(slot, 0, 0, &Seal::default()),
                false => self.pager.read(slot, 0),
            };
            started.expect("a batch is within the limits");
            self.open += 1;
        }
        while self.open > 0 {
            assert!(self.serve(), "requests wait with nothing to do");
        }
    }

    /// Does all that the pager asks, and returns whether that was anything.
    fn serve(&mut self) -> bool {
        let mut served = false;
        for lane in [Lane::Fault, Lane::Bulk] {
            while let Some(action) = self.pager.poll(lane) {
                served = true;
                match action {
                    Action::Transfer(transfer) => {
                        self.pager.finish(transfer.ticket, Outcome::Done(0))
                    }
                    Action::Combine(combine) => self.pager.finish(combine.ticket, Outcome::Done(0)),
                    Action::Complete(_, Completion::Read(_) | Completion::Written) => {
                        self.open -= 1
                    }
                    Action::Complete(_, completion) => panic!("a request ends as {completion:?}"),
                }
            }
        }
        while let Some(store) = self.pager.next_ordered() {
            while let Some(order) = self.pager.poll_order(store) {
                served = true;
                if let Order::Lease(slab) = order {
                    self.pager.leased(store, slab, true, &self.load);
                }
            }
        }
        served
    }
}

fn bookkeeping(criterion: &mut Criterion) {
    for gib in [16, 160] {
        for policy in [Policy::None, Policy::Mirror, Policy::Parity] {
            let pages = gib * PAGES_IN_GIB;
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
                        let device = device.get_or_insert_with(|| Device::full(policy, pages));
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
