// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's time-outs and limits.

use crate::Micros;
use rmp_proto::abi::{MAX_STORES, MAX_STRIPE};
use rmp_proto::data::SCRATCH_PAGES;

pub(crate) const MS: Micros = 1_000;
pub(crate) const SECOND: Micros = 1_000_000;

// What the host has to know.

/// How often [`Pager::tick`](crate::Pager::tick) is due.
pub const TICK: Micros = 50 * MS;
/// No request should take longer.
pub const OVERDUE: Micros = SECOND;
/// The most pages being read for callers at once.
pub const READS: usize = 1024;
/// The most pages being written for callers at once.
pub const WRITES: usize = 1024;
/// The page-sized buffers that the host provides; see [`Data::Buffer`](crate::Data::Buffer).
pub const BUFFERS: usize = SHARED_BUFFERS + CACHE;
/// How many of those hold prefetched pages.
pub const CACHE: usize = 512;
/// The bound on a [`Ticket`](crate::Ticket).
pub const TICKETS: usize = 2 * (READS + WRITES + 2 * MOST_STRAYS + BUFFERS + RUNS) + PROBE_TICKETS;
/// The most neighbouring slots that go to one column, and so the most groups being filled.
pub const RUN: usize = 8;
/// The most slots to announce in one hold of the lock.
pub const SLOTS_AT_ONCE: usize = 16;
/// The budget of one step of work that grows with the device. A cache miss costs about 8.
pub const EFFORT: u32 = 1536;
/// No call looks at more entries of tables, whatever the device's size and settings.
pub const MOST_VISITS: usize = 8192;

// Sizes.

pub(crate) const MAX_SLABS_IN_STRIPE: usize = MAX_STRIPE + 1;
/// Frames beyond the overflow, in which writes go on while stripes are closed.
pub(crate) const HEADROOM_PERCENT: u64 = 30;
/// The reserve, the stripe being filled and those of repair, which matter on small devices.
pub(crate) const EXTRA_STRIPES: u32 = 6;
/// Leases that may be unanswered at once, those that were given up included.
pub(crate) const MOST_ASKED: usize = 256;
/// The buffers that any operation can take. The prefetch cache has the rest.
pub(crate) const SHARED_BUFFERS: usize = 1024;
/// Buffers that only faults may take, so that no amount of page-outs or repair holds one up.
pub(crate) const FAULTS_BUFFERS: usize = SHARED_BUFFERS / 8;
/// The most open groups. The other buffers are for reconstruction and repair, so that all can finish.
pub(crate) const MOST_OPEN: u16 = SHARED_BUFFERS as u16 / 2;
/// The runs that can be written at once. Further pages are operations of their own.
pub(crate) const RUNS: usize = WRITES / RUN;
pub(crate) const PROBE_TICKETS: usize = MAX_STORES * SCRATCH_PAGES as usize;

// When a store is late.

/// How long transfers may get nowhere, if another store could do the work.
pub(crate) const LATE: Micros = 500 * MS;
/// A store that answered a heartbeat this recently is there. One is sent every 200 ms.
pub(crate) const FRESH: Micros = 400 * MS;
/// How long heartbeats may go unanswered while a lease is awaited, and otherwise.
pub(crate) const SILENT_WHEN_ASKED: Micros = 650 * MS;
pub(crate) const SILENT: Micros = 2 * SECOND;
/// If dropping the connections would gain nothing but a fresh start: how long nothing may move on
/// one, and how long a message may take.
pub(crate) const QUIET: Micros = 4 * SECOND;
pub(crate) const PATIENCE: Micros = 8 * SECOND;
/// How long a lease may take while heartbeats come.
pub(crate) const LEASE_STUCK: Micros = 5 * SECOND;
/// For this long after it has been half way to late, a store is no yardstick for others.
pub(crate) const LAGGING: Micros = 5 * SECOND;
/// Nor is one that takes this long for a page, and keeps up only while it is idle.
pub(crate) const SLOW_PAGE: Micros = 100 * MS;
/// Messages are cut down to no less than this.
pub(crate) const FEWEST_MESSAGE_PAGES: usize = 2;
/// From the start of one probe to the next, and so the longest that a data connection is idle.
/// It takes several to judge a store, so a slow one must not get fewer.
pub(crate) const PROBE_PERIOD: Micros = 2 * SECOND;
/// Between two reads that check a store's frames.
pub(crate) const CHECK_PERIOD: Micros = 2 * SECOND;

