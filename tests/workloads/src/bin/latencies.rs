// SPDX-License-Identifier: MIT OR GPL-2.0

//! Times every request to a device, and starts a fault among them.

use anyhow::{ensure, Context, Result};
use clap::Parser;
use rmp_config::Size;
use std::{
    fs::File,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
    process::Command,
    time::Instant,
};

const PAGE: usize = 4096;
/// The requests before the fault are one in so many.
const CALM_SHARE: usize = 20;

#[repr(align(4096))]
struct Page([u8; PAGE]);

/// Reads or writes random pages of a device, one at a time and with direct I/O.
///
/// Prints the nanoseconds that each took, on one line. A page holds its own number, and reads check
/// that, so write all that will be read with `--fill` first.
#[derive(Parser)]
struct Options {
    device: PathBuf,
    /// How much of the device to use
    #[arg(long)]
    size: Size,
    /// Begin by writing every page, untimed
    #[arg(long)]
    fill: bool,
    /// How many requests to time
    #[arg(long, value_name = "N")]
    requests: usize,
    /// Write, and do not read
    #[arg(long)]
    write: bool,
    /// A shell command to run, untimed, after a twentieth of the requests
    #[arg(long, value_name = "COMMAND")]
    fault: Option<String>,
}

/// Both ends of a page name it. The rest is constant, which keeps this program's own work small.
fn mark(page: &mut [u8], number: u64) {
    page[..8].copy_from_slice(&number.to_le_bytes());
    page[PAGE - 8..].copy_from_slice(&number.to_le_bytes());
}

fn fill(device: &File, pages: u64) -> Result<()> {
    const AT_ONCE: usize = 32;
    #[repr(align(4096))]
    struct Run([u8; AT_ONCE * PAGE]);
    let mut run = Run([1; AT_ONCE * PAGE]);
    for first in (0..pages).step_by(AT_ONCE) {
        let bytes = &mut run.0[..AT_ONCE.min((pages - first) as usize) * PAGE];
        (bytes.chunks_mut(PAGE).zip(first..)).for_each(|(page, number)| mark(page, number));
        device.write_all_at(bytes, first * PAGE as u64)?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let options = Options::parse();
    let pages = options.size.0 / PAGE as u64;
    ensure!(pages > 0, "--size must be at least a page");
    let device = (File::options().read(true).write(true))
        .custom_flags(libc::O_DIRECT)
        .open(&options.device)
        .context("cannot open the device")?;
    if options.fill {
        fill(&device, pages)?;
    }
    let (mut right, mut found) = (Page([1; PAGE]), Page([0; PAGE]));
    let (mut rng, mut times) = (fastrand::Rng::with_seed(1), Vec::new());
    for request in 0..options.requests {
        if let (true, Some(fault)) = (request == options.requests / CALM_SHARE, &options.fault) {
            let status = Command::new("sh").args(["-ec", fault]).status()?;
            ensure!(status.success(), "the fault did not start: {status}");
        }
        let number = rng.u64(..pages);
        mark(&mut right.0, number);
        let (offset, started) = (number * PAGE as u64, Instant::now());
        match options.write {
            true => device.write_all_at(&right.0, offset)?,
            false => device.read_exact_at(&mut found.0, offset)?,
        }
        times.push(started.elapsed().as_nanos());
        ensure!(
            options.write || found.0 == right.0,
            "page {number} is wrong"
        );
    }
    println!(
        "{}",
        Vec::from_iter(times.iter().map(u128::to_string)).join(" ")
    );
    Ok(())
}
