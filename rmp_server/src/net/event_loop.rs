// SPDX-License-Identifier: MIT OR GPL-2.0

//! Threads that each serve many connections of one kind, in turns.
//!
//! A loop with only one data connection waits in that socket's `recv`, which spares each request a
//! call. Whoever gives it another makes that socket non-blocking, and then interrupts the call.

use crate::donor::Donor;
use crate::limits::EVENTS_IN_TURN;
use crate::net::socket::{Input, Socket};
use crate::process::Interrupter;
use anyhow::{Context, Result};
use mio::{unix::SourceFd, Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{mpsc, Arc};
use std::time::Instant;

const MAIL: Token = Token(usize::MAX);

/// When a connection wants its next visit. An event or its bell always brings one.
pub enum Next {
    /// Once the others have had theirs.
    Turn,
    Event,
    Deadline(Instant),
    /// Its client has said goodbye.
    Never,
}

/// A connection as a loop serves it. No method may take long, or wait unless its socket is alone.
pub trait Handler: Send + 'static {
    /// What the connections of one loop share.
    type Common: Default + Send;
    const WAITS_ALONE: bool = false;

    fn socket(&self) -> &Arc<Socket>;
    fn visit(&mut self, input: &mut Input, common: &mut Self::Common) -> io::Result<Next>;
    fn close(self, ending: io::Result<()>, common: &mut Self::Common);
}

/// How other threads reach a loop.
struct Mailbox {
    waker: Waker,
    rung: Mutex<Vec<usize>>,
    connections: AtomicUsize,
    /// The socket that is alone, and the thread that may be waiting for it.
    alone: Mutex<Option<(Arc<Socket>, Interrupter)>>,
}

/// Asks for a visit to one connection.
pub struct Bell(Arc<Mailbox>, usize);

impl Bell {
    pub fn ring(&self) {
        let Self(mailbox, index) = self;
        let is_first = {
            let mut rung = mailbox.rung.lock();
            rung.push(*index);
            rung.len() == 1
        };
        if is_first {
            let _ = mailbox.waker.wake();
        }
    }
}

/// The loops for one kind of connection.
pub struct Loops<H>(Vec<(Arc<Mailbox>, mpsc::Sender<H>)>);

impl<H: Handler> Loops<H> {
    /// Each thread calls `prepare` first.
    pub fn start(donor: &Arc<Donor>, name: &str, count: usize, prepare: fn()) -> Result<Self> {
        let start = |_| {
            let (sender, arrivals) = mpsc::channel();
            let mut served = Loop::new(arrivals).context("cannot make an event loop")?;
            let mailbox = served.mailbox.clone();
            crate::spawn(name, donor, move |_| {
                prepare();
                served.run()
            })?;
            Ok((mailbox, sender))
        };
        (0..count).map(start).collect::<Result<_>>().map(Self)
    }

    /// Gives a connection to the loop that has fewest.
    pub fn add(&self, handler: H) {
        let loops = self.0.iter();
        if let Some((mailbox, sender)) = loops.min_by_key(|it| it.0.connections.load(Relaxed)) {
            mailbox.connections.fetch_add(1, Relaxed);
            // From here until this connection is closed, the loop finds no other alone.
            let mut alone = mailbox.alone.lock();
            if let Some((socket, thread)) = alone.take() {
                socket.set_alone(false);
                thread.interrupt();
            }
            drop(alone);
            let _ = sender.send(handler);
            let _ = mailbox.waker.wake();
        }
    }
}

struct Entry<H> {
    handler: H,
    input: Input,
    deadline: Option<Instant>,
    is_queued: bool,
}

struct Loop<H: Handler> {
    poll: Poll,
    mailbox: Arc<Mailbox>,
    arrivals: mpsc::Receiver<H>,
    /// By token. A late event or bell for a place's last connection only costs the next a visit.
    entries: Vec<Option<Entry<H>>>,
    queue: VecDeque<usize>,
    /// No deadline is earlier. Mostly there is none, which spares each wait the setting of a timer.
    alarm: Option<Instant>,
    common: H::Common,
}

impl<H: Handler> Loop<H> {
    fn new(arrivals: mpsc::Receiver<H>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let mailbox = Arc::new(Mailbox {
            waker: Waker::new(poll.registry(), MAIL)?,
            rung: Mutex::default(),
            connections: 0.into(),
            alone: Mutex::default(),
        });
        Ok(Self {
            poll,
            mailbox,
            arrivals,
            entries: Vec::new(),
            queue: VecDeque::new(),
            alarm: None,
            common: H::Common::default(),
        })
    }

