// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs each target on seeded inputs.

use fastrand::Rng;
use rmp_proto::abi::{Policy, Settings};
use rmp_proto::Wire;
use std::panic;

/// Many of the bytes are small, as valid fields are.
fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let byte = |_| match rng.u8(..4) {
        0 => 0,
        1 => rng.u8(..4),
        _ => rng.u8(..),
    };
    (0..len).map(byte).collect()
}

fn run(name: &str, target: fn(&[u8]) -> u64, seeds: u64, input: impl Fn(&mut Rng) -> Vec<u8>) {
    let checked = |seed| {
        let input = input(&mut Rng::with_seed(seed));
        panic::catch_unwind(|| target(&input))
            .unwrap_or_else(|_| panic!("{name} fails on seed {seed}"))
    };
    let pages: u64 = (0..seeds).map(checked).sum();
    assert!(pages > seeds, "only {pages} pages were read back");
}

#[test]
fn to_donor() {
    run("to_donor", rmp_fuzz::to_donor, 400, |rng| {
        let len = rng.usize(..200);
        noise(rng, len)
    });
}

#[test]
fn to_client() {
    run("to_client", rmp_fuzz::to_client, 100, |rng| {
        noise(rng, 1500)
    });
}

#[test]
fn control_abi() {
    run("control_abi", rmp_fuzz::control_abi, 100, |rng| {
        let policies = [
            Policy::None,
            Policy::Mirror,
            Policy::Parity,
            Policy::WriteThrough,
        ];
        let bits = if rng.u8(..8) == 0 { 63 } else { 12 };
        let settings = Settings {
            pages: rng.u64(..1 << bits) >> rng.u32(..bits),
            slab_pages: 32 << rng.u32(..4),
            policy: policies[rng.usize(..4)],
            stripe: rng.u8(..18),
            overflow_percent: rng.u8(..110),
            ..Settings::default()
        };
        let settings = settings.encode::<{ Settings::SIZE }>();
        let create = [4 + Settings::SIZE as u8, 0, 0, 0, 0];
        [&create[..], &settings, &noise(rng, 600)].concat()
    });
}
