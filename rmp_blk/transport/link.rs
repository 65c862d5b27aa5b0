// SPDX-License-Identifier: GPL-2.0

//! What the threads that serve one donor share outside the device's lock.

use crate::sys::{net::Namespace, task::Event};
use crate::{device::Device, state::Kernel};
use kernel::sync::atomic::{Acquire, Atomic, Release};
use kernel::{prelude::*, sync::Arc};
use rmp_link::Links;
use rmp_pager::StoreId;
use rmp_proto::{abi::Endpoint, Text};

/// Where a donor is called, and from which network namespace.
pub(crate) struct Route {
    pub(crate) namespace: Namespace,
    pub(crate) endpoint: Endpoint,
    /// What the operator calls the donor there.
    pub(crate) label: Text<264>,
}

impl Route {
    /// From the namespace of the program that is making a system call.
    pub(crate) fn new(endpoint: &Endpoint, label: &Text<264>) -> Result<Arc<Self>> {
        let route = Self {
            namespace: Namespace::current(),
            endpoint: *endpoint,
            label: *label,
        };
        Ok(Arc::new(route, GFP_KERNEL)?)
    }
}

pub(crate) struct LinkHandle {
    pub(crate) id: StoreId,
    /// For the lanes' threads, by lane, and for the session's.
    pub(crate) lanes: [Arc<Event>; 2],
    pub(crate) session: Arc<Event>,
    /// For the thread that connects RDMA, and for callers that wait to see how something ends.
    pub(crate) changes: Arc<Event>,
    stopping: Atomic<bool>,
}

impl LinkHandle {
    pub(crate) fn new(id: StoreId) -> Result<Arc<Self>> {
        let link = Self {
            id,
            lanes: [Event::new()?, Event::new()?],
            session: Event::new()?,
            changes: Event::new()?,
            stopping: Atomic::new(false),
        };
        Ok(Arc::new(link, GFP_KERNEL)?)
    }

    /// Takes the lock, unless the link has been stopped, as its id may then be another's.
    pub(crate) fn with<T>(
        &self,
        device: &Device,
        act: impl FnOnce(&mut Links<Kernel>) -> Option<T>,
    ) -> Option<T> {
        device.change(|state| match self.is_stopping() {
            true => None,
            false => act(&mut state.links),
        })
    }

    /// That of this epoch, or of this attempt to begin one.
    pub(crate) fn route(&self, device: &Device) -> Option<Arc<Route>> {
        self.with(device, |it| {
            Some(it.get(self.id)?.routes().current().clone())
        })
    }

    /// Has every thread of the link return.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Release);
        self.session.signal();
        self.changes.signal();
        self.lanes.iter().for_each(|event| event.signal());
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }
}
