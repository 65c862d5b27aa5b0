// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether a device has what it needs: a key, and enough donors in enough failure domains.

use super::{Findings, Level};
use crate::{
    advice,
    apply::{fixed_differences, DONOR_PATIENCE, LOOK_UP_PATIENCE},
    config::{self, Config},
    create::UNENCRYPTED,
    device::{list, Device},
    fallback::Fallback,
    knock::visit,
    process::side_by_side,
    records, refusal,
    report::{Named, Report},
    roster::Directory,
    settings::PAGE,
};
use rmp_config::{NamedKey, Size};
use rmp_proto::abi::{Cause, Health, Policy, Refusal, Settings};
use std::{
    collections::{BTreeMap, HashSet},
    fs,
};

/// A donor that could take pages.
struct Offer {
    name: String,
    domain: String,
    bytes: u64,
}

pub fn examine_named(found: &mut Findings, name: &str, live: Option<&Device>) {
    found.subject = format!("device {name}");
    let report = live.and_then(|device| found.expect("state", Report::read(device)));
    match &report {
        Some(report) => state(found, report),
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
    if let (Some(path), None) = (&config.fallback, live) {
        let outcome = Fallback::inspect(path, &config.settings, false);
        if found.expect("fallback", outcome).is_some() {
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
    let offers = visit_donors(found, &config, &key);
    // The module knows better, and knows the donors that were added by hand.
    match report.filter(|report| !report.donors.is_empty()) {
        Some(report) => live_donors(found, &report),
        None => {
            domains(found, needs_two(config.settings.policy), &offers);
            capacity(found, &config, &offers);
        }
    }
}

pub fn examine_unnamed(found: &mut Findings, device: &Device) {
    found.subject = format!("device {device}");
    if let Some(report) = found.expect("state", Report::read(device)) {
        state(found, &report);
        for donor in &report.donors {
            match &donor.problem {
                Some(problem) => found.fail("donor", format_args!("{}: {problem}", donor.name)),
                None => found.ok("donor", format_args!("{} is connected", donor.name)),
            }
        }
        live_donors(found, &report);
    }
}

fn state(found: &mut Findings, report: &Report) {
    let (device, health) = (&report.device, report.health.name().replace('_', " "));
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
        for (holds, problem) in [
            (report.in_use, "it is not swap"),
            (report.watched, "nothing adds donors that appear"),
        ] {
            if !holds {
                found.warn("state", format!("{problem}; run `rmpctl up {name}`"));
            }
        }
    }
}

fn visit_donors(found: &mut Findings, config: &Config, key: &NamedKey) -> Vec<Offer> {
    let roster = Directory::new().look_up(&config.sources, LOOK_UP_PATIENCE);
    (roster.problems.iter()).for_each(|problem| found.fail("look-up", problem));
    let candidates = &roster.candidates;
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
        match visit(one.at, key.secret(), DONOR_PATIENCE)? {
            (_, welcome) if one.rdma && !welcome.rdma => Err(Refusal {
                cause: Cause::DonorLacksRdma,
                detail: 0,
            }),
            answer => Ok(answer),
        }
    });
    let (mut offers, mut daemons, mut told) = (Vec::new(), HashSet::new(), HashSet::new());
    let mut all: Vec<_> = candidates.iter().zip(answers).collect();
    // A host need answer at only one of its addresses.
    all.sort_by_key(|(_, answer)| answer.is_err());
    for (one, answer) in all {
        let (name, is_news) = (one.label.clone(), told.insert(&one.label));
        match answer {
            Ok((instance, welcome)) if daemons.insert(instance) => {
                let (domain, bytes) = (welcome.domain.to_string(), welcome.load.offer_bytes);
                let offer = Size(bytes);
                found.ok("donor", format!("{name} takes the key, and offers {offer}"));
                offers.push(Offer {
                    name,
                    domain,
                    bytes,
                });
            }
            Err(why) if is_news => {
                found.fail("donor", format!("{name}: {}", refusal::explain(&why)))
            }
            _ => {}
        }
    }
    offers
}