// When a store is behind its peers.

/// By lane, the time between sweeps while transfers are out.
pub(crate) const SWEEP: [Micros; 2] = [500, 10 * MS];
/// By lane, the least wait that counts. New pages leave a store only at a cost, so writes get longer.
pub(crate) const BEHIND: [Micros; 2] = [500, 40 * MS];
/// By lane, the multiple of what most of its peers take at worst, which it must also exceed.
pub(crate) const BEHIND_PEERS: [Micros; 2] = [2, 4];
/// Hedges and second writes may add one transfer for so many requests, and one in so long.
pub(crate) const REQUESTS_FOR_EXTRA: u64 = 10;
pub(crate) const TIME_FOR_EXTRA: Micros = 500;
/// The most such transfers that can be saved up.
pub(crate) const MOST_EXTRA: u64 = 2048;
/// For each lane, the requests that may have left a late transfer behind.
pub(crate) const MOST_STRAYS: usize = 512;

// Shards.

/// The requests that a shard has at once, and the pages in each: a fault and its readahead.
pub const SHARD_REQUESTS: usize = 128;
/// See [`SHARD_REQUESTS`].
pub const SHARD_PAGES: usize = 8;
/// The longest that a shard waits for a silent donor before it leaves a read to the pager.
pub(crate) const SHARD_WAIT: Micros = 20 * MS;
/// The same for a read that later ones overtake. It may take twice as long to notice.
pub(crate) const SHARD_OVERTAKEN: Micros = 100 * MS;
/// How long shards leave a donor to the pager after it has given one of them a bad answer.
pub(crate) const SHARD_REST: Micros = STRIKES_APART;
/// Slots share so many versions. A shard's read is repeated if its slot's changes meanwhile.
pub(crate) const MOST_VERSIONS: u32 = 1 << 16;

// When a store is slow or busy.

/// A disk whose reads, or lone writes, all take this long is slower than any sound one.
pub(crate) const SLOW_DISK: Micros = 100 * MS;
/// A donor is compared with no more than this many.
pub(crate) const MOST_PEERS: usize = 15;
pub(crate) const SATURATED_PERCENT: u8 = 90;
pub(crate) const RELAXED_PERCENT: u8 = 60;
/// A segment is taken for lost one to two of these after it was sent again, unless that was needless.
pub(crate) const LOSS_PERIOD: Micros = 500 * MS;
/// Faults are judged over the last one to two of these.
pub(crate) const SPEED_WINDOW: Micros = 2 * SECOND;
/// How long heartbeats must have been slow. On a busy link, any donor's are for a moment.
pub(crate) const FAR_FOR: Micros = 1500 * MS;
/// For this long, slow pages may yet be put down to distance or loss.
pub(crate) const GUESS: Micros = 4 * SECOND;
/// Nothing is learnt of a store while reads go round it, so it is tried again after this long.
pub(crate) const AVOIDANCE: Micros = 10 * SECOND;
pub(crate) const AVOIDANCE_DOUBLINGS: u8 = 3;

// When a store is distrusted.

/// How long a store gets no writes after it has refused one.
pub(crate) const SHUN: Micros = 200 * MS;
/// How long a store's offers are disbelieved after it has refused a lease.
pub(crate) const DOUBT: Micros = 500 * MS;
/// The same after it has kept writes waiting for one.
pub(crate) const LONG_DOUBT: Micros = 10 * SECOND;
/// With less time left on a donor that is stopping, even pages that are moving are in danger.
pub(crate) const LAST_MOMENTS_MS: u32 = 15_000;
/// A drain that has had nowhere to go for this long is reported as blocked.
pub(crate) const DRAIN_BLOCKED: Micros = 2 * SECOND;
/// Time away is worked off by this many times as long at work.
pub(crate) const FORGIVENESS: Micros = 8;
/// A store that fails again within this time of returning is a repeat offender.
pub(crate) const TRIAL: Micros = 30 * SECOND;
/// Probation starts at a second. It and the other sentences double with each offence, this often.
pub(crate) const MOST_DOUBLINGS: u8 = 6;
/// So many bad frames, each within this time of the last, are more than a bad sector or a stray bit.
pub(crate) const STRIKES: usize = 3;
pub(crate) const STRIKES_APART: Micros = 10 * SECOND;
/// How long a store must be free of errors before it counts again. It outlasts a probe's pause.
pub(crate) const AFTER_ERRORS: Micros = 3 * SECOND;
/// Wrong frames make another bout after a second, and bouts add up while they are this close.
pub(crate) const BOUTS: u8 = 3;
pub(crate) const BOUTS_APART: Micros = 600 * SECOND;
pub(crate) const AFTER_CORRUPTION: Micros = 60 * SECOND;
/// After so many errors in a row, it is not worth trying to move pages off it.
pub(crate) const HOPELESS: u8 = 16;

