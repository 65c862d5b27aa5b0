// SPDX-License-Identifier: MIT OR GPL-2.0

//! How quickly a store has answered, lately and in all.

use super::{conduct::Sentence, loss::Loss};
use crate::limits::*;
use crate::{Lane, Micros};
use rmp_proto::abi::{Ailment, Histogram};
use rmp_proto::control::Resends;

/// Heartbeats over which its distance is judged.
const HEARTBEATS: usize = 8;
/// Faults are judged only if there were this many.
const FEWEST_FAULTS: u32 = 4;
/// So many lost segments in that time explain why they are slow.
const LOSS: u32 = 3;
const FAR: Limits = Limits::new(4 * MS, 4, 2);
const STILL_FAR: Limits = Limits::new(3 * MS, 3, 0);
const LOSSY: Limits = Limits::new(MS, 4, 0);
const SLUGGISH: Limits = Limits::new(10 * MS, 8, 2);
const DISK: Limits = Limits::new(20 * MS, 4, 0);

#[derive(Clone, Copy, Default)]
struct Window {
    faults: u32,
    /// Of their times for each page.
    total: Micros,
    longest: Micros,
    losses: u32,
}

impl Window {
    /// Returns the time for each page. Otherwise the busiest store would seem the slowest.
    #[inline]
    fn add(&mut self, pages: usize, took: u32) -> u32 {
        let each = took / pages.max(1) as u32;
        self.faults += 1;
        self.total += Micros::from(each);
        self.longest = self.longest.max(each.into());
        each
    }
}

/// The times for each page of the last few messages of some kind, however long ago those were.
#[derive(Clone, Copy, Default)]
struct Latest {
    times: [u32; FEWEST_FAULTS as usize],
    turn: usize,
}

impl Latest {
    #[inline]
    fn add(&mut self, time: u32) {
        self.times[self.turn % FEWEST_FAULTS as usize] = time;
        self.turn = self.turn.wrapping_add(1);
    }

    fn best(&self) -> Micros {
        self.times.into_iter().min().unwrap_or(0).into()
    }
}

/// The times of one lane's messages, smoothed as TCP smooths its round trips.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usual {
    mean: u32,
    deviation: u32,
}

impl Usual {
    /// A time that few have exceeded lately.
    #[inline]
    pub(crate) fn worst(self) -> Micros {
        Micros::from(self.mean) + 2 * Micros::from(self.deviation)
    }

    #[inline]
    pub(crate) fn add(&mut self, time: u32) {
        if self.mean == 0 {
            (self.mean, self.deviation) = (time, time / 2);
        }
        self.deviation = self.deviation - self.deviation / 4 + self.mean.abs_diff(time) / 4;
        self.mean = self.mean - self.mean / 8 + time / 8;
    }
}

/// What a shard has had from one donor since the pager was last told.
#[derive(Clone, Copy, Default)]
pub struct Answers {
    pub(crate) pages: u64,
    latencies: Histogram,
    longest: Micros,
    total: Micros,
    window: Window,
    latest: Latest,
}

