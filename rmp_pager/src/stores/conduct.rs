// SPDX-License-Identifier: MIT OR GPL-2.0

//! A store's record of absences, errors and wrong frames. A reconnection wipes none of it.

use crate::limits::*;
use crate::{Micros, SlabId};
use rmp_proto::abi::Ailment;

type Place = (SlabId, u16);

/// The last few bad frames. One that is tried again counts once.
#[derive(Clone, Copy, Default)]
struct Strikes {
    places: [Option<Place>; STRIKES],
    in_a_row: usize,
    last_at: Micros,
}

impl Strikes {
    /// Returns `None` if the frame is no news, and otherwise whether there are enough.
    fn add(&mut self, place: Place, now: Micros) -> Option<bool> {
        if self.places.contains(&Some(place)) {
            return None;
        }
        self.places.rotate_right(1);
        self.places[0] = Some(place);
        let goes_on = now < core::mem::replace(&mut self.last_at, now) + STRIKES_APART;
        self.in_a_row = if goes_on { self.in_a_row + 1 } else { 1 };
        Some(self.in_a_row >= STRIKES)
    }
}

/// A time for which a store is distrusted, which grows if it relapses.
#[derive(Clone, Copy, Default)]
pub(super) struct Sentence {
    until: Option<Micros>,
    relapses: u8,
}

impl Sentence {
    /// Starts it, or prolongs it if it is running.
    pub(super) fn pass(&mut self, now: Micros, shortest: Micros, most_doublings: u8) {
        if !self.runs(now) {
            let relapse = self
                .until
                .is_some_and(|end| now < end + TRIAL.max(shortest));
            self.relapses = if relapse { self.relapses + 1 } else { 0 }.min(most_doublings);
        }
        self.until = Some(now + (shortest << self.relapses));
    }

