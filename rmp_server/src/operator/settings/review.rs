// SPDX-License-Identifier: MIT OR GPL-2.0

//! What is wrong with settings that can each be read.

use super::{Settings, SMALLEST_SLAB};
use procfs::{Current, Meminfo};
use rmp_config::{Error, Interval, Size};
use socket2::{Domain, Socket, Type};
use std::fs::read_to_string;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The clients' default.
const USUAL_SLAB: u64 = 16 << 20;
/// A switch or a network service may take this long to restart.
const BRIEF_OUTAGE: Duration = Duration::from_secs(30);
/// A client hears of a drain with its next heartbeat, and only then starts to move pages.
const SHORTEST_DRAIN: Duration = Duration::from_secs(1);

/// Whether Linux refuses to listen on both. `dual` says that `[::]` covers IPv4 too.
fn clash(a: SocketAddr, b: SocketAddr, dual: bool) -> bool {
    let covers = |a: IpAddr, b: IpAddr| {
        a == b || (a.is_unspecified() && (a.is_ipv4() == b.is_ipv4() || (a.is_ipv6() && dual)))
    };
    let scope = |address| match address {
        SocketAddr::V6(address) => address.scope_id(),
        SocketAddr::V4(_) => 0,
    };
    let (one, other) = (a.ip().to_canonical(), b.ip().to_canonical());
    let share_a_link = scope(a) == scope(b) || scope(a) == 0 || scope(b) == 0;
    a.port() != 0
        && a.port() == b.port()
        && share_a_link
        && (covers(one, other) || covers(other, one))
}

/// Fails if no daemon could start with them.
pub fn check_ports(settings: &Settings) -> Result<(), Error> {
    let dual = !read_to_string("/proc/sys/net/ipv6/bindv6only").is_ok_and(|on| on.trim() == "1");
    let listen = settings.listen;
    match settings.metrics.filter(|&at| clash(at, listen, dual)) {
        Some(metrics) => Err(settings.source.blame(
            "metrics",
            format_args!("cannot serve metrics on {metrics}, as clients are served on {listen}; choose another port"),
        )),
        None => Ok(()),
    }
}

/// What a daemon starts with, but was hardly meant.
pub fn warnings(settings: &Settings) -> Vec<Error> {
    let mut found = Vec::new();
    let mut warn = |setting, message: String| found.push(settings.source.blame(setting, message));
    let (memory, quota) = (Size(settings.memory), Size(settings.quota));
    if let Ok(total) = Meminfo::current().map(|it| it.mem_total) {
        let reserve = crate::operator::machine::reserve_of(total, settings.reserve);
        let (most, total) = (Size(total - reserve), Size(total));
        if most.0 == 0 {
            warn(
                "reserve",
                format!("it is all of this machine's {total}, so nothing will be lent; lower it"),
            );
        } else if memory > most {
            warn("memory", format!("{memory} is more than the {most} that this machine has beyond the reserve; lower it"));
        }
    }
    if quota.0 < SMALLEST_SLAB {
        warn(
            "quota",
            format!(
                "{quota} is less than any slab, so nothing will be lent; leave it out for no limit"
            ),
        );
    } else if quota.0 != u64::MAX && quota > memory {
        warn(
            "quota",
            format!("{quota} is more than the {memory} that is lent in all, so it limits no one"),
        );
    }
    for (setting, size) in [("memory", memory), ("quota", quota)] {
        if (SMALLEST_SLAB..USUAL_SLAB).contains(&size.0) {
            let usual = Size(USUAL_SLAB);
            warn(setting, format!("{size} is less than a slab of the usual {usual}, so only clients with a smaller slab-size get any"));
        }
    }
    if settings.forget_after < BRIEF_OUTAGE {
        let time = Interval(settings.forget_after);
        warn(
            "forget-after",
            format!("a client that is cut off for only {time} will lose its pages; raise it"),
        );
    }
    if settings.drain_timeout < SHORTEST_DRAIN {
        let time = Interval(settings.drain_timeout);
        warn("drain-timeout", format!("clients cannot take their pages back in {time}, so a stop will drop them; raise it"));
    }
    let domain = settings.domain.to_string();
    if domain.trim() != domain {
        warn(
            "domain",
            format!(
                "its spaces make {domain:?} another domain than {:?}; remove them",
                domain.trim()
            ),
        );
    }
    if domain.trim().contains('\u{a0}') {
        let cause = "its no-break space (U+00A0) makes it another domain than with a plain one";
        warn("domain", format!("{cause}; type it again"));
    }
    for line in settings.keys.repeated_lines() {
        warn(
            "key-file",
            format!("its line {line} repeats an earlier key; remove it"),
        );
    }
    for (setting, address) in settings.addresses() {
        let ip = address.ip().to_canonical();
        if ip.is_multicast() || ip == IpAddr::from([255; 4]) {
            warn(
                setting,
                format!("no one can connect to {ip}; name one of this machine's addresses"),
            );
        } else if address.port() == 0 {
            warn(
                setting,
                "port 0 is another port at each start; name one".into(),
            );
        }
    }
    found
}

/// What would keep a daemon from starting here and now. The file may be for another machine, or for
/// when the network is up.
pub fn obstacles(settings: &Settings) -> Vec<Error> {
    let mut found = Vec::new();
    let mut warn = |setting, message: String| found.push(settings.source.blame(setting, message));
    let first_free = read_to_string("/proc/sys/net/ipv4/ip_unprivileged_port_start");
    let first_free = first_free.ok().and_then(|port| port.trim().parse().ok());
    for (setting, mut address) in settings.addresses() {
        let port = address.port();
        if (1..first_free.unwrap_or(1024)).contains(&port) {
            warn(setting, format!("port {port} needs a privilege that the packaged service lacks; choose a higher one"));
        }
        // The port itself may be in use by the daemon that is about to reload.
        address.set_port(0);
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None);
        if let Err(error) = socket.and_then(|socket| socket.bind(&address.into())) {
            warn(
                setting,
                format!(
                    "this machine cannot listen on {} now: {error}",
                    address.ip()
                ),
            );
        }
    }
    if let Some(Err(error)) = settings.rdma.then(rmp_verbs::Manager::new) {
        warn("rdma", format!("cannot use RDMA now: {error}"));
    }
    found
}

#[test]
fn addresses_clash_where_they_overlap() {
    for (a, b, if_dual, if_not) in [
        ("10.0.0.1:7", "10.0.0.1:7", true, true),
        ("10.0.0.1:7", "10.0.0.1:8", false, false),
        ("10.0.0.1:7", "10.0.0.2:7", false, false),
        ("10.0.0.1:0", "10.0.0.1:0", false, false),
        ("10.0.0.1:7", "[::ffff:10.0.0.1]:7", true, true),
        ("0.0.0.0:7", "127.0.0.1:7", true, true),
        ("0.0.0.0:7", "[::1]:7", false, false),
        ("[::]:7", "[::1]:7", true, true),
        ("[::]:7", "127.0.0.1:7", true, false),
        ("[::]:7", "0.0.0.0:7", true, false),
        ("[fe80::1%2]:7", "[fe80::1%3]:7", false, false),
    ] {
        let (a, b) = (a.parse().unwrap(), b.parse().unwrap());
        for (dual, expected) in [(true, if_dual), (false, if_not)] {
            assert_eq!(
                [clash(a, b, dual), clash(b, a, dual)],
                [expected; 2],
                "{a} {b}"
            );
        }
    }
}
