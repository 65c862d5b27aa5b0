// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of the system `rmp`. One that is off costs a call that returns at once.

use super::shim;
use kernel::prelude::*;
use rmp_pager::{Lane, Micros, Outcome, StoreId, Ticket};
use rmp_proto::abi::{Ailment, Condition, StoreState};

/// A bio that reads or writes, as its events name it.
#[derive(Clone, Copy)]
pub(crate) struct Request(shim::rmp_traced_request);

impl Request {
    pub(crate) fn new(device: u32, write: bool, slot: u32, pages: u32) -> Self {
        Self(shim::rmp_traced_request {
            device,
            slot,
            pages,
            write,
        })
    }

    pub(crate) fn submit(&self) {
        // SAFETY: It only reads the record.
        unsafe { shim::rmp_trace_request_submit(&self.0) }
    }

    pub(crate) fn postpone(&self) {
        // SAFETY: It only reads the record.
        unsafe { shim::rmp_trace_request_postpone(&self.0) }
    }

    pub(crate) fn resume(&self) {
        // SAFETY: It only reads the record.
        unsafe { shim::rmp_trace_request_resume(&self.0) }
    }

    pub(crate) fn complete(&self, took: Micros, result: Result) {
        let error = result.map_or_else(Error::to_errno, |()| 0);
        // SAFETY: It only reads the record.
        unsafe { shim::rmp_trace_request_complete(&self.0, took, error) }
    }
}

/// One page's way to or from a store, as its events name it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Transfer(shim::rmp_traced_transfer);

impl Transfer {
    /// `slot` is that of the request's page that it moves, or 0.
    pub(crate) fn issue(
        &mut self,
        device: u32,
        (ticket, store): (Ticket, StoreId),
        lane: Lane,
        write: bool,
        slot: u32,
    ) {
        self.0 = shim::rmp_traced_transfer {
            issued_us: 0,
            device,
            slot,
            ticket,
            store,
            lane: lane as u8,
            write,
        };
        // SAFETY: It touches only the record.
        unsafe { shim::rmp_trace_transfer_issue(&mut self.0) }
    }

    pub(crate) fn finish(&self, outcome: Outcome) {
        let outcome = match outcome {
            Outcome::Done(_) => shim::RMP_TRACE_DONE,
            Outcome::Refused => shim::RMP_TRACE_REFUSED,
            Outcome::Interrupted => shim::RMP_TRACE_INTERRUPTED,
        };
        // SAFETY: It only reads the record.
        unsafe { shim::rmp_trace_transfer_finish(&self.0, outcome as u8) }
    }
}

/// What the event `rmp_store_state` says of a store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Store {
    pub(crate) state: StoreState,
    pub(crate) ailment: Ailment,
    pub(crate) failing: bool,
}

impl Store {
    pub(crate) fn is_traced() -> bool {
        // SAFETY: It has no preconditions.
        unsafe { shim::rmp_trace_wants_stores() }
    }

    pub(crate) fn report(&self, device: u32, store: StoreId, label: &[u8]) {
        let record = shim::rmp_traced_store {
            label: label.as_ptr(),
            label_len: label.len() as u16,
            device,
            store,
            state: self.state as u8,
            ailment: self.ailment as u8,
            failing: self.failing,
        };
        // SAFETY: It only reads the record, and the label has at least that many bytes.
        unsafe { shim::rmp_trace_store_state(&record) }
    }
}

pub(crate) fn device_health(device: u32, condition: &Condition) {
    let Condition { health, census, .. } = condition;
    // SAFETY: It has no preconditions.
    unsafe {
        shim::rmp_trace_device_health(
            device,
            *health as u8,
            census.unprotected,
            census.unreachable,
            census.lost,
        )
    }
}
