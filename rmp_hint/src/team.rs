// SPDX-License-Identifier: MIT OR GPL-2.0

//! Threads that share data: one run records their accesses, and later runs fetch ahead of them.

mod crew;

use crate::error::{within, Error};
use crate::limits::MAX_PHASES;
use crate::machine::{self, lock, Machine};
use crate::profile::{Profile, Regions, Trace};
use crate::scorer::Scorer;
use crate::{Report, Span};
use crew::Crew;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};

/// A smaller cluster does not repay a thread.
const LEAST_HELPED: usize = 3;

/// Who fetches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Helpers {
    /// A cluster of three or more has a helper thread, and other threads fetch for themselves.
    #[default]
    Clustered,
    /// Every thread fetches for itself, and none ever waits for another.
    Independent,
}

/// Threads that share a helper in one phase.
struct Cluster {
    threads: Vec<usize>,
    /// How often each has begun the phase, and the crew for the most of those times.
    rounds: Vec<u64>,
    crew: Option<Arc<Crew>>,
}

enum Mode {
    Profiling(Regions, Mutex<Profile>),
    Guided(Arc<Scorer>, Mutex<Vec<Vec<Cluster>>>),
}

/// Threads that work on the same regions of memory, in phases.
///
/// ```
/// use rmp_hint::{Helpers, Sliced, Span, Team, DEFAULT_SLICES};
///
/// let rows = vec![[1u8; 4096]; 100];
/// let work = |team: &Team| {
///     std::thread::scope(|scope| {
///         for thread in 0..4 {
///             let phase = team.phase(thread, 0, rows.len()).unwrap();
///             let rows = rows.iter().sliced(phase, |row| [Span::of(*row)]);
///             scope.spawn(|| assert_eq!(rows.map(|row| row[0]).sum::<u8>(), 100));
///         }
///     })
/// };
/// let regions = [Span::of(&rows[..])];
/// let profiling = Team::profiling(&regions, 4, DEFAULT_SLICES)?;
/// work(&profiling);
/// assert_eq!(profiling.profile().clusters(0), [[0, 1, 2, 3]]);
/// work(&Team::guided(&regions, profiling.profile(), Helpers::Clustered)?);
/// # Ok::<(), rmp_hint::Error>(())
/// ```
pub struct Team {
    mode: Mode,
    threads: usize,
    slices: usize,
}

impl Team {
    /// A team that records which pages of the regions its threads touch, and fetches nothing.
    pub fn profiling(regions: &[Span], threads: usize, slices: usize) -> Result<Self, Error> {
        let regions = Regions::new(regions, machine::linux().page_bits())?;
        let profile = Mutex::new(Profile::new(&regions, threads, slices)?);
        Ok(Self {
            mode: Mode::Profiling(regions, profile),
            threads,
            slices,
        })
    }

    /// A team that fetches by a profile. The regions must be as long as then, but may be elsewhere.
    pub fn guided(regions: &[Span], profile: Profile, helpers: Helpers) -> Result<Self, Error> {
        Self::on(machine::linux(), regions, profile, helpers)
    }

    fn on(
        machine: Arc<dyn Machine>,
        regions: &[Span],
        profile: Profile,
        helpers: Helpers,
    ) -> Result<Self, Error> {
        let regions = Regions::new(regions, machine.page_bits())?;
        profile.check_fit(&regions)?;
        let helped = |phase| {
            let clusters = profile.clusters(phase).into_iter();
            clusters
                .filter(|threads| threads.len() >= LEAST_HELPED)
                .map(|threads| Cluster {
                    rounds: vec![0; threads.len()],
                    threads,
                    crew: None,
                })
                .collect()
        };
        let clusters = match helpers {
            Helpers::Clustered => (0..profile.phases()).map(helped).collect(),
            Helpers::Independent => Vec::new(),
        };
        let (threads, slices) = (profile.threads(), profile.slices());
        let scorer = Arc::new(Scorer::new(machine, regions, profile));
        Ok(Self {
            mode: Mode::Guided(scorer, Mutex::new(clusters)),
            threads,
            slices,
        })
    }

    /// Begins a thread's part in a phase, which is a loop of so many iterations. Threads and phases
    /// are numbered from 0. A phase may be repeated, and its last time is the one recorded.
    pub fn phase(
        &self,
        thread: usize,
        phase: usize,
        iterations: usize,
    ) -> Result<Phase<'_>, Error> {
        within("a thread's number", thread, 0, self.threads - 1)?;
        within("a phase's number", phase, 0, MAX_PHASES - 1)?;
        Ok(Phase {
            team: self,
            thread,
            phase,
            iterations: iterations.max(1),
            slice: None,
            bounds: 0..0,
            slice_pages: 0,
            crew: None,
            fetched: 0,
            trace: Trace::new(),
            touched: HashSet::new(),
        })
    }

    /// What has been recorded of the phases that have ended, or the profile that guides the team.
    pub fn profile(&self) -> Profile {
        match &self.mode {
            Mode::Profiling(_, profile) => lock(profile).clone(),
            Mode::Guided(scorer, _) => scorer.profile.clone(),
        }
    }

    /// The counts so far.
    pub fn report(&self) -> Report {
        match &self.mode {
            Mode::Profiling(..) => Report::default(),
            Mode::Guided(scorer, _) => scorer.report(),
        }
    }

    /// The last counts. Prefetches that have not been needed count as unused.
    pub fn finish(self) -> Report {
        let report = self.report();
        Report {
            unused: report.issued - report.used - report.late,
            ..report
        }
    }
}

