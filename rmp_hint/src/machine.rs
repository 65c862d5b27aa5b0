// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that the library asks of the kernel.

use rustix::mm;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// An address, in pages.
pub type Page = usize;
pub type Nanos = u64;

/// Looking at this many pages too many costs less than another system call.
const GAP: usize = 8;
const LONGEST_LOOK: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Advice {
    Fetch,
    PageOut,
}

/// The kernel, or a model of it.
pub trait Machine: Send + Sync {
    fn page_bits(&self) -> u32;
    fn now(&self) -> Nanos;
    /// Sets the lowest bit for each page that is in RAM. It fails if any is not mapped.
    fn look(&self, first: Page, marks: &mut [u8]) -> bool;
    fn advise_run(&self, first: Page, count: usize, advice: Advice);
}

impl dyn Machine {
    /// Memory that is not mapped counts as here, since there is nothing to fetch.
    pub fn is_here(&self, page: Page) -> bool {
        let mut mark = [0];
        !self.look(page, &mut mark) || mark[0] & 1 != 0
    }

    /// Tells `found` whether each page is here, with one call for each run of neighbours.
    pub fn survey(&self, pages: &[Page], mut found: impl FnMut(usize, bool)) {
        let (mut marks, mut start) = ([0; LONGEST_LOOK], 0);
        while let Some(&first) = pages.get(start) {
            let (mut low, mut high, mut end) = (first, first, start + 1);
            while let Some(&page) = pages.get(end).filter(|&&page| {
                page + GAP >= low
                    && page <= high + GAP
                    && page.max(high) - page.min(low) < LONGEST_LOOK
            }) {
                (low, high, end) = (low.min(page), high.max(page), end + 1);
            }
            let mapped = self.look(low, &mut marks[..=high - low]);
            for (index, &page) in (start..).zip(&pages[start..end]) {
                let here = if mapped {
                    marks[page - low] & 1 != 0
                } else {
                    self.is_here(page)
                };
                found(index, here);
            }
            start = end;
        }
    }

    /// Sorts the pages, so that neighbours travel together.
    pub fn advise(&self, pages: &mut [Page], advice: Advice) {
        pages.sort_unstable();
        for run in pages.chunk_by(|a, b| a + 1 == *b) {
            self.advise_run(run[0], run.len(), advice);
        }
    }
}

struct Linux {
    page_bits: u32,
    origin: Instant,
}

pub fn linux() -> Arc<dyn Machine> {
    Arc::new(Linux {
        page_bits: procfs::page_size().trailing_zeros(),
        origin: Instant::now(),
    })
}

impl Linux {
    fn address(&self, page: Page) -> *mut std::ffi::c_void {
        std::ptr::without_provenance_mut(page << self.page_bits)
    }
}

impl Machine for Linux {
    fn page_bits(&self) -> u32 {
        self.page_bits
    }

    fn now(&self) -> Nanos {
        self.origin.elapsed().as_nanos() as Nanos
    }

    fn look(&self, first: Page, marks: &mut [u8]) -> bool {
        let bytes = marks.len() << self.page_bits;
        // SAFETY: The kernel writes one byte for each page, and does not touch the pages.
        unsafe { libc::mincore(self.address(first), bytes, marks.as_mut_ptr()) == 0 }
    }

    fn advise_run(&self, first: Page, count: usize, advice: Advice) {
        let advice = match advice {
            Advice::Fetch => mm::Advice::WillNeed,
            Advice::PageOut => mm::Advice::LinuxPageOut,
        };
        // It fails on memory that is locked or not mapped, which needs no advice.
        // SAFETY: Neither advice changes what any memory holds.
        let _ = unsafe { mm::madvise(self.address(first), count << self.page_bits, advice) };
    }
}

/// A panic in one of the program's threads must not spread to the rest through a hint.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
