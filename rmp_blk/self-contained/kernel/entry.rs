// SPDX-License-Identifier: GPL-2.0

//! The module's init and exit, which `glue.c` calls.

use crate::error::{Error, Result};
use crate::ffi::{c_int, c_void};
use crate::heap::KBox;

pub struct ThisModule(());

/// Its value lives from the module's init to its exit.
pub trait Module: Sized + Send + Sync {
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// Makes the module's value, and leaves its address in `place`.
pub fn init<M: Module>(place: &mut *mut c_void) -> c_int {
    // The room comes first, as a module that has started may only be dropped by its exit.
    let started = KBox::<M>::try_new_uninit()
        .map_err(Error::from)
        .and_then(|room| Ok(KBox::write(room, M::init(&ThisModule(()))?)));
    started.map_or_else(Error::to_errno, |module| {
        *place = KBox::into_raw(module).cast();
        0
    })
}

/// # Safety
///
/// The address must come from [`init`] for this type, and not be used again.
pub unsafe fn exit<M: Module>(module: *mut c_void) {
    // SAFETY: It is the box that `init` gave up.
    drop(unsafe { KBox::from_raw(module.cast::<M>()) });
}

#[macro_export]
macro_rules! module {
    (type: $type:ty, name: $name:literal, description: $about:literal, license: $license:literal,) => {
        #[no_mangle]
        extern "C" fn rmp_module_init(place: &mut *mut $crate::ffi::c_void) -> $crate::ffi::c_int {
            $crate::entry::init::<$type>(place)
        }

        /// # Safety
        ///
        /// As for `exit`.
        #[no_mangle]
        unsafe extern "C" fn rmp_module_exit(module: *mut $crate::ffi::c_void) {
            // SAFETY: The glue passes what the init left, once.
            unsafe { $crate::entry::exit::<$type>(module) }
        }
    };
}
