// SPDX-License-Identifier: MIT OR GPL-2.0

//! Disclosed accesses.

use crate::page::{self, shuffled, Payload};
use crate::trial::Trial;
use anyhow::{ensure, Result};
use rmp_hint::Plan;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    /// Every page, in a new order in each pass
    Random,
    /// Every page, from last to first
    Reverse,
    /// Five random visits for each page, nine in ten of them to a tenth of the pages
    HotCold,
}

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_enum, default_value = "random")]
    order: Order,
    #[arg(long, default_value_t = 2)]
    passes: u8,
    /// Change each page after checking it
    #[arg(long)]
    write: bool,
    /// Disclose the order
    #[arg(long)]
    hints: bool,
}

fn visits(options: &Options, pages: usize) -> Vec<u32> {
    let (mut rng, passes) = (fastrand::Rng::with_seed(1), 0..options.passes);
    match options.order {
        Order::Random => passes.flat_map(|_| shuffled(pages, &mut rng)).collect(),
        Order::Reverse => passes.flat_map(|_| (0..pages as u32).rev()).collect(),
        Order::HotCold => {
            let all = shuffled(pages, &mut rng);
            let (hot, cold) = all.split_at(pages / 10);
            let visit = |_| {
                let set = if rng.u8(..10) == 0 { cold } else { hot };
                set[rng.usize(..set.len())]
            };
            (0..5 * pages * passes.len()).map(visit).collect()
        }
    }
}

pub fn run(trial: &Trial, options: &Options) -> Result<()> {
    let mut pages = page::array(trial.bytes);
    let mut identities: Vec<_> = (0..pages.len() as u64).collect();
    let order = visits(options, pages.len());
    trial.time(&mut pages, |pages| {
        let ranges = order.iter().map(|&number| &pages[number as usize]);
        let mut plan = options.hints.then(|| Plan::new(ranges)).transpose()?;
        for (step, &number) in order.iter().enumerate() {
            if let Some(plan) = &mut plan {
                plan.reach(step);
            }
            let (page, identity) = (
                &mut pages[number as usize],
                &mut identities[number as usize],
            );
            ensure!(
                page.0.is(*identity),
                "page {number} is wrong at step {step}"
            );
            if options.write {
                *identity += 1 << 32;
                page.0 = Payload::new(*identity);
            }
        }
        Ok(plan.map(Plan::finish).unwrap_or_default())
    })
}
