// SPDX-License-Identifier: MIT OR GPL-2.0

//! Why a stripe needs repair, and how it could have it.

use crate::pool::Pool;
use crate::stores::{Balance, Imbalance, Rank, Reach, Shape, Store};
use crate::stripes::{Grade, Stripe, StripeId};
use crate::{limits::WASTE_PERCENT, Host, StoreId};
use parity::{positions, Positions};
use rmp_proto::abi::Activity;

/// Why a stripe needs repair, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// Callers lack room, and it has some that they cannot use.
    MakeRoom,
    /// Its pages are not protected.
    Protect,
    MarkLost,
    /// A frame was wrong.
    Heal,
    /// A store wants its slab back.
    Leave,
    Scrub,
    /// Its pages could be in memory, or as the policy asks.
    Promote,
    Compact,
    /// There is no room to protect its pages, but would be if unprotected ones were packed closer.
    Pack,
    Widen,
    /// A donor has far less than its share, or has room that it lacks partners for.
    Balance,
}

impl Reason {
    pub(super) const ALL: [Self; 11] = [
        Self::MakeRoom,
        Self::Protect,
        Self::MarkLost,
        Self::Heal,
        Self::Leave,
        Self::Scrub,
        Self::Promote,
        Self::Compact,
        Self::Pack,
        Self::Widen,
        Self::Balance,
    ];

    /// Such a repair may use the reserve, and make callers wait for room.
    pub(super) fn is_urgent(self) -> bool {
        self <= Self::Leave
    }

    pub(super) fn activity(self) -> Activity {
        match self {
            Self::MakeRoom | Self::Protect | Self::MarkLost | Self::Pack => Activity::Rebuilding,
            Self::Heal | Self::Scrub => Activity::Scrubbing,
            Self::Leave | Self::Promote | Self::Balance => Activity::Migrating,
            Self::Compact | Self::Widen => Activity::Compacting,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    /// Marks the pages that are gone for good.
    MarkLost,
    /// Checks every frame, and rewrites those that are wrong.
    Scrub,
    /// Copies or reconstructs one slab onto another store.
    Replace { position: u8, store: StoreId },
    /// Writes every page again in stripes of these grades, and gives the slabs back.
    Relog { best: Grade, worst: Grade },
}

impl Method {
    pub(super) fn is_relog(self) -> bool {
        matches!(self, Self::Relog { .. })
    }
}

/// What the parts above the pool have to say to a round of planning.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    /// The stores have been steady for a while.
    pub(super) calm: bool,
    pub(super) surplus_has_lasted: bool,
    pub(super) room_wanted: bool,
    /// Callers have no room of any grade.
    pub(super) out_of_room: bool,
    pub(super) avoids_disk: bool,
}

/// What is the same for every stripe in one step of planning.
pub(super) struct PlanInputs {
    given: Circumstances,
    balance: Balance,
    imbalance: Option<Imbalance>,
    /// Narrow stripes waste enough memory, or the device needs enough, to be worth moving pages.
    narrowness_matters: bool,
    /// A donor may be back in a moment, and whatever is moved now would then be moved again.
    awaits_donor: bool,
    /// The donors are large enough to protect every page.
    all_would_fit: bool,
    /// The widest stripe that could be had.
    widest: u8,
}

impl PlanInputs {
    #[inline(never)]
    pub(super) fn new<H: Host>(pool: &Pool<H>, given: Circumstances) -> Self {
        let (stores, config) = (&pool.stores, pool.config());
        let (all, geometry, grace) = (
            Balance::count(stores),
            &config.geometry,
            config.tunables.grace(),
        );
        let best = |worst| Shape::default().best_outsider(stores, worst);
        // A slow donor is still better than no protection.
        let worst = match pool.stripes.tally(Grade::Bare).used {
            0 => Rank::Busy,
            _ => Rank::Avoided,
        };
        let poor = given.calm.then(|| best(Rank::Well)).flatten();
        let is_narrow = pool.next_width() < geometry.width && !config.policy.uses_disk();
        let stranded = is_narrow.then(|| best(worst)).flatten();
        let imbalance = (poor
            .filter(|&id| all.is_poor(&stores[id]))
            .map(Imbalance::Poor))
        .or(stranded
            .filter(|&id| stores[id].usable_offer() > 1)
            .map(Imbalance::Stranded));
        let width = all.donors.saturating_sub(1).min(geometry.width.into());
        let wasted =
            (all.parity_slabs).saturating_sub((all.slabs - all.parity_slabs) / width.max(1));
        let usable = geometry.frames_in(all.capacity * width / (width + 1));
        let reserve = pool
            .stripes
            .reserve()
            .map_or(0, |id| pool.stripes[id].width());
        Self {
            given,
            balance: all,
            imbalance,
            narrowness_matters: wasted * 100 > all.slabs * WASTE_PERCENT
                || usable < geometry.frames_in(geometry.columns),
            awaits_donor: all.donors > 0
                && stores.any(|it| it.is_donor() && !it.is_up() && !it.is_overdue(grace)),
            all_would_fit: usable > pool.stripes.total().used,
            widest: pool.next_width().max(reserve),
        }
    }
}

/// One stripe, as the planner sees it.
pub(super) struct Candidate<'a, H: Host> {
    pool: &'a Pool<H>,
    id: StripeId,
    stripe: &'a Stripe,
    /// The positions whose slabs cannot be read, are given up on, and are wanted back.
    missing: Positions,
    given_up: Positions,
    leaving: Positions,
}

