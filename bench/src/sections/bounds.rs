// SPDX-License-Identifier: MIT OR GPL-2.0

//! The longest call to the pager on the largest device, and whether a rebuild is linear.

use crate::{
    bench::Bench,
    report::{Goal, Report, Table},
};
use anyhow::{ensure, Result};
use rmp_pager::{Host, StoreId};
use rmp_proto::abi::{Policy, Settings, MAX_DEVICE_BYTES};
use rmp_sim::{settings, Bookkeeper, Meter, Unmetered};
use std::alloc::{alloc, dealloc, Layout};
use std::ops::{Deref, DerefMut};
use std::{cell::RefCell, collections::BTreeMap, mem::MaybeUninit, ptr::NonNull, time::Instant};

const PAGES_IN_GIB: u32 = 1 << 18;
const HUGE_PAGE: usize = 2 << 20;
/// Shorter calls are too many to keep.
const NOTABLE_MICROS: f64 = 1.0;
const ROUNDS: usize = 5;
/// The name, policy, pages in a slab, stripe and donors of each 4 TiB device: the most stripes, and
/// the largest stripes on the most donors.
const DEVICES: [(&str, Policy, u32, u8, StoreId); 3] = [
    ("mirror", Policy::Mirror, 4096, 1, 6),
    ("4+1", Policy::Parity, 4096, 4, 6),
    ("16+1", Policy::Parity, 1 << 16, 16, 256),
];

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = Report::default();
    for part in bench.rows(&["calls", "rebuild"])? {
        match part {
            "calls" => calls(bench, &mut report)?,
            _ => rebuild(&mut report),
        }
    }
    Ok(report)
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}

/// Times the calls that are made while it is on.
#[derive(Default)]
struct Stopwatch {
    is_on: bool,
    calls: u64,
    /// The number, name and microseconds of each notable one.
    notable: Vec<(u64, &'static str, f64)>,
}

impl Stopwatch {
    /// Takes in another run of the same calls. What the pager takes is in both of a call's times.
    fn keep_shorter(&mut self, again: &Self) {
        self.notable.retain_mut(|(number, _, micros)| {
            let found = again.notable.binary_search_by_key(number, |it| it.0);
            found.is_ok_and(|index| {
                *micros = micros.min(again.notable[index].2);
                true
            })
        });
    }
}

impl Meter for Stopwatch {
    type Host = Self;

