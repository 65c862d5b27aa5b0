// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gives up a slab that is out of reach, so that the rest of its stripe can take writes.
//!
//! The stripe keeps its shape, and its parity stands in for the slab. So this needs no room and
//! moves no page, and one new slab makes the stripe whole again. But filling that slab reads the whole
//! stripe, so none is given up while its donor is about to return.

use crate::budget::{Budget, MISS};
use crate::limits::{CHOICE, TICK};
use crate::pool::Pool;
use crate::stripes::{Grade, StripeId};
use crate::{Host, Micros};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Shedding {
    Done,
    /// It could be done, but the slab may be back in a moment.
    PutOff,
    Unfinished,
    Impossible,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Shedder {
    cursor: StripeId,
    /// The ids that the search under way has looked at in vain.
    searched: u32,
    /// A search in vain, or a stripe that stays closed, must not be repeated for every write.
    not_before: Micros,
    /// It is not moved once it is set, or donors that come and go could hold writes up for ever.
    put_off_until: Option<Micros>,
}

impl Shedder {
    /// Forgets a search that is no longer wanted.
    #[inline]
    pub(super) fn cancel(&mut self) {
        self.searched = 0;
        self.put_off_until = None;
    }

    /// Opens the emptiest of the next stripes that can be opened so.
    #[inline(never)]
    pub(super) fn shed<H: Host>(&mut self, pool: &mut Pool<H>, budget: &mut Budget) -> Shedding {
        if self.is_put_off(pool.now()) {
            return Shedding::PutOff;
        }
        if pool.now() < self.not_before || pool.slabs.available() == 0 {
            return Shedding::Impossible;
        }
        let (stripes, limit) = (&pool.stripes, pool.stripes.limit());
        let count = limit.min(2 * CHOICE);
        let ids = (self.cursor..self.cursor + count).map(|id| id % limit);
        let best = ids
            .filter(|&id| can_shed(pool, id))
            .max_by_key(|&id| stripes.free_frames_of(id));
        self.cursor = (self.cursor + count) % limit.max(1);
        self.searched += count;
        budget.spend(MISS * count);
        if best.is_none() && self.searched < limit {
            return Shedding::Unfinished;
        }
        self.searched = 0;
        if let Some(id) = best {
            let position = stripes[id].fitness().missing.trailing_zeros() as u8;
            if self.put_off_until.is_none() {
                let owner = pool.lenders().owner(stripes[id].slab(position));
                self.put_off_until = owner.and_then(|(it, _)| pool.stores.expected_until(it));
                if self.is_put_off(pool.now()) {
                    return Shedding::PutOff;
                }
            }
            let gap = pool.slabs.name_a_gap();
            let (stripes, lenders) = pool.split();
            let slab = stripes.replace_slab(lenders, id, position, gap);
            pool.retire(slab);
            if pool.stripes[id].grade() == Grade::Bare {
                return Shedding::Done;
            }
        }
        self.not_before = pool.now() + TICK;
        self.put_off_until = None;
        Shedding::Impossible
    }

    fn is_put_off(&self, now: Micros) -> bool {
        self.put_off_until.is_some_and(|until| now < until)
    }
}

fn can_shed<H: Host>(pool: &Pool<H>, id: StripeId) -> bool {
    pool.stripes.get(id).is_some_and(|stripe| {
        let missing_slab = || stripe.slab(stripe.fitness().missing.trailing_zeros() as u8);
        (stripe.grade() == Grade::Closed && stripe.fitness().has_sole_gap)
            && pool.stripes.under_repair() != Some(id)
            && pool.stripes.free_frames_of(id) > 0
            && pool.lenders().owner(missing_slab()).is_some()
    })
}
