// SPDX-License-Identifier: MIT OR GPL-2.0

//! The cache's lines that may be used again: the empty ones, and the full ones by age.

use crate::{table::Short, CreateError, Host, CACHE};

/// The entries that close the two rings, and are no lines.
const EMPTY: u16 = CACHE as u16;
const FULL: u16 = EMPTY + 1;

#[derive(Clone, Copy, Default)]
struct Neighbours {
    before: u16,
    after: u16,
}

pub(super) struct Turns<H: Host>(Short<H, Neighbours>);

impl<H: Host> Turns<H> {
    /// Every line starts empty.
    pub(super) fn new() -> Result<Self, CreateError> {
        let mut turns = Self(Short::new(CACHE + 2, Neighbours::default())?);
        turns.join(EMPTY, EMPTY);
        turns.join(FULL, FULL);
        (0..CACHE as u16).for_each(|line| turns.add_empty(line));
        Ok(turns)
    }

    fn join(&mut self, before: u16, after: u16) {
        self.0[before].after = after;
        self.0[after].before = before;
    }

    fn append(&mut self, ring: u16, line: u16) {
        self.join(self.0[ring].before, line);
        self.join(line, ring);
    }

    /// The one that was emptied last, whose buffer is the likeliest to be in the CPU's cache.
    pub(super) fn empty(&self) -> Option<u16> {
        Some(self.0[EMPTY].before).filter(|&line| line != EMPTY)
    }

    pub(super) fn oldest(&self) -> Option<u16> {
        Some(self.0[FULL].after).filter(|&line| line != FULL)
    }

    pub(super) fn add_empty(&mut self, line: u16) {
        self.append(EMPTY, line);
    }

    pub(super) fn add_full(&mut self, line: u16) {
        self.append(FULL, line);
    }

    pub(super) fn remove(&mut self, line: u16) {
        let Neighbours { before, after } = self.0[line];
        self.join(before, after);
    }
}
