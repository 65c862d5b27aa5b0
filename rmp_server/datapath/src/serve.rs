// SPDX-License-Identifier: MIT OR GPL-2.0

//! Serves a data connection. All requests that have arrived are answered with one send.
//!
//! Pages go straight between the socket and their frames whenever that needs no waiting, and
//! otherwise through a buffer, so that a slow client never holds a slab.

use crate::frames::Table;
use crate::inbox::Inbox;
use crate::limits::{TURN_READS, TURN_REPLIES, TURN_WRITES};
use crate::span::{gather, scatter, skip, Span};
use crate::{Frames, Mapping, Message, Meter};
use arrayvec::ArrayVec;
use rmp_proto::data::{Op, Reply, Status, MAX_PAGES};
use rmp_proto::Wire;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;

/// The donor's end of a data connection, as a [`Server`] needs it.
pub trait Socket {
    /// Takes at least one byte, or fails. After `WouldBlock` the server can go on.
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize>;
    /// Takes what has arrived, which may be nothing.
    fn receive_now(&mut self, into: &[Span]) -> io::Result<usize>;
    /// Sends what it can without waiting. [`Self::send`] follows with the rest, even if that is
    /// nothing, and no other reply may come between the two.
    fn send_now(&mut self, from: &[Span]) -> io::Result<usize>;
    /// Takes all of the bytes.
    fn send(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// Takes over a whole request that names a frame which is not resident.
    fn defer(&mut self, message: &Message) -> io::Result<()>;
}

/// Why a turn has ended.
enum Next {
    Turn,
    Receive,
    Defer,
}

/// The requests that are served under one hold of the lock.
struct Turn<'a> {
    table: &'a Table,
    clock: u64,
    /// The heads of the replies, of which those from `listed` on are not yet in `output`.
    heads: &'a Mapping,
    replies: usize,
    listed: usize,
    /// Each read adds its head, and at most a span for each page.
    output: ArrayVec<Span<'a>, { 2 * TURN_READS + MAX_PAGES + 1 }>,
    read: usize,
    written: usize,
}

/// One connection's buffers.
pub struct Server {
    inbox: Inbox,
    heads: Mapping,
    unsent: Mapping,
    next: Next,
}

impl Server {
    /// Pages have [`PAGE_SIZE`](rmp_proto::PAGE_SIZE) bytes, except in the simulator.
    pub fn new(page_size: usize) -> io::Result<Self> {
        let head_bytes = TURN_REPLIES * Reply::SIZE;
        Ok(Self {
            inbox: Inbox::new(page_size)?,
            heads: Mapping::new(head_bytes)?,
            unsent: Mapping::new(head_bytes + (TURN_READS + MAX_PAGES) * page_size)?,
            next: Next::Receive,
        })
    }

    /// Runs until the socket fails. If that was in [`Socket::receive`], another call carries on.
    pub fn serve(
        &mut self,
        socket: &mut impl Socket,
        frames: &Frames,
        meter: &Meter,
    ) -> io::Result<Infallible> {
        loop {
            self.turn(socket, frames, meter)?;
        }
    }

    /// Whether its next turn begins with [`Socket::receive`].
    #[inline]
    pub fn needs_input(&self) -> bool {
        matches!(self.next, Next::Receive)
    }

    /// Whether it holds no part of a request, so that it could serve another connection.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.needs_input() && self.inbox.is_empty()
    }

    /// Does a bounded amount of work: it defers one request, or answers some with one send.
    #[inline]
    pub fn turn(
        &mut self,
        socket: &mut impl Socket,
        frames: &Frames,
        meter: &Meter,
    ) -> io::Result<()> {
        let (inbox, unsent) = (&mut self.inbox, self.unsent.as_mut_slice());
        match self.next {
            Next::Turn => {}
            Next::Receive => inbox.fill(|room| socket.receive(room))?,
            Next::Defer => {
                if let Ok(Some(message)) = inbox.first() {
                    socket.defer(&message)?;
                    let (reply, payload) = (message.reply(Status::Done), message.payload.len());
                    inbox.consume(&reply, payload);
                }
                self.next = Next::Turn;
                return Ok(());
            }
        }
        let left = {
            // A fault must not queue behind a lease that waits for the bulk connection's turn.
            let table = frames.0.read_recursive();
            let mut turn = Turn {
                table: &table,
                clock: meter.clock.load(Relaxed),
                heads: &self.heads,
                replies: 0,
                listed: 0,
                output: ArrayVec::new(),
                read: 0,
                written: 0,
            };
            self.next = turn.run(socket, inbox)?;
            turn.finish(socket, meter, unsent)?
        };
        socket.send(&unsent[..left])
    }
}

