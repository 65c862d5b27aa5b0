// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pages small enough that a run moves thousands of them in a millisecond.

/// The contents of a page.
pub type Page = u64;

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
