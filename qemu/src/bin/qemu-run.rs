// SPDX-License-Identifier: MIT OR GPL-2.0

//! The program behind `qemu/run`.

use anyhow::{Context, Result};
use clap::Parser;
use rmp_qemu::{Donor, Job, Kernel, Lab, Machine, KEY_FILE};
use std::{
    ffi::OsString,
    io::{self, Read},
    path::PathBuf,
    process::ExitCode,
    thread,
    time::Duration,
};

/// As `timeout` and `env` report a failure of their own.
const HARNESS_FAILED: u8 = 125;
const LEAST_MEMORY_MIB: u64 = 128;

/// Runs a command as root in a guest that has rmp_blk loaded, and rmpctl and rmp_server on PATH.
///
/// Builds what is missing first. Exits with the command's status, or with 125 if the guest
/// cannot start, crashes or runs out of time. Its kernel's warnings go to standard error.
///
/// RMP_KERNEL names the kernel: 6.1, 6.12, 6.12-arm64, 7.2, 7.3 (the default) or debug.
/// RMP_BUILD=self-contained asks for that build of the module, which is the only one on 6.x.
#[derive(Parser)]
#[command(name = "qemu/run", bin_name = "qemu/run")]
struct Options {
    /// The guest's RAM
    #[arg(long, value_name = "SIZE", default_value = "512M", value_parser = mebibytes)]
    memory: u64,
    /// The guest's CPUs
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=64))]
    cpus: u32,
    /// Use one CPU, on which each instruction takes a nanosecond
    #[arg(long)]
    icount: bool,
    /// Start donors outside the guest; RMP_DONORS names them, and RMP_KEY_FILE their key
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=150))]
    donors: u8,
    /// Mount this folder at /mnt/share
    #[arg(long, value_name = "DIR", value_parser = folder)]
    share: Option<PathBuf>,
    /// Give up on the command after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    timeout: u64,
    /// Show the guest's console and the donors' logs
    #[arg(long)]
    verbose: bool,
    /// The program and its arguments, which no shell reads
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn mebibytes(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let factor = match unit.trim().to_uppercase().as_str() {
        "" | "M" | "MB" | "MIB" => Some(1),
        "G" | "GB" | "GIB" => Some(1024),
        _ => None,
    };
    let size = factor.and_then(|factor| number.parse::<u64>().ok()?.checked_mul(factor));
    match size.ok_or("give a whole number of M or G, such as 512M")? {
        ..LEAST_MEMORY_MIB => Err(format!(
            "the guest needs at least {LEAST_MEMORY_MIB}M to boot"
        )),
        size => Ok(size),
    }
}

fn folder(text: &str) -> Result<PathBuf, String> {
    let path = std::fs::canonicalize(text).map_err(|error| error.to_string())?;
    path.is_dir()
        .then_some(path)
        .ok_or_else(|| "that is not a folder".to_owned())
}

fn main() -> ExitCode {
    let options = Options::parse();
    let status = Kernel::prepare(&Kernel::usual()).and_then(|()| {
        let lab = Lab::enter(options.verbose)?;
        run(&lab, options).inspect_err(|_| lab.watch.show_log())
    });
    ExitCode::from(status.unwrap_or_else(|error| {
        eprintln!("qemu/run: {error:#}");
        HARNESS_FAILED
    }))
}

fn run(lab: &Lab, options: Options) -> Result<u8> {
    lab.watch.tolerate_complaints();
    let donors = lab.donors(options.donors.into(), &[])?;
    let mut machine = Machine::new("client")
        .memory_mib(options.memory)
        .cpus(options.cpus);
    if options.icount {
        machine = match donors.is_empty() {
            true => machine.icount(),
            false => machine.icount_with_real_waits(),
        };
    }
    if let Some(share) = options.share {
        machine = machine.share(share);
    }
    let guest = lab.boot(machine)?;

    let addresses: Vec<_> = donors.iter().map(Donor::address).collect();
    let mut command: Vec<OsString> = vec![
        "env".into(),
        format!("RMP_DONORS={}", addresses.join(" ")).into(),
        format!("RMP_KEY_FILE={KEY_FILE}").into(),
    ];
    command.extend(options.command);
    let job = guest.attach(&command)?;
    let reader = job.clone();
    thread::spawn(move || forward_input(&reader));
    let output = job.finish_within(Duration::from_secs(options.timeout));
    let status = output.context("the command did not finish")?.status;
    guest.check_kernel()?;
    guest.power_off();
    Ok(status)
}

/// A terminal is left alone: reading it would stop a run that is in the background.
fn forward_input(job: &Job) -> Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while !io::IsTerminal::is_terminal(&io::stdin()) {
        match io::stdin().read(&mut buffer) {
            Ok(length @ 1..) => job.feed(&buffer[..length])?,
            _ => break,
        }
    }
    job.feed(&[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_sizes() {
        assert_eq!(mebibytes("512M"), Ok(512));
        assert_eq!(mebibytes("8GiB"), Ok(8192));
        assert_eq!(mebibytes("256"), Ok(256));
        for bad in ["", "G", "1.5G", "64M", "99999999999999999999G", "1é"] {
            assert!(mebibytes(bad).is_err(), "{bad}");
        }
    }
}
