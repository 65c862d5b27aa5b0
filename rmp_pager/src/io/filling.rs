// SPDX-License-Identifier: MIT OR GPL-2.0

//! Deals out the frames of the open groups that are being filled.
//!
//! Neighbouring slots go down one column, so that they can be read back in one message. Others go
//! round the columns, and fill one group at a time.

use crate::limits::RUN;
use parity::Positions;

/// Groups of one stripe, oldest first, each with a frame left.
#[derive(Default)]
pub(super) struct Filling {
    /// Each one's buffer, and the positions that are unclaimed.
    groups: [(u16, Positions); RUN],
    len: usize,
    /// The slot that would go on with the last one's run, and that run's position.
    next_slot: u32,
    position: u8,
}

/// A frame, by its group's buffer and its position.
pub(super) struct Dealt {
    pub(super) buffer: u16,
    pub(super) position: u8,
    pub(super) was_last: bool,
}

impl Filling {
    #[inline]
    pub(super) fn first(&self) -> Option<u16> {
        (self.len > 0).then_some(self.groups[0].0)
    }

    /// Runs end where swap's readahead does.
    #[inline]
    fn goes_on_with(&self, slot: Option<u32>) -> bool {
        slot == Some(self.next_slot) && self.next_slot as usize % RUN != 0
    }

    #[inline]
    fn has_frame_for_run(&self, index: usize) -> bool {
        self.groups[index].1 & (1 << self.position) != 0
    }

    /// Whether a slot's run could go on only in one more group.
    #[inline]
    pub(super) fn wants_group_for(&self, slot: Option<u32>) -> bool {
        self.goes_on_with(slot)
            && (1..RUN).contains(&self.len)
            && !self.has_frame_for_run(self.len - 1)
    }

    /// Whether a slot would be dealt the position that the last one had.
    #[inline]
    pub(super) fn has_frame_in_run(&self, slot: u32) -> bool {
        self.goes_on_with(Some(slot)) && (0..self.len).any(|index| self.has_frame_for_run(index))
    }

    /// There are none, or [`Self::wants_group_for`] holds.
    pub(super) fn push(&mut self, buffer: u16, unclaimed: Positions) {
        self.groups[self.len] = (buffer, unclaimed);
        self.len += 1;
    }

    pub(super) fn pop(&mut self) -> Option<u16> {
        self.len = self.len.checked_sub(1)?;
        Some(self.groups[self.len].0)
    }

    pub(super) fn remove(&mut self, buffer: u16) {
        if let Some(index) = (0..self.len).find(|&index| self.groups[index].0 == buffer) {
            self.groups.copy_within(index + 1..self.len, index);
            self.len -= 1;
        }
    }

    /// There is a group.
    #[inline]
    pub(super) fn deal(&mut self, slot: Option<u32>) -> Dealt {
        let candidates = self.len * usize::from(self.goes_on_with(slot));
        let index = (0..candidates).find(|&index| self.has_frame_for_run(index));
        if index.is_none() {
            self.position = self.groups[0].1.trailing_zeros() as u8;
        }
        self.next_slot = slot.map_or(0, |it| it.wrapping_add(1));
        let (buffer, unclaimed) = &mut self.groups[index.unwrap_or(0)];
        *unclaimed &= !(1 << self.position);
        let dealt = Dealt {
            buffer: *buffer,
            position: self.position,
            was_last: *unclaimed == 0,
        };
        if dealt.was_last {
            self.remove(dealt.buffer);
        }
        dealt
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Vec;

    /// The group and position of each slot, with groups of two frames.
    fn deal(slots: impl IntoIterator<Item = u32>) -> Vec<(u16, u8)> {
        let (mut filling, mut buffers) = (Filling::default(), 0..);
        let place = |slot| {
            if filling.first().is_none() || filling.wants_group_for(Some(slot)) {
                filling.push(buffers.next().unwrap(), 0b11);
            }
            let dealt = filling.deal(Some(slot));
            (dealt.buffer, dealt.position)
        };
        slots.into_iter().map(place).collect()
    }

    #[test]
    fn scattered_slots_fill_one_group_at_a_time() {
        assert_eq!(deal([9, 3, 7, 1]), [(0, 0), (0, 1), (1, 0), (1, 1)]);
    }

    #[test]
    fn neighbours_go_down_a_column() {
        let run = RUN as u16;
        let columns =
            (0..4).flat_map(|n| (0..run).map(move |row| (n / 2 * run + row, n as u8 % 2)));
        assert_eq!(deal(0..4 * RUN as u32), columns.collect::<Vec<_>>());
    }

    #[test]
    fn a_short_run_does_not_split_the_later_ones() {
        let frames = deal(RUN as u32 - 3..4 * RUN as u32);
        assert!((frames[3..].chunks(RUN)).all(|run| run.iter().all(|it| it.1 == run[0].1)));
    }
}