impl<'a, H: Host> Candidate<'a, H> {
    pub(super) fn new(pool: &'a Pool<H>, id: StripeId) -> Self {
        let (stripe, grace) = (&pool.stripes[id], pool.config().tunables.grace());
        let (mut given_up, mut leaving) = (0, 0);
        for (position, &slab) in stripe.slabs().iter().enumerate() {
            let store = pool.lenders().owner(slab).map(|(_, store)| store);
            given_up |= u32::from(store.is_none_or(|it| it.is_given_up(grace))) << position;
            leaving |= u32::from(store.is_some_and(|it| it.is_leaving(grace))) << position;
        }
        Self {
            pool,
            id,
            stripe,
            missing: stripe.fitness().missing,
            given_up,
            leaving,
        }
    }

    /// Whether the other stripes of its grade could take its pages, and keep their overflow.
    pub(super) fn is_surplus(&self) -> bool {
        let (grade, stripes) = (self.stripe.grade(), &self.pool.stripes);
        let overflow = self.pool.geometry().overflow_percent() * u64::from(self.stripe.width() > 1);
        let tally = stripes.tally(grade);
        grade < Grade::Closed
            && (tally.frames - stripes.frames_of(self.id)) * 100 >= tally.used * (100 + overflow)
    }

    pub(super) fn has(&self, reason: Reason, inputs: &PlanInputs) -> bool {
        let (pool, stripe, given) = (self.pool, self.stripe, &inputs.given);
        let (grade, fitness) = (stripe.grade(), stripe.fitness());
        match reason {
            _ if reason >= Reason::Promote && inputs.awaits_donor => false,
            Reason::MakeRoom => {
                given.room_wanted && self.missing != 0 && pool.stripes.free_frames_of(self.id) > 0
            }
            Reason::Protect => {
                pool.config().policy.protects
                    && (grade == Grade::Bare || (self.given_up != 0 && !fitness.is_safe))
            }
            Reason::MarkLost => stripe.has_unmarked_losses(),
            Reason::Heal => stripe.is_suspect(),
            Reason::Leave => self.leaving != 0,
            Reason::Scrub => stripe.wants_scrub(),
            Reason::Promote => {
                let could_gain = matches!(grade, Grade::Paired | Grade::Disk)
                    || (self.given_up != 0 && fitness.is_safe);
                (could_gain && !given.avoids_disk)
                    && (pool
                        .stores
                        .offers()
                        .between(Grade::Good, pool.promotion(self.id))
                        > 0
                        || pool.stripes.tally(Grade::Good).free() > 0)
            }
            Reason::Compact => given.surplus_has_lasted && self.is_surplus(),
            Reason::Pack => inputs.all_would_fit && self.given_up != 0 && fitness.has_sole_gap,
            Reason::Widen => {
                given.calm
                    && inputs.narrowness_matters
                    && grade == Grade::Good
                    && stripe.width() < inputs.widest
            }
            Reason::Balance => grade == Grade::Good && inputs.imbalance.is_some(),
        }
    }

    pub(super) fn method(&self, reason: Reason, inputs: &PlanInputs) -> Option<Method> {
        let (pool, fitness) = (self.pool, self.stripe.fitness());
        let relog = |best, worst| self.relog(reason, best, worst);
        // Re-logging gets round whatever defeats the other methods, but needs room.
        let either = |other: Option<Method>, worst| match self.stripe.failures() % 2 {
            0 => other.or_else(|| relog(Grade::Good, worst)),
            _ => relog(Grade::Good, worst).or(other),
        };
        let scrub = (self.missing == 0).then_some(Method::Scrub);
        let in_place = |grade| Method::Relog {
            best: grade,
            worst: grade,
        };
        match reason {
            Reason::MakeRoom if !self.relog_makes_room() => self.replacement(self.missing),
            Reason::MakeRoom => {
                either(self.replacement(self.missing), Grade::WORST_SAFE).or_else(|| {
                    let is_desperate = inputs.given.out_of_room && pool.config().may_go_bare();
                    relog(Grade::Bare, Grade::Bare)
                        .filter(|_| is_desperate && !fitness.is_safe && !fitness.has_sole_gap)
                })
            }
            Reason::Protect => either(self.replacement(self.given_up), Grade::WORST_SAFE),
            Reason::MarkLost => Some(Method::MarkLost),
            Reason::Heal => either(scrub, Grade::WORST_SAFE),
            Reason::Leave => either(self.replacement(self.leaving), Grade::WORST_SAFE),
            Reason::Scrub => scrub,
            Reason::Promote => either(self.replacement(self.given_up), pool.promotion(self.id)),
            Reason::Compact => Some(in_place(self.stripe.grade())),
            Reason::Pack => (pool.needs.behind_gaps >= pool.stripes.frames_of(self.id))
                .then(|| in_place(Grade::Bare)),
            Reason::Widen => relog(Grade::Good, Grade::Good),
            Reason::Balance => self.rebalancing(inputs.imbalance?, &inputs.balance),
        }
    }

