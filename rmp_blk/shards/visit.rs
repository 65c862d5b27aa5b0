// SPDX-License-Identifier: GPL-2.0

//! One context's work on a shard's queue, and the completion of the reads that this brings to an end.

use super::{reads::Landed, Shard, State};
use crate::sys::{crypto, page::Page, task};
use crate::{device::Device, state::Kernel};
use core::cell::{Cell, RefCell};
use rmp_link::{Carrier, Errno, Transfers};
use rmp_pager::{Ended, Lane, Micros, Setback, StoreId};

pub(super) struct Visit<'a> {
    device: &'a Device,
    shard: &'a Shard,
    is_receiving: bool,
    /// A read to check. It is taken along with the last reply, which saves a hold of the lock.
    landed: RefCell<Option<(Ended, Landed)>>,
    /// The shard has something to send, or to hand over.
    needs_thread: Cell<bool>,
}

impl<'a> Visit<'a> {
    /// One that only sends, and so ends no read.
    pub(super) fn new(device: &'a Device, shard: &'a Shard) -> Self {
        Self {
            device,
            shard,
            is_receiving: false,
            landed: RefCell::new(None),
            needs_thread: Cell::new(false),
        }
    }

    /// [`Self::complete_reads`] follows.
    pub(super) fn receiving(device: &'a Device, shard: &'a Shard) -> Self {
        Self {
            is_receiving: true,
            ..Self::new(device, shard)
        }
    }

    #[inline]
    fn look(&self, state: &mut State) {
        let link = &mut state.link;
        (self.needs_thread).set(link.transfers.has_due(Lane::Fault) || link.shard.has_failed());
        let mut landed = self.landed.borrow_mut();
        if landed.is_none() {
            if let Some(ended) = link.shard.next_landed() {
                *landed = state.reads.landed(ended.id).map(|pages| (ended, pages));
            }
        }
    }

    /// Returns whether the shard's thread has work now.
    pub(super) fn complete_reads(&self) -> bool {
        while let Some((ended, pages)) = self.landed.take() {
            let wrong_slot = self.deliver(&ended, pages);
            let is_current = (self.device.atlas).confirms(ended.slots.clone(), ended.stamp);
            let mut guard = self.shard.state.lock();
            let State { link, reads, .. } = &mut **guard;
            let result = match wrong_slot {
                _ if !is_current => Err(Setback::Overtaken),
                Some(slot) => Err(Setback::Wrong(link.shard.store_of(&ended, slot))),
                None => reads.complete(ended.id).ok_or(Setback::Overtaken),
            };
            (link.shard).conclude(ended.id, result.as_ref().map(|it| it.1).map_err(|it| *it));
            self.look(&mut guard);
            drop(guard);
            if let Ok((bio, _)) = result {
                bio.end(Ok(()));
            }
        }
        self.needs_thread.get()
    }

    /// Checks a read's pages, and puts them in its bio. Returns the first slot that is wrong.
    fn deliver(&self, ended: &Ended, Landed { mut own, bounces }: Landed) -> Option<u32> {
        let (device, mut bounces) = (self.device, bounces.iter());
        ended.slots.clone().find(|&slot| {
            let (Some(own), Some(expected)) = (own.next(), device.atlas.expected(slot)) else {
                return true;
            };
            let bounce = bounces.next().and_then(Option::as_ref);
            let page = bounce.unwrap_or(&own);
            // A tag says all that the keyed checksum would, and the pager finds out the rest.
            if let Some(cipher) = &device.cipher {
                return !cipher.open(&own, page, slot, &expected.seal);
            }
            let is_right = crypto::checksum(None, page) == expected.checksum;
            if let (true, Some(bounce)) = (is_right, bounce) {
                own.copy_from(bounce);
            }
            !is_right
        })
    }
}

impl Carrier for Visit<'_> {
    type Host = Kernel;
    type Owner = rmp_pager::Shard<Kernel>;

    #[inline]
    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Self::Owner, &mut Transfers<Kernel>) -> T,
    ) -> T {
        let state = &mut **self.shard.state.lock();
        let result = act(&mut state.link.shard, &mut state.link.transfers);
        if self.is_receiving {
            self.look(state);
        }
        result
    }

    fn fail(&self, id: StoreId, error: Errno) {
        self.device.fail(id, error);
    }

    fn now(&self) -> Micros {
        task::now()
    }

    fn checksum(&self, _: &Page) -> u32 {
        0
    }
}
