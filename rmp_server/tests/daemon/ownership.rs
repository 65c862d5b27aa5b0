// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a session is kept from: clones of its machine, and the client's other donors, which have its
//! key and know its identity.

use crate::harness::{refusal, until, Daemon, Tenant, SLAB};
use crate::sessions::namesake;
use anyhow::Result;
use rmp_peers::Client;
use rmp_proto::control::{Namesakes, ToDonor};
use rmp_proto::data::Status;
use rmp_proto::handshake::{Channel, Features, Terms, Verdict, Version};
use rmp_proto::ownership::MachineSecret;
use rmp_proto::Text;

/// A session that is taken for an earlier boot's goes after half of this.
const FORGET_LATE: &str = "forget-after = '20s'";

type Change = fn(&mut Client);

const AS_IS: Change = |_| {};
const FIRST_VERSION: Change = |client| client.version = Version::First;
const NO_FEATURE: Change = |client| client.terms = Terms::OURS.without(Features::OWNERSHIP);
/// As under an older `rmpctl`.
const NO_TOKEN: Change = |client| client.machine_secret = MachineSecret::default();
const NO_SERIAL: Change = |client| client.machine_secret.has_serial = false;
const ELSEWHERE: Change = |client| client.source = Some([127, 0, 0, 9].into());
const RENAMED: Change = |client| client.hello.name = Text::new("other").unwrap();
const THROUGH_NAT: Change = |client| client.dialled.set_port(client.dialled.port() ^ 1);
const OTHER_HARDWARE: Change = |client| client.machine_secret.key[0] ^= 1;

fn changed(mut client: Client, change: Change) -> Client {
    change(&mut client);
    client
}

/// Waits until the daemon has freed all that it would free early, by rebooting one more machine.
fn outlast(daemon: &Daemon) -> Result<()> {
    let crashed = daemon.tenant(9)?;
    let number = daemon.status()?.clients.last().map_or(0, |it| it.number);
    Tenant::connect(namesake(&crashed))?;
    daemon.await_log(&format!(
        "of client {number} (\"test\", rmp0), which has started afresh"
    ))
}

fn still_has(tenant: &mut Tenant, byte: u8) -> Result<bool> {
    tenant.reconnect()?;
    Ok(tenant.control.resumed && tenant.data.read(0, 0)? == Ok(byte))
}

#[test]
fn a_silent_machine_loses_its_pages_to_its_reboot_and_not_to_its_clone() -> Result<()> {
    let daemon = Daemon::start(FORGET_LATE)?;
    let cases = [
        (AS_IS, OTHER_HARDWARE, true),
        (AS_IS, FIRST_VERSION, true),
        (NO_SERIAL, ELSEWHERE, true),
        (NO_SERIAL, RENAMED, true),
        (NO_TOKEN, ELSEWHERE, true),
        (NO_FEATURE, ELSEWHERE, true),
        (FIRST_VERSION, ELSEWHERE, true),
        (FIRST_VERSION, RENAMED, true),
        (AS_IS, ELSEWHERE, false),
        (NO_SERIAL, AS_IS, false),
        (NO_TOKEN, AS_IS, false),
        (NO_FEATURE, AS_IS, false),
        (FIRST_VERSION, AS_IS, false),
        // It has been upgraded.
        (FIRST_VERSION, |it| it.version = Version::Second, false),
    ];
    let mut originals = Vec::new();
    for (kind, difference, _) in cases {
        let original = Tenant::settle(changed(daemon.client(), kind), 1)?;
        Tenant::connect(changed(namesake(&original), difference))?;
        originals.push(original);
    }
    outlast(&daemon)?;
    for (index, (original, (.., is_kept))) in originals.iter_mut().zip(cases).enumerate() {
        assert_eq!(still_has(original, 1)?, is_kept, "case {index}");
    }
    Ok(())
}

