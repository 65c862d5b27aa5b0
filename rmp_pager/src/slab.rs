// SPDX-License-Identifier: MIT OR GPL-2.0

//! The life of a slab, and the orders that lease it and give it back.

use crate::store::Store;
use crate::{Host, Kind, Micros, Order, Pager, SlabId, StoreId, MS};
use rmp_proto::control::{Load, KEEP_SPAN};

/// How long a store's offers are disbelieved after it has refused a lease.
const DOUBT: Micros = 500 * MS;
/// The same after it has kept writes waiting for one.
const LONG_DOUBT: Micros = 10_000 * MS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tenure {
    #[default]
    Unused,
    /// Its lease is among the store's orders.
    Wanted,
    Asked,
    Held,
    /// No stripe needs it, but transfers still do.
    Retiring,
    /// Its release is among the store's orders.
    Releasing,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Slab {
    /// `None` once it is gone, or was refused.
    pub(crate) store: Option<StoreId>,
    pub(crate) tenure: Tenure,
    parity: bool,
    /// It was too long in coming, and goes back when it does.
    unwanted: bool,
    /// Transfers that are planned or under way.
    users: u32,
    next_order: SlabId,
}

/// How a slab can be read, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Fast,
    Slow,
    /// Its store answers, but does not count. It is read only if there is no other way.
    Failing,
    Away,
    Gone,
}

/// What a store has yet to be told, and to answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Orders {
    /// What is to be done to its connections, before all else.
    first: Option<Order>,
    /// The first id that no `Keep` has covered in this epoch.
    keep_from: Option<SlabId>,
    /// The first and last of a list of slabs to lease or release.
    ends: Option<(SlabId, SlabId)>,
    awaited: u8,
    asked_at: Micros,
}

