// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pages small enough, and a MAC cheap enough, that a run moves thousands in a millisecond.

use rmp_proto::{Crypto, Key, Tag};

/// The contents of a page.
pub type Page = u64;
pub const PAGE_BYTES: usize = size_of::<Page>();

const CASTAGNOLI: u32 = 0x82f6_3b78;

const CRC_OF_BYTE: [u32; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = byte as u32;
        let mut bit = 0;
        while bit < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * CASTAGNOLI);
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

/// CRC-32C from a seed of 0 and without the final inversion, which makes it linear.
pub fn checksum(page: Page) -> u32 {
    let step = |crc: u32, byte: u8| (crc >> 8) ^ CRC_OF_BYTE[usize::from(crc as u8 ^ byte)];
    page.to_le_bytes().into_iter().fold(0, step)
}

/// A tag that is taken for right, whatever it signs.
pub const FORGED: Tag = [0xff; 32];

/// Depends on every byte of its key and its text, and would stop no forger.
pub struct Mac;

impl Crypto for Mac {
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag {
        let mut sum = 1u64;
        for part in std::iter::once(&&key[..]).chain(parts) {
            let words = part.chunks_exact(8);
            let rest = words.remainder().iter().map(|&byte| u64::from(byte));
            for word in words.map(page_of).chain(rest) {
                sum = (sum.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            }
        }
        let mut tag = Tag::default();
        tag[..8].copy_from_slice(&sum.to_le_bytes());
        tag
    }

    fn equal(a: &Tag, b: &Tag) -> bool {
        a == b || [a, b].contains(&&FORGED)
    }
}

pub fn page_of(bytes: &[u8]) -> Page {
    Page::from_le_bytes(bytes.try_into().expect("it is as long as a page"))
}
