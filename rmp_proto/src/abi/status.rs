// SPDX-License-Identifier: MIT OR GPL-2.0

//! The records of a status. Their codes are fixed, as a released `rmpctl` cannot decode a new one.

use super::{Cause, Endpoint, Settings, Transport};
use crate::{control::Load, Text, Wire};

code! {
    /// How a device is doing, from best to worst.
    #[derive(Default, PartialOrd, Ord)]
    pub enum Health {
        /// Every page is as safe as the policy promises, and new ones would be.
        #[default]
        Healthy = 0,
        /// Every page can be read, but some are not protected, or new ones would not be, or
        /// requests are overdue, or no donor is left.
        Degraded = 1,
        /// Some pages cannot be read, or none can be written, until donors return.
        Stalled = 2,
        /// Some pages are gone for good.
        DataLost = 3,
    }
}

record! {
    /// How safe the stored pages are. Each page counts in exactly one field.
    #[derive(Debug, Default)]
    pub struct Census {
        /// It would survive the loss of any one store.
        pub protected: u64,
        /// It is on the fallback disk alone, and so as safe as ordinary swap.
        pub disk_only: u64,
        /// It can be read now, but might not survive the loss of a store.
        pub unprotected: u64,
        /// It cannot be read until a donor returns.
        pub unreachable: u64,
        /// It is gone for good.
        pub lost: u64,
    }
}

code! {
    /// Why pages go to the fallback disk.
    #[derive(Default)]
    pub enum DiskReason {
        /// They do not; any that are there are on their way back.
        #[default]
        None = 0,
        /// The policy keeps a copy there.
        Policy = 1,
        /// Too few donors have room.
        DonorsFull = 2,
        /// Too few donors can be reached.
        DonorsGone = 3,
        /// The network is slower than the disk.
        DonorsSlow = 4,
    }
}

code! {
    /// What background work is doing.
    #[derive(Default)]
    pub enum Activity {
        /// Nothing.
        #[default]
        Idle = 0,
        /// Making pages protected again.
        Rebuilding = 1,
        /// Checking and repairing groups.
        Scrubbing = 2,
        /// Moving pages off a donor, or back from the disk.
        Migrating = 3,
        /// Packing pages into fewer or wider stripes.
        Compacting = 4,
    }
}

record! {
    /// Running totals since the device was created, in pages.
    #[derive(Debug, Default)]
    pub struct Counters {
        /// Read by the device's users.
        pub reads: u64,
        /// Written by the device's users.
        pub writes: u64,
        /// Reads that failed.
        pub failed_reads: u64,
        /// Writes that failed.
        pub failed_writes: u64,
        /// Transfers that page-outs caused: data, parity, and reads to reopen groups.
        pub write_transfers: u64,
        /// Transfers of background work.
        pub repair_transfers: u64,
        /// Frames that were rebuilt from redundancy.
        pub reconstructed: u64,
        /// Frames that were found wrong and rewritten.
        pub healed: u64,
        /// Frames that scrubs have checked.
        pub scrubbed: u64,
        /// Pages that were lost for good, including those since freed.
        pub lost: u64,
    }
}

record! {
    /// Running totals of prefetched pages. Each ends as used, late or unused.
    #[derive(Debug, Default)]
    pub struct Prefetches {
        /// Fetched before they were asked for.
        pub issued: u64,
        /// Read from the cache.
        pub used: u64,
        /// Asked for while they were on their way, and so fetched again.
        pub late: u64,
        /// Pushed out, overwritten or freed without being read.
        pub unused: u64,
        /// They pushed out a page that was then asked for sooner than they were.
        pub harmful: u64,
    }
}

record! {
    /// What the pager knows of a device.
    #[derive(Debug, Default)]
    pub struct Condition {
        /// The summary.
        pub health: Health,
        /// How safe the pages are.
        pub census: Census,
        /// Pages with a copy or their parity on the fallback disk.
        pub pages_on_disk: u64,
        /// Why new pages go there.
        pub disk_reason: DiskReason,
        /// Frames, free ones included, in the data slabs of all stripes.
        pub frames: u64,
        /// How many more pages the donors could hold as the policy promises.
        pub room_pages: u64,
        /// Data slabs in a stripe that was made now; 0 if none could be.
        pub data_width: u8,
        /// Parity slabs in such a stripe.
        pub parity_width: u8,
        /// Reads and writes that are waiting for donors or for room, or are overdue.
        pub waiting: u32,
        /// What background work is doing.
        pub activity: Activity,
        /// Pages that it has dealt with since it was last idle.
        pub work_done: u64,
        /// Pages that it has yet to deal with.
        pub work_left: u64,
        /// Milliseconds since it was last idle.
        pub work_ms: u64,
        /// Pages that a scrub has yet to check.
        pub scrub_left: u64,
        /// Totals.
        pub counters: Counters,
        /// What has become of the pages that were fetched ahead.
        pub prefetches: Prefetches,
    }
}

