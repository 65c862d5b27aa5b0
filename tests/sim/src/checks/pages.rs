// SPDX-License-Identifier: MIT OR GPL-2.0

//! Holds what the pager says of each page against the bytes that stores and buffers really hold.
//!
//! A page that has been checked watches the frames and the buffer that it depends on, so a step
//! that changes any of them has it checked again. Each step also checks one more page in turn.

use super::{model::Model, View};
use crate::page::Page;
use rmp_pager::{Kind, Location, Micros, Safety, StoreFrame, Survey, TICK};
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
struct Sighting {
    frame: Option<StoreFrame>,
    /// The pager knew of a way round that frame.
    had_redundancy: bool,
    /// That way led through an open group's buffer.
    in_buffer: bool,
    /// When it was protected, with no write in progress.
    protected_at: Option<Micros>,
}

pub(crate) struct Checker {
    pub model: Model,
    /// Slots that this step may have affected.
    pub affected: Vec<u32>,
    sightings: Vec<Sighting>,
    is_thorough: bool,
    steps: u64,
    /// Pages to which faults have destroyed every way, since that was last asked.
    doomed: u64,
}

impl Checker {
    pub fn new(pages: usize, is_thorough: bool) -> Self {
        Self {
            model: Model::new(pages),
            affected: Vec::new(),
            sightings: vec![Sighting::default(); pages],
            is_thorough,
            steps: 0,
            doomed: 0,
        }
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    pub fn take_doomed(&mut self) -> u64 {
        std::mem::take(&mut self.doomed)
    }

    pub fn check_step(&mut self, view: View) {
        self.steps += 1;
        let pages = u64::from(view.pages());
        if self.is_thorough || self.steps.is_multiple_of(STEPS_FOR_EACH_PAGE * pages) {
            return self.check_all(view);
        }
        self.check_slot(view, (self.steps % pages) as u32);
        while let Some(slot) = self.affected.pop() {
            self.check_slot(view, slot);
        }
    }

    /// Checks every page, the census, and the pager's own tables.
    pub fn check_all(&mut self, view: View) {
        self.affected.clear();
        if let Err(error) = view.pager.audit() {
            panic!("the pager's audit fails: {error}");
        }
        if view.truth.is_hostile {
            return;
        }
        let mut census = Census::default();
        for slot in 0..view.pages() {
            match self.check_slot(view, slot) {
                Some(Safety::Protected) => census.protected += 1,
                Some(Safety::DiskOnly) => census.disk_only += 1,
                Some(Safety::Unprotected) => census.unprotected += 1,
                Some(Safety::Unreachable) => census.unreachable += 1,
                Some(Safety::Lost) => census.lost += 1,
                None => {}
            }
        }
        assert_eq!(
            view.condition_from(Survey::new()).census,
            census,
            "the census miscounts the pages"
        );
    }

    /// After a fault, excuses the loss of those pages to which it has destroyed the last way.
    pub fn assess_damage(&mut self, view: View) {
        if view.truth.is_hostile {
            return;
        }
        for slot in 0..view.pages() {
            if let Some(location) = view.pager.locate(slot) {
                let (direct, rebuilt) = follow(view, slot, &location);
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
    pub fn pages_on_damage(view: View) -> usize {
        let pages = view.pages();
        let depends = |slot: &u32| {
            view.pager.locate(*slot).is_some_and(|location| {
                let (direct, rebuilt) = follow(view, *slot, &location);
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
        self.doomed += u64::from(news);
    }

    pub fn check_slot(&mut self, view: View, slot: u32) -> Option<Safety> {
        if view.truth.is_hostile {
            return None;
        }
        let before = std::mem::take(&mut self.sightings[slot as usize]);
        let Some(location) = view.pager.locate(slot) else {
            let may_be_empty = self
                .model
                .current(slot)
                .any(|version| version.contents.is_none());
            assert!(may_be_empty, "slot {slot} has been forgotten");
            return None;
        };
        let safety = location.safety;
        let (direct, rebuilt) = follow(view, slot, &location);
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
                    && !view.truth.settings.strict =>
            {
                self.doom(slot)
            }
            // Or a neighbour was being XORed in when its store was given up.
            (Evidence::Absent, Evidence::Absent)
                if before.in_buffer && view.now() < view.truth.trouble_at + 3 * TICK =>
            {
                self.doom(slot)
            }
            _ => assert!(
                self.model.current(slot).any(|version| version.doomed),
                "slot {slot} is lost though no fault destroyed it: {location:?}"
            ),
        }
        check_claim(view, slot, &location, [direct, rebuilt]);

        let safe = safety <= Safety::DiskOnly && view.truth.settings.policy != Policy::None;
        let settled = self.model.current(slot).count() == 1;
        if let Some(then) = before.protected_at.filter(|_| settled && !safe) {
            assert!(
                view.truth.trouble_at >= then || view.has_judged_since(then),
                "slot {slot} lost its protection without a fault: {location:?}\n{}",
                view.describe()
            );
        }
        self.sightings[slot as usize] = Sighting {
            frame: location.frame,
            in_buffer: location.buffer.is_some(),
            had_redundancy: rebuilt != Evidence::Absent,
            protected_at: (safe && settled).then_some(view.now()),
        };
        Some(safety)
    }
}

/// Checks that a page is as safe as the pager says.
fn check_claim(view: View, slot: u32, location: &Location, ways: [Evidence; 2]) {
    let store_of = |frame: StoreFrame| {
        let site = view
            .truth
            .sites
            .get(frame.store)
            .filter(|it| it.record.up)?;
        Some((site.store.kind, site.store.domain))
    };
    let home = location.frame.and_then(store_of);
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
                || (ways[1] != Evidence::Absent && location.sources().map(store_of).all(on_disk))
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
fn follow(view: View, slot: u32, location: &Location) -> (Evidence, Evidence) {
    let direct = location
        .frame
        .map_or(Evidence::Absent, |frame| inspect(view, slot, frame));
    let mut rebuilt = location.buffer.map_or(Evidence::Absent, |index| {
        Evidence::Bytes(view.truth.pages.watch(index, slot))
    });
    for source in location.sources() {
        rebuilt = match (rebuilt, inspect(view, slot, source)) {
            (Evidence::Absent, evidence) => evidence,
            (Evidence::Bytes(sum), Evidence::Bytes(bytes)) => Evidence::Bytes(sum ^ bytes),
            _ => Evidence::Damaged,
        };
    }
    (direct, rebuilt)
}

fn inspect(view: View, slot: u32, place: StoreFrame) -> Evidence {
    let Some(site) = view.truth.sites.get(place.store) else {
        panic!("slot {slot} depends on a store that was removed: {place:?}");
    };
    if site.record.wiped {
        return Evidence::Damaged;
    }
    let Some(slab) = site.store.frames.slab(place.slab) else {
        panic!("slot {slot} depends on a slab that is not leased: {place:?}");
    };
    (slab.watch(place.row, slot)).map_or(Evidence::Damaged, Evidence::Bytes)
}
