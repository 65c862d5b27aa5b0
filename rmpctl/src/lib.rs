// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sets up, watches and repairs rmp's remote swap devices.

mod advice;
pub mod cli;
mod control;
mod create;
mod device;
mod donor;
mod fallback;
mod loop_device;
mod process;
mod progress;
mod refusal;
mod report;
mod servers;
mod settings;
mod status;
mod swap;
mod table;
mod wait;

use anyhow::Result;
use clap::Parser;
use cli::{Cli, Command};
use control::Kernel;
use device::Device;
use std::process::ExitCode;

/// Runs the command line.
pub fn main() -> ExitCode {
    process::prepare();
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        // To a monitor, the usual 2 would mean that data is lost.
        if error.use_stderr() && std::env::args_os().any(|word| word == "--check") {
            let _ = error.print();
            std::process::exit(status::UNKNOWN.into());
        }
        error.exit()
    });
    run(cli).unwrap_or_else(|error| {
        complain(&error);
        ExitCode::FAILURE
    })
}

fn complain(error: &anyhow::Error) {
    for line in format!("{error:#}").lines() {
        eprintln!("rmpctl: {}", rmp_config::plain(line));
    }
}

fn run(cli: Cli) -> Result<ExitCode> {
    let wanted = cli.device.as_deref();
    let device = || Device::choose(Kernel::open()?, wanted);
    match cli.command.unwrap_or(Command::Status(Default::default())) {
        Command::Status(args) => return Ok(status::run(wanted, &args)),
        Command::Keygen(args) => create::keygen(&args),
        Command::Create(args) => create::run(wanted, &args),
        Command::AddServer { servers } => servers::add(&device()?, &servers),
        Command::RemoveServer(args) => servers::remove(&device()?, &args),
        Command::Wait { timeout } => wait::until_protected(&device()?, timeout),
        Command::Scrub { no_wait } => wait::scrub(&device()?, no_wait),
        Command::SetKey(key) => create::set_key(&device()?, &key),
        Command::Donor { listen, command } => donor::run(listen.as_deref(), &command),
        Command::Destroy => create::destroy(&device()?),
    }?;
    Ok(ExitCode::SUCCESS)
}
