// SPDX-License-Identifier: MIT OR GPL-2.0

//! Where operations wait, and which of them are idle. Each is in at most one queue.

use crate::limits::{BUFFERS, FAULTS_BUFFERS, MOST_STRAYS, READS, RUNS, SHARED_BUFFERS, WRITES};
use crate::news::{Fact, News};
use crate::table::Short;
use crate::{CreateError, Host, Lane};
use core::ops::Range;

/// Callers' reads come first, then their writes, the shared buffers, the prefetch cache and runs.
pub(super) type OpId = u16;

pub(super) const OPS: usize = FIRST_RUN as usize + RUNS;
const FIRST_WRITE: OpId = (READS + MOST_STRAYS) as OpId;
pub(super) const FIRST_BUFFER: OpId = FIRST_WRITE + (WRITES + MOST_STRAYS) as OpId;
/// By lane, the operations that callers and strays have.
pub(super) const CALLERS: [Range<OpId>; 2] = [0..FIRST_WRITE, FIRST_WRITE..FIRST_BUFFER];
pub(super) const FIRST_LINE: OpId = FIRST_BUFFER + SHARED_BUFFERS as OpId;
pub(super) const FIRST_RUN: OpId = FIRST_BUFFER + BUFFERS as OpId;

#[inline]
pub(super) fn buffer_of(id: OpId) -> u16 {
    id - FIRST_BUFFER
}

#[derive(Clone, Copy, Default)]
pub(super) struct Queue {
    first: OpId,
    last: OpId,
    len: u16,
}

/// A queue for each lane, which can all be woken in one step.
pub(super) type Waiters = [Queue; 2];

/// A queue that is not worth trying again until something has changed.
#[derive(Clone, Copy, Default)]
struct Blockable {
    queue: Queue,
    blocked: bool,
}

impl Blockable {
    #[inline]
    fn next(&self) -> Option<OpId> {
        (self.queue.len > 0 && !self.blocked).then_some(self.queue.first)
    }
}

/// For each operation, the next in its queue.
struct Links<H: Host>(Short<H, OpId>);

impl<H: Host> Links<H> {
    fn append(&mut self, queue: &mut Queue, other: Queue) {
        match (queue.len, other.len) {
            (_, 0) => return,
            (0, _) => queue.first = other.first,
            _ => self.0[queue.last] = other.first,
        }
        queue.last = other.last;
        queue.len += other.len;
    }

    fn push_back(&mut self, queue: &mut Queue, id: OpId) {
        let (first, last) = (id, id);
        self.append(
            queue,
            Queue {
                first,
                last,
                len: 1,
            },
        );
    }

    fn push_front(&mut self, queue: &mut Queue, id: OpId) {
        match queue.len {
            0 => queue.last = id,
            _ => self.0[id] = queue.first,
        }
        queue.first = id;
        queue.len += 1;
    }

    fn pop(&self, queue: &mut Queue) -> Option<OpId> {
        queue.len = queue.len.checked_sub(1)?;
        let id = queue.first;
        queue.first = self.0[id];
        Some(id)
    }
}

pub(super) struct Queues<H: Host> {
    links: Links<H>,
    /// For each lane, the operations that callers can have.
    idle: [Queue; 2],
    /// How many of those are kept for requests that leave a stray behind.
    spare: [u16; 2],
    idle_buffers: Queue,
    idle_runs: Queue,
    ready: Waiters,
    waiting_for_buffer: [Blockable; 2],
    /// Callers' writes, and repair's.
    waiting_for_frame: [Blockable; 2],
    sleepers: Waiters,
    news: News,
}

