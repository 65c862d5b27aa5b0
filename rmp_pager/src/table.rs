// SPDX-License-Identifier: MIT OR GPL-2.0

//! Arrays of fixed size, allocated from the host.

use crate::{CreateError, Host, StoreId};
use core::ops::{Deref, DerefMut, Index, IndexMut};
use rmp_proto::abi::MAX_STORES;

const CHUNK_BYTES: usize = 2 << 20;

/// An array that may be gigabytes long, in chunks.
pub(crate) struct Table<H: Host, T> {
    chunks: H::Array<H::Array<T>>,
}

impl<H: Host, T> Table<H, T> {
    const SHIFT: u32 = (CHUNK_BYTES / size_of::<T>()).ilog2();
    const CHUNK: u32 = 1 << Self::SHIFT;

    pub(crate) fn new(len: u32, value: T) -> Result<Self, CreateError>
    where
        T: Copy,
    {
        Self::from_fn(len, || value)
    }

    pub(crate) fn from_fn(len: u32, item: impl Fn() -> T) -> Result<Self, CreateError> {
        let mut left = len;
        let chunks = H::array(len.div_ceil(Self::CHUNK) as usize, || {
            let items = left.min(Self::CHUNK);
            left -= items;
            H::array(items as usize, || Some(item()))
        });
        Ok(Self {
            chunks: chunks.ok_or(CreateError::NoMemory)?,
        })
    }

    /// `len` must be a power of two no larger than a slab's rows, and `start` a multiple of it.
    pub(crate) fn run(&self, start: u32, len: u32) -> &[T] {
        // They are read in order, a cache line at a time.
        H::visited((len as usize * size_of::<T>()).div_ceil(64));
        let offset = (start % Self::CHUNK) as usize;
        &self.chunks[(start >> Self::SHIFT) as usize][offset..offset + len as usize]
    }
}

impl<H: Host, T> Index<u32> for Table<H, T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        H::visited(1);
        &self.chunks[(index >> Self::SHIFT) as usize][(index % Self::CHUNK) as usize]
    }
}

impl<H: Host, T> IndexMut<u32> for Table<H, T> {
    fn index_mut(&mut self, index: u32) -> &mut T {
        H::visited(1);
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
        H::visited(1);
        &self.0[usize::from(index)]
    }
}

impl<H: Host, T> IndexMut<u16> for Short<H, T> {
    fn index_mut(&mut self, index: u16) -> &mut T {
        H::visited(1);
        &mut self.0[usize::from(index)]
    }
}

/// One value in the host's memory. All parts at once would not fit on a kernel's stack.
pub(crate) struct Boxed<H: Host, T>(H::Array<T>);

impl<H: Host, T> Boxed<H, T> {
    #[inline(never)]
    pub(crate) fn new(make: impl Fn() -> Result<T, CreateError>) -> Result<Self, CreateError> {
        (H::array(1, || make().ok()).map(Self)).ok_or(CreateError::NoMemory)
    }
}

impl<H: Host, T> Deref for Boxed<H, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<H: Host, T> DerefMut for Boxed<H, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}

/// Puts a part's tables where shards can see them.
pub(crate) fn share<H: Host, T>(tables: T) -> Result<H::Shared<T>, CreateError> {
    H::share(tables).ok_or(CreateError::NoMemory)
}

/// Hands out numbers below a limit, and reuses those given back before it takes new ones.
pub(crate) struct Ids<H: Host> {
    returned: Table<H, u32>,
    depth: u32,
    limit: u32,
    high_water: u32,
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

    /// No number from this one up has ever been handed out.
    pub(crate) fn high_water(&self) -> u32 {
        self.high_water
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
pub struct StoreSet([u64; MAX_STORES / 64]);

impl StoreSet {
    /// Adds one.
    #[inline]
    pub fn insert(&mut self, id: StoreId) {
        self.0[usize::from(id / 64)] |= 1 << (id % 64);
    }

    pub(crate) fn remove(&mut self, id: StoreId) {
        self.0[usize::from(id / 64)] &= !(1 << (id % 64));
    }

    #[inline]
    pub(crate) fn contains(&self, id: StoreId) -> bool {
        self.0[usize::from(id / 64)] & (1 << (id % 64)) != 0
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
