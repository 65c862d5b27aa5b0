// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's state, as `status --json` gives it. Every other view is drawn from this.
//!
//! Fields may be added under one [`SCHEMA`], but none changes its name or meaning.

mod latency;
mod names;
mod notices;
mod setup;
mod store;

pub use latency::{Latencies, Latency};
pub use names::Named;
pub use setup::Setup;
pub use store::{lacking, State, Store};

use crate::discovery::own;
use crate::settings::{policy_name, PAGE};
use crate::system::{control::Kernel, device::Device, records};
use crate::views::{
    advice,
    capacity::{self, Limit, Shortage},
    verdict,
};
use anyhow::Result;
use names::{by_name, by_name_or_null};
use rmp_admin::version;
use rmp_config::Size;
use rmp_proto::abi::{
    self, Activity, Cipher, DeviceReport, DiskReason, Health, Policy, Settings, StoreReport,
    Transport,
};
use serde::Serialize;

pub const SCHEMA: u32 = 1;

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
    pub risk: Option<String>,
    pub summary: String,
    pub advice: Vec<String>,
    pub faults: Vec<String>,
    #[serde(flatten)]
    pub setup: Setup,
    pub size_bytes: u64,
    pub policy: &'static str,
    pub stripe: u8,
    pub overflow_percent: u8,
    pub slab_bytes: u64,
    pub strict: bool,
    pub encrypted: bool,
    #[serde(serialize_with = "by_name_or_null")]
    pub cipher: Option<Cipher>,
    pub prefetching: bool,
    pub grace_ms: u32,
    pub give_up_ms: u32,
    pub dscp: u8,
    pub in_use: bool,
    pub layout: Layout,
    pub pages: Pages,
    #[serde(serialize_with = "by_name")]
    pub disk_reason: DiskReason,
    pub room_bytes: u64,
    pub oversized: bool,
    #[serde(serialize_with = "by_name_or_null")]
    pub limit: Option<Limit>,
    #[serde(skip)]
    pub shortage: Option<Shortage>,
    #[serde(skip)]
    pub settings: Settings,
    pub frames: u64,
    pub waiting: u32,
    pub overdue: u32,
    pub repair: Repair,
    #[serde(with = "Counters")]
    pub counters: abi::Counters,
    #[serde(with = "Prefetches")]
    pub prefetch: abi::Prefetches,
    #[serde(with = "Hedges")]
    pub hedges: abi::Hedges,
    pub shard_reads: u64,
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
#[serde(remote = "abi::Hedges")]
struct Hedges {
    started: u64,
    won: u64,
    writes: u64,
}

#[derive(Serialize)]
pub struct Memory {
    pub table_bytes: u64,
    pub buffer_bytes: u64,
}

impl Report {
    pub fn read(device: &Device) -> Result<Self> {
        // First, so that a donor which is added meanwhile is in one of the two.
        let mut setup = Setup::read(device);
        let (status, stores) = (device.describe()?, device.describe_stores()?);
        let mut report = Self::new(device.to_string(), device.name(), &status, &stores);
        report.module_version = Kernel::version();
        if report.name.is_some() {
            setup.own_donors = own::donors(&stores);
        }
        Ok(report.with(setup))
    }

