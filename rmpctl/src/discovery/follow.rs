// SPDX-License-Identifier: MIT OR GPL-2.0

//! Following a donor to a new address, or from this network namespace.
//!
//! The instance in a daemon's greeting proves nothing, and only suggests what to try. The module
//! moves a donor only if that is silent where it was, and proves its key and session at the new place.

use crate::discovery::{
    plan::{address, is_reachable},
    probe::{probe, Instance},
    roster::Candidate,
};
use crate::limits;
use crate::system::{
    device::{to_endpoint, Device},
    process::side_by_side,
};
use crate::views::refusal;
use anyhow::{bail, Result};
use rmp_proto::{
    abi::{Cause, MoveServer, StoreReport, StoreStatus},
    Text,
};
use std::net::SocketAddr;

/// For when a daemon is known to have moved, and the module has no call for that.
pub const TOO_OLD: &str = "the loaded rmp_blk is too old to follow it; give it that address back, \
                           or remove that donor first";

/// That of the daemon which a donor last was, unless the module is too old to say.
pub fn instance(donor: &StoreReport) -> Option<Instance> {
    Some(donor.instance).filter(|instance| *instance != Instance::default())
}

/// Whether two looks found one donor. It may have moved, or another may have got its number.
pub fn is_same(one: &StoreReport, other: &StoreReport) -> bool {
    one.status.store == other.status.store
        && (one.status.endpoint == other.status.endpoint || instance(one) == Some(other.instance))
}

/// The donor that a daemon at this address may be, if reaching it there would be a change.
fn suspect(donors: &[StoreReport], at: SocketAddr, answer: Instance) -> Option<&StoreReport> {
    let is_there = |donor: &&StoreReport| address(&donor.status) == at;
    let known = donors.iter().find(|donor| instance(donor) == Some(answer));
    // It may also have restarted while its namespace was cut off.
    let donor = known.or_else(|| donors.iter().find(is_there))?;
    (donor.other_namespace || !is_there(&donor)).then_some(donor)
}

/// It is false if the donor needs no move.
fn offer(device: &Device, donor: &StoreStatus, to: &Candidate) -> Result<bool> {
    let request = MoveServer {
        device: device.number,
        store: donor.store,
        endpoint: to_endpoint(to.at),
        label: Text::new(&to.label).unwrap_or_default(),
    };
    match device.try_call(&request)? {
        Ok(_) => Ok(true),
        Err(why) if why.cause == Cause::InUse => Ok(false),
        Err(why) => bail!(
            "cannot follow {}: {}",
            describe(donor, to),
            refusal::explain(&why)
        ),
    }
}

fn describe(donor: &StoreStatus, to: &Candidate) -> String {
    match address(donor) == to.at {
        true => format!("{} from this network namespace", donor.label),
        false => format!("{} to {}", donor.label, to.at),
    }
}

#[derive(Default)]
pub struct Followed {
    /// For each donor that has moved, what comes after "followed".
    pub moves: Vec<String>,
    pub failures: Vec<String>,
}

/// Looks for a device's unreachable donors at these addresses. Unless `is_real`, it moves none.
pub fn unreachable(device: &Device, candidates: &[Candidate], is_real: bool) -> Result<Followed> {
    let donors = device.describe_donors()?;
    let is_sought = |donor: &StoreReport| !is_reachable(&donor.status) && instance(donor).is_some();
    if !donors.iter().any(is_sought) {
        return Ok(Followed::default());
    }
    let statuses = || donors.iter().map(|donor| &donor.status);
    let is_taken = |at| statuses().any(|donor| is_reachable(donor) && address(donor) == at);
    let places = Vec::from_iter(candidates.iter().filter(|one| !is_taken(one.at)));
    Ok(search(device, &donors, &places, is_sought, is_real))
}

/// The same for a command by hand, which may come before the module has noticed the silence.
pub fn any(device: &Device, candidates: &[Candidate]) -> Result<Followed> {
    let mut donors = device.describe_donors()?;
    donors.retain(|donor| instance(donor).is_some());
    if donors.is_empty() {
        return Ok(Followed::default());
    }
    let places = Vec::from_iter(candidates);
    Ok(search(device, &donors, &places, |_| true, true))
}

fn search(
    device: &Device,
    donors: &[StoreReport],
    places: &[&Candidate],
    is_sought: impl Fn(&StoreReport) -> bool + Sync,
    is_real: bool,
) -> Followed {
    let outcomes = side_by_side(places, |one| {
        let donor = suspect(donors, one.at, probe(one.at, limits::FOLLOW_TIMEOUT).ok()?);
        let donor = &donor.filter(|donor| is_sought(donor))?.status;
        let moved = match is_real {
            true => offer(device, donor, one),
            false => Ok(true),
        };
        Some((donor.store, describe(donor, one), moved))
    });
    let mut outcomes = Vec::from_iter(outcomes.into_iter().flatten());
    // One address is enough for each donor.
    outcomes.sort_by_key(|(store, _, moved)| (*store, !matches!(moved, Ok(true)), moved.is_err()));
    outcomes.dedup_by_key(|(store, ..)| *store);
    let mut followed = Followed::default();
    for (_, what, moved) in outcomes {
        match moved {
            Ok(moved) => followed.moves.extend(moved.then_some(what)),
            Err(error) => followed.failures.push(format!("{error:#}")),
        }
    }
    followed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::described;

    fn daemon(number: u8) -> StoreReport {
        StoreReport {
            instance: [number; 16],
            ..described(number)
        }
    }

    #[test]
    fn a_daemon_is_known_by_its_instance_before_its_address() {
        let mut donors = [1, 2, 3].map(daemon);
        donors[2].other_namespace = true;
        // The last byte of the address, the daemon that answers there, and the store to move.
        for (host, answer, store) in [
            (9, 1, Some(1)),
            (2, 1, Some(1)),
            (1, 2, Some(2)),
            (1, 1, None),
            (1, 7, None),
            (9, 7, None),
            (9, 0, None),
            (3, 3, Some(3)),
            (3, 7, Some(3)),
        ] {
            let found = suspect(&donors, ([192, 0, 2, host], 19960).into(), [answer; 16]);
            assert_eq!(found.map(|it| it.status.store), store, "{host} {answer}");
        }
    }

    #[test]
    fn a_donor_stays_itself_when_it_moves_or_restarts() {
        let changed = |mut donor: StoreReport, host, instance| {
            (donor.status.endpoint, donor.instance) = (daemon(host).status.endpoint, instance);
            donor
        };
        let (new, old) = (daemon(1), described(1));
        assert!(is_same(&new, &changed(new, 9, [1; 16])));
        assert!(is_same(&new, &changed(new, 1, [7; 16])));
        assert!(!is_same(&new, &changed(new, 9, [7; 16])));
        assert!(!is_same(&old, &changed(old, 9, old.instance)));
    }
}
