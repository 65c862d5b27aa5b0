// SPDX-License-Identifier: MIT OR GPL-2.0

//! The priority and the DSCP of replies.

use crate::harness::{Daemon, KEY};
use anyhow::{Context, Result};
use rmp_peers::Client;
use rmp_proto::handshake::Channel;
use std::net::{SocketAddr, TcpListener, TcpStream};

/// Fails unless the daemon's end of a connection is marked so.
fn check(daemon: &Daemon, socket: &TcpStream, dscp: u8, priority: u8) -> Result<()> {
    let (lines, address) = (daemon.connections()?, socket.local_addr()?);
    let port = format!(":{} ", address.port());
    let line = lines.iter().find(|line| line.contains(&port));
    let field = |name: &str| {
        let mut words = line?.split_whitespace();
        let value = words.find_map(|word| word.strip_prefix(name))?;
        u8::from_str_radix(value.trim_start_matches("0x"), 16).ok()
    };
    let byte = field(if address.is_ipv4() { "tos:" } else { "tclass:" });
    // Without a class from a cgroup, that field has the priority.
    let marks = byte.zip(field("class_id:")).context("ss shows no marks")?;
    assert_eq!((marks.0 >> 2, marks.1), (dscp, priority), "{line:?}");
    Ok(())
}

#[test]
fn replies_have_their_connections_dscp_and_all_but_bulk_have_priority() -> Result<()> {
    for (listen, call) in [
        ("127.0.0.1:0", "127.0.0.1"),
        ("[::1]:0", "::1"),
        ("[::ffff:127.0.0.1]:0", "127.0.0.1"),
    ] {
        if listen.starts_with('[') && TcpListener::bind(listen).is_err() {
            println!("this machine cannot listen on {listen}");
            continue;
        }
        let daemon = Daemon::start(&format!("listen = '{listen}'"))?;
        let address = SocketAddr::new(call.parse()?, daemon.address.port());
        let mut client = Client::new(address, KEY)?;
        // Left to itself, the kernel gives 46 the priority 4, 10 gets 2, and 4 gets 6.
        for [control, fault, bulk] in [[46, 10, 4], [0, 63, 0]] {
            client.dscp = control;
            let session = client.connect()?;
            check(&daemon, &session.socket, control, 6)?;
            client.dscp = fault;
            let faults = client.data(Channel::Fault)?;
            check(&daemon, faults.0.get_ref(), fault, 6)?;
            client.dscp = bulk;
            check(&daemon, client.data(Channel::Bulk)?.0.get_ref(), bulk, 0)?;
        }
    }
    Ok(())
}
