// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether this machine is a good donor.

use super::{machine::memlock_limit, Findings};
use crate::commands::donor::{ask, daemons};
use crate::config;
use crate::system::process;
use crate::views::donor::{clone_warnings, spill_trouble, time_left};
use procfs::{Current, Meminfo};
use rmp_admin::donor::{Request, SpillDisk};
use rmp_config::Size;
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    os::{
        fd::AsRawFd,
        unix::{fs::MetadataExt, net::UnixStream},
    },
    path::{Path, PathBuf},
};

const RAISE: &str = "start it with LimitMEMLOCK=infinity, or after `ulimit -l unlimited`";

pub fn config_path() -> PathBuf {
    config::folder().join("server.toml")
}

pub fn is_set_up() -> bool {
    config_path().exists() || daemons().is_ok_and(|all| !all.is_empty())
}

pub fn examine(found: &mut Findings) {
    found.subject = "donor".into();
    let path = config_path();
    if path.exists() {
        let arguments = ["--check".as_ref(), "--config".as_ref(), path.as_os_str()];
        let output = process::succeed("rmp_server", &arguments);
        if let Some(output) = found.expect("config", output) {
            checked(found, &path, &String::from_utf8_lossy(&output.stderr));
        }
    }
    let Some(all) = found.expect("daemon", daemons()) else {
        return;
    };
    if all.is_empty() {
        if let Some(key) = key_hidden_from_service(&path) {
            let key = key.display();
            let problem = format!("the service's user cannot read {key}; run: chown rmp {key}");
            found.fail("key", problem);
        }
        found.fail(
            "daemon",
            "rmp_server is not running; run `systemctl enable --now rmp-server`, and if that \
             fails see `journalctl -u rmp-server`",
        );
    }
    for (listen, socket) in all {
        found.subject = format!("donor at {listen}");
        daemon(found, &listen, &socket);
    }
}

/// Passes on what `rmp_server --check` has said of a file that it accepts.
fn checked(found: &mut Findings, path: &Path, said: &str) {
    let warnings = said.lines();
    let warnings = warnings.filter_map(|line| line.strip_prefix("rmp_server: warning: "));
    match Vec::from_iter(warnings).as_slice() {
        [] => found.ok("config", format_args!("{}, and its keys", path.display())),
        all => all.iter().for_each(|one| found.warn("config", one)),
    }
}

/// The key file, if the package's user exists and does not own it.
fn key_hidden_from_service(config: &Path) -> Option<PathBuf> {
    let settings: BTreeMap<String, serde_json::Value> = rmp_config::read_toml(config).ok()?;
    let key = config
        .with_file_name("")
        .join(settings.get("key-file")?.as_str()?);
    let user: u32 = process::run("id", &["-u", "rmp"]).ok()?.parse().ok()?;
    (key.metadata().ok()?.uid() != user).then_some(key)
}

fn daemon(found: &mut Findings, listen: &str, socket: &Path) {
    let Some(status) = found.expect("daemon", ask(socket, &Request::Status)) else {
        return;
    };
    found.ok("version", format_args!("rmp_server {}", status.version));
    let (lent, memory) = (Size(status.lent_bytes), Size(status.memory_bytes));
    for warning in clone_warnings(&status) {
        found.warn("clone", warning);
    }
    if let Some(left) = time_left(&status) {
        let problem = format!(
            "it stops in {left}, and still holds {lent}; see that its clients have other room"
        );
        found.warn("daemon", problem);
    } else if status.draining {
        let problem = "it is draining, and lends nothing; run `rmpctl donor drain --cancel`";
        found.warn("daemon", problem);
    } else if (listen.parse()).is_ok_and(|at: SocketAddr| at.ip().is_loopback()) {
        let problem = "only this machine can reach it; set listen to another of its addresses";
        found.warn("daemon", problem);
    } else {
        let domain = &status.domain;
        found.ok(
            "daemon",
            format!("lends {lent}, in failure domain {domain}"),
        );
    }
    match peer(socket).and_then(memlock_limit) {
        Some(limit) if limit < memory => found.fail(
            "memlock",
            format!("it may pin only {limit} of the {memory} that it lends; {RAISE}"),
        ),
        _ if status.swappable => found.fail(
            "memlock",
            format!("its memlock limit is too low for the daemon itself, which can be swapped out; {RAISE}"),
        ),
        _ => match status.pinnable_bytes.map(Size).filter(|&most| most < memory) {
            Some(most) => found.warn(
                "memlock",
                format!("it can lend only {most} of {memory}, as its memlock limit must hold the daemon too; {RAISE}"),
            ),
            None => found.ok("memlock", format!("it may pin all {memory}")),
        },
    }
    if let Some(limit) = status
        .cgroup_limit_bytes
        .map(Size)
        .filter(|&it| it <= memory)
    {
        found.warn(
            "cgroup",
            format!("it is set to lend {memory}, but its cgroup is limited to {limit}; raise that limit, or lower memory"),
        );
    }
    let spilled = Size(status.spilled_bytes);
    if let Some(trouble) = spill_trouble(&status) {
        let problem = format!(
            "{trouble}, with {spilled} of clients' pages on it; see `dmesg`, and mend or replace it"
        );
        found.fail("spill", problem);
    } else if status.spill_disk == SpillDisk::Working {
        found.ok("spill", format!("{spilled} is on its disk"));
    }
    let total = Meminfo::current().ok().map(|memory| memory.mem_total);
    let most = total.map(|total| Size(total.saturating_sub(status.reserve_bytes)));
    match most.filter(|&most| most < memory) {
        Some(most) => found.warn(
            "capacity",
            format!("it is set to lend {memory}, but can never spare over {most}; lower memory"),
        ),
        None if status.wanted_bytes > 0 && !status.draining => found.warn(
            "capacity",
            format!(
                "it wants {} back from its clients; if that lasts, give them another donor",
                Size(status.wanted_bytes)
            ),
        ),
        None => found.ok(
            "capacity",
            format!("it offers {} more", Size(status.offer_bytes)),
        ),
    }
}

/// The process that listens at a local socket.
///
/// It is 0 in another PID namespace, which the `UCred` of rustix cannot hold.
fn peer(path: &Path) -> Option<libc::pid_t> {
    let socket = UnixStream::connect(path).ok()?;
    let mut who = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut length = size_of_val(&who) as libc::socklen_t;
    let (fd, out) = (socket.as_raw_fd(), (&raw mut who).cast());
    // SAFETY: the call writes at most `length` bytes to `who`.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, out, &mut length) };
    (result == 0).then_some(who.pid)
}

#[test]
fn a_file_that_was_hardly_meant_is_not_called_sound() {
    let verdict = |said| {
        let mut found = Findings::default();
        checked(&mut found, Path::new("f"), said);
        found.render(false)
    };
    assert!(verdict("").contains("Nothing is wrong"));
    let shown = verdict("rmp_server: warning: f:3: quota: nothing will be lent; leave it out\n");
    for part in ["WARN  config      f:3: quota: ", "fix: leave it out"] {
        assert!(shown.contains(part), "{shown}");
    }
}
