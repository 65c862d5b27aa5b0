// SPDX-License-Identifier: MIT OR GPL-2.0

//! `verbs-check DONOR KEY`: shows that a donor's remote keys open what they should and no more.

use anyhow::{bail, ensure, Context, Result};
use rmp_crypto::Hmac;
use rmp_peers::{bytes_of, key_from, Client, Session};
use rmp_proto::control::ToDonor;
use rmp_proto::handshake::{Channel, MAX_QUEUES};
use rmp_proto::rdma::{self, Pass, QueuePass};
use rmp_proto::{Key, Wire, PAGE_SIZE};
use rmp_verbs::{Direction, Domain, Manager, Memory, QueuePair, Region};
use std::cell::UnsafeCell;
use std::net::SocketAddr;
use std::sync::Arc;

#[repr(align(4096))]
struct Page(UnsafeCell<[u8; PAGE_SIZE]>);

// SAFETY: Only the adapter touches it.
unsafe impl Sync for Page {}

// SAFETY: It stays in its `Arc`, and no reference to the bytes is made.
unsafe impl Memory for Page {
    fn bytes(&self) -> *mut [u8] {
        self.0.get()
    }
}

/// A client with slab 0, and a queue pair.
struct Peer {
    client: Client,
    session: Session,
    pair: QueuePair,
    page: Region,
    key: u32,
    invitation: (rdma::Nonce, SocketAddr),
}

fn connect(donor: SocketAddr, pass: &impl Wire) -> Result<(QueuePair, Region)> {
    let manager = Manager::new()?;
    let id = manager.resolve(donor)?;
    let domain = Domain::new(&id)?;
    let pair = QueuePair::connect(&id, &domain, &bytes_of(pass))?;
    Ok((
        pair,
        Region::new(&domain, Arc::new(Page([7; PAGE_SIZE].into())))?,
    ))
}

/// Returns the nonce, and where to connect.
fn invitation(session: &mut Session) -> Result<(rdma::Nonce, SocketAddr)> {
    session.tell(ToDonor::Rdma {
        message: rdma::ToDonor::Invite,
    })?;
    ensure!(session.lease(0)?);
    match session.rdma.pop() {
        Some(rdma::ToClient::Invitation { nonce, port }) => {
            let donor = session.socket.peer_addr()?;
            ensure!(
                port != donor.port(),
                "an iWARP adapter would take the TCP port"
            );
            Ok((nonce, SocketAddr::new(donor.ip(), port)))
        }
        other => bail!("the donor answered {other:?}"),
    }
}

/// The donor registers and deregisters in the background.
fn soon<T>(otherwise: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    for _ in 0..1000 {
        if let Some(found) = look()? {
            return Ok(found);
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    bail!("{otherwise}")
}

impl Peer {
    fn new(donor: SocketAddr, key: Key) -> Result<Self> {
        let mut client = Client::new(donor, key)?;
        let mut session = client.connect()?;
        let (nonce, donor) = invitation(&mut session)?;
        let (pair, page) = connect(
            donor,
            &Pass::new::<Hmac>(&session.key, nonce, Channel::Bulk),
        )?;
        session.tell(ToDonor::Rdma {
            message: rdma::ToDonor::Connected,
        })?;
        let key = soon("no key came", || {
            session.ping()?;
            Ok(match session.rdma.pop() {
                Some(rdma::ToClient::Map { slab: 0, key }) => Some(key),
                _ => None,
            })
        })?;
        let mut peer = Self {
            client,
            session,
            pair,
            page,
            key,
            invitation: (nonce, donor),
        };
        peer.write(key, 1).context("its own key fails")?;
        Ok(peer)
    }

    fn write(&mut self, key: u32, row: u64) -> std::io::Result<()> {
        self.pair
            .transfer(Direction::Write, &self.page, key, row * PAGE_SIZE as u64)
    }
}

/// A shard's pair shares the keys, and comes and goes without harm to the others.
fn check_shards_pairs(peer: &mut Peer) -> Result<()> {
    let ((nonce, donor), key) = (peer.invitation, peer.key);
    let pass = |place, serial| QueuePass::new::<Hmac>(&peer.session.key, nonce, place, serial);
    let read =
        |(pair, page): &mut (QueuePair, Region), key| pair.transfer(Direction::Read, page, key, 0);
    let mut first = connect(donor, &pass(0, 1))?;
    read(&mut first, key)?;
    let changed = QueuePass {
        serial: 2,
        ..pass(0, 1)
    };
    for bad in [pass(0, 1), changed, pass(MAX_QUEUES as u8, 1)] {
        ensure!(connect(donor, &bad).is_err());
    }
    let mut second = connect(donor, &pass(0, 2))?;
    ensure!(read(&mut first, key).is_err());
    read(&mut second, key)?;
    println!("a shard's pass is good once, and its pair replaces the last");

    ensure!(read(&mut second, !key).is_err());
    drop((first, second));
    read(&mut connect(donor, &pass(0, 3))?, key)?;
    peer.write(key, 1)?;
    println!("a shard's pair ends alone");
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().collect();
    let [_, donor, key] = &arguments[..] else {
        bail!("usage: verbs-check DONOR KEY")
    };
    let (donor, key) = (donor.parse()?, key_from(key, None)?);
    let (mut owner, mut other) = (Peer::new(donor, key)?, Peer::new(donor, key)?);
    let mut data = owner.client.data(Channel::Fault)?;
    ensure!(data.read(0, 1)? == Ok(7));
    println!("its own key opens its slab");

    check_shards_pairs(&mut owner)?;

    ensure!(other.write(owner.key, 2).is_err() && data.read(0, 2)? == Ok(0));
    println!("another client's key fails");

    owner.session.tell(ToDonor::Release { slab: 0 })?;
    owner.session.lease(1)?;
    soon("the key still works", || {
        Ok(owner.write(owner.key, 2).err())
    })?;
    println!("the key of a slab that was given back fails");

    let mut old = Peer::new(donor, key)?;
    let mut session = old.client.connect()?;
    // Closing this would end the epoch, which the last check needs.
    let mut new_data = old.client.data(Channel::Fault)?;
    ensure!(old.write(old.key, 2).is_err() && new_data.read(0, 2)? == Ok(0));
    println!("a queue pair of an old epoch fails");

    let (nonce, donor) = invitation(&mut session)?;
    let forged = Pass::new::<Hmac>(&[0; 32], nonce, Channel::Bulk);
    ensure!(connect(donor, &forged).is_err());
    println!("a pass without the session's key is rejected");
    [owner.session, other.session, session]
        .iter_mut()
        .try_for_each(|session| session.tell(ToDonor::Goodbye))
}
