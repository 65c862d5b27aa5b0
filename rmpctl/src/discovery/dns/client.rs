// SPDX-License-Identifier: MIT OR GPL-2.0

//! Asks the name servers of `/etc/resolv.conf` directly, and briefly.
//!
//! The C library can be told to use TCP, but then sets no time limit, and does not go back to UDP.

use super::{
    answer::{Answer, Record},
    whole::{gather, Found, Via},
};
use crate::limits;
use anyhow::{ensure, Result};
use simple_dns::{rdata::OPT, Name, Packet, PacketFlag, Question, CLASS, TYPE};
use std::{
    fs,
    io::{Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket},
    time::{Duration, Instant},
};

const UDP_BYTES: u16 = 4096;

pub struct Client {
    /// One that does not answer is left out from then on.
    servers: Vec<SocketAddr>,
    search: Vec<String>,
    ndots: usize,
    timeout: Duration,
    repeating: Duration,
}

impl Client {
    pub fn of_system() -> Self {
        Self::from_file(&fs::read("/etc/resolv.conf").unwrap_or_default())
    }

    fn from_file(text: &[u8]) -> Self {
        let (mut file, _) = resolv_conf::Config::parse_with_errors(text);
        file.glibc_normalize();
        // An address may name its interface.
        let address =
            |ip: resolv_conf::ScopedIp| (ip.to_string(), 53).to_socket_addrs().ok()?.next();
        let servers = file.get_nameservers_or_local().into_iter();
        Self {
            servers: servers.filter_map(address).collect(),
            search: file.get_last_search_or_domain().cloned().collect(),
            ndots: file.ndots as usize,
            timeout: limits::DNS_STEP_TIMEOUT,
            repeating: limits::DNS_REPEAT_TIME,
        }
    }

    /// The full names that a name may stand for, in the C library's order.
    fn full_names(&self, name: &str) -> Vec<String> {
        if let Some(full) = name.strip_suffix('.') {
            return vec![full.into()];
        }
        let within = |domain: &String| format!("{name}.{domain}").trim_end_matches('.').into();
        let mut names: Vec<String> = self.search.iter().map(within).collect();
        match name.matches('.').count() >= self.ndots {
            true => names.insert(0, name.into()),
            false => names.push(name.into()),
        }
        names
    }

    /// A name's records of one kind, unless it has none or no server says.
    pub fn look_up(&mut self, name: &str, kind: TYPE) -> Option<Found<Record>> {
        for name in self.full_names(name) {
            let Some((server, first)) = self.ask_any(&name, kind) else {
                continue;
            };
            if !first.records.is_empty() || first.is_truncated {
                let deadline = Instant::now() + self.repeating;
                let again = |via| {
                    let is_in_time = Instant::now() < deadline;
                    let answer = is_in_time.then(|| self.ask(server, via, &name, kind).ok())?;
                    answer.filter(|answer| !answer.has_failed)
                };
                let found = gather(&name.to_ascii_lowercase(), first, again);
                return (!found.records.is_empty()).then_some(found);
            }
        }
        None
    }

    fn ask_any(&mut self, name: &str, kind: TYPE) -> Option<(SocketAddr, Answer)> {
        for server in self.servers.clone() {
            match self.ask(server, Via::Udp, name, kind) {
                Ok(answer) if answer.has_failed => {}
                Ok(answer) => return Some((server, answer)),
                Err(_) => self.servers.retain(|&other| other != server),
            }
        }
        None
    }

    fn ask(&self, server: SocketAddr, via: Via, name: &str, kind: TYPE) -> Result<Answer> {
        let id = rmp_crypto::random()?;
        let mut packet = Packet::new_query(u16::from_be_bytes(id));
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        let name = Name::new_unchecked(name);
        let question = Question::new(name, kind.into(), CLASS::IN.into(), false);
        packet.questions.push(question);
        // Over TCP too, for a forwarder that goes on by UDP.
        *packet.opt_mut() = Some(OPT {
            opt_codes: Vec::new(),
            udp_packet_size: UDP_BYTES,
            version: 0,
        });
        let query = packet.build_bytes_vec()?;
        let reply = match via {
            Via::Udp => self.over_udp(server, &query)?,
            Via::Tcp => self.over_tcp(server, &query)?,
        };
        ensure!(reply.starts_with(&id), "it answers another question");
        Answer::parse(&reply)
    }

    fn over_udp(&self, server: SocketAddr, query: &[u8]) -> Result<Vec<u8>> {
        let any: IpAddr = match server {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(self.timeout))?;
        socket.send(query)?;
        let mut reply = vec![0; UDP_BYTES.into()];
        let length = socket.recv(&mut reply)?;
        reply.truncate(length);
        Ok(reply)
    }

