// SPDX-License-Identifier: MIT OR GPL-2.0

//! A connection's requests that wait for the disk. It is bounded by their memory and not by their
//! number, so that reads hardly ever fill it and hold up the requests behind them.

use crate::limits::MOST_BACKLOG_BYTES;
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;

struct State<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    is_closed: bool,
}

pub struct Backlog<T> {
    state: Mutex<State<T>>,
    filled: Condvar,
    emptied: Condvar,
}

impl<T> Backlog<T> {
    pub fn new() -> Self {
        Self {
            state: Mutex::new(State {
                items: VecDeque::new(),
                bytes: 0,
                is_closed: false,
            }),
            filled: Condvar::new(),
            emptied: Condvar::new(),
        }
    }

    /// Adds an item that owns so many bytes, once there is room.
    pub fn push(&self, item: T, owned: usize) {
        let (mut state, bytes) = (self.state.lock(), owned + size_of::<(T, usize)>());
        self.emptied
            .wait_while(&mut state, |state| state.bytes >= MOST_BACKLOG_BYTES);
        state.bytes += bytes;
        state.items.push_back((item, bytes));
        self.filled.notify_one();
    }

    /// Waits for the next item, until it is closed.
    pub fn pop(&self) -> Option<T> {
        let mut state = self.state.lock();
        self.filled.wait_while(&mut state, |state| {
            state.items.is_empty() && !state.is_closed
        });
        let (item, bytes) = state.items.pop_front().filter(|_| !state.is_closed)?;
        state.bytes -= bytes;
        self.emptied.notify_one();
        Some(item)
    }

    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.filled.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }
}
