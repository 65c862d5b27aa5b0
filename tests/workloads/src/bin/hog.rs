// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes a share of the machine's RAM, prints "grown", and keeps it until it is killed.

use anyhow::{Context, Result};
use clap::Parser;
use rmp_config::{Interval, Size};

#[derive(Parser)]
struct Options {
    #[arg(long)]
    percent: u64,
    /// How much to take at a time
    #[arg(long)]
    step: Size,
    /// How long to wait between steps
    #[arg(long)]
    pause: Interval,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let meminfo = std::fs::read_to_string("/proc/meminfo")?;
    let total_kib: u64 = meminfo
        .split_whitespace()
        .nth(1)
        .context("/proc/meminfo is empty")?
        .parse()?;
    for _ in 0..(total_kib << 10) * options.percent / 100 / options.step.0 {
        std::hint::black_box(vec![1u8; options.step.0 as usize].leak());
        std::thread::sleep(options.pause.0);
    }
    println!("grown");
    loop {
        std::thread::park();
    }
}
