// SPDX-License-Identifier: MIT OR GPL-2.0

//! A pager, driven as the module drives it. A page is one number, which is its own checksum.

use crate::{decode, encode};
use rmp_pager::{
    Action, Completion, CreateError, Data, Host, Kind, Lane, Micros, Order, Outcome, Pager, Seal,
    SlabId, StoreId, Survey, Transfer, BUFFERS, TICK,
};
use rmp_proto::abi::Settings;
use rmp_proto::control::Load;
use std::cell::Cell;
use std::collections::BTreeMap;

/// More steps than any state needs before the pager has to wait for something.
const MOST_STEPS: usize = 1 << 22;

pub const AMPLE: Load = Load {
    offer_bytes: 1 << 32,
    wanted_bytes: 0,
    spilled_bytes: 0,
    cpu_percent: 0,
    pressure_percent: 0,
    draining: false,
};

thread_local! {
    /// The bytes that may still be allocated.
    pub static BUDGET: Cell<u64> = const { Cell::new(0) };
}

pub struct Heap;

impl Host for Heap {
    type Page = usize;
    type Array<T> = Vec<T>;

    fn array<T>(len: usize, item: impl FnMut() -> Option<T>) -> Option<Vec<T>> {
        BUDGET.set(BUDGET.get().checked_sub((len * size_of::<T>()) as u64)?);
        std::iter::repeat_with(item).take(len).collect()
    }
}

pub struct Device {
    pub pager: Pager<Heap>,
    /// What the stores have yet to answer.
    pub transfers: Vec<Transfer<usize>>,
    pub leases: Vec<(StoreId, SlabId)>,
    pub pages_read: u64,
    stores: Vec<StoreId>,
    frames: BTreeMap<(StoreId, SlabId, u32), u32>,
    /// The buffers, and then each caller's page.
    memory: Vec<u32>,
    scratch: u32,
    /// The slot of each caller's page, until that is completed.
    callers: BTreeMap<usize, u32>,
    /// The slot to which each caller's page was written.
    written: BTreeMap<u32, u32>,
    now: Micros,
}

impl Device {
    pub fn new(settings: &Settings, budget: u64) -> Result<Self, CreateError> {
        BUDGET.set(budget);
        Ok(Self {
            pager: Pager::new(settings, 0)?,
            transfers: Vec::new(),
            leases: Vec::new(),
            pages_read: 0,
            stores: Vec::new(),
            frames: BTreeMap::new(),
            memory: vec![0; BUFFERS],
            scratch: 0,
            callers: BTreeMap::new(),
            written: BTreeMap::new(),
            now: 0,
        })
    }

    pub fn add(&mut self, kind: Kind, domain: u64) {
        if let Some(store) = self.pager.add_store(kind) {
            self.stores.push(store);
            self.pager.store_up(store, domain, false, &AMPLE);
        }
    }

    pub fn disconnect(&mut self, store: StoreId) {
        self.pager.store_down(store);
        self.leases.retain(|lease| lease.0 != store);
        for transfer in self.transfers.extract_if(.., |it| it.store == store) {
            self.pager.finish(transfer.ticket, Outcome::Interrupted);
        }
    }

    pub fn remove(&mut self, store: StoreId) {
        self.disconnect(store);
        self.stores.retain(|other| *other != store);
        self.pager.remove_store(store);
    }

    pub fn submit(&mut self, write: bool, slot: u32) {
        let page = self.memory.len();
        let value = (page as u32).wrapping_mul(0x9e37_79b1);
        self.memory.push(if write { value } else { 0 });
        let started = match write {
            true => self.pager.write(slot, page, value, &Seal::default()),
            false => self.pager.read(slot, page),
        };
        if started.is_ok() {
            self.callers.insert(page, slot);
            self.written.extend(write.then_some((value, slot)));
        }
    }

    /// Time passes, in which the stores that are named answer their pings.
    pub fn tick(&mut self, answers: impl Fn(StoreId) -> bool) {
        self.now += 2 * TICK;
        self.pager.tick(self.now);
        for &store in self.stores.iter().filter(|&&store| answers(store)) {
            self.pager.report(store, &AMPLE, 100);
        }
    }

