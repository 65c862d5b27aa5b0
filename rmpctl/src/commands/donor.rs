// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl donor`, which talks to a daemon on this machine.

use crate::{
    cli::DonorCommand,
    commands::wait,
    system::device::list,
    views::{progress::Progress, table::table},
};
use anyhow::{anyhow, bail, Context, Result};
use rmp_admin::donor::{socket_directory, Client, Request, SpillDisk, Status};
use rmp_config::{plain, Interval, Size};
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

const TIME_LIMIT: Duration = Duration::from_secs(30);

/// The daemons that answer, each with the address that it listens on.
pub fn daemons() -> Result<Vec<(String, PathBuf)>> {
    let directory = socket_directory();
    let entries = match std::fs::read_dir(&directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other
            .with_context(|| format!("cannot look in {}; run this as root", directory.display()))?,
    };
    let named = entries.flatten().filter_map(|entry| {
        Some((
            entry
                .file_name()
                .to_str()?
                .strip_suffix(".sock")?
                .to_owned(),
            entry.path(),
        ))
    });
    let mut live: Vec<_> = named
        .filter(|(_, path)| UnixStream::connect(path).is_ok())
        .collect();
    live.sort();
    Ok(live)
}

fn choose(listen: Option<&str>) -> Result<PathBuf> {
    let all = daemons()?;
    let is_named = |address: &str| {
        listen.is_none_or(|wanted| address == wanted || address.rsplit(':').next() == Some(wanted))
    };
    match all
        .iter()
        .filter(|(address, _)| is_named(address))
        .collect::<Vec<_>>()
        .as_slice()
    {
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
        socket.set_read_timeout(Some(TIME_LIMIT))?;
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
        std::thread::sleep(wait::POLL);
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
    let is_meant = |client: &&Client| {
        wanted.parse().map_or_else(
            |_| client.name == wanted,
            |number: u64| client.number == number,
        )
    };
    match clients
        .iter()
        .filter(is_meant)
        .collect::<Vec<_>>()
        .as_slice()
    {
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

/// What is wrong with a daemon's spill disk, if anything.
pub fn spill_trouble(status: &Status) -> Option<&'static str> {
    match status.spill_disk {
        SpillDisk::Failing => Some("the spill disk is failing"),
        SpillDisk::Hung => Some("the spill disk is hung"),
        SpillDisk::None | SpillDisk::Working | SpillDisk::Unknown => None,
    }
}

/// How long a daemon that is stopping goes on holding pages.
pub fn time_left(status: &Status) -> Option<Interval> {
    (status.stops_in_ms).map(|left| Interval(Duration::from_secs(left.div_ceil(1000))))
}

/// Names each set of clients that share a machine id and device, and what to do.
pub fn clone_warnings(status: &Status) -> Vec<String> {
    let is_first = |one: &&Client| one.namesakes.iter().min() > Some(&one.number);
    let warning = |first: &Client| {
        let is_in_set =
            |it: &&Client| it.number == first.number || first.namesakes.contains(&it.number);
        let set = status.clients.iter().filter(is_in_set);
        format!(
            "clients {} have one machine id; give each clone its own /etc/machine-id, and use \
             `rmpctl donor evict` on one that an earlier boot left or that was given up",
            list(set.map(|it| format!("{} ({} at {})", it.number, plain(&it.name), it.address)))
        )
    };
    status
        .clients
        .iter()
        .filter(is_first)
        .map(warning)
        .collect()
}

fn render(status: &Status) -> String {
    let size = |bytes| Size(bytes).to_string();
    let state = match (status.draining, status.wanted_bytes) {
        (true, _) => time_left(status).map_or("draining".into(), |it| format!("stops in {it}")),
        (_, 0) => format!("offers {} more", size(status.offer_bytes)),
        (_, wanted) => format!("wants {} back", size(wanted)),
    };
    let mut summary = format!(
        "{}: lends {} of at most {}, and {state}\n\nversion  {}\ndomain   {}\nreserve  {}\nspilled  {}{}\nload     CPU {}%, memory pressure {}%\n",
        status.listen,
        size(status.lent_bytes),
        size(status.memory_bytes),
        plain(&status.version),
        plain(&status.domain),
        size(status.reserve_bytes),
        size(status.spilled_bytes),
        spill_trouble(status).map_or(String::new(), |trouble| format!(", and {trouble}")),
        status.cpu_percent,
        status.pressure_percent,
    );
    if let Some(limit) = status.cgroup_limit_bytes {
        summary += &format!("cgroup   limited to {}\n", size(limit));
    }
    if let Some(most) = status.pinnable_bytes {
        summary += &format!("memlock  leaves {} for slabs\n", size(most));
    } else if status.swappable {
        summary += "memlock  too low for the daemon itself, which can be swapped out\n";
    }
    let row = |client: &Client| {
        let state = match (client.connected, client.rdma) {
            (false, _) => format!(
                "silent for {}",
                Interval(Duration::from_secs(client.silent_ms / 1000))
            ),
            (_, rdma) => if rdma { "rdma" } else { "tcp" }.to_owned(),
        };
        let (number, device) = (client.number.to_string(), format!("rmp{}", client.device));
        [
            number,
            plain(&client.name),
            device,
            client.address.clone(),
            plain(&client.key),
            size(client.lent_bytes),
            size(client.spilled_bytes),
            state,
        ]
    };
    let headings = [
        ">#", "CLIENT", "DEVICE", "ADDRESS", "KEY", ">HOLDS", ">SPILLED", "STATE",
    ];
    let warnings = clone_warnings(status).into_iter();
    let warnings: String = warnings.map(|it| format!("\nWarning: {it}.\n")).collect();
    match status.clients.is_empty() {
        true => summary,
        false => format!(
            "{summary}\n{}{warnings}",
            table(headings, status.clients.iter().map(row))
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_are_named_once_and_a_stop_has_its_time() {
        let client = |number, namesakes: &[u64]| Client {
            number,
            name: "web".into(),
            address: format!("10.0.0.{number}"),
            namesakes: namesakes.into(),
            ..Client::default()
        };
        let shown = render(&Status {
            clients: vec![client(1, &[3]), client(2, &[]), client(3, &[1])],
            draining: true,
            stops_in_ms: Some(41_500),
            ..Status::default()
        });
        assert_eq!(shown.matches("Warning").count(), 1, "{shown}");
        for part in ["stops in 42s", "1 (web at 10.0.0.1)", "3 (web at 10.0.0.3)"] {
            assert!(shown.contains(part), "{shown}");
        }
    }

    #[test]
    fn a_bad_spill_disk_is_shown_and_other_versions_are_understood() {
        for (answer, line) in [
            (r#"{"spill_disk":"hung"}"#, ", and the spill disk is hung\n"),
            (
                r#"{"spill_disk":"failing"}"#,
                ", and the spill disk is failing\n",
            ),
            (r#"{"spill_disk":"working"}"#, "\n"),
            (r#"{"spill_disk":"on_fire"}"#, "\n"),
            ("{}", "\n"),
        ] {
            let shown = render(&serde_json::from_str(answer).unwrap());
            assert!(
                shown.contains(&format!("spilled  {}{line}", Size(0))),
                "{shown}"
            );
        }
    }
}
