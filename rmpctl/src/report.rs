// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's state, as `status --json` gives it. Every other view is drawn from this.
//!
//! Fields may be added under one [`SCHEMA`], but none changes its name or meaning.

use crate::{
    advice,
    control::Kernel,
    device::{from_endpoint, Device},
    loop_device,
    progress::time_left,
    records, refusal,
    settings::{policy_name, PAGE},
};
use anyhow::Result;
use rmp_config::{version, Size};
use rmp_proto::abi::{
    self, Activity, DeviceStatus, DiskReason, Health, Policy, StoreState, StoreStatus, Transport,
    BUCKETS,
};
use serde::{Serialize, Serializer};
use std::{path::Path, time::Duration};

pub const SCHEMA: u32 = 1;

/// A state with a name that scripts may rely on.
pub trait Named: Copy + PartialEq + 'static {
    fn name(self) -> &'static str;
}

macro_rules! names {
    ($($type:ident { $($variant:ident: $name:literal),* })*) => {$(
        impl Named for $type {
            fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    )*};
}

names! {
    Health { Healthy: "healthy", Degraded: "degraded", Stalled: "stalled", DataLost: "data_lost" }
    Transport { Tcp: "tcp", Rdma: "rdma", Disk: "disk" }
    Activity {
        Idle: "idle", Rebuilding: "rebuilding", Scrubbing: "scrubbing", Migrating: "migrating",
        Compacting: "compacting"
    }
    DiskReason {
        None: "none", Policy: "policy", DonorsFull: "donors_full", DonorsGone: "donors_gone",
        DonorsSlow: "donors_slow"
    }
    StoreState {
        Up: "up", Unreachable: "unreachable", Slow: "slow", Busy: "busy", Probation: "probation",
        Draining: "draining"
    }
}

fn by_name<S: Serializer>(value: &impl Named, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(value.name())
}

#[derive(Serialize)]
pub struct Report {
    pub schema: u32,
    pub version: &'static str,
    pub module_version: Option<String>,
    pub device: String,
    pub name: Option<String>,
    pub watched: bool,
    #[serde(serialize_with = "by_name")]
    pub health: Health,
    pub survives_one_loss: bool,
    pub summary: String,
    pub advice: Vec<String>,
    pub size_bytes: u64,
    pub policy: &'static str,
    pub stripe: u8,
    pub overflow_percent: u8,
    pub slab_bytes: u64,
    pub strict: bool,
    pub encrypted: bool,
    pub prefetching: bool,
    pub grace_ms: u32,
    pub give_up_ms: u32,
    pub in_use: bool,
    pub layout: Layout,
    pub pages: Pages,
    #[serde(serialize_with = "by_name")]
    pub disk_reason: DiskReason,
    pub room_bytes: u64,
    pub oversized: bool,
    pub frames: u64,
    pub waiting: u32,
    pub repair: Repair,
    #[serde(with = "Counters")]
    pub counters: abi::Counters,
    #[serde(with = "Prefetches")]
    pub prefetch: abi::Prefetches,
    pub latency: Latencies,
    pub memory: Memory,
    pub donors: Vec<Store>,
    pub fallback: Option<Store>,
}

#[derive(Serialize)]
pub struct Layout {
    pub data: u8,
    pub parity: u8,
}

#[derive(Serialize)]
pub struct Pages {
    pub stored: u64,
    pub protected: u64,
    pub disk_only: u64,
    pub unprotected: u64,
    pub unreachable: u64,
    pub lost: u64,
    pub on_disk: u64,
}

#[derive(Serialize)]
pub struct Repair {
    #[serde(serialize_with = "by_name")]
    pub activity: Activity,
    pub done_pages: u64,
    pub left_pages: u64,
    pub elapsed_ms: u64,
    pub eta_ms: Option<u64>,
    pub scrub_left_pages: u64,
}

#[derive(Serialize)]
#[serde(remote = "abi::Counters")]
struct Counters {
    reads: u64,
    writes: u64,
    failed_reads: u64,
    failed_writes: u64,
    write_transfers: u64,
    repair_transfers: u64,
    reconstructed: u64,
    healed: u64,
    scrubbed: u64,
    lost: u64,
}

#[derive(Serialize)]
#[serde(remote = "abi::Prefetches")]
struct Prefetches {
    issued: u64,
    used: u64,
    late: u64,
    unused: u64,
    harmful: u64,
}

#[derive(Serialize)]
pub struct Latencies {
    pub read: Latency,
    pub write: Latency,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
    pub longest_us: u64,
    pub buckets: [u64; BUCKETS],
}

impl Latency {
    /// Each percentile is the top of its bucket, so it is high by less than a factor of two.
    pub fn new(buckets: [u64; BUCKETS], longest_us: u64) -> Self {
        let total: u64 = buckets.iter().sum();
        let quantile = |thousandths: u64| {
            let (rank, mut seen) = ((total * thousandths).div_ceil(1000), 0);
            let bucket = buckets[..BUCKETS - 1].iter().position(|count| {
                seen += count;
                seen >= rank
            });
            match bucket {
                _ if total == 0 => 0,
                Some(bucket) => longest_us.min(1 << bucket),
                None => longest_us,
            }
        };
        Self {
            p50_us: quantile(500),
            p99_us: quantile(990),
            p999_us: quantile(999),
            longest_us,
            buckets,
        }
    }
}

#[derive(Serialize)]
pub struct Memory {
    pub table_bytes: u64,
    pub buffer_bytes: u64,
}

/// A donor or the fallback disk. Its text holds no control characters.
#[derive(Serialize)]
pub struct Store {
    pub name: String,
    pub address: String,
    pub domain: String,
    #[serde(serialize_with = "by_name")]
    pub state: StoreState,
    pub since_ms: u64,
    #[serde(serialize_with = "by_name")]
    pub transport: Transport,
    #[serde(serialize_with = "by_name")]
    pub wanted_transport: Transport,
    pub previous_key: bool,
    pub problem: Option<String>,
    pub slabs: u32,
    pub held_bytes: u64,
    pub offer_bytes: u64,
    pub wanted_bytes: u64,
    pub spilled_bytes: u64,
    pub cpu_percent: u8,
    pub pressure_percent: u8,
    pub latency_us: u32,
    pub reads: u64,
    pub writes: u64,
    pub corrupt: u64,
    pub errors: u64,
    pub outages: u32,
    pub restarts: u32,
    pub drain_blocked: bool,
}

impl Store {
    fn new(status: &StoreStatus, slab_bytes: u64) -> Self {
        let (condition, load) = (&status.condition, &status.condition.load);
        let label = status.label.to_string();
        let (name, address) = match status.transport {
            Transport::Disk => match loop_device::backing_file(Path::new(&label)) {
                Some(file) => (rmp_config::plain(&file.to_string_lossy()), label),
                None => (label.clone(), label),
            },
            _ => (label, from_endpoint(&status.endpoint).to_string()),
        };
        Self {
            name,
            address,
            domain: status.domain.to_string(),
            state: condition.state,
            since_ms: condition.since_ms,
            transport: status.transport,
            wanted_transport: status.wanted_transport,
            previous_key: status.previous_key,
            problem: (condition.state == StoreState::Unreachable)
                .then(|| refusal::of_store(status)),
            slabs: condition.slabs,
            held_bytes: u64::from(condition.slabs) * slab_bytes,
            offer_bytes: load.offer_bytes,
            wanted_bytes: load.wanted_bytes,
            spilled_bytes: load.spilled_bytes,
            cpu_percent: load.cpu_percent,
            pressure_percent: load.pressure_percent,
            latency_us: condition.latency_us,
            reads: condition.reads,
            writes: condition.writes,
            corrupt: condition.corrupt,
            errors: condition.errors,
            outages: condition.outages,
            restarts: condition.restarts,
            drain_blocked: condition.drain_blocked,
        }
    }
}

impl Report {
    pub fn read(device: &Device) -> Result<Self> {
        let (status, stores) = (device.status()?, device.stores()?);
        Ok(Self {
            module_version: Kernel::version(),
            ..Self::new(device.to_string(), device.name(), &status, &stores)
        })
    }

    pub fn new(
        device: String,
        name: Option<String>,
        status: &DeviceStatus,
        stores: &[StoreStatus],
    ) -> Self {
        let (settings, condition) = (&status.settings, &status.condition);
        let census = &condition.census;
        let slab_bytes = u64::from(settings.slab_pages) * PAGE;
        let (mut disks, donors): (Vec<_>, Vec<_>) = stores
            .iter()
            .map(|store| Store::new(store, slab_bytes))
            .partition(|store| store.transport == Transport::Disk);
        let at_risk = census.unprotected + census.unreachable;
        let stored = census.protected + census.disk_only + at_risk + census.lost;
        let on_donors = stored - census.disk_only - census.lost;
        let elapsed = Duration::from_millis(condition.work_ms);
        let eta = time_left(condition.work_done, condition.work_left, elapsed);
        let mut report = Self {
            schema: SCHEMA,
            version: version::OWN,
            module_version: None,
            device,
            watched: name.as_deref().and_then(records::watcher).is_some(),
            name,
            health: condition.health,
            survives_one_loss: settings.policy != Policy::None
                && at_risk == 0
                && (stored > census.lost || condition.health == Health::Healthy),
            summary: String::new(),
            advice: Vec::new(),
            size_bytes: settings.pages * PAGE,
            policy: policy_name(settings.policy),
            stripe: settings.stripe,
            overflow_percent: settings.overflow_percent,
            slab_bytes,
            strict: settings.strict,
            encrypted: settings.encrypt,
            prefetching: !settings.no_prefetch,
            grace_ms: settings.grace_ms,
            give_up_ms: settings.give_up_ms,
            in_use: status.in_use,
            layout: Layout {
                data: condition.data_width,
                parity: condition.parity_width,
            },
            pages: Pages {
                stored,
                protected: census.protected,
                disk_only: census.disk_only,
                unprotected: census.unprotected,
                unreachable: census.unreachable,
                lost: census.lost,
                on_disk: condition.pages_on_disk,
            },
            disk_reason: condition.disk_reason,
            room_bytes: condition.room_pages.saturating_mul(PAGE),
            // Page 0 stays in the client.
            oversized: on_donors.saturating_add(condition.room_pages) < settings.pages - 1,
            frames: condition.frames,
            waiting: condition.waiting,
            repair: Repair {
                activity: condition.activity,
                done_pages: condition.work_done,
                left_pages: condition.work_left,
                elapsed_ms: condition.work_ms,
                eta_ms: eta
                    .filter(|_| condition.activity != Activity::Idle)
                    .map(|time| time.as_millis() as u64),
                scrub_left_pages: condition.scrub_left,
            },
            counters: condition.counters,
            prefetch: condition.prefetches,
            latency: Latencies {
                read: Latency::new(status.read_latency.0, status.longest_read_us),
                write: Latency::new(status.write_latency.0, status.longest_write_us),
            },
            memory: Memory {
                table_bytes: status.table_bytes,
                buffer_bytes: status.buffer_bytes,
            },
            donors,
            fallback: disks.pop(),
        };
        report.summary = advice::summary(&report);
        report.advice = advice::next_steps(&report);
        report
    }

    /// The donors, then the fallback disk.
    pub fn stores(&self) -> impl Iterator<Item = &Store> {
        self.donors.iter().chain(&self.fallback)
    }

    pub fn has_redundancy(&self) -> bool {
        self.policy != policy_name(Policy::None)
    }
}

/// `3 pages (12 KiB)`.
pub fn pages(count: u64) -> String {
    match count {
        0 => "0 pages".into(),
        1 => "1 page".into(),
        _ => format!("{count} pages ({})", Size(count.saturating_mul(PAGE))),
    }
}

/// `3 donors`.
pub fn donors(count: usize) -> String {
    format!("{count} donor{}", if count == 1 { "" } else { "s" })
}
