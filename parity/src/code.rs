// SPDX-License-Identifier: MIT OR GPL-2.0

//! Which frames of a group give which.

/// A set of positions in a group, one bit each. Data comes first, and parity after it.
pub type Positions = u32;

/// The members of a set, lowest first.
#[inline]
pub fn positions(mut set: Positions) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as u8)?;
        set &= set - 1;
        Some(lowest)
    })
}

/// The checksum of the sum of some frames, given each one's. It holds for any linear checksum.
#[inline]
pub fn checksum_of_sum(frames: Positions, checksum: impl Fn(u8) -> u32) -> u32 {
    positions(frames).fold(0, |sum, position| sum ^ checksum(position))
}

/// Groups of k data frames and m parity frames. A mirror is 1 + 1.
///
/// A group's *members* are the data frames that its parity covers, which need not be all. With one
/// parity every coefficient is 1, so a set of frames stands for their XOR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Code {
    data: u8,
    parity: u8,
}

impl Code {
    /// `None` if there is no such code: it takes 1 to 30 data frames, and at most one for parity.
    #[inline]
    pub fn new(data: u8, parity: u8) -> Option<Self> {
        (matches!(data, 1..=30) && parity <= 1).then_some(Self { data, parity })
    }

    /// k, which is also the position of the first parity frame.
    #[inline]
    pub fn data(self) -> u8 {
        self.data
    }

    /// m.
    #[inline]
    pub fn parity(self) -> u8 {
        self.parity
    }

    /// k + m.
    #[inline]
    pub fn frames(self) -> u8 {
        self.data + self.parity
    }

    /// The positions that hold data.
    #[inline]
    pub fn data_positions(self) -> Positions {
        (1 << self.data) - 1
    }

    /// Whether a position holds parity.
    #[inline]
    pub fn is_parity(self, position: u8) -> bool {
        position >= self.data
    }

    /// How many more losses a group survives that lacks some frames, or `None` if it lacks too many.
    #[inline]
    pub fn losses_left(self, missing: Positions) -> Option<u8> {
        self.parity.checked_sub(missing.count_ones() as u8)
    }

    /// The other frames whose sum is a member, or the parity. `None` if there is no redundancy.
    #[inline]
    pub fn sources(self, members: Positions, position: u8) -> Option<Positions> {
        let covered = members | (1 << self.data);
        (self.parity > 0 && position <= self.data).then(|| covered & !(1 << position))
    }

    /// The fewest frames whose sum is that of some members, avoiding those that are `gone` if it can.
    /// They are those members, or else the parity and the rest.
    #[inline]
    pub fn sources_of_sum(self, members: Positions, sum: Positions, gone: Positions) -> Positions {
        let rest = (members & !sum) | (1 << self.data);
        let cost = |frames: Positions| (frames & gone != 0, frames.count_ones());
        match self.parity > 0 && cost(rest) < cost(sum) {
            true => rest,
            false => sum,
        }
    }
}
