// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::{limits::QUEUE_PAIR_STUCK, testing::*, Errno};
use rmp_pager::{Action, Order, Pager, Seal, Setback};
use rmp_proto::control::Load;
use std::cell::Cell;

const NAME: u32 = 7;
const KEY: u32 = 0xabc;
/// What a read gets in place of its own page, which is its slot's number.
const SCRATCH: u8 = 99;

/// A shard's clock. The tests hold its lock themselves.
struct Clock(Cell<Micros>);

impl Carrier for Clock {
    type Host = Test;
    type Owner = Shard<Test>;

    fn with_transfers<T>(&self, _: impl FnOnce(&mut Shard<Test>, &mut Transfers<Test>) -> T) -> T {
        panic!("the lock is held")
    }

    fn fail(&self, _: StoreId, _: Errno) {
        panic!("a shard's pair ends no epoch")
    }

    fn now(&self) -> Micros {
        self.0.get()
    }

    fn checksum(&self, _: &u8) -> u32 {
        panic!("the host checks what lands")
    }
}

/// Has a donor take the pages of slots 0 to 3, and returns their slab.
fn fill(pager: &mut Pager<Test>) -> u32 {
    let load = Load {
        offer_bytes: 1 << 30,
        ..Load::default()
    };
    pager.report(ID, &load, 1);
    (0..4).for_each(|slot| pager.write(slot, (), 0, &Seal::default()).unwrap());
    for round in 1..=5 {
        while let Some(Order::Lease(slab)) = pager.poll_order(ID) {
            pager.leased(ID, slab, true, &load);
        }
        while let Some(action) = pager.poll(Lane::Bulk).or_else(|| pager.poll(Lane::Fault)) {
            if let Action::Transfer(transfer) = action {
                pager.finish(transfer.ticket, Outcome::Done(0));
            }
        }
        pager.tick(round * rmp_pager::TICK);
    }
    let (mut shard, mut frames) = (pager.new_shard().unwrap(), [StoreFrame::default(); 4]);
    shard.read(0, 0, &mut frames, |_| true).unwrap();
    assert!(frames.iter().all(|it| it.slab == frames[0].slab));
    frames[0].slab
}

struct Rig {
    queues: Queues<Test, Test>,
    keys: RemoteKeys<Test>,
    slab: u32,
    clock: Clock,
}

impl Rig {
    /// A shard with an open pair, which has the slab's key.
    fn new() -> Self {
        let (slab, shard, keys) = crate::Client::with(&Device::connected(), |pager, links| {
            (fill(pager), pager.new_shard().unwrap(), links.remote_keys())
        });
        let mut queues = Queues::new(shard, keys.clone()).unwrap();
        assert!(!queues.open_pair(ID, NAME));
        keys.set_pairs(ID, Some(NAME));
        keys.map(NAME, slab, Some(KEY));
        assert!(queues.open_pair(ID, NAME));
        Self {
            queues,
            keys,
            slab,
            clock: Clock(Cell::new(0)),
        }
    }

    fn read(&mut self, slot: u32) -> bool {
        let issue = |_, _, slot| Some((slot as u8, ()));
        self.queues.read::<1>(slot, 1, 0, issue).is_some()
    }

    /// Returns how many a pair with this much room takes, and whether more wait.
    fn post(&mut self, room: usize) -> (usize, bool) {
        let mut taken = 0;
        let has_more = self.queues.post(&self.clock, ID, |key, _| {
            assert_eq!(key, KEY);
            let fits = taken < room;
            taken += usize::from(fits);
            fits
        });
        (taken, has_more)
    }

    /// Returns the page that the oldest read fills.
    fn land(&mut self, is_right: bool) -> u8 {
        let mut landed = self.queues.land(ID, 1, self.clock.now());
        let page = self.queues.borrow_page(landed).unwrap();
        (self.queues).finish_first(&self.clock, ID, &mut landed, is_right);
        page
    }

    fn ending(&mut self) -> Option<Result<(), Setback>> {
        let shard = &mut self.queues.shard;
        let landed = shard.next_landed(|_| 1).map(|_| Ok(()));
        landed.or_else(|| shard.next_failed().map(|(_, setback)| Err(setback)))
    }

