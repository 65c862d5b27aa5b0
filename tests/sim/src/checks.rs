// SPDX-License-Identifier: MIT OR GPL-2.0

//! Holds what the pager says of each page against the bytes that stores and buffers really hold.
//!
//! A page that has been checked watches the frames and the buffer that it depends on, so a step
//! that changes any of them has it checked again. Each step also checks one more page in turn.

use crate::page::Page;
use crate::world::World;
use rmp_pager::{Frame, Kind, Location, Micros, Safety, TICK};
use rmp_proto::abi::{Census, Policy};

/// Steps between checks of everything, for each page of the device.
const STEPS_FOR_EACH_PAGE: u64 = 4;

/// What one way to a page really leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Evidence {
    Bytes(Page),
    /// An injected fault has spoilt it.
    Damaged,
    /// The pager knows of no such way.
    Absent,
}

/// How a page was when it was last checked.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sighting {
    frame: Option<Frame>,
    /// The pager knew of a way round that frame.
    had_redundancy: bool,
    /// That way led through an open group's buffer.
    in_buffer: bool,
    /// When it was protected, with no write in progress.
    protected_at: Option<Micros>,
}

fn watch(watchers: &mut Vec<u32>, slot: u32) {
    if !watchers.contains(&slot) {
        watchers.push(slot);
    }
}

impl World {
    pub(crate) fn check_step(&mut self) {
        let pages = u64::from(self.pages());
        if self.options.thorough || self.steps.is_multiple_of(STEPS_FOR_EACH_PAGE * pages) {
            return self.check_all();
        }
        self.check_slot((self.steps % pages) as u32);
        while let Some(slot) = self.affected.pop() {
            self.check_slot(slot);
        }
    }

    /// Checks every page, the census, and the pager's own tables.
    pub fn check_all(&mut self) {
        self.affected.clear();
        let mut census = Census::default();
        for slot in 0..self.pages() {
            match self.check_slot(slot) {
                Some(Safety::Protected) => census.protected += 1,
                Some(Safety::DiskOnly) => census.disk_only += 1,
                Some(Safety::Unprotected) => census.unprotected += 1,
                Some(Safety::Unreachable) => census.unreachable += 1,
                Some(Safety::Lost) => census.lost += 1,
                None => {}
            }
        }
        assert_eq!(
            self.condition().census,
            census,
            "the census miscounts the pages"
        );
        if let Err(error) = self.pager.audit() {
            panic!("the pager's audit fails: {error}");
        }
    }

    /// After a fault, excuses the loss of those pages to which it has destroyed the last way.
    pub(crate) fn assess_damage(&mut self) {
        for slot in 0..self.pages() {
            if let Some(location) = self.pager.locate(slot) {
                let (direct, rebuilt) = self.follow(slot, &location);
                if ![direct, rebuilt]
                    .iter()
                    .any(|way| matches!(way, Evidence::Bytes(_)))
                {
                    self.doom(slot);
                }
            }
        }
    }

    /// The pages that depend on a frame which a fault has spoilt.
    pub fn pages_on_damage(&mut self) -> usize {
        let pages = self.pages();
        let depends = |slot: &u32| {
            self.pager.locate(*slot).is_some_and(|location| {
                let (direct, rebuilt) = self.follow(*slot, &location);
                location.safety != Safety::Lost && [direct, rebuilt].contains(&Evidence::Damaged)
            })
        };
        (0..pages).filter(depends).count()
    }

    fn doom(&mut self, slot: u32) {
        let mut news = false;
        for version in self.model.current(slot) {
            news |= !std::mem::replace(&mut version.doomed, true);
        }
        self.tally.doomed += u64::from(news);
    }

