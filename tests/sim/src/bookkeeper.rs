// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device whose stores answer at once, for timing the pager alone.
//!
//! No bytes move. Every page is zeros, so every checksum is 0. A write's time includes its share of
//! the parity and of reopening groups.

use crate::{settings, Heap};
use rmp_pager::{Action, Completion, Kind, Lane, Order, Outcome, Pager, Seal};
use rmp_proto::abi::{Policy, Settings};
use rmp_proto::control::Load;

/// Pages in each request.
pub const BATCH: u32 = 32;

/// A pager and six donors.
pub struct Bookkeeper {
    pager: Pager<Heap>,
    load: Load,
    open: u32,
}

impl Bookkeeper {
    /// A device whose pages have all been written, in order.
    pub fn full(policy: Policy, pages: u32) -> Self {
        let settings = Settings {
            slab_pages: 4096,
            ..settings(policy, pages)
        };
        let mut device = Self {
            pager: Pager::new(&settings, 0).expect("there is memory for the tables"),
            load: Load {
                offer_bytes: 1 << 40,
                ..Load::default()
            },
            open: 0,
        };
        for domain in 0..6 {
            let store = device.pager.add_store(Kind::Donor).expect("six stores fit");
            device.pager.store_up(store, domain, false, &device.load);
        }
        while device.serve() {}
        let mut slots = 0..pages;
        while !slots.is_empty() {
            device.batch(true, &mut slots);
        }
        device
    }

    /// Reads or writes the next [`BATCH`] slots.
    pub fn batch(&mut self, write: bool, slots: &mut dyn Iterator<Item = u32>) {
        for slot in slots.take(BATCH as usize) {
            let started = match write {
                true => self.pager.write(slot, 0, 0, &Seal::default()),
                false => self.pager.read(slot, 0),
            };
            started.expect("a batch is within the limits");
            self.open += 1;
        }
        while self.open > 0 {
            assert!(self.serve(), "requests wait with nothing to do");
        }
    }

    /// Does all that the pager asks, and returns whether that was anything.
    fn serve(&mut self) -> bool {
        let mut served = false;
        for lane in [Lane::Fault, Lane::Bulk] {
            while let Some(action) = self.pager.poll(lane) {
                served = true;
                match action {
                    Action::Transfer(transfer) => {
                        self.pager.finish(transfer.ticket, Outcome::Done(0))
                    }
                    Action::Combine(combine) => self.pager.finish(combine.ticket, Outcome::Done(0)),
                    Action::Complete(_, Completion::Read(_) | Completion::Written) => {
                        self.open -= 1
                    }
                    Action::Complete(_, completion) => panic!("a request ends as {completion:?}"),
                }
            }
            served |= self.pager.has_actions(lane);
        }
        while let Some(store) = self.pager.next_ordered() {
            while let Some(order) = self.pager.poll_order(store) {
                served = true;
                if let Order::Lease(slab) = order {
                    self.pager.leased(store, slab, true, &self.load);
                }
            }
        }
        served
    }
}
