// SPDX-License-Identifier: MIT OR GPL-2.0

//! Epochs, reboots, clones and silence.

use crate::harness::{hang_up, refusal, until, Daemon, Tenant, SLAB};
use anyhow::Result;
use rmp_peers::{Client, Data};
use rmp_proto::data::{Address, Op, Status};
use rmp_proto::handshake::{Channel, Verdict, MAX_QUEUES};
use rmp_proto::{MAX_SLAB_PAGES, MIN_SLAB_PAGES, PAGE_SIZE};

#[test]
fn an_epoch_takes_so_many_queues_which_end_with_it_and_not_it_with_them() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    assert_eq!(tenant.data.write(0, 3, 0x51)?, Status::Done);
    let queues = (0..MAX_QUEUES).map(|_| tenant.client.data(Channel::Queue));
    let mut queues = queues.collect::<Result<Vec<_>>>()?;
    assert!(tenant.client.data(Channel::Queue).is_err());
    for queue in &mut queues {
        assert_eq!(queue.read(0, 3)?, Ok(0x51));
    }
    queues[0].send(&[0xff; 8])?;
    assert!(queues[0].read(0, 3).is_err());
    assert_eq!(
        (tenant.data.read(0, 3)?, queues[1].read(0, 3)?),
        (Ok(0x51), Ok(0x51))
    );
    drop(tenant);
    until("the epoch to end", || Ok(queues[1].read(0, 3).is_err()))
}

#[test]
fn a_write_of_an_old_epoch_never_lands_in_a_new_one() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut tenant = daemon.tenant(1)?;
    for pages in [1, 32].repeat(10) {
        let frames: Vec<_> = (0..pages)
            .rev()
            .map(|row| Address { slab: 0, row })
            .collect();
        let late = [
            Data::request_for(Op::Write, 0, &frames),
            vec![0xdd; frames.len() * PAGE_SIZE],
        ]
        .concat();
        // Whole writes are queued in the socket, and the last one is held back in its last page.
        let (early, rest) = late.split_at(late.len() - 100);
        tenant.data.send(&[&late.repeat(8), early].concat())?;
        let next = Tenant::connect(tenant.client.clone())?;
        let mut old = std::mem::replace(&mut tenant, next);
        assert!(tenant.control.resumed);
        assert_eq!(tenant.data.write(0, 0, 2)?, Status::Done);
        let _ = old.data.send(&[rest, &late].concat());
        hang_up(old.data.0.get_ref())?;
        hang_up(&old.control.socket)?;
        tenant.has(2)?;
    }
    Ok(())
}

#[test]
fn a_stale_connection_is_refused_and_ends_nothing() -> Result<()> {
    let daemon = Daemon::start("")?;
    let mut client = daemon.client();
    assert_eq!(
        refusal(client.data(Channel::Bulk)),
        Some(Verdict::StaleEpoch)
    );
    // This one counts on no session, so it would free everything.
    let overtaken = client.begin(Channel::Control)?;
    client.hello.epoch = 5;
    let mut tenant = Tenant::settle(client.clone(), 1)?;
    assert_eq!(refusal(client.finish(overtaken)), Some(Verdict::StaleEpoch));

    let current = tenant.client.hello;
    client.secret = tenant.client.secret;
    for (channel, epoch, session) in [
        (Channel::Control, current.epoch, current.session),
        (Channel::Control, current.epoch - 1, current.session),
        (Channel::Fault, current.epoch - 1, current.session),
        (Channel::Fault, current.epoch + 1, current.session),
        (Channel::Fault, current.epoch, !current.session),
        // The epoch has one already.
        (Channel::Bulk, current.epoch, current.session),
    ] {
        (client.hello.epoch, client.hello.session) = (epoch, session);
        assert_eq!(refusal(client.data(channel)), Some(Verdict::StaleEpoch));
    }
    tenant.has(1)
}

#[test]
fn a_donor_that_was_given_up_without_a_goodbye_can_be_added_again() -> Result<()> {
    let daemon = Daemon::start("")?;
    let fresh = daemon.client();
    let mut tenant = Tenant::settle(fresh.clone(), 1)?;
    tenant.reconnect()?;
    let mut again = Tenant::connect(fresh)?;
    assert_ne!(
        again.control.welcome.session,
        tenant.control.welcome.session
    );
    assert_eq!(again.data.read(0, 0)?, Err(Status::NoSuchFrame));
    assert_eq!(daemon.status()?.lent_bytes, 0);
    Ok(())
}

#[test]
fn slab_sizes_have_limits_and_cannot_change() -> Result<()> {
    let daemon = Daemon::start("")?;
    let (least, most) = (MIN_SLAB_PAGES, MAX_SLAB_PAGES);
    for pages in [0, least / 2, least + 1, 2 * most, u32::MAX, least, most] {
        let mut client = daemon.client();
        client.hello.slab_pages = pages;
        let expected = (pages != least && pages != most).then_some(Verdict::BadSlabSize);
        assert_eq!(refusal(client.connect()), expected, "{pages}");
    }
    let mut tenant = daemon.tenant(1)?;
    let mut changed = tenant.client.clone();
    changed.hello.slab_pages *= 2;
    assert_eq!(refusal(changed.connect()), Some(Verdict::BadSlabSize));
    tenant.has(1)
}

/// The same device of the same machine, created anew.
pub fn namesake(tenant: &Tenant) -> Client {
    let mut client = tenant.client.clone();
    client.hello.identity.incarnation[0] ^= 1;
    (client.hello.epoch, client.hello.session, client.secret) = (0, 0, None);
    client
}

#[test]
fn a_reboot_frees_the_old_memory_and_a_perfect_clone_that_answers_keeps_its_own() -> Result<()> {
    let daemon = Daemon::start("forget-after = '6s'")?;
    // The original would be due first.
    let mut original = daemon.tenant(1)?;
    let mut clone = Tenant::settle(namesake(&original), 2)?;
    // Its connections stay open, as after a power cut.
    let mut crashed = daemon.tenant(3)?;
    let mut rebooted = Tenant::settle(namesake(&crashed), 4)?;
    until("the old memory to be freed", || {
        original.has(1)?;
        clone.has(2)?;
        rebooted.has(4)?;
        Ok(daemon.home.log().contains("freed 256 KiB"))
    })?;
    assert!(daemon
        .home
        .log()
        .contains("client 3 (\"test\", rmp0), which has started afresh"));
    assert_eq!(daemon.status()?.lent_bytes, 3 * SLAB);
    crashed.reconnect()?;
    assert!(!crashed.control.resumed);
    Ok(())
}

#[test]
fn a_silent_client_is_spilled_first_and_freed_later() -> Result<()> {
    let daemon = Daemon::start("spill = 'spill'\nforget-after = '6s'")?;
    let (mut gone, mut away, mut live) = (daemon.tenant(1)?, daemon.tenant(2)?, daemon.tenant(3)?);
    until("the silent clients to be spilled", || {
        assert_eq!(live.control.ping()?.spilled_bytes, 0);
        Ok(daemon.status()?.spilled_bytes == 2 * SLAB)
    })?;
    away.reconnect()?;
    assert!(away.control.resumed);
    until("the one that stays silent to be freed", || {
        away.has(2)?;
        live.has(3)?;
        Ok(daemon.status()?.lent_bytes == 2 * SLAB)
    })?;
    daemon.await_log("silent for too long")?;
    gone.reconnect()?;
    assert!(!gone.control.resumed);
    Ok(())
}
