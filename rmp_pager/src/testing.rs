// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the parts' tests share.

extern crate std;

use crate::budget::Budget;
use crate::config::Config;
use crate::pool::{Claimant, Growth, Pool};
use crate::stores::Stores;
use crate::stripes::{Grade, StripeId};
use crate::{Host, Kind, Lane, Order, Outcome, StoreId};
use rmp_proto::abi::{Policy, Settings};
use rmp_proto::control::Load;
pub(crate) use std::vec::Vec;

pub(crate) struct Heap;

impl Host for Heap {
    type Page = u32;
    type Array<T> = Vec<T>;
    type Shared<T> = std::sync::Arc<T>;

    fn share<T>(value: T) -> Option<Self::Shared<T>> {
        Some(value.into())
    }

    fn array<T>(len: usize, mut item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        (0..len).map(|_| item()).collect()
    }
}

pub(crate) const ROWS: u32 = 64;

pub(crate) fn load(slabs: u64) -> Load {
    Load {
        offer_bytes: slabs * u64::from(ROWS) * 4096,
        ..Load::default()
    }
}

/// Connects a store, and answers its probe.
pub(crate) fn bring_up(
    stores: &mut Stores<Heap>,
    id: StoreId,
    domain: u64,
    resumed: bool,
    slabs: u64,
) {
    stores.connect(id, domain, resumed, &load(slabs));
    while let Some(probe) =
        (stores.next_probe(Lane::Bulk)).or_else(|| stores.next_probe(Lane::Fault))
    {
        stores.probe_landed(probe.ticket, Outcome::Done(0));
    }
}

/// A device of 1,024 slabs in stripes of 2+1, with donors in these domains that offer so many.
pub(crate) fn pool(policy: Policy, donors: &[(u64, u64)]) -> Pool<Heap> {
    let settings = Settings {
        pages: 1024 * u64::from(ROWS),
        slab_pages: ROWS,
        policy,
        stripe: 2,
        ..Settings::default()
    };
    let mut pool = Pool::new(&Config::new(&settings).unwrap(), 0).unwrap();
    for &(domain, slabs) in donors {
        let id = pool.stores.add(Kind::Donor).unwrap();
        bring_up(&mut pool.stores, id, domain, false, slabs);
    }
    pool
}

/// Three large donors, and so many stripes.
pub(crate) fn pool_with_stripes(count: u32) -> Pool<Heap> {
    let mut pool = pool(Policy::Parity, &[(0, 999), (1, 999), (2, 999)]);
    while pool.stripes.tally(Grade::Good).frames < u64::from(2 * count * ROWS) {
        assert!(pool.grow(Grade::Good, Claimant::Caller) != Growth::Impossible);
        grant_leases(&mut pool);
    }
    pool
}

pub(crate) fn grant_leases(pool: &mut Pool<Heap>) {
    for id in 0..pool.stores.limit() {
        while let Some(order) = pool.slabs.next_order(&mut pool.stores, id) {
            if let Order::Lease(slab) = order {
                let load = load(pool.stores[id].usable_offer().into());
                pool.slabs.leased(&mut pool.stores, id, slab, true, &load);
            }
        }
    }
    pool.settle_leases();
}

/// Brings the stripes in line with the stores, and returns how many steps that took.
pub(crate) fn review(pool: &mut Pool<Heap>) -> usize {
    let (stripes, lenders) = pool.split();
    stripes.start_review(true, Default::default());
    let mut steps = 0;
    while stripes.is_under_review() {
        stripes.review(lenders, &mut budget());
        steps += 1;
    }
    steps
}

pub(crate) fn budget() -> Budget {
    Budget::new::<Heap>()
}

/// The first stripe that [`pool_with_stripes`] makes.
pub(crate) const FIRST: StripeId = 0;
