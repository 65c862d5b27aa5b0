// SPDX-License-Identifier: MIT OR GPL-2.0

//! One stream of reads: its trend, and how far ahead of it to fetch.

/// A trend is the step that makes up more than half of a stream's last so many.
const HISTORY: usize = 7;
/// How many pages a stream is fetched ahead at first, and at most.
const FIRST_WINDOW: u16 = 8;
pub(super) const WIDEST_WINDOW: u16 = 128;
/// The kernel's read-ahead strays less far than this from a fault.
const LEAP: u32 = 32;
/// Steps for which a stream is left alone when it outruns even the widest window.
const REST: i16 = 1024;

#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    last: u32,
    steps: [i16; HISTORY],
    /// 0 if it has none.
    trend: i16,
    /// Steps that have kept to the trend. One that does not halves this, and the window.
    run: i16,
    window: u16,
    /// Steps beyond `last` that have been predicted already.
    ahead: u16,
}

impl Stream {
    #[inline]
    pub(super) fn starting_at(last: u32) -> Self {
        Self {
            last,
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn last(&self) -> u32 {
        self.last
    }

    /// The slot that its trend leads to.
    #[inline]
    pub(super) fn expected(&self) -> u32 {
        self.last.wrapping_add_signed(self.trend.into())
    }

    /// Whether its trend leads to a slot within the widest window.
    #[inline]
    pub(super) fn is_heading_for(&self, slot: u32) -> bool {
        self.steps_in(slot.wrapping_sub(self.last) as i32)
            .is_some_and(|steps| (1..=WIDEST_WINDOW).contains(&steps))
    }

    /// The whole number of steps along its trend that make up a distance.
    #[inline]
    fn steps_in(&self, distance: i32) -> Option<u16> {
        let trend = i32::from(self.trend);
        let steps = u16::try_from(distance.checked_div(trend)?).ok()?;
        (i32::from(steps) * trend == distance).then_some(steps)
    }

    /// Whether it has a trend, and a slot is well off that.
    #[inline]
    pub(super) fn would_leap_to(&self, slot: u32) -> bool {
        self.trend != 0 && slot.abs_diff(self.last) > LEAP && !self.is_heading_for(slot)
    }

    /// Whether it has a trend, or the beginnings of one.
    #[inline]
    pub(super) fn is_regular(&self) -> bool {
        self.trend != 0 || (self.steps[0] != 0 && self.steps[0] == self.steps[1])
    }

    /// The two slots before its last, if that has only just made it regular.
    #[inline]
    pub(super) fn run_up(&self) -> Option<[u32; 2]> {
        let [step, before, earlier, ..] = self.steps;
        let back = |steps: i32| self.last.wrapping_add_signed(-steps * i32::from(step));
        (self.trend == 0 && step == before && step != earlier).then(|| [back(2), back(1)])
    }

    /// Whether it has kept to its trend for so many steps.
    #[inline]
    pub(super) fn has_run(&self, steps: i16) -> bool {
        self.trend != 0 && self.run >= steps
    }

    /// Topping up by halves lets many pages share a message.
    #[inline]
    pub(super) fn is_low(&self) -> bool {
        self.ahead <= self.window / 2
    }

    /// `slot` differs from the last, so a step is never 0.
    #[inline]
    pub(super) fn step_to(&mut self, slot: u32) {
        let step = slot.wrapping_sub(self.last) as i16;
        self.last = slot;
        self.steps.copy_within(..HISTORY - 1, 1);
        self.steps[0] = step;
        // A random read ends here: a step that is not among these cannot have a majority.
        let earlier = &self.steps[1..=HISTORY / 2 + 1];
        if self.trend == 0 && earlier.iter().all(|&other| other != step) {
            return;
        }
        if step != self.trend {
            let holds =
                |trend| self.steps.iter().filter(|&&step| step == trend).count() > HISTORY / 2;
            // Only the newest step can have gained a majority.
            let trend = [self.trend, step]
                .into_iter()
                .find(|&trend| trend != 0 && holds(trend));
            if trend != Some(self.trend) {
                (self.trend, self.run, self.window, self.ahead) =
                    (trend.unwrap_or(0), 0, FIRST_WINDOW, 0);
                return;
            }
        }
        // Pages that are still in RAM make a reader skip some.
        match self.steps_in(step.into()) {
            Some(steps) if steps <= self.window => {
                (self.run, self.ahead) =
                    (self.run.saturating_add(1), self.ahead.saturating_sub(steps));
            }
            _ => {
                (self.run, self.window, self.ahead) =
                    (self.run / 2, FIRST_WINDOW.max(self.window / 2), 0)
            }
        }
    }

    /// The next slot to fetch, until its window is full. That is first narrowed to `share`.
    #[inline]
    pub(super) fn predict(&mut self, share: u16) -> Option<u32> {
        self.window = self.window.min(share);
        let distance = i32::from(self.trend) * i32::from(self.ahead + 1);
        let slot = self.last.checked_add_signed(distance);
        let slot = slot.filter(|_| self.ahead < self.window)?;
        self.ahead += 1;
        Some(slot)
    }

    #[inline]
    pub(super) fn widen(&mut self) {
        self.window = (self.window + 1).min(WIDEST_WINDOW);
    }

    /// It has wanted a page that was still on its way.
    #[inline]
    pub(super) fn overtake(&mut self) {
        match self.window < WIDEST_WINDOW {
            true => self.window += 1,
            // Otherwise each of its pages would travel twice.
            false => (self.run, self.window) = (-REST, FIRST_WINDOW),
        }
    }
}
