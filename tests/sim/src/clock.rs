// SPDX-License-Identifier: MIT OR GPL-2.0

//! Simulated time, and the chance that decides how long things take.

use fastrand::Rng;
use rmp_pager::Micros;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A millisecond.
pub const MS: Micros = 1_000;
/// A second.
pub const SECOND: Micros = 1_000_000;

/// Events that are yet to happen. Those due at one time happen in the order scheduled.
pub(crate) struct Clock<E> {
    pub rng: Rng,
    /// The longest that threads usually take to get round to something.
    pub jitter: Micros,
    is_traced: bool,
    now: Micros,
    scheduled: u64,
    /// The time, the serial number and the index into `events`.
    due: BinaryHeap<Reverse<(Micros, u64, usize)>>,
    events: Vec<Option<E>>,
    vacant: Vec<usize>,
}

impl<E> Clock<E> {
    pub fn new(now: Micros, rng: Rng, is_traced: bool) -> Self {
        Self {
            rng,
            jitter: 10,
            is_traced,
            now,
            scheduled: 0,
            due: BinaryHeap::new(),
            events: Vec::new(),
            vacant: Vec::new(),
        }
    }

    pub fn now(&self) -> Micros {
        self.now
    }

    pub fn after(&mut self, delay: Micros, event: E) {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[index] = Some(event);
        self.scheduled += 1;
        self.due
            .push(Reverse((self.now + delay, self.scheduled, index)));
    }

    /// How long a thread takes to get round to something. Now and then one is held up.
    pub fn lag(&mut self) -> Micros {
        let stretch = if self.rng.u8(..) == 0 { 30 } else { 1 };
        self.rng.u64(..=self.jitter * stretch)
    }

    pub fn soon(&mut self, event: E) {
        let delay = self.lag();
        self.after(delay, event);
    }

    /// Whether something happens that does so this often.
    pub fn chance(&mut self, percent: u8) -> bool {
        percent > 0 && self.rng.u8(..100) < percent
    }

    pub fn note(&self, what: std::fmt::Arguments) {
        if self.is_traced {
            println!("{}.{:06} {what}", self.now / SECOND, self.now % SECOND);
        }
    }

    /// Moves on to the next event, or to `deadline` if that comes first.
    pub fn next(&mut self, deadline: Micros) -> Option<E> {
        match self.due.peek() {
            Some(&Reverse((time, _, index))) if time <= deadline => {
                self.due.pop();
                self.now = time;
                self.vacant.push(index);
                self.events[index].take()
            }
            _ => {
                self.now = self.now.max(deadline);
                None
            }
        }
    }
}
