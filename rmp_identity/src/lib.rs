// SPDX-License-Identifier: MIT OR GPL-2.0

//! What stands for this machine.

#![forbid(unsafe_code)]

mod secret;

pub use secret::machine_secret;

use rmp_crypto::Hmac;
use rmp_proto::Crypto;
use std::{fs, path::Path};

/// From the most lasting to the least. Containers and images often lack the first two.
const SOURCES: [&str; 3] = [
    "/etc/machine-id",
    "/var/lib/dbus/machine-id",
    "/proc/sys/kernel/random/boot_id",
];

/// This machine's host name.
pub fn host_name() -> String {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    match name.trim() {
        "" | "(none)" => "localhost".into(),
        name => name.into(),
    }
}

/// Stands for this machine, without revealing its machine id, as machine-id(5) asks.
///
/// Without a machine id it lasts only until the next boot.
pub fn machine_id() -> [u8; 16] {
    derive(SOURCES.iter().filter_map(|p| fs::read_to_string(p).ok()))
}

/// A donor's failure domain, unless its operator names one.
pub fn machine_domain() -> String {
    format!("machine-{:016x}", u128::from_be_bytes(machine_id()) >> 64)
}

/// The machine id itself, which no donor is told, if the files under `root` have one.
fn confidential_id(root: &Path) -> Option<[u8; 16]> {
    let paths = SOURCES.iter().map(|path| root.join(&path[1..]));
    first_id(paths.filter_map(|path| fs::read_to_string(path).ok())).map(u128::to_be_bytes)
}

fn first_id(candidates: impl Iterator<Item = String>) -> Option<u128> {
    candidates
        .filter_map(|text| u128::from_str_radix(&text.trim().replace('-', ""), 16).ok())
        .find(|&id| id != 0)
}

fn derive(candidates: impl Iterator<Item = String>) -> [u8; 16] {
    let id = first_id(candidates);
    let mut key = [0; 32];
    key[..16].copy_from_slice(&id.unwrap_or(0).to_be_bytes());
    let last_resort = id.map_or_else(host_name, |_| String::new());
    let tag = Hmac::hmac(&key, &[b"rmp machine", last_resort.as_bytes()]);
    std::array::from_fn(|i| tag[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skips_unset_ids_and_hides_the_real_one() {
        let of = |texts: &[&str]| derive(texts.iter().map(|text| text.to_string()));
        let id = "0123456789abcdef0123456789abcdef\n";
        assert_eq!(of(&["", "uninitialized\n", "0000", id]), of(&[id]));
        assert_ne!(of(&[id]), of(&[&id.replace('1', "2")]));
        assert_ne!(of(&[id]), of(&[]));
        assert_ne!(of(&[id])[..4], [0x01, 0x23, 0x45, 0x67]);
    }
}
