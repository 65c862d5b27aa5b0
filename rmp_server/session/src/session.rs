// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a donor holds for one device of one client, and which epoch may touch it.

use crate::limits::{CLONES_TURN, SILENCE_LIMIT};
use crate::origin::Origin;
use crate::{Caller, Epoch, Host, Slab};
use parking_lot::{Mutex, RwLock};
use rmp_datapath::{Frames, Mapping, Resident};
use rmp_proto::handshake::{Channel, Identity, Verdict};
use rmp_proto::{data::SCRATCH_PAGES, Crypto, Key, Text, PAGE_SIZE};
use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::{fmt, net::IpAddr, sync::Arc, time::Duration};

/// The part of a session that changes when its client reconnects.
pub(crate) struct Contact<H: Host> {
    /// Names the leases. It changes whenever they are lost.
    pub id: u64,
    /// It changes with `id`. A client without the feature has none.
    pub secret: Option<Key>,
    pub key: Key,
    key_name: String,
    pub origin: Origin,
    epoch: Option<Arc<Epoch<H>>>,
    heard_at: Duration,
    /// When the same device of the same machine last turned up as another session.
    pub superseded_at: Option<Duration>,
}

impl<H: Host> Contact<H> {
    /// That of a caller whose leases begin now.
    fn new(host: &H, caller: &Caller<H>) -> Result<Self, Verdict> {
        Ok(Self {
            id: u64::from_le_bytes(host.random().map_err(|_| Verdict::Busy)?).max(1),
            secret: caller.transcript.session_secret::<H::Crypto>(&caller.key),
            key: caller.key,
            key_name: caller.key_name.clone(),
            origin: caller.origin,
            epoch: None,
            heard_at: host.now(),
            superseded_at: None,
        })
    }
}

pub struct Session<H: Host> {
    /// What the operator calls it.
    pub number: u64,
    pub identity: Identity,
    pub name: Text<64>,
    pub slab_pages: u32,
    slabs: RwLock<BTreeMap<u32, Arc<H::Slab>>>,
    /// Those of the slabs that are in memory and not moving.
    pub frames: Frames,
    /// The frames through which the client probes its paths. They are in no table of slabs, so they
    /// are never counted, spilled or released, and other requests pay nothing for them.
    pub scratch: Arc<Mapping>,
    pub(crate) contact: Mutex<Contact<H>>,
    /// Held while one epoch gives way to the next. It is true once the session has been freed.
    closed: Mutex<bool>,
    /// Whether there has been another of its machine id and device. It spares heartbeats a search.
    pub(crate) had_namesake: AtomicBool,
}

impl<H: Host> Session<H> {
    pub(crate) fn new(host: &H, number: u64, caller: &Caller<H>) -> Result<Self, Verdict> {
        let scratch = Mapping::aligned(SCRATCH_PAGES as usize * PAGE_SIZE);
        Ok(Self {
            number,
            identity: caller.hello.identity,
            name: caller.hello.name,
            slab_pages: caller.hello.slab_pages,
            slabs: RwLock::default(),
            frames: Frames::default(),
            scratch: Arc::new(scratch.map_err(|_| Verdict::Busy)?),
            contact: Mutex::new(Contact::new(host, caller)?),
            closed: Mutex::new(false),
            had_namesake: false.into(),
        })
    }

    /// Returns a caller's epoch, the id of its leases, and the key of its connection. For a control
    /// connection, this ends the old epoch.
    pub(crate) fn admit(
        &self,
        host: &H,
        caller: &Caller<H>,
        socket: &H::Socket,
    ) -> Result<(Arc<Epoch<H>>, u64, Key), Verdict> {
        let (hello, closed) = (&caller.hello, self.closed.lock());
        let before = self.contact.lock();
        let (resumes, old) = (caller.resumes(&before), before.epoch.clone());
        // Another connection may have changed the session since it was found.
        if !resumes && !caller.succeeds(&before) {
            return Err(Verdict::StaleEpoch);
        }
        if resumes && before.secret.is_some() && caller.origin.is_relayed(&before.origin) {
            let address = caller.address;
            host.log(format_args!(
                "{self} is refused, as {address} has passed its call on"
            ));
            return Err(Verdict::Relayed);
        }
        if hello.channel != Channel::Control {
            let epoch = old.filter(|old| old.number == hello.epoch && resumes);
            return Ok((
                epoch.ok_or(Verdict::StaleEpoch)?,
                before.id,
                caller.connection_key(&before),
            ));
        }
        // A client that has given this donor up and added it again counts its epochs afresh. It
        // opens one connection after another, so one that came earlier is from an attempt it left.
        let follows = |old: &Arc<Epoch<H>>| {
            caller.arrival > old.arrival && (hello.epoch > old.number || hello.session == 0)
        };
        if *closed || !old.as_ref().is_none_or(follows) {
            return Err(Verdict::StaleEpoch);
        }
        let mut contact = Contact::new(host, caller)?;
        if resumes {
            contact.id = before.id;
            contact.secret = before.secret;
            // The client goes back to its old route if this one fails its trial.
            contact.origin.former_nat = before.origin.nat();
        }
        drop(before);
        old.inspect(|old| old.end());
        if !resumes {
            self.free_slabs();
        }
        let (id, key) = (contact.id, caller.connection_key(&contact));
        let epoch = Arc::new(Epoch::new(caller, socket, &key));
        contact.epoch = Some(epoch.clone());
        contact.heard_at = host.now();
        *self.contact.lock() = contact;
        Ok((epoch, id, key))
    }

