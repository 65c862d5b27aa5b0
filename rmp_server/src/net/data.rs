// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection. [`rmp_datapath`] serves what is resident. Probes and slabs that are on their
//! way to the disk are served here by copying, and other threads wait for the disk.

use crate::donor::Donor;
use crate::memory::slab::Slab;
use crate::memory::spill::disk::Urgency;
use crate::net::backlog::Backlog;
use crate::session::{Epoch, Session};
use parking_lot::{Mutex, MutexGuard};
use rmp_datapath::span::{self, Span};
use rmp_datapath::{answer_to, Message, Server, Socket};
use rmp_proto::control::SpillHealth;
use rmp_proto::data::{Address, Op, Reply, Status, SCRATCH_SLAB};
use rmp_proto::handshake::Features;
use rmp_proto::{Wire, PAGE_SIZE};
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use std::thread::Scope;

/// Threads that wait for the disk's workers on behalf of one connection, and answer.
const WAITERS: usize = 4;

/// Consecutive frames of a request.
struct Run {
    slab: Arc<Slab>,
    row: u32,
    /// Their place among its pages.
    bytes: Range<usize>,
}

/// A request for a slab that is on disk.
struct Deferred {
    reply: Reply,
    runs: Vec<Run>,
    payload: Vec<u8>,
}

/// What a connection's threads share.
struct Shared<'a> {
    donor: &'a Donor,
    session: &'a Session,
    epoch: &'a Epoch,
    socket: &'a TcpStream,
    urgency: Urgency,
    /// Held for the whole of a reply.
    output: Mutex<()>,
    backlog: Backlog<Deferred>,
}

struct Connection<'scope, 'a> {
    shared: &'a Shared<'a>,
    scope: &'scope Scope<'scope, 'a>,
    /// The hold on the output, while replies are partly sent.
    sending: Option<MutexGuard<'a, ()>>,
    waiters: usize,
}

/// Runs until the connection fails.
pub fn serve(
    donor: &Donor,
    session: &Session,
    epoch: &Epoch,
    socket: &TcpStream,
    urgency: Urgency,
) -> io::Result<()> {
    let shared = &Shared {
        donor,
        session,
        epoch,
        socket,
        urgency,
        output: Mutex::new(()),
        backlog: Backlog::new(),
    };
    std::thread::scope(|scope| {
        let mut connection = Connection {
            shared,
            scope,
            sending: None,
            waiters: 0,
        };
        let Err(error) =
            Server::new(PAGE_SIZE)?.serve(&mut connection, &session.frames, &donor.meter);
        Err(error)
    })
}

impl Drop for Connection<'_, '_> {
    /// The waiters must wait neither for a client that is being cut off, nor for the disk.
    fn drop(&mut self) {
        let _ = self.shared.socket.shutdown(Shutdown::Both);
        self.shared.backlog.close();
    }
}

impl Socket for Connection<'_, '_> {
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            match { self.shared.socket }.read(into) {
                Ok(0) => return Err(io::Error::other("it has hung up")),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                other => return other,
            }
        }
    }

    fn receive_now(&mut self, into: &[Span]) -> io::Result<usize> {
        span::receive_now(self.shared.socket.as_fd(), into)
    }

    fn send_now(&mut self, from: &[Span]) -> io::Result<usize> {
        self.sending = self.shared.output.try_lock();
        match self.sending {
            Some(_) => span::send_now(self.shared.socket.as_fd(), from),
            None => Ok(0),
        }
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let held = self.sending.take();
        if bytes.is_empty() {
            return Ok(());
        }
        let _held = held.unwrap_or_else(|| self.shared.output.lock());
        self.shared.send(bytes)
    }

    fn defer(&mut self, message: &Message) -> io::Result<()> {
        let (shared, reply) = (self.shared, message.reply(Status::Done));
        if let Some(answer) = shared.serve_probe(message) {
            return self.send(&answer);
        }
        let Some(runs) = shared.runs_of(message) else {
            return self.send(&answer_to(&message.reply(Status::NoSuchFrame), PAGE_SIZE));
        };
        if let Some(answer) = shared.serve_from_memory(&reply, &runs, message.payload) {
            return self.send(&answer);
        }
        if self.waiters < WAITERS {
            crate::thread("waiter").spawn_scoped(self.scope, move || shared.serve_backlog())?;
            self.waiters += 1;
        }
        let payload = message.payload.to_vec();
        let bytes = payload.len() + runs.capacity() * size_of::<Run>();
        shared.backlog.push(
            Deferred {
                reply,
                runs,
                payload,
            },
            bytes,
        );
        Ok(())
    }
}

