// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lets authenticated clients reach their own slabs one-sidedly. See [`rmp_proto::rdma`].

mod keys;
mod places;
mod port;

use crate::donor::Donor;
use crate::limits::{RELISTEN, UNMAP_LIMIT};
use crate::session::{Epoch, Session};
use anyhow::Result;
use keys::{Adapter, Keys, Registrar};
use parking_lot::{Condvar, Mutex};
use places::Places;
use port::Port;
use rmp_crypto::{random, Hmac};
use rmp_datapath::Mapping;
use rmp_proto::control::ToClient as Control;
use rmp_proto::data::SCRATCH_SLAB;
use rmp_proto::handshake::{Channel, Features};
use rmp_proto::rdma::{Nonce, Pass, QueuePass, ToClient};
use rmp_proto::{Key, Wire};
use rmp_session::{Remote as _, Slab as _};
use rmp_verbs::{Domain, Event, EventKind, Id, Manager, QueuePair, Region};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

struct Registered(Arc<Mapping>);

// SAFETY: The bytes stay mapped while the value lives, and an `Arc` of them lends only spans.
unsafe impl rmp_verbs::Memory for Registered {
    fn bytes(&self) -> *mut [u8] {
        self.0.as_ptr()
    }
}

/// An invitation's own protection domain, so that its keys open nothing else.
struct Grant {
    domain: Arc<Domain>,
    epoch: Weak<Epoch>,
    client: String,
}

impl Adapter for Grant {
    type Region = Region;

    fn register(&self, memory: Arc<Mapping>) -> io::Result<Region> {
        Region::new(&self.domain, Arc::new(Registered(memory)))
    }

    fn publish(&self, slab: u32, region: Result<&Region, &io::Error>) {
        let Some(epoch) = self.epoch.upgrade() else {
            return;
        };
        match region.map(Region::key) {
            Ok(key) => epoch.send(&Control::Rdma {
                message: ToClient::Map { slab, key },
            }),
            Err(error) => {
                log!("cannot register a slab of {}, so its pages take TCP: {error}; check the memlock limit", self.client);
                if slab == SCRATCH_SLAB {
                    epoch.remote.connected.store(false, Relaxed);
                }
            }
        }
    }
}

/// What one invitation has led to.
#[derive(Default)]
struct Access {
    /// Those of the lanes, and those of the shards.
    pairs: Vec<(Channel, QueuePair)>,
    queues: Places<QueuePair>,
    /// The log has said that one of the latter could not be made.
    has_complained: bool,
    keys: Option<Arc<Keys<Grant>>>,
}

impl Drop for Access {
    /// A key works only through a queue pair of its domain, so no write can land once these are
    /// destroyed, however long the regions stay registered.
    fn drop(&mut self) {
        self.pairs.clear();
        self.queues = Places::default();
        if let Some(keys) = &self.keys {
            keys.close();
        }
    }
}

/// An epoch's RDMA.
#[derive(Default)]
pub struct Remote {
    /// Apart from the rest, so that no session's slow work holds up the search for another's.
    nonce: Mutex<Option<Nonce>>,
    access: Mutex<Option<Access>>,
    connected: AtomicBool,
    /// The last `Unmap` that was sent, and that was confirmed.
    serials: Mutex<(u64, u64)>,
    confirmed: Condvar,
}

impl rmp_session::Remote<Donor> for Remote {
    /// Destroys the queue pairs, which makes every key void.
    fn reset(&self) {
        let mut access = self.access.lock();
        (*self.nonce.lock(), *access) = (None, None);
        self.connected.store(false, Relaxed);
    }

    fn map(&self, session: &Session, id: u32) {
        if let Some(Access {
            keys: Some(keys), ..
        }) = &*self.access.lock()
        {
            // A spill that begins after this look waits for `access` to withdraw the key.
            let slab = session.slab(id).filter(|_| self.is_connected());
            if let Some(resident) = slab.and_then(|slab| slab.resident()) {
                keys.add(id, &resident.memory);
            }
        }
    }

    /// Until then the key opens only that memory, which is never lent again.
    fn unmap(&self, epoch: &Epoch, slab: u32) {
        if let Some(Access {
            keys: Some(keys), ..
        }) = &*self.access.lock()
        {
            if let Some(region) = keys.remove(slab) {
                self.warn(epoch, slab);
                keys.discard(region);
            }
        }
    }
}

