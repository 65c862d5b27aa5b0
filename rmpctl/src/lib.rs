// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sets up, watches and repairs rmp's remote swap devices.

pub mod cli;
mod commands;
mod config;
mod discovery;
mod dscp;
#[cfg(test)]
mod fixtures;
mod limits;
mod settings;
mod system;
mod views;

use anyhow::Result;
use clap::Parser;
use cli::{Cli, Command};
use commands::{
    apply, convert, create, doctor, donor, events, guard, metrics, scrub, servers, status, top, up,
    wait, watch,
};
use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};
use system::{control::Kernel, device::Device, process};

/// Runs the command line.
pub fn main() -> ExitCode {
    process::prepare();
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        // To a monitor, the usual 2 would mean that data is lost.
        let has = |wanted| std::env::args_os().any(|word| word == wanted);
        if error.use_stderr() && has("--check") && !has("up") {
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

/// Writes a line to standard error in one piece, as a log needs it.
fn say(message: impl Display) {
    let line = format!("rmpctl: {}\n", rmp_config::plain(&message.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}

fn warn(message: impl Display) {
    say(format_args!("warning: {message}"));
}

fn complain(error: &anyhow::Error) {
    format!("{error:#}").lines().for_each(say);
}

fn run(cli: Cli) -> Result<ExitCode> {
    let wanted = cli.device.as_deref();
    let device = || Device::choose(Kernel::open()?, wanted);
    match cli.command.unwrap_or(Command::Status(Default::default())) {
        Command::Status(args) => return Ok(status::run(wanted, &args)),
        Command::Doctor { json } => return doctor::run(wanted, json),
        Command::Top(args) => top::run(wanted, &args),
        Command::Events { json } => events::run(wanted, json),
        Command::Metrics { output } => metrics::run(wanted, output.as_deref()),
        Command::Up(args) => up::up(args.named.given(wanted)?, &args),
        Command::Down(named) => up::down(named.given(wanted)?),
        Command::Apply(args) => apply::run(args.named.given(wanted)?, &args),
        Command::Watch { name } => watch::run(&name),
        Command::Guard => guard::run(),
        Command::Name { path } => up::print_name(&path),
        Command::Convert { files } => return convert::run(files),
        Command::Keygen(args) => create::keygen(&args),
        Command::Create(args) => create::run(wanted, &args),
        Command::AddServer { servers } => servers::add(&device()?, &servers),
        Command::RemoveServer(args) => servers::remove(&device()?, &args),
        Command::Wait { timeout } => wait::until_protected(&device()?, timeout),
        Command::Scrub { no_wait } => scrub::run(&device()?, no_wait),
        Command::SetKey(key) => create::set_key(&device()?, &key.load()?),
        Command::Donor { listen, command } => donor::run(listen.as_deref(), &command),
        Command::Destroy => create::destroy(&device()?),
    }?;
    Ok(ExitCode::SUCCESS)
}
