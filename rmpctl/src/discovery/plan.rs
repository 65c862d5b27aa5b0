// SPDX-License-Identifier: MIT OR GPL-2.0

//! How a device's donors differ from those that are listed.

use crate::commands::servers;
use crate::discovery::{
    follow,
    missing::Missing,
    own,
    probe::{probe, Instance},
    roster::Candidate,
};
use crate::system::{
    control::Answer,
    device::{from_endpoint, Device},
    process::side_by_side,
};
use crate::views::refusal;
use crate::{settings::PAGE, warn};
use anyhow::{bail, Result};
use rmp_proto::abi::{Cause, Policy, Settings, StoreReport, StoreState, StoreStatus, Transport};
use std::{collections::HashSet, net::SocketAddr, time::Duration};

#[derive(Default)]
pub struct Plan {
    /// Listed donors that answer, and that the device lacks. Each daemon is here once.
    pub new: Vec<Candidate>,
    /// Why each of the other listed donors that it lacks cannot be added.
    pub missing: Vec<Missing>,
    /// The device's donors that are listed, by any of their addresses.
    pub listed: Vec<StoreStatus>,
    pub unlisted: Vec<StoreStatus>,
    /// What is said of listed donors that it has over the other transport.
    pub mismatches: Vec<String>,
}

pub fn address(donor: &StoreStatus) -> SocketAddr {
    from_endpoint(&donor.endpoint)
}

pub fn is_reachable(donor: &StoreStatus) -> bool {
    donor.condition.state != StoreState::Unreachable
}

impl Plan {
    /// Changes nothing. It gives each donor `limit` to answer.
    pub fn make(device: &Device, candidates: &[Candidate], limit: Duration) -> Result<Self> {
        let donors = device.describe_donors()?;
        Ok(Self::from(donors, candidates, |at| probe(at, limit)))
    }

    fn from(
        reports: Vec<StoreReport>,
        candidates: &[Candidate],
        probe: impl Fn(SocketAddr) -> Answer<Instance> + Sync,
    ) -> Self {
        let donors = Vec::from_iter(reports.iter().map(|donor| donor.status));
        let is_known = |one: &&Candidate| donors.iter().any(|donor| address(donor) == one.at);
        let (mut present, others): (Vec<_>, Vec<_>) = candidates.iter().partition(is_known);
        let answers = side_by_side(&others, |one| probe(one.at));
        // What answers may be one of the device's donors, at another of its addresses. Even an
        // unreachable one is asked, as it may have just restarted.
        let has_news = answers.iter().any(Result::is_ok);
        let instances = side_by_side(&donors, |donor| {
            has_news.then(|| probe(address(donor)).ok())?
        });
        // One that has moved, and has yet to be followed, is known only by what it last was.
        let remembered = Vec::from_iter(reports.iter().map(follow::instance));
        let answered = || {
            let pairs = others.iter().zip(&answers);
            pairs.filter_map(|(&one, answer)| Some((one, *answer.as_ref().ok()?)))
        };

        let mut plan = Self::default();
        for ((donor, now), last) in donors.iter().zip(&instances).zip(&remembered) {
            let direct = present.iter().copied().find(|one| one.at == address(donor));
            let alias = answered().find(|(_, other)| [*now, *last].contains(&Some(*other)));
            let Some(entry) = direct.or(alias.map(|(one, _)| one)) else {
                plan.unlisted.push(*donor);
                continue;
            };
            if entry.rdma != (donor.wanted_transport == Transport::Rdma) {
                plan.mismatches.push(format!(
                    "{0} is listed with another transport than it has; run `rmpctl remove-server \
                     {0}`, and it is added again as listed",
                    donor.label
                ));
            }
            plan.listed.push(*donor);
        }
        let mut seen: HashSet<_> = instances.into_iter().chain(remembered).flatten().collect();
        for (one, instance) in answered() {
            present.push(one);
            if seen.insert(instance) {
                plan.new.push(one.clone());
            }
        }
        for (one, answer) in others.iter().zip(&answers) {
            // A host need answer at only one of its addresses.
            let is_covered = present.iter().any(|other| other.label == one.label);
            if let (Err(why), false) = (answer, is_covered) {
                plan.missing.push(cannot_add(one, &refusal::explain(why)));
                present.push(one);
            }
        }
        plan
    }

    /// Adds the new donors side by side. Gives the labels of those added, and why others were not.
    pub fn add(&self, device: &Device) -> (Vec<&str>, Vec<Missing>) {
        let (mut added, mut failures) = (Vec::new(), Vec::new());
        let outcomes = side_by_side(&self.new, |one| add(device, one));
        for (one, outcome) in self.new.iter().zip(outcomes) {
            match outcome {
                Ok(()) => added.push(&*one.label),
                Err(error) => failures.push(cannot_add(one, &format!("{error:#}"))),
            }
        }
        (added, failures)
    }
}

fn cannot_add(one: &Candidate, cause: &str) -> Missing {
    Missing::new(&one.label, Some(one.at), cause)
}

fn add(device: &Device, one: &Candidate) -> Result<()> {
    let why = match servers::connect(device, one.at, one.rdma, &one.label)? {
        Ok(_) => {
            if one.at.ip().is_loopback() {
                warn(format_args!("{} {}", one.label, own::WARNING));
            }
            return Ok(());
        }
        Err(why) if why.cause != Cause::Exists => bail!(refusal::explain(&why)),
        Err(why) => why,
    };
    let mut donors = device.donors()?.into_iter();
    match donors.find(|donor| donor.store == why.detail as u16) {
        Some(twin) if !is_reachable(&twin) && address(&twin) != one.at => bail!(
            "it is the daemon that no longer answers at {}, and {}",
            address(&twin),
            follow::TOO_OLD
        ),
        // Another rmpctl was quicker.
        _ => Ok(()),
    }
}

