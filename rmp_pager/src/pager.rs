// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's state, and the loop that runs its tasks.

use crate::announce::Announcements;
use crate::group::OpenGroup;
use crate::health::Probes;
use crate::job::Job;
use crate::layout::Layout;
use crate::lease::Lease;
use crate::map::{Cell, Column, Entry, Group};
use crate::offers::Offers;
use crate::patrol::Patrol;
use crate::place::Shortage;
use crate::plan::Planner;
use crate::prefetch::Prefetcher;
use crate::slab::Slab;
use crate::store::Store;
use crate::stripe::{Grade, Stripe, StripeId, Tally};
use crate::table::{Ids, Short, Table};
use crate::task::{
    Ending, Line, Queue, Role, Step, Task, TaskId, Tasks, FIRST_BUFFER, FIRST_LINE, SHARED_BUFFERS,
};
use crate::vacancy::Vacancies;
use crate::warm::ColdSlots;
use crate::{
    Action, Busy, CreateError, Data, Host, Lane, Micros, Seal, StoreId, Stores, BUFFERS, MS, READS,
    TICK,
};
use rmp_proto::abi::{Counters, Settings, MAX_STORES};

/// All that a client knows and decides about one device.
pub struct Pager<H: Host> {
    pub(crate) settings: Settings,
    pub(crate) layout: Layout,
    /// The host's clock at the last tick, and our own, which leaves out the host's pauses.
    clock: Micros,
    pub(crate) now: Micros,
    pub(crate) abandoned: bool,
    pub(crate) counters: Counters,

    pub(crate) slots: Table<H, Entry>,
    pub(crate) seals: Table<H, Seal>,
    pub(crate) cells: Table<H, Cell>,
    pub(crate) groups: Table<H, Group>,
    pub(crate) lost_slots: u64,
    pub(crate) cold_slots: ColdSlots,

    pub(crate) columns: Table<H, Column>,
    pub(crate) column_ids: Ids<H>,
    pub(crate) stripes: Table<H, Stripe>,
    pub(crate) tallies: [Tally; Grade::COUNT],
    pub(crate) vacancies: Vacancies<H>,
    pub(crate) reserve: Option<StripeId>,
    pub(crate) lease: Option<Lease>,

    pub(crate) stores: Short<H, Store>,
    /// No store has ever had this id, or a higher one.
    pub(crate) store_limit: StoreId,
    pub(crate) slabs: Table<H, Slab>,
    pub(crate) slab_names: Ids<H>,
    /// The stores with new orders.
    pub(crate) ordered: Stores,
    pub(crate) offers: Offers,
    pub(crate) offers_stale: bool,
    pub(crate) slow_disk: bool,
    pub(crate) probes: Probes<H>,
    pub(crate) patrol: Patrol,

    pub(crate) tasks: Tasks<H>,
    /// For each lane, the tasks that callers can have.
    pub(crate) idle: [Queue; 2],
    pub(crate) idle_buffers: Queue,
    pub(crate) ready: [Queue; 2],
    /// For each lane, the tasks that wait for buffers.
    pub(crate) hungry: [Line; 2],
    pub(crate) sleepers: Queue,
    pub(crate) stalled_reads: u32,
    /// Writes that wait for a frame: callers', and repair's.
    pub(crate) unplaced: [Line; 2],
    pub(crate) claims: u32,
    pub(crate) shortage: Shortage,
    /// When a caller last asked for something.
    pub(crate) called_at: Micros,

    /// By buffer.
    pub(crate) open_groups: Short<H, OpenGroup>,
    /// By the store that holds their parity, and in all.
    pub(crate) open_on_store: Short<H, u16>,
    pub(crate) open_count: u16,
    /// The open group that has frames left to claim.
    pub(crate) filling: Option<u16>,

    pub(crate) job: Option<Job>,
    pub(crate) job_due: bool,
    pub(crate) planner: Planner,
    pub(crate) prefetcher: Prefetcher<H>,
    pub(crate) announcements: Announcements<H>,
}

