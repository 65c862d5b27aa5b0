// SPDX-License-Identifier: MIT OR GPL-2.0

//! What can be told from a list of donors, without looking a name up.

use super::Warning;
use crate::{limits::MOST_DONORS, settings::policy_name};
use rmp_config::Address;
use rmp_proto::abi::{Policy, Settings};
use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

fn ip(donor: &Address) -> Option<IpAddr> {
    Some(donor.host.parse::<IpAddr>().ok()?.to_canonical())
}

/// One spelling of its host.
fn host(donor: &Address) -> String {
    let name = || donor.host.trim_end_matches('.').to_owned();
    ip(donor).map_or_else(name, |ip| ip.to_string())
}

/// Why no donor can ever be there.
fn futility(donor: &Address) -> Option<&'static str> {
    Some(match ip(donor) {
        _ if donor.port == 0 => "has port 0; give the port of its rmp_server",
        Some(ip) if ip.is_unspecified() => "is no machine's address; give a donor's own",
        Some(ip) if ip.is_multicast() || ip == IpAddr::from([255; 4]) => {
            "is a group's address; list each donor's own"
        }
        Some(IpAddr::V6(ip)) if ip.is_unicast_link_local() => {
            "is link-local; add the interface, as in fe80::1%eth0"
        }
        _ => return None,
    })
}

fn is_loopback(donor: &Address) -> bool {
    ip(donor).map_or(host(donor) == "localhost", |ip| ip.is_loopback())
}

/// About single entries, of `donors` and of the `donors-file`.
pub fn entries(inline: &[Address], in_file: &[Address]) -> Vec<Warning> {
    let (mut warnings, mut seen) = (Vec::new(), HashMap::new());
    for (setting, donors) in [("donors", inline), ("donors-file", in_file)] {
        for donor in donors {
            let oddity = match seen.insert((host(donor), donor.port), donor.rdma) {
                Some(rdma) if rdma != donor.rdma => {
                    Some("is listed for both TCP and RDMA, and the first counts; remove one")
                }
                Some(_) => Some("is listed twice, and counts once; remove one"),
                None if is_loopback(donor) => {
                    Some("is this machine, so it frees no memory; list it only for a trial")
                }
                None => futility(donor),
            };
            let name = match donor.is_service() {
                true => donor.host.clone(),
                false => donor.to_string(),
            };
            warnings.extend(oddity.map(|oddity| (setting, format!("{name} {oddity}"))));
        }
    }
    let mut said = HashSet::new();
    warnings.retain(|warning| said.insert(warning.clone()));
    if seen.len() > MOST_DONORS {
        let count = seen.len();
        let message = format!("it makes {count} donors in all; list at most {MOST_DONORS}");
        warnings.push(("donors-file", message));
    }
    warnings
}

/// What the settings promise, and so few machines cannot give.
pub fn shortfall(settings: &Settings, has_disk: bool, listed: &[Address]) -> Option<Warning> {
    if listed.iter().any(Address::is_service) {
        return None;
    }
    let usable = Vec::from_iter(listed.iter().filter(|donor| futility(donor).is_none()));
    let machines = HashSet::<_>::from_iter(usable.iter().map(|donor| host(donor))).len();
    if machines == 0 {
        return Some(("donors", "no donor is listed; add one".into()));
    }
    let daemons = HashSet::<_>::from_iter(usable.iter().map(|donor| (host(donor), donor.port)));
    let unless = if usable.iter().any(|donor| !donor.is_ip()) {
        ", unless a name stands for several"
    } else if daemons.len() > machines {
        ", unless daemons on one machine set their own domain"
    } else {
        ""
    };
    let (policy, stripe) = (policy_name(settings.policy), usize::from(settings.stripe));
    let (setting, needs, least, otherwise) = match settings.policy {
        Policy::None | Policy::WriteThrough => return None,
        _ if machines == 1 => {
            let otherwise = match (has_disk, settings.strict) {
                (true, _) => "only the fallback disk protects pages",
                (false, true) => "under strict no page can be written",
                (false, false) => "no page is protected",
            };
            ("policy", policy.into(), 2, otherwise.into())
        }
        _ if settings.strict && machines == 2 && !has_disk => {
            let otherwise = "writes fail once one is lost";
            ("strict", "it".into(), 3, otherwise.into())
        }
        Policy::Parity if machines <= stripe => {
            let narrow = machines - 1;
            let otherwise = format!("stripes narrow to {narrow}+1, which takes more memory");
            (
                "policy",
                format!("parity {stripe}+1"),
                stripe + 1,
                otherwise,
            )
        }
        _ => return None,
    };
    let message = format!(
        "{needs} needs donors on {least} machines, and the list has {machines}{unless}, so \
         {otherwise}; list more"
    );
    Some((setting, message))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::settings;

    fn list(text: &str) -> Vec<Address> {
        Vec::from_iter(text.split_whitespace().map(|one| one.parse().unwrap()))
    }

    #[test]
    fn an_odd_entry_is_named_once() {
        for (inline, in_file, setting, part) in [
            ("a b A.:19960", "", "donors", "a.:19960 is listed twice"),
            ("10.0.0.1", "::ffff:10.0.0.1", "donors-file", "twice"),
            ("a rdma://a", "", "donors", "both TCP and RDMA"),
            ("a a b a", "", "donors", "twice"),
            ("a:0", "", "donors", "port 0"),
            ("", "0.0.0.0", "donors-file", "no machine's"),
            ("224.0.0.1", "", "donors", "a group's"),
            ("fe80::1", "", "donors", "add the interface"),
            ("localhost", "", "donors", "this machine"),
        ] {
            let found = entries(&list(inline), &list(in_file));
            let is_right =
                matches!(&found[..], [(at, why)] if *at == setting && why.contains(part));
            assert!(is_right, "{inline} {in_file}: {found:?}");
        }
        assert_eq!(entries(&list("a a:7 fe80::1%eth0"), &list("b")), []);
        let many = |name| list(&String::from_iter((0..200).map(|n| format!("{name}{n} "))));
        assert!(entries(&many("a"), &many("b"))[0].1.contains("400 donors"));
    }

    #[test]
    fn a_policy_is_held_against_the_machines_that_are_listed() {
        use Policy::{Mirror, Parity};
        for (policy, strict, has_disk, listed, part) in [
            (Mirror, false, false, "", "no donor"),
            (Mirror, false, false, "::2 ::2 ::", "has 1, so no page is"),
            (Mirror, false, false, "::2 [::2]:7", "their own domain"),
            (Mirror, false, true, "::2", "only the fallback disk"),
            (Parity, true, false, "pool", "several, so under strict"),
            (Mirror, true, false, "a b", "writes fail once"),
            (Parity, false, false, "a b c d", "narrow to 3+1"),
            (Parity, false, false, "a b c d e", ""),
            (Parity, false, false, "_rmp._tcp.x", ""),
            (Mirror, true, true, "a b", ""),
            (Policy::None, false, false, "a", ""),
        ] {
            let settings = Settings {
                policy,
                strict,
                ..settings()
            };
            let (_, said) = shortfall(&settings, has_disk, &list(listed)).unwrap_or_default();
            let is_right = said.contains(part) && said.is_empty() == part.is_empty();
            assert!(is_right, "{listed}: {said}");
        }
    }
}
