// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that the daemon's threads share, and who is let in.

use crate::memory::ledger::Ledger;
use crate::memory::scratch::Scratch;
use crate::memory::spill::{self, disk::Disk, read_ahead::ReadAhead};
use crate::net::gate::Caller;
use crate::operator::machine::Machine;
use crate::operator::settings::Settings;
use crate::session::{Contact, Epoch, Session};
use anyhow::Result;
use parking_lot::Mutex;
use rmp_admin::donor::{Client, SpillDisk, Status};
use rmp_crypto::{random, Hmac};
use rmp_datapath::Meter;
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::{
    control::{Load, Namesakes, SpillHealth},
    is_slab_size, Crypto, Text,
};
use std::cmp::Reverse;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const MOST_SESSIONS: usize = 1024;
/// So that one host cannot crowd out all others, whichever machines it claims to be.
const MOST_SESSIONS_OF_ADDRESS: usize = MOST_SESSIONS / 4;
/// A client that has been silent for longer may be gone, although its connections stand.
const PRESENT_FOR: Duration = Duration::from_secs(2);

pub struct Donor {
    pub listen: SocketAddr,
    /// Where it listens for RDMA, if it does.
    pub rdma_port: AtomicU16,
    pub domain: Text<64>,
    pub instance: [u8; 16],
    pub ledger: Arc<Mutex<Ledger>>,
    pub machine: Mutex<Machine>,
    pub meter: Meter,
    pub disk: Arc<Disk>,
    pub read_ahead: Arc<ReadAhead>,
    pub refused_connections: AtomicU64,
    /// When it was told to stop, and how long clients had from then.
    pub stopping: Mutex<Option<(Instant, Duration)>>,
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
            most_slabs: crate::process::most_slabs(),
            machine: machine.sample(settings.reserve),
            ..Ledger::default()
        };
        Ok(Self {
            listen,
            rdma_port: 0.into(),
            domain: settings.domain,
            instance: random()?,
            ledger: Arc::new(Mutex::new(ledger)),
            machine: Mutex::new(machine),
            meter: Meter::default(),
            disk: Disk::new(),
            read_ahead: Arc::default(),
            refused_connections: 0.into(),
            stopping: Mutex::default(),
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

    pub fn reload(&self, mut settings: Settings) -> Result<()> {
        let old = self.settings();
        settings.may_follow(&old)?;
        // The one in use is not tried again, so that keys can change while its disk is bad.
        if let Some(directory) = settings
            .spill
            .as_ref()
            .filter(|_| settings.spill != old.spill)
        {
            spill::check::directory_in_time(directory)
                .map_err(|error| settings.source.blame("spill", format!("{error:#}")))?;
        }
        // Otherwise a resize by the operator stands.
        if settings.memory != old.memory {
            self.resize(settings.memory)
                .map_err(|error| settings.source.blame("memory", error))?;
        }
        // Its buffers would pass the limit, and an allocation that fails ends the daemon.
        if settings.spill.is_some() && !self.ledger.lock().admit_spill() {
            let cause = "it stays off, as the memlock limit (RLIMIT_MEMLOCK) has no room for it \
                         beside what is lent; lend less, and reload again";
            log!(Operator: "warning: {}", settings.source.blame("spill", cause));
            settings.spill = None;
        }
        *self.settings.lock() = Arc::new(settings);
        Ok(())
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        if bytes > self.ledger.lock().limit {
            crate::operator::memlock::check(bytes)?;
            let limit = crate::operator::memlock::limit();
            if let Some(budget) = self.ledger.lock().lock.budget() {
                budget.limit = limit.unwrap_or(u64::MAX);
            }
        }
        self.ledger.lock().limit = bytes;
        Ok(())
    }

    /// How long it goes on holding pages, if it is stopping.
    pub fn time_left(&self) -> Option<Duration> {
        let (since, limit) = (*self.stopping.lock())?;
        Some(limit.saturating_sub(since.elapsed()))
    }

    /// The sessions that have this one's key, machine id and device, and are kept as other machines'.
    fn namesakes(&self, session: &Session) -> Vec<Arc<Session>> {
        if !session.had_namesake.load(Relaxed) {
            return Vec::new();
        }
        let (key, superseded_at) = {
            let contact = session.contact.lock();
            (contact.key, contact.superseded_at)
        };
        let is_kept = |other: &Arc<Session>| {
            let contact = other.contact.lock();
            Hmac::equal(&contact.key, &key) && contact.superseded_at.or(superseded_at).is_none()
        };
        let is_namesake = |other: &&Arc<Session>| {
            other.number != session.number && other.is_named_as(&session.identity) && is_kept(other)
        };
        let sessions = self.sessions.lock();
        sessions.iter().filter(is_namesake).cloned().collect()
    }

    pub fn count_namesakes(&self, session: &Session) -> Namesakes {
        let mut counts = Namesakes::default();
        for other in self.namesakes(session) {
            let count = match other.live_epoch().is_some() && other.silence() < PRESENT_FOR {
                true => &mut counts.present,
                false => &mut counts.absent,
            };
            *count = count.saturating_add(1);
        }
        counts
    }

    /// Whether the memlock limit lets it serve this many clients.
    pub fn has_room_for(&self, clients: usize) -> bool {
        let has_room = self.ledger.lock().admit(clients);
        if !has_room {
            log!(
                "the memlock limit has no room for another client; {}",
                crate::operator::memlock::ADVICE
            );
        }
        has_room
    }

    /// What the quota would still allow a session's machine, or by how much that is over it. A
    /// machine has one device of each number, so a clone's or an earlier boot's does not count.
    fn within_quota(&self, session: &Session) -> Result<u64, u64> {
        let quota = self.settings().quota;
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
                if Hmac::equal(&contact.key, &key) {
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

    pub fn load(&self, session: &Session) -> Load {
        let (ledger, held, quota) = (self.ledger(), session.lent(), self.within_quota(session));
        let spilled_bytes = if ledger.lent > ledger.resident {
            session.spilled()
        } else {
            0
        };
        Load {
            offer_bytes: ledger
                .offer_in(session.slab_bytes())
                .min(quota.unwrap_or(0)),
            wanted_bytes: ledger
                .wanted_of(held, spilled_bytes)
                .max(quota.err().unwrap_or(0))
                .min(held),
            spilled_bytes,
            cpu_percent: ledger.machine.cpu_percent,
            pressure_percent: ledger.machine.pressure_percent,
            draining: ledger.is_draining(),
        }
    }

    /// Finds the session that a caller has proved to be its own, or starts one. Knowing a key and an
    /// identity proves nothing, as every donor of that client does.
    fn session_of(&self, caller: &Caller) -> Result<Arc<Session>, Verdict> {
        let (hello, origin) = (&caller.hello, caller.origin());
        let mut sessions = self.sessions.lock();
        let namesakes: Vec<_> = (sessions.iter())
            .filter(|other| other.is_named_as(&hello.identity))
            .filter(|other| caller.holds(&other.contact.lock().key))
            .collect();
        let find = |is_own: &dyn Fn(&Contact) -> bool| {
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
        if let Some(session) = find(&|contact| origin.succeeds(&contact.origin)) {
            return Ok(session.clone());
        }
        let had_namesake = !namesakes.is_empty();
        for other in namesakes {
            other.had_namesake.store(true, Relaxed);
            let mut contact = other.contact.lock();
            if origin.succeeds(&contact.origin) {
                contact.superseded_at.get_or_insert_with(Instant::now);
            } else {
                let address = origin.address;
                log!(
                    "keeping {other}: a caller at {address} has its machine id, and may be a clone"
                );
            }
        }
        let of_address =
            |other: &&Arc<Session>| other.contact.lock().origin.address == origin.address;
        if sessions.len() >= MOST_SESSIONS
            || sessions.iter().filter(of_address).count() >= MOST_SESSIONS_OF_ADDRESS
            || !self.has_room_for(sessions.len() + 1)
        {
            return Err(Verdict::Busy);
        }
        let session = Arc::new(Session::new(
            self.next_number.fetch_add(1, Relaxed),
            hello,
            Contact::new(new_session_id()?, caller),
            Scratch::new().map_err(|_| Verdict::Busy)?,
        ));
        session.had_namesake.store(had_namesake, Relaxed);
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
        let before = session.contact.lock().clone();
        let (resumes, old) = (caller.resumes(&before), before.epoch);
        // Another connection may have changed the session since it was found.
        if !resumes && !caller.origin().succeeds(&before.origin) {
            return Err(Verdict::StaleEpoch);
        }
        if resumes && before.secret.is_some() && caller.origin().is_relayed(&before.origin) {
            log!(
                "{session} is refused, as {} has passed its call on",
                caller.address
            );
            return Err(Verdict::Relayed);
        }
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
                let mut contact = Contact::new(before.id, caller);
                if resumes {
                    contact.secret = before.secret;
                    // The client goes back to its old route if this one fails its trial.
                    contact.origin.former_nat = before.origin.nat();
                } else {
                    session.free_slabs();
                    contact.id = new_session_id()?;
                }
                let epoch = Arc::new(Epoch::new(caller, &contact));
                contact.epoch = Some(epoch.clone());
                *session.contact.lock() = contact;
                epoch
            }
            Channel::Control => return Err(Verdict::StaleEpoch),
            _ => old
                .filter(|old| old.number == hello.epoch && resumes)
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
                address: contact.origin.address.to_string(),
                key: contact.key_name,
                connected: epoch.is_some(),
                rdma: epoch.is_some_and(|epoch| epoch.remote.is_connected()),
                silent_ms: contact.heard_at.elapsed().as_millis() as u64,
                lent_bytes: session.lent(),
                spilled_bytes: session.spilled(),
                guarded: contact.secret.is_some() && contact.origin.has_token(),
                namesakes: (self.namesakes(session).iter())
                    .map(|other| other.number)
                    .collect(),
            }
        };
        let ledger = self.ledger();
        Status {
            schema: 1,
            version: rmp_admin::version::OWN.into(),
            listen: self.listen.to_string(),
            domain: self.domain.to_string(),
            rdma: self.settings().rdma,
            draining: ledger.is_draining(),
            stops_in_ms: self.time_left().map(|left| left.as_millis() as u64),
            memory_bytes: ledger.limit,
            cgroup_limit_bytes: ledger.machine.cgroup_limit,
            pinnable_bytes: ledger.lock.for_slabs(),
            swappable: matches!(ledger.lock, crate::operator::memlock::Lock::Missing),
            reserve_bytes: ledger.machine.reserve,
            lent_bytes: ledger.lent,
            spilled_bytes: ledger.lent - ledger.resident,
            spill_disk: match ledger.spill {
                SpillHealth::Failing => SpillDisk::Failing,
                SpillHealth::Hung => SpillDisk::Hung,
                _ if self.settings().spill.is_none() && ledger.lent == ledger.resident => {
                    SpillDisk::None
                }
                SpillHealth::Working => SpillDisk::Working,
            },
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
