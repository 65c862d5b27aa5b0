// SPDX-License-Identifier: GPL-2.0

//! Stands in for the part of the `kernel` crate that the driver uses, on kernels without Rust.
//!
//! Each item has the name and the meaning of the real one. None knows the layout of a kernel struct,
//! so one object serves every kernel of an architecture.

#![allow(internal_features)]
#![feature(allocator_api, box_uninit_write, core_intrinsics, try_with_capacity)]

extern crate alloc;

mod atomic;
#[doc(hidden)]
pub mod entry;
pub mod error;
mod heap;
#[doc(hidden)]
pub mod print;

pub use entry::{Module, ThisModule};

/// C's types, as the kernel has them.
#[allow(non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{c_int, c_uchar, c_uint, c_ulonglong, c_ushort, c_void};

    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// The errors that have no name in the real crate's prelude.
pub mod bindings {
    pub const EOPNOTSUPP: u32 = 95;
    pub const ECONNRESET: u32 = 104;
    pub const ETIMEDOUT: u32 = 110;
    pub const EINPROGRESS: u32 = 115;
}

pub mod sync {
    pub use alloc::sync::Arc;

    pub mod atomic {
        pub use crate::atomic::Atomic;
        pub use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
    }
}

pub mod prelude {
    pub use crate::error::{code::*, Error, Result};
    pub use crate::ffi::*;
    pub use crate::heap::{KBox, KVVec, New, NewUninit, WithCapacity, __GFP_NOWARN, GFP_KERNEL};
    pub use crate::{module, pr_info, pr_warn, ThisModule};
}