    fn sweep_until_late(&mut self) {
        while !self.queues.shard.is_late(ID) {
            let now = self.clock.now() + self.queues.shard.next_sweep().unwrap();
            self.clock.0.set(now);
            self.queues.sweep(&self.clock, now, || SCRATCH);
        }
    }
}

#[test]
fn reads_wait_for_room_and_land_in_order() {
    let mut rig = Rig::new();
    assert!((0..3).all(|slot| rig.read(slot)));
    assert_eq!(rig.queues.transfers.next_due(Lane::Fault), Some(ID));
    assert_eq!((rig.post(2), rig.queues.totals(ID)), ((2, true), (0, 2)));
    assert_eq!((rig.land(true), rig.ending()), (0, Some(Ok(()))));
    assert_eq!(rig.queues.transfers.next_due(Lane::Fault), Some(ID));
    assert_eq!(rig.post(1), (1, false));
    assert_eq!([rig.land(true), rig.land(true)], [1, 2]);
    assert_eq!(rig.queues.next_to_tend(0), None);
}

#[test]
fn without_a_key_of_the_pairs_in_use_a_read_is_the_pagers() {
    let losses: [fn(&Rig); 4] = [
        |rig| rig.keys.map(NAME, rig.slab, None),
        |rig| rig.keys.map(NAME + 1, rig.slab, Some(KEY)),
        |rig| rig.keys.set_pairs(ID, None),
        |rig| rig.keys.set_pairs(ID, Some(NAME + 1)),
    ];
    for lose in losses {
        let mut rig = Rig::new();
        assert!(rig.read(0) && rig.post(1).0 == 1 && rig.read(1));
        lose(&rig);
        assert!(!rig.read(2));
        assert_eq!(rig.post(1), (0, false));
        assert_eq!(rig.ending(), Some(Err(Setback::Overtaken)));
        // Nor is a wrong page the donor's fault now.
        rig.land(false);
        assert_eq!(rig.ending(), Some(Err(Setback::Overtaken)));
    }
}

#[test]
fn a_wrong_page_under_a_good_key_names_its_donor() {
    let mut rig = Rig::new();
    assert!(rig.read(0) && rig.post(1).0 == 1);
    rig.land(false);
    assert_eq!(rig.ending(), Some(Err(Setback::Wrong(ID))));
}

#[test]
fn a_late_read_gives_up_its_page_at_once_and_its_pair_in_the_end() {
    let mut rig = Rig::new();
    assert!(rig.read(0) && rig.post(1).0 == 1);
    assert_eq!(rig.queues.time_left(ID, || 0), None);
    rig.sweep_until_late();
    assert_eq!(rig.ending(), Some(Err(Setback::Late(ID))));
    assert!(!rig.read(1));
    let left = [1, QUEUE_PAIR_STUCK].map(|now| rig.queues.time_left(ID, || now));
    assert_eq!(left, [Some(QUEUE_PAIR_STUCK - 1), Some(0)]);
    assert_eq!((rig.land(false), rig.ending()), (SCRATCH, None));
    assert!(rig.read(1));
}

#[test]
fn a_page_that_is_being_filled_is_not_taken_back() {
    let mut rig = Rig::new();
    assert!(rig.read(0) && rig.post(1).0 == 1);
    let mut landed = rig.queues.land(ID, 1, 0);
    assert_eq!(rig.queues.borrow_page(landed), Some(0));
    rig.sweep_until_late();
    assert_eq!(rig.ending(), None);
    rig.queues.finish_first(&rig.clock, ID, &mut landed, true);
    assert_eq!(rig.ending(), Some(Err(Setback::Late(ID))));
}

#[test]
fn only_its_own_closing_ends_a_pairs_reads() {
    let mut rig = Rig::new();
    assert!(rig.read(0) && rig.read(1) && rig.post(1).0 == 1);
    rig.queues.close(ID);
    assert!(!rig.queues.close_pair(ID, NAME - 1) && rig.ending().is_none());
    assert!(rig.queues.close_pair(ID, NAME));
    let overtaken = Some(Err(Setback::Overtaken));
    assert_eq!([(); 3].map(|()| rig.ending()), [overtaken, overtaken, None]);
    assert!(!rig.read(0) && rig.queues.open_pair(ID, NAME) && rig.read(0));
}
