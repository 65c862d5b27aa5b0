// SPDX-License-Identifier: MIT OR GPL-2.0

//! Watches the machine, lets go of clients that are gone, and moves slabs to and from the disk.

use crate::donor::Donor;
use crate::session::Session;
use crate::slab::Slab;
use anyhow::Result;
use rmp_config::Hmac;
use rmp_proto::Crypto;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// How long clients have to make up a shortfall before slabs are spilled, unless half of the
/// reserve has gone already.
const CLIENTS_TURN: Duration = Duration::from_secs(1);
/// A silent client's slabs are spilled after this long, or half of the time to forget it.
const SPILL_SILENT_AFTER: Duration = Duration::from_secs(60);
/// How long a session has to show that it is a clone's, and not left from before a reboot, or half
/// of the time to forget it. It outlasts a client's failed attempt to connect, and the next one.
const CLONES_TURN: Duration = Duration::from_secs(10);
/// How long memory must have been ample before slabs come back, and the pause after a disk error.
const CALM: Duration = Duration::from_secs(3);

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    crate::spawn("watch", donor, |donor| loop {
        sleep(PERIOD);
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
    })?;
    crate::spawn("spill", donor, |donor| {
        let mut mover = Mover {
            short_since: None,
            spilled_at: Instant::now(),
        };
        loop {
            match mover.step(donor) {
                Ok(true) => {}
                Ok(false) => sleep(PERIOD),
                Err(error) => {
                    log!(Operator: "cannot move a slab to or from the spill directory: {error}");
                    sleep(CALM);
                }
            }
        }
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

struct Mover {
    short_since: Option<Instant>,
    spilled_at: Instant,
}

impl Mover {
    /// Moves one slab if any should be, and returns whether it did.
    fn step(&mut self, donor: &Donor) -> std::io::Result<bool> {
        let (settings, ledger) = (donor.settings(), donor.ledger());
        if settings.spill.is_none() && ledger.lent == ledger.resident {
            return Ok(false);
        }
        self.short_since =
            (ledger.shortfall() > 0).then(|| self.short_since.unwrap_or_else(Instant::now));
        let short = self.short_since.is_some_and(|since| {
            since.elapsed() > CLIENTS_TURN || ledger.shortfall() > ledger.machine.reserve / 2
        });
        let is_silent = |session: &Session| {
            session.silence() > SPILL_SILENT_AFTER.min(settings.forget_after / 2)
        };
        let sessions = donor.sessions();
        let slabs_of = |session| {
            Session::all_slabs(session)
                .into_iter()
                .map(move |(id, slab)| (session, id, slab))
        };
        let warmth = |(session, _, slab): &(&Session, u32, Arc<Slab>)| {
            (!is_silent(session), slab.touched_at.load(Relaxed))
        };

        let may_go = sessions
            .iter()
            .map(|session| &**session)
            .filter(|session| short || is_silent(session));
        let coldest = may_go
            .flat_map(slabs_of)
            .filter(|(_, _, slab)| !slab.is_spilled())
            .min_by_key(warmth);
        if let (Some(directory), Some((session, id, slab))) = (&settings.spill, coldest) {
            let is_leased = || session.holds(id, &slab);
            let spilled = slab.spill(directory, || {
                session.set_resident(id, &slab, None);
                let epoch = session.contact.lock().epoch.clone();
                epoch.inspect(|epoch| epoch.remote.withdraw(epoch, id, is_leased));
            });
            reopen(session, id, &slab);
            self.spilled_at = Instant::now();
            return spilled.map(|()| true);
        }
        if ledger.lent == ledger.resident || self.spilled_at.elapsed() < CALM {
            return Ok(false);
        }
        let may_return = sessions
            .iter()
            .map(|session| &**session)
            .filter(|session| !is_silent(session));
        let fits = |(_, _, slab): &(&Session, u32, Arc<Slab>)| {
            slab.is_spilled() && slab.bytes <= ledger.headroom()
        };
        let Some((session, id, slab)) = may_return
            .flat_map(slabs_of)
            .filter(fits)
            .max_by_key(warmth)
        else {
            return Ok(false);
        };
        // A slab that cannot be read must not keep the others waiting.
        slab.bring_back()
            .inspect_err(|_| slab.touched_at.store(0, Relaxed))?;
        reopen(session, id, &slab);
        Ok(true)
    }
}

/// Lets the client at a slab that has stopped moving, if it is in memory.
fn reopen(session: &Session, id: u32, slab: &Arc<Slab>) {
    session.set_resident(id, slab, slab.resident());
    session
        .live_epoch()
        .inspect(|epoch| epoch.remote.map(epoch, session, id));
}
