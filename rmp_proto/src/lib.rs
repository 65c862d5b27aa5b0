// SPDX-License-Identifier: MIT OR GPL-2.0

//! What rmp's parts say to each other: the wire protocol between client and donor, and the
//! control ABI between `rmpctl` and the kernel. Kbuild and Cargo both compile this crate.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]
// A cursor that advances over a buffer is `&mut &mut [u8]`.
#![allow(clippy::mut_mut)]

#[macro_use]
mod codec;

pub mod abi;
pub mod control;
pub mod data;
pub mod handshake;
mod list;
pub mod ownership;
pub mod rdma;
mod text;

pub use codec::{Malformed, Wire};
pub use list::List;
pub use text::Text;

/// Bytes in a page, and so in a frame.
pub const PAGE_SIZE: usize = 4096;
/// The port on which a donor listens unless told otherwise.
pub const DEFAULT_PORT: u16 = 19960;
/// Pages in the smallest slab (256 KiB). A slab's size is a power of two.
pub const MIN_SLAB_PAGES: u32 = 64;
/// Pages in the largest slab (256 MiB).
pub const MAX_SLAB_PAGES: u32 = 1 << 16;

/// Whether a slab may have this many pages.
pub const fn is_slab_size(pages: u32) -> bool {
    pages.is_power_of_two() && pages >= MIN_SLAB_PAGES && pages <= MAX_SLAB_PAGES
}

/// A shared secret, or a session key derived from one.
pub type Key = [u8; 32];
/// An HMAC-SHA256 value.
pub type Tag = [u8; 32];

/// The cryptography that the protocol needs. Each side brings its own platform's.
pub trait Crypto {
    /// HMAC-SHA256 of the parts, one after another.
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag;
    /// Compares in constant time.
    fn equal(a: &Tag, b: &Tag) -> bool;
}
