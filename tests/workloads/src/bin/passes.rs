// SPDX-License-Identifier: MIT OR GPL-2.0

//! The benchmark's four passes over an array.

use anyhow::{ensure, Result};
use clap::Parser;
use rmp_config::Size;
use std::{hint::black_box, mem::MaybeUninit};

const WORDS: usize = 512;
const STRIDE: usize = 10;

#[repr(align(4096))]
struct Page([u64; WORDS]);

/// Fills an array, then reads it in order, at a stride of ten pages, and at random.
///
/// Each pass makes as many visits as there are pages, and checks all that it reads. It then prints
/// its name, that number, and when it began and ended, in nanoseconds on the monotonic clock.
#[derive(Parser)]
struct Options {
    /// The array's size
    #[arg(long)]
    size: Size,
}

fn now() -> i64 {
    let mut time = MaybeUninit::uninit();
    // SAFETY: this clock always exists, so the call fills in `time`.
    let time = unsafe {
        libc::clock_gettime(libc::CLOCK_MONOTONIC, time.as_mut_ptr());
        time.assume_init()
    };
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

/// No page is zeros, which the kernel would not write out.
fn word(page: usize, index: usize) -> u64 {
    (page * WORDS + index + 1) as u64
}

fn read(name: &str, pages: &[Page], order: impl Iterator<Item = usize>) -> Result<()> {
    let start = now();
    for page in order {
        let words = black_box(&pages[page]).0.iter().enumerate();
        let wrong = words.fold(0, |bits, (index, found)| bits | (found ^ word(page, index)));
        ensure!(wrong == 0, "page {page} is wrong");
    }
    println!("{name} {} {start} {}", pages.len(), now());
    Ok(())
}

fn main() -> Result<()> {
    let count = Options::parse().size.0 as usize / size_of::<Page>();
    ensure!(count > 0, "--size must be at least a page");
    let mut pages = Vec::with_capacity(count);
    let start = now();
    pages.extend((0..count).map(|page| Page(std::array::from_fn(|index| word(page, index)))));
    println!("fill {count} {start} {}", now());

    read("in-order", &pages, 0..count)?;
    let strided = (0..STRIDE).flat_map(|first| (first..count).step_by(STRIDE));
    read("stride", &pages, strided)?;
    let mut rng = fastrand::Rng::with_seed(1);
    read("random", &pages, (0..count).map(|_| rng.usize(..count)))
}
