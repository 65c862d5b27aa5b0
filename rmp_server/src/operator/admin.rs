// SPDX-License-Identifier: MIT OR GPL-2.0

//! The local socket on which `rmpctl donor` reaches the daemon. Only its owner and root may use it.

use crate::donor::Donor;
use crate::limits::{ADMIN_LIMIT, ADMIN_REQUEST_BYTES};
use anyhow::{Context, Result};
use rmp_admin::donor::{socket_directory, Request, Status};
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// Removes the socket when the daemon stops.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn bind(path: &PathBuf) -> io::Result<UnixListener> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(socket_directory())?;
    // A daemon in another network namespace may have the same address.
    if UnixStream::connect(path).is_err() {
        let _ = fs::remove_file(path);
    }
    // It gets its name only once nobody else can connect to it.
    let private = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(socket_directory())?;
    let hidden = private.path().join("s");
    let listener = UnixListener::bind(&hidden)?;
    fs::set_permissions(&hidden, Permissions::from_mode(0o600))?;
    fs::hard_link(hidden, path)?;
    Ok(listener)
}

pub fn start(donor: &Arc<Donor>) -> Result<Option<SocketFile>> {
    let path = socket_directory().join(format!("{}.sock", donor.listen));
    let listener = match bind(&path) {
        Ok(listener) => listener,
        Err(error) => {
            log!(Operator: "`rmpctl donor` will not work, as {} cannot be made: {error}; set RMP_RUNTIME_DIR to a directory of yours", path.display());
            return Ok(None);
        }
    };
    crate::spawn("admin", donor, move |donor| loop {
        if listener
            .accept()
            .and_then(|(socket, _)| converse(donor, &socket))
            .is_err()
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    })?;
    Ok(Some(SocketFile(path)))
}

fn converse(donor: &Donor, mut socket: &UnixStream) -> io::Result<()> {
    socket.set_read_timeout(Some(ADMIN_LIMIT))?;
    socket.set_write_timeout(Some(ADMIN_LIMIT))?;
    let mut line = String::new();
    BufReader::new(socket.take(ADMIN_REQUEST_BYTES)).read_line(&mut line)?;
    let answer = obey(donor, &line).map_err(|error| format!("{error:#}"));
    socket.write_all(format!("{}\n", serde_json::to_string(&answer)?).as_bytes())
}

fn obey(donor: &Donor, line: &str) -> Result<Status> {
    match serde_json::from_str(line)
        .context("the daemon does not know this request; it may be older than rmpctl")?
    {
        Request::Status => {}
        Request::Drain(drain) => donor.ledger.lock().drained = drain,
        Request::Resize(bytes) => donor.resize(bytes)?,
        Request::Evict(number) => {
            let session = donor
                .sessions()
                .into_iter()
                .find(|session| session.number == number);
            let session = session.with_context(|| {
                format!("there is no client {number}; `rmpctl donor status` lists them")
            })?;
            session.free_if(donor, || Some("which the operator has evicted"));
        }
    }
    Ok(donor.status())
}
