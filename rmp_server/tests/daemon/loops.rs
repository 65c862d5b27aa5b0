// SPDX-License-Identifier: MIT OR GPL-2.0

//! Clients that share threads, and must not notice.

use crate::harness::{hang_up, refusal, set_limit, until, Daemon, Tenant, SLAB};
use anyhow::Result;
use rmp_peers::{Client, Data};
use rmp_proto::control::{ToDonor, FRAME_SIZE};
use rmp_proto::data::{Address, Op, Status, MAX_PAGES};
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::PAGE_SIZE;
use rustix::process::Resource;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::process::CommandExt;

/// With so few descriptors it has one loop for each lane, on any machine.
fn with_one_loop(config: &str) -> Result<Daemon> {
    let daemon = Daemon::start_with(config, |command| {
        // SAFETY: The closure makes only system calls.
        unsafe { command.pre_exec(|| set_limit(Resource::Nofile, Some(100))) };
    })?;
    daemon.await_log("lending")?;
    until("one bulk loop", || {
        Ok(daemon.policies_of("bulk")?.len() == 1)
    })?;
    Ok(daemon)
}

fn longest_read(id: u32) -> Vec<u8> {
    Data::request_for(Op::Read, id, &[Address { slab: 0, row: 0 }; MAX_PAGES])
}

#[test]
fn a_thousand_clients_take_no_more_threads_than_one() -> Result<()> {
    set_limit(Resource::Nofile, None)?;
    let daemon = Daemon::start("")?;
    let (mut first, mut crowd) = (daemon.tenant(1)?, Vec::new());
    let threads = daemon.figure("Threads:")?;
    for number in 1..1000u32 {
        let mut client = Client {
            source: Some([127, 0, 0, 2 + (number / 250) as u8].into()),
            ..daemon.client()
        };
        let mut control = client.connect()?;
        control.lease(0)?;
        for channel in [Channel::Fault, Channel::Bulk] {
            let mut data = client.data(channel)?;
            assert_eq!(data.read(1, 0)?, Err(Status::NoSuchFrame));
            crowd.push(data.0.into_inner());
        }
        crowd.push(control.socket);
        first.control.ping()?;
    }
    assert_eq!(daemon.figure("Threads:")?, threads);
    first.has(1)
}

#[test]
fn only_the_bulk_loops_wait_for_their_turn_on_a_cpu() -> Result<()> {
    let daemon = with_one_loop("")?;
    for (name, policy) in [
        ("bulk", libc::SCHED_BATCH),
        ("fault", libc::SCHED_OTHER),
        ("control", libc::SCHED_OTHER),
    ] {
        until(name, || {
            Ok(daemon.policies_of(name)? == [Some(policy as u32)])
        })?;
    }
    Ok(())
}

#[test]
fn clients_that_stall_in_mid_message_hold_up_nobody_and_can_go_on() -> Result<()> {
    let daemon = with_one_loop("")?;
    let mut stalled = Vec::new();
    // The first has the loop to itself when it stalls.
    for (byte, sent) in [(1, 3000), (2, 5), (3, 4000)] {
        let mut tenant = daemon.tenant(9)?;
        let write = [Data::request(Op::Write, 0, 0), vec![byte; PAGE_SIZE]].concat();
        let order = tenant.control.seal(ToDonor::Release { slab: 7 });
        tenant.data.send(&write[..sent])?;
        tenant.control.socket.write_all(&order[..FRAME_SIZE / 2])?;
        stalled.push((tenant, byte, write[sent..].to_vec(), order));
    }
    daemon.tenant(4)?.has(4)?;
    for (mut tenant, byte, rest, order) in stalled {
        tenant.data.send(&rest)?;
        tenant.control.socket.write_all(&order[FRAME_SIZE / 2..])?;
        assert_eq!(tenant.data.whole_reply()?.0.status, Status::Done);
        tenant.has(byte)?;
    }
    Ok(())
}

