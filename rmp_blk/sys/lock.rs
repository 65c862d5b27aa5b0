// SPDX-License-Identifier: GPL-2.0

//! Locks. Their size depends on the kernel's configuration, so the shim allocates them.

use super::shim;
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use kernel::prelude::*;

/// Its holder may sleep.
pub(crate) type Mutex<T> = Lock<T, Sleeping>;
/// It can be taken whether or not interrupts are on, as swap's slot-free hook needs.
pub(crate) type IrqLock<T> = Lock<T, MasksInterrupts>;
pub(crate) type IrqGuard<'a, T> = Guard<'a, T, MasksInterrupts>;
/// It is shared with softirqs, and leaves interrupts on.
pub(crate) type SoftirqLock<T> = Lock<T, MasksSoftirqs>;

/// What lockdep knows all locks by that are made in one place. [`class!`] makes one.
pub(crate) struct Class(UnsafeCell<shim::rmp_lock_class>);

// SAFETY: Nothing changes the name, and only lockdep touches the key.
unsafe impl Sync for Class {}

impl Class {
    pub(crate) const fn new(name: &'static core::ffi::CStr) -> Self {
        Self(UnsafeCell::new(shim::rmp_lock_class {
            key: [0; 2],
            name: name.to_bytes_with_nul().as_ptr(),
        }))
    }
}

macro_rules! class {
    ($name:literal) => {{
        static CLASS: $crate::sys::lock::Class = $crate::sys::lock::Class::new($name);
        &CLASS
    }};
}
pub(crate) use class;

/// A way of locking.
///
/// # Safety
///
/// On what `NEW` returns, `take` must keep all others out until `give`.
pub(crate) unsafe trait Kind {
    const NEW: unsafe extern "C" fn(*mut shim::rmp_lock_class) -> *mut shim::rmp_lock;
    /// What `give` must restore.
    type Saved: Copy;

    /// # Safety
    ///
    /// The lock must be a live one from `NEW`.
    unsafe fn take(lock: *mut shim::rmp_lock) -> Self::Saved;

    /// # Safety
    ///
    /// This context must hold the lock, and have got `saved` when it took it.
    unsafe fn give(lock: *mut shim::rmp_lock, saved: Self::Saved);
}

macro_rules! kind {
    ($kind:ident, $new:path, $take:path, $saved:ty, $give:expr) => {
        pub(crate) struct $kind;

        // SAFETY: These are the kernel's own calls for one kind of lock.
        unsafe impl Kind for $kind {
            const NEW: unsafe extern "C" fn(*mut shim::rmp_lock_class) -> *mut shim::rmp_lock =
                $new;
            type Saved = $saved;

            unsafe fn take(lock: *mut shim::rmp_lock) -> $saved {
                // SAFETY: The caller passes a lock of this kind.
                unsafe { $take(lock) }
            }

            unsafe fn give(lock: *mut shim::rmp_lock, saved: $saved) {
                // SAFETY: The caller holds the lock.
                unsafe { $give(lock, saved) }
            }
        }
    };
}

kind!(
    Sleeping,
    shim::rmp_mutex_new,
    shim::rmp_mutex_lock,
    (),
    |lock, ()| shim::rmp_mutex_unlock(lock)
);
kind!(
    MasksSoftirqs,
    shim::rmp_spin_new,
    shim::rmp_spin_lock_bh,
    (),
    |lock, ()| shim::rmp_spin_unlock_bh(lock)
);
kind!(
    MasksInterrupts,
    shim::rmp_spin_new,
    shim::rmp_spin_lock_irqsave,
    c_ulong,
    shim::rmp_spin_unlock_irqrestore
);

/// # Invariants
///
/// `lock` came from `K::NEW`, and this value owns it. Only its holder touches `value`.
pub(crate) struct Lock<T, K: Kind> {
    lock: NonNull<shim::rmp_lock>,
    value: UnsafeCell<T>,
    kind: PhantomData<K>,
}

// SAFETY: Any thread may free a lock that is not held.
unsafe impl<T: Send, K: Kind> Send for Lock<T, K> {}
// SAFETY: One thread at a time has the value.
unsafe impl<T: Send, K: Kind> Sync for Lock<T, K> {}

impl<T, K: Kind> Lock<T, K> {
    pub(crate) fn new(value: T, class: &'static Class) -> Result<Self> {
        Ok(Self {
            // SAFETY: The class is static, and so is its name.
            lock: NonNull::new(unsafe { K::NEW(class.0.get()) }).ok_or(ENOMEM)?,
            value: UnsafeCell::new(value),
            kind: PhantomData,
        })
    }

    pub(crate) fn lock(&self) -> Guard<'_, T, K> {
        Guard {
            held: self,
            // SAFETY: The lock is of this kind by the type's invariant.
            saved: unsafe { K::take(self.lock.as_ptr()) },
            not_send: PhantomData,
        }
    }
}

impl<T> Mutex<T> {
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T, Sleeping>> {
        // SAFETY: The lock is a mutex by the type's invariant.
        unsafe { shim::rmp_mutex_trylock(self.lock.as_ptr()) }.then(|| Guard {
            held: self,
            saved: (),
            not_send: PhantomData,
        })
    }
}

impl<T> IrqLock<T> {
    pub(crate) fn try_lock(&self) -> Option<IrqGuard<'_, T>> {
        let mut saved = 0;
        // SAFETY: The lock is a spinlock by the type's invariant.
        unsafe { shim::rmp_spin_trylock_irqsave(self.lock.as_ptr(), &mut saved) }.then(|| Guard {
            held: self,
            saved,
            not_send: PhantomData,
        })
    }
}

impl<T, K: Kind> Drop for Lock<T, K> {
    fn drop(&mut self) {
        // SAFETY: This value owns the lock, and no guard borrows it.
        unsafe { shim::rmp_lock_free(self.lock.as_ptr()) }
    }
}

/// # Invariants
///
/// This context holds the lock.
#[must_use = "the lock is given up at once"]
pub(crate) struct Guard<'a, T, K: Kind> {
    held: &'a Lock<T, K>,
    saved: K::Saved,
    not_send: PhantomData<*mut ()>,
}

impl<T, K: Kind> Deref for Guard<'_, T, K> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: We hold the lock.
        unsafe { &*self.held.value.get() }
    }
}

impl<T, K: Kind> DerefMut for Guard<'_, T, K> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: We hold the lock.
        unsafe { &mut *self.held.value.get() }
    }
}

impl<T, K: Kind> Drop for Guard<'_, T, K> {
    fn drop(&mut self) {
        // SAFETY: We hold the lock, and this came from taking it.
        unsafe { K::give(self.held.lock.as_ptr(), self.saved) }
    }
}
