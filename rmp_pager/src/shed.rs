// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gives up a slab that is out of reach, so that the rest of its stripe can take writes.
//!
//! The stripe keeps its shape, and its parity stands in for the slab. So this needs no room and
//! moves no page, and one new slab makes the stripe whole again.

use crate::slab::Reach;
use crate::stripe::{Grade, StripeId};
use crate::{Host, Pager, SlabId, TICK};
use rmp_proto::abi::Policy;

impl<H: Host> Pager<H> {
    pub(crate) fn may_go_bare(&self) -> bool {
        !self.settings.strict && self.settings.policy != Policy::None
    }

    pub(crate) fn is_gone(&self, slab: SlabId) -> bool {
        self.slabs[slab].store.is_none()
    }

    /// The position of the one slab that a stripe lacks, if it could take writes without it.
    pub(crate) fn sole_gap(&self, id: StripeId) -> Option<usize> {
        let stripe = &self.stripes[id];
        let missing = self.slabs_where(id, |slab| self.reach(slab) > Reach::Slow);
        let usable = missing.count_ones() == 1 && stripe.parities == 1 && !stripe.suspect;
        (usable && self.may_go_bare() && !self.is_safe(id))
            .then_some(missing.trailing_zeros() as usize)
    }

    /// Opens the emptiest stripe that can be opened so, and returns whether there was one.
    pub(crate) fn shed(&mut self) -> bool {
        if self.now < self.shortage.shed_at || self.slab_names.available() == 0 {
            return false;
        }
        let free = |id| self.frames_of(id) - u64::from(self.stripes[id].live);
        let is_closed = |&id: &StripeId| {
            self.stripes[id].grade == Grade::Closed
                && self.job.is_none_or(|job| job.stripe != id)
                && free(id) > 0
        };
        let best = (self.stripe_ids().filter(is_closed))
            .filter_map(|id| Some((id, self.sole_gap(id)?)))
            .filter(|&(id, position)| !self.is_gone(self.stripes[id].slabs[position]))
            .max_by_key(|&(id, _)| free(id));
        // A search in vain, or a stripe that stays closed, must not be repeated for every write.
        self.shortage.shed_at = self.now + TICK;
        let Some((id, position)) = best else {
            return false;
        };
        let gap = self.name_a_gap();
        let slab = core::mem::replace(&mut self.stripes[id].slabs[position], gap);
        self.retire(slab);
        self.regrade(id);
        let opened = self.stripes[id].grade == Grade::Bare;
        if opened {
            self.shortage.shed_at = 0;
        }
        opened
    }
}
