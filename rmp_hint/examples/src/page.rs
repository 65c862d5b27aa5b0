// SPDX-License-Identifier: MIT OR GPL-2.0

//! Data that shows whether it has come back right.

/// So many words, which follow from one number.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Payload<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Payload<WORDS> {
    fn word(identity: u64, index: usize) -> u64 {
        (!identity)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .wrapping_add(index as u64)
    }

    pub fn new(identity: u64) -> Self {
        Self(std::array::from_fn(|index| Self::word(identity, index)))
    }

    pub fn is(&self, identity: u64) -> bool {
        let words = std::hint::black_box(&self.0).iter().enumerate();
        words.fold(0, |wrong, (index, word)| {
            wrong | (word ^ Self::word(identity, index))
        }) == 0
    }
}

#[repr(align(4096))]
pub struct Page(pub Payload<512>);

/// Pages whose identities are their numbers.
pub fn array(bytes: usize) -> Vec<Page> {
    let numbers = 0..(bytes / size_of::<Page>()) as u64;
    numbers.map(|number| Page(Payload::new(number))).collect()
}

pub fn shuffled(count: usize, rng: &mut fastrand::Rng) -> Vec<u32> {
    let mut numbers: Vec<_> = (0..count as u32).collect();
    rng.shuffle(&mut numbers);
    numbers
}
