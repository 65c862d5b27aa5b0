// SPDX-License-Identifier: MIT OR GPL-2.0

//! A status as tagged attributes, so that it can gain fields and codes.
//!
//! The first attribute is the fixed record, which has the nearest old value for each new one. A new
//! attribute goes at the end, with a new tag. Its default must be safe to assume.

use super::{DeviceStatus, Histogram, StoreStatus};
use crate::control::{Namesakes, SpillHealth, Stopping};
use crate::handshake::Features;

attributes! {
    /// All that is known of a device.
    pub struct DeviceReport {
        /// What [`GetDevice`](super::GetDevice) answers.
        1 => status: DeviceStatus,
        /// Killing any one store would cost no page, and no wait over a second.
        2 => survives_one_loss: bool,
        /// Those of the waiting requests that began over a second ago.
        3 => overdue: u32,
        /// The sum of the times in the record's histogram of reads. If it is less than the longest,
        /// the module keeps none.
        4 => total_read_us: u64,
        /// The same for writes.
        5 => total_write_us: u64,
        /// What new pages are sealed with.
        6 => cipher: Cipher,
        /// As given to [`Create`](super::Create).
        7 => dscp: u8,
        /// What has been done about requests that waited for a donor which was behind its peers.
        8 => hedges: Hedges,
        /// Those of the pages read that took no lock which the whole device shares.
        9 => shard_reads: u64,
    }
}

code! {
    /// How an encrypted device seals pages.
    #[derive(Default)]
    pub enum Cipher {
        /// It does not, or not in a way that the reader knows of.
        #[default]
        None = 0,
        /// ChaCha20-Poly1305.
        ChaChaPoly = 1,
        /// AES-256-GCM.
        AesGcm = 2,
    }
}

record! {
    /// Running totals of requests that did not wait for a late donor.
    #[derive(Debug, Default)]
    pub struct Hedges {
        /// Reads whose pages were fetched by their other way as well.
        pub started: u64,
        /// Those that did not wait for their first answer.
        pub won: u64,
        /// Writes that were sent again elsewhere.
        pub writes: u64,
    }
}

code! {
    /// What is wrong with a store that is neither well nor plainly gone.
    #[derive(Default)]
    pub enum Ailment {
        /// Nothing, or nothing that the reader knows of.
        #[default]
        None = 0,
        /// Its heartbeats take far longer than other stores'.
        Far = 1,
        /// Its pages take far longer than other stores', and packets are being sent again.
        LosesPackets = 2,
        /// Its pages take far longer than other stores', for no reason that can be seen.
        Sluggish = 3,
        /// It keeps going away.
        Flapping = 4,
        /// It answers heartbeats, but no page gets through.
        DropsPages = 5,
        /// It answers transfers with errors.
        Errors = 6,
        /// It keeps returning wrong bytes.
        Corrupt = 7,
        /// It has spilled slabs of this device to a disk that fails or hangs.
        SpillDisk = 8,
        /// It is the fallback disk, and does not answer.
        Hung = 9,
    }
}

attributes! {
    /// All that is known of a store.
    pub struct StoreReport {
        /// What [`GetStore`](super::GetStore) answers.
        1 => status: StoreStatus,
        /// It is a connected donor, but does not count as protection, and is read only for pages
        /// that have no other way. The fixed record says `Probation`.
        2 => failing: bool,
        /// Why it is slow, failing, unreachable or on probation.
        3 => ailment: Ailment,
        /// What the donor last said of its spill disk.
        4 => spill: SpillHealth,
        /// The version of the protocol that it last spoke; 0 for the disk.
        5 => protocol: u16,
        /// The features that both sides had then.
        6 => features: Features,
        /// TCP segments that either side has sent again.
        7 => retransmissions: u64,
        /// From the sending of each message that reads pages to its answer.
        8 => read_latency: Histogram,
        /// The same for those that write.
        9 => write_latency: Histogram,
        /// The longest of those reads.
        10 => longest_read_us: u64,
        /// The longest of those writes.
        11 => longest_write_us: u64,
        /// The [instance](crate::handshake::Challenge::instance) of the daemon that it last was, or
        /// zeros.
        12 => instance: [u8; 16],
        /// It is called from another network namespace than the reader's.
        13 => other_namespace: bool,
        /// Whether the donor says that it is about to end.
        14 => stopping: Stopping,
        /// If so, how long it goes on holding pages.
        15 => stops_in_ms: u32,
        /// It is about to end, or may be, and its pages are unlikely to have moved by then.
        16 => stranded: bool,
        /// The other sessions that it keeps for this machine id and device.
        17 => namesakes: Namesakes,
        /// The sum of the times in `read_latency`. If it is less than the longest, the module keeps
        /// none.
        18 => total_read_us: u64,
        /// The same for `write_latency`.
        19 => total_write_us: u64,
    }
}
