// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that the daemon's threads share.

use crate::memory::ledger::Ledger;
use crate::memory::slab::Slab;
use crate::memory::spill::{self, disk::Disk, read_ahead::ReadAhead};
use crate::operator::machine::Machine;
use crate::operator::settings::Settings;
use crate::session::Session;
use anyhow::Result;
use parking_lot::Mutex;
use rmp_admin::donor::{Client, SpillDisk, Status};
use rmp_crypto::random;
use rmp_datapath::Meter;
use rmp_proto::{control::SpillHealth, Text};
use rmp_session::Registry;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub struct Donor {
    pub listen: SocketAddr,
    /// Where it listens for RDMA, if it does.
    pub rdma_port: AtomicU16,
    pub domain: Text<64>,
    pub instance: [u8; 16],
    pub started_at: Instant,
    pub ledger: Arc<Mutex<Ledger>>,
    pub machine: Mutex<Machine>,
    pub meter: Meter,
    pub disk: Arc<Disk>,
    pub read_ahead: Arc<ReadAhead>,
    pub refused_connections: AtomicU64,
    /// When it was told to stop, and how long clients had from then.
    pub stopping: Mutex<Option<(Instant, Duration)>>,
    settings: Mutex<Arc<Settings>>,
    pub registry: Registry<Self>,
}

impl Donor {
    pub fn new(settings: Settings, listen: SocketAddr) -> Result<Self> {
        let mut machine = Machine::new(Path::new("/"));
        let ledger = Ledger {
            limit: settings.memory,
            most_slabs: crate::process::most_slabs(),
            machine: machine.sample(settings.reserve),
            ..Ledger::default()
        };
        Ok(Self {
            listen,
            rdma_port: 0.into(),
            domain: settings.domain,
            instance: random()?,
            started_at: Instant::now(),
            ledger: Arc::new(Mutex::new(ledger)),
            machine: Mutex::new(machine),
            meter: Meter::default(),
            disk: Disk::new(),
            read_ahead: ReadAhead::new(),
            refused_connections: 0.into(),
            stopping: Mutex::default(),
            settings: Mutex::new(Arc::new(settings)),
            registry: Registry::default(),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    pub fn ledger(&self) -> Ledger {
        *self.ledger.lock()
    }

    pub fn sessions(&self) -> Vec<Arc<Session>> {
        self.registry.all()
    }

    pub fn reload(&self, mut settings: Settings) -> Result<()> {
        let old = self.settings();
        settings.may_follow(&old)?;
        // The one in use is not tried again, so that keys can change while its disk is bad.
        if let Some(directory) = settings
            .spill
            .as_ref()
            .filter(|_| settings.spill != old.spill)
        {
            spill::check::directory_in_time(directory)
                .map_err(|error| settings.source.blame("spill", format!("{error:#}")))?;
        }
        // Otherwise a resize by the operator stands.
        if settings.memory != old.memory {
            self.resize(settings.memory)
                .map_err(|error| settings.source.blame("memory", error))?;
        }
        // Its buffers would pass the limit, and an allocation that fails ends the daemon.
        if settings.spill.is_some() && !self.ledger.lock().admit_spill() {
            let cause = "it stays off, as the memlock limit (RLIMIT_MEMLOCK) has no room for it \
                         beside what is lent; lend less, and reload again";
            log!(Operator: "warning: {}", settings.source.blame("spill", cause));
            settings.spill = None;
        }
        *self.settings.lock() = Arc::new(settings);
        Ok(())
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        if bytes > self.ledger.lock().limit {
            crate::operator::memlock::check(bytes)?;
            let limit = crate::operator::memlock::limit();
            if let Some(budget) = self.ledger.lock().lock.budget() {
                budget.limit = limit.unwrap_or(u64::MAX);
            }
        }
        self.ledger.lock().limit = bytes;
        Ok(())
    }

    /// How long it goes on holding pages, if it is stopping.
    pub fn time_left(&self) -> Option<Duration> {
        let (since, limit) = (*self.stopping.lock())?;
        Some(limit.saturating_sub(since.elapsed()))
    }

    pub fn status(&self) -> Status {
        let client = |session: &Arc<Session>| {
            let epoch = session.live_epoch();
            Client {
                number: session.number,
                name: session.name.to_string(),
                device: session.identity.device,
                address: session.address().to_string(),
                key: session.key_name(),
                connected: epoch.is_some(),
                rdma: epoch.is_some_and(|epoch| epoch.remote.is_connected()),
                silent_ms: session.silence(self).as_millis() as u64,
                lent_bytes: session.lent(),
                spilled_bytes: session.lent_where(Slab::is_spilled),
                guarded: session.is_guarded(),
                namesakes: (self.registry.namesakes(session).iter())
                    .map(|other| other.number)
                    .collect(),
            }
        };
        let ledger = self.ledger();
        Status {
            schema: 1,
            version: rmp_admin::version::OWN.into(),
            listen: self.listen.to_string(),
            domain: self.domain.to_string(),
            rdma: self.settings().rdma,
            draining: ledger.is_draining(),
            stops_in_ms: self.time_left().map(|left| left.as_millis() as u64),
            memory_bytes: ledger.limit,
            cgroup_limit_bytes: ledger.machine.cgroup_limit,
            pinnable_bytes: ledger.lock.for_slabs(),
            swappable: matches!(ledger.lock, crate::operator::memlock::Lock::Missing),
            reserve_bytes: ledger.machine.reserve,
            lent_bytes: ledger.lent,
            spilled_bytes: ledger.lent - ledger.resident,
            spill_disk: match ledger.spill {
                SpillHealth::Failing => SpillDisk::Failing,
                SpillHealth::Hung => SpillDisk::Hung,
                _ if self.settings().spill.is_none() && ledger.lent == ledger.resident => {
                    SpillDisk::None
                }
                SpillHealth::Working => SpillDisk::Working,
            },
            offer_bytes: ledger.offer(),
            wanted_bytes: ledger.wanted(),
            cpu_percent: ledger.machine.cpu_percent,
            pressure_percent: ledger.machine.pressure_percent,
            pages_read: self.meter.pages_read.load(Relaxed),
            pages_written: self.meter.pages_written.load(Relaxed),
            pages_read_ahead: self.read_ahead.pages.load(Relaxed),
            refused_connections: self.refused_connections.load(Relaxed),
            clients: self.sessions().iter().map(client).collect(),
        }
    }
}
