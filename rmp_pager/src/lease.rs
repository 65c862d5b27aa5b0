// SPDX-License-Identifier: MIT OR GPL-2.0

//! Leases new stripes, one at a time, and keeps one in reserve.
//!
//! The reserve hides a lease's round trip from writers. When the stores have nothing more to offer
//! it is kept for repair, which needs somewhere to put pages before it can free anything.

use crate::liveness::LATE;
use crate::offers::{Shape, Standing};
use crate::slab::Reach;
use crate::stripe::{Grade, StripeId, MAX_SLABS_IN_STRIPE};
use crate::{Host, Micros, Pager, SlabId, StoreId};
use rmp_proto::abi::Policy;

/// A stripe whose stores have yet to answer.
#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub(crate) grade: Grade,
    pub(crate) width: u8,
    for_reserve: bool,
    began_at: Micros,
    len: u8,
    slabs: [SlabId; MAX_SLABS_IN_STRIPE],
}

/// Who wants a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claimant {
    Caller,
    /// A caller whose write would otherwise fail, and which may be about to free a frame.
    LastResort {
        overwrite: bool,
    },
    Repair,
    /// A job that would defeat itself by adding stripes.
    Compaction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Growth {
    Grown,
    Coming,
    Impossible,
}

impl<H: Host> Pager<H> {
    /// Tries to add a stripe to a grade.
    pub(crate) fn grow(&mut self, grade: Grade, claimant: Claimant) -> Growth {
        if claimant == Claimant::Compaction {
            return Growth::Impossible;
        }
        self.keep_reserve();
        if let Some(reserve) = self.reserve.filter(|_| grade == Grade::Good) {
            if self.may_take_reserve(claimant) {
                self.reserve = None;
                self.regrade(reserve);
                self.keep_reserve();
                return Growth::Grown;
            }
        }
        if self.lease.is_some_and(|lease| lease.grade == grade) {
            return Growth::Coming;
        }
        if self.offers().at(grade) == 0 || !self.may_lease(grade, claimant) {
            return Growth::Impossible;
        }
        if self.lease.is_none() {
            self.start_lease(grade, false);
        }
        Growth::Coming
    }

    pub(crate) fn callers_can_grow(&mut self) -> bool {
        let is_coming = |lease: Lease| !lease.for_reserve && lease.grade <= Grade::WORST_SAFE;
        let has_reserve = self.reserve.is_some() || self.lease.is_some_and(|it| it.for_reserve);
        self.lease.is_some_and(is_coming)
            || (has_reserve && self.may_take_reserve(Claimant::Caller))
            || Grade::Good
                .to(Grade::WORST_SAFE)
                .any(|grade| self.offers().at(grade) > 0 && self.may_lease(grade, Claimant::Caller))
    }

    fn may_take_reserve(&mut self, claimant: Claimant) -> bool {
        let replaceable = self.offers().between(Grade::Good, Grade::WORST_SAFE) > 0;
        let dispensable = self.planner.ration.behind_gaps > 0;
        ((replaceable || dispensable) && self.has_columns_to_spare())
            || matches!(
                claimant,
                Claimant::Repair | Claimant::LastResort { overwrite: true }
            )
            || self.settings.policy == Policy::None
            || self.frames_in_use() == 0
    }

    fn may_lease(&mut self, grade: Grade, claimant: Claimant) -> bool {
        if claimant == Claimant::Repair {
            return self.column_ids.available() > 0;
        }
        if claimant == Claimant::Caller && grade != Grade::Disk && self.is_owed_to_rebuild() {
            return false;
        }
        // Without a reserve, the last slabs on offer are what repair needs to clean closed stripes.
        let offers = self.offers();
        let plenty =
            offers.from_donors.saturating_add(offers.from_disk) > u32::from(self.layout.width) + 1;
        let nothing_to_clean = self.tallies[Grade::Closed as usize].free() == 0;
        self.has_columns_to_spare()
            && (plenty
                || nothing_to_clean
                || self.reserve.is_some()
                || claimant != Claimant::Caller)
    }

    /// Whether a new stripe would take slabs that a rebuild needs.
    fn is_owed_to_rebuild(&mut self) -> bool {
        let owed = self.planner.ration.owed;
        owed > 0 && self.offers().from_donors <= owed + u32::from(self.layout.width)
    }

    /// Whether the tables have room for another stripe, and then for one of repair's.
    pub(crate) fn has_columns_to_spare(&self) -> bool {
        self.column_ids.available() >= 2 * u32::from(self.layout.width)
    }

    fn frames_in_use(&self) -> u64 {
        self.tallies[..Grade::Reserve as usize]
            .iter()
            .map(|tally| tally.frames)
            .sum()
    }

