// SPDX-License-Identifier: MIT OR GPL-2.0

//! Finds the group of a grade that has the fewest live pages.
//!
//! A bitmap for each grade and number of live pages leads to stripes, and a stripe's hints lead to
//! rows. A hint is set whenever a group could be opened, and cleared when a search finds it stale.

use crate::layout::Layout;
use crate::map::{Group, Spot};
use crate::stripe::{Grade, Stripe, StripeId};
use crate::table::{Short, Table};
use crate::{CreateError, Host, Pager};
use rmp_proto::abi::MAX_STRIPE;

const GRADES: usize = Grade::WRITABLE.len();
const HINTS_IN_STRIPE: u32 = u64::BITS;

fn words_in_bitmap(layout: &Layout) -> u32 {
    layout.columns.div_ceil(u64::BITS)
}

pub(crate) fn words(layout: &Layout) -> u32 {
    GRADES as u32 * u32::from(layout.width) * words_in_bitmap(layout)
}

pub(crate) struct Vacancies<H: Host> {
    bitmaps: Table<H, u64>,
    /// For each bitmap, a word before which all are zero.
    first_words: Short<H, u32>,
    /// For each grade, the numbers of live pages whose bitmaps may have a bit set.
    levels: [u16; GRADES],
    words: u32,
    width: u8,
}

impl<H: Host> Vacancies<H> {
    pub(crate) fn new(layout: &Layout) -> Result<Self, CreateError> {
        Ok(Self {
            bitmaps: Table::new(words(layout), 0)?,
            first_words: Short::new(GRADES * MAX_STRIPE, u32::MAX)?,
            levels: [0; GRADES],
            words: words_in_bitmap(layout),
            width: layout.width,
        })
    }

    fn bitmap(&self, grade: Grade, live: u8) -> u16 {
        grade as u16 * u16::from(self.width) + u16::from(live)
    }

    fn mark(&mut self, grade: Grade, live: u8, stripe: StripeId, set: bool) {
        if grade >= Grade::Closed {
            return;
        }
        let (bitmap, index) = (self.bitmap(grade, live), stripe / u64::BITS);
        let word = &mut self.bitmaps[u32::from(bitmap) * self.words + index];
        let bit = 1 << (stripe % u64::BITS);
        *word &= !bit;
        if set {
            *word |= bit;
            self.first_words[bitmap] = self.first_words[bitmap].min(index);
            self.levels[grade as usize] |= 1 << live;
        }
    }

    pub(crate) fn regrade(&mut self, id: StripeId, stripe: &Stripe, old: Grade) {
        for live in (0..stripe.width).filter(|&live| stripe.hints[usize::from(live)] != 0) {
            self.mark(old, live, id, false);
            self.mark(stripe.grade, live, id, true);
        }
    }

    /// The lowest number of live pages that any stripe has a hint for, and the first such stripe.
    fn first(&mut self, grade: Grade) -> Option<(u8, StripeId)> {
        for live in crate::bits(self.levels[grade as usize].into()) {
            let bitmap = self.bitmap(grade, live);
            for index in self.first_words[bitmap]..self.words {
                let word = self.bitmaps[u32::from(bitmap) * self.words + index];
                if word != 0 {
                    self.first_words[bitmap] = index;
                    return Some((live, index * u64::BITS + word.trailing_zeros()));
                }
            }
            self.first_words[bitmap] = u32::MAX;
            self.levels[grade as usize] &= !(1 << live);
        }
        None
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn hint_bit(&self, row: u16) -> u64 {
        1 << (row >> (self.layout.row_bits - HINTS_IN_STRIPE.ilog2()))
    }

    /// Called after anything that could have left a group idle with frames to spare.
    pub(crate) fn note_vacancy(&mut self, spot: Spot) {
        let (group, bit) = (self.group(spot), self.hint_bit(spot.row));
        let (live, stripe) = (group.live(), &mut self.stripes[spot.stripe]);
        if live >= stripe.width || group != Group::idle(live) {
            return;
        }
        let hints = &mut stripe.hints[usize::from(live)];
        if *hints == 0 {
            self.vacancies.mark(stripe.grade, live, spot.stripe, true);
        }
        *hints |= bit;
        self.retry_placement();
    }

    pub(crate) fn emptiest_group(&mut self, grade: Grade) -> Option<Spot> {
        let span = self.layout.rows / HINTS_IN_STRIPE;
        loop {
            let (live, stripe) = self.vacancies.first(grade)?;
            let hints = &mut self.stripes[stripe].hints[usize::from(live)];
            while *hints != 0 {
                let first = hints.trailing_zeros() * span;
                let groups = self
                    .groups
                    .run((stripe << self.layout.row_bits) | first, span);
                if let Some(offset) = groups.iter().position(|&group| group == Group::idle(live)) {
                    return Some(Spot {
                        stripe,
                        row: (first + offset as u32) as u16,
                        position: 0,
                    });
                }
                *hints &= *hints - 1;
            }
            self.vacancies.mark(grade, live, stripe, false);
        }
    }
}
