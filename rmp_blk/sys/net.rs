// SPDX-License-Identifier: GPL-2.0

//! TCP sockets that never block, and that work when memory has run out.

use super::{page::Page, shim, task::Event, task::SECOND};
use crate::limits::{QUEUE_IDLE, QUEUE_STUCK};
use core::{borrow::Borrow, cell::UnsafeCell, marker::PhantomData};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_link::{Reading, Unsent};
use rmp_proto::{abi::Endpoint, control::Resends, PAGE_SIZE};

/// A counted reference to a network namespace.
pub(crate) struct Namespace(pub(super) *mut shim::net);

// SAFETY: Any thread may use a namespace, and drop a reference to it.
unsafe impl Send for Namespace {}
// SAFETY: As above.
unsafe impl Sync for Namespace {}

impl Namespace {
    /// That of the program that is making a system call.
    pub(crate) fn current() -> Self {
        // SAFETY: A task that is making a system call has namespaces.
        Self(unsafe { shim::rmp_net_get_current() })
    }

    /// Whether it is that one.
    pub(crate) fn is_current(&self) -> bool {
        self.0 == Self::current().0
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // SAFETY: The reference is counted, and is given up only here.
        unsafe { shim::rmp_net_put(self.0) }
    }
}

/// While this lives, the network may take packets for the driver's sockets from the reserves.
pub(crate) struct Reserves(());

impl Reserves {
    pub(crate) fn new() -> Self {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_net_reserves_get() };
        Self(())
    }
}

impl Drop for Reserves {
    fn drop(&mut self) {
        // SAFETY: It matches the call in `new`.
        unsafe { shim::rmp_net_reserves_put() }
    }
}

/// How queues, here and on the way, are to treat a connection's packets.
#[derive(Clone, Copy)]
pub(crate) struct Marks {
    /// It carries faults or control, and so gets a high priority.
    pub(crate) urgent: bool,
    pub(crate) dscp: u8,
}

impl Marks {
    /// IPv4's TOS, or IPv6's traffic class. The low bits are ECN's.
    pub(super) fn traffic_class(self) -> u8 {
        self.dscp << 2
    }
}

/// Room in which to list the parts of one send, which would be too much for the stack.
pub(crate) struct Spans(KVVec<shim::rmp_span>);

// SAFETY: Its addresses mean nothing between sends.
unsafe impl Send for Spans {}

impl Spans {
    /// For a head and so many pages.
    pub(crate) fn new(pages: usize) -> Result<Self> {
        super::array(1 + pages, || Ok(Default::default())).map(Self)
    }
}

/// The unread part of a packet.
pub(crate) struct Packet<'a> {
    packet: *mut shim::sk_buff,
    offset: u32,
    left: usize,
    callback: PhantomData<&'a ()>,
}

impl Packet<'_> {
    pub(crate) fn is_empty(&self) -> bool {
        self.left == 0
    }

    /// Returns how many bytes it has filled.
    pub(crate) fn read(&mut self, into: &mut [u8]) -> Result<usize> {
        // SAFETY: The slice has that many bytes.
        unsafe { self.copy(into.as_mut_ptr().cast(), into.len()) }
    }

    /// Fills a page from `offset` on, and returns how many bytes that was.
    pub(crate) fn read_page(&mut self, page: &Page, offset: usize) -> Result<usize> {
        let start = page.target().ok_or(EFAULT)?;
        // SAFETY: The range ends where the page does.
        unsafe {
            self.copy(
                start.wrapping_byte_add(offset),
                PAGE_SIZE.saturating_sub(offset),
            )
        }
    }

    /// # Safety
    ///
    /// `room` bytes at `to` must be writable.
    unsafe fn copy(&mut self, to: *mut c_void, room: usize) -> Result<usize> {
        let len = room.min(self.left);
        // SAFETY: The packet is alive during the callback that made this value, and `to` has room.
        to_result(unsafe { shim::rmp_packet_copy(self.packet, self.offset, to, len as u32) })?;
        self.offset += len as u32;
        self.left -= len;
        Ok(len)
    }
}

