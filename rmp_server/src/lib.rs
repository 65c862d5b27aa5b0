// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lends this machine's idle memory to rmp clients.
//!
//! One thread takes all connections through their handshakes, so strangers cost no thread. Each
//! authenticated connection then has its own, which blocks on nothing but that client.
//!
//! Locks are taken in this order: a session's `closed`, the list of sessions, a slab's `home`, an
//! epoch's RDMA `access`, a session's slabs, its frames. No other is taken under any of the rest.

/// Writes to the log. A message counts as a client's doing unless it names its source.
macro_rules! log {
    ($source:ident: $($text:tt)*) => {
        $crate::log::add($crate::log::Source::$source, format_args!($($text)*))
    };
    ($($text:tt)*) => { log!(Client: $($text)*) };
}

mod admin;
mod control;
mod data;
mod donor;
mod gate;
mod housekeeping;
mod ledger;
mod limits;
mod log;
mod machine;
mod metrics;
mod opening;
mod rdma;
mod read_ahead;
mod scratch;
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
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Runs the command line.
pub fn main() -> ExitCode {
    let result = run(&Cli::parse()).inspect_err(|error| log!(Operator: "{error:#}"));
    log::flush();
    result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(cli: &Cli) -> Result<()> {
    limits::keep_secrets();
    let settings = Settings::load(cli)?;
    if cli.check {
        return Ok(());
    }
    limits::prepare(settings.memory)?;
    rmp_verbs::allow_device_removal();
    log::start().context("cannot start the log thread")?;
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
        Operator: "lending up to {} on {listen}, in failure domain {}",
        Size(donor.settings().memory),
        donor.domain
    );
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    while signals.forever().next() == Some(SIGHUP) {
        match Settings::load(cli).and_then(|settings| donor.reload(settings)) {
            Ok(()) => log!(Operator: "reloaded the settings and keys"),
            Err(error) => log!(Operator: "keeping the old settings and keys: {error:#}"),
        }
    }
    drain(&donor, &mut signals);
    Ok(())
}

/// Gives clients time to move their pages. A second signal ends that.
fn drain(donor: &Donor, signals: &mut Signals) {
    let (start, limit) = (Instant::now(), donor.settings().drain_timeout);
    donor.ledger.lock().stopping = true;
    log!(Operator: "stopping once clients have taken their pages back");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    loop {
        let sessions = donor.sessions();
        let is_awaited = sessions
            .iter()
            .any(|session| session.may_return_soon() && session.lent() > 0);
        if !is_awaited
            || start.elapsed() >= limit
            || signals.pending().any(|signal| signal != SIGHUP)
        {
            return match sessions.iter().map(|session| session.lent()).sum() {
                0 => log!(Operator: "stopping, with no client's pages left"),
                held => log!(
                    Operator: "stopping, and dropping {} that clients did not take back",
                    Size(held)
                ),
            };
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

/// Starts a thread that runs for as long as the daemon does. A bug in it must not cost clients
/// their pages, so after a panic it starts again.
fn spawn(
    name: &str,
    donor: &Arc<Donor>,
    mut body: impl FnMut(&Arc<Donor>) + Send + 'static,
) -> Result<()> {
    let donor = donor.clone();
    thread(name)
        .spawn(move || {
            while catch_unwind(AssertUnwindSafe(|| body(&donor))).is_err() {
                std::thread::sleep(Duration::from_secs(1));
            }
        })
        .with_context(|| format!("cannot start the {name} thread"))?;
    Ok(())
}
