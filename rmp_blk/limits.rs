// SPDX-License-Identifier: GPL-2.0

//! The driver's time-outs and limits. Those of its connections are in `rmp_link`.

use crate::sys::{backing::REQUESTS, task::MS, task::SECOND};
use rmp_pager::{Micros, BUFFERS, READS, WRITES};
use rmp_proto::PAGE_SIZE;

/// Pages that are prepared between two holds of the lock, and given to the pager between sends.
pub(crate) const PAGES_IN_BATCH: usize = 16;
pub(crate) const PAGES_IN_BURST: u32 = 128;
/// Slots that are looked at, or freed, under one hold of the lock.
pub(crate) const SLOTS_IN_LOOK: u32 = 256;
pub(crate) const SLOTS_IN_DISCARD: u32 = 32;
/// Hits and misses in the prefetch cache that the pager is told of under one hold of the lock.
pub(crate) const LOOKUPS_IN_TURN: usize = 16;
/// For each lane.
pub(crate) const BOUNCE_PAGES: usize = 512;
pub(crate) const BUFFER_BYTES: u64 = ((BUFFERS + 2 * BOUNCE_PAGES) * PAGE_SIZE) as u64;
/// By lane. Reclaim waits for room here, but calls the OOM killer once all of a cgroup is being
/// written, so fewer writes let a smaller cgroup sit out the loss of a store.
pub(crate) const PAGES_IN_FLIGHT: [usize; 2] = [READS, WRITES / 2];
/// With room for fewer pages, a shard's thread leaves it to another to start a read again.
pub(crate) const AMPLE_ROOM: usize = 64;

/// Each CPU has a shard, up to this many. Each adds a connection to every donor.
pub(crate) const MOST_SHARDS: u8 = 8;
/// For each shard's reads that are not swap's.
pub(crate) const SHARD_BOUNCE_PAGES: usize = u64::BITS as usize;
/// For each shard and donor, the most pages that RDMA reads at once. No adapter is asked to have
/// more requests under way.
pub(crate) const SHARD_LANDING_PAGES: usize = 16;
/// How long a shard's queue is idle before TCP tests it, and goes unanswered before it fails. Any
/// other trouble with its donor has shown on the lanes by then.
pub(crate) const QUEUE_IDLE: Micros = 2 * SECOND;
pub(crate) const QUEUE_STUCK: Micros = 20 * SECOND;

/// Things to do in one round of dispatch, outside the lock, and actions to poll for them.
pub(crate) const ROUND: usize = 16;
pub(crate) const POLLS_IN_ROUND: usize = 256;
/// After this many rounds the device's own thread takes over, so that no caller is kept for long.
pub(crate) const MOST_ROUNDS: usize = 64;
pub(crate) const MOST_ROUNDS_IN_SOFTIRQ: usize = 8;
/// The same if another task wants the CPU. These are enough to see one request on its way.
pub(crate) const MOST_ROUNDS_IF_CONTESTED: usize = 3;

/// Ticks between looks at the device's health, for the log, and at the reads that are put off.
pub(crate) const TICKS_IN_REVIEW: u32 = 20;
pub(crate) const TICKS_IN_RETRY: u32 = 2;
pub(crate) const SURVEY_STEPS_IN_TICK: u32 = 32;

/// The most that a softirq takes in: a fault and its readahead.
pub(crate) const SHORT_REPLY_BYTES: usize = 9 * PAGE_SIZE;
/// Polls of a queue pair that find completions, after which a task leaves the rest to the lane's thread.
pub(crate) const MOST_POLLS: u32 = 4;
/// For each donor, the most faults that RDMA has at once if they can be hedged.
pub(crate) const LANDING_PAGES: usize = 128;
/// How often a new queue pair is polled for its first page.
pub(crate) const PROOF_POLL: Micros = 2 * MS;

/// Pages that the disk may have at once.
pub(crate) const DISK_PAGES: usize = 384;
/// Requests that writes and repair may have in flight, and pages that they must leave for faults.
pub(crate) const DISK_BULK_REQUESTS: usize = REQUESTS / 4;
pub(crate) const DISK_FAULT_PAGES: usize = DISK_PAGES / 3;
/// Orders that the disk obeys under one hold of the lock.
pub(crate) const DISK_ORDERS_IN_TURN: usize = 16;
/// What the disk's latency is taken to be until it is measured: that of a hard disk.
pub(crate) const DISK_LATENCY: Micros = 8 * MS;
/// How long a new device waits for its disk to move a page.
pub(crate) const DISK_START: Micros = SECOND;