    fn relog(&self, reason: Reason, best: Grade, worst: Grade) -> Option<Method> {
        // Widening may have the reserve too, as it frees more slabs than its pages take.
        let mut room = match reason.is_urgent() || reason == Reason::Widen {
            true => self.pool.room_with_reserve(best, worst),
            false => self.pool.room(best, worst),
        };
        if (best..=worst).contains(&self.stripe.grade()) {
            room -= self.pool.stripes.frames_of(self.id) - self.stripe.used();
        }
        (room >= self.stripe.used()).then_some(Method::Relog { best, worst })
    }

    /// Whether re-logging a stripe that lacks slabs is a way to more room.
    pub(super) fn relog_makes_room(&self) -> bool {
        let (pool, stripe) = (self.pool, self.stripe);
        if !stripe.fitness().has_sole_gap {
            // It cannot be emptied while some of its pages are out of reach.
            let with = |reach| {
                (pool.lenders())
                    .positions(stripe, |it| it.map_or(Reach::Gone, Store::reach) == reach)
            };
            let away = with(Reach::Away);
            return away == 0
                || stripe
                    .code()
                    .losses_left(away | with(Reach::Gone))
                    .is_some();
        }
        // Its pages take new parity with them. To beat shedding, it must still gain an eighth.
        let width = u64::from(pool.next_width().max(stripe.width() - 1).max(1));
        !pool.has_columns_to_spare()
            || u64::from(stripe.live()) * (width + 1) * 8
                < pool.stripes.frames_of(self.id) * width * 7
    }

    /// Whether the first slab that it lacks could be replaced now.
    pub(super) fn can_rebuild(&self) -> bool {
        self.replacement(self.missing).is_some()
    }

    /// Replaces the first of some slabs, if its contents can be had and a donor has room.
    fn replacement(&self, slabs: Positions) -> Option<Method> {
        let (pool, position) = (self.pool, positions(slabs).next()?);
        let owner = pool.lenders().owner(self.stripe.slab(position));
        let is_possible = self.stripe.code().losses_left(self.missing).is_some()
            && !owner.is_some_and(|(_, store)| store.is_disk())
            && pool.stores.offers().from_donors > 0
            && (self.missing == 0 || self.can_spare_a_slab())
            && pool.slabs.available() > 0;
        if !is_possible {
            return None;
        }
        let others = (0..)
            .zip(self.stripe.slabs())
            .filter(|(other, _)| *other != position);
        let store = (pool.shape_of(others.map(|(_, slab)| slab)))
            .best_outsider(&pool.stores, Rank::Avoided)?;
        Some(Method::Replace { position, store })
    }

    /// Whether pages could still be overwritten if one more slab went to redundancy.
    fn can_spare_a_slab(&self) -> bool {
        let (pool, geometry) = (self.pool, self.pool.geometry());
        let room = pool.stripes.total().free() + geometry.frames_in(pool.stores.offers().in_all());
        !pool.config().may_go_bare() || room >= geometry.frames_in(3u8) / 2
    }

    fn rebalancing(&self, imbalance: Imbalance, all: &Balance) -> Option<Method> {
        let (lenders, store) = (self.pool.lenders(), imbalance.taker());
        let taker = &lenders.stores[store];
        // If the stripe has a slab in the taker's domain, only that one can go to it.
        let beside = lenders.positions(self.stripe, |it| {
            it.is_some_and(|it| it.domain() == taker.domain())
        });
        let givers = (0..self.stripe.code().frames()).filter(|it| beside & !(1 << it) == 0);
        let surpluses = givers.filter_map(|position| {
            let (_, giver) = lenders.owner(self.stripe.slab(position))?;
            Some((imbalance.surplus(all, taker, giver)?, position))
        });
        let (_, position) = surpluses.max()?;
        (lenders.slabs.available() > 0).then_some(Method::Replace { position, store })
    }
}
