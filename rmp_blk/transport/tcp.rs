// SPDX-License-Identifier: GPL-2.0

//! A donor's two data connections, and who sends and receives on them.
//!
//! A short reply that nothing waits behind is completed in the softirq that brings it. All else is
//! left to the lane's thread.

use super::{link::LinkHandle, Transport};
use crate::limits::SHORT_REPLY_BYTES;
use crate::sys::lock::{class, Mutex, SoftirqLock};
use crate::sys::net::{Inbox, Listener, Packet, Socket, Spans};
use crate::{device::Device, dispatch, errno, error, state::Kernel, stores::Sockets};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{prelude::*, sync::Arc};
use rmp_link::limits::{PAGES_IN_SEND, SEND_RETRY};
use rmp_link::{Parser, Sender, Space};
use rmp_pager::{Lane, Micros};

/// By lane.
pub(crate) struct Tcp([Arc<Connection>; 2]);

impl Tcp {
    pub(crate) fn new(link: &Arc<LinkHandle>) -> Result<Arc<Self>> {
        let open = |lane| Connection::new(link, lane);
        let tcp = Self([open(Lane::Fault)?, open(Lane::Bulk)?]);
        Ok(Arc::new(tcp, GFP_KERNEL)?)
    }

    pub(super) fn attach(&self, device: &Arc<Device>, sockets: &Sockets) -> Result {
        let shortcut = |connection: &Arc<Connection>| {
            let (device, connection) = (device.clone(), connection.clone());
            Arc::new(Shortcut { device, connection }, GFP_KERNEL)
        };
        let shortcuts = [shortcut(&self.0[0])?, shortcut(&self.0[1])?];
        for ((connection, socket), shortcut) in self.0.iter().zip(sockets).zip(shortcuts) {
            socket.set_listener(Some(shortcut));
            connection.outgoing.lock().socket = Some(socket.clone());
            *connection.incoming.lock() = Some(socket.clone());
            connection.wake();
        }
        Ok(())
    }

    /// Once this has returned, it holds no page.
    pub(super) fn detach(&self) {
        for connection in &self.0 {
            let mut outgoing = connection.outgoing.lock();
            outgoing.socket = None;
            outgoing.sender.reset();
            drop(outgoing);
            if let Some(socket) = connection.incoming.lock().take() {
                socket.set_listener(None);
            }
            connection.parser.lock().reset();
        }
    }
}

impl Transport for Tcp {
    fn flush(&self, device: &Device, lane: Lane) -> bool {
        self.0[lane as usize].send(device);
        false
    }

    fn wake(&self, lane: Lane) {
        self.0[lane as usize].wake();
    }

    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros> {
        let connection = &self.0[lane as usize];
        if let Some(socket) = &*connection.incoming.lock() {
            socket.with_inbox(|inbox| connection.receive(inbox, device));
            (socket.check()).unwrap_or_else(|error| connection.link.fail(device, error));
        }
        if lane == Lane::Fault {
            connection.parser.lock().hand_back(device);
        }
        if connection.backed_up.load(Relaxed) {
            connection.send(device);
        }
        connection.backed_up.load(Relaxed).then_some(SEND_RETRY)
    }
}

struct Outgoing {
    socket: Option<Arc<Socket>>,
    sender: Sender<Kernel>,
    spans: Spans,
}

/// One lane's connection, from epoch to epoch.
struct Connection {
    link: Arc<LinkHandle>,
    lane: Lane,
    outgoing: Mutex<Outgoing>,
    /// The socket that the lane's thread reads.
    incoming: Mutex<Option<Arc<Socket>>>,
    parser: SoftirqLock<Parser<Kernel>>,
    /// The sender has part of a message left, which the lane's thread must see to.
    backed_up: Atomic<bool>,
}

impl Connection {
    fn new(link: &Arc<LinkHandle>, lane: Lane) -> Result<Arc<Self>> {
        let outgoing = Outgoing {
            socket: None,
            sender: Sender::new(link.id, lane).ok_or(ENOMEM)?,
            spans: Spans::new(PAGES_IN_SEND)?,
        };
        let parser = Parser::new(link.id, lane).ok_or(ENOMEM)?;
        let connection = Self {
            link: link.clone(),
            lane,
            outgoing: Mutex::new(outgoing, class!(c"rmp_sender"))?,
            incoming: Mutex::new(None, class!(c"rmp_receiver"))?,
            parser: SoftirqLock::new(parser, class!(c"rmp_parser"))?,
            backed_up: Atomic::new(false),
        };
        Ok(Arc::new(connection, GFP_KERNEL)?)
    }

    fn wake(&self) {
        self.link.lanes[self.lane as usize].signal();
    }

    fn receive(&self, inbox: &mut Inbox<'_>, device: &Device) {
        let parse = |packet: &mut Packet<'_>| {
            let parsed = self.parser.lock().receive(device, |space| match space {
                _ if packet.is_empty() => Ok(0),
                Space::Head(bytes) => packet.read(bytes).map_err(errno),
                Space::Page(page, offset) => packet.read_page(page, offset).map_err(errno),
            });
            parsed.map_err(error)
        };
        (inbox.read_packets(parse)).unwrap_or_else(|error| self.link.fail(device, error));
    }

    /// Sends what waits in the lane, unless another thread is doing so.
    fn send(&self, device: &Device) {
        let Some(mut outgoing) = self.outgoing.try_lock() else {
            return;
        };
        let Outgoing {
            socket,
            sender,
            spans,
        } = &mut *outgoing;
        let sent = socket.as_ref().map_or(Ok(true), |socket| {
            sender.send(device, |it| (socket.send_pages(it, spans)).map_err(errno))
        });
        let backed_up = sent == Ok(false);
        let is_news = self.backed_up.xchg(backed_up, Relaxed) != backed_up;
        drop(outgoing);
        if is_news && backed_up {
            self.wake();
        }
        // A thread that found the mutex held has left its transfers to this one.
        if sent == Ok(true) {
            (device.lock().links.transfers_mut()).look_again(self.link.id, self.lane);
        }
    }
}

/// What a softirq needs in order to complete a lane's replies.
struct Shortcut {
    device: Arc<Device>,
    connection: Arc<Connection>,
}

impl Listener for Shortcut {
    fn arrived(&self, inbox: &mut Inbox<'_>, bytes: usize) -> bool {
        let Self { device, connection } = self;
        let (id, lane) = (connection.link.id, connection.lane);
        if bytes > SHORT_REPLY_BYTES || device.lock().links.transfers().has_waiting(id, lane) {
            return false;
        }
        connection.receive(inbox, device);
        dispatch::run_in_softirq(device, lane);
        // The device's own thread would send it too, but a fault must not wait for that.
        lane == Lane::Bulk || !device.lock().links.transfers().has_due(lane)
    }
}
