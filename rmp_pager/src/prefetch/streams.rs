// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sorts reads into streams, and shares the cache among them.

use super::trend::{Stream, WIDEST_WINDOW};
use crate::{table::Short, CreateError, Host, CACHE};

/// A bit for each stream.
type Set = u64;

pub(super) const STREAMS: usize = Set::BITS as usize;
/// A read belongs to a stream whose last was at most this many slots away.
const REACH: u32 = 256;
/// Streams are found by the region of their last read. All within reach of a slot are in two.
const REGION: u32 = 2 * REACH;
/// Enough that most regions' buckets are empty.
const BUCKETS: usize = 8 * STREAMS;
/// Reads in a period: enough for every stream to show that it is regular.
const PERIOD: u16 = 4 * STREAMS as u16;
/// The cache's other lines are for pages that are late, or are being copied out.
const SHARED_LINES: u16 = CACHE as u16 / 8 * 7;
/// Twice the kernel's read-ahead, so that half a window serves all of one.
const AMPLE_WINDOW: u16 = 16;
/// The limits of [`Streams::caution`].
const LEAST_CAUTION: i16 = 1;
const MOST_CAUTION: i16 = 32;

/// What became of a page that was fetched for a stream.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Used,
    Late,
    Unused,
}

pub(crate) struct Streams<H: Host> {
    streams: Short<H, Stream>,
    buckets: Short<H, Set>,
    reads_in_period: u16,
    /// Those that have begun in this period.
    young: Set,
    /// Those that have taken a regular step in this period.
    regular: Set,
    /// The same, in this period or the last. They share the cache, and are not replaced.
    busy: Set,
    /// Those that should be fetched further ahead.
    due: Set,
    /// The widest window with which busy streams do not push out each other's pages.
    share: u16,
    /// The run that a stream must show first. Waste raises it, which switches prefetching off.
    caution: i16,
}

#[inline]
fn bucket_of(slot: u32) -> u16 {
    super::hash(slot / REGION, BUCKETS)
}

#[inline]
fn first(set: Set) -> Option<u16> {
    (set != 0).then(|| set.trailing_zeros() as u16)
}

/// Streams that take turns each have longer to wait for their pages, so a few share one widest window.
#[inline]
fn share_of(busy: u16) -> u16 {
    (WIDEST_WINDOW / busy).max(AMPLE_WINDOW.min(SHARED_LINES / busy))
}

impl<H: Host> Streams<H> {
    pub(crate) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            streams: Short::new(STREAMS, Stream::default())?,
            buckets: Short::new(BUCKETS, 0)?,
            reads_in_period: 0,
            young: 0,
            regular: 0,
            busy: 0,
            due: 0,
            share: 0,
            caution: 0,
        })
    }

    /// Takes in a caller's read, and if its stream is regular, returns the slot that it leads to.
    pub(crate) fn observe(&mut self, slot: u32) -> Option<u32> {
        self.reads_in_period += 1;
        if self.reads_in_period == PERIOD {
            self.busy = core::mem::take(&mut self.regular);
            (self.reads_in_period, self.young) = (0, 0);
        }
        let Some(mut id) = self.find(slot) else {
            self.begin(Stream::starting_at(slot));
            return None;
        };
        // Either the reader has jumped or this is another, so both ways are kept open.
        if self.streams[id].would_leap_to(slot) {
            id = self.begin(self.streams[id]).unwrap_or(id);
        }
        self.follow(id, slot);
        let stream = &self.streams[id];
        stream.is_regular().then(|| stream.expected())
    }

    /// The reads that led up to one that has just been observed, if its stream was not regular then.
    #[inline(never)]
    pub(crate) fn run_up_to(&self, slot: u32) -> Option<[u32; 2]> {
        let stream = &self.streams[self.find(slot)?];
        stream.run_up().filter(|_| stream.last() == slot)
    }

    /// The stream that expects a slot, or else the nearest within reach.
    fn find(&self, slot: u32) -> Option<u16> {
        let mut near = self.buckets[bucket_of(slot.saturating_sub(REACH))]
            | self.buckets[bucket_of(slot.saturating_add(REACH))];
        let (mut nearest, mut least) = (None, REACH + 1);
        while let Some(id) = first(near) {
            near &= near - 1;
            let stream = &self.streams[id];
            if slot == stream.expected() {
                return Some(id);
            }
            let distance = slot.abs_diff(stream.last());
            if distance < least {
                (nearest, least) = (Some(id), distance);
            }
        }
        nearest
    }

    /// When all places are young, newcomers take turns in one of them. Otherwise random reads, or
    /// too many streams, would push each stream out before its trend could show.
    #[inline(always)]
    fn begin(&mut self, stream: Stream) -> Option<u16> {
        let id = first(!(self.busy | self.young)).or(first(!self.busy))?;
        self.refile(id, stream.last());
        self.streams[id] = stream;
        self.young |= 1 << id;
        self.due &= !(1 << id);
        Some(id)
    }

    /// Moves a stream to the bucket of the slot that it is about to reach.
    fn refile(&mut self, id: u16, slot: u32) {
        self.buckets[bucket_of(self.streams[id].last())] &= !(1 << id);
        self.buckets[bucket_of(slot)] |= 1 << id;
    }

    fn follow(&mut self, id: u16, slot: u32) {
        if slot / REGION != self.streams[id].last() / REGION {
            self.refile(id, slot);
        }
        let (stream, bit) = (&mut self.streams[id], 1 << id);
        if slot != stream.last() {
            stream.step_to(slot);
        }
        if stream.is_regular() {
            self.regular |= bit;
            self.busy |= bit;
        }
        if !stream.has_run(self.caution.max(LEAST_CAUTION)) {
            self.due &= !bit;
        } else if stream.is_low() {
            self.due |= bit;
            self.share = share_of(self.busy.count_ones().max(1) as u16);
        }
    }

    /// Whether a stream is busy, and has yet to reach a slot that was fetched for it.
    pub(super) fn awaits(&self, id: u8, slot: u32) -> bool {
        self.busy & (1 << id) != 0 && self.streams[id.into()].is_heading_for(slot)
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.due != 0
    }

    /// A stream, and the next slot to fetch for it.
    #[inline]
    pub(super) fn predict(&mut self) -> Option<(u8, u32)> {
        loop {
            let id = first(self.due)?;
            match self.streams[id].predict(self.share) {
                Some(slot) => return Some((id as u8, slot)),
                None => self.due &= !(1 << id),
            }
        }
    }

    /// Predicts nothing more until the next read.
    #[inline]
    pub(super) fn rest(&mut self) {
        self.due = 0;
    }

    #[inline]
    pub(super) fn learn(&mut self, id: u8, fate: Fate) {
        let stream = &mut self.streams[id.into()];
        match fate {
            Fate::Used => {
                stream.widen();
                self.caution = (self.caution - 1).max(0);
            }
            Fate::Late => stream.overtake(),
            Fate::Unused => self.caution = (self.caution + 2).min(MOST_CAUTION),
        }
    }
}
