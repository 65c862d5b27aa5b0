// SPDX-License-Identifier: MIT OR GPL-2.0

//! Safe wrappers around the part of libibverbs and librdmacm that rmp uses.
//!
//! The libraries are loaded at run time, so one binary builds and runs on machines with and
//! without rdma-core. Each object keeps alive what it was made from, and may be dropped in any
//! order and on any thread.

#[allow(
    dead_code,
    nonstandard_style,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]
mod generated;
mod manager;
mod memory;
mod queue_pair;
mod sys;

pub use manager::{Event, EventKind, Id, Manager};
pub use memory::{Domain, Memory, Region};
pub use queue_pair::{Direction, QueuePair};

use std::{ffi::c_int, io, ptr::NonNull};

/// Makes rdma-core free its own part of an object whose device has been removed, which it
/// otherwise leaks. It sets an environment variable, so call it before any thread is started.
pub fn allow_device_removal() {
    std::env::set_var("RDMAV_ALLOW_DISASSOC_DESTROY", "1");
}

fn failure(call: &str) -> io::Error {
    let cause = io::Error::last_os_error();
    io::Error::new(cause.kind(), format!("{call}: {cause}"))
}

/// For calls that return 0, or set errno.
fn check(call: &str, status: c_int) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(failure(call)),
    }
}

/// For calls that return an object, or set errno.
fn created<T>(call: &str, object: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(object).ok_or_else(|| failure(call))
}
