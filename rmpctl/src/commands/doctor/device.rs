// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether a device has what it needs: a key, and enough donors in enough failure domains.

use super::{live, tunnel, Findings, Level};
use crate::commands::{apply::fixed_differences, create::UNENCRYPTED};
use crate::discovery::{own, probe::visit, roster::Directory};
use crate::system::{
    device::{list, Device},
    process::side_by_side,
    records,
};
use crate::views::{
    advice,
    capacity::{self, Shortage, Supply},
    refusal,
    report::{lacking, Report},
    room::Offer,
};
use crate::{
    config::{self, Config},
    limits,
    settings::needs_two_domains,
};
use rmp_config::{NamedKey, Size};
use rmp_proto::abi::{Cause, Refusal, Settings};
use std::{
    collections::{BTreeMap, HashSet},
    fs,
};

pub fn examine_named(found: &mut Findings, name: &str, live: Option<&Device>) {
    found.subject = format!("device {name}");
    let report = live.and_then(|device| found.expect("state", Report::read(device)));
    match &report {
        Some(report) => examine_live(found, report),
        None => found.warn("state", format!("it is not up; run `rmpctl up {name}`")),
    }
    let Some(config) = found.expect("config", Config::load(name)) else {
        return;
    };
    let differences = report.iter().flat_map(|r| fixed_differences(&config, r));
    match differences.collect::<Vec<_>>().as_slice() {
        [] => found.ok("config", config::path(name).display()),
        all => all.iter().for_each(|one| found.warn("config", one)),
    }
    if !config.settings.encrypt {
        found.warn("encryption", format!("{UNENCRYPTED}; set encrypt = true"));
    }
    let mut disk_bytes = (report.as_ref()).and_then(|report| capacity::supply(report).disk_bytes);
    if let (Some(path), None) = (&config.fallback, live) {
        if let Some(Some(disk)) = found.expect("fallback", config.inspect_fallback(false)) {
            disk_bytes = Some(disk.room());
            found.ok("fallback", path.display());
        }
    }
    let Some(key) = found.expect("key", config.key()) else {
        return;
    };
    match live.is_none_or(|device| records::has_key(device.number, &key)) {
        true => found.ok("key", format_args!("'{}', in a private file", key.name)),
        false => found.warn(
            "key",
            "the device has another than its file; run `rmpctl apply`",
        ),
    }
    let listed = Supply {
        disk_bytes,
        ..visit_donors(found, &config, &key)
    };
    // The module knows better, and knows the donors that were added by hand.
    match report.filter(|report| !report.donors.is_empty()) {
        Some(report) => {
            let shortage = with_listed(&config.settings, &report, &listed);
            live_donors(found, &report, shortage);
        }
        None => {
            domains(found, &config.settings, &listed);
            estimate(found, &config.settings, &listed);
        }
    }
}

fn examine_live(found: &mut Findings, report: &Report) {
    live::examine(found, report);
    let addresses = report.donors.iter().map(|donor| donor.address.parse());
    tunnel::examine(found, addresses.flatten());
    for donor in &report.donors {
        if donor.address.parse().is_ok_and(own::is_own) {
            found.warn("donor", format_args!("{} {}", donor.name, own::WARNING));
        }
    }
}

/// A live device's shortage, given that listed donors may never have been added.
fn with_listed(settings: &Settings, report: &Report, listed: &Supply) -> Option<Shortage> {
    let mut supply = capacity::supply(report);
    let is_known = |name: &String| {
        supply.absent.contains(name) || report.donors.iter().any(|donor| donor.name == *name)
    };
    let mut missing = listed.absent.clone();
    missing.retain(|name| !is_known(name));
    if missing.is_empty() {
        return report.shortage.clone();
    }
    supply.absent.extend(missing);
    Some(supply.explain(settings, capacity::short_room(report)?))
}

fn outdated(found: &mut Findings, donor: &str, lacks: &[&str]) {
    if !lacks.is_empty() {
        found.warn("donor", advice::outdated(donor, lacks));
    }
}

pub fn examine_unnamed(found: &mut Findings, device: &Device) {
    found.subject = format!("device {device}");
    if let Some(report) = found.expect("state", Report::read(device)) {
        examine_live(found, &report);
        for donor in &report.donors {
            if donor.trouble().is_none() {
                found.ok("donor", format_args!("{} is connected", donor.name));
            }
            outdated(found, &donor.name, &donor.lacks);
        }
        live_donors(found, &report, report.shortage.clone());
    }
}

