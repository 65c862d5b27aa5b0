// SPDX-License-Identifier: MIT OR GPL-2.0

//! A control connection. Pings are answered at once, and the rest in order by a second thread.

use crate::donor::Donor;
use crate::limits::{CONTROL_SEND_LIMIT, MOST_ORDERS};
use crate::memory::spill::read_ahead;
use crate::session::Connection;
use rmp_proto::control::{ToDonor, FRAME_SIZE};
use rmp_proto::rdma::ToDonor::{Connected, Invite, Unmapped};
use rmp_session::limits::SILENCE_LIMIT;
use std::io::{self, BufReader, ErrorKind, Read};
use std::net::TcpStream;
use std::sync::{atomic::Ordering::Relaxed, mpsc};

/// Returns `Ok` only if the client has said goodbye.
pub fn serve(donor: &Donor, connection: &Connection, socket: &TcpStream) -> io::Result<()> {
    let Connection { session, epoch, .. } = connection;
    log!("{session} is connected from {}", socket.peer_addr()?);
    socket.set_read_timeout(Some(SILENCE_LIMIT))?;
    socket.set_write_timeout(Some(CONTROL_SEND_LIMIT))?;
    let mut input = BufReader::new(socket);
    std::thread::scope(|scope| {
        let (orders, queue) = mpsc::sync_channel(MOST_ORDERS);
        crate::thread("orders").spawn_scoped(scope, move || {
            for order in queue.iter().take_while(|_| !epoch.is_cut()) {
                match order {
                    ToDonor::Announce { frames } => read_ahead::announce(donor, session, &frames),
                    ToDonor::Rdma { message: Invite } => {
                        epoch.remote.invite(epoch, donor.rdma_port.load(Relaxed))
                    }
                    ToDonor::Rdma { message: Connected } => epoch.remote.map_all(epoch, session),
                    order => connection.obey(donor, order),
                }
            }
        })?;
        loop {
            let mut frame = [0; FRAME_SIZE];
            let received = input.read_exact(&mut frame);
            received.map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => io::Error::other("it has gone silent"),
                ErrorKind::UnexpectedEof => io::Error::other("it has hung up"),
                _ => error,
            })?;
            match connection.hear(donor, &frame)? {
                None => {}
                Some(ToDonor::Goodbye) => return Ok(()),
                Some(ToDonor::Rdma { .. }) if !donor.settings().rdma => {
                    return Err(io::Error::other("it asks for RDMA, which is off"))
                }
                Some(ToDonor::Rdma {
                    message: Unmapped { serial },
                }) => epoch.remote.confirm(serial),
                Some(order) => (orders.send(order)).map_err(|_| ErrorKind::ConnectionAborted)?,
            }
        }
    })
}