    /// Leases a reserve if there is none, or a better one if the stores now allow it.
    pub(crate) fn keep_reserve(&mut self) {
        let offers = self.offers();
        if let Some(id) = self.reserve {
            let leaving = self.slabs_where(id, |slab| {
                self.store_of(slab)
                    .is_some_and(|store| store.wants_slabs_back())
            });
            if leaving == 0
                && self.merit(id) == Grade::Good
                && offers.width <= self.stripes[id].width
                && !self.could_be_wider(id)
            {
                return;
            }
            self.dissolve(id);
        }
        let needed = self.frames_in_use() > 0
            && !self.abandoned
            && !self.job.is_some_and(|job| job.spends_the_reserve());
        if needed
            && self.lease.is_none()
            && self.has_columns_to_spare()
            && !self.is_owed_to_rebuild()
            && self.offers().at(Grade::Good) > 0
        {
            self.start_lease(Grade::Good, true);
        }
    }

    /// Whether the reserve's own slabs and one more would make a wider stripe.
    fn could_be_wider(&self, id: StripeId) -> bool {
        let stripe = &self.stripes[id];
        if stripe.width == self.layout.width || !self.has_columns_to_spare() {
            return false;
        }
        let stores = stripe
            .slabs()
            .iter()
            .filter_map(|&slab| self.slabs[slab].store);
        let shape = stores.fold(Shape::default(), Shape::with);
        let is_well = |&store: &StoreId| self.stores[store].standing() == Standing::Well;
        shape.stores().iter().all(is_well) && self.best_donor(Standing::Well, &shape).is_some()
    }

    fn start_lease(&mut self, grade: Grade, for_reserve: bool) {
        // Names run short only while releases wait to be sent.
        let Some(shape) = self
            .shape(grade)
            .filter(|shape| shape.stores().len() as u32 <= self.slab_names.available())
        else {
            return;
        };
        let (width, len) = (shape.width(), shape.stores().len() as u8);
        let mut slabs = [0; MAX_SLABS_IN_STRIPE];
        for ((position, slab), &store) in (0..).zip(&mut slabs).zip(shape.stores()) {
            *slab = self.ask_for_slab(store, position >= width);
        }
        self.lease = Some(Lease {
            grade,
            width,
            for_reserve,
            began_at: self.now,
            len,
            slabs,
        });
    }

    /// Gives up a stripe that a store keeps writes waiting for, if others could make one.
    pub(crate) fn give_up_late_lease(&mut self) {
        let writes_wait = (self.unplaced[0].queue.first()).is_some_and(|id| self.waited(id) > LATE);
        let Some(lease) = self
            .lease
            .filter(|it| writes_wait && self.now > it.began_at + LATE)
        else {
            return;
        };
        let slabs = &lease.slabs[..lease.len.into()];
        let stores = slabs.iter().filter_map(|&slab| self.slabs[slab].store);
        let outsider = self.best_donor(
            Standing::Avoided,
            &stores.fold(Shape::default(), Shape::with),
        );
        let answered = slabs.iter().filter(|&&slab| !self.is_awaited(slab)).count();
        if answered + usize::from(outsider.is_some()) <= usize::from(lease.len - lease.width) {
            return;
        }
        self.lease = None;
        for &slab in slabs {
            match self.is_awaited(slab) {
                true => self.give_up_slab(slab),
                false => self.retire(slab),
            }
        }
    }

    /// Called when a lease may have been answered, or will never be.
    pub(crate) fn settle_lease(&mut self) {
        self.job_due = self.job.is_some();
        let Some(lease) = self.lease else {
            return;
        };
        let slabs = &lease.slabs[..lease.len.into()];
        if slabs.iter().any(|&slab| self.is_awaited(slab)) {
            return;
        }
        self.lease = None;
        if slabs.iter().all(|&slab| self.reach(slab) <= Reach::Slow) {
            self.form_stripe(slabs, lease.width, lease.for_reserve);
        } else {
            slabs.iter().for_each(|&slab| self.retire(slab));
        }
        self.retry_placement();
    }

    pub(crate) fn free_frames(&self, best: Grade, worst: Grade) -> u64 {
        let tallies = best.to(worst).map(|grade| self.tallies[grade as usize]);
        tallies.map(|tally| tally.free()).sum()
    }

    /// The frames of some grades that are free or could be leased, leaving out the reserve.
    pub(crate) fn room(&mut self, best: Grade, worst: Grade) -> u64 {
        let coming = self
            .lease
            .filter(|lease| (best..=worst).contains(&lease.grade))
            .map_or(0, |lease| lease.width.into());
        let slabs = self
            .offers()
            .between(best, worst)
            .saturating_add(coming)
            .min(self.column_ids.available());
        self.free_frames(best, worst) + self.layout.frames_in(slabs)
    }

    /// The same, with what the reserve would add.
    pub(crate) fn room_with_reserve(&mut self, best: Grade, worst: Grade) -> u64 {
        let reserve = self.reserve.map_or(0, |id| match best {
            Grade::Bare => self.layout.frames_in(self.stripes[id].slabs().len() as u32),
            _ => self.frames_of(id),
        });
        self.room(best, worst) + reserve
    }
}
