// SPDX-License-Identifier: GPL-2.0

//! A block device that keeps its pages in the memory of other machines.
//!
//! `rmp_pager` makes every decision, and this module moves the bytes. Locks nest in this order:
//!
//! 1. A device's [`managed::Managed`] parts, held while a donor is added or removed, or else its
//!    [`areas::Areas`].
//! 2. A lane's receiver, sender or queue pair, each a mutex, and then a socket's own lock.
//! 3. A lane's parser, a spinlock that softirqs take too.
//! 4. A device's [`state::State`], a spinlock that swap also takes under its own spinlocks.
//! 5. A link's [`route::Routes`], a spinlock.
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
use rmp_proto::abi::{Cause, Refusal};

/// Logs an event of a device, at a limited rate.
macro_rules! log {
    ($device:expr, $($text:tt)*) => {
        if $crate::sys::task::may_log() {
            kernel::pr_info!("rmp{}: {}\n", $device.number, core::format_args!($($text)*));
        }
    };
}

mod areas;
mod control;
mod device;
mod donor;
mod flights;
mod follow;
mod gauge;
mod handshake;
mod journal;
mod link;
mod managed;
mod pump;
mod registry;
mod rekey;
mod request;
mod route;
mod session;
mod state;
#[allow(unsafe_code)]
mod sys;
mod transport;

module! {
    type: Module,
    name: "rmp_blk",
    description: "Swap to the memory of other machines",
    license: "GPL",
}

/// The fields go in this order, as the devices, which the first owns, need the others.
struct Module {
    _control: sys::control::ControlDevice<control::Control>,
    _veto: sys::task::HibernationVeto,
    _reserves: sys::net::Reserves,
    _hmac: sys::crypto::HmacEngine,
}

impl kernel::Module for Module {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _hmac: sys::crypto::HmacEngine::start()?,
            _reserves: sys::net::Reserves::new(),
            _veto: sys::task::HibernationVeto::new(device::refuses_hibernation)?,
            _control: sys::control::ControlDevice::add(control::Control::new()?)?,
        })
    }
}

fn refusal(cause: Cause, detail: impl Into<u64>) -> Refusal {
    Refusal {
        cause,
        detail: detail.into(),
    }
}

/// A refusal whose detail is an errno.
fn blame(cause: Cause) -> impl Fn(Error) -> Refusal {
    move |error| refusal(cause, error.to_errno().unsigned_abs())
}
