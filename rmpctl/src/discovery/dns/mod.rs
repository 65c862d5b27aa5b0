// SPDX-License-Identifier: MIT OR GPL-2.0

//! All of a name's addresses, or of a service's targets.
//!
//! The C library decides what a name means, but takes an answer that was cut for a whole one. So
//! the name servers are asked directly too. That comes first, so that the library's question does
//! not leave a cut answer in a forwarder's cache.

mod answer;
mod client;
mod whole;

pub use whole::Found;

use answer::{Answer, Record};
use anyhow::{bail, ensure, Context, Result};
use client::Client;
use libc::{c_char, c_int};
use rmp_config::Address;
use simple_dns::TYPE;
use std::{ffi::CString, fs, net::SocketAddr};
use whole::CUT;

// From <arpa/nameser.h> and <netdb.h>.
const CLASS_IN: c_int = 1;
const TYPE_SRV: c_int = 33;
const HOST_NOT_FOUND: c_int = 1;
const NO_DATA: c_int = 4;

const NO_RECORDS: &str = "it has no SRV records; check the name";

extern "C" {
    fn res_search(
        name: *const c_char,
        class: c_int,
        kind: c_int,
        out: *mut u8,
        size: c_int,
    ) -> c_int;
    fn __h_errno_location() -> *mut c_int;
}

/// The targets of a service, whatever their priorities and weights; at least one.
pub fn targets(service: &Address) -> Result<Found<Address>> {
    let by_library = || {
        let answer = Answer::parse(&query(&service.host)?)?;
        Ok(Found {
            is_whole: answer.records.len() != CUT && !answer.is_truncated,
            records: answer.records,
        })
    };
    (Client::of_system().look_up(&service.host, TYPE::SRV))
        .map_or_else(by_library, Ok)
        .and_then(|found| only_targets(found, service.rdma))
        .with_context(|| format!("cannot look up {}", service.host))
}

fn only_targets(found: Found<Record>, rdma: bool) -> Result<Found<Address>> {
    let target = |record| match record {
        Record::Target(target) => Some(Address { rdma, ..target }),
        Record::Ip(_) => None,
    };
    let records = Vec::from_iter(found.records.into_iter().filter_map(target));
    ensure!(!records.is_empty(), NO_RECORDS);
    let is_whole = found.is_whole;
    Ok(Found { records, is_whole })
}

fn query(name: &str) -> Result<Vec<u8>> {
    let (name, mut answer) = (CString::new(name)?, vec![0; u16::MAX.into()]);
    let (out, size) = (answer.as_mut_ptr(), u16::MAX.into());
    // SAFETY: the name ends with a zero, the buffer has that size, and `h_errno` is this thread's.
    let (length, error) = unsafe {
        let length = res_search(name.as_ptr(), CLASS_IN, TYPE_SRV, out, size);
        (length, *__h_errno_location())
    };
    match (usize::try_from(length), error) {
        (Ok(length), _) => answer.truncate(length),
        (_, HOST_NOT_FOUND | NO_DATA) => bail!(NO_RECORDS),
        _ => bail!("no name server gave an answer; check those in /etc/resolv.conf"),
    }
    Ok(answer)
}

/// The addresses of a host or a pool, in the C library's order of preference; at least one.
pub fn addresses(name: &Address) -> Result<Found<SocketAddr>> {
    let hosts =
        || String::from_utf8_lossy(&fs::read("/etc/hosts").unwrap_or_default()).into_owned();
    if name.is_ip() || is_in_hosts(&hosts(), &name.host) {
        return Ok(Found {
            records: name.resolve()?,
            is_whole: true,
        });
    }
    let mut client = Client::of_system();
    let direct = [TYPE::A, TYPE::AAAA].map(|kind| client.look_up(&name.host, kind));
    Ok(complete(name.resolve()?, direct, name.port))
}

fn is_in_hosts(hosts: &str, name: &str) -> bool {
    let mut names = rmp_config::lines(hosts).flat_map(|line| line.text.split_whitespace().skip(1));
    names.any(|other| other.eq_ignore_ascii_case(name))
}

/// Adds to the library's addresses what the name servers gave directly, for IPv4 and for IPv6.
fn complete(
    mut records: Vec<SocketAddr>,
    direct: [Option<Found<Record>>; 2],
    port: u16,
) -> Found<SocketAddr> {
    let mut is_whole = true;
    for (is_ipv4, direct) in [true, false].into_iter().zip(direct) {
        let ips = records.iter().filter(|at| at.is_ipv4() == is_ipv4);
        let known = Vec::from_iter(ips.map(|at| Record::Ip(at.ip())));
        // Otherwise the library has another source, such as mDNS or LDAP.
        let is_same_source = |direct: &Found<Record>| {
            let overlaps = known.iter().any(|one| direct.records.contains(one));
            overlaps || !(direct.is_whole || known.is_empty())
        };
        let Some(direct) = direct.filter(is_same_source) else {
            is_whole &= known.len() != CUT;
            continue;
        };
        is_whole &= direct.is_whole;
        for record in direct.records.iter().filter(|one| !known.contains(one)) {
            if let Record::Ip(ip) = *record {
                records.push(SocketAddr::new(ip, port));
            }
        }
    }
    Found { records, is_whole }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_take_the_transport_and_none_is_an_error() {
        let found = |records| Found {
            records,
            is_whole: true,
        };
        let one = found(vec![Record::Target("a.:7".parse().unwrap())]);
        let expected = ["rdma://a.:7".parse().unwrap()];
        assert_eq!(only_targets(one, true).unwrap().records, expected);
        let error = only_targets(found(Vec::new()), false).unwrap_err();
        assert!(error.to_string().contains("no SRV records"));
    }

    #[test]
    fn the_name_servers_add_only_to_an_answer_that_was_theirs() {
        let at = |&host: &u8| SocketAddr::from(([192, 0, 2, host], 7));
        type Hosts = &'static [u8];
        type Direct = Option<(Hosts, bool)>;
        let cases: [(Hosts, Direct, Hosts, bool); 5] = [
            (&[3, 1, 2], Some((&[1, 2, 3, 4], true)), &[3, 1, 2, 4], true),
            (&[1, 2], Some((&[3, 4], false)), &[1, 2, 3, 4], false),
            (&[9], Some((&[1, 2], true)), &[9], true),
            (&[1, 2], None, &[1, 2], true),
            (&[1, 2, 3], None, &[1, 2, 3], false),
        ];
        for (library, direct, all, is_whole) in cases {
            let direct = direct.map(|(hosts, is_whole)| Found {
                records: hosts.iter().map(|host| Record::Ip(at(host).ip())).collect(),
                is_whole,
            });
            let found = complete(library.iter().map(at).collect(), [direct, None], 7);
            let records = all.iter().map(at).collect();
            assert_eq!(found, Found { records, is_whole });
        }
    }

    #[test]
    fn a_name_in_the_hosts_file_is_a_whole_word_outside_comments() {
        let hosts = "::1 localhost\n192.0.2.1\tdonor1 Pool # old\n";
        let has = ["pool", "donor", "old"].map(|name| is_in_hosts(hosts, name));
        assert_eq!(has, [true, false, false]);
    }
}
