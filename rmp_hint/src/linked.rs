// SPDX-License-Identifier: MIT OR GPL-2.0

//! Linked data: fetch what can be reached from the object that the program is visiting.
//!
//! An object's references can only be read once it is here, so the library never waits for one. It
//! goes on from those that have arrived at the program's next visit.

use crate::error::{within, Error};
use crate::limits::{MAX_DEPTH, MOST_FOLLOWED, MOST_PAGES};
use crate::machine::{self, Advice, Machine, Page};
use crate::tables::PageMap;
use crate::thrift::{self, Thrift};
use crate::{Report, Span};
use std::collections::VecDeque;
use std::sync::Arc;

/// A page counts as unused once this many have been fetched after it.
const UNUSED_AFTER: u64 = 256;
/// Pages that are remembered as having been here, and the fetches and visits for which that is believed.
const SIGHTINGS: usize = 1024;
const TRUST: (u64, u64) = (32, 256);
/// Visits between looks at the clock during a rest.
const DOZE: u32 = 256;

/// How much of the link a structure's prefetches may take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    /// At most 4 objects are on their way, so a fault never waits behind many.
    Low,
    /// At most 64 are.
    #[default]
    High,
}

/// When a page was last known to be here.
#[derive(Clone, Copy)]
struct Sighting {
    page: Page,
    issued: u64,
    visits: u64,
}

type References<'a, O> = dyn FnMut(O, &mut Vec<O>) + 'a;

/// One linked structure. `O` names an object: it is a reference, or a [`Span`].
///
/// ```
/// struct Node(u64, Vec<Node>);
///
/// let root = Node(1, vec![Node(2, vec![]), Node(3, vec![])]);
/// let mut linked = rmp_hint::Linked::new(3, |node: &Node, found| found.extend(&node.1))?;
/// let (mut stack, mut sum) = (vec![&root], 0);
/// while let Some(node) = stack.pop() {
///     linked.visit(node);
///     sum += node.0;
///     stack.extend(&node.1);
/// }
/// assert_eq!(sum, 6);
/// # Ok::<(), rmp_hint::Error>(())
/// ```
pub struct Linked<'a, O> {
    machine: Arc<dyn Machine>,
    page_bits: u32,
    references: Box<References<'a, O>>,
    priority: Priority,
    thrift: Thrift,
    /// Visits to ignore, and those that were not.
    dozing: u32,
    visits: u64,
    /// Objects on their way, and those to go on from, each with the depth that is left below it.
    coming: VecDeque<(O, u8)>,
    frontier: VecDeque<(O, u8)>,
    /// The serial number of each fetched page that is yet to be needed, and the same by age.
    unneeded: PageMap<u64>,
    by_age: VecDeque<(Page, u64)>,
    /// The last serial number that was found harmful, and that had been issued at the last wait.
    blamed: u64,
    waited: u64,
    sightings: Vec<Sighting>,
    found: Vec<O>,
    to_fetch: Vec<Page>,
    report: Report,
}

impl<'a, O: Copy + Into<Span>> Linked<'a, O> {
    /// Fetches up to `depth` references ahead. `references` adds an object's to the list, in the
    /// order in which the program is likely to visit them, and should touch no other object.
    pub fn new(depth: u8, references: impl FnMut(O, &mut Vec<O>) + 'a) -> Result<Self, Error> {
        Self::on(machine::linux(), depth, Box::new(references))
    }

    fn on(
        machine: Arc<dyn Machine>,
        depth: u8,
        references: Box<References<'a, O>>,
    ) -> Result<Self, Error> {
        let mut linked = Self {
            page_bits: machine.page_bits(),
            machine,
            references,
            priority: Priority::default(),
            thrift: Thrift::new(0, 0),
            dozing: 0,
            visits: 0,
            coming: VecDeque::new(),
            frontier: VecDeque::new(),
            unneeded: PageMap::default(),
            by_age: VecDeque::new(),
            blamed: 0,
            waited: 0,
            sightings: vec![
                Sighting {
                    page: Page::MAX,
                    issued: 0,
                    visits: 0
                };
                SIGHTINGS
            ],
            found: Vec::new(),
            to_fetch: Vec::new(),
            report: Report::default(),
        };
        linked.begin_phase(depth, Priority::default())?;
        Ok(linked)
    }

    /// Changes the depth and priority, ends any back-off, and lets go of every object.
    pub fn begin_phase(&mut self, depth: u8, priority: Priority) -> Result<(), Error> {
        within("the depth", depth.into(), 0, MAX_DEPTH.into())?;
        (self.priority, self.dozing) = (priority, 0);
        self.thrift = Thrift::new(depth, self.machine.now());
        self.forget();
        Ok(())
    }

    /// Lets go of every object, so that `references` is called for none that is about to be freed.
    pub fn forget(&mut self) {
        self.coming.clear();
    }

    /// Says that the program is about to touch an object.
    #[inline]
    pub fn visit(&mut self, object: O) {
        match self.dozing.checked_sub(1) {
            Some(left) => self.dozing = left,
            None => self.follow(object),
        }
    }

    /// The depth in force, which back-off may have lowered.
    pub fn depth(&self) -> u8 {
        self.thrift.depth
    }

    /// The counts so far.
    pub fn report(&self) -> Report {
        self.report
    }

