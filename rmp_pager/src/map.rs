// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which frame holds each slot's page, and what each frame and group holds.

use crate::{bits, stripe::StripeId, Host, Pager};

/// What a slot holds, or where.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(u32);

impl Entry {
    pub(crate) const UNWRITTEN: Self = Self(0);
    pub(crate) const LOST: Self = Self(1);

    #[inline]
    pub(crate) fn frame(self) -> Option<u32> {
        self.0.checked_sub(2)
    }
}

/// What a data frame holds. That of a group without live pages means nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cell {
    owner: u32,
    pub(crate) checksum: u32,
}

impl Cell {
    /// The frame has no part in its group's parity.
    pub(crate) const EMPTY: Self = Self {
        owner: 0,
        checksum: 0,
    };

    /// No slot needs the frame, but its group's parity does.
    #[inline]
    pub(crate) fn dead(checksum: u32) -> Self {
        Self { owner: 1, checksum }
    }

    #[inline]
    pub(crate) fn slot(self) -> Option<u32> {
        self.owner.checked_sub(2)
    }

    #[inline]
    fn is_member(self) -> bool {
        self.owner != 0
    }
}

/// One row across a stripe.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Group {
    /// While there are any, none of its frames is given to a new page.
    pub(crate) pins: u16,
    /// Its live pages, and above them one more than its buffer's number if it is open.
    state: u16,
}

impl Group {
    const LIVE_BITS: u32 = 5;

    /// A group that could be opened.
    #[inline]
    pub(crate) fn idle(live: u8) -> Self {
        Self {
            pins: 0,
            state: live.into(),
        }
    }

    #[inline]
    pub(crate) fn live(self) -> u8 {
        (self.state % (1 << Self::LIVE_BITS)) as u8
    }

    #[inline]
    pub(crate) fn buffer(self) -> Option<u16> {
        (self.state >> Self::LIVE_BITS).checked_sub(1)
    }

    #[inline]
    pub(crate) fn set_buffer(&mut self, buffer: Option<u16>) {
        self.state =
            u16::from(self.live()) | (buffer.map_or(0, |buffer| buffer + 1) << Self::LIVE_BITS);
    }
}

/// The place in a stripe of one slab's worth of [`Cell`]s.
#[derive(Clone, Copy, Default)]
pub(crate) struct Column {
    pub(crate) stripe: StripeId,
    pub(crate) position: u8,
}

/// A frame, by its place in a stripe. Parity comes after the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spot {
    pub(crate) stripe: StripeId,
    pub(crate) row: u16,
    pub(crate) position: u8,
}

impl Spot {
    #[inline]
    pub(crate) fn at(self, position: u8) -> Self {
        Self { position, ..self }
    }

    #[inline]
    pub(crate) fn bit(self) -> u32 {
        1 << self.position
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn spot_of(&self, frame: u32) -> Spot {
        let Column { stripe, position } = self.columns[frame >> self.layout.row_bits];
        Spot {
            stripe,
            row: (frame & (self.layout.rows - 1)) as u16,
            position,
        }
    }

    fn frame_at(&self, spot: Spot) -> u32 {
        let column = self.stripes[spot.stripe].columns[usize::from(spot.position)];
        (column << self.layout.row_bits) | u32::from(spot.row)
    }

    pub(crate) fn cell(&self, spot: Spot) -> Cell {
        self.cells[self.frame_at(spot)]
    }

    pub(crate) fn set_cell(&mut self, spot: Spot, cell: Cell) {
        let frame = self.frame_at(spot);
        self.cells[frame] = cell;
    }

    pub(crate) fn group(&self, spot: Spot) -> Group {
        self.groups[(spot.stripe << self.layout.row_bits) | u32::from(spot.row)]
    }

    pub(crate) fn group_mut(&mut self, spot: Spot) -> &mut Group {
        &mut self.groups[(spot.stripe << self.layout.row_bits) | u32::from(spot.row)]
    }

    fn positions_where(&self, spot: Spot, test: impl Fn(Cell) -> bool) -> u32 {
        let positions = 0..self.stripes[spot.stripe].width;
        positions.fold(0, |mask, position| {
            mask | (u32::from(test(self.cell(spot.at(position)))) << position)
        })
    }

    /// The data frames that the group's parity covers.
    pub(crate) fn members(&self, spot: Spot) -> u32 {
        self.positions_where(spot, Cell::is_member)
    }

    pub(crate) fn live_members(&self, spot: Spot) -> u32 {
        self.positions_where(spot, |cell| cell.slot().is_some())
    }

    /// The checksum of the XOR of some data frames.
    pub(crate) fn checksum_over(&self, spot: Spot, positions: u32) -> u32 {
        bits(positions).fold(0, |sum, position| {
            sum ^ self.cell(spot.at(position)).checksum
        })
    }

    pub(crate) fn is_parity(&self, spot: Spot) -> bool {
        spot.position >= self.stripes[spot.stripe].width
    }

    pub(crate) fn checksum_at(&self, spot: Spot) -> u32 {
        match self.is_parity(spot) {
            true => self.checksum_over(spot, self.members(spot)),
            false => self.cell(spot).checksum,
        }
    }

    pub(crate) fn pin(&mut self, spot: Spot) {
        self.group_mut(spot).pins += 1;
        self.stripes[spot.stripe].holds += 1;
    }

    pub(crate) fn unpin(&mut self, spot: Spot) {
        self.group_mut(spot).pins -= 1;
        self.let_go_of_group(spot);
    }

    /// Ends a hold on a stripe, after which the group may have room for pages.
    pub(crate) fn let_go_of_group(&mut self, spot: Spot) {
        self.stripes[spot.stripe].holds -= 1;
        self.note_vacancy(spot);
        self.nudge_job(spot.stripe);
    }

    /// Makes a frame the home of a slot's page.
    pub(crate) fn assign(&mut self, slot: u32, spot: Spot, checksum: u32) {
        self.vacate(slot, Entry::UNWRITTEN);
        let frame = self.frame_at(spot);
        self.slots[slot] = Entry(frame + 2);
        self.cells[frame] = Cell {
            owner: slot + 2,
            checksum,
        };
        self.group_mut(spot).state += 1;
        let stripe = &mut self.stripes[spot.stripe];
        stripe.live += 1;
        self.tallies[stripe.grade as usize].used += 1;
    }

    /// Leaves a slot without a frame.
    pub(crate) fn vacate(&mut self, slot: u32, entry: Entry) {
        let old = core::mem::replace(&mut self.slots[slot], entry);
        self.lost_slots -= u64::from(old == Entry::LOST);
        let Some(frame) = old.frame() else {
            return;
        };
        self.prefetcher.invalidate(slot);
        self.cells[frame] = Cell::dead(self.cells[frame].checksum);
        let spot = self.spot_of(frame);
        self.group_mut(spot).state -= 1;
        let stripe = &mut self.stripes[spot.stripe];
        stripe.live -= 1;
        self.tallies[stripe.grade as usize].used -= 1;
        self.note_vacancy(spot);
    }

    /// Records that the page in a frame, if there is one, is gone for good.
    pub(crate) fn lose(&mut self, spot: Spot) {
        if self.is_parity(spot) {
            return;
        }
        if let Some(slot) = self.cell(spot).slot() {
            self.vacate(slot, Entry::LOST);
            self.lost_slots += 1;
            self.counters.lost += 1;
        }
    }
}
