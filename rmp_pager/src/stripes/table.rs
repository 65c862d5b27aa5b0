// SPDX-License-Identifier: MIT OR GPL-2.0

//! The table of stripes, and the totals that follow from it.
//!
//! A change in a store starts a review of every stripe, which takes many steps on a large device.
//! Until it ends no repair is chosen and no write goes bare or fails, and whoever needs one stripe's
//! fitness refreshes that first.

use super::vacancy::{self, Vacancies};
use super::{Fitness, Frame, Grade, Places, Safety, Stripe, StripeId, Tally};
use crate::budget::{Budget, Search, MISS};
use crate::config::Geometry;
use crate::limits::{FIRST_REST, NEW_STRIPE_REST, REST_DOUBLINGS};
use crate::news::{Fact, News};
use crate::stores::{Reach, Slabs, Store, Stores, Tenant};
use crate::table::{share, Ids, StoreSet, Table};
use crate::{require, Audit, CreateError, Host, SlabId, StoreId};
use core::ops::Index;
use parity::{Code, Positions};

/// The slabs, and the stores that lend them, to look at.
pub(crate) struct Lenders<'a, H: Host> {
    pub(crate) stores: &'a Stores<H>,
    pub(crate) slabs: &'a Slabs<H>,
}

impl<H: Host> Clone for Lenders<'_, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H: Host> Copy for Lenders<'_, H> {}

impl<'a, H: Host> Lenders<'a, H> {
    #[inline]
    pub(crate) fn owner(self, slab: SlabId) -> Option<(StoreId, &'a Store)> {
        self.slabs.owner(self.stores, slab)
    }

    #[inline]
    pub(crate) fn reach(self, slab: SlabId) -> Reach {
        self.slabs.reach(self.stores, slab)
    }

    /// The positions in a stripe whose stores pass a test. A slab that is gone has none.
    pub(crate) fn positions(
        self,
        stripe: &Stripe,
        test: impl Fn(Option<&Store>) -> bool,
    ) -> Positions {
        let passes = |slab| u32::from(test(self.owner(slab).map(|(_, store)| store)));
        let slabs = stripe.slabs().iter().enumerate();
        slabs.fold(0, |set, (position, &slab)| set | (passes(slab) << position))
    }
}

/// One slab's worth of data frames.
#[derive(Clone, Copy, Default)]
struct Column {
    stripe: StripeId,
    position: u8,
    live: u32,
}

/// What is still to be done to every stripe.
#[derive(Clone, Copy, Default)]
struct Review {
    /// It goes round the ids below `limit`, so that a second change does not send it back.
    next: StripeId,
    limit: StripeId,
    left: u32,
    /// Stores have come or gone, so slabs may have, and repairs that failed may now work.
    membership: bool,
    scrub: bool,
    distrusted: StoreSet,
}

/// The live pages of all stripes, as they were last graded.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Count {
    /// Protected, on the disk alone, unprotected, and in stripes whose pages differ.
    pub(crate) by_safety: [u64; 4],
    pub(crate) on_disk: u64,
    pub(crate) to_scrub: u64,
}

impl Count {
    #[inline]
    fn add(&mut self, stripe: &Stripe, pages: i64) {
        let class = stripe.fitness.safety.unwrap_or(Safety::Unreachable) as usize;
        let add = |total: &mut u64| *total = total.wrapping_add_signed(pages);
        add(&mut self.by_safety[class.min(3)]);
        if stripe.fitness.uses_disk {
            add(&mut self.on_disk);
        }
        if stripe.scrub_wanted {
            add(&mut self.to_scrub);
        }
    }
}

/// What a repair has achieved.
#[derive(Clone, Copy)]
pub(crate) enum Repaired {
    Failed,
    MarkedLosses,
    Scrubbed,
    Replaced { position: u8, slab: SlabId },
}

pub(crate) struct Stripes<H: Host> {
    geometry: Geometry,
    stripes: Table<H, Stripe>,
    columns: Table<H, Column>,
    column_ids: Ids<H>,
    places: H::Shared<Places<H>>,
    tallies: [Tally; Grade::COUNT],
    count: Count,
    claims: u32,
    vacancies: Vacancies<H>,
    reserve: Option<StripeId>,
    under_repair: Option<StripeId>,
    review: Review,
    news: News,
}

pub(crate) fn table_bytes(geometry: &Geometry) -> u64 {
    let for_each_column =
        size_of::<Column>() + size_of::<Stripe>() + size_of::<u32>() + size_of::<u64>();
    u64::from(geometry.columns) * for_each_column as u64
        + u64::from(vacancy::words(geometry)) * size_of::<u64>() as u64
}

