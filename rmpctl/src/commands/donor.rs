// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl donor`, which talks to a daemon on this machine.

use crate::commands::wait;
use crate::system::device::list;
use crate::views::{
    donor::{render, time_left},
    progress::Progress,
};
use crate::{cli::DonorCommand, limits};
use anyhow::{anyhow, bail, Context, Result};
use rmp_admin::donor::{socket_directory, Client, Request, Status};
use rmp_config::{plain, Interval, Size};
use std::{
    io::{self, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
};

/// The daemons that answer, each with the address that it listens on.
pub fn daemons() -> Result<Vec<(String, PathBuf)>> {
    let directory = socket_directory();
    let entries = match std::fs::read_dir(&directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other
            .with_context(|| format!("cannot look in {}; run this as root", directory.display()))?,
    };
    let named = |entry: std::fs::DirEntry| {
        let address = entry.file_name().to_str()?.strip_suffix(".sock")?.into();
        Some((address, entry.path()))
    };
    let mut live: Vec<_> = entries.flatten().filter_map(named).collect();
    live.retain(|(_, path)| UnixStream::connect(path).is_ok());
    live.sort();
    Ok(live)
}

fn choose(listen: Option<&str>) -> Result<PathBuf> {
    let all = daemons()?;
    let is_named = |address: &str| {
        listen.is_none_or(|wanted| address == wanted || address.rsplit(':').next() == Some(wanted))
    };
    let named = all.iter().filter(|(address, _)| is_named(address));
    match Vec::from_iter(named).as_slice() {
        [(_, path)] => Ok(path.clone()),
        _ if all.is_empty() => bail!(
            "no rmp_server is running on this machine; start one, or set RMP_RUNTIME_DIR as it has"
        ),
        _ => bail!(
            "say which daemon, by giving --listen one of: {}",
            list(all.iter().map(|(address, _)| address))
        ),
    }
}

pub fn ask(path: &Path, request: &Request) -> Result<Status> {
    let exchange = || -> Result<Result<Status, String>> {
        let mut socket = UnixStream::connect(path)?;
        socket.set_read_timeout(Some(limits::DAEMON_TIMEOUT))?;
        socket.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?;
        Ok(serde_json::from_reader(BufReader::new(socket))?)
    };
    exchange()
        .with_context(|| format!("the daemon at {} does not answer", path.display()))?
        .map_err(|why| anyhow!(why))
}

pub fn run(listen: Option<&str>, command: &DonorCommand) -> Result<()> {
    let path = &choose(listen)?;
    match command {
        DonorCommand::Status { json: true } => {
            println!("{}", serde_json::to_string(&ask(path, &Request::Status)?)?)
        }
        DonorCommand::Status { json: false } => print!("{}", render(&ask(path, &Request::Status)?)),
        DonorCommand::Drain { cancel: true, .. } => cancel_drain(path)?,
        DonorCommand::Drain { timeout, .. } => drain(path, *timeout)?,
        DonorCommand::Resize { size } => drop(ask(path, &Request::Resize(size.0))?),
        DonorCommand::Evict { client } => evict(path, client)?,
    }
    Ok(())
}

fn drain(path: &Path, timeout: Interval) -> Result<()> {
    let (deadline, mut progress) = (wait::Deadline::after(Some(timeout)), Progress::new());
    let total = ask(path, &Request::Drain(true))?.lent_bytes;
    loop {
        let status = ask(path, &Request::Status)?;
        if status.lent_bytes == 0 {
            drop(progress);
            println!("Drained. `rmpctl donor drain --cancel` lends again.");
            return Ok(());
        }
        if deadline.has_passed() {
            let holders = status.clients.iter().filter(|client| client.lent_bytes > 0);
            bail!(
                "{} is still held by {}; give those clients other room, or use `rmpctl donor evict`",
                Size(status.lent_bytes),
                list(holders.map(|client| &client.name))
            );
        }
        progress.show("draining", total.saturating_sub(status.lent_bytes), total);
        std::thread::sleep(limits::POLL);
    }
}

fn cancel_drain(path: &Path) -> Result<()> {
    let status = ask(path, &Request::Drain(false))?;
    // Only a stop keeps it draining, and an older daemon does not tell the time.
    if status.draining {
        let when = time_left(&status).map_or("is stopping".into(), |it| format!("stops in {it}"));
        bail!(
            "the daemon {when}, and that cannot be called off; see that its clients have other \
             room for the {} that it holds",
            Size(status.lent_bytes)
        );
    }
    Ok(())
}

fn evict(path: &Path, wanted: &str) -> Result<()> {
    let clients = ask(path, &Request::Status)?.clients;
    // A number comes first, as a client chooses its own name.
    let is_meant = |client: &&Client| match wanted.parse::<u64>() {
        Ok(number) => client.number == number,
        Err(_) => client.name == wanted,
    };
    match Vec::from_iter(clients.iter().filter(is_meant)).as_slice() {
        [client] => {
            ask(path, &Request::Evict(client.number))?;
            println!(
                "Freed {} of {}.",
                Size(client.lent_bytes),
                plain(&client.name)
            );
            Ok(())
        }
        [] => bail!("there is no client '{wanted}'; `rmpctl donor status` lists them"),
        several => bail!(
            "several clients are called '{wanted}'; give one of their numbers: {}",
            list(several.iter().map(|client| client.number))
        ),
    }
}