impl<H: Host> Pager<H> {
    /// Allocates all that the pager will ever need.
    pub fn new(settings: &Settings, now: Micros) -> Result<Self, CreateError> {
        let layout = Layout::new(settings)?;
        let unused = Task::new(Role::Helper, Step::Idle, Lane::Bulk, Data::Buffer(0), now);
        let mut tasks: Tasks<H> = Short::new(usize::from(FIRST_BUFFER) + BUFFERS, unused)?;
        let mut queue_of = |ids: core::ops::Range<TaskId>| {
            let mut queue = Queue::default();
            ids.for_each(|id| queue.push_back(&mut tasks, id));
            queue
        };
        Ok(Self {
            settings: *settings,
            layout,
            clock: now,
            now,
            abandoned: false,
            counters: Counters::default(),
            slots: Table::new(layout.slots, Entry::UNWRITTEN)?,
            seals: Table::new(layout.seals, Seal::default())?,
            cells: Table::new(layout.frames(), Cell::EMPTY)?,
            groups: Table::new(layout.frames(), Group::default())?,
            lost_slots: 0,
            cold_slots: ColdSlots::default(),
            columns: Table::new(layout.columns, Column::default())?,
            column_ids: Ids::new(layout.columns)?,
            stripes: Table::new(layout.columns, Stripe::default())?,
            tallies: Default::default(),
            vacancies: Vacancies::new(&layout)?,
            reserve: None,
            lease: None,
            stores: Short::new(MAX_STORES, Store::absent())?,
            store_limit: 0,
            slabs: Table::new(layout.slab_ids, Slab::default())?,
            slab_names: Ids::new(layout.slab_ids)?,
            ordered: Default::default(),
            offers: Offers::default(),
            offers_stale: false,
            slow_disk: false,
            probes: Probes::new()?,
            patrol: Patrol::default(),
            idle: [
                queue_of(0..READS as TaskId),
                queue_of(READS as TaskId..FIRST_BUFFER),
            ],
            idle_buffers: queue_of(FIRST_BUFFER..FIRST_LINE),
            tasks,
            ready: Default::default(),
            hungry: Default::default(),
            sleepers: Queue::default(),
            stalled_reads: 0,
            unplaced: Default::default(),
            claims: 0,
            shortage: Shortage::default(),
            called_at: 0,
            open_groups: Short::new(SHARED_BUFFERS, OpenGroup::default())?,
            open_on_store: Short::new(MAX_STORES, 0)?,
            open_count: 0,
            filling: None,
            job: None,
            job_due: false,
            planner: Planner::default(),
            prefetcher: Prefetcher::new()?,
            announcements: Announcements::new()?,
        })
    }

    /// Starts a caller's task, without queueing it. One for a slot past the end fails at once.
    pub(crate) fn admit(
        &mut self,
        role: Role,
        lane: Lane,
        slot: u32,
        page: H::Page,
    ) -> Result<Option<TaskId>, Busy> {
        let id = self.idle[lane as usize].pop(&self.tasks).ok_or(Busy)?;
        self.tasks[id] = Task::new(role, Step::Fetch, lane, Data::Caller(page), self.now);
        self.tasks[id].slot = slot;
        self.called_at = self.now;
        if slot >= self.layout.slots {
            self.wake_to(id, Step::Answer(Ending::Failed));
            return Ok(None);
        }
        self.cold_slots.note(slot);
        Ok(Some(id))
    }

    pub(crate) fn answer(&mut self, id: TaskId, ending: Ending) -> Option<Action<H::Page>> {
        let task = &mut self.tasks[id];
        task.step = Step::Idle;
        let (lane, data, completion) = (task.lane, task.data, task.completion(ending));
        self.stalled_reads -= u32::from(task.stalled);
        *match (lane, ending) {
            (Lane::Fault, Ending::Failed) => &mut self.counters.failed_reads,
            (Lane::Fault, _) => &mut self.counters.reads,
            (Lane::Bulk, Ending::Written) => &mut self.counters.writes,
            (Lane::Bulk, _) => &mut self.counters.failed_writes,
        } += u64::from(ending != Ending::Postponed);
        self.idle[lane as usize].push_front(&mut self.tasks, id);
        match data {
            Data::Caller(page) => Some(Action::Complete(page, completion)),
            Data::Buffer(_) | Data::Scratch => None,
        }
    }

