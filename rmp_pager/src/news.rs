// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a part tells those above it. It states facts, and [`Pager`](crate::Pager) knows who cares.

#[derive(Clone, Copy)]
pub(crate) enum Fact {
    /// A store has come, gone, or started or stopped counting.
    Membership,
    /// A store has become more or less fit for new pages.
    Fitness,
    /// That is because of how it is doing, so it may change again.
    Unsettled,
    /// A store that does not count can be read.
    Proven,
    LeaseAnswered,
    /// Some stripe may need a repair that it did not before.
    RepairNeeded,
    /// The repair under way may be able to go on.
    RepairUnblocked,
    StripeClosed,
    /// A write that found no frame might now.
    Room,
    /// Slabs have gone back, so the stores will offer more.
    SlabsReturned,
}

/// The facts since it was last taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct News(u16);

impl News {
    #[inline]
    pub(crate) fn tell(&mut self, fact: Fact) {
        self.0 |= 1 << fact as u16;
    }

    #[inline]
    pub(crate) fn has(self, fact: Fact) -> bool {
        self.0 & (1 << fact as u16) != 0
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Moves all of `other` here.
    #[inline]
    pub(crate) fn take_from(&mut self, other: &mut Self) {
        self.0 |= core::mem::take(&mut other.0);
    }
}
