// SPDX-License-Identifier: MIT OR GPL-2.0

//! A control connection. Pings are answered at once, and the rest in order by a second thread.

use crate::donor::Donor;
use crate::memory::slab::Slab;
use crate::session::{Epoch, Session};
use rmp_crypto::Hmac;
use rmp_proto::control::{Signer, Stopping, ToClient, ToDonor, Vitals, FRAME_SIZE, KEEP_SPAN};
use rmp_proto::{data::SCRATCH_SLAB, handshake::Features, rdma};
use std::io::{self, BufReader, ErrorKind, Read};
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

/// A client that sends no ping for this long is cut off. It keeps its slabs.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);
/// How long a client may leave messages unread. Threads that serve all clients send them too.
const SEND_LIMIT: Duration = Duration::from_secs(2);
/// Orders that may wait, after which the connection is not read until some are done.
const MOST_ORDERS: usize = 1024;

/// Returns `Ok` only if the client has said goodbye.
pub fn serve(
    donor: &Donor,
    session: &Session,
    epoch: &Epoch,
    socket: &TcpStream,
) -> io::Result<()> {
    log!("{session} is connected from {}", socket.peer_addr()?);
    socket.set_read_timeout(Some(SILENCE_LIMIT))?;
    socket.set_write_timeout(Some(SEND_LIMIT))?;
    let (mut input, mut signer) = (BufReader::new(socket), Signer::<ToDonor>::new(epoch.key));
    std::thread::scope(|scope| {
        let (orders, queue) = mpsc::sync_channel(MOST_ORDERS);
        let obey_all = move || {
            queue
                .iter()
                .take_while(|_| !epoch.is_cut())
                .for_each(|order| obey(donor, session, epoch, order))
        };
        crate::thread("orders").spawn_scoped(scope, obey_all)?;
        loop {
            let mut frame = [0; FRAME_SIZE];
            input
                .read_exact(&mut frame)
                .map_err(|error| match error.kind() {
                    ErrorKind::WouldBlock => io::Error::other("it has gone silent"),
                    ErrorKind::UnexpectedEof => io::Error::other("it has hung up"),
                    _ => error,
                })?;
            let message = signer.open::<Hmac>(&frame).map_err(io::Error::other)?;
            session.hear();
            match message {
                ToDonor::Goodbye => return Ok(()),
                ToDonor::Ping { token } => epoch.send(&ToClient::Pong {
                    vitals: vitals(donor, session, epoch),
                    token,
                    load: donor.load(session),
                }),
                ToDonor::Rdma { .. } if !donor.settings().rdma => {
                    return Err(io::Error::other("it asks for RDMA, which is off"))
                }
                ToDonor::Rdma {
                    message: rdma::ToDonor::Unmapped { serial },
                } => epoch.remote.confirm(serial),
                order => orders
                    .send(order)
                    .map_err(|_| ErrorKind::ConnectionAborted)?,
            }
        }
    })
}

fn vitals(donor: &Donor, session: &Session, epoch: &Epoch) -> Vitals {
    if !epoch.features.has(Features::VITALS) {
        return Vitals::default();
    }
    let time_left = donor.time_left();
    Vitals {
        spill: donor.ledger().spill,
        resends: epoch.resends(),
        stopping: time_left.map_or(Stopping::No, |_| Stopping::Yes),
        stops_in_ms: time_left.map_or(0, |left| left.as_millis().try_into().unwrap_or(u32::MAX)),
        namesakes: donor.count_namesakes(session),
    }
}

fn obey(donor: &Donor, session: &Session, epoch: &Epoch, order: ToDonor) {
    let release = |id: u32| {
        if let Some(slab) = session.remove_slab(id) {
            epoch.remote.unmap(epoch, id);
            slab.free();
        }
    };
    match order {
        ToDonor::Lease { slab } => {
            let granted = session.slab(slab).is_some() || lease(donor, session, epoch, slab);
            epoch.send(&ToClient::Leased {
                slab,
                granted,
                load: donor.load(session),
            });
        }
        ToDonor::Release { slab } => release(slab),
        ToDonor::Announce { frames } => {
            crate::memory::spill::read_ahead::announce(donor, session, &frames)
        }
        ToDonor::Keep { first, bits } => {
            let unwanted = (0..KEEP_SPAN)
                .filter(|offset| bits[*offset as usize / 8] & (1 << (offset % 8)) == 0);
            unwanted
                .filter_map(|offset| first.checked_add(offset))
                .for_each(release);
        }
        ToDonor::Rdma {
            message: rdma::ToDonor::Invite,
        } => epoch.remote.invite(epoch, donor.rdma_port.load(Relaxed)),
        ToDonor::Rdma {
            message: rdma::ToDonor::Connected,
        } => epoch.remote.map_all(epoch, session),
        ToDonor::Ping { .. } | ToDonor::Goodbye | ToDonor::Rdma { .. } => {}
    }
}

fn lease(donor: &Donor, session: &Session, epoch: &Epoch, id: u32) -> bool {
    if id == SCRATCH_SLAB || donor.load(session).offer_bytes < session.slab_bytes() {
        return false;
    }
    let slab = Slab::lease(
        &donor.ledger,
        session.slab_bytes(),
        donor.meter.clock.load(Relaxed),
    );
    let slab = slab.inspect_err(|error| log!("cannot pin a slab for {session}: {error}; check the memlock limit and vm.max_map_count"));
    let Ok(Some(slab)) = slab else {
        return false;
    };
    session.add_slab(id, slab);
    epoch.remote.map(session, id);
    true
}
