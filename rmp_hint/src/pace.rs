// SPDX-License-Identifier: MIT OR GPL-2.0

//! How fast the program runs and pages arrive, and so when fetching must start.

use crate::machine::Nanos;

/// A mean that follows its recent samples, and how far they stray from it.
#[derive(Default)]
struct Estimate {
    mean: Nanos,
    spread: Nanos,
}

impl Estimate {
    fn add(&mut self, sample: Nanos) {
        if self.mean == 0 {
            return self.mean = sample;
        }
        self.spread = (3 * self.spread + self.mean.abs_diff(sample)) / 4;
        self.mean = (7 * self.mean + sample) / 8;
    }
}

#[derive(Default)]
pub struct Pace {
    /// The program's time for one access that does not wait.
    step: Estimate,
    /// About the least time from asking for a page to seeing it here.
    latency: Nanos,
    /// What each page that is on its way adds to that.
    gap: Estimate,
}

impl Pace {
    pub fn stepped(&mut self, time: Nanos, accesses: usize) {
        self.step.add(time / accesses.max(1) as Nanos);
    }

    /// A page has taken this long, having started as the last of `queue` on their way.
    pub fn arrived(&mut self, time: Nanos, queue: usize) {
        self.latency = match time.checked_sub(self.latency) {
            Some(more) if self.latency > 0 => self.latency + more / 64,
            _ => time,
        };
        self.gap.add((time - self.latency) / queue as Nanos);
    }

    /// How long it is not worth looking for arrivals again.
    pub fn patience(&self) -> Nanos {
        self.latency / 8
    }

    /// How many accesses ahead of its own the last of `queue` pages must be asked for. Until both
    /// times have been measured, that is any number.
    pub fn lead(&self, queue: usize) -> usize {
        let time = self.latency * 5 / 4 + queue as Nanos * (self.gap.mean + self.gap.spread);
        let step = self
            .step
            .mean
            .saturating_sub(self.step.spread)
            .max(self.step.mean / 2);
        match time == 0 || step == 0 {
            true => usize::MAX,
            false => usize::try_from(time.div_ceil(step)).unwrap_or(usize::MAX),
        }
    }
}
