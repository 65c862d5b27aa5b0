// SPDX-License-Identifier: MIT OR GPL-2.0

//! The memory that a device has or could have. It leases stripes, one at a time, and keeps one in
//! reserve.
//!
//! The reserve hides a lease's round trip from writers. When the stores have nothing more to offer
//! it is kept for repair, which needs somewhere to put pages before it can free anything.

use crate::config::{Config, Geometry};
use crate::limits::{LATE, MAX_SLABS_IN_STRIPE};
use crate::news::Fact;
use crate::stores::{Rank, Reach, Shape, Slabs, Stores};
use crate::stripes::{Frame, Grade, Lenders, Stripe, StripeId, Stripes};
use crate::{CreateError, Host, Lane, Micros, SlabId};
use parity::Code;

/// A stripe whose stores have yet to answer.
#[derive(Clone, Copy)]
struct NewStripe {
    grade: Grade,
    code: Code,
    for_reserve: bool,
    began_at: Micros,
    slabs: [SlabId; MAX_SLABS_IN_STRIPE],
}

impl NewStripe {
    fn slabs(&self) -> &[SlabId] {
        &self.slabs[..self.code.frames().into()]
    }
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
    /// A repair that would defeat itself by adding stripes.
    Compaction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Growth {
    Grown,
    Coming,
    Impossible,
}

/// What repair has found that bears on leasing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs {
    /// The free frames of stripes that lack one slab. They can be had without any repair.
    pub(crate) behind_gaps: u64,
    /// The slabs that a rebuild needs, if it could go on. New stripes leave them on offer.
    pub(crate) owed: u32,
    /// The repair under way turns the reserve's slabs, parity and all, into room for bare pages.
    pub(crate) spends_the_reserve: bool,
}

pub(crate) struct Pool<H: Host> {
    pub(crate) stores: Stores<H>,
    pub(crate) slabs: Slabs<H>,
    pub(crate) stripes: Stripes<H>,
    pub(crate) needs: Needs,
    coming: Option<NewStripe>,
}

impl<H: Host> Pool<H> {
    pub(crate) fn new(config: &Config, now: Micros) -> Result<Self, CreateError> {
        Ok(Self {
            stores: Stores::new(config, now)?,
            slabs: Slabs::new(&config.geometry)?,
            stripes: Stripes::new(&config.geometry)?,
            needs: Needs::default(),
            coming: None,
        })
    }

    pub(crate) fn config(&self) -> &Config {
        self.stores.config()
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        &self.config().geometry
    }

    pub(crate) fn now(&self) -> Micros {
        self.stores.now()
    }

