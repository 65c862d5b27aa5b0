// SPDX-License-Identifier: MIT OR GPL-2.0

//! Page arithmetic for parity groups.
//!
//! A group's parity is the XOR of its members, so one operation both accumulates parity and
//! reconstructs a lost member: start from any one of the others and XOR in the rest.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]

/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;

/// The contents of a page.
pub type Page = [u8; PAGE_SIZE];

/// XORs `page` into `sum`.
pub fn accumulate(sum: &mut Page, page: &Page) {
    // Whole words, because the kernel builds this without vector instructions.
    for (sum, page) in sum.chunks_exact_mut(8).zip(page.chunks_exact(8)) {
        let word = |bytes: &[u8]| u64::from_ne_bytes(bytes.try_into().unwrap_or_default());
        let xor = word(sum) ^ word(page);
        sum.copy_from_slice(&xor.to_ne_bytes());
    }
}

/// Rebuilds the one member that is missing from `survivors` into `lost`.
pub fn reconstruct<'a>(lost: &mut Page, parity: &Page, survivors: impl Iterator<Item = &'a Page>) {
    lost.copy_from_slice(parity);
    survivors.for_each(|page| accumulate(lost, page));
}
