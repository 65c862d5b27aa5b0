// SPDX-License-Identifier: GPL-2.0

//! Atomics, over those of `core`. On x86-64 and arm64, their acquires and releases pair with C's.

use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering};

/// A type that can be atomic.
///
/// # Safety
///
/// `Cell` must have the same bytes as the value that it holds.
pub unsafe trait Word: Copy {
    type Cell;
}

/// Laid out as `T`.
#[repr(transparent)]
pub struct Atomic<T: Word>(T::Cell);

impl<T: Word> Atomic<T> {
    pub const fn new(value: T) -> Self {
        // SAFETY: `Word` promises that the bytes are the same.
        Self(unsafe { core::mem::transmute_copy(&value) })
    }
}

macro_rules! words {
    ($($word:ty: $cell:ty,)*) => {$(
        // SAFETY: `core` promises it of its atomics.
        unsafe impl Word for $word {
            type Cell = $cell;
        }

        impl Atomic<$word> {
            pub fn load(&self, order: Ordering) -> $word {
                self.0.load(order)
            }

            pub fn store(&self, value: $word, order: Ordering) {
                self.0.store(value, order)
            }

            pub fn xchg(&self, value: $word, order: Ordering) -> $word {
                self.0.swap(value, order)
            }

            pub fn cmpxchg(&self, old: $word, new: $word, order: Ordering) -> Result<$word, $word> {
                self.0.compare_exchange(old, new, order, Ordering::Relaxed)
            }
        }
    )*};
}

macro_rules! numbers {
    ($($word:ty,)*) => {$(
        impl Atomic<$word> {
            pub fn fetch_add(&self, value: $word, order: Ordering) -> $word {
                self.0.fetch_add(value, order)
            }

            pub fn add(&self, value: $word, order: Ordering) {
                self.0.fetch_add(value, order);
            }
        }
    )*};
}

words! {
    bool: AtomicBool,
    i32: AtomicI32,
    u32: AtomicU32,
    u64: AtomicU64,
}

numbers! {
    i32,
    u32,
    u64,
}
