// SPDX-License-Identifier: MIT OR GPL-2.0

//! A small cache of pages that are fetched before they are asked for.
//!
//! Prefetches take the bulk lane, and a read never waits for one. A page leaves the cache when it
//! is read, when its slot changes, or when it is old and no stream awaits it.

use super::streams::{Fate, Streams};
use super::turns::Turns;
use super::{Lookup, Shelf, Tags};
use crate::{table::share, table::Short, CreateError, Host, CACHE};
use rmp_proto::abi::Prefetches;

const BUCKETS: usize = 2 * CACHE;
/// Prefetches after which a page is old. Waste that went unnoticed for longer could not be curbed.
const OLD: u16 = 256;
/// Lines that are tried for a prefetch, as readers may have taken some unheard of.
const TRIES: usize = 16;

/// One page of the cache. It has an operation and a buffer of its own.
#[derive(Clone, Copy, Default)]
struct CacheLine {
    slot: u32,
    stream: u8,
    /// The count of prefetches when it was taken, or last found to be awaited. It wraps.
    since: u16,
    /// It holds the slot's current page, or will, and is in its bucket's list.
    listed: bool,
    next: Option<u16>,
    /// An action is filling or copying its buffer.
    busy: bool,
    /// The slot of the unread page that it pushed out.
    displaced: Option<u32>,
}

#[derive(Clone, Copy, Default)]
struct Bucket {
    first: Option<u16>,
    /// The line that last pushed out a page of this bucket.
    displacer: u16,
}

pub(crate) struct Cache<H: Host> {
    streams: Streams<H>,
    counts: Prefetches,
    lines: Short<H, CacheLine>,
    buckets: Short<H, Bucket>,
    /// The lines that are not busy.
    turns: Turns<H>,
    tags: H::Shared<Tags<H>>,
    /// It has those that are listed and not busy.
    shelf: H::Shared<Shelf<H>>,
}

#[inline]
fn bucket_of(slot: u32) -> u16 {
    super::hash(slot, BUCKETS)
}

