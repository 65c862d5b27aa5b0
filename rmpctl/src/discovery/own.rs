// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether an address is this machine's, so that one list of donors can serve a whole fleet.

use crate::system::device::{canonical, from_endpoint};
use rmp_config::Address;
use rmp_proto::abi::{StoreReport, Transport};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Follows a donor's name.
pub const WARNING: &str = "is this machine itself, so swapping to it frees no memory and protects \
                           nothing; use it only for trials";

/// Where Debian's `/etc/hosts` puts all of a machine's own names.
const OWN_NAMES: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);

/// Whether a connection to it would stay on this machine. An IPv4 address must not be mapped.
pub fn is_own(at: SocketAddr) -> bool {
    at.ip().is_loopback() || at.ip().is_unspecified() || is_routed_here(at)
}

/// Connecting a UDP socket sends nothing. Unlike a list of the interfaces, it takes no lock whose
/// holder could be waiting for swap.
fn is_routed_here(at: SocketAddr) -> bool {
    // Binding alone proves nothing under ip_nonlocal_bind. IPv4 connects only from a local address,
    // and IPv6 picks the destination as the source if that is one.
    let from = match at.ip() {
        IpAddr::V4(ip) => IpAddr::V4(ip),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let source = UdpSocket::bind((from, 0)).and_then(|socket| {
        socket.connect(at)?;
        socket.local_addr()
    });
    !at.ip().is_multicast() && source.is_ok_and(|source| source.ip() == at.ip())
}

/// The names of a device's donors that are this machine. Loopback is a trial, and an address in
/// another network namespace cannot be judged from this one.
pub fn donors(stores: &[StoreReport]) -> Vec<String> {
    let is_this_machine = |store: &&StoreReport| {
        let at = from_endpoint(&store.status.endpoint);
        let is_judged = store.status.transport != Transport::Disk && !store.other_namespace;
        is_judged && !at.ip().is_loopback() && is_own(at)
    };
    let own = stores.iter().filter(is_this_machine);
    own.map(|store| store.status.label.to_string()).collect()
}

/// Whether to leave out this address of a listed name. Loopback that was asked for is a trial.
pub fn is_skipped(name: &Address, at: SocketAddr) -> bool {
    match at.ip().is_loopback() {
        true => is_own_name(name, at.ip(), &rmp_identity::host_name()),
        false => is_own(at),
    }
}

/// The same for an entry as it is listed. No name is looked up, so only the host name is known.
pub fn is_skipped_entry(donor: &Address) -> bool {
    let is_it = |at| is_skipped(donor, canonical(at));
    match donor.is_ip() {
        true => donor.resolve().is_ok_and(|all| all.into_iter().all(is_it)),
        false => is_host_name(donor, &rmp_identity::host_name()),
    }
}

/// With another domain, it may be another machine's.
fn is_host_name(name: &Address, host_name: &str) -> bool {
    let listed = name.host.trim_end_matches('.');
    listed != "localhost" && listed.eq_ignore_ascii_case(host_name)
}

/// Whether a name leads to this loopback address only because it is this machine's.
fn is_own_name(name: &Address, loopback: IpAddr, host_name: &str) -> bool {
    let short = |name: &str| name.split('.').next().unwrap_or(name).to_ascii_lowercase();
    let listed = short(&name.host);
    !name.is_ip() && listed != "localhost" && (loopback == OWN_NAMES || listed == short(host_name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_a_trial_unless_it_is_where_this_machine_s_name_leads() {
        for (name, ip, host_name, is_own) in [
            ("node7", "127.0.1.1", "node7", true),
            ("alias.example.net", "127.0.1.1", "node7", true),
            ("node7.example.net.", "127.0.0.1", "Node7", true),
            ("node7", "::1", "node7.example.net", true),
            ("node70", "127.0.0.1", "node7", false),
            ("localhost", "127.0.0.1", "localhost", false),
            ("127.0.1.1", "127.0.1.1", "node7", false),
            ("::1", "::1", "node7", false),
        ] {
            let found = is_own_name(&name.parse().unwrap(), ip.parse().unwrap(), host_name);
            assert_eq!(found, is_own, "{name}");
        }
    }

    #[test]
    fn without_a_look_up_only_the_very_host_name_is_this_machine_s() {
        for (name, host_name, is_own) in [
            ("node7:19970", "Node7", true),
            ("node7.example.net.", "node7.example.net", true),
            ("node7.example.org", "node7", false),
            ("localhost", "localhost", false),
        ] {
            let found = is_host_name(&name.parse().unwrap(), host_name);
            assert_eq!(found, is_own, "{name}");
        }
    }

    #[test]
    fn routing_tells_a_local_address_from_others() {
        // A multicast address can be bound to, though it is no machine's.
        for (at, is_local) in [("127.0.0.9:9", true), ("233.252.0.9:9", false)] {
            assert_eq!(is_routed_here(at.parse().unwrap()), is_local, "{at}");
        }
    }
}