    /// Whether [`Self::poll`] may have something to return.
    pub fn has_actions(&self, lane: Lane) -> bool {
        self.ready[lane as usize].len() > 0
            || self.hungry[lane as usize].next().is_some()
            || self.probes.has_transfers(lane)
            || (lane == Lane::Bulk
                && (self.job_due
                    || self.prefetcher.streams.is_due()
                    || self.unplaced.iter().any(|line| line.next().is_some())))
    }

    /// The next thing for the host to do in a lane. Either lane's work can give the other more.
    pub fn poll(&mut self, lane: Lane) -> Option<Action<H::Page>> {
        self.warm_tables();
        if self.probes.has_transfers(lane) {
            let count = |id| self.stores[id].paces[lane as usize].start(self.now);
            return self.probes.next(lane, count).map(Action::Transfer);
        }
        loop {
            // Repair goes first, so that no load starves it. Its window keeps it from starving others.
            if lane == Lane::Bulk && core::mem::take(&mut self.job_due) {
                self.advance_job();
                continue;
            }
            let id = match self.ready[lane as usize].pop(&self.tasks) {
                Some(id) => id,
                None if self.hungry[lane as usize].next().is_some() => {
                    self.hungry[lane as usize].queue.pop(&self.tasks)?
                }
                None if lane == Lane::Bulk && self.place_next() => continue,
                None if lane == Lane::Bulk && self.prefetcher.streams.is_due() => {
                    match self.prefetch() {
                        None => continue,
                        transfer => return transfer,
                    }
                }
                None => return None,
            };
            if let Some(action) = self.advance(id) {
                return Some(action);
            }
        }
    }

    /// Takes a task's next step, after which it has ended, or waits for something.
    fn advance(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        match self.tasks[id].step {
            Step::Fetch if self.tasks[id].role == Role::Read => self.look_up(id),
            Step::Fetch => self.fetch(id),
            Step::Receive => self.receive(id),
            Step::Copied => self.copied(id),
            Step::Merge => self.merge(id),
            Step::Send => self.send(id),
            Step::SendCopy => self.send_copy(id),
            Step::Fold => self.fold(id),
            Step::Commit => self.commit(id),
            Step::Seed => self.seed(id),
            Step::Flush => self.flush(id),
            Step::Flushed => self.flushed(id),
            Step::Linger => self.linger(id),
            Step::Stored => self.stored(id),
            Step::Answer(ending) => self.answer(id, ending),
            Step::Idle => None,
        }
    }

    /// Lets time pass. It is due every [`TICK`].
    pub fn tick(&mut self, clock: Micros) {
        // A client that was itself held up must not blame its donors.
        let elapsed = clock.saturating_sub(self.clock).min(2 * TICK);
        (self.now, self.clock) = (self.now + elapsed, clock);
        self.judge_stores(elapsed);
        self.patrol();
        self.give_up_late_lease();
        self.keep_reserve();
        self.review_shortage();
        self.planner.tick();
        self.plan();
        self.job_due = self.job.is_some();
        self.hungry.iter_mut().for_each(|line| line.blocked = false);
        self.retry_placement();
        self.wake_sleepers();
    }

    /// Starts teardown: nothing waits for a store any longer, and no new work starts.
    pub fn abandon(&mut self) {
        self.abandoned = true;
        self.retry_placement();
        self.wake_sleepers();
    }

    pub(crate) fn grace(&self) -> Micros {
        Micros::from(self.settings.grace_ms) * MS
    }

    pub(crate) fn give_up_time(&self) -> Option<Micros> {
        (self.settings.give_up_ms > 0).then(|| Micros::from(self.settings.give_up_ms) * MS)
    }

    pub(crate) fn must_give_up(&self, id: TaskId) -> bool {
        self.is_too_long(self.waited(id))
    }

    pub(crate) fn waited(&self, id: TaskId) -> Micros {
        self.now.wrapping_sub(self.tasks[id].began_at)
    }

    pub(crate) fn is_too_long(&self, wait: Micros) -> bool {
        self.abandoned || self.give_up_time().is_some_and(|time| wait >= time)
    }
}