impl Turn<'_> {
    #[inline]
    fn run(&mut self, socket: &mut impl Socket, inbox: &mut Inbox) -> io::Result<Next> {
        loop {
            let more_waits = inbox.more_waits;
            let message = inbox
                .first()
                .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            let Some(message) = message.filter(|message| message.is_whole() || more_waits) else {
                return Ok(Next::Receive);
            };
            if self.replies == TURN_REPLIES
                || self.read >= TURN_READS
                || self.written >= TURN_WRITES
            {
                return Ok(Next::Turn);
            }
            let (reply, payload) = (message.reply(Status::Done), message.payload.len());
            let (pages, whole, page_size) =
                (message.pages(), message.is_whole(), message.page_size);
            let mut frames = ArrayVec::<Span, { MAX_PAGES + 1 }>::new();
            for (first, pages) in message.runs() {
                match self.table.touch(first, pages, page_size, self.clock) {
                    Some(span) => frames.push(span),
                    None if whole => return Ok(Next::Defer),
                    None => return Ok(Next::Receive),
                }
            }
            if reply.op == Op::Read {
                inbox.consume(&reply, 0);
                self.answer(&reply);
                self.list_heads();
                frames.iter().for_each(|span| self.output.push(*span));
                self.read += pages;
                continue;
            }
            scatter(&frames, message.payload);
            if whole {
                inbox.consume(&reply, payload);
            } else if !receive_rest(socket, inbox, &frames, &reply, payload..pages * page_size)? {
                return Ok(Next::Receive);
            }
            self.answer(&reply);
            self.written += reply.pages.get();
        }
    }

    #[inline]
    fn answer(&mut self, reply: &Reply) {
        if let Some(head) = self.heads.span(self.replies * Reply::SIZE, Reply::SIZE) {
            head.write(&reply.encode::<{ Reply::SIZE }>());
        }
        self.replies += 1;
    }

    #[inline]
    fn list_heads(&mut self) {
        let (first, count) = (self.listed, self.replies - self.listed);
        let heads = self.heads.span(first * Reply::SIZE, count * Reply::SIZE);
        if let Some(heads) = heads.filter(|_| count > 0) {
            self.output.push(heads);
        }
        self.listed = self.replies;
    }

    /// Sends the replies. Those bytes that have to wait go to `unsent`, and it returns how many.
    #[inline]
    fn finish(
        &mut self,
        socket: &mut impl Socket,
        meter: &Meter,
        unsent: &mut [u8],
    ) -> io::Result<usize> {
        self.list_heads();
        if self.written > 0 {
            meter.pages_written.fetch_add(self.written as u64, Relaxed);
        }
        // Heads alone are cheaper to copy than to list.
        let mut sent = 0;
        if self.read > 0 {
            meter.pages_read.fetch_add(self.read as u64, Relaxed);
            sent = socket.send_now(&self.output)?;
        }
        Ok(gather(skip(&mut self.output, sent), unsent))
    }
}

/// Receives the missing bytes of a write into its frames, and returns whether all have come.
fn receive_rest(
    socket: &mut impl Socket,
    inbox: &mut Inbox,
    frames: &[Span],
    reply: &Reply,
    missing: std::ops::Range<usize>,
) -> io::Result<bool> {
    let copy = || frames.iter().copied();
    let done = {
        let mut targets: ArrayVec<Span, { MAX_PAGES + 1 }> = copy().collect();
        targets.push(Span::of(inbox.sequel()));
        missing.start + socket.receive_now(skip(&mut targets, missing.start))?
    };
    if done >= missing.end {
        inbox.take_sequel(done - missing.end);
    } else {
        // The slab may go to disk before the rest comes, and that takes only whole pages.
        let mut sources: ArrayVec<Span, MAX_PAGES> = copy().collect();
        let last_page = skip(&mut sources, done - done % inbox.page_size);
        gather(last_page, inbox.take_part(reply, done));
    }
    Ok(done >= missing.end)
}
