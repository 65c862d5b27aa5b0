// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the daemon holds for one device of one client, and the connections that may touch it.

pub mod opening;
mod origin;

pub use origin::Origin;

use crate::memory::scratch::Scratch;
use crate::memory::slab::Slab;
use crate::net::gate::Caller;
use crate::net::rdma::Remote;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rmp_crypto::Hmac;
use rmp_datapath::{Frames, Resident};
use rmp_proto::control::{Resends, Signer, ToClient};
use rmp_proto::handshake::{Channel, Features, Hello, Identity};
use rmp_proto::{Key, Text, PAGE_SIZE};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A client that has been silent for less than this is probably reconnecting.
const SOON: Duration = Duration::from_secs(30);

/// Sends all of the bytes, within the socket's time limit.
pub fn send(mut socket: &TcpStream, bytes: &[u8]) -> io::Result<()> {
    socket.write_all(bytes).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => io::Error::other("it does not read its replies"),
        _ => error,
    })
}

/// The segments that a socket has sent again.
fn resends(socket: &TcpStream) -> Resends {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: The descriptor is open, and the call fills at most `length` bytes of a `tcp_info`,
    // for which zeros are valid.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (socket, into) = (socket.as_raw_fd(), (&raw mut info).cast());
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, into, &mut length);
        Resends {
            all: info.tcpi_total_retrans,
            needless: info.tcpi_dsack_dups,
            out_of: info.tcpi_data_segs_out,
        }
    }
}

/// The connections that were opened together. None outlives its epoch.
pub struct Epoch {
    pub number: u64,
    /// That of its control connection.
    pub arrival: usize,
    pub key: Key,
    /// Those that both ends of its control connection have.
    pub features: Features,
    pub remote: Remote,
    control: Mutex<(Arc<TcpStream>, Signer<ToClient>)>,
    sockets: Mutex<Vec<(Channel, Arc<TcpStream>)>>,
    cut: AtomicBool,
    /// Each connection's thread holds this for reading.
    working: RwLock<()>,
}

impl Epoch {
    pub fn new(control: &Caller, contact: &Contact) -> Self {
        let key = control.session_key(contact);
        Self {
            number: control.hello.epoch,
            arrival: control.arrival,
            key,
            features: control.features(),
            remote: Remote::default(),
            control: Mutex::new((control.socket.clone(), Signer::new(key))),
            sockets: Mutex::default(),
            cut: false.into(),
            working: RwLock::new(()),
        }
    }

    /// Adds a connection, unless the epoch is over or has such a one. It is part of the epoch until
    /// the guard is dropped.
    pub fn join(
        &self,
        channel: Channel,
        socket: &Arc<TcpStream>,
    ) -> Option<RwLockReadGuard<'_, ()>> {
        let working = self.working.read();
        let mut sockets = self.sockets.lock();
        (!self.is_cut() && sockets.iter().all(|(other, _)| *other != channel)).then_some(())?;
        sockets.push((channel, socket.clone()));
        Some(working)
    }

    pub fn is_cut(&self) -> bool {
        self.cut.load(Relaxed)
    }

    pub fn resends(&self) -> Resends {
        let sockets = self.sockets.lock();
        let counts = sockets.iter().map(|(_, socket)| resends(socket));
        counts.fold(Resends::default(), Resends::plus)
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
        if send(socket, &signer.seal::<Hmac>(message)).is_err() {
            self.cut();
        }
    }
}

/// The part of a session that changes when its client reconnects.
#[derive(Clone)]
pub struct Contact {
    /// Names the leases. It changes whenever they are lost.
    pub id: u64,
    /// It changes with `id`. A client without the feature has none.
    pub secret: Option<Key>,
    pub key: Key,
    pub key_name: String,
    pub origin: Origin,
    pub epoch: Option<Arc<Epoch>>,
    pub heard_at: Instant,
    /// When the same device of the same machine last turned up as another session.
    pub superseded_at: Option<Instant>,
}

impl Contact {
    /// That of a caller whose leases begin now.
    pub fn new(id: u64, caller: &Caller) -> Self {
        Self {
            id,
            secret: caller.session_secret(),
            key: caller.key,
            key_name: caller.key_name.clone(),
            origin: caller.origin(),
            epoch: None,
            heard_at: Instant::now(),
            superseded_at: None,
        }
    }
}

pub struct Session {
    /// What the operator calls it.
    pub number: u64,
    pub identity: Identity,
    pub name: Text<64>,
    pub slab_pages: u32,
    slabs: RwLock<BTreeMap<u32, Arc<Slab>>>,
    /// Those of the slabs that are in memory and not moving.
    pub frames: Frames,
    pub scratch: Scratch,
    pub contact: Mutex<Contact>,
    /// Held while one epoch gives way to the next. It is true once the session has been freed.
    pub closed: Mutex<bool>,
    /// Whether there has been another of its machine id and device. It spares heartbeats a search.
    pub had_namesake: AtomicBool,
}

impl Session {
    pub fn new(number: u64, hello: &Hello, contact: Contact, scratch: Scratch) -> Self {
        Self {
            number,
            identity: hello.identity,
            name: hello.name,
            slab_pages: hello.slab_pages,
            slabs: RwLock::default(),
            frames: Frames::default(),
            scratch,
            contact: Mutex::new(contact),
            closed: Mutex::new(false),
            had_namesake: false.into(),
        }
    }

    /// Whether an identity has its machine id and device.
    pub fn is_named_as(&self, other: &Identity) -> bool {
        (self.identity.machine, self.identity.device) == (other.machine, other.device)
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

    pub fn slab(&self, id: u32) -> Option<Arc<Slab>> {
        self.slabs.read().get(&id).cloned()
    }

    /// Whether the id still names this slab. The client may have released it, and used it again.
    pub fn holds(&self, id: u32, slab: &Arc<Slab>) -> bool {
        self.slab(id).is_some_and(|held| Arc::ptr_eq(&held, slab))
    }

    pub fn add_slab(&self, id: u32, slab: Slab) {
        let (resident, mut slabs) = (slab.resident(), self.slabs.write());
        slabs.insert(id, Arc::new(slab));
        if let Some(resident) = resident {
            self.frames.insert(id, resident);
        }
    }

    /// Returns the slab, which the caller frees outside the locks.
    pub fn remove_slab(&self, id: u32) -> Option<Arc<Slab>> {
        let mut slabs = self.slabs.write();
        let slab = slabs.remove(&id)?;
        self.frames.remove(id);
        Some(slab)
    }

    /// Opens a slab's memory to the data connections, or with `None` closes it to them.
    pub fn set_resident(&self, id: u32, slab: &Arc<Slab>, resident: Option<Resident>) {
        let slabs = self.slabs.read();
        if slabs.get(&id).is_some_and(|held| Arc::ptr_eq(held, slab)) {
            match resident {
                Some(resident) => self.frames.insert(id, resident),
                None => drop(self.frames.remove(id)),
            }
        }
    }

    pub fn free_slabs(&self) {
        for (id, _) in self.all_slabs() {
            self.remove_slab(id).inspect(|slab| slab.free());
        }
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