impl<H: Host> Index<StripeId> for Stripes<H> {
    type Output = Stripe;

    fn index(&self, id: StripeId) -> &Stripe {
        &self.stripes[id]
    }
}

impl<H: Host> Stripes<H> {
    pub(crate) fn new(geometry: &Geometry) -> Result<Self, CreateError> {
        Ok(Self {
            geometry: *geometry,
            stripes: Table::new(geometry.columns, Stripe::default())?,
            columns: Table::new(geometry.columns, Column::default())?,
            column_ids: Ids::new(geometry.columns)?,
            places: share::<H, _>(Places::new(geometry.columns)?)?,
            tallies: Default::default(),
            count: Count::default(),
            claims: 0,
            vacancies: Vacancies::new(geometry)?,
            reserve: None,
            under_repair: None,
            review: Review::default(),
            news: News::default(),
        })
    }

    pub(crate) fn news(&mut self) -> &mut News {
        &mut self.news
    }

    pub(crate) fn shared(&self) -> H::Shared<Places<H>> {
        self.places.clone()
    }

    /// Tells shards of the slab at a position.
    fn publish(&self, lenders: Lenders<'_, H>, id: StripeId, position: u8) {
        let stripe = &self.stripes[id];
        if position < stripe.width() {
            let slab = stripe.slab(position);
            let tenant = (lenders.owner(slab)).map_or(Tenant::NONE, |(id, it)| it.tenant(id));
            (self.places).set(stripe.column(position), tenant, slab, stripe.live > 0);
        }
    }

    /// No stripe has this id, or a higher one.
    pub(crate) fn limit(&self) -> StripeId {
        self.column_ids.high_water()
    }

    pub(crate) fn get(&self, id: StripeId) -> Option<&Stripe> {
        // Most ids are other columns', which the smaller table shows.
        (self.columns[id].position == 0 && self.stripes[id].width() > 0).then(|| &self.stripes[id])
    }

    /// The same, for a walk that pays for a look at the stripe and its slabs.
    pub(crate) fn visit(&self, id: StripeId, budget: &mut Budget) -> Option<&Stripe> {
        let stripe = self.get(id);
        budget.spend(stripe.map_or(2, |it| 2 * MISS + MISS / 2 * u32::from(it.code.frames())));
        stripe
    }

    pub(crate) fn tally(&self, grade: Grade) -> Tally {
        self.tallies[grade as usize]
    }

    /// Of all grades, and the reserve.
    pub(crate) fn total(&self) -> Tally {
        let sum = |field: fn(&Tally) -> u64| self.tallies.iter().map(field).sum();
        Tally {
            frames: sum(|it| it.frames),
            used: sum(|it| it.used),
        }
    }

    /// `None` while it is out of date.
    pub(crate) fn count(&self) -> Option<&Count> {
        (!self.is_under_review()).then_some(&self.count)
    }

    pub(crate) fn frames_of(&self, id: StripeId) -> u64 {
        self.geometry.frames_in(self.stripes[id].width())
    }

    /// Those that hold no live page.
    pub(crate) fn free_frames_of(&self, id: StripeId) -> u64 {
        self.frames_of(id) - u64::from(self.stripes[id].live)
    }

    pub(crate) fn columns_left(&self) -> u32 {
        self.column_ids.available()
    }

    pub(crate) fn reserve(&self) -> Option<StripeId> {
        self.reserve
    }

    pub(crate) fn has_claims(&self) -> bool {
        self.claims > 0
    }

    /// The frame in some row of a column.
    #[inline]
    pub(crate) fn frame_in(&self, column: u32, row: u32) -> Frame {
        let Column {
            stripe, position, ..
        } = self.columns[column];
        Frame::new(stripe, row, position)
    }

    pub(crate) fn live_in(&self, column: u32) -> u32 {
        self.columns[column].live
    }

    /// Makes a stripe of leased slabs.
    pub(crate) fn form(
        &mut self,
        lenders: Lenders<'_, H>,
        code: Code,
        slabs: &[SlabId],
        reserve: bool,
    ) {
        let id = self.column_ids.take();
        let stripe = &mut self.stripes[id];
        *stripe = Stripe::default();
        stripe.code = code;
        stripe.rest_until = lenders.stores.now() + NEW_STRIPE_REST;
        stripe.slabs[..slabs.len()].copy_from_slice(slabs);
        stripe.hints[0] = u64::MAX;
        for position in 0..code.data() {
            let column = if position == 0 {
                id
            } else {
                self.column_ids.take()
            };
            stripe.columns[usize::from(position)] = column;
            self.columns[column] = Column {
                stripe: id,
                position,
                live: 0,
            };
        }
        (0..code.data()).for_each(|position| self.publish(lenders, id, position));
        self.tallies[Grade::Reserve as usize].frames += self.frames_of(id);
        if reserve {
            self.reserve = Some(id);
        }
        self.regrade(lenders, id);
    }

