// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's pages, and the rules on who may touch them.

use crate::callers::Caller;
use crate::page::Page;
use fastrand::Rng;
use rmp_pager::{Data, BUFFERS};
use std::cell::RefCell;
use std::collections::BTreeMap;

/// What an action does to a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Look,
    Change,
}

/// A buffer or a caller's page. An action holds it from being polled until it is finished.
#[derive(Debug, Default)]
pub(crate) struct Cell {
    pub bytes: Page,
    /// Slots to check again when the bytes change.
    watchers: RefCell<Vec<u32>>,
    /// What an unfinished combine has XORed into the bytes. The pager cannot count it yet.
    pub unreported_xor: Page,
    /// It is a writer's, which no action may change.
    is_fixed: bool,
    lookers: u32,
    changing: bool,
}

impl Cell {
    fn holding(bytes: Page) -> Self {
        Self {
            bytes,
            ..Self::default()
        }
    }

    pub fn is_idle(&self) -> bool {
        self.lookers == 0 && !self.changing
    }

    pub fn acquire(&mut self, access: Access) {
        assert!(
            !self.changing,
            "an action uses a page that another one is changing"
        );
        match access {
            Access::Look => self.lookers += 1,
            Access::Change => {
                assert!(!self.is_fixed, "an action changes a writer's page");
                assert!(
                    self.is_idle(),
                    "an action changes a page that another one is using"
                );
                self.changing = true;
            }
        }
    }

    pub fn release(&mut self, access: Access) {
        match access {
            Access::Look => self.lookers -= 1,
            Access::Change => {
                self.changing = false;
                self.unreported_xor = 0;
            }
        }
    }
}

pub(crate) struct Pages {
    buffers: Vec<Cell>,
    scratch: Cell,
    callers: BTreeMap<Caller, Cell>,
    /// Slots whose buffers have changed.
    affected: Vec<u32>,
}

impl Pages {
    pub fn new(rng: &mut Rng) -> Self {
        // A generator of their own keeps a seed's story the same when the number of buffers changes.
        let mut rng = rng.fork();
        Self {
            buffers: (0..BUFFERS).map(|_| Cell::holding(rng.u64(..))).collect(),
            scratch: Cell::holding(0),
            callers: BTreeMap::new(),
            affected: Vec::new(),
        }
    }

    pub fn lend(&mut self, caller: Caller, bytes: Page, is_fixed: bool) {
        self.callers.insert(
            caller,
            Cell {
                is_fixed,
                ..Cell::holding(bytes)
            },
        );
    }

    pub fn take_back(&mut self, caller: Caller) -> Page {
        let cell = self
            .callers
            .remove(&caller)
            .expect("a request completes twice");
        assert!(
            cell.is_idle(),
            "a request completes while an action uses its page"
        );
        cell.bytes
    }

    pub fn cell(&mut self, data: Data<Caller>) -> &mut Cell {
        match data {
            Data::Caller(caller) => (self.callers.get_mut(&caller))
                .expect("the pager uses a caller's page after completing it"),
            Data::Buffer(index) => &mut self.buffers[usize::from(index)],
            Data::Scratch => &mut self.scratch,
        }
    }

    pub fn fill(&mut self, data: Data<Caller>, bytes: Page) {
        self.cell(data).bytes = bytes;
        self.alert(data);
    }

    /// Has the slots that watch a page checked.
    pub fn alert(&mut self, data: Data<Caller>) {
        if let Data::Buffer(index) = data {
            self.affected
                .append(self.buffers[usize::from(index)].watchers.get_mut());
        }
    }

    /// Has a slot checked again when a buffer changes. Returns the bytes that the pager can count on.
    pub fn watch(&self, index: u16, slot: u32) -> Page {
        let buffer = &self.buffers[usize::from(index)];
        if !buffer.watchers.borrow().contains(&slot) {
            buffer.watchers.borrow_mut().push(slot);
        }
        buffer.bytes ^ buffer.unreported_xor
    }

    pub fn take_affected(&mut self, into: &mut Vec<u32>) {
        into.append(&mut self.affected);
    }
}