/// Is offered a socket's bytes in the softirq that brings them, which saves waking a thread.
pub(crate) trait Listener: Send + Sync {
    /// Returns whether it has done all that they call for. If not, the event is signalled. It must not sleep.
    fn arrived(&self, inbox: &mut Inbox<'_>, bytes: usize) -> bool;
}

/// A socket's user data, which only a holder of the socket's lock touches.
#[repr(C)]
struct Watcher {
    calls: shim::rmp_watcher,
    socket: *mut shim::socket,
    listener: Option<Arc<dyn Listener>>,
}

impl Watcher {
    /// # Safety
    ///
    /// `calls` must be those of a live `Watcher`, whose socket the caller has locked.
    unsafe extern "C" fn arrived(calls: *mut shim::rmp_watcher, bytes: u32) -> bool {
        // SAFETY: It is the first field of a `Watcher`, which nothing changes while we have the lock.
        let watcher = unsafe { &*calls.cast::<Self>() };
        let (mut inbox, listener) = (Inbox(&watcher.socket), watcher.listener.as_ref());
        listener.is_some_and(|listener| listener.arrived(&mut inbox, bytes as usize))
    }
}

/// A connection. Dropping it resets it.
///
/// # Invariants
///
/// `socket` came from `rmp_socket_new` with `watcher`, which names `event`, and this value owns it.
pub(crate) struct Socket {
    socket: *mut shim::socket,
    watcher: Arc<UnsafeCell<Watcher>>,
    _event: Arc<Event>,
}

/// What has arrived on a socket.
///
/// # Invariants
///
/// The socket is alive, and locked by this context.
pub(crate) struct Inbox<'a>(&'a *mut shim::socket);

// SAFETY: A socket has its own lock, and any thread may use or close it.
unsafe impl Send for Socket {}
// SAFETY: As above.
unsafe impl Sync for Socket {}

/// A count of bytes, with 0 for "try again".
fn progress(result: c_int) -> Result<usize> {
    match to_result(result) {
        Err(error) if error == EAGAIN => Ok(0),
        other => other.map(|()| result as usize),
    }
}

impl Socket {
    /// Starts to connect. The event is signalled whenever there may be something to do.
    pub(crate) fn connect(
        namespace: &Namespace,
        to: &Endpoint,
        marks: Marks,
        event: &Arc<Event>,
    ) -> Result<Self> {
        let ipv4 = core::net::Ipv6Addr::from(to.ip).to_ipv4_mapped().is_some();
        let watcher = Watcher {
            calls: shim::rmp_watcher {
                event: event.as_ptr(),
                arrived: None,
            },
            socket: core::ptr::null_mut(),
            listener: None,
        };
        let watcher = Arc::new(UnsafeCell::new(watcher), GFP_KERNEL)?;
        // SAFETY: The namespace is alive, and the socket keeps the watcher and its event so.
        let socket = unsafe { shim::rmp_socket_new(namespace.0, ipv4, watcher.get().cast()) };
        let socket = from_err_ptr(socket)?;
        let this = Self {
            socket,
            watcher,
            _event: event.clone(),
        };
        // SAFETY: The socket is valid, and has yet to connect.
        unsafe { shim::rmp_socket_mark(socket, marks.urgent, marks.traffic_class()) };
        // SAFETY: The socket is valid, and the address has 16 bytes.
        match to_result(unsafe {
            shim::rmp_socket_connect(socket, to.ip.as_ptr(), to.port, to.scope)
        }) {
            Err(error) if error != super::error(bindings::EINPROGRESS) => Err(error),
            _ => Ok(this),
        }
    }

    /// Has it signal another event from now on.
    pub(crate) fn signal(&mut self, event: &Arc<Event>) {
        self.with_inbox(|_| {
            // SAFETY: We hold the lock that guards the watcher, and the event is kept below.
            unsafe { (*self.watcher.get()).calls.event = event.as_ptr() };
        });
        self._event = event.clone();
    }

    /// Has TCP keep firewalls from forgetting it while it is idle, and fail it if it is stuck.
    pub(crate) fn keep_alive(&self) {
        let seconds = |time| (time / SECOND) as u32;
        // SAFETY: The socket is valid by the type's invariant.
        unsafe {
            shim::rmp_socket_keep_alive(self.socket, seconds(QUEUE_IDLE), seconds(QUEUE_STUCK))
        }
    }

    /// Fails if the connection has, or the peer has closed it.
    pub(crate) fn check(&self) -> Result {
        // SAFETY: The socket is valid by the type's invariant.
        to_result(unsafe { shim::rmp_socket_error(self.socket) })
    }

    /// It takes no lock.
    pub(crate) fn look(&self) -> Reading {
        let mut it = shim::rmp_socket_reading::default();
        // SAFETY: The socket is valid by the type's invariant.
        unsafe { shim::rmp_socket_look(self.socket, &mut it) };
        Reading {
            received: it.received,
            taken: it.taken,
            acked: it.acked,
            has_unacked: it.has_unacked,
            has_unread: it.has_unread,
            packet_bytes: it.packet_bytes,
            resends: Resends {
                all: it.resent,
                needless: it.resent_needlessly,
                out_of: it.segments,
            },
        }
    }

