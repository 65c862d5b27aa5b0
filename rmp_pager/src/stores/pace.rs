// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether one lane's transfers to one store are getting anywhere.

use crate::{Flow, Micros};

/// Which of a lane's two generations of transfers one belongs to.
pub(crate) type Cohort = bool;

#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    /// The unfinished transfers of each cohort. Only the older one's count as progress, or a
    /// transfer that others keep overtaking would never be late.
    unfinished: [u32; 2],
    young: Cohort,
    /// The transfers that have started since it was last idle.
    burst: usize,
    progress_at: Micros,
    /// When any transfer last ended, or part of one was seen to move.
    moved_at: Micros,
    /// How long sweeps have seen it stand still.
    swept_quiet: Option<Micros>,
    /// The host last said that they are with an RDMA adapter.
    pub(super) one_sided: bool,
}

impl Pace {
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.unfinished == [0; 2]
    }

    #[inline]
    fn older(&self) -> u32 {
        self.unfinished[usize::from(!self.young)]
    }

    #[inline]
    pub(super) fn start(&mut self, now: Micros) -> Cohort {
        if self.is_idle() {
            self.excuse(now);
            self.burst = 0;
        }
        self.burst += 1;
        self.unfinished[usize::from(self.young)] += 1;
        self.young
    }

    /// Whether a message of so many pages has had the lane to itself.
    #[inline]
    pub(super) fn had_only(&self, pages: usize) -> bool {
        self.burst <= pages
    }

    /// Returns for how long the lane had made no progress.
    #[inline]
    pub(super) fn end(&mut self, cohort: Cohort, now: Micros) -> Micros {
        let stall = now - self.progress_at;
        if cohort != self.young || self.older() == 0 {
            self.progress_at = now;
        }
        self.unfinished[usize::from(cohort)] -= 1;
        self.moved_at = now;
        self.swept_quiet = None;
        stall
    }

    pub(super) fn tick(&mut self) {
        self.young ^= self.older() == 0;
    }

    /// Takes in the time since the last sweep.
    pub(super) fn sweep(&mut self, elapsed: Micros) {
        let quiet = self.swept_quiet.map_or(0, |it| it + elapsed);
        self.swept_quiet = (!self.is_idle()).then_some(quiet);
    }

    /// The least time for which transfers have waited with nothing moving.
    pub(super) fn swept_quiet(&self) -> Micros {
        self.swept_quiet.unwrap_or(0)
    }

    /// Holds nothing that has happened so far against the store.
    #[inline]
    pub(super) fn excuse(&mut self, now: Micros) {
        (self.progress_at, self.moved_at) = (now, now);
        self.swept_quiet = None;
    }

    pub(super) fn observe(&mut self, flow: Flow, now: Micros) {
        self.one_sided = flow.one_sided;
        // A store owes an idle lane nothing, which is no sign of life.
        if flow.held_up_here && !self.is_idle() {
            self.excuse(now);
        } else if flow.moving {
            self.moved_at = now;
            self.swept_quiet = None;
        }
    }

    /// For how long the oldest transfers have waited for one of them to end.
    pub(super) fn stall(&self, now: Micros) -> Micros {
        self.since(self.progress_at, now)
    }

    /// For how long transfers have waited with nothing moving at all.
    pub(super) fn quiet(&self, now: Micros) -> Micros {
        self.since(self.moved_at, now)
    }

    fn since(&self, then: Micros, now: Micros) -> Micros {
        match self.is_idle() {
            true => 0,
            false => now - then,
        }
    }

    pub(super) fn moved_at(&self) -> Micros {
        self.moved_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_that_is_overtaken_stalls_its_lane() {
        let mut pace = Pace::default();
        let stuck = pace.start(0);
        for now in 1..=10 {
            pace.tick();
            let other = pace.start(now);
            pace.end(other, now);
        }
        assert_eq!((pace.stall(10), pace.quiet(10)), (10, 0));
        pace.end(stuck, 11);
        assert_eq!(pace.stall(20), 0);
    }

    #[test]
    fn the_client_s_own_delays_are_not_the_store_s() {
        let mut pace = Pace::default();
        pace.start(0);
        let flow = |moving, held_up_here| Flow {
            moving,
            held_up_here,
            one_sided: false,
        };
        pace.observe(flow(true, false), 5);
        assert_eq!((pace.stall(7), pace.quiet(7)), (7, 2));
        pace.observe(flow(false, true), 8);
        assert_eq!((pace.stall(9), pace.quiet(9)), (1, 1));
    }
}
