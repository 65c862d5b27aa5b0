// SPDX-License-Identifier: MIT OR GPL-2.0

//! How safe a page is, and where it can be had.

use crate::fetch::Way;
use crate::map::{Entry, Spot};
use crate::slab::Reach;
use crate::stripe::{StripeId, MAX_SLABS_IN_STRIPE};
use crate::{bits, Host, Pager, SlabId, StoreId};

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

/// A page's worth of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// Which store.
    pub store: StoreId,
    /// Which of its slabs.
    pub slab: SlabId,
    /// Which page of that.
    pub row: u32,
}

/// The ways to a page that are not known to be gone.
#[derive(Clone, Copy, Debug)]
pub struct Location {
    /// How safe it is.
    pub safety: Safety,
    /// The frame that holds it.
    pub frame: Option<Frame>,
    /// The buffer that must be XORed with [`Self::sources`].
    pub buffer: Option<u16>,
    sources: [Option<Frame>; MAX_SLABS_IN_STRIPE],
}

impl Location {
    /// The frames from which it can be reconstructed.
    pub fn sources(&self) -> impl Iterator<Item = Frame> + '_ {
        self.sources.iter().flatten().copied()
    }
}

impl<H: Host> Pager<H> {
    /// How a slab could be read if one store were gone.
    fn reach_without(&self, slab: SlabId, without: Option<StoreId>) -> Reach {
        match self.slabs[slab].store == without {
            true => Reach::Gone,
            false => self.reach(slab),
        }
    }

    /// The safety of all of a stripe's pages, unless so many slabs are missing that they differ.
    pub(crate) fn safety_of_stripe(
        &self,
        id: StripeId,
        without: Option<StoreId>,
    ) -> Option<Safety> {
        let stripe = &self.stripes[id];
        let present = self.slabs_where(id, |slab| self.reach_without(slab, without) <= Reach::Slow);
        let count = present.count_ones() as u8;
        (count >= stripe.width).then(|| match stripe.suspect {
            false if count > stripe.width => Safety::Protected,
            false if present == self.slabs_where(id, |slab| self.is_on_disk(slab)) => {
                Safety::DiskOnly
            }
            _ => Safety::Unprotected,
        })
    }

    pub(crate) fn is_safe(&self, id: StripeId) -> bool {
        self.settings.policy == rmp_proto::abi::Policy::None
            || self
                .safety_of_stripe(id, None)
                .is_some_and(|safety| safety <= Safety::DiskOnly)
    }

    /// That of the better way to a page.
    pub(crate) fn reach_of_page(&self, spot: Spot, without: Option<StoreId>) -> Reach {
        let reach = |way: Way| {
            let slabs = bits(way.positions).map(|position| self.slab_at(spot.at(position)));
            slabs
                .map(|slab| self.reach_without(slab, without))
                .max()
                .unwrap_or(Reach::Fast)
        };
        reach(self.direct_way(spot)).min(self.way_around(spot).map_or(Reach::Gone, reach))
    }

    pub(crate) fn safety_at(&self, spot: Spot, without: Option<StoreId>) -> Safety {
        self.safety_of_stripe(spot.stripe, without)
            .unwrap_or_else(|| match self.reach_of_page(spot, without) {
                Reach::Fast | Reach::Slow => Safety::Unprotected,
                Reach::Failing | Reach::Away => Safety::Unreachable,
                Reach::Gone => Safety::Lost,
            })
    }

    /// Where a slot's page is, or `None` if it has none.
    pub fn locate(&self, slot: u32) -> Option<Location> {
        let entry = (slot < self.layout.slots)
            .then(|| self.slots[slot])
            .filter(|&entry| entry != Entry::UNWRITTEN)?;
        let mut location = Location {
            safety: Safety::Lost,
            frame: None,
            buffer: None,
            sources: Default::default(),
        };
        let Some(spot) = entry.frame().map(|frame| self.spot_of(frame)) else {
            return Some(location);
        };
        let frame = |position: u8| {
            let slab = self.slab_at(spot.at(position));
            Some(Frame {
                store: self.slabs[slab].store?,
                slab,
                row: spot.row.into(),
            })
        };
        (location.safety, location.frame) = (self.safety_at(spot, None), frame(spot.position));
        if let Some(way) = self
            .way_around(spot)
            .filter(|way| bits(way.positions).all(|position| frame(position).is_some()))
        {
            location.buffer = way.buffer;
            bits(way.positions)
                .for_each(|position| location.sources[usize::from(position)] = frame(position));
        }
        Some(location)
    }
}
