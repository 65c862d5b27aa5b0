// SPDX-License-Identifier: MIT OR GPL-2.0

//! Clients that misbehave. Each test has a bystander, who must not notice.

use crate::harness::{hang_up, refusal, set_limit, until, Daemon, Tenant, SLAB};
use anyhow::{Context, Result};
use fastrand::Rng;
use rmp_peers::{bytes_of, Client, Data};
use rmp_proto::control::ToDonor;
use rmp_proto::data::{Address, Op, MAX_PAGES};
use rmp_proto::handshake::{Channel, Verdict, Version};
use rmp_proto::{rdma, Text, Wire};
use rustix::process::{Resource, Signal};
use std::io::{self, Write};
use std::net::{Shutdown, TcpStream};
use std::os::{fd::AsRawFd, unix::process::CommandExt};

fn client_at(daemon: &Daemon, host: u8) -> Client {
    Client {
        source: Some([127, 0, 0, host].into()),
        ..daemon.client()
    }
}

#[test]
fn garbage_at_any_stage_ends_only_its_own_session() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut bystander, mut vandal) = (daemon.tenant(1)?, daemon.tenant(2)?);
    let opening = [
        bytes_of(&Version::Second.preamble()),
        bytes_of(&vandal.client.hello),
        bytes_of(&vandal.client.terms),
    ]
    .concat();
    let mapped = daemon.mapped()?;
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let mut garbage = vec![0; rng.usize(1..3000)];
        rng.fill(&mut garbage);
        vandal.reconnect()?;
        let stranger = vandal.client.dial()?;
        let (mut socket, start) = match seed % 4 {
            0 => (&stranger, opening[..rng.usize(..=opening.len())].to_vec()),
            1 => (&vandal.control.socket, Vec::new()),
            2 => (vandal.data.0.get_ref(), Vec::new()),
            _ => (
                vandal.data.0.get_ref(),
                Data::request(Op::Read, 0, 0)[..rng.usize(..16)].to_vec(),
            ),
        };
        let _ = (
            socket.write_all(&[start, garbage].concat()),
            socket.shutdown(Shutdown::Write),
        );
        hang_up(socket)?;
        bystander.has(1)?;
    }
    until("its buffers to be freed", || Ok(daemon.mapped()? < mapped))?;
    vandal.reconnect()?;
    vandal.has(2)
}

#[test]
fn a_request_outside_the_limits_is_refused_from_its_head() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    let too_many = MAX_PAGES as u8 + 1;
    for (tail, cause) in [
        ([0, 0, 1, 0], "invalid page count"),
        ([too_many, 0, 2, 0], "invalid page count"),
        ([255, 255, 2, 0], "invalid page count"),
        ([1, 0, 0, 0], "invalid Op"),
        ([1, 0, 3, 0], "invalid Op"),
        ([1, 0, 1, 1], "invalid reserved byte"),
    ] {
        let before = daemon.home.log().matches(cause).count();
        tenant.data.send(&[[0; 4], tail].concat())?;
        until(cause, || {
            Ok(daemon.home.log().matches(cause).count() > before)
        })?;
        hang_up(tenant.data.0.get_ref())?;
        tenant.reconnect()?;
    }
    tenant.has(1)
}

#[test]
fn a_forged_replayed_or_unexpected_order_is_not_obeyed() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    let release = ToDonor::Release { slab: 0 };
    let of_last_epoch = tenant.control.seal(release);
    for case in 0..4 {
        tenant.reconnect()?;
        let control = &mut tenant.control;
        let frames = match case {
            0 => [control.seal(ToDonor::Lease { slab: 0 }), of_last_epoch],
            1 => [control.seal(ToDonor::Release { slab: 1 }); 2],
            2 => {
                let mut altered = control.seal(ToDonor::Release { slab: 1 });
                altered[1] = 0;
                [altered, control.seal(release)]
            }
            _ => {
                let message = rdma::ToDonor::Invite;
                [
                    control.seal(ToDonor::Rdma { message }),
                    control.seal(release),
                ]
            }
        };
        control.socket.write_all(&frames.concat())?;
        hang_up(&control.socket)?;
    }
    until("all four to be refused", || {
        let log = daemon.home.log();
        Ok(log.matches("invalid signature").count() == 3 && log.contains("RDMA, which is off"))
    })?;
    tenant.reconnect()?;
    tenant.has(1)
}

/// Sends until the daemon hangs up, and reads nothing.
fn flood(mut socket: &TcpStream, mut bytes: impl FnMut() -> Vec<u8>) {
    while socket.write_all(&bytes()).is_ok() {}
}

#[test]
fn stalled_handshakes_and_unread_replies_are_cut_off_in_bounded_memory() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut bystander, reader) = (daemon.tenant(1)?, daemon.tenant(2)?);
    let mut pinger = daemon.client().connect()?;
    let before = daemon.figure("VmHWM:")?;
    let stalled = [
        daemon.client().dial()?,
        daemon.client().begin(Channel::Control)?.socket,
    ];
    let read = Data::request_for(Op::Read, 0, &[Address { slab: 0, row: 0 }; MAX_PAGES]);
    let control = pinger.socket.try_clone()?;
    // Signing takes time, so the buffers that the pongs must fill are kept small.
    socket2::SockRef::from(&control).set_recv_buffer_size(4096)?;
    std::thread::scope(|scope| {
        scope.spawn(|| flood(reader.data.0.get_ref(), || read.clone()));
        scope.spawn(|| {
            flood(&control, || {
                pinger.seal(ToDonor::Ping { token: 0 }).to_vec()
            })
        });
        let cut_off = until("both to be cut off", || {
            bystander.has(1)?;
            let clients = daemon.status()?.clients;
            Ok(clients.iter().filter(|client| client.connected).count() == 1)
        });
        let _ = (
            control.shutdown(Shutdown::Both),
            reader.data.0.get_ref().shutdown(Shutdown::Both),
        );
        cut_off
    })?;
    stalled.iter().try_for_each(hang_up)?;
    daemon.await_log("it does not read its replies")?;
    assert!(daemon.figure("VmHWM:")? < before + 4096);
    assert_eq!(daemon.status()?.lent_bytes, 2 * SLAB);
    Ok(())
}

