// SPDX-License-Identifier: MIT OR GPL-2.0

//! The connections that were opened together. None outlives its epoch.

use crate::{Caller, Host, Remote};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rmp_proto::control::{Resends, Signer, ToClient, ToDonor, FRAME_SIZE};
use rmp_proto::handshake::{Channel, Features, MAX_QUEUES};
use rmp_proto::{Key, Malformed};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Epoch<H: Host> {
    pub(crate) number: u64,
    /// That of its control connection.
    pub(crate) arrival: usize,
    pub key: Key,
    /// Those that both ends of its control connection have.
    pub features: Features,
    pub remote: H::Remote,
    to_client: Mutex<(H::Socket, Signer<ToClient>)>,
    from_client: Mutex<Signer<ToDonor>>,
    sockets: Mutex<Vec<(Channel, H::Socket)>>,
    cut: AtomicBool,
    working: RwLock<()>,
}

impl<H: Host> Epoch<H> {
    pub(crate) fn new(control: &Caller<H>, socket: &H::Socket, connection_key: &Key) -> Self {
        let key = control.transcript.session_key::<H::Crypto>(connection_key);
        Self {
            number: control.hello.epoch,
            arrival: control.arrival,
            key,
            features: control.transcript.features(),
            remote: H::Remote::default(),
            to_client: Mutex::new((socket.clone(), Signer::new(key))),
            from_client: Mutex::new(Signer::new(key)),
            sockets: Mutex::default(),
            cut: false.into(),
            working: RwLock::new(()),
        }
    }

    /// Adds a connection, unless the epoch is over or has enough of its kind. Returns its number.
    pub(crate) fn join(&self, channel: Channel, socket: &H::Socket) -> Option<usize> {
        let mut sockets = self.sockets.lock();
        let most = match channel {
            Channel::Queue => MAX_QUEUES * usize::from(self.features.has(Features::QUEUES)),
            _ => 1,
        };
        let others = sockets.iter().filter(|(other, _)| *other == channel);
        let may_join = !self.is_cut() && others.count() < most;
        may_join.then(|| {
            sockets.push((channel, socket.clone()));
            sockets.len() - 1
        })
    }

    /// Ends one connection alone. It still counts against those of its kind.
    pub(crate) fn hang_up(&self, number: usize) {
        if let Some((_, socket)) = self.sockets.lock().get(number) {
            H::shut_down(socket);
        }
    }

    /// The right to serve its connections, unless it is over. It does not end while that is held.
    pub fn work(&self) -> Option<RwLockReadGuard<'_, ()>> {
        // Only the end takes the lock from readers, and the cut comes before that.
        self.working.try_read().filter(|_| !self.is_cut())
    }

    pub fn is_cut(&self) -> bool {
        self.cut.load(Relaxed)
    }

    pub(crate) fn resends(&self) -> Resends {
        let sockets = self.sockets.lock();
        let counts = sockets.iter().map(|(_, socket)| H::resends(socket));
        counts.fold(Resends::default(), Resends::plus)
    }

    /// Has every connection's work end soon.
    pub fn cut(&self) {
        let mut sockets = self.sockets.lock();
        self.cut.store(true, Relaxed);
        sockets
            .drain(..)
            .for_each(|(_, socket)| H::shut_down(&socket));
    }

    /// Once this returns, nothing that was sent in this epoch can touch a slab.
    pub(crate) fn end(&self) {
        self.cut();
        drop(self.working.write());
        self.remote.reset();
    }

    /// A client that does not take the message is cut off.
    pub fn send(&self, message: &ToClient) {
        let (socket, signer) = &mut *self.to_client.lock();
        if H::send(socket, &signer.seal::<H::Crypto>(message)).is_err() {
            self.cut();
        }
    }

    pub(crate) fn open(&self, frame: &[u8; FRAME_SIZE]) -> Result<ToDonor, Malformed> {
        self.from_client.lock().open::<H::Crypto>(frame)
    }
}
