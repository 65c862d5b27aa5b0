// SPDX-License-Identifier: MIT OR GPL-2.0

//! One row across a stripe, seen from one of its frames.

use super::Map;
use super::{pages::Content, table::GroupState};
use crate::pool::Pool;
use crate::stores::Reach;
use crate::stripes::{Frame, Stripe};
use crate::Host;
use parity::{checksum_of_sum, positions, Code, Positions};

/// Frames of one group, and perhaps its buffer, to XOR together.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub(crate) positions: Positions,
    pub(crate) buffer: Option<u16>,
}

impl Way {
    /// If a group's parity is in a buffer, that stands in for its parity frame.
    #[inline]
    pub(super) fn through(frames: Positions, code: Code, buffer: Option<u16>) -> Self {
        let data = frames & code.data_positions();
        let buffer = buffer.filter(|_| data != frames);
        Self {
            positions: if buffer.is_some() { data } else { frames },
            buffer,
        }
    }

    /// That of its worst frame.
    #[inline]
    pub(super) fn reach(self, of_position: impl Fn(u8) -> Reach) -> Reach {
        let reaches = positions(self.positions).map(of_position);
        reaches.max().unwrap_or(Reach::Fast)
    }
}

pub(crate) struct Group<'a, H: Host> {
    map: &'a Map<H>,
    pool: &'a Pool<H>,
    stripe: &'a Stripe,
    frame: Frame,
}

impl<'a, H: Host> Group<'a, H> {
    #[inline]
    pub(super) fn new(map: &'a Map<H>, pool: &'a Pool<H>, frame: Frame) -> Self {
        Self {
            map,
            pool,
            stripe: &pool.stripes[frame.stripe],
            frame,
        }
    }

    fn state(&self) -> GroupState {
        self.map.state(self.frame)
    }

    fn content(&self, position: u8) -> Content {
        self.map
            .content(self.stripe.column(position), self.frame.row)
    }

    pub(crate) fn live(&self) -> u8 {
        self.state().live()
    }

    /// A rebuild leaves out a group without pages, even a pinned one. No read of its frames may start
    /// then, as it could find the new slab empty, and blame that donor.
    pub(crate) fn is_kept_up(&self) -> bool {
        self.live() > 0
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.state().pins > 0
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state().is_open()
    }

    /// The buffer that holds its parity, if its parity frame does not.
    pub(crate) fn buffer(&self) -> Option<u16> {
        self.state().buffer()
    }

    pub(crate) fn is_parity(&self) -> bool {
        self.stripe.code().is_parity(self.frame.position)
    }

    /// The slot whose page the frame holds.
    pub(crate) fn slot(&self) -> Option<u32> {
        (!self.is_parity())
            .then(|| self.content(self.frame.position))?
            .slot()
    }

    /// Whether the frame is the parity, or covered by it.
    pub(crate) fn is_member(&self) -> bool {
        self.is_parity() || self.content(self.frame.position).is_member()
    }

    fn positions_where(&self, test: impl Fn(Content) -> bool) -> Positions {
        (0..self.stripe.width()).fold(0, |set, position| {
            set | (u32::from(test(self.content(position))) << position)
        })
    }

    /// The data frames that its parity covers.
    pub(crate) fn members(&self) -> Positions {
        self.positions_where(Content::is_member)
    }

    pub(crate) fn live_members(&self) -> Positions {
        self.positions_where(|content| content.slot().is_some())
    }

    /// The checksum of the XOR of some data frames.
    pub(crate) fn checksum_over(&self, frames: Positions) -> u32 {
        checksum_of_sum(frames, |position| self.content(position).checksum)
    }

    /// That of the frame.
    pub(crate) fn checksum(&self) -> u32 {
        match self.is_parity() {
            true => self.checksum_over(self.members()),
            false => self.content(self.frame.position).checksum,
        }
    }

    pub(crate) fn direct_way(&self) -> Way {
        Way::through(self.frame.bit(), self.stripe.code(), self.buffer())
    }

    pub(crate) fn way_around(&self) -> Option<Way> {
        let code = self.stripe.code();
        let sources = code.sources(self.members(), self.frame.position)?;
        Some(Way::through(sources, code, self.buffer()))
    }

    pub(crate) fn reach_of(&self, way: Way) -> Reach {
        way.reach(|position| self.pool.lenders().reach(self.stripe.slab(position)))
    }

    /// That of the better way to the frame.
    pub(crate) fn reach(&self) -> Reach {
        match self.reach_of(self.direct_way()) {
            Reach::Fast => Reach::Fast,
            direct => self
                .way_around()
                .map_or(direct, |way| direct.min(self.reach_of(way))),
        }
    }
}
