// SPDX-License-Identifier: MIT OR GPL-2.0

//! The arithmetic of a parity group, on seeded random pages.

use fastrand::Rng;
use parity::{accumulate, reconstruct, Page, PAGE_SIZE};

fn random_page(rng: &mut Rng) -> Page {
    let mut page = [0; PAGE_SIZE];
    rng.fill(&mut page);
    page
}

fn parity_of(members: &[Page]) -> Page {
    let mut sum = [0; PAGE_SIZE];
    members.iter().for_each(|page| accumulate(&mut sum, page));
    sum
}

#[test]
fn accumulate_is_the_xor_of_each_byte_at_any_alignment() {
    let mut rng = Rng::with_seed(1);
    for offset in 0..64 {
        let mut memory = vec![0; 2 * PAGE_SIZE + 64];
        rng.fill(&mut memory);
        let (sum, rest) = memory[offset..].split_first_chunk_mut().unwrap();
        let page: &Page = rest.first_chunk().unwrap();
        let expected: Page = std::array::from_fn(|index| sum[index] ^ page[index]);
        accumulate(sum, page);
        assert_eq!(*sum, expected, "at offset {offset}");
    }
}

#[test]
fn any_member_of_any_group_can_be_reconstructed() {
    let mut rng = Rng::with_seed(2);
    for width in 1..=16 {
        let members: Vec<Page> = (0..width).map(|_| random_page(&mut rng)).collect();
        let parity = parity_of(&members);
        for missing in 0..width {
            let mut survivors: Vec<&Page> = members.iter().collect();
            survivors.remove(missing);
            rng.shuffle(&mut survivors);
            let mut lost = random_page(&mut rng);
            reconstruct(&mut lost, &parity, survivors.into_iter());
            assert_eq!(lost, members[missing], "member {missing} of {width}");
        }
    }
}

#[test]
fn accumulating_a_member_again_takes_it_out() {
    let mut rng = Rng::with_seed(3);
    let members = [(); 5].map(|()| random_page(&mut rng));
    let mut sum = parity_of(&members);
    accumulate(&mut sum, &members[4]);
    assert_eq!(sum, parity_of(&members[..4]));
}
