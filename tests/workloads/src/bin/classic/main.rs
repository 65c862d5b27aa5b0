// SPDX-License-Identifier: MIT OR GPL-2.0

//! The workloads of Markatos and Dramitinos, "Implementation of a Reliable Remote Memory Pager".

mod fft;
mod filter;
mod matrix;
mod sort;
mod source;

use anyhow::{ensure, Result};
use clap::{Parser, ValueEnum};
use rmp_config::Size;

/// Runs a classic memory-hungry computation, and fails if its result is wrong.
#[derive(Parser)]
struct Options {
    workload: Workload,
    /// How much data to work on
    #[arg(long)]
    size: Size,
}

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    /// Solve a linear system by Gaussian elimination
    Gauss,
    /// Quicksort records
    Qsort,
    /// A fast Fourier transform, of the largest power of two that fits
    Fft,
    /// Multiply a matrix by a vector
    Mvec,
    /// Sharpen an image, along its rows and then along its columns
    Filter,
    /// Print a C program of this size, which exits with 0 only if it was compiled correctly
    Source,
}

fn main() -> Result<()> {
    let Options { workload, size } = Options::parse();
    let bytes = size.0 as usize;
    ensure!(bytes >= 16 << 10, "--size must be at least 16K");
    match workload {
        Workload::Gauss => matrix::gauss(bytes),
        Workload::Qsort => sort::run(bytes),
        Workload::Fft => fft::run(bytes),
        Workload::Mvec => matrix::mvec(bytes),
        Workload::Filter => filter::run(bytes),
        Workload::Source => {
            print!("{}", source::program(bytes));
            Ok(())
        }
    }
}

/// Input that is cheap to make again when the result is checked.
fn noise(index: usize) -> u64 {
    let spread = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (spread ^ (spread >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
