// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a device's state means, and what to do about it.

use crate::{
    device::list,
    report::{pages, Report, Store},
    settings::PAGE,
};
use rmp_config::{Interval, Size};
use rmp_proto::abi::{Activity, Health, StoreState, Transport};
use std::{collections::BTreeMap, time::Duration};

pub fn milliseconds(count: u64) -> Interval {
    Interval(Duration::from_millis(count))
}

/// One sentence on the health.
pub fn summary(report: &Report) -> String {
    let count = &report.pages;
    match report.health {
        Health::DataLost => format!("{} lost for good", pages(count.lost)),
        Health::Stalled if count.unreachable > 0 => {
            format!(
                "{} cannot be read until a donor returns",
                pages(count.unreachable)
            )
        }
        _ if report.stores().next().is_none() => "it has no donors".into(),
        Health::Stalled => "there is nowhere to write new pages".into(),
        Health::Degraded if count.unprotected > 0 && report.has_redundancy() => {
            format!("{} readable, but not protected", pages(count.unprotected))
        }
        Health::Degraded => "new pages cannot be stored as the policy promises".into(),
        Health::Healthy if report.has_redundancy() => "every page is protected".into(),
        Health::Healthy => "every page can be read".into(),
    }
}

/// Reachable donors, by failure domain.
pub fn domains(report: &Report) -> BTreeMap<&str, Vec<&str>> {
    let mut domains: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for donor in report.donors.iter().filter(|donor| donor.problem.is_none()) {
        domains.entry(&donor.domain).or_default().push(&donor.name);
    }
    domains
}

/// The most urgent first.
pub fn next_steps(report: &Report) -> Vec<String> {
    let mut steps = Vec::new();
    if report.pages.lost > 0 {
        steps.push(
            "Programs that touch a lost page get SIGBUS. Restart them: this clears once the lost \
             pages are freed."
                .into(),
        );
    }
    if report.pages.unreachable > 0 {
        steps.push(
            "Bring the unreachable donors back, and nothing is lost. If one is gone for good, \
             give it up with `rmpctl remove-server --force DONOR`."
                .into(),
        );
    }
    steps.extend(protection(report));
    for store in report.stores() {
        steps.extend(about_store(store));
    }
    if report.has_redundancy() && report.health != Health::Healthy {
        for (domain, names) in domains(report).iter().filter(|(_, names)| names.len() > 1) {
            steps.push(format!(
                "{} are in one failure domain ({domain}), so they do not protect each other. If \
                 they fail apart, give each its own rmp_server --domain.",
                list(names)
            ));
        }
    }
    steps.extend(capacity(report));
    steps
}

fn protection(report: &Report) -> Option<String> {
    const ADD: &str = "`rmpctl add-server HOST`";
    let is_away = |donor: &Store| donor.problem.is_some();
    let in_grace = |donor: &Store| is_away(donor) && donor.since_ms < report.grace_ms.into();
    Some(match report.health {
        _ if report.donors.is_empty() && report.name.is_some() => {
            "None of the donors in its file has been added yet: `rmpctl doctor` says why.".into()
        }
        _ if report.donors.is_empty() => format!("Add a donor with {ADD}."),
        Health::Healthy | Health::DataLost => return None,
        Health::Stalled if report.pages.unreachable > 0 => return None,
        _ if report.repair.activity == Activity::Rebuilding => {
            "Keep the other donors running until the rebuild ends: `rmpctl wait` returns then."
                .into()
        }
        Health::Degraded if report.donors.iter().any(in_grace) => format!(
            "A rebuild starts by itself once a donor has been away for {}.",
            milliseconds(report.grace_ms.into())
        ),
        _ if report.has_redundancy() && domains(report).len() < 2 => {
            format!("Protection needs donors in two failure domains. Add one with {ADD}.")
        }
        _ => format!("Add a donor with {ADD}, or let one lend more with `rmpctl donor resize`."),
    })
}

fn about_store(store: &Store) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(problem) = &store.problem {
        let time = milliseconds(store.since_ms);
        notes.push(format!("has been unreachable for {time}: {problem}"));
    } else if store.transport != store.wanted_transport {
        notes.push("is on TCP until RDMA is back; check `rdma link` on both machines".into());
    }
    if store.drain_blocked {
        notes.push("should give up its pages, but they have nowhere to go; add a donor".into());
    }
    if store.previous_key && store.state != StoreState::Unreachable {
        notes.push("lacks the new key; add it to that donor's key file, and reload it".into());
    }
    if store.corrupt > 0 {
        let count = pages(store.corrupt);
        notes.push(format!(
            "has returned {count} altered; run `rmpctl scrub`, and test its hardware"
        ));
    }
    if store.errors > 0 && store.transport == Transport::Disk {
        notes.push(format!(
            "has failed {} transfers; see dmesg, and replace it",
            store.errors
        ));
    }
    let sentence = |note| format!("{} {note}.", store.name);
    notes.into_iter().map(sentence).collect()
}

/// All that the donors could store as the policy promises, if that is less than the device.
pub fn donors_limit(report: &Report) -> Option<Size> {
    let count = &report.pages;
    let held = (count.stored - count.disk_only - count.lost) * PAGE;
    let is_short = report.oversized && !report.donors.is_empty();
    is_short.then_some(Size(held.saturating_add(report.room_bytes)))
}

fn capacity(report: &Report) -> Option<String> {
    let limit = donors_limit(report)?;
    let beyond = match (&report.fallback, report.strict || !report.has_redundancy()) {
        (Some(_), _) => "pages go to the fallback disk",
        (None, true) => "writes fail",
        (None, false) => "pages go unprotected, and then writes fail",
    };
    Some(format!(
        "Warning: the device ({}) is larger than the donors can {} ({}). Beyond that, {beyond}. \
         Add donors, or make the device smaller.",
        Size(report.size_bytes),
        if report.has_redundancy() {
            "protect"
        } else {
            "hold"
        },
        limit,
    ))
}