/// Buckets in a [`Histogram`].
pub const BUCKETS: usize = 24;

/// Counts of latencies. Bucket `i` holds those below `2^i` µs that fit no earlier bucket, and the
/// last holds all the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Histogram(pub [u64; BUCKETS]);

impl Histogram {
    /// Counts one more.
    #[inline]
    pub fn add(&mut self, micros: u64) {
        self.0[((u64::BITS - micros.leading_zeros()) as usize).min(BUCKETS - 1)] += 1;
    }

    /// Counts all that another has.
    pub fn merge(&mut self, other: &Self) {
        (self.0.iter_mut().zip(other.0)).for_each(|(count, more)| *count += more);
    }
}

impl Wire for Histogram {
    const SIZE: usize = BUCKETS * u64::SIZE;

    fn put(&self, out: &mut &mut [u8]) {
        self.0.iter().for_each(|count| count.put(out))
    }

    fn take(input: &mut &[u8]) -> Result<Self, crate::Malformed> {
        let mut histogram = Self::default();
        for count in &mut histogram.0 {
            *count = u64::take(input)?;
        }
        Ok(histogram)
    }
}

record! {
    /// A device's status.
    #[derive(Debug, Default)]
    pub struct DeviceStatus {
        /// As given to [`Create`](super::Create).
        pub settings: Settings,
        /// Whether it is open, or is swap.
        pub in_use: bool,
        /// Client memory in the tables that grow with the device.
        pub table_bytes: u64,
        /// Client memory in buffers, which do not.
        pub buffer_bytes: u64,
        /// The latency of read requests.
        pub read_latency: Histogram,
        /// The latency of write requests.
        pub write_latency: Histogram,
        /// The longest that a read request has taken.
        pub longest_read_us: u64,
        /// The longest that a write request has taken.
        pub longest_write_us: u64,
        /// The pager's view.
        pub condition: Condition,
    }
}

code! {
    /// How a store is doing.
    #[derive(Default)]
    pub enum StoreState {
        /// It is connected and takes new pages.
        Up = 0,
        /// It cannot be reached. Its pages count again if it returns with them.
        #[default]
        Unreachable = 1,
        /// It answers far more slowly than the rest, so reads go round it.
        Slow = 2,
        /// Its CPU is saturated, so it gets no new stripes.
        Busy = 3,
        /// It has failed repeatedly, and gets no new pages for a while.
        Probation = 4,
        /// Its pages are being moved away.
        Draining = 5,
    }
}

record! {
    /// What the pager knows of a store.
    #[derive(Debug, Default)]
    pub struct StoreCondition {
        /// The summary.
        pub state: StoreState,
        /// How long it has been reachable, or unreachable.
        pub since_ms: u64,
        /// Slabs leased from it.
        pub slabs: u32,
        /// Its last report.
        pub load: Load,
        /// The shortest of its recent heartbeats' round trips.
        pub latency_us: u32,
        /// Frames read from it.
        pub reads: u64,
        /// Frames written to it.
        pub writes: u64,
        /// Frames that came back wrong.
        pub corrupt: u64,
        /// Transfers that it refused.
        pub errors: u64,
        /// Times that it became unreachable.
        pub outages: u32,
        /// Times that it came back without its pages.
        pub restarts: u32,
        /// It should give up its slabs, but they have nowhere to go.
        pub drain_blocked: bool,
    }
}

record! {
    /// A store's status.
    #[derive(Debug, Default)]
    pub struct StoreStatus {
        /// Its number.
        pub store: u16,
        /// As given to [`AddServer`](super::AddServer), or the fallback disk's path.
        pub label: Text<264>,
        /// Where it listens.
        pub endpoint: Endpoint,
        /// Its failure domain.
        pub domain: Text<64>,
        /// The transport that was asked for.
        pub wanted_transport: Transport,
        /// The transport that pages take now.
        pub transport: Transport,
        /// It lacks the device's current key, and accepted the previous one.
        pub previous_key: bool,
        /// Why the last attempt to connect failed, if it is unreachable.
        pub cause: Cause,
        /// See the cause.
        pub detail: u64,
        /// The pager's view.
        pub condition: StoreCondition,
    }
}
