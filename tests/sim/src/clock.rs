// SPDX-License-Identifier: MIT OR GPL-2.0

//! Simulated time.

use rmp_pager::Micros;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A millisecond.
pub const MS: Micros = 1_000;
/// A second.
pub const SECOND: Micros = 1_000_000;

/// Events that are yet to happen. Those due at one time happen in the order scheduled.
pub(crate) struct Agenda<E> {
    now: Micros,
    scheduled: u64,
    /// The time, the serial number and the index into `events`.
    due: BinaryHeap<Reverse<(Micros, u64, usize)>>,
    events: Vec<Option<E>>,
    vacant: Vec<usize>,
}

impl<E> Agenda<E> {
    pub fn starting_at(now: Micros) -> Self {
        Self {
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
