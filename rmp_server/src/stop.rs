// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gives clients time to move their pages before the daemon ends, and says what was dropped.

use crate::donor::Donor;
use rmp_config::Size;
use sd_notify::NotifyState;
use signal_hook::{consts::SIGHUP, iterator::Signals};
use std::process::ExitCode;
use std::time::{Duration, Instant};

/// The exit code after dropping pages. It is not 1, so that the unit need not restart on it.
const DROPPED_PAGES: u8 = 3;

/// Waits until clients have their pages, or the time is up. A second signal ends that.
pub fn drain(donor: &Donor, signals: &mut Signals) {
    let limit = donor.settings().drain_timeout;
    *donor.stopping.lock() = Some((Instant::now(), limit));
    donor.ledger.lock().stopping = true;
    log!(Operator: "stopping once clients have taken their pages back");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    loop {
        let is_awaited = (donor.sessions().iter())
            .any(|session| session.may_return_soon(donor) && session.lent() > 0);
        if !is_awaited
            || donor.time_left() == Some(Duration::ZERO)
            || signals.pending().any(|signal| signal != SIGHUP)
        {
            return;
        }
        let _ = sd_notify::notify(&[NotifyState::ExtendTimeoutUsec(10_000_000)]);
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Ends every session, and fails if any still held pages.
pub fn free_all(donor: &Donor) -> ExitCode {
    let mut dropped = 0;
    for session in donor.sessions() {
        let (held, address) = (session.lent(), session.address());
        if held > 0 {
            log!(Operator: "dropping {} of {session} at {address}", Size(held));
        }
        dropped += held;
        session.free_if(donor, || Some("as the daemon is stopping"));
    }
    if dropped == 0 {
        log!(Operator: "stopping, with no client's pages left");
        return ExitCode::SUCCESS;
    }
    let news = format!("dropping {} that clients did not take back", Size(dropped));
    log!(Operator: "stopping, and {news}; see `rmpctl status` on them");
    let _ = sd_notify::notify(&[NotifyState::Status(&news)]);
    DROPPED_PAGES.into()
}
