// SPDX-License-Identifier: MIT OR GPL-2.0

//! Counts all pages by their safety.
//!
//! The stripes' running census usually has the answer. If it is out of date, or some stripe's pages
//! differ, they are counted by the column, and by the group only in a stripe that is irregular.

use super::{safety::Assessment, Map};
use crate::budget::{Budget, MISS};
use crate::pool::Pool;
use crate::stripes::{Frame, Safety, StripeId};
use crate::{Host, StoreId};
use parity::positions;
use rmp_proto::abi::Census;

/// A count of all pages, made in short steps between which the host can drop its lock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    without: Option<StoreId>,
    /// Where it goes on.
    stripe: StripeId,
    row: u32,
    census: Census,
    on_disk: u64,
    to_scrub: u64,
}

impl Survey {
    /// Of things as they are.
    pub fn new() -> Self {
        Self::default()
    }

    /// Of things as they would be if a store were given up.
    pub fn without(store: StoreId) -> Self {
        Self {
            without: Some(store),
            ..Self::default()
        }
    }

    /// The pages that have frames, those that are on the disk, and those that are yet to be scrubbed.
    pub(crate) fn totals(&self) -> (Census, u64, u64) {
        (self.census, self.on_disk, self.to_scrub)
    }

    fn count(&mut self, safety: Safety, pages: u64) {
        *match safety {
            Safety::Protected => &mut self.census.protected,
            Safety::DiskOnly => &mut self.census.disk_only,
            Safety::Unprotected => &mut self.census.unprotected,
            Safety::Unreachable => &mut self.census.unreachable,
            Safety::Lost => &mut self.census.lost,
        } += pages;
    }

    /// Takes one step, and returns whether it is complete.
    pub(crate) fn go_on<H: Host>(&mut self, map: &Map<H>, pool: &Pool<H>) -> bool {
        let (stripes, mut budget) = (&pool.stripes, Budget::new::<H>());
        if let Some(count) = stripes
            .count()
            .filter(|it| self.without.is_none() && it.by_safety[3] == 0)
        {
            let [protected, disk_only, unprotected, _] = count.by_safety;
            self.census = Census {
                protected,
                disk_only,
                unprotected,
                ..Census::default()
            };
            self.on_disk = count.on_disk;
            self.to_scrub = count.to_scrub;
            return true;
        }
        while self.stripe < stripes.limit() && !budget.is_spent() {
            let has_pages =
                (stripes.visit(self.stripe, &mut budget)).is_some_and(|it| it.live() > 0);
            if !has_pages || self.count_stripe(map, pool, &mut budget) {
                self.stripe += 1;
                self.row = 0;
            }
        }
        self.stripe >= stripes.limit()
    }

    /// Returns whether it has got to the stripe's end.
    fn count_stripe<H: Host>(&mut self, map: &Map<H>, pool: &Pool<H>, budget: &mut Budget) -> bool {
        let stripe = &pool.stripes[self.stripe];
        let (assessment, live) = (
            Assessment::of(pool, stripe, self.without),
            u64::from(stripe.live()),
        );
        if self.row == 0 {
            self.on_disk += live * u64::from(assessment.fitness.uses_disk);
            self.to_scrub += live * u64::from(pool.stripes.awaits_scrub(stripe));
            if let Some(safety) = assessment.fitness.safety {
                self.count(safety, live);
                return true;
            }
            budget.spend(MISS * u32::from(stripe.width()));
            if stripe.is_regular() {
                let all = stripe.code().data_positions();
                for position in positions(all) {
                    let pages = pool.stripes.live_in(stripe.column(position));
                    self.count(assessment.safety(position, all, None), pages.into());
                }
                return true;
            }
        }
        loop {
            let group = map.group(pool, Frame::new(self.stripe, self.row, 0));
            let (members, buffer) = (group.members(), group.buffer());
            for position in positions(group.live_members()) {
                self.count(assessment.safety(position, members, buffer), 1);
            }
            self.row += 1;
            budget.spend(2 * u32::from(stripe.width()));
            if self.row == pool.geometry().rows() || budget.is_spent() {
                return self.row == pool.geometry().rows();
            }
        }
    }
}

/// Whether a store that is away can be given up unasked, with `take` to complete each survey. Copies
/// that are out of reach do not count, or two such stores could each be given up for the other's.
pub fn is_expendable(store: StoreId, take: impl Fn(Survey) -> Census) -> bool {
    let without = take(Survey::without(store));
    without.unreachable == 0 && without.lost <= take(Survey::new()).lost
}
