// SPDX-License-Identifier: MIT OR GPL-2.0

//! XOR beside a copy of the same pages, both within the CPU's cache and far beyond it.

use criterion::{criterion_group, criterion_main, Criterion, Throughput};
use parity::{accumulate, reconstruct, Page, PAGE_SIZE};
use std::hint::black_box;

#[derive(Clone)]
#[repr(align(4096))]
struct Aligned(Page);

fn xor(criterion: &mut Criterion) {
    for (name, count) in [("cached", 4), ("uncached", 1 << 16)] {
        let pages = vec![Aligned([0x5a; PAGE_SIZE]); count];
        let mut sums = pages.clone();
        let mut indices = (0..count).step_by(4).cycle();
        let mut group = criterion.benchmark_group(format!("parity/{name}"));
        group.throughput(Throughput::Bytes(PAGE_SIZE as u64));
        let mut measure = |name: &str, operation: fn(&mut Page, &[Aligned])| {
            group.bench_function(name, |bencher| {
                bencher.iter(|| {
                    let index = indices.next().unwrap_or_default();
                    operation(
                        black_box(&mut sums[index].0),
                        black_box(&pages[index..index + 4]),
                    );
                })
            });
        };
        measure("memcpy", |sum, pages| sum.copy_from_slice(&pages[0].0));
        measure("accumulate", |sum, pages| accumulate(sum, &pages[0].0));
        measure("reconstruct 4+1", |lost, pages| {
            reconstruct(lost, &pages[0].0, pages[1..].iter().map(|page| &page.0))
        });
    }
}

criterion_group!(benches, xor);
criterion_main!(benches);