#[test]
fn a_clone_is_reported_and_has_a_quota_of_its_own() -> Result<()> {
    let daemon = Daemon::start("quota = '256K'")?;
    let counts = |present, absent| Namesakes { present, absent };
    let mut original = daemon.tenant(1)?;
    assert_eq!(original.control.vitals()?.namesakes, counts(0, 0));
    let mut clone = Tenant::settle(changed(namesake(&original), OTHER_HARDWARE), 2)?;
    assert!(!clone.control.lease(1)?);
    assert_eq!(original.control.ping()?.wanted_bytes, 0);
    until("each to hear of the other", || {
        let both = [original.control.vitals()?, clone.control.vitals()?];
        Ok(both.map(|vitals| vitals.namesakes) == [counts(1, 0); 2])
    })?;
    daemon.await_log("may be a clone")?;
    let clients = daemon.status()?.clients;
    assert!(clients[0].guarded && clients[0].namesakes == [2] && clients[1].namesakes == [1]);

    // The earlier boot is no clone, and is not in the new one's way.
    let mut rebooted = Tenant::settle(namesake(&original), 3)?;
    drop(clone);
    until("the clone to be missed", || {
        Ok(rebooted.control.vitals()?.namesakes == counts(0, 1))
    })
}

#[test]
fn a_clones_other_devices_count_against_its_own_quota() -> Result<()> {
    let daemon = Daemon::start("quota = '512K'")?;
    let original = daemon.client();
    let clone = changed(changed(original.clone(), OTHER_HARDWARE), ELSEWHERE);
    let mut devices = Vec::new();
    for mut client in [original, clone] {
        for device in 0..2 {
            client.hello.identity.device = device;
            devices.push(Tenant::settle(client.clone(), 1)?);
        }
    }
    for device in &mut devices {
        let load = device.control.ping()?;
        assert_eq!((load.offer_bytes, load.wanted_bytes), (0, 0));
    }
    Ok(())
}

/// What another donor of a client can say: it has the key and the identity, and no secret. It calls
/// from the client's own address, and under its name.
fn impostor(victim: &Tenant) -> Client {
    let mut client = changed(victim.client.clone(), OTHER_HARDWARE);
    (client.hello.session, client.secret) = (0, None);
    client.hello.epoch += 100;
    client
}

/// Does all the harm that a connection can, and checks that it has no page of another's.
fn wreck(client: Client) -> Result<()> {
    let mut tenant = Tenant::connect(client)?;
    assert!(!tenant.control.resumed);
    assert_eq!(tenant.data.write(0, 0, 0xdd)?, Status::NoSuchFrame);
    tenant.control.tell(ToDonor::Release { slab: 0 })?;
    tenant.control.tell(ToDonor::Goodbye)?;
    crate::harness::hang_up(&tenant.control.socket)
}

#[test]
fn another_donor_cannot_free_join_or_disturb_a_session() -> Result<()> {
    let daemon = Daemon::start(FORGET_LATE)?;
    let (mut live, mut silent) = (daemon.tenant(1)?, daemon.tenant(2)?);
    for victim in [&live, &silent] {
        for version in [AS_IS, NO_TOKEN, NO_FEATURE, FIRST_VERSION] {
            let client = changed(impostor(victim), version);
            wreck(client.clone())?;
            wreck(changed(client.clone(), |it| {
                it.hello.identity.incarnation[0] ^= 1
            }))?;
            // A client names its session to whatever answers at the donor's address.
            for secret in [None, Some([0; 32]), Some(client.key)] {
                let mut informed = client.clone();
                (informed.hello, informed.secret) = (victim.client.hello, secret);
                let refused = refusal(informed.data(Channel::Fault));
                assert_eq!(refused, Some(Verdict::StaleEpoch));
                informed.hello.epoch += 100;
                wreck(informed)?;
            }
        }
    }
    live.has(1)?;
    outlast(&daemon)?;
    assert!(still_has(&mut silent, 2)?);
    Ok(())
}

#[test]
fn what_a_client_proves_to_one_donor_is_no_use_at_another() -> Result<()> {
    let (daemon, other) = (Daemon::start("")?, Daemon::start("")?);
    let mut victim = daemon.tenant(1)?;
    let mut there = impostor(&victim);
    there.machine_secret = victim.client.machine_secret;
    (there.donor, there.dialled) = (other.address, other.address);
    let there = Tenant::settle(there, 2)?;

    // The other donor passes the client's calls on, so the client sees this daemon's instance.
    for mut relayed in [there.client.clone(), namesake(&there)] {
        relayed.donor = daemon.address;
        relayed.hello.epoch += 100;
        let mut control = relayed.connect()?;
        // A session that is about to be freed would not be counted.
        let Namesakes { present, absent } = control.vitals()?.namesakes;
        assert!(!control.resumed && present + absent == 1);
    }
    assert!(still_has(&mut victim, 1)?);
    Ok(())
}