impl<H: Host> Cache<H> {
    pub(crate) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            streams: Streams::new()?,
            counts: Prefetches::default(),
            lines: Short::new(CACHE, CacheLine::default())?,
            buckets: Short::new(BUCKETS, Bucket::default())?,
            turns: Turns::new()?,
            tags: share::<H, _>(Tags::new()?)?,
            shelf: share::<H, _>(Shelf::new()?)?,
        })
    }

    pub(crate) fn shared(&self) -> (H::Shared<Tags<H>>, H::Shared<Shelf<H>>) {
        (self.tags.clone(), self.shelf.clone())
    }

    fn find(&self, slot: u32) -> Option<u16> {
        let first = self.buckets[bucket_of(slot)].first;
        core::iter::successors(first, |&line| self.lines[line].next)
            .find(|&line| self.lines[line].slot == slot)
    }

    /// Takes a line off its list, so that no read finds it.
    fn unlist(&mut self, id: u16) {
        let CacheLine { slot, next, .. } = self.lines[id];
        self.lines[id].listed = false;
        self.tags.remove(slot);
        let mut link = &mut self.buckets[bucket_of(slot)].first;
        while let Some(other) = link.filter(|&other| other != id) {
            link = &mut self.lines[other].next;
        }
        *link = next;
    }

    fn retire(&mut self, id: u16, fate: Fate) {
        self.unlist(id);
        *match fate {
            Fate::Used => &mut self.counts.used,
            Fate::Late => &mut self.counts.late,
            Fate::Unused => &mut self.counts.unused,
        } += 1;
        self.streams.learn(self.lines[id].stream, fate);
    }

    /// Takes a line off the shelf. It fails if a reader has done so, and the line is then busy.
    fn secure(&mut self, id: u16) -> bool {
        let CacheLine { listed, busy, .. } = self.lines[id];
        if !listed || busy || self.shelf.withdraw(id) {
            return true;
        }
        self.retire(id, Fate::Used);
        self.lines[id].busy = true;
        self.turns.remove(id);
        false
    }

    /// Forgets the page of a slot that is being written, moved or freed.
    pub(crate) fn invalidate(&mut self, slot: u32) {
        if let Some(id) = self.find(slot).filter(|&id| self.secure(id)) {
            self.discard(id, Fate::Unused);
        }
    }

    /// Retires a secured line whose page nobody will copy.
    fn discard(&mut self, id: u16, fate: Fate) {
        self.retire(id, fate);
        if !self.lines[id].busy {
            self.turns.remove(id);
            self.turns.add_empty(id);
        }
    }

    /// An old line that no stream awaits, or else an empty one, or else the oldest. So a fast stream
    /// does not push out a slow one's pages.
    fn choose_line(&mut self) -> Option<u16> {
        let (oldest, now) = (self.turns.oldest(), self.counts.issued as u16);
        if let Some(id) = oldest.filter(|&id| now.wrapping_sub(self.lines[id].since) >= OLD) {
            let line = &mut self.lines[id];
            if !self.streams.awaits(line.stream, line.slot) {
                return Some(id);
            }
            line.since = now;
            self.turns.remove(id);
            self.turns.add_full(id);
        }
        self.turns.empty().or(oldest)
    }

    /// Gives a line to a slot. If all are busy, nothing is predicted until the next read.
    pub(crate) fn take_line(&mut self, stream: u8, slot: u32) -> Option<u16> {
        let Some(id) = (0..TRIES).find_map(|_| self.choose_line().filter(|&id| self.secure(id)))
        else {
            self.streams.rest();
            return None;
        };
        self.turns.remove(id);
        let old = self.lines[id];
        if old.listed {
            self.retire(id, Fate::Unused);
            self.buckets[bucket_of(old.slot)].displacer = id;
        }
        self.lines[id] = CacheLine {
            slot,
            stream,
            since: self.counts.issued as u16,
            listed: true,
            next: self.buckets[bucket_of(slot)].first.replace(id),
            busy: true,
            displaced: old.listed.then_some(old.slot),
        };
        self.tags.add(slot);
        self.counts.issued += 1;
        Some(id)
    }

    /// Takes in the next word that a reader has left on the shelf.
    pub(crate) fn next_lookup(&mut self) -> Option<Lookup> {
        let lookup = self.shelf.next_lookup()?;
        match lookup {
            Lookup::Hit(hit) => {
                self.observe(self.lines[hit.line].slot);
                self.secure(hit.line);
                self.copied(hit.line);
            }
            Lookup::Miss(slot) => {
                self.observe(slot);
                if let Some(id) = self.find_for_read(slot) {
                    // One that is here was fetched in time, so its stream must not be slowed.
                    let is_late = self.lines[id].busy;
                    self.discard(id, if is_late { Fate::Late } else { Fate::Unused });
                }
            }
        }
        Some(lookup)
    }

    /// Secures a slot's line, or else counts the harm if a prefetch has pushed its page out.
    fn find_for_read(&mut self, slot: u32) -> Option<u16> {
        let found = self.find(slot).filter(|&id| self.secure(id));
        if found.is_none() {
            let line = &mut self.lines[self.buckets[bucket_of(slot)].displacer];
            let harmed =
                line.listed && line.displaced.take_if(|&mut other| other == slot).is_some();
            self.counts.harmful += u64::from(harmed);
        }
        found
    }

    /// The line that holds a slot's page, which is then busy until it has been copied.
    pub(crate) fn claim(&mut self, slot: u32) -> Option<u16> {
        let id = self.find_for_read(slot)?;
        let late = core::mem::replace(&mut self.lines[id].busy, true);
        self.retire(id, if late { Fate::Late } else { Fate::Used });
        (!late).then_some(id).inspect(|&id| self.turns.remove(id))
    }

    /// A line's page has been copied.
    pub(crate) fn copied(&mut self, id: u16) {
        self.lines[id].busy = false;
        self.turns.add_empty(id);
    }

    /// A line's transfer has ended.
    pub(crate) fn filled(&mut self, id: u16, well: bool) {
        self.lines[id].busy = false;
        if !well && self.lines[id].listed {
            self.retire(id, Fate::Unused);
        }
        if !self.lines[id].listed {
            return self.turns.add_empty(id);
        }
        self.turns.add_full(id);
        self.shelf.offer(id, self.lines[id].slot);
    }

    pub(crate) fn counts(&self) -> Prefetches {
        self.counts
    }

    /// Takes in a caller's read.
    pub(crate) fn observe(&mut self, slot: u32) {
        // Shards see no hits, and would take a stream that outruns its prefetches for a new one.
        if let Some(next) = self.streams.observe(slot).filter(|&next| next != slot) {
            self.tags.add(next);
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.streams.is_due()
    }

    /// A stream, and a slot that it will want and that is not here.
    pub(crate) fn predict(&mut self) -> Option<(u8, u32)> {
        let guess = self.streams.predict();
        guess.filter(|&(_, slot)| self.find(slot).is_none())
    }
}
