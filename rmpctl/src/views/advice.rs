// SPDX-License-Identifier: MIT OR GPL-2.0

//! What to do about a device's state.

use crate::settings::{needs_two_domains, PAGE};
use crate::system::{device::list, swap};
use crate::views::{
    capacity::{short_room, Limit},
    report::{pages, Report, State, Store},
    verdict,
};
use rmp_config::Interval;
use rmp_proto::{
    abi::{Activity, Ailment, Health, Policy, Transport},
    control::SpillHealth,
};
use std::{collections::BTreeMap, time::Duration};

const ADD: &str = "`rmpctl add-server HOST`";

pub fn milliseconds(count: u64) -> Interval {
    Interval(Duration::from_millis(count))
}

/// The donors that count, by failure domain.
pub fn domains(report: &Report) -> BTreeMap<&str, Vec<&str>> {
    let mut domains: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for donor in report.donors.iter().filter(|donor| donor.counts()) {
        domains.entry(&donor.domain).or_default().push(&donor.name);
    }
    domains
}

/// The most urgent first.
pub fn next_steps(report: &Report) -> Vec<String> {
    let mut steps = report.steps_for_stops();
    if report.pages.lost > 0 {
        steps.push(
            "Programs that touch a lost page get SIGBUS or SIGSEGV. Restart them: this clears once \
             the lost pages are freed."
                .into(),
        );
    }
    if report.pages.unreachable > 0 {
        let disk_is_down = report.fallback.as_ref().is_some_and(|disk| !disk.counts());
        if disk_is_down {
            steps.push("Mend the fallback disk, and the pages on it can be read again.".into());
        }
        if !disk_is_down || !report.donors.iter().all(Store::counts) {
            steps.push(
                "Bring the unreachable donors back. Nothing is lost if their daemons have kept \
                 running. If one is gone for good, give it up with `rmpctl remove-server --force DONOR`."
                    .into(),
            );
        }
    }
    let name = report.name.as_deref().unwrap_or_default();
    if report.setup.swap.state == swap::State::TurnedOff {
        steps.push(format!(
            "Something has run swapoff. `rmpctl up {name}` turns it on again, and `rmpctl down \
             {name}` ends the device."
        ));
    }
    let missing = &report.setup.missing_donors;
    let is_incomplete = !missing.is_empty() || report.setup.swap.state == swap::State::Waiting;
    if report.setup.watcher_ended || (is_incomplete && !report.watched) {
        steps.push(format!(
            "Nothing adds donors or swap, or keeps track of those that are missing. Run `rmpctl up \
             {name}`."
        ));
    }
    steps.extend(report.setup.own_donors.iter().map(|donor| {
        format!(
            "Swapping to {donor} frees no memory and protects nothing. Add a donor on another \
             machine, and then run `rmpctl remove-server {donor}`."
        )
    }));
    steps.extend(protection(report));
    if report.overdue > 0 && report.health != Health::Stalled {
        let (cause, fix) = (verdict::overdue(report), FIND_THE_HOLD_UP);
        steps.push(format!("{cause}; {fix}."));
    }
    for store in report.stores() {
        steps.extend(about_store(store));
    }
    steps.extend(missing.iter().map(|donor| format!("{}.", donor.in_words())));
    if report.has_redundancy() && report.health != Health::Healthy {
        for (domain, names) in domains(report).iter().filter(|(_, names)| names.len() > 1) {
            steps.push(format!(
                "{} are in one failure domain ({domain}), so they do not protect each other. If \
                 they fail apart, set a domain of its own for each rmp_server.",
                list(names)
            ));
        }
    }
    steps.extend(capacity(report));
    if report.health == Health::Healthy && verdict::needs_a_third_domain(report) {
        steps.push(format!(
            "To go on writing after a loss, a strict device needs room in three failure domains. \
             Add a donor with {ADD}."
        ));
    }
    steps.extend(report.clone_warning().map(|it| format!("Warning: {it}.")));
    let old = report.donors.iter().filter(|donor| !donor.lacks.is_empty());
    steps.extend(old.map(|donor| format!("{}.", outdated(&donor.name, &donor.lacks))));
    steps
}

pub const FIND_THE_HOLD_UP: &str =
    "see in `rmpctl top` which store is slow or has stopped, and check its link and its load";

