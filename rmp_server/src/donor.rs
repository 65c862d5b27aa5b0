// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that the daemon's threads share, and who is let in.

use crate::gate::Caller;
use crate::ledger::Ledger;
use crate::machine::Machine;
use crate::read_ahead::ReadAhead;
use crate::scratch::Scratch;
use crate::session::{Contact, Epoch, Session};
use crate::settings::Settings;
use anyhow::Result;
use parking_lot::Mutex;
use rmp_config::donor::{Client, Status};
use rmp_config::{random, Hmac};
use rmp_datapath::Meter;
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::{control::Load, is_slab_size, Crypto, Text};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;
use std::time::Instant;

pub const MOST_SESSIONS: usize = 1024;
/// So that one host cannot crowd out all others, whichever machines it claims to be.
const MOST_SESSIONS_OF_ADDRESS: usize = MOST_SESSIONS / 4;

pub struct Donor {
    pub listen: SocketAddr,
    pub domain: Text<64>,
    pub instance: [u8; 16],
    pub ledger: Arc<Mutex<Ledger>>,
    pub machine: Mutex<Machine>,
    pub meter: Meter,
    pub read_ahead: Arc<ReadAhead>,
    pub refused_connections: AtomicU64,
    settings: Mutex<Arc<Settings>>,
    sessions: Mutex<Vec<Arc<Session>>>,
    next_number: AtomicU64,
}

fn new_session_id() -> Result<u64, Verdict> {
    random()
        .map(|bytes| u64::from_le_bytes(bytes).max(1))
        .map_err(|_| Verdict::Busy)
}

