// SPDX-License-Identifier: MIT OR GPL-2.0

//! The connection manager: listening, connecting, and the events that follow.

use crate::{check, created, failure, sys};
use socket2::SockAddr;
use std::{
    io,
    net::SocketAddr,
    ptr::{self, NonNull},
    sync::{
        atomic::{AtomicUsize, Ordering},
        Arc, Mutex, MutexGuard, PoisonError,
    },
    time::Duration,
};

const BACKLOG: i32 = 128;
const RESOLVE_MS: i32 = 5000;

/// A source of connection events.
pub struct Manager {
    pub(crate) api: &'static sys::Api,
    channel: NonNull<sys::rdma_event_channel>,
    /// librdmacm uses an id's queue pair while it fetches an event for that id.
    fetching: Mutex<()>,
    next_name: AtomicUsize,
}

// SAFETY: librdmacm's calls may be made from any thread; `fetching` covers the one exception.
unsafe impl Send for Manager {}
// SAFETY: As above.
unsafe impl Sync for Manager {}

/// Something that happened to an [`Id`].
pub enum Event {
    /// A peer wants to connect.
    Request {
        /// The new connection, to be accepted or rejected.
        id: Arc<Id>,
        /// What the peer sent, with any padding that the fabric added.
        private_data: Vec<u8>,
    },
    /// Anything else.
    Changed {
        /// The id's [`Id::name`].
        name: usize,
        /// What became of it.
        kind: EventKind,
    },
}

/// What became of an [`Id`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// The address or route is known, or the connection is established.
    Advanced,
    /// The peer refused the connection.
    Rejected,
    /// The device is gone.
    DeviceRemoved,
    /// The id is of no more use for some other reason.
    Ended,
}

