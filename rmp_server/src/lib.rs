// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lends this machine's idle memory to rmp clients.
//!
//! One thread takes all connections through their handshakes, so strangers cost no thread. Each
//! authenticated connection then has its own, which blocks on nothing but that client.

/// Writes a line to the log, at a limited rate.
macro_rules! log {
    ($($text:tt)*) => { $crate::log::line(format_args!($($text)*)) };
}

mod admin;
mod control;
mod data;
mod donor;
mod gate;
mod housekeeping;
mod ledger;
mod log;
mod machine;
mod memory;
mod metrics;
mod rdma;
mod session;
pub mod settings;
mod slab;

use anyhow::{Context, Result};
use clap::Parser;
use donor::Donor;
use rmp_config::Size;
use sd_notify::NotifyState;
use settings::{Cli, Settings};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::net::TcpListener;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Runs the command line.
pub fn main() -> ExitCode {
    run(&Cli::parse()).map_or_else(
        |error| {
            log!("{error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(cli: &Cli) -> Result<()> {
    memory::keep_secrets();
    let settings = Settings::load(cli)?;
    if cli.check {
        return Ok(());
    }
    memory::prepare(settings.memory)?;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM]).context("cannot handle signals")?;
    let listener = TcpListener::bind(settings.listen).with_context(|| {
        format!(
            "cannot listen on {}; choose another address with --listen",
            settings.listen
        )
    })?;
    let listen = listener.local_addr()?;
    let donor = Arc::new(Donor::new(settings, listen)?);
    rdma::start(&donor)?;
    let _socket = admin::start(&donor)?;
    metrics::start(&donor)?;
    housekeeping::start(&donor)?;
    gate::start(&donor, listener)?;
    log!(
        "lending up to {} on {listen}, in failure domain {}",
        Size(donor.settings().memory),
        donor.domain
    );
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    while signals.forever().next() == Some(SIGHUP) {
        match Settings::load(cli).and_then(|settings| donor.reload(settings)) {
            Ok(()) => log!("reloaded the settings and keys"),
            Err(error) => log!("keeping the old settings and keys: {error:#}"),
        }
    }
    drain(&donor, &mut signals);
    Ok(())
}

/// Gives clients time to move their pages. A second signal ends that.
fn drain(donor: &Donor, signals: &mut Signals) {
    let (start, limit) = (Instant::now(), donor.settings().drain_timeout);
    donor.ledger.lock().stopping = true;
    log!("stopping once clients have taken their pages back");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    loop {
        let held: u64 = donor
            .sessions()
            .iter()
            .filter(|session| session.may_return_soon())
            .map(|session| session.lent())
            .sum();
        if held == 0 {
            return log!("stopping, with no client's pages left");
        }
        if start.elapsed() >= limit || signals.pending().any(|signal| signal != SIGHUP) {
            return log!(
                "stopping, and dropping {} that clients did not take back",
                Size(held)
            );
        }
        let _ = sd_notify::notify(&[NotifyState::ExtendTimeoutUsec(10_000_000)]);
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A thread with a small stack, as all of the daemon's memory is pinned.
fn thread(name: &str) -> std::thread::Builder {
    std::thread::Builder::new()
        .name(name.to_owned())
        .stack_size(256 << 10)
}

/// Starts a thread that runs for as long as the daemon does.
fn spawn(
    name: &str,
    donor: &Arc<Donor>,
    body: impl FnOnce(&Arc<Donor>) + Send + 'static,
) -> Result<()> {
    let donor = donor.clone();
    thread(name)
        .spawn(move || body(&donor))
        .with_context(|| format!("cannot start the {name} thread"))?;
    Ok(())
}
