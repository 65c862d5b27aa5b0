// SPDX-License-Identifier: MIT OR GPL-2.0

//! Checks the pager's tables against each other. The simulator calls this; the driver does not.

use crate::map::{Entry, Group, Spot};
use crate::slab::Tenure;
use crate::stripe::{Grade, StripeId, Tally};
use crate::{bits, Host, Pager};

fn require(holds: bool, otherwise: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(otherwise)
}

impl<H: Host> Pager<H> {
    /// Visits every table, and names the first thing that is wrong.
    pub fn audit(&self) -> Result<(), &'static str> {
        let mut tallies = [Tally::default(); Grade::COUNT];
        let (mut live, mut columns) = (0, 0);
        for id in self.stripe_ids() {
            self.audit_stripe(id)?;
            let stripe = &self.stripes[id];
            tallies[stripe.grade as usize].frames += self.frames_of(id);
            tallies[stripe.grade as usize].used += u64::from(stripe.live + stripe.writing);
            live += stripe.live as usize;
            columns += u32::from(stripe.width);
        }
        require(tallies == self.tallies, "the grades' tallies are wrong")?;
        require(
            columns + self.column_ids.available() == self.layout.columns,
            "columns have leaked",
        )?;
        let entries = || (0..self.layout.slots).map(|slot| self.slots[slot]);
        require(
            entries().filter_map(Entry::frame).count() == live,
            "a slot names a frame that is not its own",
        )?;
        require(
            entries().filter(|&entry| entry == Entry::LOST).count() as u64 == self.lost_slots,
            "lost pages are miscounted",
        )?;
        let slabs = || (0..self.slab_names.high_water).map(|slab| self.slabs[slab]);
        let named = slabs().filter(|slab| slab.tenure != Tenure::Unused).count() as u32;
        require(
            named + self.slab_names.available() == self.layout.slab_ids,
            "slab ids have leaked",
        )?;
        let counted = self
            .all_stores()
            .map(|(_, store)| store.slabs as usize)
            .sum();
        require(
            slabs().filter(|slab| slab.store.is_some()).count() == counted,
            "the stores' slabs are miscounted",
        )
    }

    fn audit_stripe(&self, id: StripeId) -> Result<(), &'static str> {
        let stripe = &self.stripes[id];
        let domain = |slab| self.store_of(slab).map(|store| store.domain);
        for (index, &slab) in stripe.slabs().iter().enumerate() {
            require(
                self.slabs[slab].tenure == Tenure::Held,
                "a stripe has a slab that is not held",
            )?;
            let apart = stripe.slabs[..index]
                .iter()
                .all(|&other| domain(other) != domain(slab));
            require(
                apart || domain(slab).is_none(),
                "a stripe has two slabs in one domain",
            )?;
        }
        let (mut live, mut holds) = (0, 0);
        for row in 0..self.layout.rows {
            let spot = Spot {
                stripe: id,
                row: row as u16,
                position: 0,
            };
            let (group, members) = (self.group(spot), self.live_members(spot));
            require(
                members.count_ones() == group.live().into(),
                "a group's live pages are miscounted",
            )?;
            for spot in bits(members).map(|position| spot.at(position)) {
                let frame = self
                    .cell(spot)
                    .slot()
                    .and_then(|slot| self.slots[slot].frame());
                require(
                    frame.map(|frame| self.spot_of(frame)) == Some(spot),
                    "a frame names a slot that is not its own",
                )?;
            }
            if group == Group::idle(group.live()) && group.live() < stripe.width {
                require(
                    stripe.hints[usize::from(group.live())] & self.hint_bit(spot.row) != 0,
                    "a vacancy has no hint",
                )?;
            }
            live += members.count_ones();
            holds += u32::from(group.pins) + u32::from(group.buffer().is_some());
        }
        require(
            (live, holds) == (stripe.live, stripe.holds),
            "a stripe's pages or holds are miscounted",
        )
    }
}
