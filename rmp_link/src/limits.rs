// SPDX-License-Identifier: MIT OR GPL-2.0

//! A link's time-outs and limits.

use rmp_pager::Micros;
use rmp_proto::control::HEARTBEAT_MS;

const MS: Micros = 1_000;
const SECOND: Micros = 1_000_000;

/// For one connection's handshake.
pub(crate) const HANDSHAKE: Micros = 4 * SECOND;
/// How soon a control message or a handshake is tried again. Memory for it turns up unannounced.
pub(crate) const CONTROL_RETRY: Micros = 50 * MS;
/// The same for a message with pages.
pub const SEND_RETRY: Micros = 10 * MS;
/// For a control message to go, or for the donor to hang up after a goodbye.
pub(crate) const CONTROL_MESSAGE: Micros = SECOND;
/// Between pings.
pub const HEARTBEAT: Micros = HEARTBEAT_MS as Micros * MS;
/// Control messages that are taken in, or sent, before the other things get a turn.
pub(crate) const MESSAGES_IN_TURN: usize = 64;

/// The pause after a queue could not be opened.
pub(crate) const QUEUE_RETRY: Micros = 10 * SECOND;

pub(crate) const FIRST_BACK_OFF: Micros = 20 * MS;
pub(crate) const LONGEST_BACK_OFF: Micros = SECOND;
/// The most by which one attempt's epoch exceeds the last one's.
pub(crate) const LONGEST_STRIDE: u64 = 1 << 20;
/// For the old connections to be given up, for one more attempt there, and for a new route's trial.
pub const MOVE: Micros = 40 * SECOND;
/// How long one donor may keep the others waiting for a new key.
pub(crate) const REKEY_TURN: Micros = 5 * SECOND;

/// With this many of a lane's messages unanswered, transfers wait and then share one. That costs
/// part of a round trip, saves most of the work for each, and bounds the socket memory in use.
pub(crate) const WINDOW: u8 = 4;
/// No program waits for the bulk lane, so while it has any unanswered, this many pages must gather.
pub(crate) const BULK_BATCH: usize = 16;
/// The answer to a write of so many pages is left to a thread, as only that has the kernel's fast XOR.
pub(crate) const LONG_WRITE: usize = 8;
/// A send keeps softirqs off, so it copies no more than a head and this many pages.
pub const PAGES_IN_SEND: usize = 32;

pub(crate) const FIRST_RDMA_BACK_OFF: Micros = 250 * MS;
pub(crate) const LONGEST_RDMA_BACK_OFF: Micros = 8 * SECOND;
/// For a donor to answer an `Invite`, or `Connected`.
pub(crate) const RDMA_ANSWER: Micros = 5 * SECOND;
/// For a new queue pair to move a page.
pub const RDMA_PROOF: Micros = 3 * SECOND;
/// For a shard's queue pair to end a late read. SoftRoCE would try for ever.
pub(crate) const QUEUE_PAIR_STUCK: Micros = 2 * SECOND;
/// For shards' reads to land before an `Unmap` is confirmed, and how often they are looked at. A
/// donor that waits for 2 s destroys all queue pairs.
pub(crate) const UNMAP_WAIT: Micros = 100 * MS;
pub(crate) const UNMAP_POLL: Micros = MS;
/// For RDMA to come up once a new donor has answered.
pub const RDMA_START: Micros = 30 * SECOND;
