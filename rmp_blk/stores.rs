// SPDX-License-Identifier: GPL-2.0

//! The driver's side of each store: how to reach it, whom to wake for it, and what was last said of it.

use crate::state::Kernel;
use crate::sys::page::{OwnedPage, Page};
use crate::sys::{self, net::Socket, task::Event, trace};
use crate::transport::Transport;
use kernel::{prelude::*, sync::Arc};
use rmp_link::{Links, Meter};
use rmp_pager::{Lane, Pager, StoreId};
use rmp_proto::abi::{Ailment, StoreReport, MAX_STORES};
use rmp_proto::Text;

/// By lane, and then the control connection.
pub(crate) type Sockets = [Arc<Socket>; 3];

pub(crate) struct Store {
    transport: Arc<dyn Transport>,
    /// For the thread that obeys the pager's orders, and for those that wait on a link.
    orders: Arc<Event>,
    changes: Option<Arc<Event>>,
    /// For probes, by lane.
    scratch: [OwnedPage; 2],
    /// While it is connected. Its session has the sockets too, so none is closed under the lock.
    meter: Option<(Meter, Sockets)>,
    /// What the log last said of it, and what the trace did while that is on.
    logged: Ailment,
    traced: Option<trace::Store>,
}

impl Store {
    pub(crate) fn new(
        transport: Arc<dyn Transport>,
        orders: &Arc<Event>,
        changes: Option<&Arc<Event>>,
    ) -> Result<Self> {
        Ok(Self {
            transport,
            orders: orders.clone(),
            changes: changes.cloned(),
            scratch: [OwnedPage::new()?, OwnedPage::new()?],
            meter: None,
            logged: Ailment::None,
            traced: None,
        })
    }
}

pub(crate) struct Stores {
    stores: KVVec<Option<Store>>,
    /// A donor's is part of its route.
    disk_label: Text<264>,
}

fn label<'a>(links: &'a Links<Kernel>, id: StoreId, of_disk: &'a Text<264>) -> &'a Text<264> {
    links.route(id).map_or(of_disk, |route| &route.label)
}

impl Stores {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            stores: sys::array(MAX_STORES, || Ok(None))?,
            disk_label: Text::default(),
        })
    }

    /// Returns the one that had the id, which is to be dropped outside the lock.
    pub(crate) fn replace(&mut self, id: StoreId, store: Option<Store>) -> Option<Store> {
        core::mem::replace(&mut self.stores[usize::from(id)], store)
    }

    pub(crate) fn name_disk(&mut self, path: &[u8]) {
        let path = core::str::from_utf8(path).ok();
        self.disk_label = path.and_then(Text::new).unwrap_or_default();
    }

    fn get(&self, id: StoreId) -> Option<&Store> {
        self.stores[usize::from(id)].as_ref()
    }

    fn iter_mut(all: &mut [Option<Store>]) -> impl Iterator<Item = (StoreId, &mut Store)> {
        (0..)
            .zip(all)
            .filter_map(|(id, it)| Some((id, it.as_mut()?)))
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = StoreId> + '_ {
        (0..MAX_STORES as StoreId).filter(|&id| self.get(id).is_some())
    }

    /// What the operator calls a store.
    pub(crate) fn label<'a>(&'a self, links: &'a Links<Kernel>, id: StoreId) -> &'a Text<264> {
        label(links, id, &self.disk_label)
    }

    pub(crate) fn transport(&self, id: StoreId) -> Option<Arc<dyn Transport>> {
        Some(self.get(id)?.transport.clone())
    }

    pub(crate) fn scratch(&self, id: StoreId, lane: Lane) -> Option<&Page> {
        Some(&self.get(id)?.scratch[lane as usize])
    }

    /// A store has orders, or its link has `changed`.
    pub(crate) fn wake(&self, id: StoreId, changed: bool) {
        let Some(store) = self.get(id) else { return };
        store.orders.signal();
        if let (true, Some(changes)) = (changed, &store.changes) {
            changes.signal();
        }
    }

    /// Starts or stops looking at a donor's sockets.
    pub(crate) fn watch(&mut self, id: StoreId, sockets: Option<Sockets>) {
        if let Some(store) = &mut self.stores[usize::from(id)] {
            store.meter = sockets.map(|all| (Meter(all.each_ref().map(|it| it.look())), all));
        }
    }

    /// Tells the pager how the connections are doing.
    pub(crate) fn observe(&mut self, pager: &mut Pager<Kernel>, links: &Links<Kernel>) {
        for (id, store) in Self::iter_mut(&mut self.stores) {
            if let Some((meter, sockets)) = &mut store.meter {
                let readings = sockets.each_ref().map(|it| it.look());
                pager.observe(id, &meter.read(readings, links.transfers(), id));
            }
        }
    }

    /// The first store from `first` on whose ailment the log does not have, and is now to get.
    pub(crate) fn next_to_log(
        &mut self,
        pager: &Pager<Kernel>,
        first: StoreId,
    ) -> Option<(StoreId, Ailment)> {
        let mut report = StoreReport::default();
        let mut rest = Self::iter_mut(&mut self.stores).filter(|(id, _)| *id >= first);
        rest.find_map(|(id, store)| {
            pager.describe_store(id, &mut report)?;
            let last = core::mem::replace(&mut store.logged, report.ailment);
            (last != report.ailment).then_some((id, report.ailment))
        })
    }

    /// Tells a tracer of the stores that have changed, and of them all when it starts.
    #[inline(never)]
    pub(crate) fn trace(&mut self, device: u32, pager: &Pager<Kernel>, links: &Links<Kernel>) {
        let (mut report, is_traced) = (StoreReport::default(), trace::Store::is_traced());
        for (id, store) in Self::iter_mut(&mut self.stores) {
            if !is_traced || pager.describe_store(id, &mut report).is_none() {
                store.traced = None;
                continue;
            }
            let news = trace::Store {
                state: report.status.condition.state,
                ailment: report.ailment,
                failing: report.failing,
            };
            if store.traced.replace(news) != Some(news) {
                news.report(device, id, label(links, id, &self.disk_label).raw());
            }
        }
    }
}