/// One thread's part in one phase, which ends when this is dropped.
pub struct Phase<'a> {
    team: &'a Team,
    thread: usize,
    phase: usize,
    iterations: usize,
    /// The slice that it is in, and that slice's iterations and pages.
    slice: Option<usize>,
    bounds: std::ops::Range<usize>,
    slice_pages: usize,
    /// Its crew and its place there, or else the slices that it has fetched for itself.
    crew: Option<(Arc<Crew>, usize)>,
    fetched: usize,
    /// What it has recorded, and the pages of the present slice in that.
    trace: Trace,
    touched: HashSet<u32>,
}

impl Phase<'_> {
    /// Says that an iteration is about to start. At a new slice, this may wait for the cluster.
    pub fn reach(&mut self, iteration: usize) {
        let iteration = iteration.min(self.iterations - 1);
        if iteration >= self.bounds.end {
            let (slices, iterations) = (self.team.slices as u128, self.iterations as u128);
            let slice = iteration as u128 * slices / iterations;
            self.bounds = iteration..((slice + 1) * iterations).div_ceil(slices) as usize;
            self.enter(slice as usize);
        }
        if let Mode::Guided(scorer, _) = &self.team.mode {
            let done = iteration
                .saturating_sub(self.bounds.start)
                .saturating_mul(self.slice_pages);
            scorer.advance(self.thread, done / self.bounds.len());
        }
    }

    /// Whether [`Phase::touch`] has any effect.
    pub fn is_profiling(&self) -> bool {
        matches!(self.team.mode, Mode::Profiling(..))
    }

    /// Records that the present iteration touches some memory.
    pub fn touch(&mut self, span: impl Into<Span>) {
        if let Mode::Profiling(regions, _) = &self.team.mode {
            let slice = self.slice.unwrap_or(0);
            self.trace.resize_with(slice + 1, Vec::new);
            self.trace[slice].extend(
                regions
                    .numbers(span.into())
                    .filter(|&page| self.touched.insert(page)),
            );
        }
    }

    fn enter(&mut self, slice: usize) {
        let is_first = self.slice.replace(slice).is_none();
        let Mode::Guided(scorer, clusters) = &self.team.mode else {
            return self.touched.clear();
        };
        if is_first {
            self.crew = lock(clusters)
                .get_mut(self.phase)
                .and_then(|clusters| self.join(scorer, clusters));
        }
        scorer.leave(self.thread);
        if let Some((crew, member)) = self
            .crew
            .take_if(|(crew, member)| !crew.reach(*member, slice))
        {
            crew.leave(member);
        }
        self.slice_pages = scorer.profile.pages(self.phase, self.thread, slice).len();
        if self.crew.is_none() && self.fetched <= slice {
            scorer.fetch(self.phase, &[self.thread], slice);
        }
        scorer.enter(self.phase, self.thread, slice);
        if self.crew.is_none() {
            scorer.fetch(self.phase, &[self.thread], slice + 1);
            self.fetched = slice + 2;
        }
    }

    fn join(&self, scorer: &Arc<Scorer>, clusters: &mut [Cluster]) -> Option<(Arc<Crew>, usize)> {
        let (member, cluster) = clusters.iter_mut().find_map(|cluster| {
            Some((
                cluster
                    .threads
                    .iter()
                    .position(|&thread| thread == self.thread)?,
                cluster,
            ))
        })?;
        let newest = *cluster.rounds.iter().max()?;
        cluster.rounds[member] += 1;
        if cluster.rounds[member] > newest {
            cluster.crew = Crew::start(scorer.clone(), self.phase, cluster.threads.clone());
        }
        let crew = cluster
            .crew
            .clone()
            .filter(|_| cluster.rounds[member] >= newest)?;
        Some((crew, member))
    }
}

impl Drop for Phase<'_> {
    fn drop(&mut self) {
        match &self.team.mode {
            Mode::Profiling(_, profile) => {
                lock(profile).record(self.phase, self.thread, std::mem::take(&mut self.trace))
            }
            Mode::Guided(scorer, _) => scorer.leave(self.thread),
        }
        if let Some((crew, member)) = self.crew.take() {
            crew.leave(member);
        }
    }
}

/// Cuts a loop into slices.
pub trait Sliced: Iterator + Sized {
    /// Makes each item an iteration of a phase, which ends with the last. `touches` names the memory
    /// that the loop's body touches for an item, and is called only while profiling.
    fn sliced<S>(
        self,
        phase: Phase<'_>,
        mut touches: impl FnMut(&Self::Item) -> S,
    ) -> impl Iterator<Item = Self::Item>
    where
        S: IntoIterator<Item = Span>,
    {
        let (mut items, mut phase) = (self.enumerate(), Some(phase));
        std::iter::from_fn(move || {
            let Some((iteration, item)) = items.next() else {
                phase = None;
                return None;
            };
            if let Some(phase) = &mut phase {
                phase.reach(iteration);
                if phase.is_profiling() {
                    touches(&item)
                        .into_iter()
                        .for_each(|span| phase.touch(span));
                }
            }
            Some(item)
        })
    }
}

impl<I: Iterator> Sliced for I {}

#[cfg(test)]
mod tests;
