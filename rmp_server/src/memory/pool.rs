// SPDX-License-Identifier: MIT OR GPL-2.0

//! A bounded number of threads, for work that may never end.

use crate::limits::LINGER;
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::collections::BTreeMap;
use std::io;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A program is waiting.
    Fault,
    Bulk,
}

/// A job's place in the queue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket<U>(U, u64);

struct State<U> {
    queue: BTreeMap<Ticket<U>, Box<dyn FnOnce() + Send>>,
    issued: u64,
    threads: usize,
    busy: usize,
}

/// Jobs are taken in the order of their urgency `U`, and then of their arrival.
pub struct Pool<U = Urgency> {
    name: &'static str,
    most_threads: usize,
    /// Whether its threads stay when they have no work.
    is_kept: bool,
    state: Mutex<State<U>>,
    work: Condvar,
}

impl<U: Copy + Ord + Send + 'static> Pool<U> {
    /// One that has threads only while it has work.
    pub fn new(name: &'static str, most_threads: usize) -> Arc<Self> {
        Self::with(name, most_threads, false)
    }

    /// One that has all its threads from now on, so that no job depends on starting one.
    pub fn started(name: &'static str, threads: usize) -> io::Result<Arc<Self>> {
        let pool = Self::with(name, threads, true);
        (0..threads).try_for_each(|_| pool.start_thread(&mut pool.state.lock()))?;
        Ok(pool)
    }

    fn with(name: &'static str, most_threads: usize, is_kept: bool) -> Arc<Self> {
        Arc::new(Self {
            name,
            most_threads,
            is_kept,
            state: Mutex::new(State {
                queue: BTreeMap::new(),
                issued: 0,
                threads: 0,
                busy: 0,
            }),
            work: Condvar::new(),
        })
    }

    pub fn add(self: &Arc<Self>, urgency: U, job: impl FnOnce() + Send + 'static) -> Ticket<U> {
        let mut state = self.state.lock();
        state.issued += 1;
        let ticket = Ticket(urgency, state.issued);
        state.queue.insert(ticket, Box::new(job));
        if state.threads < self.most_threads.min(state.busy + state.queue.len()) {
            let _ = self.start_thread(&mut state);
        }
        self.work.notify_one();
        ticket
    }

    fn start_thread(self: &Arc<Self>, state: &mut State<U>) -> io::Result<()> {
        let pool = self.clone();
        crate::thread(self.name).spawn(move || pool.serve())?;
        state.threads += 1;
        Ok(())
    }

    /// The jobs that have yet to begin.
    pub fn waiting(&self) -> usize {
        self.state.lock().queue.len()
    }

    /// Drops a job, unless it has begun.
    pub fn cancel(&self, ticket: Ticket<U>) {
        let job = self.state.lock().queue.remove(&ticket);
        drop(job);
    }

    fn serve(&self) {
        // It may be a bulk loop that has started this thread.
        crate::process::go_first();
        let mut state = self.state.lock();
        loop {
            if let Some((_, job)) = state.queue.pop_first() {
                state.busy += 1;
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
                state.busy -= 1;
            } else if self.is_kept {
                self.work.wait(&mut state);
            } else if self.work.wait_for(&mut state, LINGER).timed_out() && state.queue.is_empty() {
                return state.threads -= 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;

    #[test]
    fn stuck_jobs_take_no_more_threads_and_faults_go_first() {
        let (pool, (done, order)) = (Pool::new("test", 1), mpsc::channel());
        let (release, stuck) = mpsc::channel::<()>();
        pool.add(Urgency::Fault, move || assert!(stuck.recv().is_err()));
        let add = |urgency, name| {
            let done = done.clone();
            pool.add(urgency, move || done.send(name).unwrap())
        };
        add(Urgency::Bulk, "bulk");
        pool.cancel(add(Urgency::Fault, "cancelled"));
        add(Urgency::Fault, "fault");
        assert_eq!(pool.state.lock().threads, 1);
        drop((release, done));
        assert_eq!(order.iter().collect::<Vec<_>>(), ["fault", "bulk"]);
    }
}