/// Why the other donors could not stand in for those that should leave, if they could not.
///
/// A donor that drains takes no new pages, so even trying would do harm.
pub fn obstacle(
    settings: &Settings,
    donors: &[StoreReport],
    leaving: &[StoreStatus],
) -> Option<&'static str> {
    let reachable = || {
        donors
            .iter()
            .map(|donor| &donor.status)
            .filter(|donor| is_reachable(donor))
    };
    let (leavers, mut stayers): (Vec<&StoreStatus>, Vec<_>) =
        reachable().partition(|donor| leaving.iter().any(|other| other.store == donor.store));
    stayers.retain(|donor| !donor.condition.load.draining);
    let domains = |donors: &[&StoreStatus]| {
        let names: HashSet<_> = donors.iter().map(|donor| donor.domain).collect();
        names.len()
    };
    let needed = match settings.policy {
        Policy::Mirror | Policy::Parity => domains(&[&leavers[..], &stayers].concat()).min(2),
        Policy::None | Policy::WriteThrough => 1,
    };
    // A failing donor takes no pages, but it may recover, so it has counted towards what is needed.
    stayers.retain(|stayer| {
        !donors
            .iter()
            .any(|one| one.failing && one.status.store == stayer.store)
    });
    let slabs: u64 = leavers.iter().map(|d| u64::from(d.condition.slabs)).sum();
    let offers = stayers.iter().map(|donor| donor.condition.load.offer_bytes);
    if leavers.is_empty() {
        None
    } else if domains(&stayers) < needed {
        Some("too few failure domains would be left")
    } else if offers.fold(0, u64::saturating_add) < slabs * u64::from(settings.slab_pages) * PAGE {
        Some("the other donors have no room for the pages")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{described, fail, settings};
    use rmp_proto::abi::{Ailment, Refusal};

    fn candidate(label: &str, ip: &str) -> Candidate {
        Candidate {
            at: SocketAddr::new(ip.parse().unwrap(), 19960),
            rdma: false,
            label: label.into(),
        }
    }

    #[test]
    fn a_daemon_counts_once_whatever_its_addresses() {
        // Daemon N is at 192.0.2.N and 2001:db8::N. But 4 has no IPv6, and 5 is down.
        let probe = |at: SocketAddr| match at.ip().to_string().bytes().last().unwrap() {
            last if last == b'5' || (last == b'4' && at.is_ipv6()) => Err(Refusal {
                cause: Cause::Unreachable,
                detail: libc::ECONNREFUSED as u64,
            }),
            last => Ok([last; 16]),
        };
        let mut candidates = vec![candidate("one", "2001:db8::1")];
        for (label, number) in [("three", 3), ("four", 4), ("five", 5)] {
            candidates.push(candidate(label, &format!("2001:db8::{number}")));
            candidates.push(candidate(label, &format!("192.0.2.{number}")));
        }
        let plan = Plan::from(vec![described(1), described(2)], &candidates, probe);
        let stores = |donors: &[StoreStatus]| donors.iter().map(|d| d.store).collect::<Vec<_>>();
        assert_eq!(stores(&plan.listed), [1]);
        assert_eq!(stores(&plan.unlisted), [2]);
        assert_eq!(plan.new, [1, 4].map(|index| candidates[index].clone()));
        assert_eq!(plan.missing.len(), 1);
        assert!(plan.missing[0]
            .to_string()
            .starts_with("cannot add five: connection refused; check"));
    }

    #[test]
    fn a_donor_that_has_moved_is_listed_and_not_new() {
        let mut moved = described(1);
        moved.instance = [1; 16];
        let listed = [candidate("one", "192.0.2.9")];
        let plan = Plan::from(vec![moved], &listed, |at| match at == listed[0].at {
            true => Ok([1; 16]),
            false => Err(Cause::Unreachable.into()),
        });
        assert_eq!(plan.listed, [moved.status]);
        assert!(plan.new.is_empty() && plan.unlisted.is_empty() && plan.missing.is_empty());
    }

    #[test]
    fn no_donor_leaves_unless_others_can_stand_in() {
        let mut donors = [1, 2, 3].map(described);
        assert_eq!(why(&donors, 1), None);
        assert!(why(&donors, 2).unwrap().contains("failure domains"));
        donors[0].status.condition.slabs = 1 << 20;
        assert!(why(&donors, 1).unwrap().contains("no room"));
        donors[0].status.condition.state = StoreState::Unreachable;
        assert_eq!(why(&donors, 1), None);
    }

    #[test]
    fn a_failing_donor_stands_in_for_none_and_is_not_added_again() {
        let mut donors = [1, 2, 3].map(described);
        fail(&mut donors[2], Ailment::Errors);
        assert!(why(&donors, 1).unwrap().contains("failure domains"));
        donors.reverse();
        assert_eq!(why(&donors, 1), None);
        let listed = [candidate("three", "192.0.2.3")];
        let plan = Plan::from(vec![donors[0]], &listed, |_| Ok([3; 16]));
        assert_eq!(
            (plan.listed.len(), plan.new.len(), plan.unlisted.len()),
            (1, 0, 0)
        );
    }

    /// Why the first few could not leave.
    fn why(donors: &[StoreReport], count: usize) -> Option<&'static str> {
        let leaving: Vec<_> = donors[..count].iter().map(|donor| donor.status).collect();
        obstacle(&settings(), donors, &leaving)
    }
}
