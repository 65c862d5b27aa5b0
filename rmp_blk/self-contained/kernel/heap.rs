// SPDX-License-Identifier: GPL-2.0

//! Boxes, vectors and `Arc`s are those of `alloc`. That is built without any call that could panic
//! for want of memory, which leaves the usual names free for ones that can fail.

use alloc::alloc::{AllocError, GlobalAlloc, Layout};
use alloc::{collections::TryReserveError, sync::Arc};
use core::mem::MaybeUninit;

pub use alloc::{boxed::Box as KBox, vec::Vec as KVVec};

extern "C" {
    fn rmp_glue_alloc(size: usize, align: usize) -> *mut u8;
    fn rmp_glue_free(address: *mut u8);
}

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: The glue returns null, or memory of that size and alignment that nothing else has.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: It has no preconditions.
        unsafe { rmp_glue_alloc(layout.size(), layout.align()) }
    }

    unsafe fn dealloc(&self, address: *mut u8, _layout: Layout) {
        // SAFETY: The caller got it from `alloc`.
        unsafe { rmp_glue_free(address) }
    }
}

/// Every allocation has both of the flags below, so a driver that needs another will not compile.
#[derive(Clone, Copy)]
pub struct Flags(());

pub const GFP_KERNEL: Flags = Flags(());
pub const __GFP_NOWARN: Flags = Flags(());

impl core::ops::BitOr for Flags {
    type Output = Self;

    fn bitor(self, _other: Self) -> Self {
        self
    }
}

pub trait New<T>: Sized {
    fn new(value: T, flags: Flags) -> Result<Self, AllocError>;
}

impl<T> New<T> for Arc<T> {
    fn new(value: T, _flags: Flags) -> Result<Self, AllocError> {
        Self::try_new(value)
    }
}

pub trait NewUninit<T> {
    fn new_uninit(flags: Flags) -> Result<KBox<MaybeUninit<T>>, AllocError>;
}

impl<T> NewUninit<T> for KBox<T> {
    fn new_uninit(_flags: Flags) -> Result<KBox<MaybeUninit<T>>, AllocError> {
        Self::try_new_uninit()
    }
}

pub trait WithCapacity: Sized {
    fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, TryReserveError>;
}

impl<T> WithCapacity for KVVec<T> {
    fn with_capacity(capacity: usize, _flags: Flags) -> Result<Self, TryReserveError> {
        Self::try_with_capacity(capacity)
    }
}
