// SPDX-License-Identifier: MIT OR GPL-2.0

//! A data connection's requests for slabs that are not resident. Those on their way to the disk are
//! served at once, by copying. For the others, threads that all connections share wait for the disk.
//!
//! It is bounded by their memory and not by their number, so that reads hardly ever fill it and hold
//! up the requests behind them.

use crate::donor::Donor;
use crate::limits::{MOST_AT_DISK, MOST_BACKLOG_BYTES};
use crate::memory::pool::{Ticket, Urgency};
use crate::memory::slab::Slab;
use crate::net::admission::Admitted;
use crate::session::Connection;
use rmp_datapath::{answer_to, Message};
use rmp_proto::control::SpillHealth;
use rmp_proto::data::{Op, Reply, Status};
use rmp_proto::{Wire, PAGE_SIZE};
use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{atomic::Ordering::Relaxed, Arc};

type Run = rmp_session::Run<Slab>;

struct Request {
    reply: Reply,
    runs: Vec<Run>,
    payload: Vec<u8>,
    urgency: Urgency,
}

pub struct Backlog {
    admitted: Arc<Admitted>,
    urgency: Urgency,
    waiting: VecDeque<Request>,
    waiting_bytes: usize,
    /// A request stays here until its answer is taken, so unread answers do not pile up.
    at_disk: Vec<(Ticket<Urgency>, Receiver<Vec<u8>>)>,
}

impl Backlog {
    pub fn new(admitted: &Arc<Admitted>, urgency: Urgency) -> Self {
        Self {
            admitted: admitted.clone(),
            urgency,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            at_disk: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.at_disk.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.waiting_bytes >= MOST_BACKLOG_BYTES
    }

    /// Returns the answer if that needs no waiting. Otherwise the socket's bell will ring for it.
    pub fn add(&mut self, message: &Message) -> Option<Vec<u8>> {
        let Admitted {
            donor, connection, ..
        } = &*self.admitted;
        let runs = match connection.resolve(message) {
            Ok(runs) => runs,
            Err(answer) => return Some(answer),
        };
        let clock = donor.meter.clock.load(Relaxed);
        for run in &runs {
            run.slab.touched_at.store(clock, Relaxed);
        }
        let request = Request {
            reply: message.reply(Status::Done),
            runs,
            payload: message.payload.to_vec(),
            urgency: self.urgency,
        };
        if !request.runs.iter().any(|run| run.slab.is_spilled()) {
            if let Ok(answer) = request.transfer(donor, &|| false) {
                return Some(answer);
            }
        }
        self.waiting_bytes += request.bytes();
        self.waiting.push_back(request);
        self.start_next();
        None
    }

    #[inline]
    pub fn take_answer(&mut self) -> io::Result<Option<Vec<u8>>> {
        for index in 0..self.at_disk.len() {
            match self.at_disk[index].1.try_recv() {
                Ok(answer) => {
                    self.at_disk.remove(index);
                    self.start_next();
                    return Ok(Some(answer));
                }
                Err(TryRecvError::Empty) => {}
                Err(error) => return Err(io::Error::other(error)),
            }
        }
        Ok(None)
    }

    fn start_next(&mut self) {
        if self.at_disk.len() == MOST_AT_DISK {
            return;
        }
        let Some(request) = self.waiting.pop_front() else {
            return;
        };
        self.waiting_bytes -= request.bytes();
        let (admitted, (done, answer)) = (self.admitted.clone(), mpsc::sync_channel(1));
        let ticket = (self.admitted.workers.disk_waiters).add(self.urgency, move || {
            if let Some(_working) = admitted.connection.epoch.work() {
                let _ = done.send(request.wait(&admitted.donor, &admitted.connection));
                admitted.socket.ring();
            }
        });
        self.at_disk.push((ticket, answer));
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        for (ticket, _) in &self.at_disk {
            self.admitted.workers.disk_waiters.cancel(*ticket);
        }
    }
}

impl Request {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.payload.len() + self.runs.capacity() * size_of::<Run>()
    }

    /// Returns its answer, good or bad. It gives up on the disk once the epoch is cut.
    fn wait(&self, donor: &Donor, Connection { session, epoch, .. }: &Connection) -> Vec<u8> {
        let answer = self.transfer(donor, &|| !epoch.is_cut());
        answer.unwrap_or_else(|error| {
            let status = match self.runs.iter().any(|run| run.slab.is_gone()) {
                true => Status::NoSuchFrame,
                false => Status::DiskError,
            };
            // A disk that is known to be bad has been logged once.
            let is_news = !epoch.is_cut() && donor.disk.health() == SpillHealth::Working;
            if is_news && status == Status::DiskError {
                log!("cannot reach a spilled slab of {session}: {error}");
            }
            let reply = self.reply;
            answer_to(&Reply { status, ..reply }, PAGE_SIZE)
        })
    }

    /// Returns its answer. It waits for the disk only while `is_wanted` says so.
    fn transfer(&self, donor: &Donor, is_wanted: &dyn Fn() -> bool) -> io::Result<Vec<u8>> {
        let Self { reply, payload, .. } = self;
        let mut answer = answer_to(reply, PAGE_SIZE);
        for Run { slab, row, bytes } in &self.runs {
            let patience = donor.disk.patience(self.urgency, is_wanted);
            match reply.op {
                Op::Read => slab.read(*row, &mut answer[Reply::SIZE..][bytes.clone()], &patience),
                Op::Write => slab.write(*row, &payload[bytes.clone()], &patience),
            }?;
        }
        let counter = match reply.op {
            Op::Read => &donor.meter.pages_read,
            Op::Write => &donor.meter.pages_written,
        };
        counter.fetch_add(reply.pages.get() as u64, Relaxed);
        Ok(answer)
    }
}
