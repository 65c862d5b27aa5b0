// SPDX-License-Identifier: MIT OR GPL-2.0

//! The two versions of the protocol, and the features of the second.

use crate::harness::{refusal, until, Daemon, Tenant, KEY, SLAB};
use anyhow::Result;
use rmp_peers::{bytes_of, Client, Data, Liar, Lie};
use rmp_proto::control::{ToDonor, Vitals};
use rmp_proto::data::{Address, Op, Status, SCRATCH_PAGES, SCRATCH_SLAB};
use rmp_proto::handshake::{Channel, Features, Hello, Terms, Verdict, Version};
use rmp_proto::PAGE_SIZE;
use std::io::{Read, Write};

#[test]
fn a_session_goes_from_one_version_to_the_other_with_its_pages() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut client = daemon.client();
    client.version = Version::First;
    let mut tenant = Tenant::settle(client, 1)?;
    for (version, features, probe) in [
        (Version::Second, Features::ALL, Status::Done),
        (Version::First, Features::default(), Status::NoSuchFrame),
    ] {
        tenant.client.version = version;
        tenant.reconnect()?;
        assert_eq!(tenant.control.features, features);
        assert_eq!(tenant.data.write(SCRATCH_SLAB, 0, 2)?, probe);
        tenant.has(1)?;
    }
    assert_eq!(tenant.control.vitals()?, Vitals::default());
    Ok(())
}

#[test]
fn only_features_that_both_name_apply_and_unknown_terms_are_ignored() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut client = daemon.client();
    client.terms = Terms {
        features: Features {
            bits: !Features::ALL.bits | Features::VITALS.bits,
        },
        parameters: [0xff; 56],
    };
    let mut tenant = Tenant::settle(client, 1)?;
    assert_eq!(tenant.control.features, Features::VITALS);
    assert_eq!(tenant.data.read(SCRATCH_SLAB, 0)?, Err(Status::NoSuchFrame));
    tenant.has(1)
}

#[test]
fn terms_that_are_changed_on_the_way_fail_the_proof() -> Result<()> {
    let daemon = Daemon::start("")?;
    let client = daemon.client();
    let changes: [fn(&mut [Terms; 2]); 4] = [
        |[client, _]| client.features = Features::PROBES,
        |[client, _]| client.parameters[55] = 1,
        |[_, donor]| donor.features = Features::default(),
        |[_, donor]| donor.parameters[0] = 1,
    ];
    for change in changes {
        let opening = client.begin_with(Channel::Control, change)?;
        assert_eq!(refusal(client.finish(opening)), Some(Verdict::WrongKey));
    }
    assert!(daemon.status()?.clients.is_empty());
    Ok(())
}

#[test]
fn a_client_that_has_fallen_back_is_told_the_later_version_without_fuss() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut client = daemon.client();
    let (mut socket, mut answer) = (client.dial()?, Vec::new());
    socket.write_all(client.hello.open(Version::First, &mut [0; Hello::OPENING]))?;
    socket.read_to_end(&mut answer)?;
    assert_eq!(answer, bytes_of(&Version::Second.preamble()));
    Tenant::settle(client, 1)?.has(1)?;
    daemon.await_log("is connected")?;
    assert_eq!(daemon.status()?.refused_connections, 0);
    assert!(!daemon.home.log().contains("turned away"));
    Ok(())
}

/// Writes all scratch frames on one connection, and reads them on the other.
fn probe(client: &Client) -> Result<[Data; 2]> {
    let mut both = [client.data(Channel::Bulk)?, client.data(Channel::Fault)?];
    let slab = SCRATCH_SLAB;
    let frames: Vec<_> = (0..SCRATCH_PAGES)
        .map(|row| Address { slab, row })
        .collect();
    for writer in 0..2 {
        let mut pages = vec![0; frames.len() * PAGE_SIZE];
        fastrand::fill(&mut pages);
        both[writer].send(&[Data::request_for(Op::Write, 7, &frames), pages.clone()].concat())?;
        let (reply, _) = both[writer].whole_reply()?;
        assert_eq!((reply.id, reply.status), (7, Status::Done));
        both[1 - writer].send(&Data::request_for(Op::Read, 8, &frames))?;
        assert!(both[1 - writer].whole_reply()?.1 == pages);
    }
    Ok(both)
}

#[test]
fn the_scratch_slab_is_private_and_is_never_lent_counted_or_released() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (mut client, mut other) = (daemon.client(), Tenant::connect(daemon.client())?);
    let mut control = client.connect()?;
    control.tell(ToDonor::Release { slab: SCRATCH_SLAB })?;
    assert!(!control.lease(SCRATCH_SLAB)?);
    let [mut data, _faults] = probe(&client)?;
    assert_eq!(other.data.read(SCRATCH_SLAB, 0)?, Ok(0));
    for row in [SCRATCH_PAGES, u32::MAX] {
        assert_eq!(data.write(SCRATCH_SLAB, row, 1)?, Status::NoSuchFrame);
    }
    let status = daemon.status()?;
    assert_eq!((status.lent_bytes, status.offer_bytes), (0, 16 * SLAB));
    assert_eq!((status.pages_read, status.pages_written), (0, 0));
    Ok(())
}

#[test]
fn a_heartbeat_counts_the_segments_that_were_sent_again_in_its_epoch() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    let deaf = socket2::SockRef::from(tenant.data.0.get_ref());
    // A filter of one instruction, which drops every packet for this socket.
    let drop_all = socket2::SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    deaf.attach_filter(&[drop_all])?;
    tenant.data.send(&Data::request(Op::Read, 0, 0))?;
    until("retransmissions", || {
        Ok(tenant.control.vitals()?.resends.all >= 3)
    })?;
    tenant.reconnect()?;
    assert!(tenant.control.vitals()?.resends.all < 3);
    Ok(())
}

#[test]
fn the_liar_is_truthful_about_the_scratch_slab_alone() -> Result<()> {
    for lie in Lie::ALL {
        let liar = Liar::start("127.0.0.1", KEY, lie)?;
        let mut client = Client::new(liar.address, KEY)?;
        let _control = client.connect()?;
        let [mut data, _faults] = probe(&client)?;
        if lie == Lie::WrongPages {
            assert_eq!((liar.told(), data.read(0, 0)?), (0, Ok(0xA5)));
        }
    }
    Ok(())
}
