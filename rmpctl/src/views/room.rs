// SPDX-License-Identifier: MIT OR GPL-2.0

//! An estimate of what donors could store.

use crate::settings::PAGE;
use rmp_proto::abi::{Policy, Settings};
use std::collections::BTreeMap;

/// What a donor holds for a device, or would lend it.
#[derive(Clone)]
pub struct Offer {
    pub name: String,
    pub domain: String,
    pub bytes: u64,
}

/// As [`room`], but in whole slabs, and less the stripe that the module keeps in reserve.
pub fn room_in_slabs(settings: &Settings, offers: &[Offer], slab_pages: u32) -> u64 {
    let slab = u64::from(slab_pages) * PAGE;
    let mut whole = offers.to_vec();
    whole
        .iter_mut()
        .for_each(|one| one.bytes -= one.bytes % slab);
    whole.retain(|one| one.bytes > 0);
    let reserve = match settings.policy {
        Policy::None => 0,
        Policy::Mirror | Policy::WriteThrough => slab,
        Policy::Parity => {
            slab * u64::from(settings.stripe) * 100 / (100 + u64::from(settings.overflow_percent))
        }
    };
    room(settings, &whole).saturating_sub(reserve)
}

/// Roughly what the donors could store as the policy promises.
pub fn room(settings: &Settings, offers: &[Offer]) -> u64 {
    let mut domains: BTreeMap<&str, u128> = BTreeMap::new();
    for offer in offers {
        *domains.entry(&offer.domain).or_default() += u128::from(offer.bytes);
    }
    let mut sizes: Vec<_> = domains.into_values().collect();
    sizes.sort();
    let (data, parity, overflow) = match settings.policy {
        Policy::None | Policy::WriteThrough => (1, 0, 0),
        Policy::Mirror => (1, 1, 0),
        Policy::Parity => {
            let widest = sizes.len().saturating_sub(1).min(settings.stripe.into());
            (widest.max(1), 1, settings.overflow_percent)
        }
    };
    // A stripe takes one slab from a domain, so the smaller ones must fill all of its other columns.
    let width = data + parity;
    let column = (0..width).map(|largest| {
        let smaller = &sizes[..sizes.len().saturating_sub(largest)];
        smaller.iter().sum::<u128>() / (width - largest) as u128
    });
    let bytes = column.min().unwrap_or(0) * data as u128 * 100 / (100 + u128::from(overflow));
    bytes.try_into().unwrap_or(u64::MAX)
}

#[test]
fn room_depends_on_the_policy_and_the_smaller_domains() {
    for (policy, donors, expected) in [
        (Policy::None, &[("a", 10), ("a", 20)][..], 30),
        (Policy::Mirror, &[("a", 10), ("a", 20)], 0),
        (Policy::Mirror, &[("a", 10), ("b", 10), ("c", 10)], 15),
        (Policy::Mirror, &[("a", 10), ("b", 10), ("c", 900)], 20),
        (Policy::Parity, &[("a", 10), ("b", 10), ("c", 900)], 16),
        (Policy::Parity, &[], 0),
    ] {
        let offer = |&(domain, bytes): &(&str, u64)| Offer {
            name: String::new(),
            domain: domain.into(),
            bytes,
        };
        let settings = Settings {
            policy,
            ..crate::fixtures::settings()
        };
        let offers: Vec<_> = donors.iter().map(offer).collect();
        assert_eq!(room(&settings, &offers), expected, "{donors:?}");
    }
}
