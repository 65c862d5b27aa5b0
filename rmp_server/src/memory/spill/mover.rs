// SPDX-License-Identifier: MIT OR GPL-2.0

//! Chooses which slab goes to the disk or comes back, and when.

use crate::donor::Donor;
use crate::limits::{CALM, CLIENTS_TURN, SPILL_SILENT_AFTER, WATCH_PERIOD};
use crate::memory::slab::Slab;
use crate::session::Session;
use anyhow::Result;
use rmp_proto::control::SpillHealth;
use rmp_session::{Remote as _, Slab as _};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::sleep;
use std::time::Instant;

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    crate::spawn("spill", donor, |donor| {
        let mut mover = Mover {
            short_since: None,
            spilled_at: Instant::now(),
            restless: Vec::new(),
        };
        loop {
            match mover.step(donor) {
                Ok(true) => {}
                Ok(false) => sleep(WATCH_PERIOD),
                Err(error) => {
                    // A disk that is known to be bad has been logged once.
                    if donor.disk.health() == SpillHealth::Working {
                        log!(Operator: "cannot move a slab to or from the spill directory: {error}");
                    }
                    sleep(CALM);
                }
            }
        }
    })
}

struct Mover {
    short_since: Option<Instant>,
    spilled_at: Instant,
    /// Slabs that were written faster than they could be spilled. All others have a turn first.
    restless: Vec<Weak<Slab>>,
}

impl Mover {
    /// Moves one slab if any should be, and returns whether it did.
    fn step(&mut self, donor: &Donor) -> std::io::Result<bool> {
        let (settings, ledger) = (donor.settings(), donor.ledger());
        let directory = settings
            .spill
            .as_ref()
            .filter(|_| ledger.spill == SpillHealth::Working);
        // What a failing disk still gives back is worth having.
        if ledger.spill == SpillHealth::Hung
            || (directory.is_none() && ledger.lent == ledger.resident)
        {
            return Ok(false);
        }
        self.short_since =
            (ledger.shortfall() > 0).then(|| self.short_since.unwrap_or_else(Instant::now));
        let short = self.short_since.is_some_and(|since| {
            since.elapsed() > CLIENTS_TURN || ledger.shortfall() > ledger.machine.reserve / 2
        });
        let is_silent = |session: &Session| {
            session.silence(donor) > SPILL_SILENT_AFTER.min(settings.forget_after / 2)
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

        self.restless.retain(|slab| slab.strong_count() > 0);
        let is_restless = |slab: &Arc<Slab>| {
            self.restless
                .iter()
                .any(|it| it.as_ptr() == Arc::as_ptr(slab))
        };
        let may_go = sessions
            .iter()
            .map(|session| &**session)
            .filter(|session| short || is_silent(session));
        let coldest = may_go
            .flat_map(slabs_of)
            .filter(|(_, _, slab)| !slab.is_spilled())
            .min_by_key(|it| (is_restless(&it.2), warmth(it)));
        if let (Some(directory), Some((session, id, slab))) = (directory, coldest) {
            if is_restless(&slab) {
                self.restless.clear();
            }
            let is_leased = || session.holds(id, &slab);
            let spilled = slab.spill(&donor.disk, directory, || {
                session.set_resident(id, &slab, None);
                session
                    .epoch()
                    .inspect(|epoch| epoch.remote.withdraw(epoch, id, is_leased));
            });
            reopen(session, id, &slab);
            self.spilled_at = Instant::now();
            if let Ok(false) = spilled {
                self.restless.push(Arc::downgrade(&slab));
            }
            return spilled;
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
        .inspect(|epoch| epoch.remote.map(session, id));
}
