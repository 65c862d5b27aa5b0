// SPDX-License-Identifier: MIT OR GPL-2.0

//! Prometheus metrics, over HTTP.
//!
//! Anyone may connect, so one thread takes one request at a time into one buffer. `tiny_http` would
//! give each connection a thread, and limits neither their number nor a request's length.

use crate::limits::{METRICS_LIMIT, METRICS_REQUEST_BYTES};
use crate::{donor::Donor, ListenGuard};
use anyhow::Result;
use rmp_admin::donor::{SpillDisk, Status};
use rmp_admin::metrics::Exposition;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub fn start(donor: &Arc<Donor>) -> Result<Option<ListenGuard>> {
    let Some(address) = donor.settings().metrics else {
        return Ok(None);
    };
    let listener = TcpListener::bind(address).map_err(|error| {
        let cause = format!("cannot serve metrics on {address}: {error}; choose another address");
        donor.settings().source.blame("metrics", cause)
    })?;
    log!(Operator: "serving metrics on {}", listener.local_addr()?);
    let port = ListenGuard::of(&listener)?;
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

/// A request's method. It reads the whole head if it can, as unread bytes would reset the connection.
fn method(mut socket: &TcpStream) -> Option<String> {
    let (mut head, mut length) = ([0; METRICS_REQUEST_BYTES], 0);
    let (deadline, mut method) = (Instant::now() + METRICS_LIMIT, None);
    // A time limit of zero is refused, which ends this.
    while let Ok(count @ 1..) = socket
        .set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))
        .and_then(|()| socket.read(&mut head[length..]))
    {
        length += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&head[..length]);
        method = request.method.map(String::from);
        if parsed != Ok(httparse::Status::Partial) {
            break;
        }
    }
    method
}

/// Every path has the metrics, as scrapers have been set up with any.
fn answer(donor: &Donor, mut socket: &TcpStream) -> io::Result<()> {
    let method = method(socket);
    let (status, body) = match method.as_deref() {
        Some("GET" | "HEAD") => ("200 OK", render(&donor.status())),
        Some(_) => ("405 Method Not Allowed", String::new()),
        None => ("400 Bad Request", String::new()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    if method.as_deref() == Some("GET") {
        response += &body;
    }
    socket.set_write_timeout(Some(METRICS_LIMIT))?;
    socket.write_all(response.as_bytes())
}

#[rustfmt::skip]
fn render(status: &Status) -> String {
    let mut out = Exposition::default();
    out.add("rmp_donor_build_info", "Always 1, with its version.", &[("version", &status.version)], 1.0);
    let connected = status.clients.iter().filter(|client| client.connected).count();
    for (name, help, value) in [
        ("memory_bytes", "The most that it lends.", status.memory_bytes),
        ("lent_bytes", "What it has lent, in memory and spilled.", status.lent_bytes),
        ("spilled_bytes", "What it has moved to its own disk.", status.spilled_bytes),
        ("spill_disk_failing", "Whether its spill disk answers with errors.", (status.spill_disk == SpillDisk::Failing).into()),
        ("spill_disk_hung", "Whether its spill disk does not answer.", (status.spill_disk == SpillDisk::Hung).into()),
        ("offer_bytes", "What more it would lend now.", status.offer_bytes),
        ("wanted_bytes", "What it is asking clients to give back.", status.wanted_bytes),
        ("draining", "Whether it wants everything back.", status.draining.into()),
        ("connected_clients", "Client devices that are connected.", connected as u64),
        ("absent_clients", "Client devices that hold a session and are not connected.", (status.clients.len() - connected) as u64),
        ("read_pages_total", "Pages sent over TCP.", status.pages_read),
        ("written_pages_total", "Pages received over TCP.", status.pages_written),
        ("read_ahead_pages_total", "Announced pages brought up from spill files.", status.pages_read_ahead),
        ("refused_connections_total", "Connections turned away.", status.refused_connections),
    ] {
        out.add(&format!("rmp_donor_{name}"), help, &[], value as f64);
    }
    for client in &status.clients {
        let labels = [
            ("client", &*client.name),
            ("device", &format!("rmp{}", client.device)),
            ("session", &client.number.to_string()),
        ];
        let help = "What it has lent to one client device.";
        out.add("rmp_donor_client_lent_bytes", help, &labels, client.lent_bytes as f64);
    }
    out.text()
}
