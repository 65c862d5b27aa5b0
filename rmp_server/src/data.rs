// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection. [`rmp_datapath`] serves what is in memory, and other threads the rest.

use crate::donor::Donor;
use crate::session::{Epoch, Session};
use crate::slab::Slab;
use parking_lot::{Mutex, MutexGuard};
use rmp_datapath::span::{self, Span};
use rmp_datapath::{Link, Mapping, Message};
use rmp_proto::data::{Address, Op, Reply, Status, SCRATCH_SLAB};
use rmp_proto::handshake::Features;
use rmp_proto::{Wire, PAGE_SIZE};
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{mpsc, Arc};
use std::thread::Scope;

/// Threads that serve one connection's spilled slabs. As many requests again may wait for them.
const DISK_THREADS: usize = 4;

/// A request for a slab that is on disk, or moving.
struct Deferred {
    reply: Reply,
    /// Each run's slab, first row and length.
    runs: Vec<(Arc<Slab>, u32, usize)>,
    /// A mapping, as direct I/O needs memory that is aligned.
    pages: Mapping,
}

/// What a connection's threads share.
struct Shared<'a> {
    donor: &'a Donor,
    session: &'a Session,
    epoch: &'a Epoch,
    socket: &'a TcpStream,
    /// Held for the whole of a reply.
    output: Mutex<()>,
    queue: Mutex<mpsc::Receiver<Deferred>>,
}

struct Connection<'scope, 'a> {
    shared: &'a Shared<'a>,
    scope: &'scope Scope<'scope, 'a>,
    /// The hold on the output, while replies are partly sent.
    sending: Option<MutexGuard<'a, ()>>,
    for_disk: mpsc::SyncSender<Deferred>,
    disk_threads: usize,
}

/// Runs until the connection fails.
pub fn serve(
    donor: &Donor,
    session: &Session,
    epoch: &Epoch,
    socket: &TcpStream,
) -> io::Result<()> {
    let (for_disk, queue) = mpsc::sync_channel(DISK_THREADS);
    let shared = &Shared {
        donor,
        session,
        epoch,
        socket,
        output: Mutex::new(()),
        queue: Mutex::new(queue),
    };
    std::thread::scope(|scope| {
        let mut connection = Connection {
            shared,
            scope,
            sending: None,
            for_disk,
            disk_threads: 0,
        };
        let Err(error) = rmp_datapath::serve(&mut connection, &session.frames, &donor.meter);
        // The disk threads must not wait for a client that is being cut off.
        let _ = socket.shutdown(Shutdown::Both);
        Err(error)
    })
}

impl Link for Connection<'_, '_> {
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
        let shared = self.shared;
        if let Some(frames) = shared.scratch_frames(message) {
            let mut answer = message
                .reply(Status::Done)
                .encode::<{ Reply::SIZE }>()
                .to_vec();
            span::scatter(&frames, message.payload);
            if message.request.op == Op::Read {
                answer.resize(Reply::SIZE + message.pages() * PAGE_SIZE, 0);
                span::gather(&frames, &mut answer[Reply::SIZE..]);
            }
            return self.send(&answer);
        }
        let run = |(Address { slab, row }, pages)| {
            let slab = shared.session.slab(slab)?;
            slab.has(row, pages).then_some((slab, row, pages))
        };
        let Some(runs) = message.runs().map(run).collect() else {
            let reply = message.reply(Status::NoSuchFrame);
            return self.send(&reply.encode::<{ Reply::SIZE }>());
        };
        let mut pages = Mapping::new(message.pages() * PAGE_SIZE)?;
        pages.as_mut_slice()[..message.payload.len()].copy_from_slice(message.payload);
        if self.disk_threads < DISK_THREADS {
            crate::thread("disk").spawn_scoped(self.scope, move || shared.serve_queue())?;
            self.disk_threads += 1;
        }
        let reply = message.reply(Status::Done);
        self.for_disk
            .send(Deferred { reply, runs, pages })
            .map_err(|_| ErrorKind::BrokenPipe.into())
    }
}

impl Shared<'_> {
    /// The frames of a probe.
    fn scratch_frames(&self, message: &Message) -> Option<Vec<Span<'_>>> {
        let has_probes = self.epoch.features.has(Features::PROBES);
        let run = |(Address { slab, row }, pages)| {
            (has_probes && slab == SCRATCH_SLAB).then(|| self.session.scratch.span(row, pages))?
        };
        message.runs().map(run).collect()
    }

    /// The caller holds the output. A failure ends the connection for all of its threads.
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        crate::session::send(self.socket, bytes)
            .inspect_err(|_| drop(self.socket.shutdown(Shutdown::Both)))
    }

    fn serve_queue(&self) {
        let next = || self.queue.lock().recv().ok();
        while let Some(Deferred {
            mut reply,
            runs,
            mut pages,
        }) = next()
        {
            if let Err(error) = self.transfer(&reply, runs, pages.as_mut_slice()) {
                log!("cannot reach a spilled slab of {}: {error}", self.session);
                reply.status = Status::DiskError;
            }
            let _held = self.output.lock();
            let _ = self.send(&reply.encode::<{ Reply::SIZE }>());
            if (reply.op, reply.status) == (Op::Read, Status::Done) {
                let _ = self.send(pages.as_mut_slice());
            }
        }
    }

    fn transfer(
        &self,
        reply: &Reply,
        runs: Vec<(Arc<Slab>, u32, usize)>,
        mut pages: &mut [u8],
    ) -> io::Result<()> {
        let meter = &self.donor.meter;
        for (slab, row, count) in runs {
            let (run, rest) = pages.split_at_mut(count * PAGE_SIZE);
            slab.touched_at.store(meter.clock.load(Relaxed), Relaxed);
            slab.transfer(reply.op, row, run)?;
            pages = rest;
        }
        let counter = match reply.op {
            Op::Read => &meter.pages_read,
            Op::Write => &meter.pages_written,
        };
        counter.fetch_add(reply.pages.get() as u64, Relaxed);
        Ok(())
    }
}
