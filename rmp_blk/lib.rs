// SPDX-License-Identifier: GPL-2.0

//! A block device that keeps its pages in the memory of other machines.
//!
//! `rmp_pager` and `rmp_link` decide, and this module runs the threads, sockets, bios and verbs for
//! them. Locks nest in this order:
//!
//! 1. A device's parts, held while a donor is added or removed, or else its areas.
//! 2. A link's halted queue pairs, a mutex.
//! 3. A connection's receiver or sender, or a lane's or a shard's queue pair, each a mutex, and then a
//!    socket's own lock.
//! 4. A connection's parser, a spinlock that softirqs take too.
//! 5. A device's [`state::State`], or else a shard's, each a spinlock. Or else a cipher's spinlock for
//!    its CPU, which is never taken under those.
//!
//! A task that does the pager's work holds its CPU meanwhile, and so only ever tries the mutexes.
//!
//! Pages are copied, summed and sent outside the state's lock. Their bytes come out right because the
//! pager hands a page to only one action that changes it at a time, and completes a request only
//! after them all. A bio completes only once its last `Page` is dropped, so none is kept past its action.

#![deny(unsafe_code)]
// A cursor that advances over a buffer is `&mut &mut [u8]`.
#![allow(clippy::mut_mut)]

use kernel::prelude::*;
use rmp_link::Errno;
use rmp_proto::abi::{Cause, Refusal};

/// Logs an event of a device, at a limited rate.
macro_rules! log {
    ($device:expr, $($text:tt)*) => {
        if $crate::sys::task::may_log() {
            kernel::pr_info!("rmp{}: {}\n", $device.number, core::format_args!($($text)*));
        }
    };
}

mod bios;
mod control;
mod device;
mod dispatch;
mod journal;
mod limits;
mod shards;
mod state;
mod stores;
#[allow(unsafe_code)]
mod sys;
mod transport;
mod worker;

module! {
    type: Module,
    name: "rmp_blk",
    description: "Swap to the memory of other machines",
    license: "GPL",
}

/// The fields go in this order, as the devices, which the first owns, need the others.
struct Module {
    _control: sys::control::ControlDevice<control::Registry>,
    _veto: sys::task::HibernationVeto,
    _reserves: sys::net::Reserves,
    _hmac: sys::crypto::HmacEngine,
}

impl kernel::Module for Module {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _hmac: sys::crypto::HmacEngine::start()?,
            _reserves: sys::net::Reserves::new(),
            _veto: sys::task::HibernationVeto::new(bios::refuses_hibernation)?,
            _control: sys::control::ControlDevice::add(control::Registry::new()?)?,
        })
    }
}

fn errno(error: Error) -> Errno {
    Errno(error.to_errno().unsigned_abs() as u16)
}

fn error(errno: Errno) -> Error {
    sys::error(errno.0.into())
}

/// A refusal whose detail is an errno.
fn blame(cause: Cause) -> impl Fn(Error) -> Refusal {
    move |error| cause.with(errno(error).0)
}
