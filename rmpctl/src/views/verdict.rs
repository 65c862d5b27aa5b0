// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a device's state means, in a sentence.

use crate::views::report::{pages, requests, Report, Store};
use rmp_proto::abi::{Ailment, Health};
use std::collections::HashSet;

/// The round trip from which the module no longer relies on a far donor.
const FAR_ENOUGH_US: u32 = 100_000;

/// On the health.
pub fn summary(report: &Report) -> String {
    let count = &report.pages;
    if let Some(danger) = report
        .danger()
        .filter(|_| report.health == Health::Degraded)
    {
        return danger;
    }
    match report.health {
        Health::DataLost => format!("{} lost for good", pages(count.lost)),
        Health::Stalled if count.unreachable > 0 => {
            let store = match &report.fallback {
                Some(disk) if !disk.counts() => match report.donors.iter().all(Store::counts) {
                    true => "the fallback disk",
                    false => "a donor or the fallback disk",
                },
                _ => "a donor",
            };
            format!(
                "{} cannot be read until {store} returns",
                pages(count.unreachable)
            )
        }
        _ if report.stores().next().is_none() => "it has no donors".into(),
        Health::Stalled => "there is nowhere to write new pages".into(),
        Health::Degraded if count.unprotected > 0 && report.has_redundancy() => {
            format!("{} readable, but not protected", pages(count.unprotected))
        }
        Health::Degraded if report.overdue > 0 => overdue(report),
        _ if report.has_only_the_disk() => {
            "no donor can be used, so pages go to the fallback disk alone".into()
        }
        Health::Degraded => {
            shaky(report).unwrap_or("new pages cannot be stored as the policy promises".into())
        }
        Health::Healthy if !report.has_redundancy() => "every page can be read".into(),
        Health::Healthy if count.disk_only > 0 => {
            format!("{}, and any others are protected", disk_only(report))
        }
        Health::Healthy => "every page is protected".into(),
    }
}

pub fn overdue(report: &Report) -> String {
    let verb = if report.overdue == 1 { "has" } else { "have" };
    format!(
        "{} {verb} waited for over a second",
        requests(report.overdue)
    )
}

/// Names a store that counts, though a request that needed it might well wait.
pub fn shaky(report: &Report) -> Option<String> {
    const HOLDS_PAGES: &str = "some pages rely on";
    let holders = report.donors.iter().filter(|it| it.slabs > 0);
    let disk = report
        .fallback
        .iter()
        .map(|disk| match report.pages.on_disk {
            0 => (disk, "after a loss, writes could need"),
            _ => (disk, HOLDS_PAGES),
        });
    let needed = holders.map(|donor| (donor, HOLDS_PAGES)).chain(disk);
    needed.filter(|it| it.0.counts()).find_map(|(store, need)| {
        let fault = match store.ailment? {
            Ailment::Flapping => "keeps going away",
            Ailment::LosesPackets => "loses packets",
            Ailment::Sluggish => "is very slow",
            Ailment::Far if store.latency_us > FAR_ENOUGH_US => "is very far away",
            _ => return None,
        };
        Some(format!("{need} {}, which {fault}", store.name))
    })
}

fn are(count: u64) -> String {
    format!("{} {}", pages(count), if count == 1 { "is" } else { "are" })
}

fn disk_only(report: &Report) -> String {
    format!("{} on the fallback disk alone", are(report.pages.disk_only))
}

