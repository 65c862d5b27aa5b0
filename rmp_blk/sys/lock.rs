// SPDX-License-Identifier: GPL-2.0

//! A spinlock that can be taken whether or not interrupts are on, as swap's slot-free hook needs.

use super::shim;
use kernel::sync::lock::{Backend, Guard, Lock};
use kernel::{bindings, prelude::*};

pub(crate) type IrqLock<T> = Lock<T, IrqSave>;
pub(crate) type IrqGuard<'a, T> = Guard<'a, T, IrqSave>;

pub(crate) struct IrqSave;

// SAFETY: A `spinlock_t` gives mutual exclusion, and `relock` is the default, which calls `lock`.
unsafe impl Backend for IrqSave {
    type State = bindings::spinlock_t;
    type GuardState = c_ulong;

    unsafe fn init(
        lock: *mut Self::State,
        name: *const c_char,
        key: *mut bindings::lock_class_key,
    ) {
        // SAFETY: The caller passes a writable lock, and a name and key that live for ever.
        unsafe { shim::rmp_spin_lock_init(lock.cast(), name, key.cast()) }
    }

    unsafe fn lock(lock: *mut Self::State) -> c_ulong {
        // SAFETY: The caller passes an initialised lock.
        unsafe { shim::rmp_spin_lock_irqsave(lock.cast()) }
    }

    unsafe fn try_lock(_lock: *mut Self::State) -> Option<c_ulong> {
        None
    }

    unsafe fn unlock(lock: *mut Self::State, flags: &c_ulong) {
        // SAFETY: The caller holds the lock, and got the flags when it took it.
        unsafe { shim::rmp_spin_unlock_irqrestore(lock.cast(), *flags) }
    }

    unsafe fn assert_is_held(lock: *mut Self::State) {
        // SAFETY: The caller passes an initialised lock.
        unsafe { bindings::spin_assert_is_held(lock) }
    }
}
