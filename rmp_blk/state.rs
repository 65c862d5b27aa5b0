// SPDX-License-Identifier: GPL-2.0

//! The parts of a device that lie under its spinlock.

use crate::bios::{PageId, Requests};
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, alarm::Alarm, crypto::Hmac, task, trace};
use crate::transport::link::Route;
use crate::{device::Device, limits::LOOKUPS_IN_TURN, stores::Stores};
use core::marker::PhantomData;
use kernel::{prelude::*, sync::Arc};
use rmp_link::Links;
use rmp_pager::{Data, Hit, Lane, Lookup, Outcome, Pager, Ticket, Transfer, BUFFERS};
use rmp_proto::abi::{Create, Endpoint};

/// `P` is the client's end of a transfer.
pub(crate) struct Kernel<P = Page>(PhantomData<fn(P)>);

impl<P> rmp_pager::Host for Kernel<P> {
    type Page = PageId;
    type Array<T> = KVVec<T>;
    type Shared<T> = Arc<T>;

    fn share<T>(value: T) -> Option<Arc<T>> {
        Arc::new(value, GFP_KERNEL).ok()
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<KVVec<T>> {
        sys::array(len, || item().ok_or(ENOMEM)).ok()
    }
}

impl<P> rmp_link::Host for Kernel<P> {
    type PageRef = P;
    type Trace = trace::Transfer;
    type Route = Arc<Route>;
    type Crypto = Hmac;

    fn endpoint(route: &Arc<Route>) -> Endpoint {
        route.endpoint
    }

    fn trace_end(trace: &trace::Transfer, outcome: Outcome) {
        trace.finish(outcome);
    }
}

pub(crate) struct State {
    pub(crate) pager: KBox<Pager<Kernel>>,
    pub(crate) links: Links<Kernel>,
    pub(crate) requests: Requests,
    pub(crate) stores: Stores,
    pub(crate) buffers: Arc<KVVec<OwnedPage>>,
    /// For the pager's sweeps, until the device is taken apart.
    pub(crate) alarm: Option<Alarm>,
    /// `None` once it is being destroyed.
    pub(crate) openers: Option<u32>,
}

impl State {
    pub(crate) fn new(create: &Create) -> Result<KBox<Self>> {
        // It is made first, so that the stack never holds both.
        let pager = sys::boxed(|| Pager::new(&create.settings, task::now()).map_err(|_| ENOMEM))?;
        sys::boxed(|| {
            Ok(Self {
                links: Links::new(&create.key, pager.slab_ids()).ok_or(ENOMEM)?,
                pager,
                requests: Requests::new()?,
                stores: Stores::new()?,
                buffers: Arc::new(sys::array(BUFFERS, OwnedPage::new)?, GFP_KERNEL)?,
                alarm: None,
                openers: Some(0),
            })
        })
    }

    /// The two that are mostly needed together.
    pub(crate) fn split(&mut self) -> (&mut Pager<Kernel>, &mut Links<Kernel>) {
        (&mut self.pager, &mut self.links)
    }

    /// A request's page, or a buffer.
    pub(crate) fn page(&self, data: Data<PageId>) -> Option<&Page> {
        match data {
            Data::Caller(id) => self.requests.page(id).map(|page| page.data()),
            Data::Buffer(index) => Some(&self.buffers[usize::from(index)]),
            Data::Scratch => None,
        }
    }

    /// Tells the pager of some of the reads of streams that have gone past it.
    pub(crate) fn take_lookups(&mut self) {
        for lookup in core::iter::from_fn(|| self.pager.next_lookup()).take(LOOKUPS_IN_TURN) {
            if let Lookup::Hit(Hit {
                took: Some(took), ..
            }) = lookup
            {
                self.requests.record(Lane::Fault, took.into());
            }
        }
    }

    pub(crate) fn enqueue(&mut self, device: u32, lane: Lane, transfer: &Transfer<PageId>) {
        let (page, slot) = match transfer.data {
            Data::Caller(id) => (self.requests.page(id).map(|it| (it.data(), it.slot()))).unzip(),
            Data::Scratch => (self.stores.scratch(transfer.store, lane), None),
            buffer => (self.page(buffer), None),
        };
        let Some(page) = page.cloned() else {
            return self.pager.finish(transfer.ticket, Outcome::Interrupted);
        };
        let trace = self.links.transfers_mut().enqueue(lane, transfer, page);
        let names = (transfer.ticket, transfer.store);
        trace.issue(device, names, lane, transfer.write, slot.unwrap_or(0));
    }

    #[inline(never)]
    pub(crate) fn recall(&mut self, device: &Device, lane: Lane, tickets: [Option<Ticket>; 2]) {
        let (transfers, stores) = (self.links.transfers_mut(), &self.stores);
        for ticket in tickets.into_iter().flatten() {
            let scratch = |id| stores.scratch(id, lane).cloned();
            let holder = transfers.recall(device, &mut self.pager, ticket, scratch);
            if let Some(transport) = holder.and_then(|id| stores.transport(id)) {
                transport.wake(lane);
            }
        }
    }

    /// A store may go and be back between two ticks, so this is also due whenever one goes.
    pub(crate) fn trace_stores(&mut self, device: u32) {
        self.stores.trace(device, &self.pager, &self.links);
    }
}
