// SPDX-License-Identifier: MIT OR GPL-2.0

//! The arithmetic of a parity group, on seeded random pages.

use fastrand::Rng;
use parity::{accumulate, checksum_of_sum, positions, reconstruct};
use parity::{Code, Page, Positions, PAGE_SIZE};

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

fn sum_of(group: &[Page], frames: Positions) -> Page {
    let frames = positions(frames).map(|position| group[usize::from(position)]);
    parity_of(&frames.collect::<Vec<_>>())
}

#[test]
fn a_code_s_sources_give_what_they_stand_for() {
    let mut rng = Rng::with_seed(4);
    for width in 1..=16 {
        let code = Code::new(width, 1).unwrap();
        let members = (rng.u32(..) | 1) & code.data_positions();
        let mut group: Vec<Page> = (0..width).map(|_| random_page(&mut rng)).collect();
        group.push(sum_of(&group, members));
        for position in positions(members).chain([width]) {
            let sources = code.sources(members, position).unwrap();
            assert_eq!(sources & (1 << position), 0);
            assert_eq!(sum_of(&group, sources), group[usize::from(position)]);
        }
        let (wanted, gone) = (members & rng.u32(..), 1 << rng.u8(..=width));
        let sources = code.sources_of_sum(members, wanted, gone);
        assert_eq!(sum_of(&group, sources), sum_of(&group, wanted));
        assert_eq!(sources & gone, 0);
        let first_word = |page: Page| u32::from_le_bytes(*page.first_chunk().unwrap());
        let checksum = checksum_of_sum(members, |it| first_word(group[usize::from(it)]));
        assert_eq!(checksum, first_word(group[usize::from(width)]));
    }
}

#[test]
fn a_group_survives_as_many_losses_as_it_has_parity() {
    let (plain, protected) = (Code::new(4, 0).unwrap(), Code::new(4, 1).unwrap());
    let missing = [0, 0b10000, 0b101];
    assert_eq!(
        missing.map(|it| protected.losses_left(it)),
        [Some(1), Some(0), None]
    );
    assert_eq!(
        missing.map(|it| plain.losses_left(it)),
        [Some(0), None, None]
    );
    assert_eq!(plain.sources(0b1111, 0), None);
    assert_eq!(
        [Code::new(0, 1), Code::new(31, 1), Code::new(4, 2)],
        [None; 3]
    );
}
