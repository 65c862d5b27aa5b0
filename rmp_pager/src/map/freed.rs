// SPDX-License-Identifier: MIT OR GPL-2.0

//! The slots that have been freed without the lock, and that the map has yet to empty.
//!
//! Any CPU marks a slot, and only the lock's holder takes marks. A write takes its slot's mark
//! first, so a free that is seen late cannot erase it.

use crate::{table::Table, CreateError, Host};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const LEVELS: usize = 5;

/// A bit for each slot, and in each further level a bit for each word of the last that may have any.
pub(crate) struct Freed<H: Host> {
    words: Table<H, AtomicU64>,
    /// Where each level starts. The last has one word.
    starts: [u32; LEVELS + 1],
}

fn starts(slots: u32) -> [u32; LEVELS + 1] {
    let (mut starts, mut bits) = ([0; LEVELS + 1], slots);
    for level in 0..LEVELS {
        bits = bits.div_ceil(u64::BITS);
        starts[level + 1] = starts[level] + bits;
    }
    starts
}

pub(super) fn table_bytes(slots: u32) -> u64 {
    u64::from(starts(slots)[LEVELS]) * size_of::<AtomicU64>() as u64
}

impl<H: Host> Freed<H> {
    pub(super) fn new(slots: u32) -> Result<Self, CreateError> {
        let starts = starts(slots);
        let words = Table::from_fn(starts[LEVELS], Default::default)?;
        Ok(Self { words, starts })
    }

    #[inline]
    fn word(&self, level: usize, index: u32) -> &AtomicU64 {
        &self.words[self.starts[level] + index]
    }

    /// The word that has a level's bit, and that bit.
    #[inline]
    fn bit(&self, level: usize, bit: u32) -> (&AtomicU64, u64) {
        (self.word(level, bit / u64::BITS), 1 << (bit % u64::BITS))
    }

    #[inline]
    pub(crate) fn mark(&self, slot: u32) {
        let mut number = slot;
        for level in 0..LEVELS {
            let (word, bit) = self.bit(level, number);
            // Whoever set the word's first bit sees to the levels above.
            if word.fetch_or(bit, SeqCst) != 0 {
                return;
            }
            number /= u64::BITS;
        }
    }

    #[inline]
    pub(crate) fn is_marked(&self, slot: u32) -> bool {
        let (word, bit) = self.bit(0, slot);
        word.load(SeqCst) & bit != 0
    }

    /// Returns whether it was marked.
    #[inline]
    pub(super) fn take(&self, slot: u32) -> bool {
        let (word, bit) = self.bit(0, slot);
        self.is_marked(slot) && word.fetch_and(!bit, SeqCst) & bit != 0
    }

    #[inline]
    pub(super) fn may_have_any(&self) -> bool {
        self.word(LEVELS - 1, 0).load(SeqCst) != 0
    }

    /// Takes the marks of 64 slots, which may be none. Returns the first slot, and a bit for each.
    pub(super) fn take_some(&self) -> Option<(u32, u64)> {
        let mut index = 0;
        for level in (0..LEVELS).rev() {
            let word = self.word(level, index);
            let bits = word.load(SeqCst);
            if level == LEVELS - 1 && bits == 0 {
                return None;
            }
            if level == 0 || bits == 0 {
                // The bit above goes first, so that a mark which comes meanwhile leaves it set.
                let (above, bit) = self.bit(level + 1, index);
                above.fetch_and(!bit, SeqCst);
                if level == 0 {
                    return Some((index * u64::BITS, word.swap(0, SeqCst)));
                }
                if word.load(SeqCst) != 0 {
                    above.fetch_or(bit, SeqCst);
                }
                break;
            }
            index = index * u64::BITS + bits.trailing_zeros();
        }
        Some((0, 0))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;
    use crate::testing::{Heap, Vec};

    fn take_all(freed: &Freed<Heap>, into: &mut Vec<u32>) {
        while let Some((first, bits)) = freed.take_some() {
            into.extend(
                (0..64)
                    .filter(|bit| bits >> bit & 1 != 0)
                    .map(|bit| first + bit),
            );
        }
    }

    #[test]
    fn the_largest_device_fits_the_levels() {
        let starts = starts((rmp_proto::abi::MAX_DEVICE_BYTES / 4096) as u32);
        assert_eq!(starts[LEVELS] - starts[LEVELS - 1], 1);
    }

    #[test]
    fn a_mark_is_taken_once() {
        let (freed, mut taken) = (Freed::<Heap>::new(300_000).unwrap(), Vec::new());
        [299_999, 5, 70, 5]
            .into_iter()
            .for_each(|it| freed.mark(it));
        assert!(freed.take(70) && !freed.take(70));
        take_all(&freed, &mut taken);
        assert_eq!(
            (&taken[..], freed.may_have_any()),
            (&[5, 299_999][..], false)
        );
    }

    #[test]
    fn no_mark_is_lost_while_others_are_taken() {
        const SLOTS: u32 = 1 << 19;
        let (freed, mut taken) = (&Freed::<Heap>::new(SLOTS).unwrap(), Vec::new());
        std::thread::scope(|scope| {
            let mark = |half: u32| {
                (0..SLOTS / 2).for_each(|n| freed.mark((2 * n + half).wrapping_mul(4099) % SLOTS))
            };
            let markers = [0, 1].map(|half| scope.spawn(move || mark(half)));
            while !markers.iter().all(|it| it.is_finished()) {
                take_all(freed, &mut taken);
            }
        });
        take_all(freed, &mut taken);
        taken.sort_unstable();
        assert!(taken.into_iter().eq(0..SLOTS));
    }
}