fn visit_donors(found: &mut Findings, config: &Config, key: &NamedKey) -> Supply {
    let roster = Directory::new().look_up(&config.sources, limits::LOOK_UP_TIMEOUT);
    (roster.problems.iter()).for_each(|problem| found.fail("look-up", problem));
    for one in &roster.own {
        found.ok(
            "donor",
            format!("{} is this machine, and is skipped", one.at),
        );
    }
    let candidates = &roster.candidates;
    tunnel::examine(found, candidates.iter().map(|one| one.at));
    let has_adapter = fs::read_dir("/sys/class/infiniband").is_ok_and(|all| all.count() > 0);
    if candidates.iter().any(|one| one.rdma) {
        super::module::examine_rdma(found);
        if !has_adapter {
            let problem =
                "this machine has no RDMA device; see `rdma link`, or list donors as tcp://";
            found.fail("rdma", problem);
        }
    }
    let answers = side_by_side(candidates, |one| {
        match visit(one.at, key.secret(), limits::DONOR_TIMEOUT)? {
            answer if one.rdma && !answer.welcome.rdma => Err(Refusal {
                cause: Cause::DonorLacksRdma,
                detail: 0,
            }),
            answer => Ok(answer),
        }
    });
    let (mut supply, mut daemons, mut told) = (Supply::default(), HashSet::new(), HashSet::new());
    let mut all: Vec<_> = candidates.iter().zip(answers).collect();
    // A host need answer at only one of its addresses.
    all.sort_by_key(|(_, answer)| answer.as_ref().err().map(refusal::is_silence));
    for (one, answer) in all {
        let (name, is_news) = (one.label.clone(), told.insert(&one.label));
        match answer {
            Ok(answer) if daemons.insert(answer.instance) => {
                let welcome = answer.welcome;
                let (domain, bytes) = (welcome.domain.to_string(), welcome.load.offer_bytes);
                let offer = Size(bytes);
                found.ok("donor", format!("{name} takes the key, and offers {offer}"));
                outdated(found, &name, &lacking(answer.features, one.rdma));
                supply.offers.push(Offer {
                    name,
                    domain,
                    bytes,
                });
            }
            Err(why) if is_news => {
                found.fail("donor", format!("{name}: {}", refusal::explain(&why)));
                supply.absent.push(name);
            }
            _ => {}
        }
    }
    if !roster.problems.is_empty() {
        supply
            .absent
            .push("the donors that cannot be looked up".into());
    }
    supply
}

fn live_donors(found: &mut Findings, report: &Report, shortage: Option<Shortage>) {
    domains(found, &report.settings, &capacity::supply(report));
    match shortage {
        Some(shortage) => too_small(found, &shortage),
        None if report.donors.is_empty() => {}
        None => found.ok("capacity", "the donors have room for the whole device"),
    }
}

fn domains(found: &mut Findings, settings: &Settings, supply: &Supply) {
    let needs_two = needs_two_domains(settings.policy);
    let mut domains: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for offer in &supply.offers {
        domains.entry(&offer.domain).or_default().push(&offer.name);
    }
    match domains.len() {
        0 => found.fail(
            "domains",
            "no donor can be used; mend those above, or list one",
        ),
        1 if needs_two && !supply.absent.is_empty() => found.fail(
            "domains",
            "protection needs two failure domains, and one can be used; mend the donors above, or \
             add one in another",
        ),
        1 if needs_two => found.fail(
            "domains",
            "protection needs two failure domains, and there is one; add a donor in another",
        ),
        1 => found.ok("domains", "1 failure domain"),
        count => found.ok("domains", format_args!("{count} failure domains")),
    }
    for (domain, names) in domains.iter().filter(|(_, all)| needs_two && all.len() > 1) {
        let message = format!("{} share the failure domain {domain}", list(names));
        let fix = "if they fail apart, give each rmp_server a domain of its own";
        found.add(Level::Warning, "domains", &message, Some(fix));
    }
}

fn too_small(found: &mut Findings, Shortage { cause, fix, .. }: &Shortage) {
    found.add(Level::Warning, "capacity", cause, Some(fix));
}

fn estimate(found: &mut Findings, settings: &Settings, supply: &Supply) {
    match supply.estimate(settings).map(Size) {
        Ok(room) => found.ok("capacity", format!("the donors have room for about {room}")),
        Err(_) if supply.offers.is_empty() => {}
        Err(shortage) => too_small(found, &shortage),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{report, settings};

    #[test]
    fn a_listed_donor_that_does_not_answer_is_no_reason_to_shrink() {
        let report = report(|device, _| device.status.condition.room_pages = 0);
        let mut listed = capacity::supply(&report);
        let fixes = |listed: &Supply| {
            let mut found = Findings::default();
            live_donors(
                &mut found,
                &report,
                with_listed(&settings(), &report, listed),
            );
            estimate(&mut found, &settings(), listed);
            Vec::from_iter(found.findings.into_iter().filter_map(|one| one.fix))
        };
        assert!(fixes(&listed)[0].ends_with("device smaller"));
        listed.absent.push("donor3".into());
        let fixes = fixes(&listed);
        assert!(fixes.len() == 2 && fixes.iter().all(|fix| fix.starts_with("bring back")));
    }

    #[test]
    fn an_old_donor_is_only_a_warning() {
        let mut found = Findings::default();
        outdated(&mut found, "new", &[]);
        outdated(&mut found, "old", &["probes"]);
        assert_eq!(
            [Level::Warning, Level::Failure].map(|level| found.count(level)),
            [1, 0]
        );
    }
}