    fn over_tcp(&self, server: SocketAddr, query: &[u8]) -> Result<Vec<u8>> {
        let mut stream = TcpStream::connect_timeout(&server, self.timeout)?;
        stream.set_read_timeout(Some(self.timeout))?;
        let mut length = u16::try_from(query.len())?.to_be_bytes();
        stream.write_all(&[&length, query].concat())?;
        stream.read_exact(&mut length)?;
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut reply)?;
        Ok(reply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use simple_dns::{
        rdata::{RData, SRV},
        ResourceRecord, QTYPE,
    };
    use std::{net::TcpListener, thread};

    const KINDS: [TYPE; 3] = [TYPE::A, TYPE::AAAA, TYPE::SRV];

    /// Some of the five records of `rmp.test`, from a different one on at each turn.
    fn reply(query: &[u8], turn: usize, count: usize) -> Vec<u8> {
        let mut packet = Packet::parse(query).unwrap().into_reply();
        let Question { qname, qtype, .. } = packet.questions[0].clone();
        let is_known = qname.to_string() == "rmp.test";
        for host in (turn..turn + count)
            .filter(|_| is_known)
            .map(|n| n as u16 % 5)
        {
            let data = match qtype {
                QTYPE::TYPE(TYPE::A) => RData::A(Ipv4Addr::from(u32::from(host)).into()),
                QTYPE::TYPE(TYPE::AAAA) => RData::AAAA(Ipv6Addr::from(u128::from(host)).into()),
                _ => RData::SRV(SRV {
                    priority: 1,
                    weight: 1,
                    port: host,
                    target: qname.clone(),
                }),
            };
            let record = ResourceRecord::new(qname.clone(), CLASS::IN, 0, data);
            packet.answers.push(record);
        }
        packet.build_bytes_vec().unwrap()
    }

    /// A client of a server that gives three records over UDP, and so many over TCP.
    fn client(over_tcp: Option<usize>) -> Client {
        let bind = |_| {
            let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
            Some((UdpSocket::bind(tcp.local_addr().unwrap()).ok()?, tcp))
        };
        let (udp, tcp) = (0..100).find_map(bind).unwrap();
        let server = udp.local_addr().unwrap();
        thread::spawn(move || {
            for turn in 0.. {
                let mut query = [0; 512];
                let (length, from) = udp.recv_from(&mut query).unwrap();
                udp.send_to(&reply(&query[..length], turn, 3), from)
                    .unwrap();
            }
        });
        thread::spawn(move || {
            for (turn, mut stream) in tcp.incoming().flatten().enumerate() {
                let Some(count) = over_tcp else { continue };
                let mut length = [0; 2];
                stream.read_exact(&mut length).unwrap();
                let mut query = vec![0; u16::from_be_bytes(length).into()];
                stream.read_exact(&mut query).unwrap();
                let reply = reply(&query, turn, count);
                let length = (reply.len() as u16).to_be_bytes();
                stream.write_all(&[&length, &reply[..]].concat()).unwrap();
            }
        });
        let long = Duration::from_secs(600);
        Client {
            servers: vec![server],
            timeout: long,
            repeating: long,
            ..Client::from_file(b"search other test\n")
        }
    }

    #[test]
    fn all_records_are_found_and_only_tcp_makes_them_whole() {
        // Consul, a forwarder that goes on by UDP, and a server without TCP.
        for (over_tcp, is_whole) in [(Some(5), true), (Some(3), false), (None, false)] {
            let mut client = client(over_tcp);
            for kind in KINDS {
                let found = client.look_up("rmp", kind).unwrap();
                assert_eq!((found.records.len(), found.is_whole), (5, is_whole));
            }
            assert_eq!(client.look_up("rmp.", TYPE::A), None);
        }
    }

    #[test]
    fn the_file_gives_the_servers_and_the_order_of_names() {
        let file = b"nameserver ::1\nodd\nnameserver 127.0.0.2\nsearch x y.\noptions ndots:2\n";
        let client = Client::from_file(file);
        let servers = ["[::1]:53", "127.0.0.2:53"].map(|text| text.parse().unwrap());
        assert_eq!(client.servers, servers);
        assert_eq!(client.full_names("a.b"), ["a.b.x", "a.b.y", "a.b"]);
        assert_eq!(client.full_names("a.b.c"), ["a.b.c", "a.b.c.x", "a.b.c.y"]);
        assert_eq!(client.full_names("a."), ["a"]);
    }
}
