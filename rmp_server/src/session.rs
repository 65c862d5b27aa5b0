// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the daemon holds for one device of one client, and the connections that may touch it.

use crate::rdma::Remote;
use crate::slab::Slab;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rmp_config::Hmac;
use rmp_proto::control::{Signer, ToClient};
use rmp_proto::handshake::{Channel, Hello, Identity};
use rmp_proto::{Key, Text, PAGE_SIZE};
use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A client that has been silent for less than this is probably reconnecting.
const SOON: Duration = Duration::from_secs(30);

/// The connections that were opened together. None outlives its epoch.
pub struct Epoch {
    pub number: u64,
    pub key: Key,
    pub remote: Remote,
    control: Mutex<(TcpStream, Signer<ToClient>)>,
    sockets: Mutex<Vec<(Channel, TcpStream)>>,
    cut: AtomicBool,
    /// Each connection's thread holds this for reading.
    working: RwLock<()>,
}

impl Epoch {
    pub fn new(number: u64, key: Key, control: &TcpStream) -> io::Result<Self> {
        Ok(Self {
            number,
            key,
            remote: Remote::default(),
            control: Mutex::new((control.try_clone()?, Signer::new(key))),
            sockets: Mutex::default(),
            cut: false.into(),
            working: RwLock::new(()),
        })
    }

    /// Adds a connection, unless the epoch is over or has such a one. It is part of the epoch until
    /// the guard is dropped.
    pub fn join(&self, channel: Channel, socket: &TcpStream) -> Option<RwLockReadGuard<'_, ()>> {
        let working = self.working.read();
        let mut sockets = self.sockets.lock();
        (!self.is_cut() && sockets.iter().all(|(other, _)| *other != channel)).then_some(())?;
        sockets.push((channel, socket.try_clone().ok()?));
        Some(working)
    }

    pub fn is_cut(&self) -> bool {
        self.cut.load(Relaxed)
    }

    /// Has every connection's thread return soon.
    pub fn cut(&self) {
        let mut sockets = self.sockets.lock();
        self.cut.store(true, Relaxed);
        for (_, socket) in sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Once this returns, nothing that was sent in this epoch can touch a slab.
    pub fn end(&self) {
        self.cut();
        drop(self.working.write());
        self.remote.reset();
    }

    /// A client that does not take the message is cut off.
    pub fn send(&self, message: &ToClient) {
        let (socket, signer) = &mut *self.control.lock();
        if socket.write_all(&signer.seal::<Hmac>(message)).is_err() {
            self.cut();
        }
    }
}

/// The part of a session that changes when its client reconnects.
#[derive(Clone)]
pub struct Contact {
    /// Names the leases. It changes whenever they are lost.
    pub id: u64,
    pub key: Key,
    pub key_name: String,
    pub address: SocketAddr,
    pub epoch: Option<Arc<Epoch>>,
    pub heard_at: Instant,
    /// When the same device of the same machine last turned up as another session.
    pub superseded_at: Option<Instant>,
}

pub struct Session {
    /// What the operator calls it.
    pub number: u64,
    pub identity: Identity,
    pub name: Text<64>,
    pub slab_pages: u32,
    pub slabs: RwLock<HashMap<u32, Arc<Slab>>>,
    pub contact: Mutex<Contact>,
    /// Held while one epoch gives way to the next. It is true once the session has been freed.
    pub closed: Mutex<bool>,
}

impl Session {
    pub fn new(number: u64, hello: &Hello, contact: Contact) -> Self {
        Self {
            number,
            identity: hello.identity,
            name: hello.name,
            slab_pages: hello.slab_pages,
            slabs: RwLock::default(),
            contact: Mutex::new(contact),
            closed: Mutex::new(false),
        }
    }

    pub fn slab_bytes(&self) -> u64 {
        u64::from(self.slab_pages) * PAGE_SIZE as u64
    }

    pub fn lent(&self) -> u64 {
        self.slabs.read().len() as u64 * self.slab_bytes()
    }

    pub fn spilled(&self) -> u64 {
        self.slabs
            .read()
            .values()
            .filter(|slab| slab.is_spilled())
            .count() as u64
            * self.slab_bytes()
    }

    pub fn all_slabs(&self) -> Vec<(u32, Arc<Slab>)> {
        self.slabs
            .read()
            .iter()
            .map(|(id, slab)| (*id, slab.clone()))
            .collect()
    }

    pub fn free_slabs(&self) {
        let slabs = std::mem::take(&mut *self.slabs.write());
        drop(slabs);
    }

    pub fn live_epoch(&self) -> Option<Arc<Epoch>> {
        self.contact
            .lock()
            .epoch
            .clone()
            .filter(|epoch| !epoch.is_cut())
    }

    pub fn silence(&self) -> Duration {
        self.contact.lock().heard_at.elapsed()
    }

    pub fn may_return_soon(&self) -> bool {
        self.silence() < SOON
    }

    pub fn hear(&self) {
        let mut contact = self.contact.lock();
        (contact.heard_at, contact.superseded_at) = (Instant::now(), None);
    }
}

impl std::fmt::Display for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "client {} ({:?}, rmp{})",
            self.number, self.name, self.identity.device
        )
    }
}
