// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::pool::Claimant;
use crate::stripes::Grade;
use crate::testing::*;
use crate::{Action, Completion, Lane, Outcome, Seal, Transfer};

struct Device(Io<Heap>, Pool<Heap>, Map<Heap>);

impl Device {
    /// With slots 0 and 2 in one group, whose pages have the checksums 1 and 2.
    fn new() -> Self {
        let pool = pool_with_stripes(1);
        let map = Map::new(pool.geometry()).unwrap();
        let mut device = Self(Io::new().unwrap(), pool, map);
        let Self(io, pool, map) = &mut device;
        for (slot, checksum) in [(0, 1), (2, 2)] {
            io.write(pool, slot, slot, checksum, &Seal::default())
                .unwrap();
            let (id, _) = io.next_writer(0).unwrap();
            let placement = io.search(pool, map, Grade::Good, Claimant::Caller, &mut budget());
            io.place((pool, map), id, placement, &mut budget());
        }
        let (transfers, endings) = device.run(Lane::Bulk, |_| Outcome::Done(0));
        assert_eq!(
            (transfers, &endings[..]),
            (3, &[Completion::Written; 2][..])
        );
        device
    }

    /// Returns the number of transfers, and how the requests ended. Every combine gives checksum 1.
    fn run(
        &mut self,
        lane: Lane,
        answer: impl Fn(&Transfer<u32>) -> Outcome,
    ) -> (u32, Vec<Completion>) {
        let (Self(io, pool, map), mut transfers, mut endings) = (self, 0, Vec::new());
        while io.has_ready(lane) {
            match io.step(pool, map, lane) {
                Stepped::Action(Action::Transfer(it)) => {
                    io.finish(pool, map, it.ticket, answer(&it)).unwrap();
                    transfers += 1;
                }
                Stepped::Action(Action::Combine(it)) => {
                    io.finish(pool, map, it.ticket, Outcome::Done(1)).unwrap()
                }
                Stepped::Action(Action::Complete(_, ending)) => endings.push(ending),
                _ => {}
            }
        }
        assert_eq!(map.audit(pool), Ok(()));
        (transfers, endings)
    }

    /// Reads slot 0, with frames that have these checksums.
    fn read(&mut self, checksums: [u32; 3]) -> (u32, Completion) {
        let slabs = self.1.stripes[FIRST].slabs().to_vec();
        let position = |slab| slabs.iter().position(|&it| it == slab).unwrap();
        self.0.read(&self.1, 0, 0, Patience::Never).unwrap();
        let (transfers, endings) = self.run(Lane::Fault, |it| {
            Outcome::Done(checksums[position(it.slab)])
        });
        assert_eq!(self.1.stripes[FIRST].holds(), 0);
        (transfers, endings[0])
    }
}

#[test]
fn a_wrong_frame_is_read_round_and_its_stripe_is_suspected() {
    let mut device = Device::new();
    assert_eq!(
        device.read([1, 2, 3]),
        (1, Completion::Read(Seal::default()))
    );
    assert!(!device.1.stripes[FIRST].is_suspect());
    assert_eq!(
        device.read([9, 2, 3]),
        (3, Completion::Read(Seal::default()))
    );
    assert!(device.1.stripes[FIRST].is_suspect());
}

#[test]
fn a_page_is_lost_only_when_both_ways_are_wrong_three_times() {
    let mut device = Device::new();
    assert_eq!(device.read([9, 2, 9]), (9, Completion::Failed));
    assert!(device.2.is_lost(0) && !device.2.is_lost(1));
}

#[test]
fn a_page_out_of_reach_is_not_lost() {
    let mut device = Device::new();
    (0..3).for_each(|id| device.1.stores.disconnect(id, true));
    assert_eq!(device.read([1, 2, 3]), (0, Completion::Postponed));
    assert!(!device.2.is_lost(0));
}
