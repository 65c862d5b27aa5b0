// SPDX-License-Identifier: MIT OR GPL-2.0

//! The benchmark's passes over an array.

use anyhow::{ensure, Context, Result};
use clap::{Parser, ValueEnum};
use rmp_config::Size;
use std::{hint::black_box, mem::MaybeUninit};

const WORDS: usize = 512;
const STRIDE: usize = 10;

#[repr(align(4096))]
struct Page([u64; WORDS]);

/// Fills an array, and then makes passes over it.
///
/// Each pass makes as many visits as there are pages, and checks all that it reads. It then prints
/// its name, that number, and when it began and ended, in nanoseconds on the monotonic clock.
#[derive(Parser)]
struct Options {
    /// The array's size
    #[arg(long)]
    size: Size,
    /// The parts of the array that `interleaved` reads side by side
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..))]
    streams: u16,
    /// Those named `dirty` also change each page that they visit
    passes: Vec<Pass>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Pass {
    InOrder,
    /// Every tenth page, until it has read them all
    Stride,
    Random,
    /// A page from each part in turn
    Interleaved,
    DirtyInOrder,
    DirtyStride,
    DirtyRandom,
}

use Pass::*;

struct Array {
    pages: Vec<Page>,
    /// How often each page has been changed. That is XORed into its first word.
    versions: Vec<u8>,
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

/// Every page once, in steps of this many.
fn strided(count: usize, step: usize) -> impl Iterator<Item = usize> {
    (0..step).flat_map(move |first| (first..count).step_by(step))
}

impl Array {
    fn visit(&mut self, pass: Pass, order: impl Iterator<Item = usize>) -> Result<()> {
        let start = now();
        for page in order {
            let (words, version) = (&mut self.pages[page].0, &mut self.versions[page]);
            let first = words[0] ^ word(page, 0) ^ u64::from(*version);
            let rest = black_box(&*words).iter().enumerate().skip(1);
            let wrong = rest.fold(first, |bits, (index, found)| {
                bits | (found ^ word(page, index))
            });
            ensure!(wrong == 0, "page {page} is wrong");
            if matches!(pass, DirtyInOrder | DirtyStride | DirtyRandom) {
                *version = version.wrapping_add(1);
                words[0] = word(page, 0) ^ u64::from(*version);
            }
        }
        let end = now();
        let name = pass.to_possible_value().context("a pass has no name")?;
        println!("{} {} {start} {end}", name.get_name(), self.pages.len());
        Ok(())
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let count = options.size.0 as usize / size_of::<Page>();
    ensure!(count > 0, "--size must be at least a page");
    let (mut pages, versions) = (Vec::with_capacity(count), vec![0; count]);
    let start = now();
    pages.extend((0..count).map(|page| Page(std::array::from_fn(|index| word(page, index)))));
    println!("fill {count} {start} {}", now());

    let (mut array, mut rng) = (Array { pages, versions }, fastrand::Rng::with_seed(1));
    let part = count.div_ceil(options.streams.into());
    options.passes.into_iter().try_for_each(|pass| match pass {
        InOrder | DirtyInOrder => array.visit(pass, 0..count),
        Stride | DirtyStride => array.visit(pass, strided(count, STRIDE)),
        Random | DirtyRandom => array.visit(pass, (0..count).map(|_| rng.usize(..count))),
        Interleaved => array.visit(pass, strided(count, part)),
    })
}