    pub(crate) fn check_slot(&mut self, slot: u32) -> Option<Safety> {
        let before = std::mem::take(&mut self.sightings[slot as usize]);
        let Some(location) = self.pager.locate(slot) else {
            let may_be_empty = self
                .model
                .current(slot)
                .any(|version| version.contents.is_none());
            assert!(may_be_empty, "slot {slot} has been forgotten");
            return None;
        };
        let safety = location.safety;
        let (direct, rebuilt) = self.follow(slot, &location);
        for (way, evidence) in [
            ("its frame holds", direct),
            ("its redundancy gives", rebuilt),
        ] {
            if let Evidence::Bytes(bytes) = evidence {
                let right = self
                    .model
                    .current(slot)
                    .any(|version| version.page() == Some(bytes));
                assert!(
                    right,
                    "slot {slot}: {way} the wrong bytes, {bytes:x}: {location:?}"
                );
            }
        }
        match (direct, rebuilt) {
            (Evidence::Bytes(_), _) | (_, Evidence::Bytes(_)) if safety != Safety::Lost => {}
            // The pager has moved the page, or its redundancy, onto damage that it cannot know of.
            (_, Evidence::Damaged) => self.doom(slot),
            (Evidence::Damaged, _) if location.frame != before.frame => self.doom(slot),
            // Or it has given up the redundancy, not knowing of a second fault.
            (Evidence::Damaged, Evidence::Absent)
                if before.had_redundancy
                    && safety >= Safety::Unprotected
                    && !self.settings.strict =>
            {
                self.doom(slot)
            }
            // Or a neighbour was being XORed in when its store was given up.
            (Evidence::Absent, Evidence::Absent)
                if before.in_buffer && self.now() < self.trouble_at + 3 * TICK =>
            {
                self.doom(slot)
            }
            _ => assert!(
                self.model.current(slot).any(|version| version.doomed),
                "slot {slot} is lost though no fault destroyed it: {location:?}"
            ),
        }
        self.check_claim(slot, &location, [direct, rebuilt]);

        let safe = safety <= Safety::DiskOnly && self.settings.policy != Policy::None;
        let settled = self.model.current(slot).count() == 1;
        if let Some(then) = before.protected_at.filter(|_| settled && !safe) {
            assert!(
                self.trouble_at >= then || self.has_judged_since(then),
                "slot {slot} lost its protection without a fault: {location:?}\n{}",
                self.describe()
            );
        }
        self.sightings[slot as usize] = Sighting {
            frame: location.frame,
            in_buffer: location.buffer.is_some(),
            had_redundancy: rebuilt != Evidence::Absent,
            protected_at: (safe && settled).then_some(self.now()),
        };
        Some(safety)
    }

    /// Checks that a page is as safe as the pager says.
    fn check_claim(&mut self, slot: u32, location: &Location, ways: [Evidence; 2]) {
        let mut store_of = |frame: Frame| {
            let link = self.live_link(frame.store)?;
            Some((link.store.kind, link.store.domain))
        };
        let home = location.frame.and_then(&mut store_of);
        let holds = match location.safety {
            Safety::Protected => {
                let mut others = location.sources().map(store_of);
                !ways.contains(&Evidence::Absent)
                    && home.is_some()
                    && others.all(|other| other.is_some() && other != home)
            }
            Safety::DiskOnly => {
                let on_disk = |store: Option<(Kind, u64)>| matches!(store, Some((Kind::Disk, _)));
                on_disk(home)
                    || (ways[1] != Evidence::Absent
                        && location.sources().map(store_of).all(on_disk))
            }
            Safety::Unprotected => {
                home.is_some()
                    || (ways[1] != Evidence::Absent
                        && location.sources().all(|frame| store_of(frame).is_some()))
            }
            Safety::Unreachable | Safety::Lost => true,
        };
        assert!(
            holds,
            "slot {slot} is not as safe as reported: {location:?}"
        );
    }

    /// What the page's frame holds, and what its redundancy gives.
    fn follow(&mut self, slot: u32, location: &Location) -> (Evidence, Evidence) {
        let direct = location
            .frame
            .map_or(Evidence::Absent, |frame| self.inspect(slot, frame));
        let mut rebuilt = location.buffer.map_or(Evidence::Absent, |index| {
            let buffer = &mut self.buffers[usize::from(index)];
            watch(&mut buffer.watchers, slot);
            Evidence::Bytes(buffer.bytes ^ buffer.unreported_xor)
        });
        for source in location.sources() {
            rebuilt = match (rebuilt, self.inspect(slot, source)) {
                (Evidence::Absent, evidence) => evidence,
                (Evidence::Bytes(sum), Evidence::Bytes(bytes)) => Evidence::Bytes(sum ^ bytes),
                _ => Evidence::Damaged,
            };
        }
        (direct, rebuilt)
    }

    fn inspect(&mut self, slot: u32, place: Frame) -> Evidence {
        let Some(link) = self.find_link(place.store) else {
            panic!("slot {slot} depends on a store that was removed: {place:?}");
        };
        if link.wiped {
            return Evidence::Damaged;
        }
        let Some(frame) = link.store.frame(place.slab, place.row) else {
            panic!("slot {slot} depends on a slab that is not leased: {place:?}");
        };
        watch(&mut frame.watchers, slot);
        match frame.damage {
            None => Evidence::Bytes(frame.bytes),
            Some(_) => Evidence::Damaged,
        }
    }

    /// Once all is quiet: the stores hold just the slabs that the pager counts, and no more.
    pub fn check_nothing_leaked(&mut self) {
        self.check_all();
        for id in self.store_ids() {
            let (counted, held) = (self.store_condition(id).slabs, self.store(id).held());
            assert_eq!(
                counted, held,
                "store {id} holds other slabs than the pager counts"
            );
        }
        assert_eq!(
            self.condition().waiting,
            0,
            "requests are counted as waiting"
        );
    }
}
