// SPDX-License-Identifier: MIT OR GPL-2.0

//! What each slot may hold, judged only by what callers have asked for and been told.
//!
//! Operations on one slot may overlap, and may then take effect in either order. So a slot has a
//! list of versions, and one is ruled out only when an operation that began after it had ended has
//! itself ended.

use crate::page::Page;
use rmp_pager::Seal;

/// Orders the beginnings and ends of operations.
pub(crate) type Moment = u64;
const NEVER: Moment = Moment::MAX;

/// A page with its seal, or `None` for an empty slot.
pub(crate) type Contents = Option<(Page, Seal)>;

#[derive(Clone, Debug)]
pub(crate) struct Version {
    pub contents: Contents,
    began: Moment,
    ended: Moment,
    ruled_out: Moment,
    /// Faults have destroyed every way to it, so reads of it may fail.
    pub doomed: bool,
}

#[derive(Clone, Debug)]
struct Slot {
    versions: Vec<Version>,
    readers: u32,
}

pub(crate) struct Model {
    slots: Vec<Slot>,
    moment: Moment,
}

impl Version {
    fn new(contents: Contents, began: Moment, ended: Moment) -> Self {
        Self {
            contents,
            began,
            ended,
            ruled_out: NEVER,
            doomed: false,
        }
    }

    pub fn page(&self) -> Option<Page> {
        self.contents.map(|(page, _)| page)
    }
}

impl Slot {
    fn forget_the_past(&mut self) {
        if self.readers == 0 {
            self.versions.retain(|version| version.ruled_out == NEVER);
        }
    }
}

impl Model {
    pub fn new(slots: usize) -> Self {
        let empty = Slot {
            versions: vec![Version::new(None, 0, 0)],
            readers: 0,
        };
        Self {
            slots: vec![empty; slots],
            moment: 0,
        }
    }

    fn advance(&mut self) -> Moment {
        self.moment += 1;
        self.moment
    }

    pub fn begin_write(&mut self, slot: u32, contents: Contents) -> Moment {
        let began = self.advance();
        let version = Version::new(contents, began, NEVER);
        self.slots[slot as usize].versions.push(version);
        began
    }

    /// A write that failed must leave no trace.
    pub fn end_write(&mut self, slot: u32, began: Moment, stored: bool) {
        let now = self.advance();
        let slot = &mut self.slots[slot as usize];
        if !stored {
            return slot.versions.retain(|version| version.began != began);
        }
        for version in &mut slot.versions {
            if version.began == began {
                version.ended = now;
            } else if version.ended < began {
                version.ruled_out = version.ruled_out.min(now);
            }
        }
        slot.forget_the_past();
    }

    pub fn free(&mut self, slot: u32) {
        let began = self.begin_write(slot, None);
        self.end_write(slot, began, true);
    }

    pub fn begin_read(&mut self, slot: u32) -> Moment {
        self.slots[slot as usize].readers += 1;
        self.advance()
    }

    /// Whether any version that the read could have met passes `test`.
    pub fn end_read(&mut self, slot: u32, began: Moment, test: impl Fn(&Version) -> bool) -> bool {
        let slot = &mut self.slots[slot as usize];
        let found = slot
            .versions
            .iter()
            .any(|version| version.ruled_out > began && test(version));
        slot.readers -= 1;
        slot.forget_the_past();
        found
    }

    /// The versions that the slot may hold now.
    pub fn current(&mut self, slot: u32) -> impl Iterator<Item = &mut Version> {
        let versions = self.slots[slot as usize].versions.iter_mut();
        versions.filter(|version| version.ruled_out == NEVER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin(model: &mut Model, page: Page) -> Moment {
        model.begin_write(0, Some((page, Seal::default())))
    }

    fn pages(model: &mut Model) -> Vec<Option<Page>> {
        model.current(0).map(|version| version.page()).collect()
    }

    #[test]
    fn overlapping_writes_may_win_in_either_order() {
        let mut model = Model::new(1);
        let (first, second) = (begin(&mut model, 1), begin(&mut model, 2));
        model.end_write(0, second, true);
        model.end_write(0, first, true);
        assert_eq!(pages(&mut model), [Some(1), Some(2)]);
        model.free(0);
        assert_eq!(pages(&mut model), [None]);
    }

    #[test]
    fn a_failed_write_leaves_the_old_page() {
        let mut model = Model::new(1);
        for (page, stored) in [(1, true), (2, false)] {
            let began = begin(&mut model, page);
            model.end_write(0, began, stored);
        }
        assert_eq!(pages(&mut model), [Some(1)]);
    }

    #[test]
    fn only_a_read_that_overlaps_a_write_may_miss_it() {
        let mut model = Model::new(1);
        let early = model.begin_read(0);
        let write = begin(&mut model, 1);
        model.end_write(0, write, true);
        let late = model.begin_read(0);
        assert!(!model.end_read(0, late, |version| version.contents.is_none()));
        assert!(model.end_read(0, early, |version| version.contents.is_none()));
    }
}
