// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether a link loses packets, from what TCP sends again. That shows when it is idle too.

use crate::{limits::LOSS_PERIOD, Micros};
use rmp_proto::control::Resends;

/// A period is bad if one segment in so many was lost. Congestion loses fewer.
const SHARE: u32 = 50;
/// What a bad period adds to the score, and the part of that which fades in each period.
const BAD: u32 = 256;
const FADING: u32 = 32;
/// The scores above which a link becomes lossy, and stays so. One outage makes two bad periods.
const LOSSY: u32 = BAD * 7 / 2;
const STILL_LOSSY: u32 = 2 * BAD;

#[derive(Clone, Copy, Default)]
pub(super) struct Loss {
    /// The segments that may be lost, and all that were sent, in this period and the last.
    in_doubt: [(u32, u32); 2],
    period_at: Micros,
    score: u32,
    pub(super) is_lossy: bool,
}

impl Loss {
    pub(super) fn add(&mut self, resends: Resends) {
        let [newer, older] = &mut self.in_doubt;
        *newer = (
            newer.0.saturating_add(resends.all),
            newer.1.saturating_add(resends.out_of),
        );
        newer.0 = (newer.0).saturating_sub(resends.needless.saturating_sub(older.0));
        older.0 = older.0.saturating_sub(resends.needless);
    }

    /// Returns the segments that are now taken for lost. A store's silence is all one period.
    pub(super) fn tick(&mut self, now: Micros, is_heard: bool) -> u32 {
        if now < self.period_at + LOSS_PERIOD {
            return 0;
        }
        let (mut lost, mut sent) = (0, 0);
        if is_heard {
            (lost, sent) = self.in_doubt[1];
            self.in_doubt = [(0, 0), self.in_doubt[0]];
        }
        self.period_at = now;
        self.score =
            self.score - self.score.div_ceil(FADING) + BAD * u32::from(lost > sent / SHARE);
        self.is_lossy = self.score > if self.is_lossy { STILL_LOSSY } else { LOSSY };
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_lossy_after(
        periods: u64,
        [all, needless, out_of]: [u32; 3],
        is_heard: fn(u64) -> bool,
    ) -> bool {
        let mut loss = Loss::default();
        for period in 1..=periods {
            loss.add(Resends {
                all,
                needless,
                out_of,
            });
            loss.tick(period * LOSS_PERIOD, is_heard(period));
        }
        loss.is_lossy
    }

    #[test]
    fn only_steady_loss_of_a_real_share_counts() {
        assert!(is_lossy_after(6, [1, 0, 10], |_| true));
        assert!(!is_lossy_after(60, [9, 9, 10], |_| true), "a busy machine");
        assert!(!is_lossy_after(60, [50, 0, 10_000], |_| true), "congestion");
        assert!(
            !is_lossy_after(20, [3, 0, 3], |period| period > 17),
            "an outage"
        );
    }
}
