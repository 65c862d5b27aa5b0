// SPDX-License-Identifier: MIT OR GPL-2.0

//! The client's pages, and the rules on who may touch them.

use crate::page::Page;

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
    pub watchers: Vec<u32>,
    /// What an unfinished combine has XORed into the bytes. The pager cannot count it yet.
    pub unreported_xor: Page,
    lookers: u32,
    changing: bool,
}

impl Cell {
    pub fn holding(bytes: Page) -> Self {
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
            Access::Change => (self.changing, self.unreported_xor) = (false, 0),
        }
    }
}