impl Answers {
    #[inline]
    pub(crate) fn add(&mut self, pages: usize, took: u32) {
        self.pages += pages as u64;
        self.latencies.add(took.into());
        self.longest = self.longest.max(took.into());
        self.total += Micros::from(took);
        self.latest.add(self.window.add(pages, took));
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Speed {
    /// By lane.
    usual: [Usual; 2],
    round_trips: [u32; HEARTBEATS],
    windows: [Window; 2],
    turned_at: Micros,
    last_faults: Latest,
    lone_writes: Latest,
    loss: Loss,
    /// Since when its heartbeats have been slow.
    far_since: Option<Micros>,
    avoided_since: Micros,
    avoidance: Sentence,
    avoided_for: Ailment,
    pub(super) retransmissions: u64,
    /// For reads and for writes.
    pub(super) latencies: [Histogram; 2],
    pub(super) longest: [Micros; 2],
    pub(super) totals: [Micros; 2],
}

/// When a store is slower than another.
#[derive(Clone, Copy)]
struct Limits {
    floor: Micros,
    /// Multiples of the other's time, and of its usual round trip. A busy client makes that long.
    of_time: Micros,
    of_noise: Micros,
}

impl Limits {
    const fn new(floor: Micros, of_time: Micros, of_noise: Micros) -> Self {
        Self {
            floor,
            of_time,
            of_noise,
        }
    }

    fn is_exceeded(self, own: Micros, time: Micros, other: &Speed) -> bool {
        own > (self.floor)
            .max(time * self.of_time)
            .max(other.usual_round_trip() * self.of_noise)
    }
}

impl Speed {
    pub(super) fn heartbeat(&mut self, round_trip: Micros) {
        self.round_trips.rotate_right(1);
        self.round_trips[0] = round_trip.try_into().unwrap_or(u32::MAX);
    }

    #[inline]
    pub(super) fn answered(&mut self, lane: Lane, write: bool, pages: usize, took: u32) {
        self.usual[lane as usize].add(took);
        self.latencies[usize::from(write)].add(took.into());
        let longest = &mut self.longest[usize::from(write)];
        *longest = Micros::from(took).max(*longest);
        let total = &mut self.totals[usize::from(write)];
        *total = total.saturating_add(took.into());
        if lane == Lane::Fault {
            self.last_faults.add(self.windows[0].add(pages, took));
        }
    }

    /// The same for a shard's faults.
    pub(super) fn absorb(&mut self, answers: &Answers) {
        let Some(mean) = answers.total.checked_div(answers.window.faults.into()) else {
            return;
        };
        self.usual[Lane::Fault as usize].add(mean as u32);
        self.latencies[0].merge(&answers.latencies);
        self.longest[0] = self.longest[0].max(answers.longest);
        self.totals[0] = self.totals[0].saturating_add(answers.total);
        let window = &mut self.windows[0];
        window.faults += answers.window.faults;
        window.total += answers.window.total;
        window.longest = window.longest.max(answers.window.longest);
        for &time in answers.latest.times.iter().take(answers.latest.turn) {
            self.last_faults.add(time);
        }
    }

    /// A write queued behind nothing. Only these show a link that is thin on the way out.
    #[inline]
    pub(super) fn wrote_alone(&mut self, pages: usize, took: u32) {
        self.lone_writes.add(took / pages.max(1) as u32);
    }

    pub(super) fn resent(&mut self, resends: Resends) {
        self.retransmissions = self.retransmissions.saturating_add(resends.all.into());
        self.loss.add(resends);
    }

    pub(super) fn tick(&mut self, now: Micros, is_heard: bool) {
        let losses = &mut self.windows[0].losses;
        *losses = losses.saturating_add(self.loss.tick(now, is_heard));
        if now >= self.turned_at + SPEED_WINDOW {
            (self.windows, self.turned_at) = ([Window::default(), self.windows[0]], now);
        }
    }

    /// Their mean without the longest, which has those delays in it if they are common.
    fn usual_round_trip(&self) -> Micros {
        let all = self.round_trips.into_iter().map(Micros::from);
        (all.clone().sum::<Micros>() - all.max().unwrap_or(0)) / (HEARTBEATS as Micros - 1)
    }

    /// The shortest of its recent round trips, which leaves out the client's own delays.
    pub(super) fn round_trip(&self) -> Micros {
        self.round_trips.into_iter().min().unwrap_or(0).into()
    }

    /// The mean time for a page of its recent faults. The longest is left out, as it may be ours.
    fn page_time(&self, fewest: u32) -> Option<Micros> {
        let [new, old] = &self.windows;
        let (faults, total) = (new.faults + old.faults, new.total + old.total);
        (faults >= fewest).then(|| match faults - 1 {
            0 => total,
            rest => (total - new.longest.max(old.longest)) / Micros::from(rest),
        })
    }

    /// The shortest of its last few faults' times for a page. Probes keep that up to date.
    pub(super) fn best_page_time(&self) -> Micros {
        self.last_faults.best()
    }

    /// The same of its last few writes that queued behind nothing.
    pub(super) fn best_write_time(&self) -> Micros {
        self.lone_writes.best()
    }

    /// A time that few of a lane's messages have exceeded lately.
    pub(super) fn usual_worst(&self, lane: Lane) -> Micros {
        self.usual[lane as usize].worst()
    }

    pub(super) fn is_lossy(&self) -> bool {
        self.loss.is_lossy
    }

    /// Why it is far slower than at least half of the other donors, or than the disk, if it is.
    pub(super) fn compare<'a>(
        &self,
        donors: impl Iterator<Item = &'a Self> + Clone,
        disk: Option<&Self>,
    ) -> Ailment {
        let is_outdone = |own: Micros, limits: Limits, measure: fn(&Self) -> Option<Micros>| {
            let peers = || {
                donors
                    .clone()
                    .filter_map(|peer| Some((peer, measure(peer)?)))
            };
            let outdoes = |&(peer, time): &(&Self, Micros)| limits.is_exceeded(own, time, peer);
            own > limits.floor
                && (2 * peers().filter(outdoes).count() > peers().count()
                    || disk.is_some_and(|disk| {
                        measure(disk).is_some_and(|time| DISK.is_exceeded(own, time, disk))
                    }))
        };
        let [new, old] = &self.windows;
        let (ailment, limits) = match new.losses.saturating_add(old.losses) >= LOSS {
            true => (Ailment::LosesPackets, LOSSY),
            false => (Ailment::Sluggish, SLUGGISH),
        };
        let far = if self.far_since.is_some() {
            STILL_FAR
        } else {
            FAR
        };
        let lossy_peers = || donors.clone().filter(|peer| peer.is_lossy()).count();
        match self.page_time(FEWEST_FAULTS) {
            _ if self.is_lossy() && 2 * lossy_peers() < donors.clone().count() => {
                Ailment::LosesPackets
            }
            _ if is_outdone(self.round_trip(), far, |it| Some(it.round_trip())) => Ailment::Far,
            Some(own) if is_outdone(own, limits, |it| it.page_time(1)) => ailment,
            None if is_outdone(self.best_page_time(), SLUGGISH, |it| {
                Some(it.best_page_time())
            }) =>
            {
                Ailment::Sluggish
            }
            _ if is_outdone(self.best_write_time(), SLUGGISH, |it| {
                Some(it.best_write_time())
            }) =>
            {
                ailment
            }
            _ => Ailment::None,
        }
    }

    /// Takes in a comparison, and returns why reads should go round the store now.
    pub(super) fn conclude(&mut self, found: Ailment, now: Micros) -> Ailment {
        self.far_since = (found == Ailment::Far).then(|| self.far_since.unwrap_or(now));
        let is_far = self.far_since.is_some_and(|since| now >= since + FAR_FOR);
        let is_avoided = self.avoidance.runs(now);
        let is_first_guess =
            self.avoided_for == Ailment::Sluggish && now < self.avoided_since + GUESS;
        match found {
            // Heartbeats go on, and will tell when that is over.
            Ailment::Far if is_far && (!is_avoided || is_first_guess) => {
                self.avoidance = Sentence::default();
                return found;
            }
            Ailment::None | Ailment::Far if !is_avoided => return Ailment::None,
            Ailment::None | Ailment::Far => return self.avoided_for,
            _ if !is_avoided => (self.avoided_for, self.avoided_since) = (found, now),
            Ailment::LosesPackets if is_first_guess || self.is_lossy() => self.avoided_for = found,
            _ => {}
        }
        self.avoidance.pass(now, AVOIDANCE, AVOIDANCE_DOUBLINGS);
        self.avoided_for
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_faults(times: &[u32], losses: u32) -> Speed {
        let mut speed = Speed::default();
        (times.iter()).for_each(|&took| speed.answered(Lane::Fault, false, 1, took));
        speed.windows[0].losses = losses;
        speed
    }

    #[test]
    fn a_busy_client_blames_no_store() {
        let (mut own, mut peer) = (with_faults(&[11_000; 9], 0), with_faults(&[90], 0));
        for round_trip in [900, 7000, 30_000, 4000, 9000, 6000, 20_000, 8000] {
            peer.heartbeat(round_trip);
            own.heartbeat(round_trip + 6000);
        }
        assert_eq!(own.compare([peer].iter(), None), Ailment::None);
    }

    #[test]
    fn only_a_store_that_is_often_slower_than_its_peers_is_slow() {
        let (well, lossy) = (
            with_faults(&[90; 9], 0),
            with_faults(&[90, 200_000, 90, 200_000], 3),
        );
        let among = |own: Speed, peer: Speed| own.compare([peer; 3].iter(), None);
        assert_eq!(among(lossy, well), Ailment::LosesPackets);
        assert_eq!(among(lossy, lossy), Ailment::None);
        assert_eq!(among(with_faults(&[30_000; 4], 0), well), Ailment::Sluggish);
        assert_eq!(
            among(with_faults(&[90, 400_000, 90, 90], 3), well),
            Ailment::None
        );
    }

    #[test]
    fn a_diagnosis_is_revised_only_at_first() {
        use Ailment::{Far, Sluggish};
        let told = |found: [Ailment; 8]| {
            let (mut speed, mut now) = (Speed::default(), 0);
            found.map(|it| {
                now += SECOND;
                speed.conclude(it, now)
            })[7]
        };
        assert_eq!(told([Sluggish, Far, Far, Far, Far, Far, Far, Far]), Far);
        assert_eq!(
            told([Sluggish, Sluggish, Sluggish, Sluggish, Far, Far, Far, Far]),
            Sluggish
        );
        assert_eq!(
            told(core::array::from_fn(|n| [Ailment::None, Far][n % 2])),
            Ailment::None
        );
    }
}