impl Donor {
    pub fn new(settings: Settings, listen: SocketAddr) -> Result<Self> {
        let mut machine = Machine::new(Path::new("/"));
        let ledger = Ledger {
            limit: settings.memory,
            most_slabs: crate::limits::most_slabs(),
            machine: machine.sample(settings.reserve),
            ..Ledger::default()
        };
        Ok(Self {
            listen,
            domain: settings.domain,
            instance: random()?,
            ledger: Arc::new(Mutex::new(ledger)),
            machine: Mutex::new(machine),
            meter: Meter::default(),
            read_ahead: Arc::default(),
            refused_connections: 0.into(),
            settings: Mutex::new(Arc::new(settings)),
            sessions: Mutex::default(),
            next_number: 1.into(),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    pub fn ledger(&self) -> Ledger {
        *self.ledger.lock()
    }

    pub fn sessions(&self) -> Vec<Arc<Session>> {
        self.sessions.lock().clone()
    }

    pub fn reload(&self, settings: Settings) -> Result<()> {
        let old = self.settings();
        settings.may_follow(&old)?;
        // Otherwise a resize by the operator stands.
        if settings.memory != old.memory {
            self.resize(settings.memory)?;
        }
        *self.settings.lock() = Arc::new(settings);
        Ok(())
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        if bytes > self.ledger.lock().limit {
            crate::limits::check_limit(bytes)?;
        }
        self.ledger.lock().limit = bytes;
        Ok(())
    }

    /// What the quota would still allow a session's machine, or by how much that is over it.
    fn within_quota(&self, session: &Session) -> Result<u64, u64> {
        let quota = self.settings().quota;
        if quota == u64::MAX {
            return Ok(quota);
        }
        let key = session.contact.lock().key;
        let same = |other: &&Arc<Session>| {
            other.identity.machine == session.identity.machine
                && Hmac::equal(&other.contact.lock().key, &key)
        };
        let held: u64 = self
            .sessions
            .lock()
            .iter()
            .filter(same)
            .map(|other| other.lent())
            .sum();
        quota.checked_sub(held).ok_or_else(|| held - quota)
    }

    pub fn load(&self, session: &Session) -> Load {
        let (ledger, held, quota) = (self.ledger(), session.lent(), self.within_quota(session));
        Load {
            offer_bytes: ledger
                .offer_in(session.slab_bytes())
                .min(quota.unwrap_or(0)),
            wanted_bytes: ledger
                .wanted_of(held)
                .max(quota.err().unwrap_or(0))
                .min(held),
            spilled_bytes: if ledger.lent > ledger.resident {
                session.spilled()
            } else {
                0
            },
            cpu_percent: ledger.machine.cpu_percent,
            pressure_percent: ledger.machine.pressure_percent,
            draining: ledger.is_draining(),
        }
    }

    /// Finds the session that a caller has proved to be its own, or starts one.
    fn session_of(&self, caller: &Caller) -> Result<Arc<Session>, Verdict> {
        let (hello, mut sessions) = (&caller.hello, self.sessions.lock());
        let own = |session: &&Arc<Session>| {
            session.identity == hello.identity && caller.holds(&session.contact.lock().key)
        };
        if let Some(session) = sessions.iter().find(own) {
            return Ok(session.clone());
        }
        if hello.channel != Channel::Control {
            return Err(Verdict::StaleEpoch);
        }
        let of_address =
            |other: &&Arc<Session>| other.contact.lock().address.ip() == caller.address.ip();
        for other in sessions.iter().filter(|other| {
            let (theirs, ours) = (other.identity, hello.identity);
            (theirs.machine, theirs.device) == (ours.machine, ours.device)
        }) {
            let mut contact = other.contact.lock();
            if caller.holds(&contact.key) {
                contact.superseded_at.get_or_insert_with(Instant::now);
            }
        }
        if sessions.len() >= MOST_SESSIONS
            || sessions.iter().filter(of_address).count() >= MOST_SESSIONS_OF_ADDRESS
        {
            return Err(Verdict::Busy);
        }
        let contact = Contact {
            id: new_session_id()?,
            key: caller.key,
            key_name: caller.key_name.clone(),
            address: caller.address,
            epoch: None,
            heard_at: Instant::now(),
            superseded_at: None,
        };
        let session = Arc::new(Session::new(
            self.next_number.fetch_add(1, Relaxed),
            hello,
            contact,
            Scratch::new().map_err(|_| Verdict::Busy)?,
        ));
        sessions.push(session.clone());
        Ok(session)
    }

    /// Decides on an authenticated connection. For a control connection, this ends the old epoch.
    pub fn admit(&self, caller: &Caller) -> Result<(Arc<Session>, Arc<Epoch>), Verdict> {
        let hello = &caller.hello;
        is_slab_size(hello.slab_pages)
            .then_some(())
            .ok_or(Verdict::BadSlabSize)?;
        let session = self.session_of(caller)?;
        (session.slab_pages == hello.slab_pages)
            .then_some(())
            .ok_or(Verdict::BadSlabSize)?;
        let closed = session.closed.lock();
        let Contact {
            mut id, epoch: old, ..
        } = session.contact.lock().clone();
        // A client that has given this donor up and added it again counts its epochs afresh. It
        // opens one connection after another, so one that came earlier is from an attempt it left.
        let follows = |old: &Arc<Epoch>| {
            caller.arrival > old.arrival && (hello.epoch > old.number || hello.session == 0)
        };
        let epoch = match hello.channel {
            _ if *closed => return Err(Verdict::StaleEpoch),
            Channel::Control if old.as_ref().is_none_or(follows) => {
                if let Some(old) = old {
                    old.end();
                }
                if hello.session != id {
                    session.free_slabs();
                    id = new_session_id()?;
                }
                let epoch = Arc::new(Epoch::new(caller));
                *session.contact.lock() = Contact {
                    id,
                    key: caller.key,
                    key_name: caller.key_name.clone(),
                    address: caller.address,
                    epoch: Some(epoch.clone()),
                    heard_at: Instant::now(),
                    superseded_at: None,
                };
                epoch
            }
            Channel::Control => return Err(Verdict::StaleEpoch),
            _ => old
                .filter(|old| old.number == hello.epoch && id == hello.session)
                .ok_or(Verdict::StaleEpoch)?,
        };
        drop(closed);
        Ok((session, epoch))
    }

    /// Ends a session and frees its slabs, if `reason` gives one once no new epoch can begin. The
    /// caller must not be part of its epoch.
    pub fn free_if(&self, session: &Arc<Session>, reason: impl FnOnce() -> Option<&'static str>) {
        let mut closed = session.closed.lock();
        let Some(why) = reason().filter(|_| !*closed) else {
            return;
        };
        *closed = true;
        self.sessions
            .lock()
            .retain(|other| !Arc::ptr_eq(other, session));
        let epoch = session.contact.lock().epoch.take();
        epoch.inspect(|epoch| epoch.end());
        let lent = rmp_config::Size(session.lent());
        session.free_slabs();
        log!("freed {lent} of {session}, {why}");
    }

    pub fn status(&self) -> Status {
        let client = |session: &Arc<Session>| {
            let contact = session.contact.lock().clone();
            let epoch = session.live_epoch();
            Client {
                number: session.number,
                name: session.name.to_string(),
                device: session.identity.device,
                address: contact.address.ip().to_canonical().to_string(),
                key: contact.key_name,
                connected: epoch.is_some(),
                rdma: epoch.is_some_and(|epoch| epoch.remote.is_connected()),
                silent_ms: contact.heard_at.elapsed().as_millis() as u64,
                lent_bytes: session.lent(),
                spilled_bytes: session.spilled(),
            }
        };
        let ledger = self.ledger();
        Status {
            schema: 1,
            version: rmp_config::version::OWN.into(),
            listen: self.listen.to_string(),
            domain: self.domain.to_string(),
            rdma: self.settings().rdma,
            draining: ledger.is_draining(),
            memory_bytes: ledger.limit,
            reserve_bytes: ledger.machine.reserve,
            lent_bytes: ledger.lent,
            spilled_bytes: ledger.lent - ledger.resident,
            offer_bytes: ledger.offer(),
            wanted_bytes: ledger.wanted(),
            cpu_percent: ledger.machine.cpu_percent,
            pressure_percent: ledger.machine.pressure_percent,
            pages_read: self.meter.pages_read.load(Relaxed),
            pages_written: self.meter.pages_written.load(Relaxed),
            pages_read_ahead: self.read_ahead.pages.load(Relaxed),
            refused_connections: self.refused_connections.load(Relaxed),
            clients: self.sessions().iter().map(client).collect(),
        }
    }
}