    pub fn new(
        device: String,
        name: Option<String>,
        described: &DeviceReport,
        stores: &[StoreReport],
    ) -> Self {
        let status = &described.status;
        let (settings, condition) = (&status.settings, &status.condition);
        let census = &condition.census;
        let slab_bytes = u64::from(settings.slab_pages) * PAGE;
        let (mut disks, donors): (Vec<_>, Vec<_>) = stores
            .iter()
            .map(|store| Store::new(store, slab_bytes))
            .partition(|store| store.transport == Transport::Disk);
        let at_risk = census.unprotected + census.unreachable;
        let stored = census.protected + census.disk_only + at_risk + census.lost;
        let work = u128::from(condition.work_ms) * u128::from(condition.work_left);
        let eta_ms = work.checked_div(condition.work_done.into());
        let report = Self {
            schema: SCHEMA,
            version: version::OWN,
            module_version: None,
            device,
            watched: name.as_deref().and_then(records::watcher).is_some(),
            name,
            health: condition.health,
            survives_one_loss: described.survives_one_loss,
            risk: None,
            summary: String::new(),
            advice: Vec::new(),
            faults: Vec::new(),
            setup: Setup::default(),
            size_bytes: settings.pages * PAGE,
            policy: policy_name(settings.policy),
            stripe: settings.stripe,
            overflow_percent: settings.overflow_percent,
            slab_bytes,
            strict: settings.strict,
            encrypted: settings.encrypt,
            cipher: Some(described.cipher).filter(|&it| it != Cipher::None),
            prefetching: !settings.no_prefetch,
            grace_ms: settings.grace_ms,
            give_up_ms: settings.give_up_ms,
            dscp: described.dscp,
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
            oversized: false,
            limit: None,
            shortage: None,
            settings: *settings,
            frames: condition.frames,
            waiting: condition.waiting,
            overdue: described.overdue,
            repair: Repair {
                activity: condition.activity,
                done_pages: condition.work_done,
                left_pages: condition.work_left,
                elapsed_ms: condition.work_ms,
                eta_ms: eta_ms
                    .and_then(|ms| ms.try_into().ok())
                    .filter(|_| condition.activity != Activity::Idle),
                scrub_left_pages: condition.scrub_left,
            },
            counters: condition.counters,
            prefetch: condition.prefetches,
            hedges: described.hedges,
            shard_reads: described.shard_reads,
            latency: Latencies {
                read: Latency::new(
                    status.read_latency.0,
                    status.longest_read_us,
                    described.total_read_us,
                ),
                write: Latency::new(
                    status.write_latency.0,
                    status.longest_write_us,
                    described.total_write_us,
                ),
            },
            memory: Memory {
                table_bytes: status.table_bytes,
                buffer_bytes: status.buffer_bytes,
            },
            donors,
            fallback: disks.pop(),
        };
        report.with(Setup::default())
    }

    /// Draws the conclusions, given what the module cannot know.
    pub fn with(mut self, mut setup: Setup) -> Self {
        // The module has a store for a donor while it tries it, which the watcher does often.
        let is_missing = |donor: &Store| setup.missing_donors.iter().any(|one| one.is(donor));
        (self.donors).retain(|donor| donor.has_worked() || !is_missing(donor));
        let donors = &self.donors;
        (setup.missing_donors).retain(|one| !donors.iter().any(|donor| one.is(donor)));
        self.faults = setup.faults();
        self.setup = setup;
        self.shortage = capacity::of_device(&self);
        self.limit = self.shortage.as_ref().map(|shortage| shortage.limit);
        self.oversized = self.shortage.as_ref().is_some_and(|one| one.would_last);
        self.risk = verdict::risk(&self);
        self.summary = verdict::summary(&self);
        self.advice = advice::next_steps(&self);
        self
    }

    /// What `status --check` exits with.
    pub fn check_code(&self) -> u8 {
        match self.health {
            Health::Healthy if self.faults.is_empty() => 0,
            Health::Healthy | Health::Degraded => 1,
            Health::Stalled | Health::DataLost => 2,
        }
    }

    /// The donors, then the fallback disk.
    pub fn stores(&self) -> impl Iterator<Item = &Store> {
        self.donors.iter().chain(&self.fallback)
    }

    /// Whether the fallback disk is all that is left to write to.
    pub fn has_only_the_disk(&self) -> bool {
        self.fallback.as_ref().is_some_and(Store::counts) && !self.donors.iter().any(Store::counts)
    }

    /// The summary, then what to do, a line each.
    pub fn explanation(&self) -> String {
        [std::slice::from_ref(&self.summary), &self.advice]
            .concat()
            .join("\n")
    }

    pub fn health_in_words(&self) -> String {
        self.health.name().replace('_', " ")
    }

    pub fn has_redundancy(&self) -> bool {
        self.settings.policy != Policy::None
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

/// `3 requests`.
pub fn requests(count: u32) -> String {
    format!("{count} request{}", if count == 1 { "" } else { "s" })
}
