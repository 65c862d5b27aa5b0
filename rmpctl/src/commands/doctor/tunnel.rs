// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether pages would pass through a program on their way to a donor.

use super::{Finding, Findings};
use crate::system::{device::list, process};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::SocketAddr,
    path::Path,
};

pub fn examine(found: &mut Findings, donors: impl IntoIterator<Item = SocketAddr>) {
    let mut tunnels: BTreeMap<String, BTreeSet<_>> = BTreeMap::new();
    for address in BTreeSet::from_iter(donors.into_iter().map(|donor| donor.ip())) {
        // The donor's own check says so if there is no route.
        let route = process::run("ip", &["route", "get", &address.to_string()]).unwrap_or_default();
        let is_tunnel = |name: &&str| ends_in_a_program(&Path::new("/sys/class/net").join(name));
        if let Some(name) = interface(&route).filter(is_tunnel) {
            tunnels.entry(name.into()).or_default().insert(address);
        }
    }
    for (name, addresses) in tunnels {
        let start = format!("{name} is a tunnel in user space");
        let problem = format!(
            "{start}, and the route to {} takes it, so swapping can wait for a program that waits \
             for memory; use a tunnel in the kernel, such as WireGuard",
            list(addresses)
        );
        // A device's donors come here both as they are connected and as they are listed.
        let is_told =
            |one: &Finding| one.subject == found.subject && one.message.starts_with(&start);
        if !found.findings.iter().any(is_told) {
            found.warn("tunnel", problem);
        }
    }
}

fn interface(route: &str) -> Option<&str> {
    let mut words = route.split_whitespace();
    words.find(|&word| word == "dev").and(words.next())
}

/// Whether it is a tun or tap device, or rests only on such. A bridge with an adapter among its
/// ports is not, as its taps lead to virtual machines.
fn ends_in_a_program(interface: &Path) -> bool {
    let entries = fs::read_dir(interface).into_iter().flatten().flatten();
    let is_lower = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with("lower_");
    let lower: Vec<_> = entries.filter(is_lower).map(|entry| entry.path()).collect();
    interface.join("tun_flags").exists()
        || (!lower.is_empty() && lower.iter().all(|one| ends_in_a_program(one)))
}

#[test]
fn a_tunnel_is_found_under_bridges_and_vlans() {
    let route = "10.0.0.2 via 10.8.0.1 dev tun0 table 52 src 10.8.0.2 uid 0 \n    cache";
    assert_eq!((interface(route), interface("")), (Some("tun0"), None));

    let top = tempfile::tempdir().unwrap();
    for (name, parts, expected) in [
        ("eth0", &["queues"][..], false),
        ("tun0", &["tun_flags"], true),
        ("vlan", &["lower_br0/lower_tap0/tun_flags"], true),
        ("br1", &["lower_tap0/tun_flags", "lower_eth0"], false),
    ] {
        let interface = top.path().join(name);
        (parts.iter()).for_each(|part| fs::create_dir_all(interface.join(part)).unwrap());
        assert_eq!(ends_in_a_program(&interface), expected, "{name}");
    }
}
