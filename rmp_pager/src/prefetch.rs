// SPDX-License-Identifier: MIT OR GPL-2.0

//! A small cache of pages that are fetched before they are asked for.
//!
//! Prefetches take the bulk lane, and a read never waits for one. A page leaves the cache when it
//! is read, when its slot changes, or when it is the oldest.

use crate::slab::Reach;
use crate::table::Short;
use crate::task::{buffer_of, Ending, Role, Step, Task, TaskId, Trouble, FIRST_LINE};
use crate::trend::{Fate, Streams};
use crate::{Action, CreateError, Data, Host, Lane, Pager, CACHE};
use rmp_proto::abi::Prefetches;

const BUCKETS: usize = 2 * CACHE;

/// One page of the cache. It has a task and a buffer of its own.
#[derive(Clone, Copy, Default)]
struct Line {
    slot: u32,
    stream: u8,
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

pub(crate) struct Prefetcher<H: Host> {
    pub(crate) streams: Streams,
    pub(crate) counts: Prefetches,
    lines: Short<H, Line>,
    buckets: Short<H, Bucket>,
    oldest: u16,
}

#[inline]
fn bucket_of(slot: u32) -> u16 {
    (slot.wrapping_mul(0x9E37_79B9) >> (u32::BITS - BUCKETS.ilog2())) as u16
}

impl<H: Host> Prefetcher<H> {
    pub(crate) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            streams: Streams::default(),
            counts: Prefetches::default(),
            lines: Short::new(CACHE, Line::default())?,
            buckets: Short::new(BUCKETS, Bucket::default())?,
            oldest: 0,
        })
    }

    fn find(&self, slot: u32) -> Option<u16> {
        let first = self.buckets[bucket_of(slot)].first;
        core::iter::successors(first, |&line| self.lines[line].next)
            .find(|&line| self.lines[line].slot == slot)
    }

    /// Takes a line off its list, so that no read finds it.
    fn unlist(&mut self, id: u16) {
        let Line { slot, next, .. } = self.lines[id];
        self.lines[id].listed = false;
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

    /// Forgets the page of a slot that is being written, moved or freed.
    pub(crate) fn invalidate(&mut self, slot: u32) {
        if let Some(id) = self.find(slot) {
            self.retire(id, Fate::Unused);
        }
    }

    /// Gives the oldest line to a slot, unless it is busy.
    fn take_line(&mut self, stream: u8, slot: u32) -> Option<u16> {
        let id = self.oldest;
        self.oldest = (id + 1) % CACHE as u16;
        let old = Some(self.lines[id]).filter(|old| !old.busy)?;
        if old.listed {
            self.retire(id, Fate::Unused);
            self.buckets[bucket_of(old.slot)].displacer = id;
        }
        self.lines[id] = Line {
            slot,
            stream,
            listed: true,
            next: self.buckets[bucket_of(slot)].first.replace(id),
            busy: true,
            displaced: old.listed.then_some(old.slot),
        };
        self.counts.issued += 1;
        Some(id)
    }

    /// The line that holds a slot's page, which is then busy until it has been copied.
    fn claim(&mut self, slot: u32) -> Option<u16> {
        let Some(id) = self.find(slot) else {
            let line = &mut self.lines[self.buckets[bucket_of(slot)].displacer];
            let harmed =
                line.listed && line.displaced.take_if(|&mut other| other == slot).is_some();
            self.counts.harmful += u64::from(harmed);
            return None;
        };
        let late = core::mem::replace(&mut self.lines[id].busy, true);
        self.retire(id, if late { Fate::Late } else { Fate::Used });
        (!late).then_some(id)
    }
}

impl<H: Host> Pager<H> {
    /// Starts the next prefetch, if one is due.
    pub(crate) fn prefetch(&mut self) -> Option<Action<H::Page>> {
        while let Some((stream, slot)) = self.prefetcher.streams.predict() {
            let wanted = slot < self.layout.slots && self.prefetcher.find(slot).is_none();
            let frame = wanted.then(|| self.slots[slot].frame()).flatten();
            // A guess is not worth a reconstruction, or a wait for a slow store.
            let Some(spot) = frame
                .map(|frame| self.spot_of(frame))
                .filter(|&spot| self.reach(self.slab_at(spot)) == Reach::Fast)
            else {
                continue;
            };
            let Some(line) = self.prefetcher.take_line(stream, slot) else {
                break;
            };
            let id = FIRST_LINE + line;
            self.tasks[id] = Task::new(
                Role::Prefetch,
                Step::Idle,
                Lane::Bulk,
                Data::Buffer(buffer_of(id)),
                self.now,
            );
            self.tasks[id].pending = 1;
            self.target(id, Some(spot));
            self.aim(id, spot);
            return self.transfer(id, 0, false);
        }
        self.prefetcher.streams.rest();
        None
    }

    pub(crate) fn prefetched(&mut self, id: TaskId, trouble: Trouble) {
        let line = id - FIRST_LINE;
        self.tasks[id].pending = 0;
        self.target(id, None);
        self.prefetcher.lines[line].busy = false;
        if trouble != Trouble::None && self.prefetcher.lines[line].listed {
            self.prefetcher.retire(line, Fate::Unused);
        }
    }

    /// Starts to copy a read's page from the cache, if it is there.
    pub(crate) fn read_from_cache(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let line = FIRST_LINE + self.prefetcher.claim(self.tasks[id].slot)?;
        self.target(id, None);
        let task = &mut self.tasks[id];
        (task.step, task.pending, task.expected, task.parent) = (Step::Copied, 1, None, line);
        let into = task.data;
        Some(self.combine(id, into, Data::Buffer(buffer_of(line)), false))
    }

    pub(crate) fn copied(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        self.prefetcher.lines[self.tasks[id].parent - FIRST_LINE].busy = false;
        self.answer(id, Ending::Read)
    }
}
