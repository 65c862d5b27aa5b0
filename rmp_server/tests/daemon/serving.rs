// SPDX-License-Identifier: MIT OR GPL-2.0

//! Leases, reads and writes.

use crate::harness::{hang_up, until, Daemon, Tenant, SLAB};
use anyhow::Result;
use fastrand::Rng;
use rmp_peers::Data;
use rmp_proto::control::ToDonor;
use rmp_proto::data::{Address, Op, Status, MAX_PAGES};
use rmp_proto::handshake::Channel;
use rmp_proto::{MIN_SLAB_PAGES as ROWS, PAGE_SIZE};
use std::io::Write;

#[test]
fn many_clients_at_once_see_only_their_own_pages() -> Result<()> {
    let daemon = &Daemon::start("")?;
    let work = |byte| {
        let mut tenant = daemon.tenant(byte)?;
        let mut faults = tenant.client.data(Channel::Fault)?;
        for row in 1..ROWS {
            assert_eq!(tenant.data.write(0, row, byte)?, Status::Done);
            assert_eq!(faults.read(0, row - 1)?, Ok(byte));
        }
        anyhow::Ok((tenant, faults))
    };
    let tenants = std::thread::scope(|scope| {
        let threads = [0; 16]
            .iter()
            .zip(1..)
            .map(|(_, byte)| scope.spawn(move || work(byte)));
        let threads: Vec<_> = threads.collect();
        threads
            .into_iter()
            .map(|it| it.join().unwrap())
            .collect::<Result<Vec<_>>>()
    })?;
    let mut late = Tenant::connect(daemon.client())?;
    assert!(!late.control.lease(0)?, "it lends more than --memory");
    assert_eq!(late.data.read(0, 0)?, Err(Status::NoSuchFrame));
    assert_eq!(late.data.write(0, 0, 99)?, Status::NoSuchFrame);
    for (byte, (mut tenant, _faults)) in (1..).zip(tenants) {
        tenant.has(byte)?;
    }
    let status = daemon.status()?;
    assert_eq!((status.lent_bytes, status.offer_bytes), (16 * SLAB, 0));
    assert_eq!(
        (status.pages_read, status.pages_written),
        (16 * 64, 16 * 64)
    );
    Ok(())
}

#[test]
fn a_slab_is_zeros_whoever_had_its_memory() -> Result<()> {
    let daemon = Daemon::start("memory = '256K'")?;
    for _ in 0..3 {
        let mut tenant = Tenant::connect(daemon.client())?;
        until("the only slab", || tenant.control.lease(0))?;
        for row in 0..ROWS {
            assert_eq!(tenant.data.read(0, row)?, Ok(0));
            tenant.data.write(0, row, 0xee)?;
        }
        tenant.control.tell(ToDonor::Goodbye)?;
        hang_up(&tenant.control.socket)?;
    }
    Ok(())
}

#[test]
fn orders_are_obeyed_in_turn_and_give_memory_back() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    for slab in [0, 1, 2, 255, 256, u32::MAX - 1] {
        assert!(tenant.control.lease(slab)?);
    }
    let (before, mut bits) = (daemon.figure("VmLck:")?, [0; 32]);
    bits[0] = 0b101;
    for order in [
        ToDonor::Release { slab: 2 },
        ToDonor::Release { slab: 77 },
        ToDonor::Keep { first: 0, bits },
        // Its span would wrap round to slab 0.
        ToDonor::Keep {
            first: u32::MAX - 1,
            bits: [0; 32],
        },
    ] {
        tenant.control.tell(order)?;
    }
    assert!(tenant.control.lease(0)?);
    tenant.has(1)?;
    assert_eq!(tenant.data.read(256, 0)?, Ok(0));
    for slab in [1, 2, 255, u32::MAX - 1] {
        assert_eq!(tenant.data.read(slab, 0)?, Err(Status::NoSuchFrame));
    }
    assert_eq!(before - daemon.figure("VmLck:")?, 4 * SLAB / 1024);
    Ok(())
}

#[test]
fn a_request_past_a_slabs_end_fails_as_a_whole() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    assert!(tenant.control.lease(1)?);
    assert_eq!(tenant.data.read(0, ROWS - 1)?, Ok(0));
    for rows in [[0, ROWS], [ROWS - 1, ROWS], [0, 1 << 20], [u32::MAX, 0]] {
        for (op, payload) in [(Op::Read, 0), (Op::Write, 2 * PAGE_SIZE)] {
            let request = Data::request_for(op, 0, &rows.map(|row| Address { slab: 0, row }));
            tenant.data.send(&[request, vec![9; payload]].concat())?;
            assert_eq!(tenant.data.whole_reply()?.0.status, Status::NoSuchFrame);
        }
    }
    assert_eq!(tenant.data.read(0, ROWS - 1)?, Ok(0));
    tenant.has(1)
}

