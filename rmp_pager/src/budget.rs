// SPDX-License-Identifier: MIT OR GPL-2.0

//! Keeps every call short. Work that grows with the device has a cursor, and stops when this runs out.

use crate::Host;

/// What a visit to memory that is probably not in the CPU's cache costs.
pub(crate) const MISS: u32 = 8;

pub(crate) struct Budget(u32);

/// How a search under a budget ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Search<T> {
    Found(T),
    Nothing,
    /// It has got further, and goes on from there when it is asked again.
    Unfinished,
}

impl Budget {
    pub(crate) fn new<H: Host>() -> Self {
        Self(H::effort())
    }

    #[inline]
    pub(crate) fn spend(&mut self, cost: u32) {
        self.0 = self.0.saturating_sub(cost);
    }

    #[inline]
    pub(crate) fn is_spent(&self) -> bool {
        self.0 == 0
    }
}

impl<T> Search<T> {
    #[inline]
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Search<U> {
        match self {
            Self::Found(found) => Search::Found(change(found)),
            Self::Nothing => Search::Nothing,
            Self::Unfinished => Search::Unfinished,
        }
    }
}
