// SPDX-License-Identifier: MIT OR GPL-2.0

//! Stripes, and how fit each is for new pages.

use crate::map::{Column, Spot};
use crate::offers::Standing;
use crate::slab::Reach;
use crate::{Host, Kind, Micros, Pager, SlabId, StoreId, SECOND};
use rmp_proto::abi::{Policy, MAX_STRIPE};

/// A stripe goes by the number of its first column.
pub(crate) type StripeId = u32;

/// The most slabs in a stripe.
pub(crate) const MAX_SLABS_IN_STRIPE: usize = MAX_STRIPE + 1;

/// New pages go to the best grade that has room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    /// As the policy asks.
    Good,
    /// Two copies, but not where the policy asks: a donor and the disk, or the reverse.
    Paired,
    /// The disk alone.
    Disk,
    /// Protected, but with a donor that is slow or on probation.
    Slow,
    /// One donor, though the policy asks for more, or a stripe of which one slab is gone.
    Bare,
    /// Not to be written: a store is away or refuses, a frame was wrong, or a job is at work.
    Closed,
    /// The empty stripe that is held in reserve.
    #[default]
    Reserve,
}

impl Grade {
    pub(crate) const COUNT: usize = Self::Reserve as usize + 1;
    pub(crate) const WRITABLE: [Self; 5] =
        [Self::Good, Self::Paired, Self::Disk, Self::Slow, Self::Bare];
    /// The worst grade whose pages are as safe as the policy promises.
    pub(crate) const WORST_SAFE: Self = Self::Slow;

    /// The grades from `self` to `worst`.
    #[inline]
    pub(crate) fn to(self, worst: Self) -> impl Iterator<Item = Self> {
        Self::WRITABLE
            .into_iter()
            .take(worst as usize + 1)
            .skip(self as usize)
    }
}

/// The frames of all stripes of one grade.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) frames: u64,
    /// Live, or being written.
    pub(crate) used: u64,
}

