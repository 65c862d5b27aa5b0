// SPDX-License-Identifier: MIT OR GPL-2.0

//! The daemon's time-outs and limits. Those of sessions are in [`rmp_session::limits`].

use std::time::Duration;

/// How often the machine and the spill disk are reviewed.
pub const WATCH_PERIOD: Duration = Duration::from_millis(100);

// Connections

/// Handshakes at once. A further one pushes out the oldest from the address that has most.
pub const MOST_PENDING: usize = 512;
pub const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
pub const ACCEPTS_IN_TURN: usize = 64;
/// Authenticated connections at once: three for each session, and some on their way in or out.
pub const CONNECTIONS_OF_SESSION: usize = 4;
pub const MOST_CONNECTIONS: usize = CONNECTIONS_OF_SESSION * rmp_session::limits::MOST_SESSIONS;
/// Those of shards, on top of these.
pub const MOST_QUEUES: u64 = 4096;
/// How long a client may leave a reply unread.
pub const SEND_LIMIT: Duration = Duration::from_secs(10);
/// The same for control messages.
pub const CONTROL_SEND_LIMIT: Duration = Duration::from_secs(2);
/// What may wait for room in a socket. One turn's replies are less.
pub const MOST_UNSENT_BYTES: usize = 1 << 20;
/// Orders that may wait, after which the connection is not read until some are done.
pub const MOST_ORDERS: usize = 1024;
/// A connection's requests that are at the disk, and the memory of those behind them.
pub const MOST_AT_DISK: usize = 4;
pub const MOST_BACKLOG_BYTES: usize = 4 << 20;

/// Descriptors for all but connections, spilled slabs and the lanes' loops.
pub const OWN_DESCRIPTORS: u64 = 32;

// Event loops

/// Each lane has a loop for each CPU, up to this many.
pub const MOST_LOOPS: usize = 16;
/// A loop for each lane takes four descriptors, and is started only if the limit has this many.
pub const DESCRIPTORS_FOR_LOOP: u64 = 64;
/// Welcomes and orders each have as many workers as a lane has loops, and at least this many.
pub const LEAST_WORKERS: usize = 3;
pub const EVENTS_IN_TURN: usize = 256;
/// What one connection gets done before the others of its loop have their turn.
pub const TURNS_IN_VISIT: usize = 2;
pub const MESSAGES_IN_TURN: usize = 16;

// RDMA

/// How long a client has to stop using a key before it is revoked regardless.
pub const UNMAP_LIMIT: Duration = Duration::from_secs(2);
pub const RELISTEN: Duration = Duration::from_millis(500);
pub const PORT_ATTEMPTS: usize = 16;

// Lending and spilling

/// At this pressure, lending stops a whole reserve early.
pub const PRESSURE_PERCENT: u8 = 10;
/// How long clients have to make up a shortfall before slabs are spilled, unless half of the
/// reserve has gone already.
pub const CLIENTS_TURN: Duration = Duration::from_secs(1);
/// A silent client's slabs are spilled after this long, or half of the time to forget it.
pub const SPILL_SILENT_AFTER: Duration = Duration::from_secs(60);
/// How long memory must have been ample before slabs come back, and the pause after a disk error.
pub const CALM: Duration = Duration::from_secs(3);
/// A slab that is still being written after so many rounds of copying stays in memory.
pub const MOST_ROUNDS: usize = 8;

// The spill disk. Plain numbers of time count reviews.

/// Threads that serve all clients' requests for spilled slabs.
pub const DISK_WORKERS: usize = 32;
/// Threads that wait for those, and can give up.
pub const DISK_WAITERS: usize = DISK_WORKERS;
/// It is hung once it has work and finishes none for 2 s. A deep queue only makes each call longer.
pub const HUNG_AFTER: u64 = 20;
/// A single call is given up after 30 s, however many others finish.
pub const OVERDUE_AFTER: u64 = 300;
/// A check clears an error that is 3 s old.
pub const MENDED_AFTER: u64 = 30;
/// How often a thread that waits for the disk asks whether it still should.
pub const GLANCE: Duration = Duration::from_millis(10);
/// A pool's thread ends after this long without work.
pub const LINGER: Duration = Duration::from_secs(30);
pub const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// How long a reload waits for a new directory.
pub const DIRECTORY_LIMIT: Duration = Duration::from_secs(5);

// Reading ahead

/// Pages that are held or awaited for all clients together (8 MiB).
pub const MOST_COPIES: usize = 2048;
/// Threads that read ahead, and so the most requests that this has on the disk.
pub const READERS: usize = 8;
/// A copy that has not been read after this long is dropped.
pub const COPY_LIFETIME: Duration = Duration::from_secs(30);

// The operator's side

/// The defaults of `drain-timeout` and `forget-after`.
pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(120);
pub const FORGET_AFTER: Duration = Duration::from_secs(24 * 3600);
pub const ADMIN_REQUEST_BYTES: u64 = 1024;
pub const ADMIN_LIMIT: Duration = Duration::from_secs(2);
pub const METRICS_REQUEST_BYTES: usize = 8192;
pub const METRICS_LIMIT: Duration = Duration::from_secs(1);
pub const LOG_PERIOD: Duration = Duration::from_secs(10);
/// Messages in a period, by the target that says who has caused them. So none drowns out another.
pub const LOG_ALLOWANCES: [(&str, u32); 3] =
    [("Operator", u32::MAX), ("Client", 100), ("Stranger", 20)];
/// Messages that may wait to be written, and how long an exit waits for them.
pub const MOST_MESSAGES: usize = 1000;
pub const FLUSH_LIMIT: Duration = Duration::from_secs(1);
