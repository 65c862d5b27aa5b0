// SPDX-License-Identifier: MIT OR GPL-2.0

//! Watches the machine and its spill disk, and lets go of clients that are gone.

use crate::donor::Donor;
use crate::session::Session;
use anyhow::Result;
use rmp_crypto::Hmac;
use rmp_proto::Crypto;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

pub const PERIOD: Duration = Duration::from_millis(100);
/// How long a session that seems left from before a reboot has to show that it is a perfect clone's,
/// or half of the time to forget it. It outlasts a client's failed attempt to connect, and the next.
const CLONES_TURN: Duration = Duration::from_secs(10);

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    crate::spawn("watch", donor, |donor| loop {
        sleep(PERIOD);
        let health = donor.disk.review();
        donor.ledger.lock().spill = health;
        let sample = donor.machine.lock().sample(donor.settings().reserve);
        donor.ledger.lock().machine = sample;
        donor.meter.clock.fetch_add(1, Relaxed);
    })?;
    crate::spawn("sessions", donor, |donor| loop {
        sleep(2 * PERIOD);
        donor
            .sessions()
            .iter()
            .for_each(|session| review(donor, session));
    })
}

/// Why a session should be freed, if it should.
fn verdict(donor: &Donor, session: &Session) -> Option<&'static str> {
    let forget_after = donor.settings().forget_after;
    let superseded_at = session.contact.lock().superseded_at;
    if superseded_at.is_some_and(|since| since.elapsed() > CLONES_TURN.min(forget_after / 2)) {
        return Some("which has started afresh");
    }
    (session.silence() > forget_after || (session.lent() == 0 && !session.may_return_soon()))
        .then_some("which has been silent for too long")
}

fn review(donor: &Donor, session: &Arc<Session>) {
    let (settings, contact) = (donor.settings(), session.contact.lock().clone());
    if verdict(donor, session).is_some() {
        donor.free_if(session, || verdict(donor, session));
    } else if let Some(epoch) = contact.epoch.filter(|epoch| !epoch.is_cut()) {
        if !settings
            .keys
            .keys()
            .iter()
            .any(|key| Hmac::equal(key.secret(), &contact.key))
        {
            log!(Operator: "{session} is cut off, as its key has been revoked");
            epoch.cut();
        }
    }
}