#[test]
fn thousands_of_strangers_cost_no_thread_and_keep_no_client_out() -> Result<()> {
    set_limit(Resource::Nofile, None)?;
    // The second has fewer descriptors than handshakes may be under way.
    for (descriptors, count) in [(None, 2000), (Some(64), 200)] {
        let daemon = Daemon::start_with("", |command| {
            // SAFETY: The closure makes only system calls.
            unsafe { command.pre_exec(move || set_limit(Resource::Nofile, descriptors)) };
        })?;
        let (mut bystander, slow) = (daemon.tenant(1)?, daemon.client());
        let before = (daemon.figure("VmHWM:")?, daemon.figure("Threads:")?);
        let (stranger, mut crowd) = (client_at(&daemon, 2), Vec::new());
        let mut throng = |count| {
            for _ in 0..count {
                crowd.push(stranger.dial()?);
            }
            // Connections are accepted in turn, so this one shows that the others have been.
            stranger.begin(Channel::Control).map(drop)
        };
        let let_in = descriptors.unwrap_or(512);
        throng(count - let_in)?;
        let opening = slow.begin(Channel::Control)?;
        throng(let_in)?;
        assert!(daemon.figure("VmHWM:")? < before.0 + 2048);
        assert!(daemon.figure("Threads:")? <= before.1);
        slow.finish(opening)
            .context("the crowd has pushed out the oldest handshake")?;
        bystander.reconnect()?;
        bystander.has(1)?;
        drop(crowd);
        // With no descriptor to spare, the local socket waits for a handshake to end.
        assert!(daemon.status()?.refused_connections >= count - let_in);
        // Nor do they drown out what the operator needs to see.
        daemon.reload()?;
        assert!(daemon.home.log().matches("turned away").count() <= 60);
    }
    Ok(())
}

#[test]
fn sessions_are_limited_for_each_address_and_in_all() -> Result<()> {
    set_limit(Resource::Nofile, None)?;
    let daemon = Daemon::start("")?;
    let mut bystander = daemon.tenant(1)?;
    let (before, mut crowd) = (daemon.figure("VmHWM:")?, Vec::new());
    for (host, room) in [(2, 256), (3, 256), (4, 256), (5, 255), (6, 0)] {
        for _ in 0..room {
            crowd.push(client_at(&daemon, host).connect()?);
        }
        assert_eq!(
            refusal(client_at(&daemon, host).connect()),
            Some(Verdict::Busy)
        );
    }
    assert!(daemon.figure("VmHWM:")? < before + 1024 * 128);
    bystander.reconnect()?;
    bystander.has(1)?;
    crowd[0].tell(ToDonor::Goodbye)?;
    until("room", || Ok(client_at(&daemon, 6).connect().is_ok()))
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_client() -> Result<()> {
    let (_reader, mut writer) = io::pipe()?;
    // SAFETY: The descriptor is open, and the call takes no pointer.
    let room = unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_GETPIPE_SZ) };
    writer.write_all(&vec![0; room.try_into()?])?;
    let mut daemon = Daemon::start_with("drain-timeout = '1ms'", |command| {
        command.stderr(writer);
    })?;
    daemon.tenant(1)?.has(1)?;
    daemon.signal(Signal::TERM);
    assert_eq!(daemon.wait()?.code(), Some(3));
    Ok(())
}

#[test]
fn a_clients_name_stays_plain_text_everywhere() -> Result<()> {
    let config = "spill = 'spill'\nmetrics = '127.0.0.1:0'";
    let daemon = Daemon::start(config)?;
    let mut name = b"../x\x1b[2J\r\nforged\"} 1\\\xff\xe2\x80\xae\xc2\x9b".to_vec();
    name.resize(64, b'.');
    let mut client = daemon.client();
    client.hello.name = Text::decode(&name)?;
    let mut tenant = Tenant::settle(client, 1)?;
    daemon
        .home
        .configure(&format!("{config}\nreserve = '1P'"))?;
    daemon.reload()?;
    until("a spill", || {
        Ok(tenant.control.ping()?.spilled_bytes == SLAB)
    })?;

    let log = daemon.home.log();
    let metrics = &*daemon.metrics()?;
    for (text, starts) in [
        (&*log, &["rmp_server: "][..]),
        (&daemon.say("\"status\"")?, &["{\"Ok\""]),
        (metrics, &["# ", "rmp_donor_"]),
    ] {
        assert!(text.contains("forged"), "{text}");
        for line in text.split_terminator('\n') {
            assert!(
                line.bytes().all(|byte| matches!(byte, b' '..=b'~')),
                "{line:?}"
            );
            assert!(
                starts.iter().any(|start| line.starts_with(start)),
                "{line:?}"
            );
        }
    }
    let shown = r#"../x\u{1b}[2J\u{d}\u{a}forged"} 1\\xff\u{202e}\u{9b}..."#;
    assert!(daemon.status()?.clients[0].name.starts_with(shown));
    assert!(metrics.contains(r#"forged\"} 1\\\\xff"#), "{metrics}");
    // Spilled slabs have no name at all.
    let count = |path| std::fs::read_dir(daemon.home.path(path)).map(Iterator::count);
    assert_eq!((count("spill")?, count("run")?, count("")?), (0, 1, 5));
    Ok(())
}
