// SPDX-License-Identifier: GPL-2.0

//! A timer that is finer than the scheduler's tick.

use super::shim;
use core::ptr::NonNull;
use kernel::{prelude::*, sync::Arc};
use rmp_pager::Micros;

pub(crate) trait Sleeper: Send + Sync + 'static {
    /// Is called in a softirq.
    fn ring(&self);
}

/// Dropping it waits for a call that is under way.
///
/// # Invariants
///
/// `timer` came from `rmp_alarm_new` with the address of what `_sleeper` keeps alive, and this value owns it.
pub(crate) struct Alarm {
    timer: NonNull<shim::rmp_alarm>,
    _sleeper: Arc<dyn Sleeper>,
}

// SAFETY: Any thread may set or free a timer, and the sleeper is `Send` and `Sync`.
unsafe impl Send for Alarm {}

impl Alarm {
    pub(crate) fn new<T: Sleeper>(sleeper: Arc<T>) -> Result<Self> {
        /// # Safety
        ///
        /// `sleeper` must point to a live `T`.
        unsafe extern "C" fn ring<T: Sleeper>(sleeper: *const c_void) {
            // SAFETY: The alarm keeps it alive until no call can be under way.
            unsafe { &*sleeper.cast::<T>() }.ring();
        }

        // SAFETY: The function takes that pointer, and is not called before `set`.
        let timer = unsafe { shim::rmp_alarm_new(Some(ring::<T>), Arc::as_ptr(&sleeper).cast()) };
        Ok(Self {
            timer: NonNull::new(timer).ok_or(ENOMEM)?,
            _sleeper: sleeper,
        })
    }

    /// Has it ring once after a delay, and not when it was set to before. Any context may call this.
    pub(crate) fn set(&self, delay: Micros) {
        // SAFETY: The timer is valid by the type's invariant.
        unsafe { shim::rmp_alarm_set(self.timer.as_ptr(), delay) }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: This value owns the timer, which nothing else can set now.
        unsafe { shim::rmp_alarm_free(self.timer.as_ptr()) }
    }
}
