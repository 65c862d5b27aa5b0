// SPDX-License-Identifier: MIT OR GPL-2.0

//! The running programs that it takes to restore the network.

use crate::system::proc;
use procfs::{process::Status, ProcessCGroups};
use rmp_config::Size;
use std::{
    fmt, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

pub const CGROUPS: &str = "/sys/fs/cgroup";
/// Lower numbers are the system's own users.
pub const FIRST_USER: u32 = 1000;
/// The kernel keeps only this much of a program's name.
const NAME_BYTES: usize = 15;

/// These set up links and addresses, whoever started them.
const MANAGERS: &str = "connmand dhclient dhcpcd ifplugd iwd ModemManager NetworkManager \
    systemd-networkd teamd udhcpc wickedd wickedd-dhcp4 wickedd-dhcp6 wickedd-nanny wpa_supplicant";
/// These count only as services of the system. `packaging/client/drop-ins` has the units.
const SERVICES: &str =
    "dbus-broker dbus-broker-launch dbus-daemon firewalld networkd-dispatcher nm-dispatcher nscd \
    systemd-journald systemd-logind systemd-resolved systemd-udevd systemd-userdbd \
    bgpd bird charon charon-systemd fastd nebula netbird openvpn ospfd ovs-vswitchd ovsdb-server \
    pluto tailscaled tincd yggdrasil zebra zerotier-one";

pub struct Daemon {
    pub pid: i32,
    name: &'static str,
    /// Its path in the hierarchy of version 2.
    pub cgroup: String,
    pub swapped: Size,
}

/// Reads only files that never wait for a process's memory.
pub fn running() -> Vec<Daemon> {
    let describe = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let name = known_name(
            pid,
            fs::read_to_string(entry.path().join("comm"))
                .ok()?
                .trim_end(),
        )?;
        let cgroups = proc::read(pid, "cgroup").ok()?;
        Daemon::new(name, proc::read(pid, "status").ok()?, cgroups)
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(describe).collect()
}

fn known_name(pid: i32, short: &str) -> Option<&'static str> {
    let init = (pid == 1).then_some("systemd");
    let mut names = (MANAGERS.split(' ').chain(SERVICES.split(' '))).chain(init);
    names.find(|name| name.get(..NAME_BYTES).unwrap_or(name) == short)
}

impl Daemon {
    /// Leaves out those of containers, and of users, who can give any name to a program.
    fn new(name: &'static str, status: Status, cgroups: ProcessCGroups) -> Option<Self> {
        let unified = cgroups.into_iter().find(|cgroup| cgroup.hierarchy == 0);
        let cgroup = unified.map_or("/".into(), |cgroup| cgroup.pathname);
        let pid = status.pid;
        let is_contained = status.nspid.is_some_and(|pids| pids.len() > 1);
        let is_service = pid == 1 || cgroup.starts_with("/system.slice/");
        let is_manager = MANAGERS.split(' ').any(|manager| manager == name);
        if status.ruid >= FIRST_USER || is_contained || !(is_manager || is_service) {
            return None;
        }
        Some(Self {
            pid,
            name,
            cgroup,
            swapped: Size(status.vmswap? << 10),
        })
    }

    /// The inodes of those of its cgroup and the ones above whose pages cannot go to swap.
    pub fn cgroups_without_swap(&self) -> Vec<u64> {
        let inode = |folder: &PathBuf| Some(folder.metadata().ok()?.ino());
        let folders = without_swap(Path::new(CGROUPS), &self.cgroup);
        folders.iter().filter_map(inode).collect()
    }
}

fn without_swap(top: &Path, cgroup: &str) -> Vec<PathBuf> {
    let folders = cgroup.split('/').scan(top.to_owned(), |folder, name| {
        folder.push(name);
        Some(folder.clone())
    });
    let may_swap = |folder: &PathBuf| {
        !fs::read_to_string(folder.join("memory.swap.max")).is_ok_and(|most| most.trim() == "0")
    };
    folders.skip_while(may_swap).collect()
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.pid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machines_own_daemons_count() {
        let counts = |pid, short, user, pids: &[i32], cgroup| {
            let mut status: Status = proc::read("self", "status").unwrap();
            status.pid = pid;
            status.ruid = user;
            status.nspid = Some(pids.into());
            status.vmswap = Some(8);
            let cgroups = format!("1:name=x:/\n0::{cgroup}\n");
            let cgroups = procfs::FromRead::from_read(cgroups.as_bytes()).unwrap();
            known_name(pid, short)
                .and_then(|name| Daemon::new(name, status, cgroups))
                .inspect(|daemon| assert_eq!(daemon.swapped, Size(8192)))
                .is_some()
        };
        let (service, session) = ("/system.slice/a.service", "/user.slice/session-1.scope");
        assert!(counts(1, "systemd", 0, &[1], "/init.scope"));
        assert!(counts(9, "systemd-network", 998, &[9], service));
        assert!(counts(9, "dbus-daemon", 100, &[9], service));
        assert!(counts(9, "dhcpcd", 0, &[9], session));
        assert!(!counts(9, "systemd", 0, &[9], session));
        assert!(!counts(9, "dbus-daemon", 100, &[9], session));
        assert!(!counts(9, "dhcpcd", 1000, &[9], session));
        assert!(!counts(9, "dhcpcd", 0, &[9, 1], service));
        assert!(!counts(9, "postgres", 0, &[9], service));
        assert!(!counts(9, "", 0, &[9], service));
    }

    #[test]
    fn a_limit_holds_for_the_cgroups_below_it() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path();
        fs::create_dir_all(top.join("slice/unit/part")).unwrap();
        fs::write(top.join("slice/memory.swap.max"), "max\n").unwrap();
        assert!(without_swap(top, "/slice/unit/part").is_empty());
        fs::write(top.join("slice/unit/memory.swap.max"), "0\n").unwrap();
        assert_eq!(
            without_swap(top, "/slice/unit/part"),
            [top.join("slice/unit"), top.join("slice/unit/part")]
        );
    }
}