pub fn outdated(donor: &str, lacks: &[&str]) -> String {
    let late = "some of its faults are noticed late";
    let exposed = "a clone or another donor could have it free this machine's pages";
    let graver = lacks
        .iter()
        .take_while(|it| !it.ends_with("queues"))
        .count();
    let harm = match &lacks[..graver] {
        [] => "faults from all CPUs share one lock".into(),
        ["ownership"] => exposed.into(),
        [.., "ownership"] => format!("{late}, and {exposed}"),
        _ => late.to_owned(),
    };
    let lacks = lacks.join(" and ");
    format!("{donor} lacks {lacks}, so {harm}; upgrade its rmp_server")
}

fn protection(report: &Report) -> Option<String> {
    let is_out = |donor: &Store| !donor.counts();
    let in_grace = |donor: &Store| {
        donor.state == State::Unreachable && donor.since_ms < report.grace_ms.into()
    };
    let is_exposed = report.pages.unprotected > 0 && report.has_redundancy();
    let (grace, is_failing) = (milliseconds(report.grace_ms.into()), |donor: &Store| {
        donor.state == State::Failing && donor.slabs > 0
    });
    let policy = report.settings.policy;
    let has_two_domains = domains(report).len() >= 2;
    Some(match report.health {
        // Each has a step of its own.
        _ if report.donors.is_empty() && !report.setup.missing_donors.is_empty() => return None,
        _ if report.donors.is_empty() && report.name.is_some() => {
            "None of the donors in its file has been added yet: `rmpctl doctor` says why.".into()
        }
        _ if report.donors.is_empty() => format!("Add a donor with {ADD}."),
        Health::Healthy | Health::DataLost => return None,
        Health::Stalled if report.pages.unreachable > 0 => return None,
        Health::Degraded if !is_exposed && report.danger().is_some() => return None,
        _ if report.has_only_the_disk() => format!(
            "Bring a donor back, or add one with {ADD}. Pages then leave the disk by themselves."
        ),
        _ if report.repair.activity == Activity::Rebuilding => {
            "Keep the other donors running until the rebuild ends: `rmpctl wait` returns then."
                .into()
        }
        // More donors would not help, and these have steps of their own.
        Health::Degraded
            if (report.overdue > 0 || verdict::shaky(report).is_some())
                && !is_exposed
                && report.room_bytes > 0 =>
        {
            return None
        }
        Health::Degraded if report.donors.iter().any(in_grace) => {
            format!("A rebuild starts by itself once a donor has been away for {grace} in all.")
        }
        Health::Degraded
            if has_two_domains && report.room_bytes > 0 && report.donors.iter().any(is_failing) =>
        {
            format!("A failing donor's pages start to move away by themselves within {grace}.")
        }
        _ if policy == Policy::WriteThrough && !report.fallback.iter().all(Store::counts) => {
            "Mend the fallback disk: write-through keeps a copy of each page there.".into()
        }
        _ if report.limit == Some(Limit::FallbackSize) => return None,
        _ if !report.setup.missing_donors.is_empty() && !report.donors.iter().any(is_out) => {
            return None
        }
        _ if report.donors.iter().any(is_out) => format!(
            "Bring back the donors that are unreachable or failing, or add another with {ADD}."
        ),
        _ if needs_two_domains(policy) && !has_two_domains => {
            format!("Protection needs donors in two failure domains. Add one with {ADD}.")
        }
        _ if report.limit == Some(Limit::SlabSize) => return None,
        _ => format!("Add a donor with {ADD}, or let one lend more with `rmpctl donor resize`."),
    })
}

/// A spill disk that is unwell, though none of this device's pages suffer yet.
pub fn spill_warning(store: &Store) -> Option<&'static str> {
    let is_news = store.problem.is_none() && store.ailment != Some(Ailment::SpillDisk);
    match store.spill.filter(|_| is_news)? {
        SpillHealth::Working => None,
        SpillHealth::Failing => Some("has a spill disk that fails; see dmesg there"),
        SpillHealth::Hung => Some("has a spill disk that hangs; see dmesg there"),
    }
}

