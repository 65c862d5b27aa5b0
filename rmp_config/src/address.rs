// SPDX-License-Identifier: MIT OR GPL-2.0

//! Where a donor is.

use crate::{quoted, Error, Result};
use rmp_proto::DEFAULT_PORT;
use serde::{de, Deserialize, Deserializer};
use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    str::FromStr,
};

/// `[tcp://|rdma://]HOST[:PORT]`. An IPv6 address needs brackets only if a port follows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// Whether it began with `rdma://`.
    pub rdma: bool,
    /// A name in lower case, or an IP address without brackets.
    pub host: String,
    /// [`DEFAULT_PORT`] unless one was given.
    pub port: u16,
}

impl Address {
    /// Whether the host is an IP address, and so needs no look-up.
    pub fn is_ip(&self) -> bool {
        self.host.contains(':') || self.host.parse::<Ipv4Addr>().is_ok()
    }

    /// Whether the host is like `_rmp._tcp.example.net`, and so stands for its SRV records.
    pub fn is_service(&self) -> bool {
        self.host.starts_with('_') && self.host.split('.').nth(1) == Some("_tcp")
    }

    /// Every socket address that the host has now; at least one.
    pub fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let refuse = |cause: &dyn fmt::Display| {
            Error::new(format_args!(
                "cannot look up {}: {cause}; check the name, or give an IP address",
                self.host
            ))
        };
        let found = (self.host.as_str(), self.port).to_socket_addrs();
        let mut unique = Vec::new();
        let reason = |error: std::io::Error| {
            let text = error.to_string().to_lowercase();
            refuse(&text.trim_start_matches("failed to lookup address information: "))
        };
        for address in found.map_err(reason)? {
            if !unique.contains(&address) {
                unique.push(address);
            }
        }
        if unique.is_empty() {
            return Err(refuse(&"it has no address"));
        }
        Ok(unique)
    }
}

fn is_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        (1..64).contains(&label.len()) && label.chars().all(allowed)
    };
    text.len() <= 254
        && text
            .strip_suffix('.')
            .unwrap_or(text)
            .split('.')
            .all(is_label)
}

/// The usual spelling of an IPv6 address, with its `%interface` if it has one.
fn ipv6(text: &str) -> Option<String> {
    match text.split_once('%') {
        Some((ip, zone)) if is_name(zone) => Some(format!("{}%{zone}", ipv6(ip)?)),
        _ => Some(text.parse::<Ipv6Addr>().ok()?.to_string()),
    }
}

fn host_and_port(text: &str) -> std::result::Result<(String, Option<&str>), &'static str> {
    const BAD_IPV6: &str = "is not a valid IPv6 address";
    if let Some(bracketed) = text.strip_prefix('[') {
        let (host, rest) = bracketed.split_once(']').ok_or("lacks its closing ]")?;
        let port = (!rest.is_empty()).then(|| rest.strip_prefix(':').unwrap_or(""));
        return Ok((ipv6(host).ok_or(BAD_IPV6)?, port));
    }
    if text.matches(':').count() > 1 && !text.contains([' ', ',']) {
        return Ok((ipv6(text).ok_or(BAD_IPV6)?, None));
    }
    let (host, port) = match text.split_once(':') {
        Some((host, port)) => (host, Some(port)),
        None => (text, None),
    };
    if text.contains([' ', '\t', ',', ';']) {
        return Err("is more than one word");
    }
    if !is_name(host) {
        return Err("has no valid host name");
    }
    // The C library would read 10.1 as 10.0.0.1, and 010.0.0.1 as 8.0.0.1.
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') && host.parse::<Ipv4Addr>().is_err() {
        return Err("is not a valid IPv4 address");
    }
    Ok((host.to_ascii_lowercase(), port))
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refuse = |cause: &str| {
            Error::new(format_args!(
                "the address {} {cause}; write HOST, HOST:PORT, [IPV6]:PORT or rdma://HOST",
                quoted(text)
            ))
        };
        let (rdma, rest) = match text.trim().split_once("://") {
            None => (false, text.trim()),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tcp") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("rdma") => (true, rest),
            Some(_) => return Err(refuse("names a transport other than tcp:// and rdma://")),
        };
        let (host, port) = host_and_port(rest.trim_end_matches('/')).map_err(refuse)?;
        let has_port = port.is_some();
        let port = port.map_or(Ok(DEFAULT_PORT), str::parse);
        let port = port.map_err(|_| refuse("has no valid port (at most 65535)"))?;
        let address = Self { rdma, host, port };
        if has_port && address.is_service() {
            return Err(Error::new(format_args!(
                "the address {} names SRV records, which give the ports; leave the port out",
                quoted(text)
            )));
        }
        Ok(address)
    }
}

/// `HOST:PORT`, without the transport.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        // Only an error from within the visitor gets the line of an item in a list.
        struct Item;
        impl de::Visitor<'_> for Item {
            type Value = Address;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an address, such as \"host:19960\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Address, E> {
                text.parse().map_err(E::custom)
            }
        }
        input.deserialize_str(Item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling() {
        for (text, shown, rdma) in [
            ("Donor-1.example", "donor-1.example:19960", false),
            (" tcp://10.0.0.1:7/ ", "10.0.0.1:7", false),
            ("RDMA://a", "a:19960", true),
            ("fd00:0::1", "[fd00::1]:19960", false),
            ("rdma://[fd00::1]:7", "[fd00::1]:7", true),
            ("[fe80::1%eth0]", "[fe80::1%eth0]:19960", false),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.to_string().as_str(), address.rdma), (shown, rdma));
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (text, cause) in [
            ("", "host name"),
            ("a:70000", "port"),
            ("a:", "port"),
            ("[::1]7", "port"),
            ("[::1", "]"),
            ("http://a", "transport"),
            ("10.1", "IPv4"),
            ("010.0.0.1", "IPv4"),
            ("a:1 b:2", "one word"),
            ("fd00::1:19960", "IPv6"),
            ("a\x1b[2J", "\\u{1b}"),
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
