// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection. [`rmp_datapath`] serves what is resident. Slabs that are on their
//! way to the disk are served here by copying, and other threads wait for the disk.

use crate::donor::Donor;
use crate::limits::WAITERS;
use crate::memory::slab::Slab;
use crate::memory::spill::disk::Urgency;
use crate::net::backlog::Backlog;
use crate::session::Connection;
use parking_lot::{Mutex, MutexGuard};
use rmp_datapath::span::{self, Span};
use rmp_datapath::{answer_to, Message, Server, Socket};
use rmp_proto::control::SpillHealth;
use rmp_proto::data::{Op, Reply, Status};
use rmp_proto::{Wire, PAGE_SIZE};
use rmp_session::Host;
use std::io::{self, ErrorKind, Read};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use std::thread::Scope;

type Run = rmp_session::Run<Slab>;

/// A request for a slab that is on disk, or on its way there.
struct Deferred {
    reply: Reply,
    runs: Vec<Run>,
    payload: Vec<u8>,
}

/// What a connection's threads share.
struct Shared<'a> {
    donor: &'a Donor,
    connection: &'a Connection,
    socket: &'a Arc<TcpStream>,
    urgency: Urgency,
    /// Held for the whole of a reply.
    output: Mutex<()>,
    backlog: Backlog<Deferred>,
}

/// The thread that reads requests.
struct Reader<'scope, 'a> {
    shared: &'a Shared<'a>,
    scope: &'scope Scope<'scope, 'a>,
    /// The hold on the output, while replies are partly sent.
    sending: Option<MutexGuard<'a, ()>>,
    waiters: usize,
}

/// Runs until the connection fails.
pub fn serve(
    donor: &Donor,
    connection: &Connection,
    socket: &Arc<TcpStream>,
    urgency: Urgency,
) -> io::Result<()> {
    let shared = &Shared {
        donor,
        connection,
        socket,
        urgency,
        output: Mutex::new(()),
        backlog: Backlog::new(),
    };
    std::thread::scope(|scope| {
        let mut reader = Reader {
            shared,
            scope,
            sending: None,
            waiters: 0,
        };
        let Err(error) =
            Server::new(PAGE_SIZE)?.serve(&mut reader, &connection.session.frames, &donor.meter);
        Err(error)
    })
}

impl Drop for Reader<'_, '_> {
    /// The waiters must wait neither for a client that is being cut off, nor for the disk.
    fn drop(&mut self) {
        Donor::shut_down(self.shared.socket);
        self.shared.backlog.close();
    }
}

impl Socket for Reader<'_, '_> {
    fn receive(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            match (&**self.shared.socket).read(into) {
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
        let shared = self.shared;
        let runs = match shared.connection.resolve(message) {
            Ok(runs) => runs,
            Err(answer) => return self.send(&answer),
        };
        let clock = shared.donor.meter.clock.load(Relaxed);
        for run in &runs {
            run.slab.touched_at.store(clock, Relaxed);
        }
        let request = Deferred {
            reply: message.reply(Status::Done),
            runs,
            payload: message.payload.to_vec(),
        };
        let is_spilled = request.runs.iter().any(|run| run.slab.is_spilled());
        if let Some(Ok(answer)) = (!is_spilled).then(|| shared.transfer(&request, &|| false)) {
            return self.send(&answer);
        }
        if self.waiters < WAITERS {
            crate::thread("waiter").spawn_scoped(self.scope, move || shared.serve_backlog())?;
            self.waiters += 1;
        }
        let bytes = request.payload.len() + request.runs.capacity() * size_of::<Run>();
        shared.backlog.push(request, bytes);
        Ok(())
    }
}

impl Shared<'_> {
    /// The caller holds the output. A failure ends the connection for all of its threads.
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        Donor::send(self.socket, bytes).inspect_err(|_| Donor::shut_down(self.socket))
    }

    fn serve_backlog(&self) {
        let Connection { session, epoch, .. } = self.connection;
        let is_wanted = || !self.backlog.is_closed() && !epoch.is_cut();
        while let Some(request) = self.backlog.pop() {
            let Deferred { reply, runs, .. } = &request;
            let answer = self.transfer(&request, &is_wanted);
            let answer = answer.unwrap_or_else(|error| {
                let status = match runs.iter().any(|run| run.slab.is_gone()) {
                    true => Status::NoSuchFrame,
                    false => Status::DiskError,
                };
                // A disk that is known to be bad has been logged once.
                let is_news = is_wanted() && self.donor.disk.health() == SpillHealth::Working;
                if is_news && status == Status::DiskError {
                    log!("cannot reach a spilled slab of {session}: {error}");
                }
                answer_to(&Reply { status, ..*reply }, PAGE_SIZE)
            });
            let _held = self.output.lock();
            let _ = self.send(&answer);
        }
    }

    /// Returns a request's answer. It waits for the disk only while `is_wanted` says so.
    fn transfer(&self, request: &Deferred, is_wanted: &dyn Fn() -> bool) -> io::Result<Vec<u8>> {
        let Deferred {
            reply,
            runs,
            payload,
        } = request;
        let mut answer = answer_to(reply, PAGE_SIZE);
        for Run { slab, row, bytes } in runs {
            let patience = self.donor.disk.patience(self.urgency, is_wanted);
            match reply.op {
                Op::Read => slab.read(*row, &mut answer[Reply::SIZE..][bytes.clone()], &patience),
                Op::Write => slab.write(*row, &payload[bytes.clone()], &patience),
            }?;
        }
        let counter = match reply.op {
            Op::Read => &self.donor.meter.pages_read,
            Op::Write => &self.donor.meter.pages_written,
        };
        counter.fetch_add(reply.pages.get() as u64, Relaxed);
        Ok(answer)
    }
}