    fn page(&mut self, data: Data<usize>) -> &mut u32 {
        match data {
            Data::Buffer(index) => &mut self.memory[..BUFFERS][usize::from(index)],
            Data::Scratch => &mut self.scratch,
            Data::Caller(page) => {
                assert!(self.callers.contains_key(&page), "a completed page is used");
                &mut self.memory[page]
            }
        }
    }

    /// Ends a transfer as done. Its store changes the page by `error`.
    pub fn land(&mut self, transfer: Transfer<usize>, error: u32) {
        let frame = (transfer.store, transfer.slab, transfer.row);
        let mut checksum = 0;
        if transfer.write {
            let page = *self.page(transfer.data);
            self.frames.insert(frame, page ^ error);
        } else {
            checksum = self.frames.get(&frame).unwrap_or(&0) ^ error;
            *self.page(transfer.data) = checksum;
        }
        self.pager.finish(transfer.ticket, Outcome::Done(checksum));
    }

    /// The stores that are named answer all that they have been asked, and truthfully.
    pub fn answer(&mut self, answers: impl Fn(StoreId) -> bool) {
        for (store, slab) in self.leases.extract_if(.., |lease| answers(lease.0)) {
            self.pager.leased(store, slab, true, &AMPLE);
        }
        let transfers: Vec<_> = self
            .transfers
            .extract_if(.., |it| answers(it.store))
            .collect();
        transfers.into_iter().for_each(|it| self.land(it, 0));
    }

    /// Does all that the pager asks, until it waits for a store or for time.
    pub fn pump(&mut self) {
        for _ in 0..MOST_STEPS {
            let action = self.pager.poll(Lane::Fault);
            if let Some(action) = action.or_else(|| self.pager.poll(Lane::Bulk)) {
                self.act(action);
            } else if let Some(store) = self.pager.next_ordered() {
                while self.pager.poll_announcement(store).is_some() {}
                while let Some(order) = self.pager.poll_order(store) {
                    match order {
                        Order::Lease(slab) => self.leases.push((store, slab)),
                        Order::Disconnect => self.disconnect(store),
                        Order::Release(_) | Order::Keep { .. } | Order::DropQueuePairs => {}
                    }
                }
            } else if !self.pager.has_actions(Lane::Fault) {
                return;
            }
        }
        panic!("the pager never runs out of things to do");
    }

    fn act(&mut self, action: Action<usize>) {
        match action {
            Action::Transfer(transfer) => self.transfers.push(transfer),
            Action::Combine(combine) => {
                let (from, into) = (*self.page(combine.from), self.page(combine.into));
                *into = if combine.xor { *into ^ from } else { from };
                let checksum = *into;
                self.pager.finish(combine.ticket, Outcome::Done(checksum));
            }
            Action::Complete(page, completion) => {
                let slot = self
                    .callers
                    .remove(&page)
                    .expect("a page is completed twice");
                if let Completion::Read(_) = completion {
                    let written_to = self.written.get(&self.memory[page]);
                    assert_eq!(written_to, Some(&slot), "a read returns other bytes");
                    self.pages_read += 1;
                }
            }
        }
    }

    /// As the status calls do.
    pub fn survey(&self, mut survey: Survey) {
        while !self.pager.survey(&mut survey) {}
        let condition = self.pager.condition(&survey);
        assert_eq!(decode(&encode(&condition)), Some(condition));
    }

    /// Whatever has happened, the tables are sound and teardown completes every page.
    pub fn destroy(mut self) -> u64 {
        self.survey(Survey::new());
        assert_eq!(self.pager.audit(), Ok(()));
        self.pager.abandon();
        while let Some(&store) = self.stores.last() {
            self.remove(store);
            self.pump();
        }
        self.tick(|_| false);
        self.pump();
        assert!(self.callers.is_empty(), "teardown leaves callers waiting");
        self.pages_read
    }
}
