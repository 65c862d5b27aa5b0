// SPDX-License-Identifier: GPL-2.0

//! One data connection to a donor, from epoch to epoch: a lane's, or a shard's queue.

use crate::sys::lock::{class, Mutex, SoftirqLock};
use crate::sys::net::{Inbox, Listener, Packet, Socket, Spans};
use crate::{errno, error, state::Kernel, sys::page::Page, sys::task::Event};
use core::borrow::Borrow;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{prelude::*, sync::Arc};
use rmp_link::limits::{PAGES_IN_SEND, SEND_RETRY};
use rmp_link::{Carrier, Parser, Sender, Space};
use rmp_pager::{Lane, Micros, StoreId};

struct Outgoing<P> {
    socket: Option<Arc<Socket>>,
    sender: Sender<Kernel<P>>,
    spans: Spans,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sending {
    Done,
    /// Another task is at it, and may have looked for the last time.
    Busy,
    /// The rest is its thread's, or the epoch is ending.
    Stopped,
}

/// `P` is what its transfers have for a page.
pub(crate) struct Connection<P = Page> {
    pub(crate) id: StoreId,
    pub(crate) lane: Lane,
    /// For the thread that does whatever cannot be done at once.
    event: Arc<Event>,
    outgoing: Mutex<Outgoing<P>>,
    /// The socket that this thread reads.
    incoming: Mutex<Option<Arc<Socket>>>,
    parser: SoftirqLock<Parser<Kernel<P>>>,
    /// The sender has part of a message left, which the thread must see to.
    backed_up: Atomic<bool>,
}

impl<P: Borrow<Page>> Connection<P> {
    pub(crate) fn new(id: StoreId, lane: Lane, event: &Arc<Event>) -> Result<Arc<Self>> {
        let outgoing = Outgoing {
            socket: None,
            sender: Sender::new(id, lane).ok_or(ENOMEM)?,
            spans: Spans::new(PAGES_IN_SEND)?,
        };
        let parser = Parser::new(id, lane).ok_or(ENOMEM)?;
        let connection = Self {
            id,
            lane,
            event: event.clone(),
            outgoing: Mutex::new(outgoing, class!(c"rmp_sender"))?,
            incoming: Mutex::new(None, class!(c"rmp_receiver"))?,
            parser: SoftirqLock::new(parser, class!(c"rmp_parser"))?,
            backed_up: Atomic::new(false),
        };
        Ok(Arc::new(connection, GFP_KERNEL)?)
    }

    pub(crate) fn attach(&self, socket: &Arc<Socket>, listener: Arc<dyn Listener>) {
        socket.set_listener(Some(listener));
        self.outgoing.lock().socket = Some(socket.clone());
        *self.incoming.lock() = Some(socket.clone());
        self.wake();
    }

    /// Once this has returned, it holds no page.
    pub(crate) fn detach(&self) {
        let mut outgoing = self.outgoing.lock();
        let sent_on = outgoing.socket.take();
        outgoing.sender.reset();
        self.backed_up.store(false, Relaxed);
        drop(outgoing);
        if let Some(socket) = self.incoming.lock().take() {
            socket.set_listener(None);
        }
        self.parser.lock().reset();
        drop(sent_on);
    }

    pub(crate) fn wake(&self) {
        self.event.signal();
    }

    pub(crate) fn receive(&self, inbox: &mut Inbox<'_>, carrier: &impl Carrier<Host = Kernel<P>>) {
        let parse = |packet: &mut Packet<'_>| {
            let parsed = self.parser.lock().receive(carrier, |space| match space {
                _ if packet.is_empty() => Ok(0),
                Space::Head(bytes) => packet.read(bytes).map_err(errno),
                Space::Page(page, offset) => packet.read_page(page.borrow(), offset).map_err(errno),
            });
            parsed.map_err(error)
        };
        (inbox.read_packets(parse)).unwrap_or_else(|error| carrier.fail(self.id, errno(error)));
    }

    /// Takes in what has arrived, for its thread.
    pub(crate) fn reap(&self, carrier: &impl Carrier<Host = Kernel<P>>) {
        if let Some(socket) = &*self.incoming.lock() {
            // Locking the socket would hold up those who send, and a shard's thread has many.
            if socket.look().has_unread {
                socket.with_inbox(|inbox| self.receive(inbox, carrier));
            }
            (socket.check()).unwrap_or_else(|error| carrier.fail(self.id, errno(error)));
        }
        if self.lane == Lane::Fault {
            self.parser.lock().hand_back(carrier);
        }
    }

    /// How soon its thread must send again, if part of a message is left.
    pub(crate) fn retry(&self) -> Option<Micros> {
        self.backed_up.load(Relaxed).then_some(SEND_RETRY)
    }

    /// Sleeps until the task that is sending is done, which under `PREEMPT_RT` also hurries that.
    pub(crate) fn wait_for_sender(&self) {
        drop(self.outgoing.lock());
    }

    /// Sends what waits for it, and never sleeps.
    pub(crate) fn send(&self, carrier: &impl Carrier<Host = Kernel<P>>) -> Sending {
        let Some(mut outgoing) = self.outgoing.try_lock() else {
            return Sending::Busy;
        };
        let Outgoing {
            socket,
            sender,
            spans,
        } = &mut *outgoing;
        let sent = socket.as_ref().map_or(Ok(true), |socket| {
            sender.send(carrier, |unsent| {
                socket.send_pages(unsent, spans).map_err(errno)
            })
        });
        let backed_up = sent == Ok(false);
        let is_news = self.backed_up.xchg(backed_up, Relaxed) != backed_up;
        drop(outgoing);
        if is_news && backed_up {
            self.wake();
        }
        match sent {
            Ok(true) => Sending::Done,
            _ => Sending::Stopped,
        }
    }
}
