// SPDX-License-Identifier: GPL-2.0

//! A block device that keeps its pages in the memory of other machines.
//!
//! `rmp_pager` makes every decision, and this module moves the bytes. Locks nest in this order:
//!
//! 1. A device's [`registry::Managed`] parts, held while a donor is added or removed.
//! 2. A lane's receiver, sender or queue pair, each a mutex, and then a socket's own lock.
//! 3. A lane's parser, a spinlock that softirqs take too.
//! 4. A device's [`state::State`], a spinlock that swap also takes under its own spinlocks.
//!
//! Pages are copied, summed and sent outside that last lock. That is sound because the pager hands a
//! page to only one action that changes it at a time, and completes a request only after them all.

// A cursor that advances over a buffer is `&mut &mut [u8]`.
#![allow(clippy::mut_mut)]

use kernel::miscdevice::{MiscDeviceOptions, MiscDeviceRegistration};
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

mod control;
mod device;
mod disk;
mod flights;
mod handshake;
mod lane;
mod link;
mod pump;
mod rdma;
mod registry;
mod request;
mod state;
mod sys;
mod tcp;

module! {
    type: Module,
    name: "rmp_blk",
    description: "Swap to the memory of other machines",
    license: "GPL",
}

/// The fields go in this order, so no call can come while the devices are destroyed.
#[pin_data]
struct Module {
    #[pin]
    _control: MiscDeviceRegistration<control::Control>,
    _devices: registry::Registry,
    _veto: sys::task::HibernationVeto,
    _reserves: sys::net::Reserves,
}

impl kernel::InPlaceModule for Module {
    fn init(_module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _reserves: sys::net::Reserves::new(),
            _veto: sys::task::HibernationVeto::new(device::refuses_hibernation)?,
            // SAFETY: A module is initialised once, and the control device does not exist yet.
            _devices: unsafe { registry::Registry::new() },
            _control <- MiscDeviceRegistration::register(MiscDeviceOptions { name: c"rmp-control" }),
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