impl Remote {
    pub fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }

    pub fn invite(&self, epoch: &Epoch, port: u16) {
        self.reset();
        let Ok(nonce) = random() else {
            return epoch.cut();
        };
        *self.access.lock() = Some(Access::default());
        *self.nonce.lock() = Some(nonce);
        epoch.send(&Control::Rdma {
            message: ToClient::Invitation { nonce, port },
        });
    }

    fn accept(
        &self,
        id: &Arc<Id>,
        pass: &Pass,
        new_keys: impl FnOnce(Arc<Domain>) -> Arc<Keys<Grant>>,
    ) -> io::Result<()> {
        let mut access = self.access.lock();
        let fresh = |access: &&mut Access| {
            access
                .pairs
                .iter()
                .all(|(channel, _)| *channel != pass.channel)
        };
        let valid = *self.nonce.lock() == Some(pass.nonce)
            && matches!(pass.channel, Channel::Fault | Channel::Bulk);
        let access = access
            .as_mut()
            .filter(fresh)
            .filter(|_| valid)
            .ok_or_else(|| io::Error::other("its pass is used up"))?;
        let keys = match &access.keys {
            Some(keys) if keys.adapter.domain.suits(id) => keys,
            Some(_) => {
                return Err(io::Error::other(
                    "its two queue pairs are on different devices",
                ))
            }
            None => access.keys.insert(new_keys(Domain::new(id)?)),
        };
        access
            .pairs
            .push((pass.channel, QueuePair::accept(id, &keys.adapter.domain)?));
        Ok(())
    }

    /// A client goes on without a shard's pair and asks again, so only the first failure is logged.
    fn accept_queue(&self, id: &Arc<Id>, pass: &QueuePass, session: &Session) -> io::Result<()> {
        let mut access = self.access.lock();
        let is_invited = *self.nonce.lock() == Some(pass.pass.nonce);
        let Some(Access {
            keys: Some(keys),
            queues,
            has_complained,
            ..
        }) = access.as_mut().filter(|_| is_invited)
        else {
            // The lanes' pairs have ended, which the client is about to notice.
            id.reject();
            return Ok(());
        };
        let place = (queues.claim(pass.place, pass.serial))
            .ok_or_else(|| io::Error::other("its pass is used up"))?;
        let domain = &keys.adapter.domain;
        let accepted = match domain.suits(id) {
            true => QueuePair::accept(id, domain),
            false => Err(io::Error::other("it is on another device than the others")),
        };
        match accepted {
            Ok(pair) => *place = Some(pair),
            Err(error) => {
                if !std::mem::replace(has_complained, true) {
                    log!("cannot accept a further queue pair of {session}, so its faults share one: {error}");
                }
                id.reject();
            }
        }
        Ok(())
    }

    pub fn map_all(&self, epoch: &Epoch, session: &Session) {
        if let Some(Access {
            keys: Some(keys), ..
        }) = &*self.access.lock()
        {
            self.connected.store(true, Relaxed);
            if epoch.features.has(Features::PROBES) {
                keys.add(SCRATCH_SLAB, &session.scratch);
            }
        }
        session
            .all_slabs()
            .into_iter()
            .for_each(|(id, _)| self.map(session, id));
    }

    /// Tells the client to stop using a slab's key, and returns the message's number.
    fn warn(&self, epoch: &Epoch, slab: u32) -> u64 {
        let serial = {
            let mut serials = self.serials.lock();
            serials.0 += 1;
            serials.0
        };
        epoch.send(&Control::Rdma {
            message: ToClient::Unmap { slab, serial },
        });
        serial
    }

    /// Revokes the key of a slab that is in use, and returns once no write can land in it.
    /// Deregistering under a transfer would break the queue pair.
    pub fn withdraw(&self, epoch: &Epoch, slab: u32, memory_is_ours: impl Fn() -> bool) {
        let access = self.access.lock();
        let keys = access.as_ref().and_then(|access| access.keys.as_ref());
        let Some(region) = keys
            .filter(|_| memory_is_ours())
            .and_then(|keys| keys.remove(slab))
        else {
            return;
        };
        let serial = self.warn(epoch, slab);
        drop(access);
        let wait = self.confirmed.wait_while_for(
            &mut self.serials.lock(),
            |serials| serials.1 < serial && !epoch.is_cut(),
            UNMAP_LIMIT,
        );
        if wait.timed_out() {
            // Otherwise each of a frozen client's slabs would take as long.
            self.reset();
        }
        drop(region);
    }

    pub fn confirm(&self, serial: u64) {
        self.serials.lock().1 = serial;
        self.confirmed.notify_all();
    }

    /// Lets go of everything if a lane's queue pair has ended, so that its device can go too. A
    /// shard's pair goes alone.
    fn notice_end(&self, name: usize) {
        let mut access = self.access.lock();
        if let Some(access) = &mut *access {
            access.queues.remove(|pair| pair.name() == name);
        }
        if access
            .as_ref()
            .is_some_and(|access| access.pairs.iter().any(|(_, pair)| pair.name() == name))
        {
            *access = None;
            self.connected.store(false, Relaxed);
        }
    }
}

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    let settings = donor.settings();
    if !settings.rdma {
        return Ok(());
    }
    let refuse = |cause| {
        let advice = "or turn it off to serve over TCP alone";
        settings.source.blame("rdma", format!("{cause}; {advice}"))
    };
    let manager = Manager::new().map_err(|error| refuse(format!("cannot use RDMA: {error}")))?;
    let (port, listener) =
        Port::find(donor.listen, |address| manager.listen(address)).map_err(|error| {
            refuse(format!(
                "cannot listen for RDMA on {}: {error}",
                donor.listen.ip()
            ))
        })?;
    donor.rdma_port.store(port.address.port(), Relaxed);
    let (mut listener, registrar) = (Some(listener), Registrar::new("registrar", 1));
    crate::spawn("rdma", donor, move |donor| {
        serve(donor, &manager, &port, &registrar, listener.take())
    })
}