fn about_store(store: &Store) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(problem) = &store.problem {
        let time = milliseconds(store.since_ms);
        notes.push(format!("has been unreachable for {time}: {problem}"));
    } else {
        let state = store.state.in_words();
        notes.extend(store.trouble().map(|why| format!("is {state}: {why}")));
        if store.transport != store.wanted_transport {
            notes.push(match &store.rdma_problem {
                Some(why) => format!("is on TCP until RDMA is back: {why}"),
                None => "is on TCP until RDMA is back; check `rdma link` on both machines".into(),
            });
        }
    }
    notes.extend(spill_warning(store).map(String::from));
    if store.drain_blocked && !store.stranded && store.state != State::Unreachable {
        notes.push("should give up its pages, but they have nowhere to go; add a donor".into());
    }
    if store.previous_key && store.state != State::Unreachable {
        notes.push("lacks the new key; add it to that donor's key file, and reload it".into());
    }
    if store.corrupt > 0 {
        let count = pages(store.corrupt);
        notes.push(format!(
            "has returned {count} altered; run `rmpctl scrub`, and test its hardware"
        ));
    }
    if store.errors > 0 && store.transport == Transport::Disk && store.counts() {
        notes.push(format!(
            "has failed {} transfers; see dmesg, and replace it",
            store.errors
        ));
    }
    let sentence = |note| format!("{} {note}.", store.name);
    notes.into_iter().map(sentence).collect()
}

fn capacity(report: &Report) -> Option<String> {
    let shortage = report.shortage.as_ref()?;
    let has_disk = report.fallback.as_ref().is_some_and(Store::counts);
    // The kernel writes only to the part of a device from `up` that has been turned on.
    let swap = &report.setup.swap;
    let is_fitted = swap.state != swap::State::Unmanaged
        && short_room(report).is_some_and(|room| swap.bytes <= room + PAGE);
    let must_fail = report.strict || !report.has_redundancy();
    let beyond = match shortage.limit {
        Limit::FallbackDown => "",
        Limit::FallbackSize => " Beyond that, pages have no copy there.",
        _ if has_disk => " Beyond that, pages go to the fallback disk.",
        _ if must_fail && is_fitted => " No more than that is turned on as swap.",
        _ if must_fail => " Beyond that, writes fail.",
        _ if is_fitted => " Beyond that, pages go unprotected.",
        _ => " Beyond that, pages go unprotected, and then writes fail.",
    };
    let (cause, fix) = (&shortage.cause, &shortage.fix);
    Some(format!("Warning: {cause}; {fix}.{beyond}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{described, disk, fail, lose, report};
    use rmp_proto::{abi::StoreState, handshake::Features};

    #[test]
    fn with_only_the_disk_left_a_donor_is_wanted_back() {
        let report = report(|device, stores| {
            device.status.condition.health = Health::Degraded;
            device.status.condition.room_pages = 0;
            stores.iter_mut().for_each(lose);
            stores.push(disk(1 << 30));
        });
        assert!(report.summary.ends_with("the fallback disk alone"));
        assert!(report.advice[0].starts_with("Bring a donor back"));
        assert!(!report.advice.concat().contains("device smaller"));
    }

    #[test]
    fn overdue_requests_are_not_met_with_more_donors() {
        let report = report(|device, _| {
            (device.status.condition.health, device.overdue) = (Health::Degraded, 1);
        });
        assert_eq!(report.summary, "1 request has waited for over a second");
        assert!(matches!(&report.advice[..], [only] if only.contains("`rmpctl top`")));
    }

    #[test]
    fn a_failing_donor_is_no_failure_domain() {
        let report = report(|device, donors| {
            device.status.condition.health = Health::Degraded;
            fail(&mut donors[1], Ailment::Sluggish);
        });
        assert_eq!(domains(&report).len(), 1);
        assert!(report.advice[0].starts_with("Bring back the donors"));
        assert!(report.advice[1].starts_with("donor2 is failing: it takes over half a second"));
    }

    #[test]
    fn lesser_troubles_are_told_of_a_healthy_device_with_upgrades_last() {
        let report = report(|_, donors| {
            donors.push(described(3));
            (donors[0].protocol, donors[0].features) = (1, Features::default());
            donors[1].status.condition.state = StoreState::Slow;
            donors[1].ailment = Ailment::LosesPackets;
            donors[2].spill = SpillHealth::Hung;
        });
        let starts = [
            "donor2 is slow: its link loses packets",
            "donor3 has a spill disk that hangs",
            "donor1 lacks probes and vitals",
        ];
        assert_eq!((report.health, report.advice.len()), (Health::Healthy, 3));
        for (step, start) in report.advice.iter().zip(starts) {
            assert!(step.starts_with(start), "{step}");
        }
    }
}
