// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's host, which counts the work of each call and holds that to the budget.

use crate::{callers::Caller, Meter, Unmetered};
use rmp_pager::{Host, EFFORT, MOST_VISITS};
use std::cell::Cell;

thread_local! {
    static VISITS: Cell<usize> = const { Cell::new(0) };
    static MOST: Cell<usize> = const { Cell::new(0) };
    static STEP: Cell<u32> = const { Cell::new(EFFORT) };
}

/// Gives the pager its tables from the heap.
pub struct Heap;

impl Heap {
    /// Sets the budget of a step for this thread's pagers. With little, a small device takes as many
    /// steps as a large one would.
    pub fn set_effort(effort: u32) {
        STEP.set(effort);
    }

    /// The most entries of tables that any call on this thread has looked at.
    pub fn most_visits() -> usize {
        MOST.get()
    }
}

/// Makes a call, or all the calls of one hold of the lock.
pub(crate) fn within_budget<T>(name: &str, call: impl FnOnce() -> T) -> T {
    let before = VISITS.get();
    let result = call();
    let visits = VISITS.get() - before;
    assert!(visits <= MOST_VISITS, "{name} looks at {visits} entries");
    MOST.set(MOST.get().max(visits));
    result
}

impl Host for Heap {
    type Page = Caller;
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        Unmetered::array(len, item)
    }

    fn effort() -> u32 {
        STEP.get()
    }

    fn visited(entries: usize) {
        VISITS.set(VISITS.get() + entries);
    }
}

impl Meter for Heap {
    type Host = Self;

    fn measure<T>(&mut self, name: &'static str, call: impl FnOnce() -> T) -> T {
        within_budget(name, call)
    }
}
