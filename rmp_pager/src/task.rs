// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tasks, the small state machines that do all of the pager's work, and their queues.
//!
//! There is one for each read and write that a caller may have open, and one for each buffer.

use crate::health::Cohort;
use crate::map::Spot;
use crate::table::Short;
use crate::{
    Completion, Data, Host, Lane, Micros, Pager, Seal, SlabId, BUFFERS, CACHE, READS, WRITES,
};

pub(crate) type TaskId = u16;
pub(crate) type Tasks<H> = Short<H, Task<<H as Host>::Page>>;

pub(crate) const FIRST_BUFFER: TaskId = (READS + WRITES) as TaskId;
/// The buffers that any task can take. The prefetch cache has the rest.
pub(crate) const SHARED_BUFFERS: usize = BUFFERS - CACHE;
pub(crate) const FIRST_LINE: TaskId = FIRST_BUFFER + SHARED_BUFFERS as TaskId;
const END: TaskId = TaskId::MAX;
/// Buffers that only faults may take, so that no amount of page-outs or repair holds one up.
const FAULTS_BUFFERS: usize = SHARED_BUFFERS / 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Read,
    Write,
    /// Reads one of the frames that another task XORs together.
    Helper,
    /// Seeds, holds and sends an open group's parity.
    Group,
    /// Does one frame's part of a job.
    Worker,
    /// Moves an announced page from the disk to donors.
    Lift,
    /// Fills a line of the prefetch cache.
    Prefetch,
    /// Checks one frame of the store that its `slot` names.
    Patrol,
    /// The same, for a frame that has just been written.
    ReadBack,
}

/// What a task does when it is next polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Idle,
    /// Chooses a way to the frame that it wants.
    Fetch,
    Receive,
    /// Its page has been copied from the prefetch cache.
    Copied,
    /// XORs its helpers' pages into its own, one at a time.
    Merge,
    /// Writes to the frame that it has claimed.
    Send,
    SendCopy,
    /// XORs its page into its group's buffer.
    Fold,
    Commit,
    Seed,
    Flush,
    Flushed,
    /// Frees its buffer once no reader is copying it.
    Linger,
    /// A worker's write of a whole frame has ended.
    Stored,
    Answer(Ending),
}

/// A [`Completion`] without its seal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Read,
    Unwritten,
    Written,
    Failed,
    NoRoom,
    Postponed,
}

/// What went wrong with an attempt. The worst is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trouble {
    #[default]
    None,
    Interrupted,
    Refused,
    Corrupt,
}

#[derive(Clone, Copy)]
pub(crate) struct Task<P> {
    pub(crate) role: Role,
    pub(crate) step: Step,
    pub(crate) lane: Lane,
    pub(crate) data: Data<P>,
    /// Its transfers count as repair.
    pub(crate) repair: bool,
    next: TaskId,
    /// Actions and helpers that it waits for.
    pub(crate) pending: u8,
    pub(crate) trouble: Trouble,
    /// A helper's parent, or the line that a read copies. The first of a task's helpers, each of which names the next.
    pub(crate) parent: TaskId,
    pub(crate) helper: Option<TaskId>,
    /// The open group whose buffer its combine has locked.
    pub(crate) locked: Option<u16>,
    pub(crate) slot: u32,
    /// That of the page that it wants, or writes.
    pub(crate) checksum: u32,
    /// What the checksum of its action must be, if that matters.
    pub(crate) expected: Option<u32>,
    /// The frame that it reads, and whether it has pinned that.
    pub(crate) from: Spot,
    pub(crate) pinned: bool,
    /// The frame that it writes.
    pub(crate) to: Spot,
    /// That frame was unprotected when it was claimed.
    pub(crate) bare: bool,
    /// The slab of each of its two tickets, and which of those are with the host as transfers.
    pub(crate) slabs: [SlabId; 2],
    pub(crate) sent: u8,
    pub(crate) cohorts: [Cohort; 2],
    pub(crate) writes: bool,
    /// Whether this attempt goes round the frame, and how the direct way and that one have failed.
    pub(crate) around: bool,
    pub(crate) failed: [Trouble; 2],
    pub(crate) retries: u8,
    /// It has had to wait for a store.
    pub(crate) stalled: bool,
    /// It is handed back instead.
    pub(crate) never_waits: bool,
    pub(crate) began_at: Micros,
    pub(crate) seal: Seal,
}

