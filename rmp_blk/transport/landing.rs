// SPDX-License-Identifier: GPL-2.0

//! Pages in which a queue pair's reads land, from where they are copied.
//!
//! A read that has been posted cannot be called back. If it had a caller's page, a hedge could not
//! complete that until the late donor had answered after all.

use crate::sys::{self, page::OwnedPage, page::Page};
use kernel::prelude::*;

/// A ring, in the order of posting, which is also that of completion.
pub(crate) struct Landing {
    pages: KVVec<OwnedPage>,
    posted: usize,
    landed: usize,
}

impl Landing {
    /// Without pages, reads go straight to their own.
    pub(crate) fn new(pages: usize) -> Result<Self> {
        Ok(Self {
            pages: sys::array(pages, OwnedPage::new)?,
            posted: 0,
            landed: 0,
        })
    }

    pub(crate) fn is_used(&self) -> bool {
        !self.pages.is_empty()
    }

    /// For a new queue pair. The last one has been halted.
    pub(crate) fn reset(&mut self) {
        (self.posted, self.landed) = (0, 0);
    }

    fn page(&self, turn: usize) -> Option<&Page> {
        Some(&self.pages[turn.checked_rem(self.pages.len())?])
    }

    /// Offers `add` the page for the next transfer, if there is room, and returns whether it took that.
    pub(crate) fn post(
        &mut self,
        own: &Page,
        write: bool,
        add: impl FnOnce(&Page) -> bool,
    ) -> bool {
        if self.is_used() {
            return self.post_read(|page| add(if write { own } else { page }));
        }
        add(own)
    }

    /// The same for a read that has no page but the ring's.
    pub(crate) fn post_read(&mut self, add: impl FnOnce(&Page) -> bool) -> bool {
        let has_room = self.posted - self.landed < self.pages.len();
        let is_added = has_room && self.page(self.posted).is_some_and(add);
        self.posted += usize::from(is_added);
        is_added
    }

    /// Ends the oldest read, and returns the page in which it has landed.
    pub(crate) fn land_one(&mut self) -> Option<&Page> {
        self.landed += 1;
        self.page(self.landed - 1)
    }

    /// Ends the oldest transfers, and returns what copies out the read at a place among those.
    pub(crate) fn land(&mut self, count: usize) -> impl Fn(usize, &Page) + '_ {
        let first = self.landed;
        self.landed += count;
        move |index, into| (self.page(first + index).into_iter()).for_each(|it| into.copy_from(it))
    }
}