/// Writes frames in messages of any size and in pieces of any size, and reads them all back.
fn exchange(tenant: &mut Tenant, rng: &mut Rng, slabs: u32) -> Result<()> {
    let frame = |index| Address {
        slab: index / ROWS,
        row: index % ROWS,
    };
    let mut frames: Vec<_> = (0..slabs * ROWS).map(frame).collect();
    if rng.bool() {
        rng.shuffle(&mut frames);
    }
    let mut pages = vec![0; frames.len() * PAGE_SIZE];
    rng.fill(&mut pages);
    let mut size = || [1, 7, 16, 33, MAX_PAGES][rng.usize(..5)];
    for (op, size) in [(Op::Write, size()), (Op::Read, size())] {
        let parts: Vec<_> = frames
            .chunks(size)
            .zip(pages.chunks(size * PAGE_SIZE))
            .collect();
        let mut stream = Vec::new();
        for (id, (frames, pages)) in (0..).zip(&parts) {
            stream.extend(Data::request_for(op, id, frames));
            stream.extend_from_slice(if op == Op::Write { pages } else { &[] });
        }
        for piece in stream.chunks([1001, 9999, 70_001, usize::MAX][rng.usize(..4)]) {
            tenant.data.send(piece)?;
        }
        let mut unanswered = vec![true; parts.len()];
        for _ in &parts {
            let (reply, read) = tenant.data.whole_reply()?;
            assert_eq!((reply.op, reply.status), (op, Status::Done));
            assert!(std::mem::take(&mut unanswered[reply.id as usize]));
            assert!(op == Op::Write || read == parts[reply.id as usize].1);
        }
    }
    Ok(())
}

#[test]
fn pages_survive_moving_to_disk_and_back_under_load() -> Result<()> {
    let daemon = Daemon::start("spill = 'spill'")?;
    let (mut tenant, mut rng) = (Tenant::connect(daemon.client())?, Rng::with_seed(1));
    for slab in 0..4 {
        assert!(tenant.control.lease(slab)?);
    }
    (0..20).try_for_each(|_| exchange(&mut tenant, &mut rng, 4))?;
    // No machine has that much to spare.
    for (reserve, spilled) in [("1P", 4 * SLAB), ("0", 0)] {
        daemon
            .home
            .configure(&format!("spill = 'spill'\nreserve = '{reserve}'"))?;
        daemon.reload()?;
        until("the slabs to move", || {
            exchange(&mut tenant, &mut rng, 4)?;
            Ok(tenant.control.ping()?.spilled_bytes == spilled)
        })?;
        (0..5).try_for_each(|_| exchange(&mut tenant, &mut rng, 4))?;
        assert_eq!(tenant.control.lease(9)?, spilled == 0);
    }
    Ok(())
}

#[test]
fn replies_that_fill_the_socket_arrive_whole() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    let frames: Vec<_> = (0..128)
        .map(|it| Address {
            slab: 0,
            row: it % 2,
        })
        .collect();
    let expected = [[1; PAGE_SIZE], [0; PAGE_SIZE]].concat().repeat(64);
    for id in 0..64 {
        let request = Data::request_for(Op::Read, id, &frames);
        tenant.data.0.get_mut().write_all(&request)?;
    }
    // The client that does not read holds no lock that a lease needs.
    until("the socket to fill", || {
        Ok(daemon.status()?.pages_read >= 256)
    })?;
    assert!(tenant.control.lease(1)?);
    for id in 0..64 {
        let (reply, pages) = tenant.data.whole_reply()?;
        assert!(reply.id == id && pages == expected);
    }
    Ok(())
}

#[test]
fn a_quota_covers_all_of_a_machines_devices() -> Result<()> {
    let daemon = Daemon::start("quota = '512K'")?;
    let mut first = daemon.tenant(1)?;
    assert_eq!(first.control.ping()?.offer_bytes, SLAB);
    let mut sibling = daemon.client();
    sibling.hello.identity.machine = first.client.hello.identity.machine;
    sibling.hello.identity.device = 1;
    let mut sibling = Tenant::settle(sibling, 2)?;
    assert!(!first.control.lease(1)? && !sibling.control.lease(1)?);
    let mut other = daemon.tenant(3)?;

    daemon.home.configure("quota = '256K'")?;
    daemon.reload()?;
    assert_eq!(first.control.ping()?.wanted_bytes, SLAB);
    assert_eq!(other.control.ping()?.wanted_bytes, 0);
    first.has(1)
}
