// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection. All requests that have arrived are answered with one send, and those that
//! need the disk go to other threads.

use crate::donor::Donor;
use crate::memory::Mapping;
use crate::session::Session;
use crate::slab::{Home, Slab};
use parking_lot::Mutex;
use rmp_proto::data::{Address, Op, Reply, Request, Status, MAX_PAGES};
use rmp_proto::{Wire, PAGE_SIZE};
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{mpsc, Arc};

const LONGEST_REQUEST: usize = Request::SIZE + MAX_PAGES * (Address::SIZE + PAGE_SIZE);
const LONGEST_REPLY: usize = Reply::SIZE + MAX_PAGES * PAGE_SIZE;
/// Replies are sent once there are this many bytes, so that the first does not wait for the last.
const SEND_AT: usize = 128 << 10;
/// Threads that serve one connection's spilled slabs. As many requests again may wait for them.
const DISK_THREADS: usize = 4;

/// A request that has arrived whole.
struct Message<'a> {
    request: Request,
    addresses: &'a [u8],
    pages: &'a [u8],
}

impl<'a> Message<'a> {
    /// The first request, and what follows it.
    fn parse(bytes: &'a [u8]) -> io::Result<Option<(Self, &'a [u8])>> {
        let Some((head, rest)) = bytes.split_at_checked(Request::SIZE) else {
            return Ok(None);
        };
        let request = Request::decode(head).map_err(io::Error::other)?;
        let payload = if request.op == Op::Write {
            request.pages.get() * PAGE_SIZE
        } else {
            0
        };
        Ok(rest
            .split_at_checked(request.pages.get() * Address::SIZE)
            .and_then(|(addresses, rest)| {
                let (pages, rest) = rest.split_at_checked(payload)?;
                Some((
                    Self {
                        request,
                        addresses,
                        pages,
                    },
                    rest,
                ))
            }))
    }

    fn addresses(&self) -> impl Iterator<Item = (usize, Address)> + 'a {
        let addresses = self
            .addresses
            .chunks_exact(Address::SIZE)
            .filter_map(|bytes| Address::decode(bytes).ok());
        (0..).step_by(PAGE_SIZE).zip(addresses)
    }

    /// Puts the reply's head before its pages, and returns the length of both.
    fn reply(&self, status: Status, out: &mut [u8]) -> usize {
        let Request { id, pages, op, .. } = self.request;
        Reply {
            id,
            pages,
            op,
            status,
        }
        .put(&mut &mut *out);
        Reply::SIZE
            + if (op, status) == (Op::Read, Status::Done) {
                pages.get() * PAGE_SIZE
            } else {
                0
            }
    }
}

struct Connection<'a> {
    donor: &'a Donor,
    session: &'a Session,
    output: Mutex<&'a TcpStream>,
}

/// Runs until the connection fails.
pub fn serve(donor: &Donor, session: &Session, mut socket: &TcpStream) -> io::Result<()> {
    let connection = &Connection {
        donor,
        session,
        output: Mutex::new(socket),
    };
    let (mut input, mut output) = (
        Mapping::new(LONGEST_REQUEST)?,
        Mapping::new(SEND_AT + LONGEST_REPLY)?,
    );
    let (input, output) = (input.as_mut_slice(), output.as_mut_slice());
    let (for_disk, queue) = mpsc::sync_channel::<Vec<u8>>(DISK_THREADS);
    let queue = &Mutex::new(queue);
    std::thread::scope(move |scope| {
        let (mut filled, mut disk_threads) = (0, 0);
        loop {
            filled += match socket.read(&mut input[filled..]) {
                Ok(0) => return Err(io::Error::other("it has hung up")),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            };
            let (mut rest, mut replied) = (&input[..filled], 0);
            while let Some((message, after)) = Message::parse(rest)? {
                let status =
                    connection.serve_from_memory(&message, &mut output[replied + Reply::SIZE..]);
                replied += status.map_or(0, |status| message.reply(status, &mut output[replied..]));
                if replied >= SEND_AT || status.is_none() {
                    connection.send(&output[..std::mem::take(&mut replied)])?;
                }
                if status.is_none() {
                    if disk_threads < DISK_THREADS {
                        crate::thread("disk")
                            .spawn_scoped(scope, move || connection.serve_disk_queue(queue))?;
                        disk_threads += 1;
                    }
                    for_disk
                        .send(rest[..rest.len() - after.len()].to_vec())
                        .map_err(|_| ErrorKind::BrokenPipe)?;
                }
                rest = after;
            }
            connection.send(&output[..replied])?;
            let used = filled - rest.len();
            if used > 0 {
                input.copy_within(used..filled, 0);
                filled -= used;
            }
        }
    })
}

