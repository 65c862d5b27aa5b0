// SPDX-License-Identifier: MIT OR GPL-2.0

//! Starting, steering and stopping a daemon.

use crate::harness::{hang_up, set_limit, until, Daemon, Home, SLAB};
use anyhow::Result;
use rmp_admin::donor::Request;
use rmp_proto::control::{Stopping, ToDonor};
use rustix::process::{Resource, Signal};
use std::io::{self, Write};
use std::os::unix::{fs::MetadataExt, process::CommandExt};
use std::process::Command;

fn limit_memlock(command: &mut Command) {
    const CAP_IPC_LOCK: libc::c_ulong = 14;
    // SAFETY: The closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            // This fails for all but root, who alone needs it.
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_IPC_LOCK, 0, 0, 0);
            set_limit(Resource::Memlock, Some(1 << 20))
        })
    };
}

#[test]
fn a_low_memlock_limit_is_named_with_its_fix() -> Result<()> {
    let home = Home::new("")?;
    let mut command = home.command()?;
    limit_memlock(&mut command);
    let at_start = home.refusal(&mut command)?;

    let daemon = Daemon::start_with("memory = '1M'", limit_memlock)?;
    let at_resize = daemon.ask(Request::Resize(4 << 20)).unwrap_err();
    for error in [at_start, at_resize.to_string()] {
        for part in [
            "4 MiB",
            "(RLIMIT_MEMLOCK) is 1 MiB",
            "ulimit -l",
            "LimitMEMLOCK",
        ] {
            assert!(error.contains(part), "{error}");
        }
    }
    let mut tenant = daemon.tenant(1)?;
    for slab in 1..5 {
        assert_eq!(tenant.control.lease(slab)?, slab < 4);
    }
    Ok(())
}

#[test]
fn bad_settings_are_refused_with_their_cause() -> Result<()> {
    let running = Daemon::start("")?;
    for (config, cause) in [
        (
            format!("listen = '{}'", running.address),
            "cannot listen on",
        ),
        (format!("domain = '{}'", "x".repeat(65)), "1 to 64 bytes"),
        ("memory = '255K'".into(), "less than the smallest slab"),
        ("forget-after = '10ms'".into(), "under a second"),
        ("spill = 'nowhere'".into(), "cannot spill to nowhere"),
    ] {
        let home = Home::new(&config)?;
        let log = home.refusal(&mut home.command()?)?;
        assert!(log.contains(cause), "{log}");
    }
    Ok(())
}

#[test]
fn it_tells_its_version() -> Result<()> {
    let (daemon, version) = (Daemon::start("")?, env!("CARGO_PKG_VERSION"));
    assert_eq!(daemon.status()?.version, version);
    let said = Command::new(env!("CARGO_BIN_EXE_rmp_server"))
        .arg("--version")
        .output()?
        .stdout;
    assert_eq!(said, format!("rmp_server {version}\n").as_bytes());
    Ok(())
}

#[test]
fn drain_and_resize_ask_for_memory_back_and_drop_nothing() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    assert!(tenant.control.lease(1)? && tenant.control.lease(2)?);
    for (request, offer, wanted, draining) in [
        (Request::Drain(true), 0, 3, true),
        (Request::Drain(false), 13, 0, false),
        (Request::Resize(SLAB), 0, 2, false),
        (Request::Resize(0), 0, 3, false),
        (Request::Resize(5 * SLAB), 2, 0, false),
    ] {
        daemon.ask(request)?;
        let load = tenant.control.ping()?;
        assert_eq!(
            (load.offer_bytes, load.wanted_bytes, load.draining),
            (offer * SLAB, wanted * SLAB, draining)
        );
        assert!(offer > 0 || !tenant.control.lease(3)?);
        tenant.has(1)?;
    }
    daemon.reload()?;
    assert_eq!(
        daemon.status()?.memory_bytes,
        5 * SLAB,
        "a reload undoes a resize"
    );
    Ok(())
}

#[test]
fn an_evicted_client_learns_that_its_leases_are_gone() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut evicted, mut other) = (daemon.tenant(1)?, daemon.tenant(2)?);
    let number = daemon.status()?.clients[0].number;
    assert_eq!(daemon.ask(Request::Evict(number))?.lent_bytes, SLAB);
    hang_up(&evicted.control.socket)?;
    evicted.reconnect()?;
    assert!(!evicted.control.resumed);
    let error = daemon.ask(Request::Evict(number)).unwrap_err();
    assert!(error.to_string().contains("there is no client 1"));
    other.has(2)
}

#[test]
fn the_local_socket_is_private_and_survives_nonsense() -> Result<()> {
    let daemon = Daemon::start("")?;
    assert_eq!(daemon.socket().metadata()?.mode() & 0o777, 0o600);
    for line in ["", "{", "\"reboot\"", "{\"resize\":-1}"] {
        assert!(daemon.say(line)?.starts_with("{\"Err\""));
    }
    let too_long = daemon.say(&format!("{}{{\"drain\":true}}", " ".repeat(1024)));
    assert!(!too_long.is_ok_and(|answer| answer.contains("Ok")));
    assert!(!daemon.status()?.draining);
    Ok(())
}

