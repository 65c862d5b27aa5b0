// SPDX-License-Identifier: MIT OR GPL-2.0

//! Threads that share data.

use crate::page::{self, shuffled, Page};
use crate::trial::Trial;
use anyhow::{ensure, Result};
use rmp_hint::{Helpers, Sliced, Span, Team, DEFAULT_SLICES};
use std::sync::Barrier;

const THREADS: usize = 8;
/// In each phase, the groups of threads that share pages.
const PHASES: [&[&[usize]]; 4] = [
    &[&[0, 1, 2, 3, 4, 5, 6, 7]],
    &[&[0, 1, 2, 3], &[4, 5, 6, 7]],
    &[&[0, 2, 4, 6, 7], &[1, 3, 5]],
    &[&[0], &[1, 2, 3, 4, 5, 6], &[7]],
];
/// A thread's pages come in rows of this many. The last of each is its own, and the rest its group's.
const ROW: usize = 16;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Hints {
    Independent,
    Clustered,
}

#[derive(clap::Args)]
pub struct Options {
    /// Profile the threads, and have pages fetched in this way
    #[arg(long, value_enum)]
    hints: Option<Hints>,
}

/// For each thread and phase, the pages to visit. Each phase deals all pages out anew.
fn deal(pages: usize) -> Vec<Vec<Vec<u32>>> {
    let (mut rng, mut visits) = (fastrand::Rng::with_seed(1), vec![Vec::new(); THREADS]);
    for groups in PHASES {
        let order = shuffled(pages, &mut rng);
        for (group, part) in groups.iter().zip(order.chunks(pages / groups.len())) {
            for (place, &thread) in group.iter().enumerate() {
                let rows = part.chunks_exact(ROW - 1 + group.len());
                let own = rows.flat_map(|row| row[..ROW - 1].iter().chain([&row[ROW - 1 + place]]));
                visits[thread].push(own.copied().collect());
            }
        }
    }
    visits
}

fn work(pages: &[Page], visits: &[Vec<Vec<u32>>], team: Option<&Team>) -> Result<()> {
    let barrier = Barrier::new(THREADS);
    let member = |thread: usize| {
        // Threads differ in speed, as real ones do: they check each page from one to four times.
        let is_right =
            |&number: &u32| (0..=thread % 4).all(|_| pages[number as usize].0.is(number.into()));
        let mut all_right = true;
        for (phase, numbers) in visits[thread].iter().enumerate() {
            all_right &= match team.map(|team| team.phase(thread, phase, numbers.len())) {
                Some(Ok(phase)) => (numbers.iter())
                    .sliced(phase, |&&number| [Span::of(&pages[number as usize])])
                    .all(is_right),
                Some(Err(_)) => false,
                None => numbers.iter().all(is_right),
            };
            barrier.wait();
        }
        all_right
    };
    std::thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..THREADS).map(|thread| scope.spawn(move || member(thread))));
        for (number, thread) in threads.into_iter().enumerate() {
            ensure!(
                thread.join().unwrap_or(false),
                "thread {number} has found a wrong page"
            );
        }
        Ok(())
    })
}

pub fn run(trial: &Trial, options: &Options) -> Result<()> {
    let mut pages = page::array(trial.bytes);
    let (visits, regions) = (deal(pages.len()), [Span::of(&pages[..])]);
    let Some(hints) = options.hints else {
        return trial.time(&mut pages, |pages| {
            work(pages, &visits, None).map(|()| Default::default())
        });
    };
    let profiling = Team::profiling(&regions, THREADS, DEFAULT_SLICES)?;
    work(&pages, &visits, Some(&profiling))?;
    let profile = profiling.profile();
    drop(profiling);
    for (phase, groups) in PHASES.into_iter().enumerate() {
        let clusters = profile.clusters(phase);
        ensure!(
            clusters == groups,
            "phase {phase} has the clusters {clusters:?}"
        );
    }
    trial.time(&mut pages, |pages| {
        let helpers = match hints {
            Hints::Independent => Helpers::Independent,
            Hints::Clustered => Helpers::Clustered,
        };
        let team = Team::guided(&regions, profile, helpers)?;
        work(pages, &visits, Some(&team))?;
        Ok(team.finish())
    })
}
