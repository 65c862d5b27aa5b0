// SPDX-License-Identifier: GPL-2.0

//! Spinlocks for contexts that the `kernel` crate's own do not suit.

use super::shim;
use kernel::sync::lock::{Backend, Guard, Lock};
use kernel::{bindings, prelude::*};

/// It can be taken whether or not interrupts are on, as swap's slot-free hook needs.
pub(crate) type IrqLock<T> = Lock<T, Spin<true>>;
pub(crate) type IrqGuard<'a, T> = Guard<'a, T, Spin<true>>;
/// It is shared with softirqs, and leaves interrupts on.
pub(crate) type SoftirqLock<T> = Lock<T, Spin<false>>;

pub(crate) struct Spin<const MASKS_INTERRUPTS: bool>;

// SAFETY: A `spinlock_t` gives mutual exclusion, and `relock` is the default, which calls `lock`.
unsafe impl<const MASKS_INTERRUPTS: bool> Backend for Spin<MASKS_INTERRUPTS> {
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
        unsafe {
            if MASKS_INTERRUPTS {
                shim::rmp_spin_lock_irqsave(lock.cast())
            } else {
                shim::rmp_spin_lock_bh(lock.cast());
                0
            }
        }
    }

    unsafe fn try_lock(_lock: *mut Self::State) -> Option<c_ulong> {
        None
    }

    unsafe fn unlock(lock: *mut Self::State, flags: &c_ulong) {
        // SAFETY: The caller holds the lock, and got the flags when it took it.
        unsafe {
            match MASKS_INTERRUPTS {
                true => shim::rmp_spin_unlock_irqrestore(lock.cast(), *flags),
                false => shim::rmp_spin_unlock_bh(lock.cast()),
            }
        }
    }

    unsafe fn assert_is_held(lock: *mut Self::State) {
        // SAFETY: The caller passes an initialised lock.
        unsafe { bindings::spin_assert_is_held(lock) }
    }
}