impl Tally {
    #[inline]
    pub(crate) fn free(self) -> u64 {
        self.frames - self.used
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Stripe {
    /// Its data slabs; 0 if there is no such stripe.
    pub(crate) width: u8,
    /// Its parity slabs.
    pub(crate) parities: u8,
    pub(crate) grade: Grade,
    /// Every store is up, and no frame is known to be wrong.
    pub(crate) sound: bool,
    /// A frame came back wrong or was refused, and no scrub has put that right.
    pub(crate) suspect: bool,
    /// That has happened since the last scrub began.
    pub(crate) doubted: bool,
    pub(crate) scrub_wanted: bool,
    /// More slabs are gone than parity makes up for, and the lost pages are not yet marked.
    pub(crate) bereaved: bool,
    /// Jobs that have failed on it in a row.
    pub(crate) failures: u8,
    pub(crate) live: u32,
    /// Frames that writes have claimed.
    pub(crate) writing: u32,
    /// Pins and open groups.
    pub(crate) holds: u32,
    /// No job starts on it before then.
    pub(crate) rest_until: Micros,
    pub(crate) slabs: [SlabId; MAX_SLABS_IN_STRIPE],
    pub(crate) columns: [u32; MAX_STRIPE],
    /// For each number of live pages, the 64ths of the rows that may have such a group.
    pub(crate) hints: [u64; MAX_STRIPE],
}

impl Stripe {
    #[inline]
    pub(crate) fn slabs(&self) -> &[SlabId] {
        &self.slabs[..usize::from(self.width + self.parities)]
    }

    #[inline]
    pub(crate) fn is_unused(&self) -> bool {
        self.live + self.writing + self.holds == 0
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn stripe_ids(&self) -> impl Iterator<Item = StripeId> + '_ {
        (0..self.column_ids.high_water).filter(|&id| self.stripes[id].width > 0)
    }

    pub(crate) fn slab_at(&self, spot: Spot) -> SlabId {
        self.stripes[spot.stripe].slabs[usize::from(spot.position)]
    }

    pub(crate) fn frames_of(&self, id: StripeId) -> u64 {
        self.layout.frames_in(self.stripes[id].width)
    }

    pub(crate) fn has_free_frames(&self, id: StripeId) -> bool {
        u64::from(self.stripes[id].live) < self.frames_of(id)
    }

    /// The positions whose slabs pass a test.
    pub(crate) fn slabs_where(&self, id: StripeId, test: impl Fn(SlabId) -> bool) -> u32 {
        let slabs = self.stripes[id].slabs().iter().enumerate();
        slabs.fold(0, |mask, (position, &slab)| {
            mask | (u32::from(test(slab)) << position)
        })
    }

    /// Makes a stripe of leased slabs, of which the first `width` are for data.
    pub(crate) fn form_stripe(&mut self, slabs: &[SlabId], width: u8, reserve: bool) {
        let mut stripe = Stripe {
            width,
            parities: slabs.len() as u8 - width,
            // Whoever asked for it must get to use it before it is found to be empty.
            rest_until: self.now + SECOND,
            ..Stripe::default()
        };
        stripe.slabs[..slabs.len()].copy_from_slice(slabs);
        stripe.hints[0] = u64::MAX;
        for position in 0..width {
            let column = self.column_ids.take();
            stripe.columns[usize::from(position)] = column;
            self.columns[column] = Column {
                stripe: stripe.columns[0],
                position,
            };
        }
        let id = stripe.columns[0];
        self.stripes[id] = stripe;
        self.tallies[stripe.grade as usize].frames += self.frames_of(id);
        if reserve {
            self.reserve = Some(id);
        }
        self.offers_stale = true;
        self.regrade(id);
    }

    /// Gives back the slabs of a stripe that is unused.
    pub(crate) fn dissolve(&mut self, id: StripeId) {
        self.set_grade(id, Grade::Reserve);
        self.tallies[Grade::Reserve as usize].frames -= self.frames_of(id);
        self.reserve = self.reserve.filter(|&reserve| reserve != id);
        let stripe = &self.stripes[id];
        let (width, parities) = (stripe.width, stripe.parities);
        for position in 0..usize::from(width + parities) {
            self.retire(self.stripes[id].slabs[position]);
        }
        for &column in &self.stripes[id].columns[..width.into()] {
            self.column_ids.give_back(column);
        }
        self.stripes[id].width = 0;
        self.offers_stale = true;
        self.room_may_come();
    }

    /// The grade that a stripe's stores give it.
    pub(crate) fn merit(&self, id: StripeId) -> Grade {
        let stripe = &self.stripes[id];
        let (mut disk, mut slow, mut gap) = (false, false, false);
        for &slab in stripe.slabs() {
            match self.store_of(slab) {
                Some(store) if store.up && !store.shunned => {
                    disk |= store.kind == Kind::Disk;
                    slow |= store.standing() == Standing::Avoided;
                }
                None if self.sole_gap(id).is_some() => gap = true,
                _ => return Grade::Closed,
            }
        }
        let policy = self.settings.policy;
        match stripe.parities {
            _ if gap => Grade::Bare,
            0 if disk => Grade::Disk,
            0 if policy != Policy::None => Grade::Bare,
            _ if slow => Grade::Slow,
            _ if disk == (policy == Policy::WriteThrough) => Grade::Good,
            _ => Grade::Paired,
        }
    }

    pub(crate) fn regrade(&mut self, id: StripeId) {
        let missing = self.slabs_where(id, |slab| self.reach(slab) > Reach::Slow);
        let stripe = &mut self.stripes[id];
        stripe.sound = missing == 0 && !stripe.suspect;
        let grade = if self.reserve == Some(id) {
            Grade::Reserve
        } else if stripe.suspect || self.job.is_some_and(|job| job.stripe == id) {
            Grade::Closed
        } else {
            self.merit(id)
        };
        self.set_grade(id, grade);
    }

    fn set_grade(&mut self, id: StripeId, grade: Grade) {
        let frames = self.frames_of(id);
        let stripe = &mut self.stripes[id];
        let old = core::mem::replace(&mut stripe.grade, grade);
        if old == grade {
            return;
        }
        let used = u64::from(stripe.live + stripe.writing);
        self.tallies[old as usize].frames -= frames;
        self.tallies[old as usize].used -= used;
        self.tallies[grade as usize].frames += frames;
        self.tallies[grade as usize].used += used;
        self.vacancies.regrade(id, &self.stripes[id], old);
        if grade == Grade::Closed {
            self.seal_filling_group(Some(id));
        }
        self.retry_placement();
    }

    /// Brings everything in line with a change in some store's state.
    pub(crate) fn stores_changed(&mut self) {
        for id in 0..self.column_ids.high_water {
            if self.stripes[id].width > 0 {
                self.regrade(id);
            }
        }
        self.offers_stale = true;
        self.planner.due_at = 0;
        self.retry_placement();
    }

    pub(crate) fn suspect_all_on(&mut self, store: StoreId) {
        for id in 0..self.column_ids.high_water {
            let stripe = &self.stripes[id];
            let is_there = |slab| self.slabs[slab].store == Some(store);
            if stripe.width > 0 && stripe.live > 0 && self.slabs_where(id, is_there) != 0 {
                self.suspect(id);
            }
        }
    }

    /// Closes a stripe until a scrub has been through it.
    pub(crate) fn suspect(&mut self, id: StripeId) {
        if !core::mem::replace(&mut self.stripes[id].suspect, true) {
            self.stripes[id].rest_until = 0;
            self.planner.due_at = 0;
            self.regrade(id);
        }
    }
}
