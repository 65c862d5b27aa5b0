// SPDX-License-Identifier: MIT OR GPL-2.0

//! The protocol's cryptography, in user space.

#![forbid(unsafe_code)]

use hmac::{KeyInit, Mac};
use rmp_proto::{Crypto, Key, Tag};
use sha2::Sha256;
use std::io;

/// HMAC-SHA256 from RustCrypto.
pub struct Hmac;

fn keyed(key: &[u8]) -> hmac::Hmac<Sha256> {
    hmac::Hmac::new_from_slice(key).expect("HMAC takes keys of any length")
}

impl Crypto for Hmac {
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag {
        let mut mac = keyed(key);
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    fn equal(a: &Tag, b: &Tag) -> bool {
        // `CtOutput` compares in constant time.
        let opaque = |tag: &Tag| hmac::digest::CtOutput::<Sha256>::new((*tag).into());
        opaque(a) == opaque(b)
    }
}

/// Bytes from the kernel's random number generator.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| {
        io::Error::other(format!(
            "the kernel gave no random numbers: {error}; allow the getrandom system call"
        ))
    })?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_rfc_4231_case_2() {
        let mut key = [0; 32];
        key[..4].copy_from_slice(b"Jefe");
        let tag = Hmac::hmac(&key, &[b"what do ya want ", b"for nothing?"]);
        assert_eq!(tag[..6], [0x5b, 0xdc, 0xc1, 0x46, 0xbf, 0x60]);
        assert_eq!(tag[28..], [0x64, 0xec, 0x38, 0x43]);
        let mut other = tag;
        assert!(Hmac::equal(&tag, &other));
        other[31] ^= 1;
        assert!(!Hmac::equal(&tag, &other));
    }
}
