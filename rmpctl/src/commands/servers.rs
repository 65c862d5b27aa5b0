// SPDX-License-Identifier: MIT OR GPL-2.0

//! Adding and removing donors.

use crate::commands::{each, wait::Deadline};
use crate::discovery::{dns, follow, own, roster::Candidate};
use crate::system::{
    control::Answer,
    device::{canonical, from_endpoint, list, to_endpoint, Device},
    process,
};
use crate::views::{ailment, progress::Progress, refusal, report::pages};
use crate::{cli, config, limits, say, warn};
use anyhow::{anyhow, bail, ensure, Context, Result};
use rmp_config::Address;
use rmp_proto::{
    abi::{
        AddServer, Cause, CountLoss, Removal, RemoveServer, StoreReport, StoreState, StoreStatus,
        Transport,
    },
    Text,
};
use std::{net::SocketAddr, thread, time::Instant};

/// Connects to a donor, and gives its store number.
pub fn connect(device: &Device, at: SocketAddr, rdma: bool, label: &str) -> Result<Answer<u16>> {
    device.try_call(&AddServer {
        device: device.number,
        endpoint: to_endpoint(at),
        transport: if rdma {
            Transport::Rdma
        } else {
            Transport::Tcp
        },
        label: Text::new(label).unwrap_or_default(),
    })
}

/// Tries every donor, even after one has failed.
pub fn add(device: &Device, addresses: &[Address]) -> Result<()> {
    each(addresses, |address| {
        add_one(device, address).with_context(|| format!("cannot add {address} to {device}"))
    })
}

fn add_one(device: &Device, address: &Address) -> Result<()> {
    if address.is_service() {
        let targets = dns::targets(address)?.records;
        return add(
            device,
            &Vec::from_iter(targets.into_iter().filter(|one| !one.is_service())),
        );
    }
    let (places, mut refusals) = (address.resolve()?, Vec::new());
    for &at in &places {
        match connect(device, at, address.rdma, &address.to_string())? {
            Ok(store) => return warn_of_flaws(device, store),
            Err(why) if why.cause == Cause::Exists => {
                if follow_to(device, address, &places)? {
                    return Ok(());
                }
                return accept_existing(device, address, at, why.detail as u16);
            }
            Err(why) => refusals.push(why),
        }
    }
    // An address at which something answered says more than one at which nothing did.
    let why = refusals.iter().min_by_key(|why| refusal::is_silence(why));
    Err(anyhow!(refusal::explain(why.context("it has no address")?)))
}

/// Moves a donor that answers at one of these places, unless it still does where it was.
fn follow_to(device: &Device, address: &Address, places: &[SocketAddr]) -> Result<bool> {
    let candidate = |&at| Candidate {
        at: canonical(at),
        rdma: address.rdma,
        label: address.to_string(),
    };
    let followed = follow::any(device, &Vec::from_iter(places.iter().map(candidate)))?;
    for what in &followed.moves {
        println!("Followed {what}.");
    }
    ensure!(followed.failures.is_empty(), followed.failures.join("\n"));
    Ok(!followed.moves.is_empty())
}

/// Adding a donor twice is harmless, provided that it is usable in the way that was asked for.
fn accept_existing(device: &Device, address: &Address, at: SocketAddr, store: u16) -> Result<()> {
    let deadline = Instant::now() + limits::STUCK_TIMEOUT;
    loop {
        let mut all = device.describe_donors()?.into_iter();
        let found = all.find(|donor| donor.status.store == store);
        let found = found.context("it is being added or removed; try again")?;
        let donor = found.status;
        if (donor.wanted_transport == Transport::Rdma) != address.rdma {
            bail!("it is already a donor over another transport; run `rmpctl remove-server` first");
        }
        if let Some(why) = ailment::diagnosis(&found).filter(|_| found.failing) {
            bail!("it is already a donor, but is failing: {why}");
        }
        if donor.condition.state != StoreState::Unreachable {
            say(format!(
                "{device} already has this donor, as {}",
                donor.label
            ));
            return Ok(());
        }
        if Instant::now() >= deadline {
            let has_moved = donor.endpoint != to_endpoint(at);
            let why = match has_moved && follow::instance(&found).is_none() {
                true => follow::TOO_OLD.into(),
                false => refusal::of_store(&found),
            };
            bail!("it is already a donor, but is unreachable: {why}");
        }
        thread::sleep(limits::POLL);
    }
}

fn warn_of_flaws(device: &Device, store: u16) -> Result<()> {
    let donors = device.donors()?;
    let (new, others): (Vec<&StoreStatus>, Vec<_>) =
        donors.iter().partition(|donor| donor.store == store);
    let Some(new) = new.first() else {
        return Ok(());
    };
    let name = new.label;
    if own::is_own(from_endpoint(&new.endpoint)) {
        warn(format_args!("{name} {}", own::WARNING));
    }
    if let Some(why) = refusal::of_rdma(new) {
        warn(format!("the pages of {name} take TCP for now: {why}"));
    }
    if let Some(twin) = others.iter().find(|other| other.domain == new.domain) {
        warn(format!(
            "{name} and {} are in one failure domain ({}), so they do not protect each other; \
             if they fail apart, give each its own rmp_server --domain",
            twin.label, new.domain
        ));
    }
    Ok(())
}