#[test]
fn a_client_that_is_lured_to_another_donor_is_not_let_in_through_it() -> Result<()> {
    let daemon = Daemon::start("")?;
    for (path, source, is_refused) in [
        (AS_IS, ELSEWHERE, true),
        (AS_IS, AS_IS, true),
        (THROUGH_NAT, ELSEWHERE, true),
        // The NAT itself has a new address.
        (THROUGH_NAT, AS_IS, false),
    ] {
        let mut tenant = Tenant::settle(changed(daemon.client(), path), 1)?;
        let mut lured = changed(tenant.client.clone(), source);
        lured.dialled.set_ip([127, 0, 0, 9].into());
        let expected = is_refused.then_some(Verdict::Relayed);
        assert_eq!(refusal(lured.data(Channel::Fault)), expected);
        assert_eq!(refusal(lured.connect()), expected);
        if is_refused {
            // The address is signed, and the token that the other donor has seen was not kept.
            let mut opening = lured.begin(Channel::Control)?;
            opening.claim.token.dialled.ip[15] = 1;
            assert_eq!(refusal(lured.finish(opening)), Some(Verdict::WrongKey));
            (lured.hello.session, lured.secret) = (0, None);
            wreck(lured)?;
            tenant.has(1)?;
        }
    }
    Ok(())
}

#[test]
fn a_client_that_has_tried_a_direct_route_can_go_back_through_its_nat() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = Tenant::settle(changed(daemon.client(), THROUGH_NAT), 1)?;
    let (nat, direct) = (tenant.client.dialled, tenant.client.donor);
    for _ in 0..2 {
        tenant.client.dialled = direct;
        assert!(still_has(&mut tenant, 1)?);
    }
    tenant.client.dialled = nat;
    let mut lured = changed(tenant.client.clone(), ELSEWHERE);
    assert_eq!(refusal(lured.connect()), Some(Verdict::Relayed));
    assert!(still_has(&mut tenant, 1)?);
    Ok(())
}

#[test]
fn a_released_client_is_kept_from_a_donor_at_another_address() -> Result<()> {
    let daemon = Daemon::start("")?;
    for version in [NO_FEATURE, FIRST_VERSION] {
        let mut victim = Tenant::settle(changed(daemon.client(), version), 1)?;
        wreck(changed(impostor(&victim), ELSEWHERE))?;
        victim.has(1)?;
        // The device itself gives the donor up, and adds it again.
        Tenant::connect(impostor(&victim))?;
        assert_eq!(daemon.status()?.lent_bytes, 0);
    }
    Ok(())
}

#[test]
fn a_session_that_was_begun_in_a_clients_name_is_not_given_to_it() -> Result<()> {
    let daemon = Daemon::start("")?;
    for version in [AS_IS, FIRST_VERSION] {
        let client = daemon.client();
        let early = changed(changed(client.clone(), OTHER_HARDWARE), version);
        let early = Tenant::settle(early, 1)?;
        let mut owner = Tenant::settle(client, 2)?;
        let mut late = Tenant::connect(early.client)?;
        assert_ne!(late.data.read(0, 0)?, Ok(2));
        owner.has(2)?;
    }
    Ok(())
}

#[test]
fn a_session_and_its_token_follow_new_addresses_of_both_sides() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = Tenant::settle(changed(daemon.client(), THROUGH_NAT), 1)?;
    let at_old_address = namesake(&tenant);
    tenant.client.dialled = daemon.address;
    ELSEWHERE(&mut tenant.client);
    assert!(still_has(&mut tenant, 1)?);

    // With the same identity, a token that is still good frees the leases at once.
    let identity = tenant.client.hello.identity;
    for (mut again, left) in [(at_old_address, SLAB), (namesake(&tenant), 0)] {
        again.hello.identity = identity;
        Tenant::connect(again)?;
        assert_eq!(daemon.status()?.lent_bytes, left);
    }
    Ok(())
}

#[test]
fn a_client_believes_that_its_leases_stand_only_from_a_donor_with_the_secret() -> Result<()> {
    let daemon = Daemon::start("")?;
    // This daemon stands for one that has learnt a session's number, and accepts any proof.
    let mut client = Tenant::settle(changed(daemon.client(), NO_FEATURE), 1)?.client;
    client.secret = Some([5; 32]);
    for version in [AS_IS, FIRST_VERSION, |it| it.terms = Terms::OURS] {
        client.hello.epoch += 1;
        let error = changed(client.clone(), version).connect().err();
        assert_eq!(error.unwrap().to_string(), "the donor's proof is wrong");
    }
    Ok(())
}