    fn measure<T>(&mut self, name: &'static str, call: impl FnOnce() -> T) -> T {
        if !self.is_on {
            return call();
        }
        let started = Instant::now();
        let result = call();
        let micros = started.elapsed().as_secs_f64() * 1e6;
        self.calls += 1;
        if micros >= NOTABLE_MICROS {
            self.notable.push((self.calls, name, micros));
        }
        result
    }
}

/// An array in huge pages if it fills one, as it is when it comes from the kernel's `kvmalloc`.
struct Array<T>(NonNull<[T]>, Layout);

thread_local! {
    /// The start and size of each [`Array`].
    static ARRAYS: RefCell<BTreeMap<NonNull<MaybeUninit<u8>>, usize>> = RefCell::default();
}

/// Touches a byte in each page of every array. A hypervisor may unmap what has been idle for
/// minutes, as it is during a fill, and then takes far longer over one access than the pager does.
fn touch_arrays() {
    for (start, size) in ARRAYS.with_borrow(Clone::clone) {
        for offset in (0..size).step_by(4096) {
            // SAFETY: The byte is in a live array, and no reference to that is in use between calls.
            unsafe {
                start
                    .add(offset)
                    .write_volatile(start.add(offset).read_volatile())
            };
        }
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: It owns that many values.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: As above.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for Array<T> {
    fn drop(&mut self) {
        ARRAYS.with_borrow_mut(|all| all.remove(&self.0.cast()));
        // SAFETY: It owns the values, and their memory has this layout.
        unsafe {
            self.0.drop_in_place();
            dealloc(self.0.as_ptr().cast(), self.1);
        }
    }
}

impl Host for Stopwatch {
    type Page = u64;
    type Array<T> = Array<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Array<T>> {
        let mut layout = Layout::array::<T>(len.max(1)).ok()?;
        if layout.size() >= HUGE_PAGE {
            layout = layout.align_to(HUGE_PAGE).ok()?;
        }
        // SAFETY: The layout is not empty, as the pager has no table of empty values.
        let start = NonNull::new(unsafe { alloc(layout) })?.cast::<T>();
        if layout.size() >= HUGE_PAGE {
            // SAFETY: The advice changes no contents.
            unsafe { libc::madvise(start.as_ptr().cast(), layout.size(), libc::MADV_HUGEPAGE) };
        }
        for index in 0..len {
            let value = item()?;
            // SAFETY: The place is within the allocation.
            unsafe { start.add(index).write(value) };
        }
        ARRAYS.with_borrow_mut(|all| all.insert(start.cast(), layout.size()));
        Some(Array(NonNull::slice_from_raw_parts(start, len), layout))
    }
}

/// Makes a device, and times its calls. They are the same ones each time.
fn time_calls(settings: &Settings, donors: StoreId) -> Stopwatch {
    let mut device = Bookkeeper::full(Stopwatch::default(), settings, donors);
    let mut rng = fastrand::Rng::with_seed(1);
    touch_arrays();
    device.meter.is_on = true;
    (0..ROUNDS).for_each(|_| device.ordeal(&mut rng));
    // Nothing else can follow a loss.
    for emptied in 1..=2 {
        (0..ROUNDS).for_each(|_| device.empty(0..emptied, &mut rng));
    }
    device.meter
}

fn calls(bench: &Bench, report: &mut Report) -> Result<()> {
    let wanted = bench.targets(&DEVICES.map(|device| device.0))?;
    let mut table = Table::new("Microseconds in the longest call, at 4 TiB");
    for (name, policy, slab_pages, stripe, donors) in DEVICES {
        if !wanted.contains(&name) {
            continue;
        }
        let settings = Settings {
            slab_pages,
            stripe,
            overflow_percent: 0,
            ..settings(policy, (MAX_DEVICE_BYTES >> 12) as u32)
        };
        let mut quickest = time_calls(&settings, donors);
        let again = time_calls(&settings, donors);
        ensure!(again.calls == quickest.calls, "two runs of {name} differ");
        quickest.keep_shorter(&again);
        let mut longest = BTreeMap::<_, f64>::new();
        for (_, call, micros) in quickest.notable {
            let row = match call {
                "poll" | "tick" | "survey" | "describe" | "announce" => call,
                "store_up" | "store_down" | "drain_store" | "scrub" => "a change in a store",
                _ => "any other",
            };
            let most = longest.entry(row).or_default();
            *most = most.max(micros);
        }
        (longest.iter()).for_each(|(row, &micros)| table.set(row, name, micros));
        let worst = longest.into_values().reduce(f64::max).map(|it| it / 100.0);
        report.ratio(
            format!("{name}: longest call / 100 µs"),
            worst,
            Goal::AtMost(1.0),
        );
    }
    report.tables.push(table);
    Ok(())
}

fn rebuild(report: &mut Report) {
    let mut table = Table::new("Milliseconds of bookkeeping for each GiB that is rebuilt");
    for (name, policy) in [("mirror", Policy::Mirror), ("4+1", Policy::Parity)] {
        for slab_mib in [1, 16] {
            let row = format!("{name}, {slab_mib} MiB slabs");
            let mut devices = [16, 160].map(|gib| {
                let settings = Settings {
                    slab_pages: slab_mib << 8,
                    ..settings(policy, gib * PAGES_IN_GIB)
                };
                Bookkeeper::full(Unmetered, &settings, 6)
            });
            let rounds: [_; ROUNDS] = std::array::from_fn(|donor| {
                devices.each_mut().map(|device| {
                    let started = Instant::now();
                    let gib = f64::from(device.rebuild(donor as StoreId) * slab_mib) / 1024.0;
                    started.elapsed().as_secs_f64() * 1e3 / gib
                })
            });
            table.set(&row, "16 GiB", median(rounds.map(|it| it[0])));
            table.set(&row, "160 GiB", median(rounds.map(|it| it[1])));
            let growth = table.share(&row, "160 GiB", "16 GiB");
            report.ratio(
                format!("{row}: 160 GiB / 16 GiB"),
                growth,
                Goal::AtMost(1.2),
            );
        }
    }
    report.tables.push(table);
}