    /// Ends a stripe that is unused, and whose slabs have been retired.
    pub(crate) fn dissolve(&mut self, id: StripeId) {
        self.set_grade(id, Grade::Reserve);
        self.tallies[Grade::Reserve as usize].frames -= self.frames_of(id);
        self.reserve.take_if(|reserve| *reserve == id);
        self.under_repair.take_if(|stripe| *stripe == id);
        for position in 0..self.stripes[id].width() {
            self.column_ids.give_back(self.stripes[id].column(position));
        }
        self.stripes[id].code = Code::default();
        self.news.tell(Fact::SlabsReturned);
    }

    pub(crate) fn open_reserve(&mut self, lenders: Lenders<'_, H>) {
        if let Some(id) = self.reserve.take() {
            self.regrade(lenders, id);
        }
    }

    /// Returns the slab that was there.
    pub(crate) fn replace_slab(
        &mut self,
        lenders: Lenders<'_, H>,
        id: StripeId,
        position: u8,
        slab: SlabId,
    ) -> SlabId {
        let old = core::mem::replace(&mut self.stripes[id].slabs[usize::from(position)], slab);
        self.publish(lenders, id, position);
        self.regrade(lenders, id);
        old
    }

    /// Closes a stripe until a scrub has been through it. `again` voids one that is under way.
    pub(crate) fn suspect(&mut self, lenders: Lenders<'_, H>, id: StripeId, again: bool) {
        let stripe = &mut self.stripes[id];
        stripe.doubted |= again;
        if !core::mem::replace(&mut stripe.suspect, true) {
            stripe.rest_until = 0;
            self.news.tell(Fact::RepairNeeded);
            self.regrade(lenders, id);
        }
    }

    /// Closes a stripe until [`Self::end_repair`], or until it is dissolved.
    pub(crate) fn begin_repair(&mut self, lenders: Lenders<'_, H>, id: StripeId) {
        self.stripes[id].doubted = false;
        self.under_repair = Some(id);
        self.regrade(lenders, id);
    }

    /// Called before its losses are marked, so that any which come meanwhile are marked next time.
    pub(crate) fn take_losses(&mut self, id: StripeId) {
        self.stripes[id].has_unmarked_losses = false;
    }

    pub(crate) fn under_repair(&self) -> Option<StripeId> {
        self.under_repair
    }

    pub(crate) fn end_repair(&mut self, lenders: Lenders<'_, H>, id: StripeId, result: Repaired) {
        self.under_repair = None;
        let stripe = &mut self.stripes[id];
        let failures = core::mem::take(&mut stripe.failures);
        match result {
            Repaired::Failed => {
                stripe.rest_until =
                    lenders.stores.now() + (FIRST_REST << failures.min(REST_DOUBLINGS));
                // Wrapping keeps the planner alternating between its methods.
                stripe.failures = failures.checked_add(1).unwrap_or(u8::MAX - 1);
            }
            Repaired::MarkedLosses => {}
            Repaired::Scrubbed => {
                stripe.suspect &= stripe.doubted;
                self.want_scrub(id, false);
            }
            Repaired::Replaced { position, slab } => {
                stripe.slabs[usize::from(position)] = slab;
                self.publish(lenders, id, position);
            }
        }
        self.regrade(lenders, id);
    }

    fn want_scrub(&mut self, id: StripeId, wanted: bool) {
        let stripe = &mut self.stripes[id];
        self.count.add(stripe, -i64::from(stripe.live));
        stripe.scrub_wanted = wanted;
        self.count.add(stripe, stripe.live.into());
    }

    /// Starts a review, or prolongs the one under way.
    pub(crate) fn start_review(&mut self, membership: bool, mut distrusted: StoreSet) {
        self.review.limit = self.limit();
        self.review.left = self.limit();
        self.review.membership |= membership && self.review.left > 0;
        while let Some(id) = distrusted.pop().filter(|_| self.review.left > 0) {
            self.review.distrusted.insert(id);
        }
    }

    /// Has every stripe that holds pages checked.
    pub(crate) fn scrub(&mut self) {
        self.start_review(false, StoreSet::default());
        self.review.scrub = self.review.left > 0;
    }