impl Orders {
    pub(crate) fn asked_at(&self) -> Option<Micros> {
        (self.awaited > 0).then_some(self.asked_at)
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn store_of(&self, slab: SlabId) -> Option<&Store> {
        self.slabs[slab].store.map(|id| &self.stores[id])
    }

    pub(crate) fn is_on_disk(&self, slab: SlabId) -> bool {
        self.store_of(slab)
            .is_some_and(|store| store.kind == Kind::Disk)
    }

    pub(crate) fn reach(&self, slab: SlabId) -> Reach {
        match self.store_of(slab) {
            None => Reach::Gone,
            Some(store) if store.up && store.is_avoided() => Reach::Slow,
            Some(store) if store.up => Reach::Fast,
            Some(store) if store.proven => Reach::Failing,
            Some(_) => Reach::Away,
        }
    }

    pub(crate) fn is_awaited(&self, slab: SlabId) -> bool {
        matches!(self.slabs[slab].tenure, Tenure::Wanted | Tenure::Asked)
    }

    /// Starts to lease a slab. The caller has checked that there is an id for it.
    pub(crate) fn ask_for_slab(&mut self, id: StoreId, parity: bool) -> SlabId {
        let slab = self.slab_names.take();
        self.slabs[slab] = Slab {
            store: Some(id),
            tenure: Tenure::Wanted,
            parity,
            ..Slab::default()
        };
        let store = &mut self.stores[id];
        store.slabs += 1;
        store.parity_slabs += u32::from(parity);
        store.offer = store.offer.saturating_sub(1);
        store.orders.awaited += 1;
        store.orders.asked_at = self.now;
        self.offers_stale = true;
        self.enqueue_order(id, slab);
        slab
    }

    /// Makes a slab that is gone from the start. The caller has checked that there is an id for it.
    pub(crate) fn name_a_gap(&mut self) -> SlabId {
        let slab = self.slab_names.take();
        self.slabs[slab] = Slab {
            tenure: Tenure::Held,
            ..Slab::default()
        };
        slab
    }

    /// Takes in the answer to an [`Order::Lease`]. Any other is ignored.
    pub fn leased(&mut self, id: StoreId, slab: SlabId, granted: bool, load: &Load) {
        let asked = |slab: Slab| slab.store == Some(id) && slab.tenure == Tenure::Asked;
        if slab >= self.layout.slab_ids || !asked(self.slabs[slab]) {
            return;
        }
        self.slabs[slab].tenure = Tenure::Held;
        self.stores[id].orders.awaited -= 1;
        if !granted {
            self.stores[id].doubted_until = self.now + DOUBT;
            self.disown(slab);
        }
        if self.slabs[slab].unwanted {
            self.retire(slab);
        }
        self.take_load(id, load);
        self.settle_lease();
    }

    /// Stops waiting for a slab, and asks its store for no other for a while.
    pub(crate) fn give_up_slab(&mut self, slab: SlabId) {
        self.slabs[slab].unwanted = true;
        if let Some(id) = self.slabs[slab].store {
            let store = &mut self.stores[id];
            // If its heartbeats are missing too, it is the link, and the lease says nothing more.
            let doubt = match store.is_fresh(self.now) {
                true => LONG_DOUBT,
                false => DOUBT,
            };
            (store.offer, store.doubted_until) = (0, self.now + doubt);
            self.offers_stale = true;
        }
    }

    /// Takes back [`Self::give_up_slab`]'s doubts, and returns whether there were any.
    pub(crate) fn forgive_late_leases(&mut self) -> bool {
        let (soon, mut any) = (self.now + DOUBT, false);
        for id in 0..self.store_limit {
            let store = &mut self.stores[id];
            if store.up && store.doubted_until > soon {
                (store.doubted_until, any) = (0, true);
            }
        }
        any
    }

    /// Stops counting a slab as its store's.
    fn disown(&mut self, slab: SlabId) {
        if let Some(id) = self.slabs[slab].store.take() {
            self.stores[id].slabs -= 1;
            self.stores[id].parity_slabs -= u32::from(self.slabs[slab].parity);
        }
    }

    /// Gives a slab back, once no transfer needs it.
    pub(crate) fn retire(&mut self, slab: SlabId) {
        self.slabs[slab].tenure = Tenure::Retiring;
        if let Some(id) = self.slabs[slab].store {
            let store = &mut self.stores[id];
            match store.wanted.checked_sub(1) {
                Some(wanted) => store.wanted = wanted,
                None if self.now >= store.doubted_until => store.offer += 1,
                None => {}
            }
            store.released_at = Some(self.now);
            self.offers_stale = true;
        }
        self.release_if_idle(slab);
    }

    pub(crate) fn hold_slab(&mut self, slab: SlabId) {
        self.slabs[slab].users += 1;
    }

    pub(crate) fn let_go_of_slab(&mut self, slab: SlabId) {
        self.slabs[slab].users -= 1;
        self.release_if_idle(slab);
    }

    fn release_if_idle(&mut self, slab: SlabId) {
        let Slab {
            store,
            tenure: Tenure::Retiring,
            users: 0,
            ..
        } = self.slabs[slab]
        else {
            return;
        };
        match store.filter(|&id| self.stores[id].connected) {
            Some(id) => {
                self.slabs[slab].tenure = Tenure::Releasing;
                self.enqueue_order(id, slab);
            }
            // A store that is away learns of it from the `Keep`s when it returns.
            None => self.free_name(slab),
        }
    }

    fn free_name(&mut self, slab: SlabId) {
        self.disown(slab);
        self.slabs[slab].tenure = Tenure::Unused;
        self.slab_names.give_back(slab);
    }

    /// Every slab on a store that is down is gone.
    pub(crate) fn forget_slabs(&mut self, id: StoreId) {
        for slab in 0..self.slab_names.high_water {
            if self.slabs[slab].store == Some(id) {
                self.disown(slab);
            }
        }
        self.stores[id].paces = Default::default();
    }

    /// A store has gone down, so what it was not told stays untold, and its answers will not come.
    pub(crate) fn drop_orders(&mut self, id: StoreId) {
        self.stores[id].orders = Orders::default();
        for slab in 0..self.slab_names.high_water {
            match self.slabs[slab] {
                Slab { store, .. } if store != Some(id) => {}
                Slab {
                    tenure: Tenure::Releasing,
                    ..
                }
                | Slab {
                    tenure: Tenure::Wanted | Tenure::Asked,
                    unwanted: true,
                    ..
                } => self.free_name(slab),
                Slab {
                    tenure: Tenure::Wanted | Tenure::Asked,
                    ..
                } => {
                    self.slabs[slab].tenure = Tenure::Held;
                    self.disown(slab);
                }
                _ => {}
            }
        }
    }

    pub(crate) fn confirm_leases(&mut self, id: StoreId) {
        self.stores[id].orders.keep_from = Some(0);
        self.flag_orders(id);
    }

    pub(crate) fn order_first(&mut self, id: StoreId, order: Order) {
        let first = &mut self.stores[id].orders.first;
        *first = first
            .filter(|&first| first == Order::Disconnect)
            .or(Some(order));
        self.flag_orders(id);
    }

    fn enqueue_order(&mut self, id: StoreId, slab: SlabId) {
        let ends = &mut self.stores[id].orders.ends;
        if let Some((_, last)) = *ends {
            self.slabs[last].next_order = slab;
        }
        *ends = Some((ends.map_or(slab, |(first, _)| first), slab));
        self.flag_orders(id);
    }

    pub(crate) fn flag_orders(&mut self, id: StoreId) {
        self.ordered.insert(id);
    }

    /// A store that has had new orders since this last returned it.
    pub fn next_ordered(&mut self) -> Option<StoreId> {
        self.ordered.pop()
    }

    /// The next thing to do on a store's control connection.
    pub fn poll_order(&mut self, id: StoreId) -> Option<Order> {
        self.is_connected(id).then_some(())?;
        let orders = &mut self.stores[id].orders;
        if let Some(order) = orders.first.take() {
            return Some(order);
        }
        if let Some(first) = orders
            .keep_from
            .take()
            .filter(|&first| first < self.slab_names.high_water)
        {
            orders.keep_from = Some(first + KEEP_SPAN);
            return Some(self.keep(id, first));
        }
        let (slab, last) = orders.ends?;
        orders.ends = (slab != last).then(|| (self.slabs[slab].next_order, last));
        if self.slabs[slab].tenure == Tenure::Wanted {
            self.slabs[slab].tenure = Tenure::Asked;
            return Some(Order::Lease(slab));
        }
        self.stores[id].released_at = Some(self.now);
        self.free_name(slab);
        self.retry_placement();
        Some(Order::Release(slab))
    }

    fn keep(&self, id: StoreId, first: SlabId) -> Order {
        let mut bits = [0; KEEP_SPAN as usize / 8];
        for slab in first..self.slab_names.high_water.min(first + KEEP_SPAN) {
            let offset = (slab - first) as usize;
            bits[offset / 8] |= u8::from(self.slabs[slab].store == Some(id)) << (offset % 8);
        }
        Order::Keep { first, bits }
    }
}
