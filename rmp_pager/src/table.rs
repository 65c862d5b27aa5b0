// SPDX-License-Identifier: MIT OR GPL-2.0

//! Arrays of fixed size, allocated from the host.

use crate::{CreateError, Host, StoreId};
use core::ops::{Deref, Index, IndexMut};
use rmp_proto::abi::MAX_STORES;

const CHUNK_BYTES: usize = 2 << 20;

/// An array that may be gigabytes long, in chunks.
pub(crate) struct Table<H: Host, T> {
    chunks: H::Array<H::Array<T>>,
}

impl<H: Host, T: Copy> Table<H, T> {
    const SHIFT: u32 = (CHUNK_BYTES / size_of::<T>()).ilog2();
    const CHUNK: u32 = 1 << Self::SHIFT;

    pub(crate) fn new(len: u32, value: T) -> Result<Self, CreateError> {
        let mut left = len;
        let chunks = H::array(len.div_ceil(Self::CHUNK) as usize, || {
            let items = left.min(Self::CHUNK);
            left -= items;
            H::array(items as usize, || Some(value))
        });
        Ok(Self {
            chunks: chunks.ok_or(CreateError::NoMemory)?,
        })
    }

    /// `len` must be a power of two no larger than a slab's rows, and `start` a multiple of it.
    pub(crate) fn run(&self, start: u32, len: u32) -> &[T] {
        let offset = (start % Self::CHUNK) as usize;
        &self.chunks[(start >> Self::SHIFT) as usize][offset..offset + len as usize]
    }
}

impl<H: Host, T: Copy> Index<u32> for Table<H, T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        &self.chunks[(index >> Self::SHIFT) as usize][(index % Self::CHUNK) as usize]
    }
}

impl<H: Host, T: Copy> IndexMut<u32> for Table<H, T> {
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.chunks[(index >> Self::SHIFT) as usize][(index % Self::CHUNK) as usize]
    }
}

/// A short array in one piece.
pub(crate) struct Short<H: Host, T>(H::Array<T>);

impl<H: Host, T: Copy> Short<H, T> {
    pub(crate) fn new(len: usize, value: T) -> Result<Self, CreateError> {
        H::array(len, || Some(value))
            .map(Self)
            .ok_or(CreateError::NoMemory)
    }
}

impl<H: Host, T> Deref for Short<H, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<H: Host, T> Index<u16> for Short<H, T> {
    type Output = T;

    fn index(&self, index: u16) -> &T {
        &self.0[usize::from(index)]
    }
}

impl<H: Host, T> IndexMut<u16> for Short<H, T> {
    fn index_mut(&mut self, index: u16) -> &mut T {
        &mut self.0[usize::from(index)]
    }
}

/// Hands out numbers below a limit, and reuses those given back before it takes new ones.
pub(crate) struct Ids<H: Host> {
    returned: Table<H, u32>,
    depth: u32,
    limit: u32,
    /// No number from this one up has ever been handed out.
    pub(crate) high_water: u32,
}

impl<H: Host> Ids<H> {
    pub(crate) fn new(limit: u32) -> Result<Self, CreateError> {
        Ok(Self {
            returned: Table::new(limit, 0)?,
            depth: 0,
            limit,
            high_water: 0,
        })
    }

    pub(crate) fn available(&self) -> u32 {
        self.limit - self.high_water + self.depth
    }

    /// The caller has checked [`Self::available`].
    pub(crate) fn take(&mut self) -> u32 {
        debug_assert!(self.available() > 0);
        if self.depth == 0 {
            self.high_water += 1;
            return self.high_water - 1;
        }
        self.depth -= 1;
        self.returned[self.depth]
    }

    pub(crate) fn give_back(&mut self, id: u32) {
        self.returned[self.depth] = id;
        self.depth += 1;
    }
}

/// A set of stores.
#[derive(Clone, Copy, Default)]
pub struct Stores([u64; MAX_STORES / 64]);

impl Stores {
    /// Adds one.
    #[inline]
    pub fn insert(&mut self, id: StoreId) {
        self.0[usize::from(id / 64)] |= 1 << (id % 64);
    }

    pub(crate) fn remove(&mut self, id: StoreId) {
        self.0[usize::from(id / 64)] &= !(1 << (id % 64));
    }

    /// Takes out the lowest.
    #[inline]
    pub fn pop(&mut self) -> Option<StoreId> {
        let (index, word) = (0..).zip(&mut self.0).find(|(_, word)| **word != 0)?;
        let bit = word.trailing_zeros() as StoreId;
        *word &= *word - 1;
        Some(index * 64 + bit)
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |all, word| all | word) == 0
    }
}
