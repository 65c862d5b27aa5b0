// SPDX-License-Identifier: MIT OR GPL-2.0

//! Prometheus metrics, over HTTP.

use crate::{donor::Donor, Port};
use anyhow::Result;
use rmp_admin::donor::{SpillDisk, Status};
use rmp_admin::metrics::Exposition;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

const TIME_LIMIT: Duration = Duration::from_secs(1);

pub fn start(donor: &Arc<Donor>) -> Result<Option<Port>> {
    let Some(address) = donor.settings().metrics else {
        return Ok(None);
    };
    let listener = TcpListener::bind(address).map_err(|error| {
        let cause = format!("cannot serve metrics on {address}: {error}; choose another address");
        donor.settings().source.blame("metrics", cause)
    })?;
    log!(Operator: "serving metrics on {}", listener.local_addr()?);
    let port = Port::of(&listener)?;
    crate::spawn("metrics", donor, move |donor| loop {
        if listener
            .accept()
            .and_then(|(socket, _)| answer(donor, &socket))
            .is_err()
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    })?;
    Ok(Some(port))
}

/// Every request gets the same answer, so none needs parsing.
fn answer(donor: &Donor, mut socket: &TcpStream) -> io::Result<()> {
    socket.set_read_timeout(Some(TIME_LIMIT))?;
    socket.set_write_timeout(Some(TIME_LIMIT))?;
    if socket.read(&mut [0; 8192])? == 0 {
        return Ok(());
    }
    let body = render(&donor.status());
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    socket.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
}

fn render(status: &Status) -> String {
    let mut out = Exposition::default();
    let (help, labels) = (
        "Always 1, with its version.",
        [("version", &*status.version)],
    );
    out.add("rmp_donor_build_info", help, &labels, 1.0);
    let connected = status
        .clients
        .iter()
        .filter(|client| client.connected)
        .count();
    for (name, help, value) in [
        (
            "memory_bytes",
            "The most that it lends.",
            status.memory_bytes,
        ),
        (
            "lent_bytes",
            "What it has lent, in memory and spilled.",
            status.lent_bytes,
        ),
        (
            "spilled_bytes",
            "What it has moved to its own disk.",
            status.spilled_bytes,
        ),
        (
            "spill_disk_failing",
            "Whether its spill disk answers with errors.",
            (status.spill_disk == SpillDisk::Failing).into(),
        ),
        (
            "spill_disk_hung",
            "Whether its spill disk does not answer.",
            (status.spill_disk == SpillDisk::Hung).into(),
        ),
        (
            "offer_bytes",
            "What more it would lend now.",
            status.offer_bytes,
        ),
        (
            "wanted_bytes",
            "What it is asking clients to give back.",
            status.wanted_bytes,
        ),
        (
            "draining",
            "Whether it wants everything back.",
            status.draining.into(),
        ),
        (
            "connected_clients",
            "Client devices that are connected.",
            connected as u64,
        ),
        (
            "absent_clients",
            "Client devices that hold a session and are not connected.",
            (status.clients.len() - connected) as u64,
        ),
        (
            "read_pages_total",
            "Pages sent over TCP.",
            status.pages_read,
        ),
        (
            "written_pages_total",
            "Pages received over TCP.",
            status.pages_written,
        ),
        (
            "read_ahead_pages_total",
            "Announced pages brought up from spill files.",
            status.pages_read_ahead,
        ),
        (
            "refused_connections_total",
            "Connections turned away.",
            status.refused_connections,
        ),
    ] {
        out.add(&format!("rmp_donor_{name}"), help, &[], value as f64);
    }
    for client in &status.clients {
        let labels = [
            ("client", &*client.name),
            ("device", &format!("rmp{}", client.device)),
            ("session", &client.number.to_string()),
        ];
        out.add(
            "rmp_donor_client_lent_bytes",
            "What it has lent to one client device.",
            &labels,
            client.lent_bytes as f64,
        );
    }
    out.to_string()
}