    pub(super) fn runs(&self, now: Micros) -> bool {
        self.until.is_some_and(|end| now < end)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Conduct {
    /// Its time away, less what it has worked off.
    absence: Micros,
    offences: u8,
    probation_until: Micros,
    errors: Strikes,
    errors_in_a_row: u8,
    for_errors: Sentence,
    wrong_frames: Strikes,
    bouts: u8,
    bout_at: Micros,
    write_lost_at: Option<Micros>,
    for_corruption: Sentence,
    /// All that it holds should be checked, and when that was last decided.
    sweep_due: bool,
    swept_at: Option<Micros>,
}

impl Conduct {
    /// Lets time pass while it counts as protection, or does not.
    pub(super) fn spend(&mut self, time: Micros, counts: bool, grace: Micros) {
        self.absence = match counts {
            true => self.absence.saturating_sub(time / FORGIVENESS),
            false => (self.absence + time).min(grace),
        };
    }

    pub(super) fn absence(&self) -> Micros {
        self.absence
    }

    /// It has lost its connections, having counted since `since`.
    pub(super) fn went_away(&mut self, since: Micros, now: Micros) {
        let recent = now < since.max(self.probation_until) + TRIAL;
        self.offences = if recent {
            self.offences.saturating_add(1)
        } else {
            1
        };
    }

    pub(super) fn came_back(&mut self, now: Micros) {
        if let Some(doublings) = self.offences.checked_sub(2) {
            let doubled = SECOND << doublings.min(MOST_DOUBLINGS);
            self.probation_until =
                now + doubled.max(2 * self.absence).min(SECOND << MOST_DOUBLINGS);
        }
    }

    pub(super) fn is_repeat_offender(&self) -> bool {
        self.offences >= 2
    }

    pub(super) fn is_on_probation(&self, now: Micros) -> bool {
        now < self.probation_until
    }

    #[inline]
    pub(super) fn delivered(&mut self) {
        self.errors_in_a_row = 0;
    }

    pub(super) fn refused(&mut self, place: Place, now: Micros) {
        self.errors_in_a_row = self.errors_in_a_row.saturating_add(1);
        let enough = self.errors.add(place, now);
        if enough.is_some_and(|enough| enough || self.for_errors.runs(now)) {
            self.fails_with_errors(now);
        }
    }

    pub(super) fn fails_with_errors(&mut self, now: Micros) {
        self.for_errors.pass(now, AFTER_ERRORS, MOST_DOUBLINGS - 2);
    }

    pub(super) fn is_hopeless(&self) -> bool {
        self.errors_in_a_row >= HOPELESS
    }

    /// A frame that was in doubt already is no new bout, or finding old damage would renew the
    /// sentence that keeps it from being healed.
    pub(super) fn returned_wrong(&mut self, place: Place, is_news: bool, now: Micros) {
        let Some(enough) = self.wrong_frames.add(place, now) else {
            return;
        };
        if enough && self.swept_at.is_none_or(|then| now > then + TRIAL) {
            (self.sweep_due, self.swept_at) = (true, Some(now));
        }
        if is_news && (self.bouts == 0 || now >= self.bout_at + SECOND) {
            let goes_on = now < core::mem::replace(&mut self.bout_at, now) + BOUTS_APART;
            self.bouts = if goes_on {
                self.bouts.saturating_add(1)
            } else {
                1
            };
            if self.bouts >= BOUTS {
                self.for_corruption
                    .pass(now, AFTER_CORRUPTION, MOST_DOUBLINGS);
            }
        }
    }

    /// A frame was wrong just after it was written. Twice, that is more than chance.
    pub(super) fn lost_a_write(&mut self, now: Micros) {
        if self
            .write_lost_at
            .replace(now)
            .is_some_and(|then| now < then + BOUTS_APART)
        {
            self.for_corruption
                .pass(now, AFTER_CORRUPTION, MOST_DOUBLINGS);
        }
    }

    /// Whether so many of its frames were wrong that the rest cannot be trusted unread.
    pub(super) fn take_sweep(&mut self) -> bool {
        core::mem::take(&mut self.sweep_due)
    }

    /// Why its answers cannot be trusted now.
    pub(super) fn failure(&self, now: Micros) -> Ailment {
        match (self.for_corruption.runs(now), self.for_errors.runs(now)) {
            (true, _) => Ailment::Corrupt,
            (_, true) => Ailment::Errors,
            _ => Ailment::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_returns_do_not_wipe_out_absences() {
        let (mut conduct, grace) = (Conduct::default(), 10 * SECOND);
        for _ in 0..2 {
            conduct.spend(2 * SECOND, true, grace);
            conduct.spend(6 * SECOND, false, grace);
        }
        assert_eq!(conduct.absence(), grace);
        conduct.spend(80 * SECOND, true, grace);
        assert_eq!(conduct.absence(), 0);
    }

    #[test]
    fn one_bad_sector_is_no_failure_but_three_are() {
        let mut conduct = Conduct::default();
        (0..9).for_each(|_| conduct.refused((1, 1), SECOND));
        assert_eq!(conduct.failure(SECOND), Ailment::None);
        (2..4).for_each(|row| conduct.refused((1, row), SECOND));
        assert_eq!(conduct.failure(3 * SECOND), Ailment::Errors);
        assert_eq!(conduct.failure(4 * SECOND), Ailment::None);
        conduct.refused((1, 4), 5 * SECOND);
        assert_eq!(conduct.failure(10 * SECOND), Ailment::Errors);
    }

    #[test]
    fn one_bout_of_corruption_is_swept_and_a_third_is_a_failure() {
        let mut conduct = Conduct::default();
        (0..50).for_each(|row| conduct.returned_wrong((1, row), true, SECOND));
        assert!(conduct.take_sweep() && !conduct.take_sweep());
        conduct.returned_wrong((2, 0), true, 100 * SECOND);
        assert_eq!(conduct.failure(100 * SECOND), Ailment::None);
        conduct.returned_wrong((3, 0), true, 200 * SECOND);
        assert_eq!(conduct.failure(200 * SECOND), Ailment::Corrupt);
    }
}
