// SPDX-License-Identifier: MIT OR GPL-2.0

//! The port on which the daemon listens for RDMA. Each invitation names it.
//!
//! An iWARP adapter takes the TCP connections to the port that RDMA listens on, so that must be
//! neither the daemon's TCP port nor any other program's.

use crate::limits::PORT_ATTEMPTS;
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

/// A port that TCP gives to no one else while this lives.
pub struct Port {
    pub address: SocketAddr,
    _reservation: Socket,
}

impl Port {
    fn reserve(mut address: SocketAddr) -> io::Result<Self> {
        address.set_port(0);
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.bind(&address.into())?;
        // A software iWARP adapter binds a socket of its own to the port.
        socket.set_reuse_address(true)?;
        let address = socket.local_addr()?.as_socket();
        Ok(Self {
            address: address.ok_or(ErrorKind::InvalidData)?,
            _reservation: socket,
        })
    }

    /// Finds a port of this address that is free for TCP, and on which `listen` succeeds.
    pub fn find<T>(
        address: SocketAddr,
        mut listen: impl FnMut(SocketAddr) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        // They are kept so that none is drawn twice.
        let mut taken = Vec::new();
        loop {
            let port = Self::reserve(address)?;
            match listen(port.address) {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse && taken.len() < PORT_ATTEMPTS =>
                {
                    taken.push(port)
                }
                listener => return Ok((port, listener?)),
            }
        }
    }
}

#[test]
fn the_port_is_not_tcps_and_is_kept_from_it() {
    let tcp = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut tried = vec![tcp.local_addr().unwrap()];
    let (port, ()) = Port::find(tried[0], |address| {
        assert!(!tried.contains(&address) && address.ip() == tried[0].ip());
        tried.push(address);
        (tried.len() > 3)
            .then_some(())
            .ok_or(ErrorKind::AddrInUse.into())
    })
    .unwrap();
    assert_eq!(port.address, tried[3]);
    let other = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let refusal = other.bind(&port.address.into()).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::AddrInUse);
    assert!(Port::find(tried[0], |_| Err::<(), _>(ErrorKind::AddrInUse.into())).is_err());
}