    /// The last counts. Prefetches that have not been needed count as unused.
    pub fn finish(mut self) -> Report {
        self.expire(u64::MAX);
        self.report
    }

    fn pages(&self, object: O) -> impl Iterator<Item = Page> {
        object.into().pages(self.page_bits).take(MOST_PAGES)
    }

    #[inline(never)]
    fn follow(&mut self, object: O) {
        self.thrift.review(|| self.machine.now());
        if self.thrift.depth == 0 {
            self.dozing = DOZE;
            self.forget();
            return self.expire(u64::MAX);
        }
        self.visits += 1;
        self.pages(object).for_each(|page| self.score(page));
        // This waits for the object, as the program was about to. Others arrive meanwhile.
        self.frontier.clear();
        self.expand(object, self.thrift.depth);
        while let Some(&(object, depth)) = self.coming.front() {
            if !self
                .pages(object)
                .all(|page| self.is_here(page) || !self.unneeded.contains_key(&page))
            {
                break;
            }
            self.coming.pop_front();
            if depth > 0 {
                self.frontier
                    .push_back((object, depth.min(self.thrift.depth)));
            }
        }
        for _ in 0..MOST_FOLLOWED {
            match self
                .frontier
                .pop_front()
                .filter(|_| !self.thrift.is_spent())
            {
                Some((object, depth)) => self.consider(object, depth),
                None => break,
            }
        }
        self.machine.advise(&mut self.to_fetch, Advice::Fetch);
        self.to_fetch.clear();
        self.expire(self.report.issued.saturating_sub(UNUSED_AFTER));
    }

    fn expand(&mut self, object: O, depth: u8) {
        (self.references)(object, &mut self.found);
        let room = MOST_FOLLOWED.saturating_sub(self.frontier.len());
        self.thrift
            .book(thrift::FOLLOW * (1 + self.found.len().min(room) as i32));
        let found = self.found.drain(..).take(room);
        self.frontier
            .extend(found.map(|object| (object, depth - 1)));
    }

    /// Goes on from an object that is here, or fetches one that is not.
    fn consider(&mut self, object: O, depth: u8) {
        let most = match self.priority {
            Priority::Low => 4,
            Priority::High => 64,
        };
        let (issued, mut all_here) = (self.report.issued, true);
        for page in self.pages(object) {
            let is_fetched = self.unneeded.contains_key(&page);
            // One that is on its way is looked at when its turn comes.
            if self.is_trusted(page) || (!is_fetched && self.is_here(page)) {
                continue;
            }
            all_here = false;
            if !is_fetched && self.coming.len() < most {
                self.report.issued += 1;
                self.thrift.book(thrift::FETCH);
                self.to_fetch.push(page);
                self.unneeded.insert(page, self.report.issued);
                self.by_age.push_back((page, self.report.issued));
            }
        }
        if self.report.issued > issued {
            self.coming.push_back((object, depth));
        } else if all_here && depth > 0 {
            self.expand(object, depth);
        }
    }

    fn is_trusted(&self, page: Page) -> bool {
        let seen = self.sightings[page % SIGHTINGS];
        seen.page == page
            && self.report.issued <= seen.issued + TRUST.0
            && self.visits <= seen.visits + TRUST.1
    }

    fn sight(&mut self, page: Page) {
        self.sightings[page % SIGHTINGS] = Sighting {
            page,
            issued: self.report.issued,
            visits: self.visits,
        };
    }

    fn is_here(&mut self, page: Page) -> bool {
        if self.is_trusted(page) {
            return true;
        }
        self.thrift.book(thrift::LOOK);
        let here = self.machine.is_here(page);
        if here {
            self.sight(page);
        }
        here
    }

    /// The program needs a page now.
    fn score(&mut self, page: Page) {
        let (seen, fetched) = (
            self.sightings[page % SIGHTINGS],
            self.unneeded.remove(&page),
        );
        let has_been_here = seen.page == page && seen.issued >= fetched.unwrap_or(0);
        let newest = self
            .by_age
            .back()
            .filter(|(page, _)| self.unneeded.contains_key(page));
        let suspect = newest
            .map(|newest| newest.1)
            .filter(|&serial| has_been_here && serial > seen.issued.max(self.blamed));
        let here = (fetched.is_none() && suspect.is_none()) || self.is_here(page);
        if let Some(serial) = suspect.filter(|_| !here) {
            (self.blamed, self.report.harmful) = (serial, self.report.harmful + 1);
        }
        if let Some(serial) = fetched {
            let (count, earning) = match (here, has_been_here) {
                (true, _) => (&mut self.report.used, thrift::USEFUL),
                (false, false) if serial <= self.waited => (&mut self.report.late, thrift::USEFUL),
                (false, false) => (&mut self.report.late, thrift::ALONE),
                (false, true) => (&mut self.report.unused, 0),
            };
            *count += 1;
            self.thrift.book(earning);
        }
        if !here {
            self.waited = self.report.issued;
        }
        self.sight(page);
    }

    /// Gives up on the fetches up to this serial number.
    fn expire(&mut self, last: u64) {
        while let Some((page, serial)) = self.by_age.pop_front_if(|oldest| oldest.1 <= last) {
            if self.unneeded.get(&page) == Some(&serial) {
                self.unneeded.remove(&page);
                self.report.unused += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests;
