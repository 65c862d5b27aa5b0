// SPDX-License-Identifier: MIT OR GPL-2.0

//! One reply of a name server.

use anyhow::{anyhow, Result};
use rmp_config::Address;
use simple_dns::{rdata::RData, Packet, PacketFlag, RCODE};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Ip(IpAddr),
    Target(Address),
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// Each is here once.
    pub records: Vec<Record>,
    /// The server could not or would not say.
    pub has_failed: bool,
    pub is_truncated: bool,
    /// It comes from the server that has the records, and not from one in between.
    pub is_authoritative: bool,
    /// It has a time to live, so a server in between may repeat it.
    pub is_cacheable: bool,
}

impl Answer {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let packet = Packet::parse(bytes)
            .map_err(|_| anyhow!("the answer is malformed; check the name server"))?;
        let mut answer = Self {
            has_failed: !matches!(packet.rcode(), RCODE::NoError | RCODE::NameError),
            is_truncated: packet.has_flags(PacketFlag::TRUNCATION),
            is_authoritative: packet.has_flags(PacketFlag::AUTHORITATIVE_ANSWER),
            ..Self::default()
        };
        for found in &packet.answers {
            let record = match &found.rdata {
                RData::A(a) => Record::Ip(Ipv4Addr::from(a.address).into()),
                RData::AAAA(a) => Record::Ip(Ipv6Addr::from(a.address).into()),
                // The root as a target says that there is no such service.
                RData::SRV(srv) if !srv.target.get_labels().is_empty() => {
                    let labels = srv.target.as_bytes().map(String::from_utf8_lossy);
                    // The last dot keeps the resolver's search list out of it.
                    let host: String = labels.map(|label| format!("{label}.")).collect();
                    Record::Target(format!("{host}:{}", srv.port).parse()?)
                }
                _ => continue,
            };
            answer.is_cacheable |= found.ttl > 0;
            if !answer.records.contains(&record) {
                answer.records.push(record);
            }
        }
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An answer for `_r._tcp.x` with these targets, each on port 7.
    fn answer(targets: &[&[u8]]) -> Vec<u8> {
        let mut bytes = vec![0, 0, 0x81, 0x80, 0, 1, 0, targets.len() as u8, 0, 0, 0, 0];
        bytes.extend(b"\x02_r\x04_tcp\x01x\0\0\x21\0\x01");
        for target in targets {
            bytes.extend(b"\xc0\x0c\0\x21\0\x01\0\0\0\0\0");
            bytes.extend([6 + target.len() as u8, 0, 0, 0, 0, 0, 7]);
            bytes.extend(*target);
        }
        bytes
    }

    #[test]
    fn targets_keep_their_port() {
        let bytes = answer(&[b"\x01A\x01y\0", b"\x01b\xc0\x14"]);
        let expected = ["a.y.:7", "b.x.:7"].map(|text| Record::Target(text.parse().unwrap()));
        assert_eq!(Answer::parse(&bytes).unwrap().records, expected);
        assert!((0..bytes.len()).all(|length| Answer::parse(&bytes[..length]).is_err()));
    }

    #[test]
    fn the_root_is_no_target_and_a_strange_one_is_an_error() {
        assert_eq!(Answer::parse(&answer(&[b"\0"])).unwrap().records, []);
        let error = Answer::parse(&answer(&[b"\x04\x1b[2J\0"])).unwrap_err();
        assert!(error.to_string().contains("\\u{1b}"), "{error}");
    }
}
