// SPDX-License-Identifier: MIT OR GPL-2.0

//! How safe a page is, and where it can be had.

use super::{Map, Way};
use crate::limits::MAX_SLABS_IN_STRIPE;
use crate::pool::Pool;
use crate::stores::Reach;
use crate::stripes::{Fitness, Safety, Stripe};
use crate::{Host, SlabId, StoreId};
use parity::{positions, Code, Positions};

/// A frame, as its store knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StoreFrame {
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
    pub frame: Option<StoreFrame>,
    /// The buffer that must be XORed with [`Self::sources`].
    pub buffer: Option<u16>,
    sources: [Option<StoreFrame>; MAX_SLABS_IN_STRIPE],
}

impl Location {
    /// The frames from which it can be reconstructed.
    pub fn sources(&self) -> impl Iterator<Item = StoreFrame> + '_ {
        self.sources.iter().flatten().copied()
    }
}

/// What decides the safety of a stripe's pages, as its stores are now.
pub(super) struct Assessment {
    pub(super) fitness: Fitness,
    code: Code,
    /// Of the missing positions, those that will not return.
    gone: Positions,
}

impl Assessment {
    /// As it would be if the store `without` were gone.
    pub(super) fn of<H: Host>(pool: &Pool<H>, stripe: &Stripe, without: Option<StoreId>) -> Self {
        let lenders = pool.lenders();
        let is_suspect = pool.stripes.is_suspect(lenders, stripe);
        let fitness = Fitness::of(stripe, lenders, is_suspect, without);
        let is_gone = |&position: &u8| {
            let owner = lenders.owner(stripe.slab(position));
            owner.is_none_or(|(id, _)| Some(id) == without)
        };
        let gone = positions(fitness.missing).filter(is_gone);
        Self {
            fitness,
            code: stripe.code(),
            gone: gone.fold(0, |set, position| set | (1 << position)),
        }
    }

    /// That of the page at a position, in a group with these members.
    pub(super) fn safety(&self, position: u8, members: Positions, buffer: Option<u16>) -> Safety {
        let reach = |frames: Positions| match frames {
            _ if frames & self.gone != 0 => Reach::Gone,
            _ if frames & self.fitness.missing != 0 => Reach::Away,
            _ => Reach::Fast,
        };
        self.fitness.safety.unwrap_or_else(|| {
            let around = (self.code.sources(members, position))
                .map(|sources| reach(Way::through(sources, self.code, buffer).positions));
            match reach(1 << position).min(around.unwrap_or(Reach::Gone)) {
                Reach::Gone => Safety::Lost,
                Reach::Away => Safety::Unreachable,
                _ => Safety::Unprotected,
            }
        })
    }
}

/// Where a slot's page is, or `None` if it has none.
pub(crate) fn locate<H: Host>(map: &Map<H>, pool: &Pool<H>, slot: u32) -> Option<Location> {
    let mut location = Location {
        safety: Safety::Lost,
        frame: None,
        buffer: None,
        sources: Default::default(),
    };
    let Some(home) = map.home(&pool.stripes, slot) else {
        return map.is_lost(slot).then_some(location);
    };
    let (stripe, group) = (&pool.stripes[home.stripe], map.group(pool, home));
    let frame = |position| {
        let slab = stripe.slab(position);
        Some(StoreFrame {
            store: pool.lenders().owner(slab)?.0,
            slab,
            row: home.row.into(),
        })
    };
    let assessment = Assessment::of(pool, stripe, None);
    location.safety = assessment.safety(home.position, group.members(), group.buffer());
    location.frame = frame(home.position);
    if let Some(way) = (group.way_around()).filter(|way| way.positions & assessment.gone == 0) {
        location.buffer = way.buffer;
        for position in positions(way.positions) {
            location.sources[usize::from(position)] = frame(position);
        }
    }
    Some(location)
}