impl Connection<'_> {
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let mut socket = self.output.lock();
        socket
            .write_all(bytes)
            .inspect_err(|_| drop(socket.shutdown(std::net::Shutdown::Both)))
    }

    fn count(&self, request: &Request) {
        let counter = if request.op == Op::Read {
            &self.donor.pages_read
        } else {
            &self.donor.pages_written
        };
        counter.fetch_add(request.pages.get() as u64, Relaxed);
    }

    /// Returns `None` if a slab is on disk or moving. Doing the request again does no harm.
    fn serve_from_memory(&self, message: &Message, out: &mut [u8]) -> Option<Status> {
        let (slabs, clock) = (self.session.slabs.read(), self.donor.clock.load(Relaxed));
        let mut last: Option<(u32, &Arc<Slab>)> = None;
        for (at, Address { slab: id, row }) in message.addresses() {
            let slab = last
                .filter(|last| last.0 == id)
                .map(|last| last.1)
                .or_else(|| slabs.get(&id));
            let Some((slab, offset)) = slab.and_then(|slab| Some((slab, slab.offset_of(row)?)))
            else {
                return Some(Status::NoSuchFrame);
            };
            last = Some((id, slab));
            slab.touched_at.store(clock, Relaxed);
            let Home::Memory(memory) = &*slab.home.try_read()? else {
                return None;
            };
            match message.request.op {
                Op::Read => memory.read(offset, &mut out[at..at + PAGE_SIZE]),
                Op::Write => memory.write(offset, &message.pages[at..at + PAGE_SIZE]),
            }?;
        }
        self.count(&message.request);
        Some(Status::Done)
    }

    fn serve_disk_queue(&self, queue: &Mutex<mpsc::Receiver<Vec<u8>>>) {
        while let Ok(bytes) = {
            let queue = queue.lock();
            queue.recv()
        } {
            let Ok(Some((message, _))) = Message::parse(&bytes) else {
                continue;
            };
            let mut out = vec![0; Reply::SIZE + message.request.pages.get() * PAGE_SIZE];
            let status = self
                .serve_from_anywhere(&message, &mut out[Reply::SIZE..])
                .unwrap_or_else(|error| {
                    log!("cannot reach a spilled slab of {}: {error}", self.session);
                    Status::DiskError
                });
            let len = message.reply(status, &mut out);
            // A failure shuts the socket down, which the connection's own thread sees.
            let _ = self.send(&out[..len]);
        }
    }

    fn serve_from_anywhere(&self, message: &Message, out: &mut [u8]) -> io::Result<Status> {
        // Direct I/O needs memory that is aligned.
        let mut aligned = Mapping::new(out.len())?;
        let (aligned, write) = (aligned.as_mut_slice(), message.request.op == Op::Write);
        aligned[..message.pages.len()].copy_from_slice(message.pages);
        let addresses: Vec<_> = message.addresses().collect();
        for run in addresses
            .chunk_by(|(_, a), (_, b)| a.slab == b.slab && a.row.checked_add(1) == Some(b.row))
        {
            let ((at, first), (_, last)) = (run[0], run[run.len() - 1]);
            let slab = self.session.slabs.read().get(&first.slab).cloned();
            let Some((offset, slab)) = slab.and_then(|slab| {
                Some((
                    slab.offset_of(last.row).and(slab.offset_of(first.row))?,
                    slab,
                ))
            }) else {
                return Ok(Status::NoSuchFrame);
            };
            let pages = &mut aligned[at..at + run.len() * PAGE_SIZE];
            match (&*slab.home.read(), write) {
                (Home::Memory(memory), false) => {
                    memory.read(offset, pages).ok_or(ErrorKind::InvalidInput)?
                }
                (Home::Memory(memory), true) => {
                    memory.write(offset, pages).ok_or(ErrorKind::InvalidInput)?
                }
                (Home::Disk(file), false) => file.read_exact_at(pages, offset as u64)?,
                (Home::Disk(file), true) => file.write_all_at(pages, offset as u64)?,
            };
        }
        out.copy_from_slice(aligned);
        self.count(&message.request);
        Ok(Status::Done)
    }
}
