// SPDX-License-Identifier: MIT OR GPL-2.0

//! The life of a slab, and the orders that lease it and give it back.

use super::{Reach, Store, Stores};
use crate::budget::{Budget, MISS};
use crate::config::Geometry;
use crate::limits::{DOUBT, LONG_DOUBT, MOST_ASKED};
use crate::news::Fact;
use crate::table::{Ids, Short, StoreSet, Table};
use crate::{require, Audit, CreateError, Host, Lane, Order, SlabId, StoreId};
use rmp_proto::abi::MAX_STORES;
use rmp_proto::control::{Load, KEEP_SPAN};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum SlabState {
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
struct Slab {
    store: StoreId,
    /// It is gone unless this is its store's, so a store loses all of its slabs in one step.
    tenancy: u32,
    state: SlabState,
    parity: bool,
    /// Transfers that are planned or under way.
    users: u32,
    next_release: SlabId,
}

/// A lease that has not been answered.
#[derive(Clone, Copy, Default)]
struct Request {
    slab: SlabId,
    store: StoreId,
    /// It was too long in coming, and goes back when it does.
    unwanted: bool,
}

pub(crate) struct Slabs<H: Host> {
    slabs: Table<H, Slab>,
    names: Ids<H>,
    requests: Short<H, Request>,
    asked: u16,
    /// For each store, the first and last of a list of slabs to release.
    releases: Short<H, Option<(SlabId, SlabId)>>,
    /// The stores whose lists may begin with slabs that there is nobody to tell of.
    unheard: StoreSet,
}

pub(crate) fn table_bytes(geometry: &Geometry) -> u64 {
    u64::from(geometry.slab_ids) * (size_of::<Slab>() + size_of::<SlabId>()) as u64
}

impl<H: Host> Slabs<H> {
    pub(crate) fn new(geometry: &Geometry) -> Result<Self, CreateError> {
        Ok(Self {
            slabs: Table::new(geometry.slab_ids, Slab::default())?,
            names: Ids::new(geometry.slab_ids)?,
            requests: Short::new(MOST_ASKED, Request::default())?,
            asked: 0,
            releases: Short::new(MAX_STORES, None)?,
            unheard: StoreSet::default(),
        })
    }

    /// The store that has a slab, unless it is gone or was refused.
    #[inline]
    pub(crate) fn owner<'a>(
        &self,
        stores: &'a Stores<H>,
        slab: SlabId,
    ) -> Option<(StoreId, &'a Store)> {
        let Slab { store, tenancy, .. } = self.slabs[slab];
        let record = &stores[store];
        (tenancy != 0 && tenancy == record.tenancy).then_some((store, record))
    }

    #[inline]
    pub(crate) fn reach(&self, stores: &Stores<H>, slab: SlabId) -> Reach {
        (self.owner(stores, slab)).map_or(Reach::Gone, |(_, store)| store.reach())
    }

    pub(crate) fn is_awaited(&self, slab: SlabId) -> bool {
        matches!(self.slabs[slab].state, SlabState::Wanted | SlabState::Asked)
    }

    pub(crate) fn is_held(&self, slab: SlabId) -> bool {
        self.slabs[slab].state == SlabState::Held
    }

    /// How many more could be asked for. Names run short only while releases wait to be sent.
    pub(crate) fn available(&self) -> u32 {
        (self.names.available()).min(MOST_ASKED as u32 - u32::from(self.asked))
    }

    /// Starts to lease a slab. The caller has checked [`Self::available`].
    pub(crate) fn ask(&mut self, stores: &mut Stores<H>, id: StoreId, parity: bool) -> SlabId {
        let (slab, now) = (self.names.take(), stores.now());
        let store = stores.lender(id);
        self.slabs[slab] = Slab {
            store: id,
            tenancy: store.tenancy,
            state: SlabState::Wanted,
            parity,
            ..Slab::default()
        };
        self.requests[self.asked] = Request {
            slab,
            store: id,
            unwanted: false,
        };
        self.asked += 1;
        store.slabs += 1;
        store.parity_slabs += u32::from(parity);
        store.offer = store.offer.saturating_sub(1);
        store.awaited += 1;
        store.asked_at = now;
        store.swept_lease = 0;
        stores.note_activity(Lane::Bulk);
        stores.flag_orders(id);
        slab
    }

    /// Makes a slab that is gone from the start. The caller has checked [`Self::available`].
    pub(crate) fn name_a_gap(&mut self) -> SlabId {
        let slab = self.names.take();
        self.slabs[slab] = Slab {
            state: SlabState::Held,
            ..Slab::default()
        };
        slab
    }

    fn request(&self, test: impl Fn(&Request) -> bool) -> Option<u16> {
        (0..self.asked).find(|&index| test(&self.requests[index]))
    }

    fn end_request(&mut self, stores: &mut Stores<H>, index: u16, granted: bool) {
        let request = self.requests[index];
        self.asked -= 1;
        self.requests[index] = self.requests[self.asked];
        self.slabs[request.slab].state = SlabState::Held;
        stores.record(request.store).awaited -= 1;
        stores.news().tell(Fact::LeaseAnswered);
        if !granted {
            self.disown(stores, request.slab);
        }
        if request.unwanted {
            self.retire(stores, request.slab);
        }
    }

    /// Takes in the answer to an [`Order::Lease`]. Any other is ignored.
    pub(crate) fn leased(
        &mut self,
        stores: &mut Stores<H>,
        id: StoreId,
        slab: SlabId,
        granted: bool,
        load: &Load,
    ) {
        let request = self.request(|it| it.slab == slab && it.store == id);
        let Some(index) = request.filter(|_| self.slabs[slab].state == SlabState::Asked) else {
            return;
        };
        if !granted {
            stores.record(id).doubted_until = stores.now() + DOUBT;
        }
        self.end_request(stores, index, granted);
        stores.take_load(id, load);
    }

    /// Stops waiting for a slab, and returns the store that was asked for it.
    pub(crate) fn do_without(&mut self, slab: SlabId) -> Option<StoreId> {
        let index = self.request(|it| it.slab == slab)?;
        self.requests[index].unwanted = true;
        Some(self.requests[index].store)
    }

    /// Does without a slab, and asks its store for no other for a while.
    pub(crate) fn give_up(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        let Some(id) = self.do_without(slab) else {
            return;
        };
        let now = stores.now();
        let store = stores.lender(id);
        store.offer = 0;
        // If its heartbeats are missing too, it is the link, and the lease says nothing more.
        store.doubted_until = now
            + if store.is_fresh(now) {
                LONG_DOUBT
            } else {
                DOUBT
            };
    }

    /// Takes back [`Self::give_up`]'s doubts, and returns whether there were any.
    pub(crate) fn forgive_late_leases(stores: &mut Stores<H>) -> bool {
        let (soon, mut any) = (stores.now() + DOUBT, false);
        for id in 0..stores.limit() {
            let store = stores.record(id);
            if store.up && store.doubted_until > soon {
                store.doubted_until = 0;
                any = true;
            }
        }
        any
    }

    /// Stops counting a slab as its store's.
    fn disown(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        if let Some((id, _)) = self.owner(stores, slab) {
            let store = stores.record(id);
            store.slabs -= 1;
            store.parity_slabs -= u32::from(self.slabs[slab].parity);
        }
        self.slabs[slab].tenancy = 0;
    }

    /// Gives a slab back, once no transfer needs it.
    pub(crate) fn retire(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        self.slabs[slab].state = SlabState::Retiring;
        if let Some((id, _)) = self.owner(stores, slab) {
            let now = stores.now();
            let store = stores.lender(id);
            match store.wanted.checked_sub(1) {
                Some(wanted) => store.wanted = wanted,
                None if now >= store.doubted_until => store.offer += 1,
                None => {}
            }
            store.released_at = Some(now);
        }
        if self.slabs[slab].users == 0 {
            self.release(stores, slab);
        }
    }

    #[inline]
    pub(crate) fn hold(&mut self, slab: SlabId) {
        self.slabs[slab].users += 1;
    }

    #[inline]
    pub(crate) fn let_go(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        let record = &mut self.slabs[slab];
        record.users -= 1;
        if record.users == 0 && record.state == SlabState::Retiring {
            self.release(stores, slab);
        }
    }

    fn release(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        let Some((id, _)) = self.owner(stores, slab).filter(|(_, it)| it.connected) else {
            // A store that is away learns of it from the `Keep`s when it returns.
            return self.free_name(stores, slab);
        };
        self.slabs[slab].state = SlabState::Releasing;
        let ends = self.releases[id];
        if let Some((_, last)) = ends {
            self.slabs[last].next_release = slab;
        }
        self.releases[id] = Some((ends.map_or(slab, |(first, _)| first), slab));
        stores.flag_orders(id);
    }

    fn free_name(&mut self, stores: &mut Stores<H>, slab: SlabId) {
        self.disown(stores, slab);
        self.slabs[slab].state = SlabState::Unused;
        self.names.give_back(slab);
        stores.news().tell(Fact::Room);
    }

    /// Frees the first of a store's releases, if whether the store can be told of it is as given.
    fn take_release(
        &mut self,
        stores: &mut Stores<H>,
        id: StoreId,
        can_be_told: bool,
    ) -> Option<SlabId> {
        let (slab, last) = self.releases[id]?;
        if can_be_told != self.owner(stores, slab).is_some_and(|(_, it)| it.connected) {
            return None;
        }
        self.releases[id] = (slab != last).then(|| (self.slabs[slab].next_release, last));
        self.free_name(stores, slab);
        Some(slab)
    }

    /// A store has gone down, so what it was not told stays untold, and its answers will not come.
    pub(crate) fn drop_orders(&mut self, stores: &mut Stores<H>, id: StoreId) {
        for index in (0..self.asked).rev() {
            if self.requests[index].store == id {
                self.end_request(stores, index, false);
            }
        }
        self.unheard.insert(id);
    }

    #[inline]
    pub(crate) fn has_unheard_releases(&self) -> bool {
        !self.unheard.is_empty()
    }

    /// Goes on with what [`Self::drop_orders`] began.
    pub(crate) fn drop_unheard_releases(&mut self, stores: &mut Stores<H>, budget: &mut Budget) {
        while !budget.is_spent() {
            let Some(id) = self.unheard.pop() else {
                return;
            };
            budget.spend(MISS);
            if self.take_release(stores, id, false).is_some() {
                self.unheard.insert(id);
            } else if self.releases[id].is_some() {
                stores.flag_orders(id);
            }
        }
    }

    /// The next thing to tell a store that is connected. Releases go first, as they make room.
    pub(crate) fn next_order(&mut self, stores: &mut Stores<H>, id: StoreId) -> Option<Order> {
        let (now, store) = (stores.now(), stores.record(id));
        if let Some(order) = store.urgent_order.take() {
            return Some(order);
        }
        if let Some(first) = (store.keep_from.take()).filter(|&it| it < self.names.high_water()) {
            store.keep_from = Some(first + KEEP_SPAN);
            return Some(self.keep(store.tenancy, first));
        }
        if let Some(slab) = self.take_release(stores, id, true) {
            stores.record(id).released_at = Some(now);
            return Some(Order::Release(slab));
        }
        let is_next =
            |it: &Request| it.store == id && self.slabs[it.slab].state == SlabState::Wanted;
        let slab = self.requests[self.request(is_next)?].slab;
        self.slabs[slab].state = SlabState::Asked;
        Some(Order::Lease(slab))
    }

    fn keep(&self, tenancy: u32, first: SlabId) -> Order {
        let mut bits = [0; KEEP_SPAN as usize / 8];
        for slab in first..self.names.high_water().min(first + KEEP_SPAN) {
            let offset = (slab - first) as usize;
            bits[offset / 8] |= u8::from(self.slabs[slab].tenancy == tenancy) << (offset % 8);
        }
        Order::Keep { first, bits }
    }

    pub(crate) fn audit(&self, stores: &Stores<H>) -> Audit {
        let ids = 0..self.names.high_water();
        let named = (ids.clone()).filter(|&id| self.slabs[id].state != SlabState::Unused);
        let total = named.count() as u32 + self.names.available();
        require(
            total == stores.config().geometry.slab_ids,
            "slab ids have leaked",
        )?;
        let awaited = ids.clone().filter(|&id| self.is_awaited(id)).count();
        require(awaited == self.asked.into(), "leases are miscounted")?;
        let owned = ids.filter(|&id| self.owner(stores, id).is_some()).count();
        let counted = stores.all().map(|(_, store)| store.slabs as usize).sum();
        require(owned == counted, "the stores' slabs are miscounted")
    }
}
