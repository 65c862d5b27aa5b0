// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a stripe's stores make of it.

use super::{Lenders, Stripe};
use crate::stores::{Rank, Reach};
use crate::{Host, StoreId};
use parity::Positions;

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
    /// Not to be written: a store is away or refuses, a frame was wrong, or it is being repaired.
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
        let grades = Self::WRITABLE.into_iter();
        grades.take(worst as usize + 1).skip(self as usize)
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

/// How safe a page is, from best to worst. These are the fields of a `Census`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safety {
    /// It would survive the loss of any one store.
    Protected,
    /// It is on the fallback disk alone.
    DiskOnly,
    /// It can be read now, but might not survive the loss of a store.
    Unprotected,
    /// It cannot be read until a donor returns.
    Unreachable,
    /// It is gone for good.
    Lost,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fitness {
    /// The positions whose stores do not count.
    pub(crate) missing: Positions,
    /// Its grade, were it not in reserve, in doubt or under repair.
    pub(crate) merit: Grade,
    /// That of all its pages, unless so many slabs are missing that they differ.
    pub(crate) safety: Option<Safety>,
    /// Its pages are as safe as the policy promises.
    pub(crate) is_safe: bool,
    /// It lacks just one slab, and could take writes without it.
    pub(crate) has_sole_gap: bool,
    pub(crate) uses_disk: bool,
}

impl Fitness {
    /// As it would be if the store `without` were gone.
    pub(crate) fn of<H: Host>(
        stripe: &Stripe,
        lenders: Lenders<'_, H>,
        is_suspect: bool,
        without: Option<StoreId>,
    ) -> Self {
        let (mut missing, mut on_disk, mut slow, mut gone, mut closed) =
            (0, 0, false, false, false);
        for (position, &slab) in stripe.slabs().iter().enumerate() {
            let Some((id, store)) = lenders.owner(slab) else {
                missing |= 1 << position;
                gone = true;
                continue;
            };
            missing |= u32::from(store.reach() > Reach::Slow || Some(id) == without) << position;
            on_disk |= u32::from(store.is_disk()) << position;
            slow |= store.rank() == Rank::Avoided;
            closed |= !store.is_writable();
        }
        let (code, config) = (stripe.code(), lenders.stores.config());
        let present = ((1 << code.frames()) - 1) & !missing;
        let safety = code.losses_left(missing).map(|losses| match is_suspect {
            false if losses > 0 => Safety::Protected,
            false if present == on_disk => Safety::DiskOnly,
            _ => Safety::Unprotected,
        });
        let is_safe = !config.policy.protects || safety.is_some_and(|it| it <= Safety::DiskOnly);
        let has_sole_gap = (missing.count_ones() == 1 && code.parity() == 1 && !is_suspect)
            && (config.may_go_bare() && !is_safe);
        let uses_disk = on_disk != 0;
        let merit = match code.parity() {
            _ if closed || (gone && !has_sole_gap) => Grade::Closed,
            _ if gone => Grade::Bare,
            0 if uses_disk => Grade::Disk,
            0 if config.policy.protects => Grade::Bare,
            _ if slow => Grade::Slow,
            _ if uses_disk == config.policy.uses_disk() => Grade::Good,
            _ => Grade::Paired,
        };
        Self {
            missing,
            merit,
            safety,
            is_safe,
            has_sole_gap,
            uses_disk,
        }
    }
}