    /// Ends it and frees its slabs, if `reason` gives one once no new epoch can begin. The caller
    /// must not be at work in its epoch.
    pub fn free_if(&self, host: &H, reason: impl FnOnce() -> Option<&'static str>) {
        let mut closed = self.closed.lock();
        let Some(why) = reason().filter(|_| !*closed) else {
            return;
        };
        *closed = true;
        host.registry().remove(self);
        let epoch = self.contact.lock().epoch.take();
        epoch.inspect(|epoch| epoch.end());
        let lent = self.lent();
        self.free_slabs();
        host.log_freed(self, lent, why);
    }

    /// Why it should be freed, if it should.
    fn expiry(&self, host: &H) -> Option<&'static str> {
        let (forget_after, superseded_at) =
            (host.rules().forget_after, self.contact.lock().superseded_at);
        if superseded_at.is_some_and(|at| host.now() > at + CLONES_TURN.min(forget_after / 2)) {
            return Some("which has started afresh");
        }
        (self.silence(host) > forget_after || (self.lent() == 0 && !self.may_return_soon(host)))
            .then_some("which has been silent for too long")
    }

    /// Frees it if its client is gone. Returns whether it has been cut off, as its key is revoked.
    pub fn review(&self, host: &H) -> bool {
        if self.expiry(host).is_some() {
            self.free_if(host, || self.expiry(host));
        }
        let (key, epoch) = {
            let contact = self.contact.lock();
            (contact.key, contact.epoch.clone())
        };
        let is_revoked = || {
            host.find_key(|other| H::Crypto::equal(other, &key))
                .is_none()
        };
        let epoch = epoch.filter(|epoch| !epoch.is_cut() && is_revoked());
        epoch.inspect(|epoch| epoch.cut()).is_some()
    }

    /// Whether an identity has its machine id and device.
    pub(crate) fn is_named_as(&self, other: &Identity) -> bool {
        (self.identity.machine, self.identity.device) == (other.machine, other.device)
    }

    pub fn slab_bytes(&self) -> u64 {
        u64::from(self.slab_pages) * PAGE_SIZE as u64
    }

    pub fn lent(&self) -> u64 {
        self.slabs.read().len() as u64 * self.slab_bytes()
    }

    /// The bytes of some of its slabs.
    pub fn lent_where(&self, counts: impl Fn(&H::Slab) -> bool) -> u64 {
        let slabs = self.slabs.read();
        slabs.values().filter(|slab| counts(slab)).count() as u64 * self.slab_bytes()
    }

    pub fn all_slabs(&self) -> Vec<(u32, Arc<H::Slab>)> {
        self.slabs
            .read()
            .iter()
            .map(|(id, slab)| (*id, slab.clone()))
            .collect()
    }

    pub fn slab(&self, id: u32) -> Option<Arc<H::Slab>> {
        self.slabs.read().get(&id).cloned()
    }

    /// Whether the id still names this slab. The client may have released it, and used it again.
    pub fn holds(&self, id: u32, slab: &Arc<H::Slab>) -> bool {
        self.slab(id).is_some_and(|held| Arc::ptr_eq(&held, slab))
    }

    pub(crate) fn add_slab(&self, id: u32, slab: H::Slab) {
        let (resident, mut slabs) = (slab.resident(), self.slabs.write());
        slabs.insert(id, Arc::new(slab));
        if let Some(resident) = resident {
            self.frames.insert(id, resident);
        }
    }

    /// Returns the slab, which the caller frees outside the locks.
    pub(crate) fn remove_slab(&self, id: u32) -> Option<Arc<H::Slab>> {
        let mut slabs = self.slabs.write();
        let slab = slabs.remove(&id)?;
        self.frames.remove(id);
        Some(slab)
    }

    /// Opens a slab's memory to the data connections, or with `None` closes it to them.
    pub fn set_resident(&self, id: u32, slab: &Arc<H::Slab>, resident: Option<Resident>) {
        let slabs = self.slabs.read();
        if slabs.get(&id).is_some_and(|held| Arc::ptr_eq(held, slab)) {
            match resident {
                Some(resident) => self.frames.insert(id, resident),
                None => drop(self.frames.remove(id)),
            }
        }
    }

    fn free_slabs(&self) {
        for (id, _) in self.all_slabs() {
            self.remove_slab(id).inspect(|slab| slab.free());
        }
    }

    /// Its latest, which may have been cut.
    pub fn epoch(&self) -> Option<Arc<Epoch<H>>> {
        self.contact.lock().epoch.clone()
    }

    pub fn live_epoch(&self) -> Option<Arc<Epoch<H>>> {
        self.epoch().filter(|epoch| !epoch.is_cut())
    }

    pub fn address(&self) -> IpAddr {
        self.contact.lock().origin.address
    }

    pub fn key_name(&self) -> String {
        self.contact.lock().key_name.clone()
    }

    /// Whether others that hold its key can neither take it over nor have it freed.
    pub fn is_guarded(&self) -> bool {
        let contact = self.contact.lock();
        contact.secret.is_some() && contact.origin.has_token::<H::Crypto>()
    }

    pub fn silence(&self, host: &H) -> Duration {
        host.now().saturating_sub(self.contact.lock().heard_at)
    }

    pub fn may_return_soon(&self, host: &H) -> bool {
        self.silence(host) < SILENCE_LIMIT
    }

    pub(crate) fn hear(&self, host: &H) {
        let mut contact = self.contact.lock();
        contact.heard_at = host.now();
        contact.superseded_at = None;
    }
}

impl<H: Host> fmt::Display for Session<H> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (number, device) = (self.number, self.identity.device);
        write!(f, "client {number} ({:?}, rmp{device})", self.name)
    }
}