    /// Copies out as much as fits, and returns how much that was. It never sleeps, and sends nothing
    /// while [`Self::with_inbox`] runs.
    pub(crate) fn send(&self, bytes: &[u8]) -> Result<usize> {
        let span = shim::rmp_span {
            base: bytes.as_ptr().cast(),
            len: bytes.len(),
        };
        // SAFETY: The socket is valid, and the slice is alive.
        progress(unsafe { shim::rmp_socket_send(self.socket, &span, 1, span.len) })
    }

    /// The same for a head and then pages, as far as `room` goes. Those that it may keep, it holds
    /// by their own counts until TCP is done with them.
    pub(crate) fn send_pages<P: Borrow<Page>>(
        &self,
        unsent: Unsent<'_, P>,
        room: &mut Spans,
    ) -> Result<usize> {
        let (head, mut skip) = (unsent.head, unsent.offset.min(PAGE_SIZE));
        let (mut count, mut len) = (1, head.len());
        room.0[0] = shim::rmp_span {
            base: head.as_ptr().cast(),
            len,
        };
        for (span, page) in room.0[1..].iter_mut().zip(unsent.pages) {
            span.base = page.borrow().source().wrapping_byte_add(skip);
            span.len = PAGE_SIZE - skip;
            skip = 0;
            count += 1;
            len += span.len;
        }
        if unsent.may_keep && count > 1 {
            // SAFETY: The socket is valid, and the spans are of the head and then within single
            // pages, all of which this call borrows.
            return progress(unsafe {
                shim::rmp_socket_lend(self.socket, room.0.as_ptr(), count, len)
            });
        }
        let spans = &room.0[usize::from(head.is_empty())..count];
        // SAFETY: The socket is valid, and the spans are of what this call borrows.
        progress(unsafe { shim::rmp_socket_send(self.socket, spans.as_ptr(), spans.len(), len) })
    }

    /// Fills as much of a slice, which is not empty, as has arrived.
    pub(crate) fn receive(&self, into: &mut [u8]) -> Result<usize> {
        // SAFETY: The socket is valid, and the slice has that many bytes.
        match unsafe { shim::rmp_socket_receive(self.socket, into.as_mut_ptr(), into.len()) } {
            0 => Err(super::error(bindings::ECONNRESET)),
            result => progress(result),
        }
    }

    /// Locks the socket, and looks at what has arrived.
    pub(crate) fn with_inbox<T>(&self, look: impl FnOnce(&mut Inbox<'_>) -> T) -> T {
        // SAFETY: The socket is valid by the type's invariant.
        unsafe { shim::rmp_socket_lock(self.socket) };
        let result = look(&mut Inbox(&self.socket));
        // SAFETY: It was locked above.
        unsafe { shim::rmp_socket_unlock(self.socket) };
        result
    }

    /// Gives it a listener, or takes that away. Once this returns, the old one is not running.
    pub(crate) fn set_listener(&self, listener: Option<Arc<dyn Listener>>) {
        let old = self.with_inbox(|_| {
            // SAFETY: We hold the lock that guards the watcher.
            let watcher = unsafe { &mut *self.watcher.get() };
            watcher.socket = self.socket;
            watcher.calls.arrived = Some(Watcher::arrived);
            core::mem::replace(&mut watcher.listener, listener)
        });
        drop(old);
    }
}

impl Inbox<'_> {
    /// Passes on each packet. `take` must empty it or fail.
    pub(crate) fn read_packets<F: FnMut(&mut Packet<'_>) -> Result>(&mut self, take: F) -> Result {
        #[repr(C)]
        struct Reader<F> {
            calls: shim::rmp_reader,
            take: F,
            result: Result,
        }

        /// # Safety
        ///
        /// `reader` must be that of a `Reader<F>`, and the packet must have those bytes.
        unsafe extern "C" fn on_packet<F: FnMut(&mut Packet<'_>) -> Result>(
            reader: *mut shim::rmp_reader,
            packet: *mut shim::sk_buff,
            offset: u32,
            len: usize,
        ) -> c_int {
            // SAFETY: It is the first field of the `Reader` below, which nothing else is using.
            let reader = unsafe { &mut *reader.cast::<Reader<F>>() };
            reader.result = (reader.take)(&mut Packet {
                packet,
                offset,
                left: len,
                callback: PhantomData,
            });
            reader
                .result
                .map_or_else(Error::to_errno, |()| len as c_int)
        }

        let mut reader = Reader {
            calls: shim::rmp_reader {
                take: Some(on_packet::<F>),
            },
            take,
            result: Ok(()),
        };
        // SAFETY: The socket is valid and locked, and the reader outlives the call.
        let taken =
            unsafe { shim::rmp_socket_read(*self.0, core::ptr::from_mut(&mut reader).cast()) };
        reader.result.and(to_result(taken))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.set_listener(None);
        // SAFETY: This value owns the socket. The event is not signalled once this returns.
        unsafe { shim::rmp_socket_close(self.socket) }
    }
}
