// SPDX-License-Identifier: MIT OR GPL-2.0

//! Watches the machine and its spill disk, and lets go of clients and copies that are of no more use.

use crate::donor::Donor;
use crate::limits::{COPY_LIFETIME, WATCH_PERIOD};
use anyhow::Result;
use std::sync::{atomic::Ordering::Relaxed, Arc};
use std::thread::sleep;

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    crate::spawn("watch", donor, |donor| loop {
        sleep(WATCH_PERIOD);
        let health = donor.disk.review();
        donor.ledger.lock().spill = health;
        let sample = donor.machine.lock().sample(donor.settings().reserve);
        donor.ledger.lock().machine = sample;
        donor.meter.clock.fetch_add(1, Relaxed);
    })?;
    crate::spawn("sessions", donor, |donor| loop {
        sleep(2 * WATCH_PERIOD);
        donor.read_ahead.drop_older_than(COPY_LIFETIME);
        for session in donor.sessions() {
            if session.review(donor) {
                log!(Operator: "{session} is cut off, as its key has been revoked");
            }
        }
    })
}
