// SPDX-License-Identifier: MIT OR GPL-2.0

//! Who is let in, and what is kept secret.

use crate::harness::{
    hang_up, hex, refusal, set_limit, until, Daemon, Home, Tenant, KEY, OTHER_KEY, SLAB,
};
use crate::sessions::namesake;
use anyhow::Result;
use rmp_peers::bytes_of;
use rmp_proto::control::ToDonor;
use rmp_proto::data::Status;
use rmp_proto::handshake::{Channel, Preamble, Verdict, Version, MAGIC};
use rustix::process::{Resource, Signal};
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};

const NEW_KEY: [u8; 32] = [0xc3; 32];

#[test]
fn a_wrong_key_or_a_replayed_proof_gets_nothing() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut client = daemon.client();
    let (seen, mut replay) = (
        client.begin(Channel::Control)?,
        client.begin(Channel::Control)?,
    );
    replay.claim = seen.claim;
    assert_eq!(refusal(client.finish(replay)), Some(Verdict::WrongKey));
    client.key = [0; 32];
    assert_eq!(refusal(client.connect()), Some(Verdict::WrongKey));
    until("both to be counted", || {
        Ok(daemon.status()?.refused_connections == 2)
    })?;
    assert!(daemon.status()?.clients.is_empty());
    daemon.await_log("it holds none of the keys")
}

#[test]
fn another_version_is_told_ours() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (client, version) = (daemon.client(), 3);
    let (mut socket, mut answer) = (client.dial()?, Vec::new());
    let preamble = bytes_of(&Preamble {
        magic: MAGIC,
        version,
    });
    socket.write_all(&[preamble, bytes_of(&client.hello)].concat())?;
    socket.read_to_end(&mut answer)?;
    assert_eq!(answer, bytes_of(&Version::Second.preamble()));
    daemon.await_log(&format!("it speaks version {version}"))
}

#[test]
fn a_key_is_rotated_with_nothing_lost() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    (tenant.client.key, tenant.client.previous_key) = (NEW_KEY, Some(KEY));
    tenant.reconnect()?;
    assert_eq!(tenant.control.welcome.verdict, Verdict::AcceptedPreviousKey);
    assert_eq!(daemon.status()?.clients[0].key, "first");

    // The old key goes in the same step as the new one comes.
    daemon.home.set_keys(&[("new", NEW_KEY)])?;
    assert!(daemon.reload()?.contains("reloaded"));
    for previous_key in [Some(KEY), None] {
        tenant.client.previous_key = previous_key;
        tenant.reconnect()?;
        assert_eq!(tenant.control.welcome.verdict, Verdict::Accepted);
        tenant.has(1)?;
    }
    assert_eq!(daemon.status()?.clients[0].key, "new");
    Ok(())
}

#[test]
fn revoking_a_key_cuts_off_only_its_clients_and_keeps_their_pages() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut revoked, mut other) = (daemon.tenant(1)?, daemon.client());
    other.key = OTHER_KEY;
    let mut other = Tenant::settle(other, 2)?;
    daemon.home.set_keys(&[("second", OTHER_KEY)])?;
    daemon.reload()?;
    daemon.await_log("its key has been revoked")?;
    hang_up(revoked.data.0.get_ref())?;
    assert_eq!(refusal(revoked.reconnect()), Some(Verdict::WrongKey));
    other.has(2)?;

    daemon.home.set_keys(&[("restored", KEY)])?;
    daemon.reload()?;
    revoked.reconnect()?;
    revoked.has(1)
}

#[test]
fn a_bad_reload_changes_nothing() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut tenant, home) = (daemon.tenant(1)?, &daemon.home);
    let mut refused = |cause: &str| {
        let news = daemon.reload()?;
        assert!(
            news.contains("keeping the old") && news.contains(cause),
            "{news}"
        );
        assert_eq!(daemon.status()?.memory_bytes, 16 * SLAB);
        tenant.reconnect()?;
        tenant.has(1)
    };
    home.set_keys(&[("new", NEW_KEY)])?;
    for (config, cause) in [
        ("memory = '1M'\ncolour = 'red'", "colour"),
        ("memory = '1'", "no unit"),
        (
            "memory = '1M'\ndomain = 'elsewhere'",
            "domain cannot change",
        ),
        ("memory = '1M'\nspill = 'nowhere'", "cannot spill"),
    ] {
        home.configure(config)?;
        refused(cause)?;
    }
    home.configure("memory = '1M'")?;
    home.set_key_mode(0o644)?;
    refused("chmod 600")?;
    home.set_keys(&[])?;
    refused("holds no key")?;
    std::fs::remove_file(home.path("keys"))?;
    refused("keys")
}

#[test]
fn claiming_a_clients_name_under_another_key_gains_nothing() -> Result<()> {
    let daemon = Daemon::start("quota = '256K'\nforget-after = '6s'")?;
    let mut victim = daemon.tenant(1)?;
    let (mut twin, mut successor) = (victim.client.clone(), namesake(&victim));
    (twin.key, successor.key) = (OTHER_KEY, OTHER_KEY);
    assert_eq!(
        refusal(twin.data(Channel::Fault)),
        Some(Verdict::StaleEpoch)
    );
    let mut twin = Tenant::connect(twin)?;
    assert!(!twin.control.resumed);
    assert_eq!(twin.data.read(0, 0)?, Err(Status::NoSuchFrame));
    victim.has(1)?;

    // Under its own key this frees a session that stays silent, as it does the twin's here.
    let mut successor = Tenant::settle(successor, 2)?;
    daemon.await_log("client 2 (\"test\", rmp0), which has started afresh")?;
    victim.has(1)?;
    successor.control.tell(ToDonor::Goodbye)?;
    daemon.await_log("which has left")?;
    victim.has(1)
}

#[test]
fn a_key_file_that_others_can_read_is_refused() -> Result<()> {
    let home = Home::new("")?;
    for mode in [0o640, 0o604] {
        home.set_key_mode(mode)?;
        let log = home.refusal(&mut home.command()?)?;
        assert!(log.contains("chmod 600 keys"), "{log}");
    }
    Ok(())
}

#[test]
fn keys_and_pages_stay_out_of_the_log_the_status_and_core_dumps() -> Result<()> {
    let mut daemon = Daemon::start_with("", |command| {
        // SAFETY: The closure makes only system calls.
        unsafe { command.pre_exec(|| set_limit(Resource::Core, None)) };
    })?;
    let mut tenant = daemon.tenant(b'Z')?;
    tenant.data.send(&[b'Z'; 4096])?;
    daemon.await_log("is cut off")?;
    let shown = daemon.say("\"status\"")? + &daemon.home.log();
    for secret in [&hex(&KEY)[..8], "161, 161", "161,161", "ZZZZ", "90, 90"] {
        assert!(!shown.contains(secret), "{shown}");
    }
    daemon.signal(Signal::ABORT);
    let ending = daemon.wait()?;
    assert_eq!(
        (ending.signal(), ending.core_dumped()),
        (Some(libc::SIGABRT), false)
    );
    Ok(())
}
