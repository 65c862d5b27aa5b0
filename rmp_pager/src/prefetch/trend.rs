// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sorts reads into streams, and predicts the slots that each will want next.

use crate::CACHE;

const STREAMS: usize = 8;
/// A read belongs to a stream whose last was at most this many slots away.
const REACH: u32 = 256;
/// A trend is the step that makes up more than half of a stream's last so many.
const HISTORY: usize = 7;
/// How many pages a stream is fetched ahead at first, and at most.
const FIRST_WINDOW: u16 = 8;
const WIDEST_WINDOW: u16 = CACHE as u16 / 2;
/// The limits of [`Streams::caution`].
const LEAST_CAUTION: i16 = 1;
const MOST_CAUTION: i16 = 32;
/// Steps for which a stream is left alone when it outruns even the widest window.
const REST: i16 = 1024;

#[derive(Clone, Copy, Default)]
struct Stream {
    last: u32,
    steps: [i16; HISTORY],
    /// 0 if it has none.
    trend: i16,
    /// Steps that have kept to the trend. One that does not halves this, and the window.
    run: i16,
    window: u16,
    /// Steps beyond `last` that have been predicted already.
    ahead: u16,
    seen_at: u64,
}

/// What became of a page that was fetched for a stream.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Used,
    Late,
    Unused,
}

#[derive(Default)]
pub(super) struct Streams {
    streams: [Stream; STREAMS],
    reads: u64,
    /// A bit for each stream that should be fetched further ahead.
    due: u8,
    /// The run that a stream must show first. Waste raises it, which switches prefetching off.
    caution: i16,
}

impl Stream {
    /// `slot` differs from the last, so a step is never 0.
    fn step_to(&mut self, slot: u32) {
        let step = slot.wrapping_sub(self.last) as i16;
        self.last = slot;
        self.steps.copy_within(..HISTORY - 1, 1);
        self.steps[0] = step;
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
        match u16::try_from(step / self.trend) {
            Ok(steps) if step % self.trend == 0 && steps <= self.window => {
                (self.run, self.ahead) =
                    (self.run.saturating_add(1), self.ahead.saturating_sub(steps));
            }
            _ => {
                (self.run, self.window, self.ahead) =
                    (self.run / 2, FIRST_WINDOW.max(self.window / 2), 0)
            }
        }
    }
}

impl Streams {
    /// Takes in a caller's read.
    pub(super) fn observe(&mut self, slot: u32) {
        self.reads += 1;
        let (mut nearest, mut least, mut oldest) = (None, REACH + 1, 0);
        for (index, stream) in self.streams.iter().enumerate() {
            let distance = slot.abs_diff(stream.last);
            if distance <= REACH && slot == stream.last.wrapping_add_signed(stream.trend.into()) {
                nearest = Some(index);
                break;
            }
            if distance < least {
                (nearest, least) = (Some(index), distance);
            }
            if stream.seen_at < self.streams[oldest].seen_at {
                oldest = index;
            }
        }
        let index = nearest.unwrap_or(oldest);
        let stream = &mut self.streams[index];
        match nearest {
            None => {
                *stream = Stream {
                    last: slot,
                    ..Stream::default()
                }
            }
            Some(_) if slot != stream.last => stream.step_to(slot),
            Some(_) => {}
        }
        stream.seen_at = self.reads;
        if stream.trend == 0 || stream.run < self.caution.max(LEAST_CAUTION) {
            self.due &= !(1 << index);
        } else if stream.ahead <= stream.window / 2 {
            // Topping up by halves lets many pages share a message.
            self.due |= 1 << index;
            self.streams[index].window = self.streams[index].window.min(self.fair_window());
        }
    }

    /// A share of the cache with which busy streams do not push out each other's pages.
    fn fair_window(&self) -> u16 {
        let busy =
            |stream: &&Stream| stream.trend != 0 && stream.seen_at + CACHE as u64 > self.reads;
        WIDEST_WINDOW / self.streams.iter().filter(busy).count().max(1) as u16
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.due != 0
    }

    /// A stream, and the next slot to fetch for it.
    #[inline]
    pub(super) fn predict(&mut self) -> Option<(u8, u32)> {
        loop {
            let index = parity::positions(self.due.into()).next()?;
            let stream = &mut self.streams[usize::from(index)];
            let distance = i32::from(stream.trend) * i32::from(stream.ahead + 1);
            match stream.last.checked_add_signed(distance) {
                Some(slot) if stream.ahead < stream.window => {
                    stream.ahead += 1;
                    return Some((index, slot));
                }
                _ => self.due &= !(1 << index),
            }
        }
    }

    /// Predicts nothing more until the next read.
    #[inline]
    pub(super) fn rest(&mut self) {
        self.due = 0;
    }

    #[inline]
    pub(super) fn learn(&mut self, index: u8, fate: Fate) {
        let stream = &mut self.streams[usize::from(index)];
        match fate {
            Fate::Used => {
                stream.window = (stream.window + 1).min(WIDEST_WINDOW);
                self.caution = (self.caution - 1).max(0);
            }
            Fate::Late if stream.window < WIDEST_WINDOW => stream.window += 1,
            // Otherwise each of its pages would travel twice.
            Fate::Late => (stream.run, stream.window) = (-REST, FIRST_WINDOW),
            Fate::Unused => self.caution = (self.caution + 2).min(MOST_CAUTION),
        }
    }
}
