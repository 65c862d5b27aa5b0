// SPDX-License-Identifier: MIT OR GPL-2.0

//! All of a donor's sessions, and what depends on more than one of them.

use crate::limits::{MOST_SESSIONS, MOST_SESSIONS_OF_ADDRESS, PRESENT_FOR};
use crate::session::Contact;
use crate::{Caller, Host, Session};
use parking_lot::Mutex;
use rmp_proto::control::{Load, Namesakes};
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::Crypto;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{cmp::Reverse, sync::Arc};

pub struct Registry<H: Host> {
    sessions: Mutex<Vec<Arc<Session<H>>>>,
    next_number: AtomicU64,
}

impl<H: Host> Default for Registry<H> {
    fn default() -> Self {
        Self {
            sessions: Mutex::default(),
            next_number: 1.into(),
        }
    }
}

impl<H: Host> Registry<H> {
    pub fn all(&self) -> Vec<Arc<Session<H>>> {
        self.sessions.lock().clone()
    }

    pub(crate) fn remove(&self, session: &Session<H>) {
        self.sessions
            .lock()
            .retain(|other| other.number != session.number);
    }

    /// The sessions that have this one's key, machine id and device, and are kept as other machines'.
    pub fn namesakes(&self, session: &Session<H>) -> Vec<Arc<Session<H>>> {
        if !session.had_namesake.load(Relaxed) {
            return Vec::new();
        }
        let (key, superseded_at) = {
            let contact = session.contact.lock();
            (contact.key, contact.superseded_at)
        };
        let is_kept = |other: &Arc<Session<H>>| {
            let contact = other.contact.lock();
            H::Crypto::equal(&contact.key, &key)
                && contact.superseded_at.or(superseded_at).is_none()
        };
        let is_namesake = |other: &&Arc<Session<H>>| {
            other.number != session.number && other.is_named_as(&session.identity) && is_kept(other)
        };
        let sessions = self.sessions.lock();
        sessions.iter().filter(is_namesake).cloned().collect()
    }

    pub(crate) fn count_namesakes(&self, host: &H, session: &Session<H>) -> Namesakes {
        let mut counts = Namesakes::default();
        for other in self.namesakes(session) {
            let count = match other.live_epoch().is_some() && other.silence(host) < PRESENT_FOR {
                true => &mut counts.present,
                false => &mut counts.absent,
            };
            *count = count.saturating_add(1);
        }
        counts
    }

    /// What the quota would still allow a session's machine, or by how much that is over it. A
    /// machine has one device of each number, so a clone's or an earlier boot's does not count.
    fn within_quota(&self, session: &Session<H>, quota: u64) -> Result<u64, u64> {
        if quota == u64::MAX {
            return Ok(quota);
        }
        let (key, address) = {
            let contact = session.contact.lock();
            (contact.key, contact.origin.address)
        };
        let mut siblings = Vec::new();
        for other in self.sessions.lock().iter() {
            let (theirs, ours) = (other.identity, session.identity);
            if theirs.machine == ours.machine && theirs.device != ours.device {
                let contact = other.contact.lock();
                if H::Crypto::equal(&contact.key, &key) {
                    let is_near = contact.origin.address == address;
                    siblings.push((
                        theirs.device,
                        Reverse((is_near, other.number)),
                        other.lent(),
                    ));
                }
            }
        }
        // Of several with one number, its own is the newest at its address.
        siblings.sort_unstable();
        siblings.dedup_by_key(|sibling| sibling.0);
        let held = session.lent() + siblings.iter().map(|sibling| sibling.2).sum::<u64>();
        quota.checked_sub(held).ok_or_else(|| held - quota)
    }

    pub(crate) fn load(&self, host: &H, session: &Session<H>) -> Load {
        let mut load = host.load(session);
        let quota = self.within_quota(session, host.rules().quota);
        load.offer_bytes = load.offer_bytes.min(quota.unwrap_or(0));
        load.wanted_bytes = (load.wanted_bytes.max(quota.err().unwrap_or(0))).min(session.lent());
        load
    }

    /// Finds the session that a caller has proved to be its own, or starts one. Knowing a key and an
    /// identity proves nothing, as every donor of that client does.
    pub(crate) fn session_of(
        &self,
        host: &H,
        caller: &Caller<H>,
    ) -> Result<Arc<Session<H>>, Verdict> {
        let (hello, address) = (&caller.hello, caller.origin.address);
        let mut sessions = self.sessions.lock();
        let namesakes: Vec<_> = (sessions.iter())
            .filter(|other| other.is_named_as(&hello.identity))
            .filter(|other| caller.holds(&other.contact.lock().key))
            .collect();
        let find = |is_own: &dyn Fn(&Contact<H>) -> bool| {
            (namesakes.iter().copied())
                .find(|other| other.identity == hello.identity && is_own(&other.contact.lock()))
        };
        if let Some(session) = find(&|contact| caller.resumes(contact)) {
            return Ok(session.clone());
        }
        if hello.channel != Channel::Control {
            return Err(Verdict::StaleEpoch);
        }
        // The device has given this donor up, or has missed its welcome.
        if let Some(session) = find(&|contact| caller.succeeds(contact)) {
            return Ok(session.clone());
        }
        let had_namesake = !namesakes.is_empty();
        for other in namesakes {
            other.had_namesake.store(true, Relaxed);
            let mut contact = other.contact.lock();
            if caller.succeeds(&contact) {
                contact.superseded_at.get_or_insert(host.now());
            } else {
                host.log(format_args!(
                    "keeping {other}: a caller at {address} has its machine id, and may be a clone"
                ));
            }
        }
        let of_address = sessions.iter().filter(|other| other.address() == address);
        if sessions.len() >= MOST_SESSIONS
            || of_address.count() >= MOST_SESSIONS_OF_ADDRESS
            || !host.has_room_for(sessions.len() + 1)
        {
            return Err(Verdict::Busy);
        }
        let number = self.next_number.fetch_add(1, Relaxed);
        let session = Arc::new(Session::new(host, number, caller)?);
        session.had_namesake.store(had_namesake, Relaxed);
        sessions.push(session.clone());
        Ok(session)
    }
}