    /// Whether a stripe is to be scrubbed, though the review may not have got to it.
    pub(crate) fn awaits_scrub(&self, stripe: &Stripe) -> bool {
        stripe.scrub_wanted || self.review.scrub
    }

    #[inline]
    pub(crate) fn is_under_review(&self) -> bool {
        self.review.left > 0
    }

    pub(crate) fn review(&mut self, lenders: Lenders<'_, H>, budget: &mut Budget) {
        while self.review.left > 0 && !budget.is_spent() {
            let id = self.review.next;
            if self.visit(id, budget).is_some() {
                let grade = self.stripes[id].grade;
                self.review_stripe(lenders, id);
                // Each of its hints is then in another bitmap.
                budget.spend(
                    u32::from(self.stripes[id].grade != grade)
                        * MISS
                        * u32::from(self.geometry.width),
                );
            }
            self.review.next = (id + 1) % self.review.limit;
            self.review.left -= 1;
            if self.review.left == 0 {
                self.review = Review::default();
                self.news.tell(Fact::RepairNeeded);
                self.news.tell(Fact::Room);
            }
        }
    }

    fn review_stripe(&mut self, lenders: Lenders<'_, H>, id: StripeId) {
        if self.review.scrub {
            self.want_scrub(id, self.stripes[id].live > 0);
        }
        self.regrade(lenders, id);
        let stripe = &mut self.stripes[id];
        if self.review.membership {
            // A new stripe keeps its rest until its first page comes.
            if stripe.failures > 0 || stripe.live > 0 {
                stripe.rest_until = 0;
            }
            stripe.has_unmarked_losses |= stripe.fitness.safety.is_none()
                && (stripe.code)
                    .losses_left(lenders.positions(stripe, |it| it.is_none()))
                    .is_none();
        }
    }

    /// Whether a frame may be wrong, though the review may not have got to the stripe.
    pub(crate) fn is_suspect(&self, lenders: Lenders<'_, H>, stripe: &Stripe) -> bool {
        let distrusted = &self.review.distrusted;
        let is_there = |&slab| {
            lenders
                .owner(slab)
                .is_some_and(|(id, _)| distrusted.contains(id))
        };
        stripe.suspect
            || (!distrusted.is_empty() && stripe.live > 0 && stripe.slabs().iter().any(is_there))
    }

    /// A stripe whose grade and fitness are up to date.
    #[inline]
    pub(crate) fn refreshed(&mut self, lenders: Lenders<'_, H>, id: StripeId) -> &Stripe {
        if self.is_under_review() {
            self.regrade(lenders, id);
        }
        &self.stripes[id]
    }

    #[inline(never)]
    fn regrade(&mut self, lenders: Lenders<'_, H>, id: StripeId) {
        let is_suspect = self.is_suspect(lenders, &self.stripes[id]);
        let stripe = &mut self.stripes[id];
        if core::mem::replace(&mut stripe.suspect, is_suspect) != is_suspect {
            stripe.rest_until = 0;
        }
        self.count.add(stripe, -i64::from(stripe.live));
        stripe.fitness = Fitness::of(stripe, lenders, is_suspect, None);
        self.count.add(stripe, stripe.live.into());
        self.set_grade(id, self.due_grade(id));
    }

    fn due_grade(&self, id: StripeId) -> Grade {
        match &self.stripes[id] {
            _ if self.reserve == Some(id) => Grade::Reserve,
            stripe if stripe.suspect || self.under_repair == Some(id) => Grade::Closed,
            stripe => stripe.fitness.merit,
        }
    }

    fn set_grade(&mut self, id: StripeId, grade: Grade) {
        let frames = self.frames_of(id);
        let stripe = &mut self.stripes[id];
        let old = core::mem::replace(&mut stripe.grade, grade);
        if old == grade {
            return;
        }
        self.tallies[old as usize].frames -= frames;
        self.tallies[old as usize].used -= stripe.used();
        self.tallies[grade as usize].frames += frames;
        self.tallies[grade as usize].used += stripe.used();
        for live in (0..stripe.width()).filter(|&live| stripe.hints(live) != 0) {
            self.vacancies.mark(old, live, id, false);
            self.vacancies.mark(grade, live, id, true);
        }
        if grade == Grade::Closed {
            self.news.tell(Fact::StripeClosed);
        }
        self.news.tell(Fact::Room);
    }

    /// Counts a page into a column, or with -1 out of it.
    #[inline]
    pub(crate) fn add_page(&mut self, column: u32, pages: i32) {
        let column = &mut self.columns[column];
        let stripe = &mut self.stripes[column.stripe];
        let tally = &mut self.tallies[stripe.grade as usize];
        column.live = column.live.wrapping_add_signed(pages);
        stripe.live = stripe.live.wrapping_add_signed(pages);
        tally.used = tally.used.wrapping_add_signed(pages.into());
        self.count.add(stripe, pages.into());
    }

