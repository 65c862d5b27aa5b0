// SPDX-License-Identifier: MIT OR GPL-2.0

//! A cluster's helper thread, and the members that keep in step with it.
//!
//! The helper fetches a slice once every member has started on the one before, and a member starts
//! on a slice once the helper has fetched it.

use crate::limits::CREW_TIMEOUT;
use crate::machine::lock;
use crate::scorer::Scorer;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

const LEFT: usize = usize::MAX;

struct Steps {
    /// For each member, one more than the slice that it has come to, or 0.
    reached: Vec<usize>,
    fetched: usize,
    /// Everyone who came has left.
    closed: bool,
    helper: Option<JoinHandle<()>>,
}

pub struct Crew {
    steps: Mutex<Steps>,
    for_helper: Condvar,
    for_members: Condvar,
}

impl Crew {
    pub fn start(scorer: Arc<Scorer>, phase: usize, threads: Vec<usize>) -> Option<Arc<Self>> {
        let steps = Steps {
            reached: vec![0; threads.len()],
            fetched: 0,
            closed: false,
            helper: None,
        };
        let crew = Arc::new(Self {
            steps: Mutex::new(steps),
            for_helper: Condvar::new(),
            for_members: Condvar::new(),
        });
        let (shared, builder) = (crew.clone(), thread::Builder::new().name("rmp-hint".into()));
        let helper = builder
            .spawn(move || shared.help(&scorer, phase, &threads))
            .ok()?;
        lock(&crew.steps).helper = Some(helper);
        Some(crew)
    }

    fn help(&self, scorer: &Scorer, phase: usize, threads: &[usize]) {
        for slice in 0..scorer.profile.slices() {
            let is_early = |steps: &mut Steps| {
                !steps.closed && steps.reached.iter().any(|&reached| reached < slice)
            };
            let steps = self.for_helper.wait_while(lock(&self.steps), is_early);
            let steps = steps.unwrap_or_else(PoisonError::into_inner);
            if steps.closed {
                return;
            }
            let members = threads.iter().zip(&steps.reached);
            let in_need: Vec<_> = members
                .filter(|member| *member.1 <= slice + 1)
                .map(|member| *member.0)
                .collect();
            drop(steps);
            scorer.fetch(phase, &in_need, slice);
            lock(&self.steps).fetched = slice + 1;
            self.for_members.notify_all();
        }
    }

    /// Waits until a slice has been fetched. If this returns false, the member must leave.
    pub fn reach(&self, member: usize, slice: usize) -> bool {
        let mut steps = lock(&self.steps);
        if steps.closed {
            return false;
        }
        steps.reached[member] = slice + 1;
        if steps
            .reached
            .iter()
            .all(|&reached| reached >= steps.fetched)
        {
            self.for_helper.notify_one();
        }
        let waited = self
            .for_members
            .wait_timeout_while(steps, CREW_TIMEOUT, |steps| steps.fetched <= slice);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    pub fn leave(&self, member: usize) {
        let mut steps = lock(&self.steps);
        steps.reached[member] = LEFT;
        steps.closed = steps
            .reached
            .iter()
            .all(|&reached| reached == 0 || reached == LEFT);
        let helper = if steps.closed {
            steps.helper.take()
        } else {
            None
        };
        drop(steps);
        self.for_helper.notify_one();
        // A helper that has panicked has only left pages unfetched.
        let _ = helper.map(JoinHandle::join);
    }
}
