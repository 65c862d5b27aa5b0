// SPDX-License-Identifier: MIT OR GPL-2.0

//! What `rmpctl donor` and a daemon say over the daemon's local socket: one line of JSON each way.

use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// Where daemons put their sockets, unless `RMP_RUNTIME_DIR` says otherwise.
pub fn socket_directory() -> PathBuf {
    std::env::var_os("RMP_RUNTIME_DIR").map_or_else(|| "/run/rmp/donors".into(), PathBuf::from)
}

/// A request. Each is answered with a `Result<Status, String>`.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Changes nothing.
    Status,
    /// Starts or stops asking for everything back.
    Drain(bool),
    /// Changes the most that is lent, in bytes.
    Resize(u64),
    /// Frees the memory of the client with this number.
    Evict(u64),
}

/// A daemon's state. Fields are only ever added.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[allow(missing_docs)]
pub struct Status {
    pub schema: u32,
    #[serde(default = "first_version")]
    pub version: String,
    pub listen: String,
    pub domain: String,
    pub rdma: bool,
    pub draining: bool,
    /// How long it goes on holding pages, if it is stopping.
    pub stops_in_ms: Option<u64>,
    pub memory_bytes: u64,
    /// The lowest memory limit of any cgroup that it is in.
    pub cgroup_limit_bytes: Option<u64>,
    /// What a finite memlock limit leaves for slabs, once the daemon has locked itself.
    pub pinnable_bytes: Option<u64>,
    /// It could not lock itself into memory, only its slabs.
    pub swappable: bool,
    pub reserve_bytes: u64,
    /// In memory and spilled together.
    pub lent_bytes: u64,
    pub spilled_bytes: u64,
    pub offer_bytes: u64,
    pub wanted_bytes: u64,
    pub cpu_percent: u8,
    pub pressure_percent: u8,
    /// Over TCP; the daemon does not see what RDMA moves.
    pub pages_read: u64,
    pub pages_written: u64,
    /// Brought up from spill files because clients announced them.
    pub pages_read_ahead: u64,
    pub refused_connections: u64,
    pub clients: Vec<Client>,
    pub spill_disk: SpillDisk,
}

/// How the disk is doing to which a daemon spills.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SpillDisk {
    /// It has none.
    None,
    /// Nothing is known to be wrong with it.
    Working,
    /// It answers with errors.
    Failing,
    /// It does not answer.
    Hung,
    /// The daemon is too old to say, or says something newer than the reader.
    #[default]
    #[serde(other)]
    Unknown,
}

fn first_version() -> String {
    crate::version::FIRST.into()
}

/// One device of one machine.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[allow(missing_docs)]
pub struct Client {
    pub number: u64,
    pub name: String,
    pub device: u32,
    pub address: String,
    pub key: String,
    pub connected: bool,
    pub rdma: bool,
    pub silent_ms: u64,
    /// Whether it takes secrets that no other donor has to join the session, or to free it early.
    pub guarded: bool,
    /// The numbers of the other clients that have its key, machine id and device.
    pub namesakes: Vec<u64>,
    pub lent_bytes: u64,
    pub spilled_bytes: u64,
}
