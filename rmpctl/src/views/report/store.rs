// SPDX-License-Identifier: MIT OR GPL-2.0

//! One store's part of a report.

use super::{
    names::{by_name, by_name_or_null},
    Latencies, Latency,
};
use crate::system::{device::from_endpoint, loop_device};
use crate::views::{ailment, refusal};
use rmp_proto::{
    abi::{Ailment, StoreReport, StoreState, Transport},
    control::{SpillHealth, Stopping},
    handshake::Features,
};
use serde::Serialize;
use std::path::Path;

/// The fixed record's states, and those that it has no code for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Up,
    Unreachable,
    Slow,
    Busy,
    Probation,
    Draining,
    Failing,
}

impl State {
    pub fn of(store: &StoreReport) -> Self {
        match store.status.condition.state {
            StoreState::Unreachable => Self::Unreachable,
            _ if store.failing => Self::Failing,
            StoreState::Up => Self::Up,
            StoreState::Slow => Self::Slow,
            StoreState::Busy => Self::Busy,
            StoreState::Probation => Self::Probation,
            StoreState::Draining => Self::Draining,
        }
    }

    /// Whether what it holds counts as protection.
    pub fn counts(self) -> bool {
        !matches!(self, Self::Unreachable | Self::Failing)
    }

    /// What follows "is".
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Probation => "on probation",
            _ => super::Named::name(self),
        }
    }
}

/// The names of the features that are not in a set, and would be of use.
pub fn lacking(features: Features, wants_rdma: bool) -> Vec<&'static str> {
    let all = [
        (Features::PROBES, "probes"),
        (Features::VITALS, "vitals"),
        (Features::OWNERSHIP, "ownership"),
        (Features::QUEUES, "queues"),
    ];
    let of_rdma = wants_rdma.then_some((Features::RDMA_QUEUES, "rdma_queues"));
    let missing = (all.into_iter().chain(of_rdma)).filter(|&(one, _)| !features.has(one));
    missing.map(|(_, name)| name).collect()
}

/// A donor or the fallback disk. Its text holds no control characters.
#[derive(Serialize)]
pub struct Store {
    pub name: String,
    pub address: String,
    pub domain: String,
    #[serde(serialize_with = "by_name")]
    pub state: State,
    pub since_ms: u64,
    #[serde(serialize_with = "by_name")]
    pub transport: Transport,
    #[serde(serialize_with = "by_name")]
    pub wanted_transport: Transport,
    pub previous_key: bool,
    pub problem: Option<String>,
    #[serde(serialize_with = "by_name_or_null")]
    pub ailment: Option<Ailment>,
    pub diagnosis: Option<String>,
    pub rdma_problem: Option<String>,
    #[serde(serialize_with = "by_name_or_null")]
    pub spill: Option<SpillHealth>,
    pub protocol: Option<u16>,
    pub lacks: Vec<&'static str>,
    pub slabs: u32,
    pub held_bytes: u64,
    pub offer_bytes: u64,
    pub wanted_bytes: u64,
    pub spilled_bytes: u64,
    pub cpu_percent: u8,
    pub pressure_percent: u8,
    pub latency_us: u32,
    pub latency: Latencies,
    pub retransmissions: u64,
    pub reads: u64,
    pub writes: u64,
    pub corrupt: u64,
    pub errors: u64,
    pub outages: u32,
    pub restarts: u32,
    pub drain_blocked: bool,
    pub stops_in_ms: Option<u32>,
    pub stranded: bool,
    pub clones: u8,
    pub silent_namesakes: u8,
}

