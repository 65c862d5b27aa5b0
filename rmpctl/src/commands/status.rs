// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl status`.

use crate::cli;
use crate::system::{control::Kernel, device::Device};
use crate::views::{report::Report, status::render, terminal::wants_colour};
use anyhow::Result;
use std::process::ExitCode;

/// What `--check` exits with when it cannot tell.
pub const UNKNOWN: u8 = 3;

pub fn run(wanted: Option<&str>, args: &cli::Status) -> ExitCode {
    match show(wanted, args.json) {
        Ok(worst) if args.check => worst.into(),
        Ok(_) => ExitCode::SUCCESS,
        Err(error) => {
            crate::complain(&error);
            ExitCode::from(if args.check { UNKNOWN } else { 1 })
        }
    }
}

/// Gives the worst device's code for `--check`.
fn show(wanted: Option<&str>, json: bool) -> Result<u8> {
    let mut worst = 0;
    let devices = Device::matching(Kernel::open()?, wanted)?;
    for (index, device) in devices.iter().enumerate() {
        let report = Report::read(device)?;
        worst = worst.max(report.check_code());
        if json {
            println!("{}", serde_json::to_string_pretty(&report)?);
        } else {
            let gap = if index > 0 { "\n" } else { "" };
            print!("{gap}{}", render(&report, wants_colour()));
        }
    }
    Ok(worst)
}