impl Shared<'_> {
    /// The caller holds the output. A failure ends the connection for all of its threads.
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        crate::session::send(self.socket, bytes)
            .inspect_err(|_| drop(self.socket.shutdown(Shutdown::Both)))
    }

    /// The answer, if the request names only scratch frames.
    fn serve_probe(&self, message: &Message) -> Option<Vec<u8>> {
        let has_probes = self.epoch.features.has(Features::PROBES);
        let run = |(Address { slab, row }, pages)| {
            (has_probes && slab == SCRATCH_SLAB).then(|| self.session.scratch.span(row, pages))?
        };
        let frames: Vec<_> = message.runs().map(run).collect::<Option<_>>()?;
        let mut answer = answer_to(&message.reply(Status::Done), PAGE_SIZE);
        span::scatter(&frames, message.payload);
        span::gather(&frames, &mut answer[Reply::SIZE..]);
        Some(answer)
    }

    /// Its runs, if the session has them all.
    fn runs_of(&self, message: &Message) -> Option<Vec<Run>> {
        let (clock, mut end) = (self.donor.meter.clock.load(Relaxed), 0);
        let run = |(Address { slab, row }, pages)| {
            let slab = self.session.slab(slab).filter(|it| it.has(row, pages))?;
            slab.touched_at.store(clock, Relaxed);
            let bytes = end..end + pages * PAGE_SIZE;
            end = bytes.end;
            Some(Run { slab, row, bytes })
        };
        message.runs().map(run).collect()
    }

    /// The answer, unless the disk is needed.
    fn serve_from_memory(&self, reply: &Reply, runs: &[Run], payload: &[u8]) -> Option<Vec<u8>> {
        if runs.iter().any(|run| run.slab.is_spilled()) {
            return None;
        }
        let answer = self.transfer(reply, runs, |Run { slab, row, bytes }, pages| {
            let file = match reply.op {
                Op::Read => slab.try_read(*row, &mut pages[bytes.clone()])?,
                Op::Write => slab.try_write(*row, &payload[bytes.clone()], None)?,
            };
            file.map_or(Ok(()), |_| Err(ErrorKind::WouldBlock.into()))
        });
        answer.ok()
    }

    fn serve_backlog(&self) {
        let is_wanted = || !self.backlog.is_closed() && !self.epoch.is_cut();
        while let Some(Deferred {
            reply,
            runs,
            payload,
        }) = self.backlog.pop()
        {
            let patience = || self.donor.disk.patience(self.urgency, &is_wanted);
            let answer = self.transfer(
                &reply,
                &runs,
                |Run { slab, row, bytes }, pages| match reply.op {
                    Op::Read => slab.read(*row, &mut pages[bytes.clone()], &patience()),
                    Op::Write => slab.write(*row, &payload[bytes.clone()], &patience()),
                },
            );
            let answer = answer.unwrap_or_else(|error| {
                let status = match runs.iter().any(|run| run.slab.is_gone()) {
                    true => Status::NoSuchFrame,
                    false => Status::DiskError,
                };
                // A disk that is known to be bad has been logged once.
                let is_news = is_wanted() && self.donor.disk.health() == SpillHealth::Working;
                if is_news && status == Status::DiskError {
                    log!("cannot reach a spilled slab of {}: {error}", self.session);
                }
                answer_to(&Reply { status, ..reply }, PAGE_SIZE)
            });
            let _held = self.output.lock();
            let _ = self.send(&answer);
        }
    }

    /// Does each run, given the pages of the answer, and returns that.
    fn transfer(
        &self,
        reply: &Reply,
        runs: &[Run],
        each: impl Fn(&Run, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let mut answer = answer_to(reply, PAGE_SIZE);
        for run in runs {
            each(run, &mut answer[Reply::SIZE..])?;
        }
        let counter = match reply.op {
            Op::Read => &self.donor.meter.pages_read,
            Op::Write => &self.donor.meter.pages_written,
        };
        counter.fetch_add(reply.pages.get() as u64, Relaxed);
        Ok(answer)
    }
}