    fn run(&mut self) {
        let mut events = Events::with_capacity(EVENTS_IN_TURN);
        loop {
            let patience = match self.queue.is_empty() {
                true => (self.alarm).map(|at| at.saturating_duration_since(Instant::now())),
                false => Some(std::time::Duration::ZERO),
            };
            let _ = self.poll.poll(&mut events, patience);
            // Those that have just had a turn go behind those that have waited for one.
            let unfinished = self.queue.len();
            for event in &events {
                if event.token() == MAIL {
                    self.take_mail();
                } else if let Some(entry) = self.enqueue(event.token().0) {
                    entry.input.note(event);
                }
            }
            if self.alarm.is_some_and(|at| at <= Instant::now()) {
                self.enqueue_overdue();
            }
            if unfinished > 0 {
                self.queue.rotate_left(unfinished);
            }
            for _ in 0..self.queue.len() {
                if let Some(index) = self.queue.pop_front() {
                    self.visit(index);
                }
            }
        }
    }

    #[inline]
    fn enqueue(&mut self, index: usize) -> Option<&mut Entry<H>> {
        let entry = self.entries.get_mut(index)?.as_mut()?;
        if !std::mem::replace(&mut entry.is_queued, true) {
            self.queue.push_back(index);
        }
        Some(entry)
    }

    fn enqueue_overdue(&mut self) {
        let now = Instant::now();
        self.alarm = None;
        for index in 0..self.entries.len() {
            match self.entries[index].as_ref().and_then(|it| it.deadline) {
                Some(at) if at <= now => _ = self.enqueue(index),
                Some(at) => self.set_alarm(at),
                None => {}
            }
        }
    }

    fn set_alarm(&mut self, at: Instant) {
        self.alarm = Some(self.alarm.map_or(at, |alarm| alarm.min(at)));
    }

    fn take_mail(&mut self) {
        let rung = std::mem::take(&mut *self.mailbox.rung.lock());
        for index in rung {
            self.enqueue(index);
        }
        while let Ok(handler) = self.arrivals.try_recv() {
            self.adopt(handler);
        }
    }

    fn adopt(&mut self, handler: H) {
        let vacant = self.entries.iter().position(Option::is_none);
        let index = vacant.unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        let socket = handler.socket();
        let _ = socket.bell.set(Bell(self.mailbox.clone(), index));
        let registered = self.poll.registry().register(
            &mut SourceFd(&socket.stream.as_raw_fd()),
            Token(index),
            Interest::READABLE | Interest::WRITABLE,
        );
        self.entries[index] = Some(Entry {
            handler,
            input: Input::default(),
            deadline: None,
            is_queued: false,
        });
        match registered {
            Ok(()) => _ = self.enqueue(index),
            Err(error) => self.close(index, Err(error)),
        }
        self.note_if_alone();
    }

    fn note_if_alone(&self) {
        let mut alone = self.mailbox.alone.lock();
        let is_one = H::WAITS_ALONE && self.mailbox.connections.load(Relaxed) == 1;
        let only = is_one.then(|| self.entries.iter().flatten().next());
        *alone = only.flatten().map(|entry| {
            let socket = entry.handler.socket();
            socket.set_alone(true);
            (socket.clone(), Interrupter::of_this_thread())
        });
    }

    #[inline]
    fn visit(&mut self, index: usize) {
        let Some(entry) = &mut self.entries[index] else {
            return;
        };
        entry.is_queued = false;
        entry.deadline = None;
        // A bug must cost only the connection that has met it.
        let visit = AssertUnwindSafe(|| entry.handler.visit(&mut entry.input, &mut self.common));
        match catch_unwind(visit) {
            Ok(Ok(Next::Event)) => {}
            Ok(Ok(Next::Turn)) => _ = self.enqueue(index),
            Ok(Ok(Next::Deadline(at))) => {
                entry.deadline = Some(at);
                self.set_alarm(at);
            }
            Ok(Ok(Next::Never)) => self.close(index, Ok(())),
            Ok(Err(error)) => self.close(index, Err(error)),
            Err(_) => self.close(index, Err(io::Error::other("the daemon has met a bug"))),
        }
    }

    fn close(&mut self, index: usize, ending: io::Result<()>) {
        if let Some(Entry { handler, .. }) = self.entries[index].take() {
            let descriptor = handler.socket().stream.as_raw_fd();
            let _ = self.poll.registry().deregister(&mut SourceFd(&descriptor));
            self.mailbox.connections.fetch_sub(1, Relaxed);
            handler.close(ending, &mut self.common);
            self.note_if_alone();
        }
    }
}