    #[inline]
    pub(crate) fn claim(&mut self, id: StripeId) {
        let stripe = &mut self.stripes[id];
        stripe.writing += 1;
        self.tallies[stripe.grade as usize].used += 1;
        self.claims += 1;
    }

    #[inline]
    pub(crate) fn drop_claim(&mut self, id: StripeId) {
        let stripe = &mut self.stripes[id];
        stripe.writing -= 1;
        self.tallies[stripe.grade as usize].used -= 1;
        self.claims -= 1;
        self.news.tell(Fact::Room);
        self.lost_a_user(id);
    }

    #[inline]
    pub(crate) fn hold(&mut self, id: StripeId) {
        self.stripes[id].holds += 1;
    }

    #[inline]
    pub(crate) fn let_go(&mut self, id: StripeId) {
        self.stripes[id].holds -= 1;
        self.lost_a_user(id);
    }

    #[inline]
    fn lost_a_user(&mut self, id: StripeId) {
        if self.under_repair == Some(id) {
            self.news.tell(Fact::RepairUnblocked);
        }
    }

    pub(crate) fn note_short_group(&mut self, id: StripeId) {
        self.stripes[id].has_short_group = true;
    }

    /// The rows that one hint stands for.
    #[inline]
    pub(crate) fn rows_in_hint(&self) -> u32 {
        self.geometry.rows() / u64::BITS
    }

    #[inline]
    pub(crate) fn hint_for(&self, row: u16) -> u64 {
        1 << (u32::from(row) >> (self.geometry.row_bits() - u64::BITS.ilog2()))
    }

    /// A group is idle, with so many live pages.
    #[inline]
    pub(crate) fn note_vacancy(&mut self, frame: Frame, live: u8) {
        let hint = self.hint_for(frame.row);
        let stripe = &mut self.stripes[frame.stripe];
        if live < stripe.width() {
            let hints = &mut stripe.hints[usize::from(live)];
            if *hints == 0 {
                self.vacancies.mark(stripe.grade, live, frame.stripe, true);
            }
            *hints |= hint;
            self.news.tell(Fact::Room);
        }
    }

    /// The fewest live pages that an idle group of some grade may have, and the first row that may
    /// be such a group.
    #[inline]
    pub(crate) fn first_hint(&mut self, grade: Grade, budget: &mut Budget) -> Search<(u8, Frame)> {
        self.vacancies.first(grade, budget).map(|(live, id)| {
            let row = self.stripes[id].hints(live).trailing_zeros() * self.rows_in_hint();
            (live, Frame::new(id, row, 0))
        })
    }

    pub(crate) fn drop_first_hint(&mut self, id: StripeId, live: u8) {
        let stripe = &mut self.stripes[id];
        let hints = &mut stripe.hints[usize::from(live)];
        *hints &= *hints - 1;
        if *hints == 0 {
            self.vacancies.mark(stripe.grade, live, id, false);
        }
    }

    pub(crate) fn audit(&self, lenders: Lenders<'_, H>) -> Audit {
        let (mut tallies, mut count) = ([Tally::default(); Grade::COUNT], Count::default());
        let mut columns = self.columns_left();
        for (id, stripe) in (0..self.limit()).filter_map(|id| Some((id, self.get(id)?))) {
            tallies[stripe.grade as usize].frames += self.frames_of(id);
            tallies[stripe.grade as usize].used += stripe.used();
            count.add(stripe, stripe.live.into());
            columns += u32::from(stripe.width());
            let is_current = stripe.fitness == Fitness::of(stripe, lenders, stripe.suspect, None)
                && stripe.grade == self.due_grade(id);
            require(
                is_current || self.is_under_review(),
                "a stripe's grade is stale",
            )?;
            let mut domains = StoreSet::default();
            for &slab in stripe.slabs() {
                require(
                    lenders.slabs.is_held(slab),
                    "a stripe has a slab that is not held",
                )?;
                if let Some(domain) = lenders.owner(slab).map(|(_, it)| it.domain().into()) {
                    require(
                        !domains.contains(domain),
                        "a stripe has two slabs in one domain",
                    )?;
                    domains.insert(domain);
                }
            }
        }
        require(tallies == self.tallies, "the grades' tallies are wrong")?;
        require(count == self.count, "the running census is wrong")?;
        require(columns == self.geometry.columns, "columns have leaked")
    }
}