fn needs_two(policy: Policy) -> bool {
    matches!(policy, Policy::Mirror | Policy::Parity)
}

fn live_donors(found: &mut Findings, report: &Report) {
    let reachable = report.donors.iter().filter(|d| d.problem.is_none());
    let offers = reachable.map(|donor| Offer {
        name: donor.name.clone(),
        domain: donor.domain.clone(),
        bytes: donor.offer_bytes,
    });
    let needs_two = matches!(report.policy, "mirror" | "parity");
    domains(found, needs_two, &offers.collect::<Vec<_>>());
    match advice::donors_limit(report) {
        Some(limit) => too_small(found, limit, Size(report.size_bytes)),
        None if report.donors.is_empty() => {}
        None => found.ok("capacity", "the donors have room for the whole device"),
    }
}

fn domains(found: &mut Findings, needs_two: bool, offers: &[Offer]) {
    let mut domains: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for offer in offers {
        domains.entry(&offer.domain).or_default().push(&offer.name);
    }
    match domains.len() {
        0 => found.fail(
            "domains",
            "no donor can be used; mend those above, or list one",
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

fn too_small(found: &mut Findings, limit: Size, size: Size) {
    let problem = format!(
        "the donors have room for about {limit} of the device's {size}; add donors, let them lend \
         more, or make the device smaller"
    );
    found.warn("capacity", problem);
}

fn capacity(found: &mut Findings, config: &Config, offers: &[Offer]) {
    let (room, size) = (room(&config.settings, offers), config.settings.pages * PAGE);
    if room >= size {
        let room = Size(room);
        found.ok("capacity", format!("the donors have room for about {room}"));
    } else if !offers.is_empty() {
        too_small(found, Size(room), Size(size));
    }
}

/// Roughly what the donors could store as the policy promises.
fn room(settings: &Settings, offers: &[Offer]) -> u64 {
    let mut domains: BTreeMap<&str, u128> = BTreeMap::new();
    for offer in offers {
        *domains.entry(&offer.domain).or_default() += u128::from(offer.bytes);
    }
    let mut sizes: Vec<_> = domains.into_values().collect();
    sizes.sort();
    let (data, parity, overflow) = match settings.policy {
        Policy::None | Policy::WriteThrough => (1, 0, 0),
        Policy::Mirror => (1, 1, 0),
        Policy::Parity => {
            let widest = sizes.len().saturating_sub(1).min(settings.stripe.into());
            (widest.max(1), 1, settings.overflow_percent)
        }
    };
    // A stripe takes one slab from a domain, so the smaller ones must fill all of its other columns.
    let width = data + parity;
    let column = (0..width).map(|largest| {
        let smaller = &sizes[..sizes.len().saturating_sub(largest)];
        smaller.iter().sum::<u128>() / (width - largest) as u128
    });
    let bytes = column.min().unwrap_or(0) * data as u128 * 100 / (100 + u128::from(overflow));
    bytes.try_into().unwrap_or(u64::MAX)
}

#[test]
fn room_depends_on_the_policy_and_the_smaller_domains() {
    for (policy, donors, expected) in [
        (Policy::None, &[("a", 10), ("a", 20)][..], 30),
        (Policy::Mirror, &[("a", 10), ("a", 20)], 0),
        (Policy::Mirror, &[("a", 10), ("b", 10), ("c", 10)], 15),
        (Policy::Mirror, &[("a", 10), ("b", 10), ("c", 900)], 20),
        (Policy::Parity, &[("a", 10), ("b", 10), ("c", 900)], 16),
        (Policy::Parity, &[], 0),
    ] {
        let offer = |&(domain, bytes): &(&str, u64)| Offer {
            name: String::new(),
            domain: domain.into(),
            bytes,
        };
        let settings = Settings {
            policy,
            ..crate::fixtures::settings()
        };
        let offers: Vec<_> = donors.iter().map(offer).collect();
        assert_eq!(room(&settings, &offers), expected, "{donors:?}");
    }
}