/// Why it would not survive a loss, if it would not.
pub fn risk(report: &Report) -> Option<String> {
    let count = &report.pages;
    Some(match () {
        _ if report.survives_one_loss => return None,
        _ if !report.has_redundancy() => "the policy is none".into(),
        _ if count.unreachable > 0 => format!("{} out of reach already", are(count.unreachable)),
        _ if report.donors.iter().any(|it| it.stranded) => "a donor is about to drop pages".into(),
        _ if count.unprotected > 0 => format!("{} not protected", are(count.unprotected)),
        _ if count.disk_only > 0 => disk_only(report),
        _ if report.overdue > 0 => overdue(report),
        _ if report.has_only_the_disk() => "only the fallback disk is left".into(),
        _ if !report.stores().any(Store::counts) => "no donor can be used".into(),
        _ if report.health == Health::Degraded && shaky(report).is_some() => return shaky(report),
        _ if needs_a_third_domain(report) => {
            "it is strict, and fewer than three failure domains have room, so writes would fail"
                .into()
        }
        _ => "new pages would not be protected".into(),
    })
}

/// Whether a strict device could not go on writing after a loss.
pub fn needs_a_third_domain(report: &Report) -> bool {
    let has_room = |store: &&Store| store.counts() && store.offer_bytes >= report.slab_bytes;
    let domains: HashSet<_> = report
        .stores()
        .filter(has_room)
        .map(|s| &s.domain)
        .collect();
    // The module also counts free frames and the reserve, so its verdict outranks the offers.
    let has_no_other_reason = report.health == Health::Healthy && report.pages.disk_only == 0;
    let is_at_risk = report.has_redundancy() && !report.survives_one_loss;
    report.strict && is_at_risk && (has_no_other_reason || domains.len() < 3)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{disk, lose, report};
    use rmp_proto::abi::{DeviceReport, Policy};

    #[test]
    fn a_donor_that_loses_packets_is_named() {
        let report = report(|device, donors| {
            (device.status.condition.health, device.survives_one_loss) = (Health::Degraded, false);
            (donors[1].ailment, donors[1].status.condition.slabs) = (Ailment::LosesPackets, 1);
        });
        assert_eq!(
            report.summary,
            "some pages rely on donor2, which loses packets"
        );
        assert_eq!(report.risk, Some(report.summary));
    }

    #[test]
    fn no_page_is_said_to_rely_on_a_slow_disk_that_is_empty() {
        for (on_disk, start) in [(0, "after a loss, writes"), (1, "some pages rely")] {
            let report = report(|device, stores| {
                let condition = &mut device.status.condition;
                (condition.health, condition.pages_on_disk) = (Health::Degraded, on_disk);
                stores.push(disk(1 << 30));
                stores[2].ailment = Ailment::Sluggish;
            });
            assert!(report.summary.starts_with(start), "{}", report.summary);
        }
    }

    #[test]
    fn a_risk_is_given_its_real_reason() {
        type Change = fn(&mut DeviceReport);
        let cases: [(Change, &str); 5] = [
            (
                |d| d.status.settings.policy = Policy::None,
                "the policy is none",
            ),
            (
                |d| d.status.condition.census.unprotected = 1,
                "1 page is not protected",
            ),
            (
                |d| d.status.condition.census.disk_only = 1,
                "1 page is on the fallback disk alone",
            ),
            (
                |d| d.overdue = 3,
                "3 requests have waited for over a second",
            ),
            (
                |d| (d.status.settings.strict, d.survives_one_loss) = (true, false),
                "it is strict",
            ),
        ];
        for (change, start) in cases {
            let risk = report(|device, _| change(device)).risk.unwrap();
            assert!(risk.starts_with(start), "{risk}");
        }
        assert_eq!(report(|_, _| {}).risk, None);
    }

    #[test]
    fn pages_on_the_disk_alone_are_not_called_protected() {
        let full = report(|device, stores| {
            device.status.condition.census.disk_only = 1;
            stores.push(disk(1 << 30));
        });
        assert!(full
            .summary
            .starts_with("1 page is on the fallback disk alone"));
        let down = report(|device, stores| {
            device.status.condition.health = Health::Stalled;
            device.status.condition.census.unreachable = 1;
            stores.push(disk(1 << 30));
            lose(&mut stores[2]);
        });
        assert!(down.summary.ends_with("until the fallback disk returns"));
    }
}