impl<P> Task<P> {
    pub(crate) fn new(role: Role, step: Step, lane: Lane, data: Data<P>, now: Micros) -> Self {
        Self {
            role,
            step,
            lane,
            data,
            repair: false,
            next: END,
            pending: 0,
            trouble: Trouble::None,
            parent: END,
            helper: None,
            locked: None,
            slot: 0,
            checksum: 0,
            expected: None,
            from: Spot::default(),
            pinned: false,
            to: Spot::default(),
            bare: false,
            slabs: [0; 2],
            sent: 0,
            cohorts: Default::default(),
            writes: false,
            around: false,
            failed: [Trouble::None; 2],
            retries: 0,
            stalled: false,
            never_waits: false,
            began_at: now,
            seal: Seal::default(),
        }
    }

    pub(crate) fn completion(&self, ending: Ending) -> Completion {
        match ending {
            Ending::Read => Completion::Read(self.seal),
            Ending::Unwritten => Completion::Unwritten,
            Ending::Written => Completion::Written,
            Ending::Failed => Completion::Failed,
            Ending::NoRoom => Completion::NoRoom,
            Ending::Postponed => Completion::Postponed,
        }
    }
}

/// A list of tasks. A task is on at most one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Queue {
    first: TaskId,
    last: TaskId,
    len: u16,
}

impl Queue {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<TaskId> {
        (self.len > 0).then_some(self.first)
    }

    pub(crate) fn push_back<H: Host>(&mut self, tasks: &mut Tasks<H>, id: TaskId) {
        match self.len {
            0 => self.first = id,
            _ => tasks[self.last].next = id,
        }
        self.last = id;
        self.len += 1;
    }

    pub(crate) fn push_front<H: Host>(&mut self, tasks: &mut Tasks<H>, id: TaskId) {
        match self.len {
            0 => self.last = id,
            _ => tasks[id].next = self.first,
        }
        self.first = id;
        self.len += 1;
    }

    pub(crate) fn pop<H: Host>(&mut self, tasks: &Tasks<H>) -> Option<TaskId> {
        let id = self.first()?;
        self.first = tasks[id].next;
        self.len -= 1;
        Some(id)
    }
}

/// A queue that is not worth trying again until something has changed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Line {
    pub(crate) queue: Queue,
    pub(crate) blocked: bool,
}

impl Line {
    #[inline]
    pub(crate) fn next(&self) -> Option<TaskId> {
        self.queue.first().filter(|_| !self.blocked)
    }
}

#[inline]
pub(crate) fn buffer_of(id: TaskId) -> u16 {
    id - FIRST_BUFFER
}

impl<H: Host> Pager<H> {
    pub(crate) fn wake(&mut self, id: TaskId) {
        let lane = self.tasks[id].lane;
        self.ready[lane as usize].push_back(&mut self.tasks, id);
    }

    pub(crate) fn wake_to(&mut self, id: TaskId, step: Step) {
        self.tasks[id].step = step;
        self.wake(id);
    }

    pub(crate) fn wake_all(&mut self, mut queue: Queue) {
        while let Some(id) = queue.pop(&self.tasks) {
            self.wake(id);
        }
    }

    /// Has a task repeat its step at the next tick, or when a store comes or goes.
    pub(crate) fn sleep(&mut self, id: TaskId) {
        self.sleepers.push_back(&mut self.tasks, id);
    }

    pub(crate) fn wake_sleepers(&mut self) {
        let sleepers = core::mem::take(&mut self.sleepers);
        self.wake_all(sleepers);
    }

    pub(crate) fn has_buffers(&self, lane: Lane, count: u32) -> bool {
        let kept = if lane == Lane::Fault {
            0
        } else {
            FAULTS_BUFFERS
        };
        count == 0 || self.idle_buffers.len() >= kept + count as usize
    }

    /// Has a task repeat its step when a buffer is freed.
    pub(crate) fn wait_for_buffers(&mut self, id: TaskId) {
        let line = &mut self.hungry[self.tasks[id].lane as usize];
        line.queue.push_back(&mut self.tasks, id);
        line.blocked = true;
    }

    /// Starts a buffer's task, without queueing it.
    pub(crate) fn take_buffer(
        &mut self,
        role: Role,
        step: Step,
        lane: Lane,
        repair: bool,
    ) -> Option<TaskId> {
        self.has_buffers(lane, 1).then_some(())?;
        let id = self.idle_buffers.pop(&self.tasks)?;
        self.tasks[id] = Task {
            repair,
            ..Task::new(role, step, lane, Data::Buffer(buffer_of(id)), self.now)
        };
        Some(id)
    }

    pub(crate) fn free_buffer(&mut self, id: TaskId) {
        self.tasks[id].step = Step::Idle;
        self.idle_buffers.push_front(&mut self.tasks, id);
        self.hungry.iter_mut().for_each(|line| line.blocked = false);
        self.job_due = self.job.is_some();
        self.retry_placement();
    }
}
