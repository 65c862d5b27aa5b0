// SPDX-License-Identifier: MIT OR GPL-2.0

//! SRV records, through the C library's resolver and so by the rules of `/etc/resolv.conf`.

use anyhow::{anyhow, bail, Context, Result};
use libc::{c_char, c_int};
use rmp_config::Address;
use simple_dns::{rdata::RData, Packet};
use std::ffi::CString;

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
pub fn targets(service: &Address) -> Result<Vec<Address>> {
    query(&service.host)
        .and_then(|answer| parse(&answer, service.rdma))
        .with_context(|| format!("cannot look up {}", service.host))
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

fn parse(answer: &[u8], rdma: bool) -> Result<Vec<Address>> {
    let packet = Packet::parse(answer)
        .map_err(|_| anyhow!("the answer is malformed; check the name server"))?;
    let mut targets = Vec::new();
    for record in &packet.answers {
        match &record.rdata {
            // The root as a target says that there is no such service.
            RData::SRV(srv) if !srv.target.get_labels().is_empty() => {
                let labels = srv.target.as_bytes().map(String::from_utf8_lossy);
                // The last dot keeps the resolver's search list out of it.
                let host: String = labels.map(|label| format!("{label}.")).collect();
                let address: Address = format!("{host}:{}", srv.port).parse()?;
                targets.push(Address { rdma, ..address });
            }
            _ => {}
        }
    }
    if targets.is_empty() {
        bail!(NO_RECORDS);
    }
    Ok(targets)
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
    fn targets_keep_their_port_and_take_the_transport() {
        let bytes = answer(&[b"\x01A\x01y\0", b"\x01b\xc0\x14"]);
        let expected = ["rdma://a.y.:7", "rdma://b.x.:7"].map(|text| text.parse().unwrap());
        assert_eq!(parse(&bytes, true).unwrap(), expected);
        assert!((0..bytes.len()).all(|length| parse(&bytes[..length], true).is_err()));
    }

    #[test]
    fn no_service_and_strange_targets_are_errors() {
        for (targets, cause) in [
            (&[][..], "no SRV records"),
            (&[&b"\0"[..]], "no SRV records"),
            (&[&b"\x04\x1b[2J\0"[..]], "\\u{1b}"),
        ] {
            let error = parse(&answer(targets), false).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