impl<H: Host> Queues<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        let mut links = Links(Short::new(OPS, 0)?);
        let mut queue_of = |ids: Range<OpId>| {
            let mut queue = Queue::default();
            ids.for_each(|id| links.push_back(&mut queue, id));
            queue
        };
        Ok(Self {
            idle: CALLERS.map(&mut queue_of),
            spare: [MOST_STRAYS as u16; 2],
            idle_buffers: queue_of(FIRST_BUFFER..FIRST_LINE),
            idle_runs: queue_of(FIRST_RUN..OPS as OpId),
            links,
            ready: Default::default(),
            waiting_for_buffer: Default::default(),
            waiting_for_frame: Default::default(),
            sleepers: Default::default(),
            news: News::default(),
        })
    }

    pub(super) fn news(&mut self) -> &mut News {
        &mut self.news
    }

    pub(super) fn take_idle(&mut self, lane: Lane) -> Option<OpId> {
        let idle = &mut self.idle[lane as usize];
        (idle.len > self.spare[lane as usize]).then(|| self.links.pop(idle))?
    }

    /// Stops counting one of a lane's operations as a caller's, unless there are too many such.
    pub(super) fn add_stray(&mut self, lane: Lane) -> Option<()> {
        let spare = &mut self.spare[lane as usize];
        spare.checked_sub(1).map(|left| *spare = left)
    }

    pub(super) fn end_stray(&mut self, lane: Lane) {
        self.spare[lane as usize] += 1;
    }

    pub(super) fn make_idle(&mut self, lane: Lane, id: OpId) {
        self.links.push_front(&mut self.idle[lane as usize], id);
    }

    /// How many of a lane's [`CALLERS`] are in use.
    pub(super) fn open(&self, lane: Lane) -> usize {
        CALLERS[lane as usize].len() - usize::from(self.idle[lane as usize].len)
    }

    pub(super) fn has_buffers(&self, lane: Lane, count: u32) -> bool {
        let kept = if lane == Lane::Fault {
            0
        } else {
            FAULTS_BUFFERS
        };
        count == 0 || usize::from(self.idle_buffers.len) >= kept + count as usize
    }

    pub(super) fn take_buffer(&mut self, lane: Lane) -> Option<OpId> {
        match self.has_buffers(lane, 1) {
            true => self.links.pop(&mut self.idle_buffers),
            false => None,
        }
    }

    pub(super) fn free_buffer(&mut self, id: OpId) {
        self.links.push_front(&mut self.idle_buffers, id);
        self.waiting_for_buffer
            .iter_mut()
            .for_each(|it| it.blocked = false);
        self.news.tell(Fact::Room);
        self.news.tell(Fact::RepairUnblocked);
    }

    pub(super) fn take_run(&mut self) -> Option<OpId> {
        self.links.pop(&mut self.idle_runs)
    }

    pub(super) fn free_run(&mut self, id: OpId) {
        self.links.push_front(&mut self.idle_runs, id);
    }

    /// Has an operation advance again when a buffer is freed.
    pub(super) fn wait_for_buffers(&mut self, lane: Lane, id: OpId) {
        let waiting = &mut self.waiting_for_buffer[lane as usize];
        self.links.push_back(&mut waiting.queue, id);
        waiting.blocked = true;
    }

    pub(super) fn wake(&mut self, lane: Lane, id: OpId) {
        self.links.push_back(&mut self.ready[lane as usize], id);
    }

    pub(super) fn wake_first(&mut self, lane: Lane, id: OpId) {
        self.links.push_front(&mut self.ready[lane as usize], id);
    }

    pub(super) fn wait_with(&mut self, waiters: &mut Waiters, lane: Lane, id: OpId) {
        self.links.push_back(&mut waiters[lane as usize], id);
    }

    pub(super) fn wake_all(&mut self, waiters: &mut Waiters) {
        for (ready, waiters) in self.ready.iter_mut().zip(core::mem::take(waiters)) {
            self.links.append(ready, waiters);
        }
    }

    /// Has an operation advance again at the next tick, or when a store comes or goes.
    pub(super) fn sleep(&mut self, lane: Lane, id: OpId) {
        self.links.push_back(&mut self.sleepers[lane as usize], id);
    }

    pub(super) fn wake_sleepers(&mut self) {
        let mut sleepers = core::mem::take(&mut self.sleepers);
        self.wake_all(&mut sleepers);
        self.waiting_for_buffer
            .iter_mut()
            .for_each(|it| it.blocked = false);
    }

    #[inline]
    pub(super) fn has_ready(&self, lane: Lane) -> bool {
        self.ready[lane as usize].len > 0 || self.waiting_for_buffer[lane as usize].next().is_some()
    }

    #[inline]
    pub(super) fn next_ready(&mut self, lane: Lane) -> Option<OpId> {
        self.links.pop(&mut self.ready[lane as usize]).or_else(|| {
            let waiting = &mut self.waiting_for_buffer[lane as usize];
            waiting
                .next()
                .and_then(|_| self.links.pop(&mut waiting.queue))
        })
    }

    /// Has a write wait for a frame, at the front if it has had one before.
    pub(super) fn wait_for_frame(&mut self, id: OpId, again: bool) {
        let waiting = &mut self.waiting_for_frame[usize::from(id >= FIRST_BUFFER)];
        waiting.blocked &= !again && waiting.queue.len > 0;
        match again {
            true => self.links.push_front(&mut waiting.queue, id),
            false => self.links.push_back(&mut waiting.queue, id),
        }
    }

    /// The next write to find a frame for. Repair's go first.
    #[inline]
    pub(super) fn next_for_frame(&self) -> Option<OpId> {
        self.waiting_for_frame[1]
            .next()
            .or(self.waiting_for_frame[0].next())
    }

    /// That write leaves its queue, or if it `stays` holds it up.
    pub(super) fn placed(&mut self, id: OpId, stays: bool) {
        let waiting = &mut self.waiting_for_frame[usize::from(id >= FIRST_BUFFER)];
        waiting.blocked = stays;
        if !stays {
            self.links.pop(&mut waiting.queue);
        }
    }

    #[inline]
    pub(super) fn retry_placement(&mut self) {
        self.waiting_for_frame
            .iter_mut()
            .for_each(|it| it.blocked = false);
    }

    /// The first caller that waits for a frame.
    pub(super) fn first_writer(&self) -> Option<OpId> {
        let queue = &self.waiting_for_frame[0].queue;
        (queue.len > 0).then_some(queue.first)
    }

    pub(super) fn callers_without_room(&self) -> u32 {
        let callers = &self.waiting_for_frame[0];
        u32::from(callers.queue.len) * u32::from(callers.blocked)
    }
}
