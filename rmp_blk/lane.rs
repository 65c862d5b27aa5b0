// SPDX-License-Identifier: GPL-2.0

//! One of a link's two data connections, and who sends and receives on it.
//!
//! A short reply that nothing waits behind is completed in the softirq that brings it. All else is
//! left to the lane's thread.

use crate::device::Device;
use crate::link::Link;
use crate::sys::lock::SoftirqLock;
use crate::sys::net::{Inbox, Listener, Socket};
use crate::sys::task::{Bell, Scope, MS};
use crate::tcp::{self, Parser, Sender};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{Arc, Mutex};
use kernel::{c_str, new_mutex, prelude::*, static_lock_class};
use rmp_pager::{Lane, Micros};
use rmp_proto::PAGE_SIZE;

/// How soon a send is tried again. It may have failed for want of memory, which rings no bell.
const SEND_RETRY: Micros = 10 * MS;
/// The most that a softirq takes in: a fault and its readahead.
const SHORT_REPLY_BYTES: usize = 9 * PAGE_SIZE;

#[pin_data]
pub(crate) struct DataLane {
    pub(crate) bell: Arc<Bell>,
    #[pin]
    sender: Mutex<Sender>,
    /// The connection that the lane's thread reads.
    #[pin]
    receiver: Mutex<Option<Arc<Socket>>>,
    #[pin]
    parser: SoftirqLock<Parser>,
    /// The sender has part of a message left, which the lane's thread must see to.
    backed_up: Atomic<bool>,
}

impl DataLane {
    pub(crate) fn new() -> Result<Pin<KBox<Self>>> {
        let parser = Parser::new()?;
        KBox::try_pin_init(
            try_pin_init!(Self {
                bell: Bell::new()?,
                sender <- new_mutex!(Sender::new()?),
                receiver <- new_mutex!(None),
                parser <- SoftirqLock::new(parser, c_str!("rmp_parser"), static_lock_class!()),
                backed_up: Atomic::new(false),
            }),
            GFP_KERNEL,
        )
    }

    pub(crate) fn attach(&self, socket: Arc<Socket>, shortcut: Arc<Shortcut>) {
        self.parser.lock().reset();
        socket.set_listener(Some(shortcut));
        self.sender.lock().attach(Some(socket.clone()));
        *self.receiver.lock() = Some(socket);
        self.bell.ring();
    }

    /// Once this has returned, the lane touches no page of the connection's.
    pub(crate) fn detach(&self) {
        self.sender.lock().attach(None);
        if let Some(socket) = self.receiver.lock().take() {
            socket.set_listener(None);
        }
    }
}

/// What a softirq needs in order to complete a lane's replies.
pub(crate) struct Shortcut {
    pub(crate) device: Arc<Device>,
    pub(crate) link: Arc<Link>,
    pub(crate) lane: Lane,
}

impl Listener for Shortcut {
    fn arrived(&self, inbox: &Inbox<'_>, bytes: usize) -> bool {
        let Self { device, link, lane } = self;
        if bytes > SHORT_REPLY_BYTES || device.lock().outbox(link.id, *lane).0.tcp_waiting() > 0 {
            return false;
        }
        link.receive(inbox, device, *lane);
        device.pump_in_softirq(*lane);
        // The device's own thread would send it too, but a fault must not wait for that.
        *lane == Lane::Bulk || device.lock().due[*lane as usize].is_empty()
    }
}

impl Link {
    fn receive(&self, inbox: &Inbox<'_>, device: &Device, lane: Lane) {
        let parser = &self.lanes[lane as usize].parser;
        let _ = inbox
            .read_packets(|packet| parser.lock().take(packet, device, self.id, lane))
            .inspect_err(|&error| self.fail(error));
    }

    /// Sends what is in a lane's outbox, unless another thread is doing so.
    pub(crate) fn flush(&self, device: &Device, lane: Lane) {
        if let Some(rdma) = &self.rdma {
            if rdma.post(device, self.id, lane) && lane == Lane::Fault {
                rdma.reap(device, self.id, lane, &self.bell);
            }
        }
        let data = &self.lanes[lane as usize];
        while let Some(mut sender) = data.sender.try_lock() {
            let sent = sender
                .send(device, self.id, lane)
                .inspect_err(|&error| self.fail(error));
            let backed_up = sent == Ok(false);
            if data.backed_up.xchg(backed_up, Relaxed) != backed_up && backed_up {
                data.bell.ring();
            }
            drop(sender);
            // A thread that found the mutex held has left its transfers to this one.
            if sent != Ok(true) || !tcp::is_sendable(&mut device.lock(), self.id, lane) {
                return;
            }
        }
    }

    /// The body of a lane's thread.
    pub(crate) fn serve_lane(&self, device: &Device, lane: Lane) {
        let _scope = Scope::no_reclaim();
        let data = &self.lanes[lane as usize];
        loop {
            let rings = data.bell.rings();
            if self.is_stopping() {
                return;
            }
            if let Some(socket) = &*data.receiver.lock() {
                socket.with_inbox(|inbox| self.receive(inbox, device, lane));
                let _ = socket.check().inspect_err(|&error| self.fail(error));
            }
            if let Some(rdma) = &self.rdma {
                rdma.reap(device, self.id, lane, &self.bell);
            }
            if data.backed_up.load(Relaxed) {
                self.flush(device, lane);
            }
            device.pump(device.lock(), lane);
            data.bell
                .wait(rings, data.backed_up.load(Relaxed).then_some(SEND_RETRY));
        }
    }
}
