// SPDX-License-Identifier: GPL-2.0

//! One context's work on a shard's queue, and the bios that this brings to an end.

use super::reads::{Host, Target};
use super::{Shard, State};
use crate::sys::{block::BioQueue, task};
use crate::{device::Device, state::Kernel};
use core::cell::{Cell, RefCell};
use rmp_link::{Carrier, Errno, Queues, Transfers};
use rmp_pager::{Lane, Micros, StoreId};

/// One that receives must be followed by [`Self::end_bios`]. No read lands by any other means.
pub(super) struct Visit<'a> {
    pub(super) device: &'a Device,
    pub(super) shard: &'a Shard,
    /// They are taken along with their last replies, which saves a hold of the lock.
    complete: RefCell<BioQueue>,
    /// The shard has something to send, or to hand over.
    needs_thread: Cell<bool>,
}

impl<'a> Visit<'a> {
    pub(super) fn new(device: &'a Device, shard: &'a Shard) -> Self {
        Self {
            device,
            shard,
            complete: RefCell::default(),
            needs_thread: Cell::new(false),
        }
    }

    /// Takes the shard's lock.
    #[inline]
    pub(super) fn with_link<T>(&self, act: impl FnOnce(&mut Queues<Kernel, Host>) -> T) -> T {
        let state = &mut **self.shard.state.lock();
        let link = &mut state.link;
        let result = act(link);
        (self.needs_thread).set(link.transfers.has_due(Lane::Fault) || link.shard.has_failed());
        if link.shard.has_landed() {
            self.take_landed(state);
        }
        result
    }

    #[inline(never)]
    fn take_landed(&self, State { link, reads, .. }: &mut State) {
        let mut complete = |id| {
            reads.complete(id).map_or(0, |(bio, took)| {
                self.complete.borrow_mut().push(bio);
                took
            })
        };
        while link.shard.next_landed(&mut complete).is_some() {}
    }

    /// Returns whether the shard's thread has work now.
    pub(super) fn end_bios(self) -> bool {
        let mut complete = self.complete.into_inner();
        while complete.len() > 0 {
            complete.pop().into_iter().for_each(|bio| bio.end(Ok(())));
        }
        self.needs_thread.get()
    }
}

impl Carrier for Visit<'_> {
    type Host = Host;
    type Owner = rmp_pager::Shard<Kernel>;

    #[inline]
    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Self::Owner, &mut Transfers<Host>) -> T,
    ) -> T {
        self.with_link(|link| act(&mut link.shard, &mut link.transfers))
    }

    fn fail(&self, id: StoreId, error: Errno) {
        self.device.fail(id, error);
    }

    fn now(&self) -> Micros {
        task::now()
    }

    fn checksum(&self, target: &Target) -> u32 {
        target.deliver(self.device).is_none().into()
    }
}