#[test]
fn a_client_that_leaves_replies_unread_holds_up_nobody_and_loses_none() -> Result<()> {
    let config = "spill = 'spill'";
    let daemon = with_one_loop(config)?;
    let (mut slow, mut bystander) = (daemon.tenant(1)?, daemon.tenant(2)?);
    for (reserve, spilled) in [("0", 0), ("1P", SLAB)] {
        (daemon.home).configure(&format!("{config}\nreserve = '{reserve}'"))?;
        daemon.reload()?;
        until("the slab to move", || {
            Ok(slow.control.ping()?.spilled_bytes == spilled)
        })?;
        let before = daemon.status()?.pages_read;
        let requests: Vec<_> = (0..100).flat_map(longest_read).collect();
        slow.data.send(&requests)?;
        (0..50).try_for_each(|_| bystander.has(2))?;
        assert!(daemon.status()?.pages_read < before + 100 * MAX_PAGES as u64);
        let mut unanswered = [true; 100];
        for _ in 0..100 {
            let (reply, pages) = slow.data.whole_reply()?;
            assert!(std::mem::take(&mut unanswered[reply.id as usize]));
            assert!(pages == [1; MAX_PAGES * PAGE_SIZE]);
        }
    }
    Ok(())
}

#[test]
fn a_client_that_never_runs_out_of_requests_leaves_others_their_turns() -> Result<()> {
    let daemon = with_one_loop("")?;
    let mut greedy = daemon.tenant(1)?;
    let (mut data, mut control) = (greedy.data.0.get_ref(), greedy.control.socket.try_clone()?);
    let (session, reads) = (&mut greedy.control, longest_read(0).repeat(1000));
    let pongs = control.try_clone()?;
    std::thread::scope(|scope| {
        for mut socket in [data, &pongs] {
            scope.spawn(move || io::copy(&mut socket, &mut io::sink()));
        }
        scope.spawn(move || while data.write_all(&reads).is_ok() {});
        scope.spawn(move || {
            let orders = [ToDonor::Ping { token: 0 }, ToDonor::Lease { slab: 0 }];
            let mut next = || orders.map(|order| session.seal(order)).concat();
            while control.write_all(&next()).is_ok() {}
        });
        let beside = || {
            until("the flood", || Ok(daemon.status()?.pages_read > 1000))?;
            (2..8).try_for_each(|byte| daemon.tenant(byte)?.has(byte))?;
            anyhow::Ok(daemon.status()?.clients[0].connected)
        };
        let is_still_served = beside();
        let _ = [data, &pongs].map(|socket| socket.shutdown(Shutdown::Both));
        assert!(is_still_served?);
        Ok(())
    })
}

#[test]
fn more_orders_than_may_wait_are_all_obeyed() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    // Each of these takes far longer to obey than to hear.
    let keep = ToDonor::Keep {
        first: 256,
        bits: [0; 32],
    };
    let frames: Vec<_> = (0..5000).flat_map(|_| tenant.control.seal(keep)).collect();
    tenant.control.socket.write_all(&frames)?;
    tenant.control.tell(ToDonor::Release { slab: 0 })?;
    // Nor does hanging up take any back.
    tenant.control.socket.shutdown(Shutdown::Write)?;
    hang_up(&tenant.control.socket)?;
    assert_eq!(daemon.status()?.lent_bytes, 0);
    Ok(())
}

#[test]
fn a_silent_control_connection_is_cut_off_and_no_other() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut live, silent) = (daemon.tenant(1)?, daemon.tenant(2)?);
    std::thread::scope(|scope| {
        // The test's own patience is no longer than the daemon's.
        let cut = scope.spawn(|| io::copy(&mut &silent.control.socket, &mut io::sink()));
        while !cut.is_finished() {
            live.control.ping()?;
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        anyhow::Ok(())
    })?;
    daemon.await_log("client 2 (\"test\", rmp0) is cut off: it has gone silent")?;
    live.has(1)
}

#[test]
fn a_low_limit_on_open_files_turns_new_clients_away_and_lets_old_ones_return() -> Result<()> {
    let daemon = with_one_loop("")?;
    let mut tenants = Vec::new();
    for _ in 0..16 {
        let tenant = Tenant::connect(daemon.client())?;
        tenants.push((tenant.client.data(Channel::Fault)?, tenant));
    }
    assert_eq!(refusal(daemon.client().connect()), Some(Verdict::Busy));
    daemon.await_log("LimitNOFILE")?;
    assert_eq!(daemon.status()?.clients.len(), 16);
    tenants[0].1.reconnect()
}
