// SPDX-License-Identifier: GPL-2.0

//! Wrappers for the kernel's interfaces, by way of the C shims. All of the driver's `unsafe` is here.
//!
//! Whatever the kernel or a device goes on using after a call is owned by the wrapper until it has
//! finished. As in the `kernel` crate, which calls may sleep is left to comments and to lockdep.

pub(crate) mod alarm;
pub(crate) mod backing;
pub(crate) mod block;
pub(crate) mod control;
pub(crate) mod crypto;
pub(crate) mod lock;
pub(crate) mod net;
pub(crate) mod page;
mod shim;
pub(crate) mod stack;
pub(crate) mod task;
pub(crate) mod trace;
pub(crate) mod verbs;

use kernel::prelude::*;

/// The error of one of the constants in `kernel::bindings`.
pub(crate) fn error(errno: u32) -> Error {
    Error::from_errno(-(errno as i32))
}

/// Boxes a large value. The room comes first, so that the stack holds one copy, and only here.
#[inline(never)]
pub(crate) fn boxed<T>(make: impl FnOnce() -> Result<T>) -> Result<KBox<T>> {
    let room = KBox::<T>::new_uninit(GFP_KERNEL)?;
    Ok(KBox::write(room, make()?))
}

/// An array that is never resized.
pub(crate) fn array<T>(len: usize, mut item: impl FnMut() -> Result<T>) -> Result<KVVec<T>> {
    let mut items = KVVec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN)?;
    for _ in 0..len {
        items.push_within_capacity(item()?).map_err(|_| ENOMEM)?;
    }
    task::yield_cpu();
    Ok(items)
}
