// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the module says of a device that is up, and of its stores.

use super::{Findings, Level};
use crate::system::swap::State as Swap;
use crate::views::{
    advice,
    report::{Report, State, Store},
    verdict,
};
use rmp_proto::abi::{Health, Transport};

pub fn examine(found: &mut Findings, report: &Report) {
    state(found, report);
    if report.overdue > 0 {
        let (cause, fix) = (verdict::overdue(report), advice::FIND_THE_HOLD_UP);
        found.add(Level::Failure, "requests", &cause, Some(fix));
    }
    // Any other health has failed the check of the state.
    let is_news = report.health == Health::Healthy && report.has_redundancy();
    if let Some(why) = report.risk.as_ref().filter(|_| is_news) {
        let message = format!("it would not survive one more loss: {why}");
        let fix = "add a donor in another failure domain, or let the donors lend more";
        found.add(Level::Warning, "state", &message, Some(fix));
    }
    report.stores().for_each(|one| store(found, one));
    if let Some(warning) = report.clone_warning() {
        found.warn("clone", warning);
    }
    // They are asked afresh later, and may answer by now.
    (report.setup.missing_donors.iter()).for_each(|one| found.warn("donor", one.in_words()));
}

fn state(found: &mut Findings, report: &Report) {
    let (device, health) = (&report.device, report.health_in_words());
    let message = format!("{device}: {health}: {}", report.summary);
    let fix = match report.advice.first().filter(|_| !report.donors.is_empty()) {
        Some(step) => step,
        None => "give it donors that answer",
    };
    match report.health {
        Health::Healthy => found.ok("state", message),
        _ => found.add(Level::Failure, "state", &message, Some(fix)),
    }
    if let Some(name) = &report.name {
        if !report.watched {
            let problem = "nothing adds donors that appear";
            found.warn("state", format!("{problem}; run `rmpctl up {name}`"));
        }
        swap(found, report, name);
    }
}

fn swap(found: &mut Findings, report: &Report, name: &str) {
    let swap = &report.setup.swap;
    let words = swap.in_words(report.size_bytes).unwrap_or_default();
    let more = "add donors, or let them lend more";
    match (swap.state, swap.fault()) {
        (Swap::TurnedOff, Some(why)) => {
            found.fail("swap", format!("{why}; run `rmpctl up {name}`"))
        }
        (_, Some(why)) => found.fail("swap", format!("{why}, as no store has had room; {more}")),
        _ if swap.bytes < report.size_bytes => found.warn("swap", format!("{words}; {more}")),
        _ => found.ok("swap", words),
    }
}

fn store(found: &mut Findings, store: &Store) {
    let check = match store.transport {
        Transport::Disk => "fallback",
        _ => "donor",
    };
    let level = if store.counts() {
        Level::Warning
    } else {
        Level::Failure
    };
    // A released module gives no reason.
    let unexplained = matches!(store.state, State::Slow | State::Probation)
        .then_some("it gets no new pages while others have room; check its link and its load");
    if let Some(why) = store.trouble().or(unexplained) {
        let problem = format!("{} is {}: {why}", store.name, store.state.in_words());
        found.problem(level, check, problem);
    }
    if let Some(warning) = advice::spill_warning(store) {
        found.warn(check, format_args!("{} {warning}", store.name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{disk, fail, lose, report};
    use rmp_proto::abi::{Ailment, DeviceReport, StoreReport, StoreState};

    fn verdict(change: impl FnOnce(&mut DeviceReport, &mut Vec<StoreReport>)) -> String {
        let mut found = Findings::default();
        examine(&mut found, &report(change));
        found
            .render(false)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn a_healthy_device_does_not_hide_a_sick_store() {
        assert!(verdict(|_, _| {}).ends_with("Nothing is wrong."));
        let hung = |_: &mut DeviceReport, stores: &mut Vec<StoreReport>| {
            stores.push(StoreReport {
                ailment: Ailment::Hung,
                ..disk(1 << 30)
            });
            lose(&mut stores[2]);
        };
        for (text, part) in [
            (
                verdict(|_, d| fail(&mut d[0], Ailment::Errors)),
                "FAIL donor donor1 is failing: it",
            ),
            (
                verdict(|_, d| d[0].status.condition.state = StoreState::Slow),
                "WARN donor donor1 is slow",
            ),
            (
                verdict(hung),
                "FAIL fallback /dev/fallback is unreachable: the disk does not answer",
            ),
            (
                verdict(|_, d| d[0].namesakes.present = 1),
                "WARN clone another machine with this one's machine id",
            ),
            (
                verdict(|device, _| device.overdue = 2),
                "FAIL requests 2 requests have waited",
            ),
            (
                verdict(|d, _| d.status.condition.census.disk_only = 1),
                "WARN state it would not survive",
            ),
        ] {
            assert!(
                text.contains(part) && !text.contains("Nothing is wrong"),
                "{text}"
            );
        }
    }
}