// Reads and writes.

/// Times that both ways are tried again before damage is believed. It may have come from the wire.
pub(crate) const READ_RETRIES: u8 = 2;
/// How long a read is tried again while a donor answers it with errors.
pub(crate) const REFUSAL_PATIENCE: Micros = 60 * SECOND;
/// Reads that may wait here for stores. Any more would crowd out those that need not.
pub(crate) const MOST_STALLED: u32 = READS as u32 / 8;
/// How long writes wait for protected room before they go on without: enough for a reconnect.
pub(crate) const BEFORE_GOING_BARE: Micros = 250 * MS;
/// Less is left of that for one that has waited for a late store. It must still end within a second.
pub(crate) const LONGEST_BEFORE_GOING_BARE: Micros = 650 * MS;
/// Donors that were cut off together return this far apart, as each link has its own back-off.
pub(crate) const RETURNS_APART: Micros = SECOND;
/// How long they wait for any room before they fail: enough for the stores' next reports.
pub(crate) const BEFORE_FAILING: Micros = 500 * MS;
/// How long a write waits for a store that has been refusing writes, and how often it tries one.
pub(crate) const FOR_A_REFUSING_STORE: Micros = 2 * SECOND;
pub(crate) const REFUSALS: u8 = 3;
/// While a store is away, no more writes than this fail in a tick. The kernel tries each again at once.
pub(crate) const FAILURES_IN_TICK: u8 = 2;
/// A shortage is over when no write has met it for this long.
pub(crate) const SHORTAGE_OVER: Micros = SECOND;
/// Actions of the bulk lane between two steps of upkeep, so that neither starves the other.
pub(crate) const ACTIONS_BETWEEN_UPKEEP: u8 = 64;

// Repair.

/// Frames that a repair works on at once, alone and beside callers.
pub(crate) const WINDOW_ALONE: u16 = 64;
pub(crate) const WINDOW_SHARED: u16 = 16;
/// A stripe's rest after a failed repair, which doubles this many times.
pub(crate) const FIRST_REST: Micros = 250 * MS;
pub(crate) const REST_DOUBLINGS: u8 = 5;
/// Whoever asked for a stripe has this long to use it before it is found to be empty.
pub(crate) const NEW_STRIPE_REST: Micros = SECOND;
/// How long stores must have been steady, or frames in surplus, before optional work starts.
pub(crate) const CALM: Micros = 5 * SECOND;
/// Narrow stripes may waste this much of roomy donors' slabs, as they go when their pages do.
pub(crate) const WASTE_PERCENT: u64 = 2;
/// The most repairs in a tick that move no page, as nothing else would slow them down.
pub(crate) const IDLE_REPAIRS_IN_TICK: u8 = 16;
/// With nothing to do, the planner looks at about this many stripes for each tick.
pub(crate) const STRIPES_IN_TICK: u32 = 512;
/// Between full rounds, the next stripe to repair is the best of this many.
pub(crate) const CHOICE: u32 = 128;
/// Announced slots that may wait to be lifted, and frames that may wait to be told of.
pub(crate) const BACKLOG: u16 = 1024;
/// Pages that are lifted at once, and so the most requests that this has on the disk.
pub(crate) const LIFTS: u8 = 8;
/// The pause after a lift has failed.
pub(crate) const LIFT_REST: Micros = SECOND;
