// SPDX-License-Identifier: MIT OR GPL-2.0

//! The k + m arithmetic of parity groups.
//!
//! [`Code`] says which frames give which, and is all that the pager knows of redundancy.
//! [`accumulate`] and [`reconstruct`] apply that to pages in user space; the driver has the kernel's
//! own XOR for it.

#![cfg_attr(not(MODULE), no_std)]
#![deny(unsafe_code)]

mod code;

pub use code::{checksum_of_sum, positions, Code, Positions};

/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;

/// The contents of a page.
pub type Page = [u8; PAGE_SIZE];

/// XORs `page` into `sum`.
pub fn accumulate(sum: &mut Page, page: &Page) {
    #[cfg(all(target_arch = "x86_64", not(MODULE)))]
    if avx2::accumulate(sum, page) {
        return;
    }
    xor_words(sum, page);
}

/// Whole words, because the kernel builds this without vector instructions. Elsewhere the compiler
/// turns it into the widest ones that the caller may use.
#[inline(always)]
fn xor_words(sum: &mut Page, page: &Page) {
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

#[cfg(all(target_arch = "x86_64", not(MODULE)))]
#[allow(unsafe_code)]
mod avx2 {
    use super::{xor_words, Page};

    cpufeatures::new!(support, "avx2");

    /// Returns false, having done nothing, if the CPU lacks AVX2.
    pub(super) fn accumulate(sum: &mut Page, page: &Page) -> bool {
        #[target_feature(enable = "avx2")]
        unsafe fn xor_vectors(sum: &mut Page, page: &Page) {
            xor_words(sum, page);
        }

        let supported = support::get();
        if supported {
            // SAFETY: The CPU has AVX2, which is all that the function requires.
            unsafe { xor_vectors(sum, page) };
        }
        supported
    }
}
