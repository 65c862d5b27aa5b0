// SPDX-License-Identifier: MIT OR GPL-2.0

//! A model of a kernel that swaps, for tests. It has a clock of its own, and evicts by LRU.

use crate::machine::{lock, Advice, Machine, Nanos, Page};
use crate::Span;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

pub const LATENCY: Nanos = 200_000;
/// The time for which a page occupies the link.
pub const TRANSFER: Nanos = 10_000;

#[derive(Default)]
pub struct Model {
    pub now: Nanos,
    pub capacity: usize,
    pub reads: u64,
    pub looks: u64,
    pub stalled: Nanos,
    /// When each page arrives, and its place in `by_age`.
    pages: HashMap<Page, (Nanos, u64)>,
    by_age: BTreeMap<u64, Page>,
    link_free_at: Nanos,
    serial: u64,
}

impl Model {
    fn drop_page(&mut self, page: Page) -> Option<Nanos> {
        let (arrival, age) = self.pages.remove(&page)?;
        self.by_age.remove(&age);
        Some(arrival)
    }

    fn bring(&mut self, page: Page) -> Nanos {
        let arrival = self.drop_page(page).unwrap_or_else(|| {
            self.reads += 1;
            self.link_free_at = self.link_free_at.max(self.now) + TRANSFER;
            self.link_free_at + LATENCY
        });
        while self.pages.len() >= self.capacity {
            self.drop_page(*self.by_age.values().next().unwrap());
        }
        self.serial += 1;
        self.pages.insert(page, (arrival, self.serial));
        self.by_age.insert(self.serial, page);
        arrival
    }

    /// The program touches a page, and then computes.
    pub fn touch(&mut self, page: Page, work: Nanos) {
        let wait = self.bring(page).saturating_sub(self.now);
        self.stalled += wait;
        self.now += wait + work;
    }
}

pub struct Simulated(Mutex<Model>);

impl Simulated {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Model {
            capacity,
            ..Model::default()
        })))
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        lock(&self.0)
    }
}

pub fn span(first: Page, count: usize) -> Span {
    Span {
        start: first << 12,
        bytes: count << 12,
    }
}

impl Machine for Simulated {
    fn page_bits(&self) -> u32 {
        12
    }

    fn now(&self) -> Nanos {
        self.model().now
    }

    fn look(&self, first: Page, marks: &mut [u8]) -> bool {
        let mut model = self.model();
        model.looks += 1;
        for (page, mark) in (first..).zip(marks) {
            *mark = model
                .pages
                .get(&page)
                .is_some_and(|page| page.0 <= model.now)
                .into();
        }
        true
    }

    fn advise_run(&self, first: Page, count: usize, advice: Advice) {
        let mut model = self.model();
        for page in first..first + count {
            if advice == Advice::PageOut {
                model.drop_page(page);
            } else if !model.pages.contains_key(&page) {
                model.bring(page);
            }
        }
    }
}
