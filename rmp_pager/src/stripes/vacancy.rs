// SPDX-License-Identifier: MIT OR GPL-2.0

//! Finds the stripe of a grade that has the group with the fewest live pages.
//!
//! A bitmap for each grade and number of live pages leads to stripes, and a stripe's hints lead to
//! rows. A hint is set whenever a group could be opened, and cleared when a search finds it stale.

use super::{Grade, StripeId};
use crate::budget::{Budget, Search};
use crate::config::Geometry;
use crate::table::{Short, Table};
use crate::{CreateError, Host};
use rmp_proto::abi::MAX_STRIPE;

const GRADES: usize = Grade::WRITABLE.len();

fn words_in_bitmap(geometry: &Geometry) -> u32 {
    geometry.columns.div_ceil(u64::BITS)
}

pub(super) fn words(geometry: &Geometry) -> u32 {
    GRADES as u32 * u32::from(geometry.width) * words_in_bitmap(geometry)
}

pub(super) struct Vacancies<H: Host> {
    bitmaps: Table<H, u64>,
    /// For each bitmap, the words outside which all are zero.
    spans: Short<H, (u32, u32)>,
    /// For each grade, the numbers of live pages whose bitmaps may have a bit set.
    levels: [u16; GRADES],
    words: u32,
    width: u8,
}

const NO_WORDS: (u32, u32) = (u32::MAX, 0);

impl<H: Host> Vacancies<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self, CreateError> {
        Ok(Self {
            bitmaps: Table::new(words(geometry), 0)?,
            spans: Short::new(GRADES * MAX_STRIPE, NO_WORDS)?,
            levels: [0; GRADES],
            words: words_in_bitmap(geometry),
            width: geometry.width,
        })
    }

    fn bitmap(&self, grade: Grade, live: u8) -> u16 {
        grade as u16 * u16::from(self.width) + u16::from(live)
    }

    pub(super) fn mark(&mut self, grade: Grade, live: u8, stripe: StripeId, set: bool) {
        if grade >= Grade::Closed {
            return;
        }
        let (bitmap, index) = (self.bitmap(grade, live), stripe / u64::BITS);
        let word = &mut self.bitmaps[u32::from(bitmap) * self.words + index];
        let bit = 1 << (stripe % u64::BITS);
        *word &= !bit;
        if set {
            *word |= bit;
            let (start, end) = self.spans[bitmap];
            self.spans[bitmap] = (start.min(index), end.max(index + 1));
            self.levels[grade as usize] |= 1 << live;
        }
    }

    /// The lowest number of live pages that any stripe has a hint for, and the first such stripe.
    pub(super) fn first(&mut self, grade: Grade, budget: &mut Budget) -> Search<(u8, StripeId)> {
        for live in parity::positions(self.levels[grade as usize].into()) {
            let bitmap = self.bitmap(grade, live);
            let (start, end) = &mut self.spans[bitmap];
            while start < end {
                let word = self.bitmaps[u32::from(bitmap) * self.words + *start];
                if word != 0 {
                    return Search::Found((live, *start * u64::BITS + word.trailing_zeros()));
                }
                *start += 1;
                budget.spend(1);
                if budget.is_spent() {
                    return Search::Unfinished;
                }
            }
            self.spans[bitmap] = NO_WORDS;
            self.levels[grade as usize] &= !(1 << live);
        }
        Search::Nothing
    }
}
