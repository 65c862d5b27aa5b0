// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fetches slices for a team, and keeps count of what becomes of their pages.

use crate::machine::{lock, Advice, Machine, Page};
use crate::profile::{Profile, Regions};
use crate::Report;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Pages that are asked for together. Their order is kept only from one such batch to the next.
const BATCH: usize = 64;

#[derive(Clone, Copy, Default)]
struct Marks {
    /// It has been fetched, and not yet needed.
    awaited: bool,
    /// It was here at the last look.
    seen: bool,
}

/// How many of its slice's pages a thread is done with. Each has a cache line to itself.
#[derive(Default)]
#[repr(align(64))]
struct Progress(AtomicUsize);

struct Books {
    marks: Vec<Marks>,
    /// The phase and slice that each thread is in.
    places: Vec<Option<(usize, usize)>>,
    report: Report,
}

pub struct Scorer {
    machine: Arc<dyn Machine>,
    regions: Regions,
    pub profile: Profile,
    progress: Vec<Progress>,
    books: Mutex<Books>,
}

impl Scorer {
    pub fn new(machine: Arc<dyn Machine>, regions: Regions, profile: Profile) -> Self {
        let books = Books {
            marks: vec![Marks::default(); regions.count()],
            places: vec![None; profile.threads()],
            report: Report::default(),
        };
        let progress = (0..profile.threads())
            .map(|_| Progress::default())
            .collect();
        Self {
            machine,
            regions,
            profile,
            progress,
            books: Mutex::new(books),
        }
    }

    pub fn report(&self) -> Report {
        lock(&self.books).report
    }

    fn addresses(&self, pages: &[u32]) -> Vec<Page> {
        pages
            .iter()
            .map(|&page| self.regions.address(page))
            .collect()
    }

    fn survey(&self, pages: &[u32], mut found: impl FnMut(u32, bool, &mut Marks, &mut Report)) {
        let Books { marks, report, .. } = &mut *lock(&self.books);
        self.machine.survey(&self.addresses(pages), |index, here| {
            let marks = &mut marks[pages[index] as usize];
            found(pages[index], here, marks, report);
            marks.seen = here;
        });
    }

    /// Fetches those pages of some threads' slice that are not here, soonest first.
    pub fn fetch(&self, phase: usize, threads: &[usize], slice: usize) {
        let mut pages = Vec::new();
        for &thread in threads {
            let own = self.profile.pages(phase, thread, slice);
            pages.extend(
                (0u64..)
                    .zip(own)
                    .map(|(index, &page)| (page, (index << 32) / own.len() as u64)),
            );
        }
        pages.sort_unstable();
        pages.dedup_by_key(|page| page.0);
        pages.sort_by_key(|page| page.1);
        let pages: Vec<_> = pages.into_iter().map(|page| page.0).collect();
        let mut fetched = 0;
        for batch in pages.chunks(BATCH) {
            let mut missing = Vec::new();
            self.survey(batch, |page, here, marks, report| {
                if !here {
                    report.issued += 1;
                    report.unused += u64::from(std::mem::replace(&mut marks.awaited, true));
                    missing.push(self.regions.address(page));
                }
            });
            self.machine.advise(&mut missing, Advice::Fetch);
            fetched += missing.len() as u64;
        }
        if fetched > 0 {
            self.count_harm(fetched);
        }
    }

    /// Looks for pages that threads still need in their present slices, and that have just gone.
    fn count_harm(&self, mut suspects: u64) {
        let mut needed = Vec::new();
        for (thread, place) in lock(&self.books).places.iter().enumerate() {
            let pages = place.map_or(&[][..], |(phase, slice)| {
                self.profile.pages(phase, thread, slice)
            });
            needed.extend(pages.iter().skip(self.progress[thread].0.load(Relaxed)));
        }
        needed.sort_unstable();
        needed.dedup();
        self.survey(&needed, |_, here, marks, report| {
            if marks.seen && !here && suspects > 0 {
                (report.harmful, suspects) = (report.harmful + 1, suspects - 1);
            }
        });
    }

    /// A thread starts on a slice, and so needs its pages.
    pub fn enter(&self, phase: usize, thread: usize, slice: usize) {
        let mut books = lock(&self.books);
        books.places[thread] = Some((phase, slice));
        self.advance(thread, 0);
        let pages = self.profile.pages(phase, thread, slice).iter().copied();
        let awaited: Vec<_> = pages
            .filter(|&page| books.marks[page as usize].awaited)
            .collect();
        drop(books);
        self.survey(&awaited, |_, here, marks, report| {
            *match (here, marks.seen) {
                (true, _) => &mut report.used,
                (false, false) => &mut report.late,
                (false, true) => &mut report.unused,
            } += u64::from(std::mem::take(&mut marks.awaited));
        });
    }

    pub fn advance(&self, thread: usize, pages_done: usize) {
        self.progress[thread].0.store(pages_done, Relaxed);
    }

    pub fn leave(&self, thread: usize) {
        lock(&self.books).places[thread] = None;
    }
}