/// The epoch whose invitation this is, if a pass was made with its key.
fn inviter(
    donor: &Donor,
    nonce: Nonce,
    is_made_with: impl Fn(&Key) -> bool,
) -> Option<(Arc<Session>, Arc<Epoch>)> {
    donor.sessions().into_iter().find_map(|session| {
        let epoch = session.live_epoch()?;
        let is_its = *epoch.remote.nonce.lock() == Some(nonce);
        (is_its && is_made_with(&epoch.key)).then_some((session, epoch))
    })
}

/// Accepts a queue pair if it has been invited.
fn admit(
    donor: &Donor,
    registrar: &Arc<Registrar>,
    id: &Arc<Id>,
    private_data: &[u8],
) -> io::Result<()> {
    let no_pass = || io::Error::other("it has no valid pass");
    let pass = Pass::decode(private_data).map_err(|_| no_pass())?;
    if pass.channel == Channel::Queue {
        let pass = QueuePass::decode(private_data).map_err(|_| no_pass())?;
        let (session, epoch) = inviter(donor, pass.pass.nonce, |key| pass.is_valid::<Hmac>(key))
            .filter(|(_, epoch)| epoch.features.has(Features::RDMA_QUEUES))
            .ok_or_else(no_pass)?;
        return epoch.remote.accept_queue(id, &pass, &session);
    }
    let (session, epoch) =
        inviter(donor, pass.nonce, |key| pass.is_valid::<Hmac>(key)).ok_or_else(no_pass)?;
    epoch.remote.accept(id, &pass, |domain| {
        let grant = Grant {
            domain,
            epoch: Arc::downgrade(&epoch),
            client: session.to_string(),
        };
        Keys::new(grant, registrar)
    })
}

fn serve(
    donor: &Donor,
    manager: &Arc<Manager>,
    port: &Port,
    registrar: &Arc<Registrar>,
    mut listener: Option<Arc<Id>>,
) {
    let epochs = || {
        donor
            .sessions()
            .into_iter()
            .filter_map(|session| session.live_epoch())
    };
    loop {
        listener = listener.or_else(|| manager.listen(port.address).ok());
        match manager.next_event(RELISTEN) {
            Ok(Some(Event::Request { id, private_data })) => {
                if let Err(error) = admit(donor, registrar, &id, &private_data) {
                    donor.refused_connections.fetch_add(1, Relaxed);
                    log!(Stranger: "turned away a queue pair: {error}");
                    id.reject();
                }
            }
            Ok(
                Some(Event::Changed {
                    kind: EventKind::Advanced,
                    ..
                })
                | None,
            ) => {}
            Ok(Some(Event::Changed { name, .. })) => {
                listener = listener.filter(|listener| listener.name() != name);
                epochs().for_each(|epoch| epoch.remote.notice_end(name));
            }
            Err(error) => {
                log!(Operator: "cannot get RDMA events: {error}");
                std::thread::sleep(RELISTEN);
            }
        }
    }
}