impl Manager {
    /// Loads rdma-core. The error says what this machine lacks.
    pub fn new() -> io::Result<Arc<Self>> {
        let api = sys::api()?;
        if count_devices(api) == 0 {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                "this machine has no usable RDMA device; check that `rdma link` lists one \
                 and that ibverbs-providers is installed",
            ));
        }
        // SAFETY: The call has no preconditions.
        let channel = created("rdma_create_event_channel", unsafe {
            api.rdma_create_event_channel()
        })
        .map_err(|cause| io::Error::other(format!("{cause}; try `modprobe rdma_ucm`")))?;
        let manager = Arc::new(Self {
            api,
            channel,
            fetching: Mutex::new(()),
            next_name: AtomicUsize::new(0),
        });
        // SAFETY: The descriptor is the channel's.
        check("fcntl", unsafe {
            libc::fcntl(manager.descriptor(), libc::F_SETFL, libc::O_NONBLOCK)
        })?;
        Ok(manager)
    }

    fn descriptor(&self) -> i32 {
        // SAFETY: The channel lives as long as `self`.
        unsafe { (*self.channel.as_ptr()).fd }
    }

    pub(crate) fn hold_events(&self) -> MutexGuard<'_, ()> {
        self.fetching.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes ownership of an id, and names it.
    ///
    /// # Safety
    ///
    /// `raw` must be a new id on this channel, and the caller must hold back events.
    unsafe fn adopt(self: &Arc<Self>, raw: *mut sys::rdma_cm_id) -> Arc<Id> {
        let name = self.next_name.fetch_add(1, Ordering::Relaxed);
        // SAFETY: Nothing else uses the id yet.
        unsafe { (*raw).context = ptr::without_provenance_mut(name) };
        Arc::new(Id {
            manager: self.clone(),
            raw,
            name,
        })
    }

    fn new_id(self: &Arc<Self>) -> io::Result<Arc<Id>> {
        let _events = self.hold_events();
        let mut raw = ptr::null_mut();
        // SAFETY: The channel is live, and `raw` is a new id once the call has succeeded.
        unsafe {
            let status = self.api.rdma_create_id(
                self.channel.as_ptr(),
                &mut raw,
                ptr::null_mut(),
                sys::RDMA_PS_TCP,
            );
            check("rdma_create_id", status)?;
            Ok(self.adopt(raw))
        }
    }

    /// Listens until the id is dropped. On a wildcard address, that includes devices added later.
    pub fn listen(self: &Arc<Self>, address: SocketAddr) -> io::Result<Arc<Id>> {
        let (id, address) = (self.new_id()?, SockAddr::from(address));
        // SAFETY: The id is live, and the address is whole.
        unsafe {
            let status = self
                .api
                .rdma_bind_addr(id.raw, address.as_ptr().cast_mut().cast());
            check("rdma_bind_addr", status)?;
            check("rdma_listen", self.api.rdma_listen(id.raw, BACKLOG))?;
        }
        Ok(id)
    }

    /// Finds the device and route to a peer. This manager must have no other ids in use.
    pub fn resolve(self: &Arc<Self>, peer: SocketAddr) -> io::Result<Arc<Id>> {
        let (id, peer) = (self.new_id()?, SockAddr::from(peer));
        // SAFETY: The id is live, and the address is whole.
        check("rdma_resolve_addr", unsafe {
            self.api.rdma_resolve_addr(
                id.raw,
                ptr::null_mut(),
                peer.as_ptr().cast_mut().cast(),
                RESOLVE_MS,
            )
        })?;
        self.await_advance()?;
        // SAFETY: The id is live.
        check("rdma_resolve_route", unsafe {
            self.api.rdma_resolve_route(id.raw, RESOLVE_MS)
        })?;
        self.await_advance()?;
        Ok(id)
    }

    pub(crate) fn await_advance(self: &Arc<Self>) -> io::Result<()> {
        match self.next_event(Duration::from_secs(60))? {
            Some(Event::Changed { kind, .. }) => match kind {
                EventKind::Advanced => Ok(()),
                EventKind::Rejected => Err(io::ErrorKind::ConnectionRefused.into()),
                _ => Err(io::ErrorKind::HostUnreachable.into()),
            },
            _ => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    /// The next event, if one comes within `limit`.
    pub fn next_event(self: &Arc<Self>, limit: Duration) -> io::Result<Option<Event>> {
        let mut wanted = libc::pollfd {
            fd: self.descriptor(),
            events: libc::POLLIN,
            revents: 0,
        };
        let limit = limit.as_millis().try_into().unwrap_or(i32::MAX);
        // SAFETY: It is given one valid entry.
        if unsafe { libc::poll(&mut wanted, 1, limit) } <= 0 {
            return Ok(None);
        }

        let _events = self.hold_events();
        let mut raw = ptr::null_mut();
        // SAFETY: The channel is live.
        if unsafe { self.api.rdma_get_cm_event(self.channel.as_ptr(), &mut raw) } != 0 {
            let error = failure("rdma_get_cm_event");
            return match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(None),
                _ => Err(error),
            };
        }
        // SAFETY: The event is valid until it is acknowledged, and events are held back.
        unsafe {
            let event = self.copy_event(&*raw);
            self.api.rdma_ack_cm_event(raw);
            Ok(Some(event))
        }
    }

    /// # Safety
    ///
    /// The event must be unacknowledged, and the caller must hold back events.
    unsafe fn copy_event(self: &Arc<Self>, event: &sys::rdma_cm_event) -> Event {
        let kind = match event.event {
            sys::RDMA_CM_EVENT_CONNECT_REQUEST => {
                // SAFETY: The id is for a connection, so its events have this member.
                let request = unsafe { event.param.conn };
                let (data, len) = (request.private_data.cast::<u8>(), request.private_data_len);
                return Event::Request {
                    // SAFETY: A request brings a new id.
                    id: unsafe { self.adopt(event.id) },
                    private_data: match data.is_null() {
                        true => Vec::new(),
                        // SAFETY: The event owns that many bytes.
                        false => unsafe { std::slice::from_raw_parts(data, len.into()) }.to_vec(),
                    },
                };
            }
            sys::RDMA_CM_EVENT_ADDR_RESOLVED
            | sys::RDMA_CM_EVENT_ROUTE_RESOLVED
            | sys::RDMA_CM_EVENT_ESTABLISHED => EventKind::Advanced,
            sys::RDMA_CM_EVENT_REJECTED => EventKind::Rejected,
            sys::RDMA_CM_EVENT_DEVICE_REMOVAL => EventKind::DeviceRemoved,
            _ => EventKind::Ended,
        };
        // SAFETY: `rdma_destroy_id` waits until the id's events are acknowledged.
        let name = unsafe { (*event.id).context }.addr();
        Event::Changed { name, kind }
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        // SAFETY: Every id holds the manager, so none is left.
        unsafe { self.api.rdma_destroy_event_channel(self.channel.as_ptr()) }
    }
}

fn count_devices(api: &sys::Api) -> i32 {
    let mut count = 0;
    // SAFETY: The list is freed once, and only if there is one.
    unsafe {
        let list = api.ibv_get_device_list(&mut count);
        if !list.is_null() {
            api.ibv_free_device_list(list);
        }
    }
    count
}

/// A listener, or one end of a connection. While it lives, so does its device's context.
pub struct Id {
    pub(crate) manager: Arc<Manager>,
    pub(crate) raw: *mut sys::rdma_cm_id,
    name: usize,
}

// SAFETY: librdmacm's calls may be made from any thread, and the kernel orders those on one id.
unsafe impl Send for Id {}
// SAFETY: As above.
unsafe impl Sync for Id {}

impl Id {
    /// What its events call it. A manager never uses a name twice.
    pub fn name(&self) -> usize {
        self.name
    }

    /// Refuses a request.
    pub fn reject(&self) {
        // SAFETY: The id is live. If this fails, destroying the id tells the peer.
        unsafe { self.manager.api.rdma_reject(self.raw, ptr::null(), 0) };
    }

    pub(crate) fn context(&self) -> io::Result<*mut sys::ibv_context> {
        // SAFETY: The id is live, and the field does not change once the id is handed out.
        let context = unsafe { (*self.raw).verbs };
        match context.is_null() {
            true => Err(io::Error::other("the id is not bound to a device")),
            false => Ok(context),
        }
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        // SAFETY: Its queue pair holds it, and so is gone. Events are acknowledged as they come.
        unsafe { self.manager.api.rdma_destroy_id(self.raw) };
    }
}
