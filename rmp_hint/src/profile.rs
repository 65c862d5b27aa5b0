// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which pages each thread touches in each phase, and so which threads belong together.

use crate::error::{within, Error};
use crate::limits::{MAX_PHASES, MAX_SLICES, MAX_THREADS};
use crate::machine::Page;
use crate::Span;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;

/// The slices in a phase, for programs with no reason to choose.
pub const DEFAULT_SLICES: usize = 10;

const SCHEMA: u32 = 1;
const SHARED_PERCENT: usize = 80;

/// One thread's part in a phase: for each slice, the numbers of its pages in order of first use.
pub(crate) type Trace = Vec<Vec<u32>>;

/// The memory that a team works on. Its pages are numbered through, so that a profile holds
/// wherever the next run finds them.
pub(crate) struct Regions {
    page_bits: u32,
    spans: Vec<Span>,
    /// The number of each region's first page, and then the count of all.
    firsts: Vec<usize>,
}

impl Regions {
    pub fn new(spans: &[Span], page_bits: u32) -> Result<Self, Error> {
        let (mut firsts, mut count) = (vec![0], 0);
        for span in spans {
            // One more allows for any alignment.
            count += span.bytes.div_ceil(1 << page_bits) + 1;
            within("the pages of a team's regions", count, 0, u32::MAX as usize)?;
            firsts.push(count);
        }
        Ok(Self {
            page_bits,
            spans: spans.to_vec(),
            firsts,
        })
    }

    pub fn count(&self) -> usize {
        self.firsts[self.spans.len()]
    }

    /// The pages of a span that lie within regions.
    pub fn numbers(&self, span: Span) -> impl Iterator<Item = u32> + '_ {
        let pages = span.pages(self.page_bits);
        self.spans
            .iter()
            .zip(&self.firsts)
            .flat_map(move |(region, first)| {
                let region = region.pages(self.page_bits);
                let shared = pages.start.max(region.start)..pages.end.min(region.end);
                shared.map(move |page| (first + page - region.start) as u32)
            })
    }

    pub fn address(&self, number: u32) -> Page {
        let region = self
            .firsts
            .partition_point(|&first| first <= number as usize)
            - 1;
        (self.spans[region].start >> self.page_bits) + number as usize - self.firsts[region]
    }

    fn sizes(&self) -> Vec<usize> {
        self.spans.iter().map(|span| span.bytes).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Contents {
    schema: u32,
    page_bytes: usize,
    region_bytes: Vec<usize>,
    threads: usize,
    slices: usize,
    /// By phase, then by thread. Both lists may stop short.
    phases: Vec<Vec<Trace>>,
}

/// What a profiling run has recorded. It displays as JSON, and parses from that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile(Contents);

impl Profile {
    pub(crate) fn new(regions: &Regions, threads: usize, slices: usize) -> Result<Self, Error> {
        within("a team's threads", threads, 1, MAX_THREADS)?;
        within("a phase's slices", slices, 1, MAX_SLICES)?;
        Ok(Self(Contents {
            schema: SCHEMA,
            page_bytes: 1 << regions.page_bits,
            region_bytes: regions.sizes(),
            threads,
            slices,
            phases: Vec::new(),
        }))
    }

    pub(crate) fn threads(&self) -> usize {
        self.0.threads
    }

    pub(crate) fn slices(&self) -> usize {
        self.0.slices
    }

    pub(crate) fn phases(&self) -> usize {
        self.0.phases.len()
    }

    pub(crate) fn record(&mut self, phase: usize, thread: usize, trace: Trace) {
        let phases = &mut self.0.phases;
        phases.resize_with(phases.len().max(phase + 1), Vec::new);
        phases[phase].resize_with(self.0.threads, Vec::new);
        phases[phase][thread] = trace;
    }

    pub(crate) fn pages(&self, phase: usize, thread: usize, slice: usize) -> &[u32] {
        let pages = self
            .0
            .phases
            .get(phase)
            .and_then(|traces| traces.get(thread)?.get(slice));
        pages.map_or(&[], Vec::as_slice)
    }

    pub(crate) fn check_fit(&self, regions: &Regions) -> Result<(), Error> {
        let Contents {
            page_bytes,
            region_bytes,
            phases,
            ..
        } = &self.0;
        let mut numbers = phases.iter().flatten().flatten().flatten();
        let why = if *page_bytes != 1 << regions.page_bits {
            format!("it was recorded with pages of {page_bytes} bytes")
        } else if *region_bytes != regions.sizes() {
            format!(
                "it was recorded with regions of {region_bytes:?} bytes, not {:?}",
                regions.sizes()
            )
        } else if let Some(number) = numbers.find(|&&number| number as usize >= regions.count()) {
            format!("its page {number} lies outside the regions")
        } else {
            return Ok(());
        };
        Err(Error::BadProfile(why))
    }

    /// The threads that take part in a phase, in clusters. At least 80% of each thread's pages are
    /// touched by every thread of its cluster.
    pub fn clusters(&self, phase: usize) -> Vec<Vec<usize>> {
        // Each has its threads, the pages that all of them touch, and the most that any one does.
        let mut clusters: Vec<(Vec<usize>, HashSet<u32>, usize)> = Vec::new();
        for (thread, trace) in self.0.phases.get(phase).into_iter().flatten().enumerate() {
            let pages: HashSet<u32> = trace.iter().flatten().copied().collect();
            let fitting = clusters.iter_mut().find(|(_, common, most)| {
                common.intersection(&pages).count() * 100 >= SHARED_PERCENT * pages.len().max(*most)
            });
            match fitting {
                Some((threads, common, most)) => {
                    threads.push(thread);
                    common.retain(|page| pages.contains(page));
                    *most = pages.len().max(*most);
                }
                None if pages.is_empty() => {}
                None => {
                    let most = pages.len();
                    clusters.push((vec![thread], pages, most));
                }
            }
        }
        clusters.into_iter().map(|cluster| cluster.0).collect()
    }
}

impl std::fmt::Display for Profile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&serde_json::to_string(&self.0).map_err(|_| std::fmt::Error)?)
    }
}

impl std::str::FromStr for Profile {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let contents: Contents = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::BadProfile(error.to_string()))?;
        if contents.schema != SCHEMA {
            return Err(Error::BadProfile(format!(
                "its schema is {}, not {SCHEMA}",
                contents.schema
            )));
        }
        within("a profile's threads", contents.threads, 1, MAX_THREADS)?;
        within("a profile's slices", contents.slices, 1, MAX_SLICES)?;
        within("a profile's phases", contents.phases.len(), 0, MAX_PHASES)?;
        for traces in &contents.phases {
            within("the threads in a phase", traces.len(), 0, contents.threads)?;
        }
        Ok(Self(contents))
    }
}
