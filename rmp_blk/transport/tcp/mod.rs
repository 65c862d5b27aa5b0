// SPDX-License-Identifier: GPL-2.0

//! A donor's two data connections, and who sends and receives on them.
//!
//! A short reply that nothing waits behind is completed in the softirq that brings it. All else is
//! left to the lane's thread.

mod stream;

use super::{Epoch, Queue, Remote, Transport};
use crate::device::Device;
use crate::flights::Flight;
use crate::link::Link;
use crate::state::{Port, State};
use crate::sys::lock::{class, Mutex, SoftirqLock};
use crate::sys::net::{Inbox, Listener, Socket};
use crate::sys::{page::Page, task::MS};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{Lane, Micros};
use rmp_proto::{abi, PAGE_SIZE};
use stream::{Parser, Sender};

/// How soon a send is tried again. It may have failed for want of memory, which rings no event.
const SEND_RETRY: Micros = 10 * MS;
/// The most that a softirq takes in: a fault and its readahead.
const SHORT_REPLY_BYTES: usize = 9 * PAGE_SIZE;

pub(crate) struct Tcp {
    link: Arc<Link>,
    connections: [Arc<Connection>; 2],
}

impl Tcp {
    pub(crate) fn new(link: &Arc<Link>) -> Result<Self> {
        Ok(Self {
            link: link.clone(),
            connections: [
                Connection::new(link, Lane::Fault)?,
                Connection::new(link, Lane::Bulk)?,
            ],
        })
    }
}

impl Transport for Tcp {
    fn kind(&self, _port: &Port) -> abi::Transport {
        abi::Transport::Tcp
    }

    fn queue(&self, _state: &State, _flight: &Flight) -> Queue {
        Queue::Stream
    }

    fn flush(&self, device: &Device, lane: Lane) -> bool {
        self.connections[lane as usize].send(device);
        false
    }

    fn scratch(&self, lane: Lane) -> &Page {
        &self.link.scratch[lane as usize]
    }

    fn wake(&self) {
        self.link.event.signal();
    }
}

impl Remote for Tcp {
    fn begin(&self, device: &Arc<Device>, epoch: &Epoch<'_>) -> Result {
        let shortcut = |connection: &Arc<Connection>| {
            let shortcut = Shortcut {
                device: device.clone(),
                connection: connection.clone(),
            };
            Arc::new(shortcut, GFP_KERNEL)
        };
        let [faults, bulk] = &self.connections;
        let shortcuts = [shortcut(faults)?, shortcut(bulk)?];
        for ((connection, socket), shortcut) in
            self.connections.iter().zip(epoch.sockets).zip(shortcuts)
        {
            connection.attach(socket, shortcut);
        }
        Ok(())
    }

    fn end(&self, device: &Device) {
        self.connections.iter().for_each(|each| each.detach());
        device.interrupt(self.link.id, false);
    }

    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros> {
        let connection = &self.connections[lane as usize];
        if let Some(socket) = &*connection.receiver.lock() {
            socket.with_inbox(|inbox| connection.receive(inbox, device));
            let _ = socket.check().inspect_err(|&error| self.link.fail(error));
        }
        if connection.backed_up.load(Relaxed) {
            connection.send(device);
        }
        connection.backed_up.load(Relaxed).then_some(SEND_RETRY)
    }
}

/// One lane's connection, from epoch to epoch.
struct Connection {
    link: Arc<Link>,
    lane: Lane,
    sender: Mutex<Sender>,
    /// The socket that the lane's thread reads.
    receiver: Mutex<Option<Arc<Socket>>>,
    parser: SoftirqLock<Parser>,
    /// The sender has part of a message left, which the lane's thread must see to.
    backed_up: Atomic<bool>,
}

impl Connection {
    fn new(link: &Arc<Link>, lane: Lane) -> Result<Arc<Self>> {
        let connection = Self {
            link: link.clone(),
            lane,
            sender: Mutex::new(Sender::new()?, class!(c"rmp_sender"))?,
            receiver: Mutex::new(None, class!(c"rmp_receiver"))?,
            parser: SoftirqLock::new(Parser::new()?, class!(c"rmp_parser"))?,
            backed_up: Atomic::new(false),
        };
        Ok(Arc::new(connection, GFP_KERNEL)?)
    }

    fn attach(&self, socket: &Arc<Socket>, shortcut: Arc<Shortcut>) {
        socket.set_listener(Some(shortcut));
        self.sender.lock().attach(Some(socket.clone()));
        *self.receiver.lock() = Some(socket.clone());
        self.link.lane_event(self.lane).signal();
    }

    /// Once this has returned, it holds no page.
    fn detach(&self) {
        self.sender.lock().attach(None);
        if let Some(socket) = self.receiver.lock().take() {
            socket.set_listener(None);
        }
        self.parser.lock().reset();
    }

    fn receive(&self, inbox: &Inbox<'_>, device: &Device) {
        let Self { link, lane, .. } = self;
        let _ = inbox
            .read_packets(|packet| self.parser.lock().take(packet, device, link.id, *lane))
            .inspect_err(|&error| link.fail(error));
    }

    /// Sends from the lane's outbox, unless another thread is doing so. The caller pumps afterwards.
    fn send(&self, device: &Device) {
        let (link, lane) = (&self.link, self.lane);
        let Some(mut sender) = self.sender.try_lock() else {
            return;
        };
        let sent = sender
            .send(device, link.id, lane)
            .inspect_err(|&error| link.fail(error));
        let backed_up = sent == Ok(false);
        let is_news = self.backed_up.xchg(backed_up, Relaxed) != backed_up;
        drop(sender);
        if is_news && backed_up {
            link.lane_event(lane).signal();
        }
        // A thread that found the mutex held has left its transfers to this one.
        let mut state = device.lock();
        if sent == Ok(true) && stream::is_sendable(&mut state, link.id, lane) {
            state.due[lane as usize].insert(link.id);
        }
    }
}

/// What a softirq needs in order to complete a lane's replies.
struct Shortcut {
    device: Arc<Device>,
    connection: Arc<Connection>,
}

impl Listener for Shortcut {
    fn arrived(&self, inbox: &Inbox<'_>, bytes: usize) -> bool {
        let Self { device, connection } = self;
        let (id, lane) = (connection.link.id, connection.lane);
        if bytes > SHORT_REPLY_BYTES || device.lock().outbox(id, lane).0.tcp_waiting() > 0 {
            return false;
        }
        connection.receive(inbox, device);
        device.pump_in_softirq(lane);
        // The device's own thread would send it too, but a fault must not wait for that.
        lane == Lane::Bulk || device.lock().due[lane as usize].is_empty()
    }
}