#[test]
fn sigterm_serves_clients_until_they_have_taken_their_pages() -> Result<()> {
    let mut daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    daemon.signal(Signal::TERM);
    until("the news", || Ok(tenant.control.ping()?.draining))?;
    assert!(daemon.ask(Request::Drain(false))?.draining);
    tenant.reconnect()?;
    assert!(!tenant.control.lease(1)?);
    tenant.has(1)?;
    tenant.control.tell(ToDonor::Release { slab: 0 })?;
    assert!(daemon.wait()?.success());
    assert!(daemon.home.log().contains("no client's pages left"));
    assert!(!daemon.socket().exists());
    Ok(())
}

#[test]
fn clients_are_told_a_stop_from_a_drain_and_the_time_left() -> Result<()> {
    let daemon = Daemon::start("drain-timeout = '1h'")?;
    let mut tenant = daemon.tenant(1)?;
    assert_eq!(daemon.ask(Request::Drain(true))?.stops_in_ms, None);
    assert_eq!(tenant.control.vitals()?.stopping, Stopping::No);
    daemon.signal(Signal::TERM);
    daemon.await_log("stopping once")?;
    let first = tenant.control.vitals()?;
    assert!(first.stopping == Stopping::Yes && (1..=3_600_000).contains(&first.stops_in_ms));
    until("the time to run", || {
        Ok(tenant.control.vitals()?.stops_in_ms < first.stops_in_ms)
    })?;
    let left = daemon.status()?.stops_in_ms;
    assert!(left.is_some_and(|left| left < first.stops_in_ms.into()));
    Ok(())
}

#[test]
fn the_time_limit_or_a_second_signal_ends_a_drain() -> Result<()> {
    for (limit, again) in [("100ms", false), ("1h", true)] {
        let mut daemon = Daemon::start(&format!("drain-timeout = '{limit}'"))?;
        let _tenant = daemon.tenant(1)?;
        daemon.signal(Signal::TERM);
        daemon.await_log("stopping once")?;
        if again {
            daemon.signal(Signal::INT);
        }
        assert_eq!(daemon.wait()?.code(), Some(3));
        for words in [
            "dropping 256 KiB of client 1 (\"test\", rmp0) at 127.0.0.1",
            "dropping 256 KiB that clients did not take back",
        ] {
            assert!(daemon.home.log().contains(words));
        }
    }
    Ok(())
}

#[test]
fn a_spill_that_fails_loses_nothing() -> Result<()> {
    let daemon = Daemon::start_with("spill = 'spill'", |command| {
        // SAFETY: The closure makes only system calls.
        unsafe { command.pre_exec(|| set_limit(Resource::Fsize, Some(SLAB / 2))) };
    })?;
    let mut tenant = daemon.tenant(1)?;
    daemon.home.configure("spill = 'spill'\nreserve = '1P'")?;
    daemon.reload()?;
    daemon.await_log("cannot move a slab")?;
    assert_eq!(tenant.control.ping()?.wanted_bytes, SLAB);
    assert_eq!(daemon.status()?.spilled_bytes, 0);
    tenant.has(1)
}

#[test]
fn metrics_answer_any_get_and_no_other_method() -> Result<()> {
    let daemon = Daemon::start("metrics = '127.0.0.1:0'")?;
    for (request, status, has_body) in [
        ("GET /metrics?a=b HTTP/1.1\r\nHost: a\r\n\r\n", 200, true),
        ("GET /anything HTTP/1.0\n\n", 200, true),
        ("GET /\n", 200, true),
        ("GET / HTTP/1.1\r\n", 200, true),
        ("HEAD /metrics HTTP/1.1\r\n\r\n", 200, false),
        ("DELETE /nothing HTTP/1.1\r\n\r\n", 405, false),
        ("\x16\x03\x01", 400, false),
    ] {
        let mut socket = daemon.metrics_socket()?;
        socket.write_all(request.as_bytes())?;
        let answer = io::read_to_string(socket)?;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status} ")),
            "{answer}"
        );
        assert_eq!(answer.contains("rmp_donor_lent_bytes 0\n"), has_body);
    }
    Ok(())
}

#[test]
fn a_silent_or_endless_request_for_metrics_is_cut_off() -> Result<()> {
    let daemon = Daemon::start("metrics = '127.0.0.1:0'")?;
    let silent = daemon.metrics_socket()?;
    let mut endless = daemon.metrics_socket()?;
    endless.write_all(b"GET /")?;
    assert!((0..1 << 14).any(|_| endless.write_all(&[b'a'; 1 << 16]).is_err()));
    assert!(io::read_to_string(silent)?.starts_with("HTTP/1.1 400 "));
    assert!(daemon.metrics()?.contains("rmp_donor_lent_bytes 0\n"));
    Ok(())
}