    pub(crate) fn lenders(&self) -> Lenders<'_, H> {
        Lenders {
            stores: &self.stores,
            slabs: &self.slabs,
        }
    }

    /// The stripes to change, and what they are graded by.
    pub(crate) fn split(&mut self) -> (&mut Stripes<H>, Lenders<'_, H>) {
        let (stores, slabs) = (&self.stores, &self.slabs);
        (&mut self.stripes, Lenders { stores, slabs })
    }

    /// A stripe whose grade and fitness are up to date.
    pub(crate) fn refreshed(&mut self, id: StripeId) -> &Stripe {
        let (stripes, lenders) = self.split();
        stripes.refreshed(lenders, id)
    }

    pub(crate) fn slab_at(&self, frame: Frame) -> SlabId {
        self.stripes[frame.stripe].slab(frame.position)
    }

    pub(crate) fn reach(&self, frame: Frame) -> Reach {
        self.lenders().reach(self.slab_at(frame))
    }

    pub(crate) fn retire(&mut self, slab: SlabId) {
        self.slabs.retire(&mut self.stores, slab);
    }

    /// Gives back the slabs of a stripe that is unused.
    pub(crate) fn dissolve(&mut self, id: StripeId) {
        for &slab in self.stripes[id].slabs() {
            self.slabs.retire(&mut self.stores, slab);
        }
        self.stripes.dissolve(id);
    }

    /// The stores that have some slabs.
    pub(crate) fn shape_of<'a>(&self, slabs: impl IntoIterator<Item = &'a SlabId>) -> Shape {
        let owners = slabs
            .into_iter()
            .filter_map(|&slab| self.lenders().owner(slab));
        owners.fold(Shape::default(), |shape, (id, _)| shape.with(id))
    }

    /// The stripe of some grade that would be leased now.
    pub(crate) fn next_shape(&self, grade: Grade) -> Option<Shape> {
        Shape::of(&self.stores, grade, self.widest())
    }

    /// The width of that of the best grade.
    pub(crate) fn next_width(&self) -> u8 {
        self.stores.offers().width.min(self.widest())
    }

    fn widest(&self) -> u8 {
        (self.stripes.columns_left()).clamp(1, self.geometry().width.into()) as u8
    }

    /// The grade of the stripe that is being leased.
    pub(crate) fn coming(&self) -> Option<Grade> {
        self.coming.as_ref().map(|stripe| stripe.grade)
    }

    /// Tries to add a stripe to a grade.
    #[inline(never)]
    pub(crate) fn grow(&mut self, grade: Grade, claimant: Claimant) -> Growth {
        if claimant == Claimant::Compaction {
            return Growth::Impossible;
        }
        self.keep_reserve();
        if grade == Grade::Good
            && self.stripes.reserve().is_some()
            && self.may_take_reserve(claimant)
        {
            let (stripes, lenders) = self.split();
            stripes.open_reserve(lenders);
            self.keep_reserve();
            return Growth::Grown;
        }
        if self.coming() == Some(grade) {
            return Growth::Coming;
        }
        if !self.may_lease(grade, claimant) {
            return Growth::Impossible;
        }
        if self.coming.is_none() {
            self.lease_stripe(grade, false);
        }
        Growth::Coming
    }

    pub(crate) fn callers_can_grow(&self) -> bool {
        let coming = self.coming.as_ref();
        let has_reserve =
            self.stripes.reserve().is_some() || coming.is_some_and(|it| it.for_reserve);
        coming.is_some_and(|it| !it.for_reserve && it.grade <= Grade::WORST_SAFE)
            || (has_reserve && self.may_take_reserve(Claimant::Caller))
            || (Grade::Good.to(Grade::WORST_SAFE)).any(|it| self.may_lease(it, Claimant::Caller))
    }

    fn may_take_reserve(&self, claimant: Claimant) -> bool {
        let can_do_without = self.stores.offers().has_safe_slabs() || self.needs.behind_gaps > 0;
        (can_do_without && self.has_columns_to_spare())
            || matches!(
                claimant,
                Claimant::Repair | Claimant::LastResort { overwrite: true }
            )
            || !self.config().policy.protects
            || !self.has_stripes_in_use()
    }

    fn may_lease(&self, grade: Grade, claimant: Claimant) -> bool {
        let offers = self.stores.offers();
        if offers.at(grade) == 0 {
            return false;
        }
        if claimant == Claimant::Repair {
            return self.stripes.columns_left() > 0;
        }
        if claimant == Claimant::Caller && grade != Grade::Disk && self.is_owed_to_rebuild() {
            return false;
        }
        // Without a reserve, the last slabs on offer are what repair needs to clean closed stripes.
        let plenty = offers.in_all() > u32::from(self.geometry().width) + 1;
        let nothing_to_clean = self.stripes.tally(Grade::Closed).free() == 0;
        let has_reserve = self.stripes.reserve().is_some();
        self.has_columns_to_spare()
            && (plenty || nothing_to_clean || has_reserve || claimant != Claimant::Caller)
    }

    /// Whether a new stripe would take slabs that a rebuild needs.
    fn is_owed_to_rebuild(&self) -> bool {
        let owed = self.needs.owed;
        owed > 0 && self.stores.offers().from_donors <= owed + u32::from(self.geometry().width)
    }

    /// Whether the tables have room for another stripe, and then for one of repair's.
    pub(crate) fn has_columns_to_spare(&self) -> bool {
        self.stripes.columns_left() >= 2 * u32::from(self.geometry().width)
    }

    fn has_stripes_in_use(&self) -> bool {
        self.stripes.total().frames > self.stripes.tally(Grade::Reserve).frames
    }

    /// Leases a reserve if there is none, or a better one if the stores now allow it.
    #[inline(never)]
    pub(crate) fn keep_reserve(&mut self) {
        if let Some(id) = self.stripes.reserve() {
            if self.refreshed(id).fitness().merit == Grade::Good && !self.could_be_better(id) {
                return;
            }
            self.dissolve(id);
        }
        let needed = self.has_stripes_in_use()
            && !self.stores.is_abandoned()
            && !self.needs.spends_the_reserve;
        if needed
            && self.coming.is_none()
            && self.has_columns_to_spare()
            && !self.is_owed_to_rebuild()
            && self.stores.offers().at(Grade::Good) > 0
        {
            self.lease_stripe(Grade::Good, true);
        }
    }

    /// Whether one of the reserve's slabs is wanted back, or a wider stripe could be made, perhaps
    /// of its own slabs and one more.
    fn could_be_better(&self, id: StripeId) -> bool {
        let (stripe, shape) = (&self.stripes[id], self.shape_of(self.stripes[id].slabs()));
        let mut stores = shape.stores().iter().map(|&store| &self.stores[store]);
        if stores.clone().any(|store| store.wants_slabs_back()) {
            return true;
        }
        let next_is_wider = self.next_width() > stripe.width();
        if !stores.all(|store| store.rank() == Rank::Well) {
            return next_is_wider;
        }
        // With their slabs back, these donors would be chosen again over any number of busy ones.
        let has_room = stripe.width() < self.geometry().width && self.has_columns_to_spare();
        (next_is_wider || has_room) && shape.best_outsider(&self.stores, Rank::Well).is_some()
    }

    #[inline(never)]
    fn lease_stripe(&mut self, grade: Grade, for_reserve: bool) {
        let fits = |shape: &Shape| shape.stores().len() as u32 <= self.slabs.available();
        let Some(shape) = self.next_shape(grade).filter(fits) else {
            return;
        };
        let stripe = self.coming.insert(NewStripe {
            grade,
            code: shape.code(),
            for_reserve,
            began_at: self.stores.now(),
            slabs: [0; MAX_SLABS_IN_STRIPE],
        });
        for ((position, slab), &store) in (0..).zip(&mut stripe.slabs).zip(shape.stores()) {
            *slab = (self.slabs).ask(&mut self.stores, store, stripe.code.is_parity(position));
        }
    }

    /// Gives up a stripe that a store keeps writes waiting for, if others could make one.
    pub(crate) fn give_up_late_lease(&mut self) {
        if let Some(stripe) = self.coming.filter(|it| self.now() > it.began_at + LATE) {
            self.give_up(&stripe, Slabs::give_up);
        }
    }

    /// The same at once, if that store is passed over for being behind with its writes. The other
    /// stores have had no time to answer, so none is doubted.
    pub(crate) fn give_up_lease_from_behind(&mut self) {
        let holds_up = |&slab: &SlabId| {
            let store = self.lenders().owner(slab).map(|(_, store)| store);
            self.slabs.is_awaited(slab)
                && store.is_some_and(|it| it.is_behind(Lane::Bulk) && it.rank() == Rank::Avoided)
        };
        let is_held_up = |it: &NewStripe| it.grade < Grade::Slow && it.slabs().iter().any(holds_up);
        if let Some(stripe) = self.coming.filter(is_held_up) {
            self.give_up(&stripe, |slabs, _, slab| _ = slabs.do_without(slab));
        }
    }

    fn give_up(&mut self, stripe: &NewStripe, forgo: fn(&mut Slabs<H>, &mut Stores<H>, SlabId)) {
        let outsider = (self.shape_of(stripe.slabs())).best_outsider(&self.stores, Rank::Avoided);
        let answered = stripe
            .slabs()
            .iter()
            .filter(|&&slab| !self.slabs.is_awaited(slab));
        if answered.count() + usize::from(outsider.is_some()) <= stripe.code.parity().into() {
            return;
        }
        self.coming = None;
        self.stripes.news().tell(Fact::Room);
        for &slab in stripe.slabs() {
            match self.slabs.is_awaited(slab) {
                true => forgo(&mut self.slabs, &mut self.stores, slab),
                false => self.retire(slab),
            }
        }
    }

    /// Makes the stripe that was being leased, once all have answered or never will.
    pub(crate) fn settle_leases(&mut self) {
        let is_answered =
            |it: &mut NewStripe| !it.slabs().iter().any(|&it| self.slabs.is_awaited(it));
        let Some(stripe) = self.coming.take_if(is_answered) else {
            return;
        };
        let (stripes, lenders) = self.split();
        stripes.news().tell(Fact::Room);
        match stripe
            .slabs()
            .iter()
            .all(|&slab| lenders.reach(slab) <= Reach::Slow)
        {
            true => stripes.form(lenders, stripe.code, stripe.slabs(), stripe.for_reserve),
            false => stripe.slabs().iter().for_each(|&slab| self.retire(slab)),
        }
    }

    pub(crate) fn free_frames(&self, best: Grade, worst: Grade) -> u64 {
        best.to(worst)
            .map(|grade| self.stripes.tally(grade).free())
            .sum()
    }

    /// The frames of some grades that are free or could be leased, leaving out the reserve.
    pub(crate) fn room(&self, best: Grade, worst: Grade) -> u64 {
        let coming = (self.coming.as_ref()).filter(|it| (best..=worst).contains(&it.grade));
        let slabs = (self.stores.offers().between(best, worst))
            .saturating_add(coming.map_or(0, |it| it.code.data().into()))
            .min(self.stripes.columns_left());
        self.free_frames(best, worst) + self.geometry().frames_in(slabs)
    }

    /// The same, with what the reserve would add.
    pub(crate) fn room_with_reserve(&self, best: Grade, worst: Grade) -> u64 {
        let slabs = self.stripes.reserve().map_or(0, |id| match best {
            Grade::Bare => self.stripes[id].code().frames(),
            _ => self.stripes[id].width(),
        });
        self.room(best, worst) + self.geometry().frames_in(slabs)
    }

    /// The worst grade that would be a gain for a stripe that relies on the disk.
    pub(crate) fn promotion(&self, id: StripeId) -> Grade {
        match self.stripes[id].grade() == Grade::Paired || self.config().policy.uses_disk() {
            true => Grade::Good,
            false => Grade::Paired,
        }
    }
}