/// Looks a name up only as a last resort, since DNS may be down or need memory.
fn find(device: &Device, address: &Address) -> Result<StoreStatus> {
    let donors = device.donors()?;
    let label = address.to_string();
    let is_named = |donor: &&StoreStatus| donor.label.raw() == label.as_bytes();
    let mut found = Vec::from_iter(donors.iter().filter(is_named));
    if found.is_empty() {
        let resolved = address.resolve().unwrap_or_default();
        let is_there = |donor: &&StoreStatus| resolved.contains(&from_endpoint(&donor.endpoint));
        found.extend(donors.iter().filter(is_there));
    }
    match found.as_slice() {
        [donor] => Ok(**donor),
        [] if donors.is_empty() => bail!("{device} has no donor {address}, nor any other"),
        [] => bail!(
            "{device} has no donor {address}; name one of: {}",
            list(donors.iter().map(|donor| donor.label))
        ),
        several => bail!(
            "{address} stands for several donors of {device}; name one of: {}",
            list(several.iter().map(|donor| from_endpoint(&donor.endpoint)))
        ),
    }
}

/// Takes a step in removing a donor. It is false if the donor is not empty yet.
pub fn step(device: &Device, store: u16, step: Removal) -> Result<bool> {
    let request = RemoveServer {
        device: device.number,
        store,
        step,
    };
    match device.try_call(&request)? {
        Err(why) if why.cause == Cause::InUse => Ok(false),
        Err(why) if why.cause != Cause::NoSuchStore => {
            bail!("{device}: {}", refusal::explain(&why))
        }
        _ => Ok(true),
    }
}

fn count_loss(device: &Device, store: u16) -> Result<u64> {
    device.call(&CountLoss {
        device: device.number,
        store,
    })
}

pub fn remove(device: &Device, args: &cli::RemoveServer) -> Result<()> {
    let donor = find(device, &args.server)?;
    let (store, name) = (donor.store, donor.label);
    if args.cancel {
        return step(device, store, Removal::Cancel).map(drop);
    }
    if args.force || args.dry_run {
        let loss = count_loss(device, store)?;
        println!("Giving up {name} would lose {}.", pages(loss));
        if args.dry_run {
            return Ok(());
        }
        step(device, store, Removal::Force)?;
    } else {
        process::defer_interrupts();
        step(device, store, Removal::Drain)?;
        drain(device, &donor, Deadline::after(args.timeout))?;
    }
    println!("Removed {name} from {device}.");
    if let Some(file) = device.name().map(|name| config::path(&name)) {
        let file = file.display();
        println!("If {file} still leads to it, it is added again when it answers.");
    }
    Ok(())
}

/// Removes a donor that drains, once it is empty. If that fails, the donor serves again.
pub fn drain(device: &Device, donor: &StoreStatus, deadline: Deadline) -> Result<()> {
    remove_when_empty(device, donor, deadline).or_else(|error| {
        step(device, donor.store, Removal::Cancel)?;
        Err(error.context(format!("{} stays a donor of {device}", donor.label)))
    })
}

fn remove_when_empty(device: &Device, donor: &StoreStatus, deadline: Deadline) -> Result<()> {
    let mut progress = Progress::new();
    let (mut most_slabs, mut last_hope) = (donor.condition.slabs, Instant::now());
    let mut last = StoreReport {
        status: *donor,
        ..StoreReport::default()
    };
    // The watcher may move it, or remove it first and give its number to another.
    while let Some(now) = (device.describe_donors()?.iter()).find(|now| follow::is_same(&last, now))
    {
        last = *now;
        let condition = last.status.condition;
        if step(device, donor.store, Removal::IfEmpty)? {
            break;
        }
        let stranded =
            condition.state == StoreState::Unreachable && count_loss(device, donor.store)? > 0;
        if !stranded && !condition.drain_blocked {
            last_hope = Instant::now();
        } else if last_hope.elapsed() >= limits::STUCK_TIMEOUT {
            let cause = match stranded {
                true => "it is unreachable, so its pages cannot be moved; bring it back",
                false => "the other donors have no room for its pages; add a donor",
            };
            let loss = pages(count_loss(device, donor.store)?);
            bail!("{cause}, or use --force, which would lose {loss}");
        }
        if process::interrupted() {
            bail!("interrupted; run the command again to go on");
        }
        if deadline.has_passed() {
            bail!(
                "its pages have not all moved yet; run the command again with a longer --timeout"
            );
        }
        most_slabs = most_slabs.max(condition.slabs);
        let moved = most_slabs - condition.slabs;
        progress.show("moving pages", moved.into(), most_slabs.into());
        thread::sleep(limits::POLL);
    }
    Ok(())
}

#[test]
fn adding_a_failing_donor_again_does_not_call_it_usable() {
    use crate::fixtures::{fail, state, Module};
    let sick = state(|_, donors| fail(&mut donors[0], rmp_proto::abi::Ailment::Errors));
    let (device, address) = (Module::new([sick]).device(), "donor".parse().unwrap());
    let at = ([192, 0, 2, 1], 19960).into();
    let error = accept_existing(&device, &address, at, 1).unwrap_err();
    assert!(
        error.to_string().contains("is failing: it answers"),
        "{error}"
    );
    accept_existing(&device, &address, at, 2).unwrap();
}
