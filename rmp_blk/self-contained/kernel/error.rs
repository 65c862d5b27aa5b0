// SPDX-License-Identifier: GPL-2.0

//! The kernel's error numbers.

use crate::ffi::c_int;
use alloc::{alloc::AllocError, collections::TryReserveError};
use core::{fmt, num::NonZeroI32};

const MAX_ERRNO: c_int = 4095;

extern "C" {
    fn rmp_glue_error_name(errno: c_int, name: *mut u8, room: usize) -> usize;
}

/// A negative errno.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(NonZeroI32);

pub type Result<T = (), E = Error> = core::result::Result<T, E>;

pub mod code {
    macro_rules! codes {
        ($($name:ident = $errno:literal,)*) => {$(
            pub const $name: super::Error = super::Error(super::NonZeroI32::new(-$errno).unwrap());
        )*};
    }

    codes! {
        EINTR = 4,
        EIO = 5,
        ENXIO = 6,
        E2BIG = 7,
        EAGAIN = 11,
        ENOMEM = 12,
        EFAULT = 14,
        EINVAL = 22,
        ENOTTY = 25,
        ENOSPC = 28,
    }
}

impl Error {
    /// What is not a negative errno becomes `EINVAL`.
    pub fn from_errno(errno: c_int) -> Self {
        NonZeroI32::new(errno)
            .filter(|_| (-MAX_ERRNO..0).contains(&errno))
            .map_or(code::EINVAL, Self)
    }

    pub fn to_errno(self) -> c_int {
        self.0.get()
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut name = [0; 24];
        // SAFETY: The array has that much room.
        let len = unsafe { rmp_glue_error_name(self.to_errno(), name.as_mut_ptr(), name.len()) };
        // It starts with a minus sign.
        let name = name.get(1..len).ok_or(fmt::Error)?;
        out.write_str(core::str::from_utf8(name).map_err(|_| fmt::Error)?)
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

impl From<TryReserveError> for Error {
    fn from(_: TryReserveError) -> Self {
        code::ENOMEM
    }
}

impl From<fmt::Error> for Error {
    fn from(_: fmt::Error) -> Self {
        code::EINVAL
    }
}

pub fn to_result(value: c_int) -> Result {
    match value {
        0.. => Ok(()),
        errno => Err(Error::from_errno(errno)),
    }
}

pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    match c_int::try_from(pointer as isize) {
        Ok(errno) if (-MAX_ERRNO..0).contains(&errno) => Err(Error::from_errno(errno)),
        _ => Ok(pointer),
    }
}
