// SPDX-License-Identifier: MIT OR GPL-2.0

//! Welcomes callers that have proved a key, and hands their connections to the loops.
//!
//! A welcome waits for the last epoch to end, and may free slabs. So workers give it, and the callers
//! of one device take only one of them at a time.

use crate::donor::Donor;
use crate::limits::{
    CONNECTIONS_OF_SESSION, DISK_WAITERS, LEAST_WORKERS, MOST_CONNECTIONS, MOST_QUEUES,
};
use crate::memory::pool::{Pool, Urgency};
use crate::net::{control::Control, data::Data, event_loop::Loops, marking, socket::Socket};
use crate::process;
use crate::session::Connection;
use anyhow::{Context, Result};
use parking_lot::Mutex;
use rmp_datapath::Server;
use rmp_proto::handshake::{Channel, Identity, Verdict};
use rmp_proto::PAGE_SIZE;
use rmp_session::{Caller, Host};
use std::collections::VecDeque;
use std::io;
use std::net::TcpStream;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::Arc;

/// The threads that do for all connections what a loop must not.
pub struct Workers {
    /// They also free what a data connection leaves.
    pub welcomes: Arc<Pool<()>>,
    pub orders: Arc<Pool<()>>,
    pub disk_waiters: Arc<Pool>,
}

/// A connection that has been let in, as its loop and its workers share it.
pub struct Admitted {
    pub donor: Arc<Donor>,
    pub workers: Arc<Workers>,
    pub connection: Connection,
    pub socket: Arc<Socket>,
    _counted: Arc<()>,
}

struct Arrival {
    caller: Box<Caller<Donor>>,
    socket: Arc<Socket>,
    counted: Arc<()>,
}

pub struct Admission {
    donor: Arc<Donor>,
    workers: Arc<Workers>,
    control: Loops<Control>,
    faults: Loops<Data>,
    bulk: Loops<Data>,
    /// The devices that have a worker, or wait for one, and their callers.
    arrivals: Mutex<Vec<(Identity, VecDeque<Arrival>)>>,
    /// Each connection has a clone, until its buffers are freed.
    connections: Arc<()>,
    /// The same for queues, which are counted apart so that they keep no client out.
    queues: Arc<()>,
}

impl Admission {
    /// Starts all the threads that clients need, however many come.
    pub fn start(donor: &Arc<Donor>) -> Result<Arc<Self>> {
        process::Interrupter::allow().context("cannot handle signals")?;
        let loops = process::loops_of_lane();
        let pool = |name| {
            Pool::started(name, loops.max(LEAST_WORKERS))
                .with_context(|| format!("cannot start the {name} threads"))
        };
        Ok(Arc::new(Self {
            donor: donor.clone(),
            workers: Arc::new(Workers {
                welcomes: pool("welcome")?,
                orders: pool("orders")?,
                disk_waiters: Pool::new("waiter", DISK_WAITERS),
            }),
            control: Loops::start(donor, "control", 1, || {})?,
            faults: Loops::start(donor, "fault", loops, || {})?,
            bulk: Loops::start(donor, "bulk", loops, process::wait_for_turns)?,
            arrivals: Mutex::default(),
            connections: Arc::new(()),
            queues: Arc::new(()),
        }))
    }

    /// Has a caller welcomed soon, unless there are too many.
    pub fn add(self: &Arc<Self>, caller: Box<Caller<Donor>>, stream: TcpStream) -> io::Result<()> {
        let socket = Arc::new(Socket::new(stream));
        let connections = Arc::strong_count(&self.connections);
        let is_queue = caller.channel() == Channel::Queue;
        if is_queue && !self.has_room_for_queue() {
            // Its client does without, so that is no news.
            caller.refuse(&socket, Verdict::Busy);
            return Ok(());
        }
        if !is_queue
            && (connections > MOST_CONNECTIONS
                || !(self.donor).has_room_for(connections.div_ceil(CONNECTIONS_OF_SESSION)))
        {
            caller.refuse(&socket, Verdict::Busy);
            return Err(io::Error::other("there are too many connections"));
        }
        let device = caller.identity();
        let arrival = Arrival {
            caller,
            socket,
            counted: [&self.connections, &self.queues][usize::from(is_queue)].clone(),
        };
        let mut arrivals = self.arrivals.lock();
        if let Some((_, queue)) = arrivals.iter_mut().find(|it| it.0 == device) {
            queue.push_back(arrival);
        } else {
            arrivals.push((device, [arrival].into()));
            let this = self.clone();
            (self.workers.welcomes).add((), move || this.welcome_all(device));
        }
        Ok(())
    }

    /// Queues take half of the descriptors that are kept for reconnections, and nothing from a
    /// memlock limit that slabs share.
    fn has_room_for_queue(&self) -> bool {
        let most = MOST_QUEUES.min(process::most_clients() / 2);
        Arc::strong_count(&self.queues) as u64 <= most && !self.donor.ledger().shares_memlock()
    }

    fn welcome_all(&self, device: Identity) {
        while let Some(arrival) = self.next_of(device) {
            let _ = catch_unwind(AssertUnwindSafe(|| self.welcome(arrival)));
        }
    }

    /// With `None`, the device gives up its worker.
    fn next_of(&self, device: Identity) -> Option<Arrival> {
        let mut arrivals = self.arrivals.lock();
        let index = arrivals.iter().position(|it| it.0 == device)?;
        let next = arrivals[index].1.pop_front();
        if next.is_none() {
            arrivals.swap_remove(index);
        }
        next
    }

    fn welcome(&self, arrival: Arrival) {
        let Arrival { caller, socket, .. } = &arrival;
        // Unmarked packets are better than none.
        let _ = marking::mark(&socket.stream, caller.channel());
        // First, as a queue that failed after its welcome would end every epoch.
        let is_data = caller.channel() != Channel::Control;
        let Ok(server) = is_data.then(|| Server::new(PAGE_SIZE)).transpose() else {
            caller.refuse(socket, Verdict::Busy);
            return;
        };
        let Some(connection) = Connection::open(&*self.donor, caller, socket) else {
            return;
        };
        let admitted = Arc::new(Admitted {
            donor: self.donor.clone(),
            workers: self.workers.clone(),
            connection,
            socket: arrival.socket,
            _counted: arrival.counted,
        });
        if let Err(error) = self.hand_over(&admitted, server) {
            admitted.connection.close(&self.donor, Err(error));
        }
    }

    fn hand_over(&self, admitted: &Arc<Admitted>, server: Option<Server>) -> io::Result<()> {
        match (server, admitted.connection.channel) {
            (None, _) => {
                let address = admitted.socket.stream.peer_addr()?;
                log!(
                    "{} is connected from {address}",
                    admitted.connection.session
                );
                self.control.add(Control::new(admitted));
            }
            (Some(it), Channel::Bulk) => self.bulk.add(Data::new(admitted, Urgency::Bulk, it)),
            (Some(it), _) => self.faults.add(Data::new(admitted, Urgency::Fault, it)),
        }
        Ok(())
    }
}
