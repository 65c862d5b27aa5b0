// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lets authenticated clients reach their own slabs one-sidedly. See [`rmp_proto::rdma`].

use crate::donor::Donor;
use crate::session::{Epoch, Session};
use crate::slab::Home;
use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};
use rmp_config::{random, Hmac};
use rmp_datapath::Mapping;
use rmp_proto::control::ToClient as Control;
use rmp_proto::data::SCRATCH_SLAB;
use rmp_proto::handshake::{Channel, Features};
use rmp_proto::rdma::{Nonce, Pass, ToClient};
use rmp_proto::Wire;
use rmp_verbs::{Domain, Event, EventKind, Id, Manager, QueuePair, Region};
use std::collections::{hash_map::Entry, HashMap};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::Duration;

/// How long a client has to stop using a key before it is revoked regardless.
const UNMAP_LIMIT: Duration = Duration::from_secs(2);
const RELISTEN: Duration = Duration::from_millis(500);

/// What one invitation has led to. The queue pairs go first when it is dropped.
struct Access {
    pairs: Vec<(Channel, QueuePair)>,
    regions: HashMap<u32, Region>,
    /// The invitation's own, so that its keys open nothing else.
    domain: Option<Arc<Domain>>,
}

impl Access {
    /// Sends the client a key to a slab's memory unless it has one, and returns whether it now has.
    fn open(&mut self, epoch: &Epoch, session: &Session, slab: u32, memory: &Arc<Mapping>) -> bool {
        let (Some(domain), Entry::Vacant(place)) = (&self.domain, self.regions.entry(slab)) else {
            return self.domain.is_some();
        };
        match Region::new(domain, memory.clone()) {
            Ok(region) => {
                let key = place.insert(region).key();
                let message = ToClient::Map { slab, key };
                epoch.send(&Control::Rdma { message });
                true
            }
            Err(error) => {
                log!("cannot register a slab of {session}, so its pages take TCP: {error}; check the memlock limit");
                false
            }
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

impl Remote {
    pub fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }

    /// Destroys the queue pairs and revokes every key.
    pub fn reset(&self) {
        let mut access = self.access.lock();
        (*self.nonce.lock(), *access) = (None, None);
        self.connected.store(false, Relaxed);
    }

    pub fn invite(&self, epoch: &Epoch, port: u16) {
        self.reset();
        let Ok(nonce) = random() else {
            return epoch.cut();
        };
        *self.access.lock() = Some(Access {
            pairs: Vec::new(),
            regions: HashMap::new(),
            domain: None,
        });
        *self.nonce.lock() = Some(nonce);
        epoch.send(&Control::Rdma {
            message: ToClient::Invitation { nonce, port },
        });
    }

    fn accept(&self, id: &Arc<Id>, pass: &Pass) -> io::Result<()> {
        let mut access = self.access.lock();
        let fresh = |access: &&mut Access| {
            access
                .pairs
                .iter()
                .all(|(channel, _)| *channel != pass.channel)
        };
        let valid = *self.nonce.lock() == Some(pass.nonce) && pass.channel != Channel::Control;
        let access = access
            .as_mut()
            .filter(fresh)
            .filter(|_| valid)
            .ok_or_else(|| io::Error::other("its pass is used up"))?;
        let domain = match &access.domain {
            Some(domain) if domain.suits(id) => domain,
            Some(_) => {
                return Err(io::Error::other(
                    "its two queue pairs are on different devices",
                ))
            }
            None => access.domain.insert(Domain::new(id)?),
        };
        access
            .pairs
            .push((pass.channel, QueuePair::accept(id, domain)?));
        Ok(())
    }

    pub fn map_all(&self, epoch: &Epoch, session: &Session) {
        if let Some(access) = self.access.lock().as_mut().filter(|it| it.domain.is_some()) {
            // The client tries its queue pairs on the scratch slab, so no other key is of use before.
            let is_ready = !epoch.features.has(Features::PROBES)
                || access.open(epoch, session, SCRATCH_SLAB, &session.scratch.0);
            self.connected.store(is_ready, Relaxed);
        }
        session
            .all_slabs()
            .into_iter()
            .for_each(|(id, _)| self.map(epoch, session, id));
    }

    /// Gives the client a slab's key, if the slab is in memory and staying there.
    pub fn map(&self, epoch: &Epoch, session: &Session, id: u32) {
        let mut access = self.access.lock();
        let Some(access) = access.as_mut().filter(|_| self.is_connected()) else {
            return;
        };
        let slab = session.slab(id);
        let home = slab.as_ref().and_then(|slab| slab.home.try_read());
        if let Some(Home::Memory(memory)) = home.as_deref() {
            access.open(epoch, session, id, memory);
        }
    }

    /// Tells the client to stop using a slab's key, if it has one, and returns the message's number.
    fn warn(&self, access: &Access, epoch: &Epoch, slab: u32) -> Option<u64> {
        access.regions.get(&slab)?;
        let serial = {
            let mut serials = self.serials.lock();
            serials.0 += 1;
            serials.0
        };
        epoch.send(&Control::Rdma {
            message: ToClient::Unmap { slab, serial },
        });
        Some(serial)
    }

    /// Revokes the key of a slab that the client has given back.
    pub fn unmap(&self, epoch: &Epoch, slab: u32) {
        if let Some(access) = &mut *self.access.lock() {
            self.warn(access, epoch, slab);
            access.regions.remove(&slab);
        }
    }

    /// Revokes the key of a slab that is in use. Doing so under a transfer would break the queue pair.
    pub fn withdraw(&self, epoch: &Epoch, slab: u32, memory_is_ours: impl Fn() -> bool) {
        let serial = self
            .access
            .lock()
            .as_ref()
            .filter(|_| memory_is_ours())
            .and_then(|access| self.warn(access, epoch, slab));
        if let Some(serial) = serial {
            let wait = self.confirmed.wait_while_for(
                &mut self.serials.lock(),
                |serials| serials.1 < serial && !epoch.is_cut(),
                UNMAP_LIMIT,
            );
            if wait.timed_out() {
                // Otherwise each of a frozen client's slabs would take as long.
                self.reset();
            } else if let Some(access) = self.access.lock().as_mut().filter(|_| memory_is_ours()) {
                access.regions.remove(&slab);
            }
        }
    }

    pub fn confirm(&self, serial: u64) {
        self.serials.lock().1 = serial;
        self.confirmed.notify_all();
    }

    /// Lets go of everything if one of the queue pairs has ended, so that its device can go too.
    fn notice_end(&self, name: usize) {
        let mut access = self.access.lock();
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
    if !donor.settings().rdma {
        return Ok(());
    }
    let advice = "; or leave out --rdma to serve over TCP alone";
    let manager =
        Manager::new().map_err(|error| anyhow::anyhow!("cannot use RDMA: {error}{advice}"))?;
    let listener = manager
        .listen(donor.listen)
        .with_context(|| format!("cannot listen for RDMA on {}{advice}", donor.listen))?;
    let mut listener = Some(listener);
    crate::spawn("rdma", donor, move |donor| {
        serve(donor, &manager, listener.take())
    })
}

fn serve(donor: &Donor, manager: &Arc<Manager>, mut listener: Option<Arc<Id>>) {
    let epochs = || {
        donor
            .sessions()
            .into_iter()
            .filter_map(|session| session.live_epoch())
    };
    loop {
        listener = listener.or_else(|| manager.listen(donor.listen).ok());
        match manager.next_event(RELISTEN) {
            Ok(Some(Event::Request { id, private_data })) => {
                let pass = Pass::decode(&private_data).ok();
                let invited = pass.and_then(|pass| {
                    let epoch =
                        epochs().find(|epoch| *epoch.remote.nonce.lock() == Some(pass.nonce))?;
                    pass.is_valid::<Hmac>(&epoch.key)
                        .then(|| epoch.remote.accept(&id, &pass))
                });
                if let Err(error) =
                    invited.unwrap_or_else(|| Err(io::Error::other("it has no valid pass")))
                {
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
