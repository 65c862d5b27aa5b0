// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tables for the work that is done on every access, where the standard ones cost too much.

use crate::machine::Page;
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

pub type PageMap<T> = HashMap<Page, T, BuildHasherDefault<PageHasher>>;

/// The keys are the program's own addresses, so nobody chooses them to collide.
#[derive(Default)]
pub struct PageHasher(u64);

impl Hasher for PageHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, number: usize) {
        self.0 = (self.0 ^ number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }
}

/// A set of numbers below a bound, which finds its greatest quickly.
pub struct BitTree {
    /// A bit for each number, then one for each word that is not zero, and so on to a single word.
    levels: Vec<Vec<u64>>,
    len: usize,
}

impl BitTree {
    pub fn new(bound: usize) -> Self {
        let above = |&words: &usize| (words > 1).then(|| words.div_ceil(64));
        let sizes = std::iter::successors(Some(bound / 64 + 1), above);
        Self {
            levels: sizes.map(|words| vec![0; words]).collect(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn contains(&self, number: u32) -> bool {
        self.levels[0][number as usize / 64] >> (number % 64) & 1 != 0
    }

    fn flip(&mut self, mut number: u32) {
        for level in &mut self.levels {
            let (word, bit) = (&mut level[number as usize / 64], 1 << (number % 64));
            *word ^= bit;
            if *word & !bit != 0 {
                return;
            }
            number /= 64;
        }
    }

    pub fn insert(&mut self, number: u32) {
        if !self.contains(number) {
            self.flip(number);
            self.len += 1;
        }
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, number: u32) -> bool {
        let was_there = self.contains(number);
        if was_there {
            self.flip(number);
            self.len -= 1;
        }
        was_there
    }

    pub fn last(&self) -> Option<u32> {
        let mut levels = self.levels.iter().rev();
        levels.try_fold(0, |word, level| {
            Some(64 * word + level[word as usize].checked_ilog2()?)
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bit_tree_agrees_with_an_ordered_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for bound in [1, 64, 65, 4096, 300_000] {
            let (mut tree, mut set) = (
                super::BitTree::new(bound as usize),
                std::collections::BTreeSet::new(),
            );
            for _ in 0..2000 {
                let number = rng.u32(..bound);
                if rng.bool() {
                    tree.insert(number);
                    set.insert(number);
                } else {
                    let number = tree.last().filter(|_| rng.bool()).unwrap_or(number);
                    assert_eq!(tree.remove(number), set.remove(&number));
                }
                assert_eq!((tree.last(), tree.len()), (set.last().copied(), set.len()));
            }
        }
    }
}
