// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::stripes::Grade;
use crate::testing::*;
use crate::Order;
use rmp_proto::abi::Policy;

#[test]
fn a_stripe_takes_the_roomiest_donor_of_each_of_the_roomiest_domains() {
    let pool = pool(
        Policy::Parity,
        &[(7, 1), (8, 2), (9, 3), (7, 9), (9, 8), (6, 5)],
    );
    let mut stores = pool.next_shape(Grade::Good).unwrap().stores().to_vec();
    stores.sort();
    assert_eq!(stores, [3, 4, 5]);
    let outsider = Shape::default()
        .with(0)
        .best_outsider(&pool.stores, Rank::Well);
    assert_eq!(outsider, Some(4));
}

#[test]
fn one_domain_s_slabs_need_partners_in_others() {
    let offers = pool(Policy::Parity, &[(0, 50), (0, 50), (1, 4)])
        .stores
        .offers();
    assert_eq!(
        (offers.at(Grade::Good), offers.at(Grade::Bare), offers.width),
        (4, 104, 1)
    );
}

#[test]
fn a_donor_that_returns_empty_has_none_of_its_slabs() {
    for (resumed, reach) in [(true, Reach::Fast), (false, Reach::Gone)] {
        let mut pool = pool(Policy::None, &[(0, 9)]);
        let slab = pool.slabs.ask(&mut pool.stores, 0, false);
        grant_leases(&mut pool);
        pool.stores.disconnect(0, true);
        assert_eq!(pool.lenders().reach(slab), Reach::Away);
        bring_up(&mut pool.stores, 0, 0, resumed, 9);
        assert_eq!(
            (pool.lenders().reach(slab), pool.stores[0].slabs()),
            (reach, resumed.into())
        );
    }
}

#[test]
fn releases_that_outlast_an_outage_are_sent_only_if_the_slabs_did() {
    for resumed in [true, false] {
        let mut pool = pool(Policy::None, &[(0, 999)]);
        for _ in 0..500 {
            pool.slabs.ask(&mut pool.stores, 0, false);
            grant_leases(&mut pool);
        }
        (0..500).for_each(|slab| pool.retire(slab));
        let (stores, slabs) = (&mut pool.stores, &mut pool.slabs);
        stores.disconnect(0, true);
        slabs.drop_orders(stores, 0);
        slabs.drop_unheard_releases(stores, &mut budget());
        let left = stores[0].slabs() as usize;
        assert!((1..500).contains(&left));
        bring_up(stores, 0, 0, resumed, 999);
        while slabs.has_unheard_releases() {
            slabs.drop_unheard_releases(stores, &mut budget());
        }
        let orders = core::iter::from_fn(|| slabs.next_order(stores, 0));
        let releases = orders.filter(|it| matches!(it, Order::Release(_))).count();
        assert_eq!(releases, if resumed { left } else { 0 });
        assert_eq!((stores[0].slabs(), slabs.audit(stores)), (0, Ok(())));
    }
}
