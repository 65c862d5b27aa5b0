// SPDX-License-Identifier: MIT OR GPL-2.0

//! A control connection's orders, which may take long. Workers carry them out in the order heard, and
//! connections take turns with one order each.

use crate::limits::MOST_ORDERS;
use crate::memory::spill::read_ahead;
use crate::net::admission::Admitted;
use crate::session::Connection;
use parking_lot::Mutex;
use rmp_proto::control::ToDonor;
use rmp_proto::rdma::ToDonor::{Connected, Invite};
use std::collections::VecDeque;
use std::io;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::{atomic::Ordering::Relaxed, Arc};

enum Step {
    Obey(ToDonor),
    /// Ending the epoch waits for its other connections, and a goodbye frees its slabs.
    Close(io::Result<()>),
}

#[derive(Default)]
struct Queue {
    steps: VecDeque<Step>,
    /// Whether a worker has one of them, or has been asked to.
    is_served: bool,
}

pub struct Orders {
    admitted: Arc<Admitted>,
    queue: Mutex<Queue>,
}

impl Orders {
    pub fn new(admitted: &Arc<Admitted>) -> Arc<Self> {
        Arc::new(Self {
            admitted: admitted.clone(),
            queue: Mutex::default(),
        })
    }

    /// How many more may be added. The socket's bell rings when that is no longer none.
    pub fn room(&self) -> usize {
        MOST_ORDERS.saturating_sub(self.queue.lock().steps.len())
    }

    pub fn add(self: &Arc<Self>, order: ToDonor) {
        self.push(Step::Obey(order));
    }

    /// Has the connection closed after its last order.
    pub fn finish(self: &Arc<Self>, ending: io::Result<()>) {
        self.push(Step::Close(ending));
    }

    fn push(self: &Arc<Self>, step: Step) {
        let mut queue = self.queue.lock();
        queue.steps.push_back(step);
        if !std::mem::replace(&mut queue.is_served, true) {
            drop(queue);
            self.clone().ask_for_worker();
        }
    }

    fn ask_for_worker(self: Arc<Self>) {
        let workers = self.admitted.workers.clone();
        workers.orders.add((), move || self.serve_one());
    }

    fn serve_one(self: Arc<Self>) {
        let Admitted {
            donor,
            connection,
            socket,
            ..
        } = &*self.admitted;
        let (was_full, step) = {
            let steps = &mut self.queue.lock().steps;
            if connection.epoch.is_cut() {
                steps.retain(|step| matches!(step, Step::Close(_)));
            }
            (steps.len() >= MOST_ORDERS, steps.pop_front())
        };
        if was_full {
            socket.ring();
        }
        let take = AssertUnwindSafe(|| match step {
            Some(Step::Obey(order)) => self.obey(order),
            Some(Step::Close(ending)) => connection.close(donor, ending),
            None => {}
        });
        if catch_unwind(take).is_err() {
            connection.epoch.cut();
        }
        let mut queue = self.queue.lock();
        queue.is_served = !queue.steps.is_empty();
        if queue.is_served {
            drop(queue);
            self.ask_for_worker();
        }
    }

    fn obey(&self, order: ToDonor) {
        let Admitted {
            donor, connection, ..
        } = &*self.admitted;
        let Connection { session, epoch, .. } = connection;
        let Some(_working) = epoch.work() else {
            return;
        };
        match order {
            ToDonor::Announce { frames } => read_ahead::announce(donor, session, &frames),
            ToDonor::Rdma { message: Invite } => {
                epoch.remote.invite(epoch, donor.rdma_port.load(Relaxed))
            }
            ToDonor::Rdma { message: Connected } => epoch.remote.map_all(epoch, session),
            order => connection.obey(donor, order),
        }
    }
}
