// SPDX-License-Identifier: GPL-2.0

//! A shard's queue pair to one donor.
//!
//! The adapter has only the pair's own pages. So closing it gives its reads to the pager at once, and
//! nothing waits while it is halted and freed.

use super::{visit::Visit, Shard};
use crate::limits::SHARD_LANDING_PAGES;
use crate::sys::lock::{class, Mutex};
use crate::sys::{task, task::Scope, verbs::QueuePair};
use crate::transport::landing::Landing;
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{Micros, StoreId};

/// The fields go in this order, so that the pages are wiped after the adapter is done with them.
struct Open {
    pair: QueuePair,
    landing: Landing,
}

pub(super) struct Pair {
    id: StoreId,
    /// That of the lanes' pairs, whose keys it uses.
    name: u32,
    /// Only its holder ends the pair's transfers. It is `None` before the last reference is dropped,
    /// as that may be a task's that cannot wait.
    open: Mutex<Option<Open>>,
}

impl Pair {
    /// Gives a shard a pair that is proved and armed. The caller must [`Self::free`] the result.
    pub(super) fn install(
        shard: &Shard,
        id: StoreId,
        name: u32,
        pair: QueuePair,
    ) -> Result<Arc<Self>> {
        let landing = Landing::new(SHARD_LANDING_PAGES)?;
        let open = Mutex::new(Some(Open { pair, landing }), class!(c"rmp_shard_pair"))?;
        let pair = Arc::new(Self { id, name, open }, GFP_KERNEL)?;
        let mut state = shard.state.lock();
        if state.link.open_pair(id, name) {
            state.pairs[usize::from(id)] = Some(pair.clone());
            return Ok(pair);
        }
        drop(state);
        Err(EINTR)
    }

    pub(super) fn works(&self) -> bool {
        (self.open.lock().as_ref()).is_some_and(|open| open.pair.check().is_ok())
    }

    /// Takes it from its shard, and leaves its reads to the pager.
    pub(super) fn close(&self, shard: &Shard) {
        if let Some(open) = &*self.open.lock() {
            self.fail(shard, open, EINTR);
        }
    }

    /// Halts and frees one that is closed, which can wait for memory.
    pub(super) fn free(&self) {
        let open = self.open.lock().take();
        drop(open);
    }

    #[cold]
    fn fail(&self, shard: &Shard, open: &Open, error: Error) {
        open.pair.fail(error);
        let mut state = shard.state.lock();
        if state.link.close_pair(self.id, self.name) {
            state.pairs[usize::from(self.id)] = None;
        }
        drop(state);
        shard.wake();
    }

    /// Does something with it, unless it is freed. An error closes it. A task that may not wait for
    /// it leaves its work to the shard's thread.
    #[inline]
    fn with(&self, shard: &Shard, may_wait: bool, act: impl FnOnce(&mut Open) -> Result) {
        let mut guard = match may_wait {
            true => Some(self.open.lock()),
            false => self.open.try_lock(),
        };
        match guard.as_deref_mut() {
            Some(Some(open)) => act(open).unwrap_or_else(|error| self.fail(shard, open, error)),
            Some(None) => {}
            None => {
                shard.state.lock().link.look_at_pair_again(self.id);
                shard.wake();
            }
        }
    }

    /// Posts what waits, and never sleeps. If it returns true, [`Self::spin`] must follow.
    #[inline(never)]
    pub(super) fn flush(&self, visit: &Visit<'_>) -> bool {
        let (_scope, mut spins) = (Scope::no_reclaim(), false);
        self.with(visit.shard, false, |open| {
            spins = open.pair.poll_time > 0;
            self.post(visit, open)?;
            // The answer that it spins for should raise no interrupt.
            match spins {
                true => Ok(()),
                false => self.settle(visit, open),
            }
        });
        spins
    }

    /// Spins for an answer until the pair's time to poll has passed, which is counted from `since`.
    #[inline(never)]
    pub(super) fn spin(&self, visit: &Visit<'_>, since: Micros) {
        self.with(visit.shard, false, |open| {
            let until = since + open.pair.poll_time;
            while !open.pair.is_idle() && !self.reap(visit, open)? {
                if task::now() >= until || !task::cpu_is_free() {
                    break;
                }
            }
            self.settle(visit, open)
        });
    }

    /// Has the shard's thread end the reads that have completed.
    #[inline(never)]
    pub(super) fn tend(&self, visit: &Visit<'_>) {
        self.with(visit.shard, true, |open| {
            self.reap(visit, open)?;
            self.settle(visit, open)
        });
    }

    /// Has it post those that wait.
    pub(super) fn post_waiting(&self, visit: &Visit<'_>) {
        self.with(visit.shard, true, |open| {
            self.post(visit, open)?;
            self.settle(visit, open)
        });
    }

    fn post(&self, visit: &Visit<'_>, open: &mut Open) -> Result {
        let Open { pair, landing } = open;
        while pair.has_room() {
            let mut added = 0;
            let add = |key, row| {
                let is_added = landing.post_read(|page| pair.add(page, false, key, row));
                added += usize::from(is_added);
                is_added
            };
            let has_more = visit.with_link(|link| link.post(visit, self.id, add));
            if added > 0 {
                pair.post()?;
            }
            if added == 0 || !has_more {
                break;
            }
        }
        pair.check()
    }

    /// Sees to it that the shard's thread hears of the reads that are still posted. The queue is never
    /// armed without a look at all that has come before, so while it is armed, nothing is overlooked.
    fn settle(&self, visit: &Visit<'_>, open: &mut Open) -> Result {
        let next_read_spins = open.pair.is_idle() && open.pair.poll_time > 0;
        if !open.pair.is_armed() && !next_read_spins {
            open.pair.arm()?;
            while !open.pair.is_idle() && self.reap(visit, open)? {}
        }
        Ok(())
    }

    /// Ends reads that have completed, and returns whether there were any.
    #[inline(never)]
    fn reap(&self, visit: &Visit<'_>, Open { pair, landing }: &mut Open) -> Result<bool> {
        let count = pair.poll()?;
        if count == 0 {
            return Ok(false);
        }
        let now = task::now();
        let (mut landed, mut target) = visit.with_link(|link| {
            let landed = link.land(self.id, count, now);
            (landed, link.borrow_page(landed))
        });
        for _ in 0..count {
            let pages = target.take().zip(landing.land_one());
            let delivered = pages.and_then(|(to, from)| to.deliver_from(visit.device, from));
            target = visit.with_link(|link| {
                link.finish_first(visit, self.id, &mut landed, delivered.is_some());
                link.borrow_page(landed)
            });
        }
        Ok(true)
    }
}