impl Store {
    pub(super) fn new(store: &StoreReport, slab_bytes: u64) -> Self {
        let (status, state) = (&store.status, State::of(store));
        let protocol = Some(store.protocol).filter(|&version| version > 0);
        let (condition, load) = (&status.condition, &status.condition.load);
        let label = status.label.to_string();
        let (name, address) = match status.transport {
            Transport::Disk => match loop_device::backing_file(Path::new(&label)) {
                Some(file) => (rmp_config::plain(&file.to_string_lossy()), label),
                None => (label.clone(), label),
            },
            _ => (label, from_endpoint(&status.endpoint).to_string()),
        };
        let wants_rdma = status.wanted_transport == Transport::Rdma;
        Self {
            name,
            address,
            domain: status.domain.to_string(),
            state,
            since_ms: condition.since_ms,
            transport: status.transport,
            wanted_transport: status.wanted_transport,
            previous_key: status.previous_key,
            problem: (state == State::Unreachable).then(|| refusal::of_store(store)),
            ailment: Some(store.ailment).filter(|&ailment| ailment != Ailment::None),
            diagnosis: ailment::diagnosis(store),
            rdma_problem: refusal::of_rdma(status),
            spill: store.features.has(Features::VITALS).then_some(store.spill),
            protocol,
            lacks: protocol.map_or(Vec::new(), |_| lacking(store.features, wants_rdma)),
            slabs: condition.slabs,
            held_bytes: u64::from(condition.slabs) * slab_bytes,
            offer_bytes: load.offer_bytes,
            wanted_bytes: load.wanted_bytes,
            spilled_bytes: load.spilled_bytes,
            cpu_percent: load.cpu_percent,
            pressure_percent: load.pressure_percent,
            latency_us: condition.latency_us,
            latency: Latencies {
                read: Latency::new(
                    store.read_latency.0,
                    store.longest_read_us,
                    store.total_read_us,
                ),
                write: Latency::new(
                    store.write_latency.0,
                    store.longest_write_us,
                    store.total_write_us,
                ),
            },
            retransmissions: store.retransmissions,
            reads: condition.reads,
            writes: condition.writes,
            corrupt: condition.corrupt,
            errors: condition.errors,
            outages: condition.outages,
            restarts: condition.restarts,
            drain_blocked: condition.drain_blocked,
            stops_in_ms: (store.stopping == Stopping::Yes).then_some(store.stops_in_ms),
            stranded: store.stranded,
            clones: store.namesakes.present,
            silent_namesakes: store.namesakes.absent,
        }
    }

    pub fn counts(&self) -> bool {
        self.state.counts()
    }

    pub fn has_worked(&self) -> bool {
        self.state != State::Unreachable || self.outages > 0 || self.slabs > 0
    }

    /// Why it is not well: a cause, a semicolon and the next step.
    pub fn trouble(&self) -> Option<&str> {
        self.problem.as_deref().or(self.diagnosis.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{fail, report};
    use serde_json::{json, to_value};

    #[test]
    fn a_failing_donor_is_reachable_and_says_why() {
        let report = report(|_, donors| {
            fail(&mut donors[0], Ailment::SpillDisk);
            (donors[0].spill, donors[0].retransmissions) = (SpillHealth::Hung, 7);
            (donors[0].read_latency.0[9], donors[0].longest_read_us) = (3, 400);
        });
        let [sick, well] = [0, 1].map(|index| to_value(&report.donors[index]).unwrap());
        for (path, expected) in [
            ("/state", json!("failing")),
            ("/ailment", json!("spill_disk")),
            ("/problem", json!(null)),
            ("/spill", json!("hung")),
            ("/protocol", json!(2)),
            ("/lacks", json!([])),
            ("/retransmissions", json!(7)),
            ("/latency/read/p99_us", json!(400)),
            ("/latency/write/p99_us", json!(0)),
        ] {
            assert_eq!(sick.pointer(path), Some(&expected), "{path}");
        }
        assert!(sick["diagnosis"].as_str().unwrap().contains("spill disk"));
        assert!(well["ailment"].is_null() && well["diagnosis"].is_null());
    }

    #[test]
    fn only_a_donor_that_is_to_use_rdma_lacks_its_queues() {
        let features = Features { bits: 15 };
        assert!(lacking(features, false).is_empty());
        let lacks = lacking(features, true);
        assert_eq!(lacks, ["rdma_queues"]);
        assert!(crate::views::advice::outdated("a", &lacks).contains("share one lock"));
    }

    #[test]
    fn only_a_donor_that_has_spoken_lacks_features() {
        let report = report(|_, donors| {
            (donors[0].protocol, donors[0].features) = (1, Features::default());
            (donors[1].protocol, donors[1].features) = (0, Features::default());
        });
        let (old, unknown) = (&report.donors[0], &report.donors[1]);
        assert_eq!(old.lacks, ["probes", "vitals", "ownership", "queues"]);
        assert!(old.spill.is_none() && unknown.protocol.is_none() && unknown.lacks.is_empty());
    }
}
