// SPDX-License-Identifier: MIT OR GPL-2.0

//! Background work, and how scarce room is shared between it and callers.

mod announce;
mod choice;
mod patrol;
mod planner;
mod ration;
mod run;
mod shed;
mod shortage;
#[cfg(test)]
mod tests;

pub(crate) use announce::Announcements;
pub(crate) use patrol::Patrol;
pub(crate) use planner::Planner;
pub(crate) use shortage::Shortage;

use crate::budget::Budget;
use crate::io::{Io, Placement};
use crate::pool::{Claimant, Pool};
use crate::{map::Map, stripes::Grade, table::Boxed, Host};

/// The parts that repair works with, and the budget that it has.
pub(crate) struct Parts<H: Host> {
    pub(crate) pool: Boxed<H, Pool<H>>,
    pub(crate) map: Boxed<H, Map<H>>,
    pub(crate) io: Boxed<H, Io<H>>,
    pub(crate) budget: Budget,
}

impl<H: Host> Parts<H> {
    /// Claims a frame in the best grade that has one, or soon will.
    #[inline(never)]
    fn search(&mut self, best: Grade, worst: Grade, claimant: Claimant) -> Placement {
        for grade in best.to(worst) {
            match (self.io).search(
                &mut self.pool,
                &mut self.map,
                grade,
                claimant,
                &mut self.budget,
            ) {
                Placement::NoRoom => {}
                found => return found,
            }
        }
        Placement::NoRoom
    }
}
