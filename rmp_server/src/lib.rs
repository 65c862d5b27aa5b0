// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lends this machine's idle memory to rmp clients.
//!
//! One thread takes all connections through their handshakes. A few event loops then serve them, and
//! leave all that can wait or take long to pools of workers. No thread belongs to one client.
//!
//! [`rmp_session`] gives the order of locks. Its RDMA state is an epoch's `access` and then an
//! invitation's keys, and a slab's `home` comes last.

/// Writes to the log. A message counts as a client's doing unless it names its source.
macro_rules! log {
    ($source:ident: $($text:tt)*) => {
        tracing::info!(target: stringify!($source), $($text)*)
    };
    ($($text:tt)*) => { log!(Client: $($text)*) };
}

mod donor;
mod limits;
mod memory;
mod net;
mod operator;
mod process;
mod session;
mod stop;

pub use operator::settings;

use anyhow::{Context, Result};
use clap::{ArgMatches, CommandFactory};
use donor::Donor;
use memory::spill;
use net::{admission::Admission, gate, rdma};
use operator::{admin, log, memlock, metrics};
use rmp_config::Size;
use sd_notify::NotifyState;
use settings::{review, Cli, Settings};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::net::{Shutdown, TcpListener};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

/// Runs the command line.
pub fn main() -> ExitCode {
    let log = log::Log::install();
    let flags = Cli::command().get_matches();
    let result = run(&flags, &log).inspect_err(|error| log!(Operator: "{error:#}"));
    log.flush();
    result.unwrap_or(ExitCode::FAILURE)
}

fn run(flags: &ArgMatches, log: &log::Log) -> Result<ExitCode> {
    process::keep_secrets();
    let settings = Settings::load(flags)?;
    if let Some(Err(error)) = settings.spill.as_deref().map(spill::check::directory) {
        return Err(settings.source.blame("spill", format!("{error:#}")).into());
    }
    warn(review::warnings(&settings));
    if flags.get_flag("check") {
        warn(review::obstacles(&settings));
        return Ok(ExitCode::SUCCESS);
    }
    process::prepare();
    memlock::check(settings.memory).map_err(|error| settings.source.blame("memory", error))?;
    let locking = memlock::begin();
    rmp_verbs::allow_device_removal();
    log.start().context("cannot start the log thread")?;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM]).context("cannot handle signals")?;
    let listener = TcpListener::bind(settings.listen).map_err(|error| {
        let cause = format!(
            "cannot listen on {}: {error}; choose another address",
            settings.listen
        );
        settings.source.blame("listen", cause)
    })?;
    let listen = listener.local_addr()?;
    let donor = Arc::new(Donor::new(settings, listen)?);
    rdma::start(&donor)?;
    let _socket = admin::start(&donor)?;
    let _metrics = metrics::start(&donor)?;
    session::housekeeping::start(&donor)?;
    spill::mover::start(&donor)?;
    spill::check::start(&donor)?;
    let admission = Admission::start(&donor)?;
    let port = ListenGuard::of(&listener)?;
    let lock = locking.finish(donor.settings().spill.is_some());
    donor.ledger.lock().lock = lock;
    gate::start(&donor, listener, admission)?;
    tell_limits(&donor);
    log!(
        Operator: "lending up to {} on {listen}, in failure domain {}",
        Size(donor.settings().memory),
        donor.domain
    );
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    while signals.forever().next() == Some(SIGHUP) {
        match Settings::load(flags).and_then(|settings| donor.reload(settings)) {
            Ok(()) => {
                warn(review::warnings(&donor.settings()));
                tell_limits(&donor);
                log!(Operator: "reloaded the settings and keys");
            }
            Err(error) => log!(Operator: "keeping the old settings and keys: {error:#}"),
        }
    }
    stop::drain(&donor, &mut signals);
    // While a hung disk holds one thread, the kernel frees none of the process's sockets or memory.
    drop(port);
    Ok(stop::free_all(&donor))
}

fn warn(warnings: Vec<rmp_config::Error>) {
    for warning in warnings {
        log!(Operator: "warning: {warning}");
    }
}

/// Says what keeps the daemon from ever lending all that it is set to.
fn tell_limits(donor: &Donor) {
    let ledger = donor.ledger();
    let memory = Size(ledger.limit);
    if let Some(most) = ledger.lock.for_slabs().filter(|&most| most < memory.0) {
        log!(
            Operator: "warning: it can lend at most {} of {memory}, as the memlock limit \
                       (RLIMIT_MEMLOCK) must hold the daemon too; {}",
            Size(most),
            memlock::ADVICE
        );
    }
    if let Some(limit) = ledger
        .machine
        .cgroup_limit
        .filter(|&limit| limit <= memory.0)
    {
        log!(
            Operator: "warning: it will lend less than {memory}, as its cgroup is limited to {}; \
                       raise that limit, or lower memory",
            Size(limit)
        );
    }
}

/// Stops a socket's listening when it is dropped, although a thread still has it open.
struct ListenGuard(socket2::Socket);

impl ListenGuard {
    fn of(listener: &TcpListener) -> Result<Self> {
        Ok(Self(listener.try_clone()?.into()))
    }
}

impl Drop for ListenGuard {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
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
