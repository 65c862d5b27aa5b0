// SPDX-License-Identifier: MIT OR GPL-2.0

//! What holds for every encoding, on seeded inputs.

use fastrand::Rng;
use rmp_crypto::Hmac;
use rmp_proto::control::{Signer, ToClient, ToDonor, FRAME_SIZE};
use rmp_proto::{abi, data, handshake, rdma, Text, Wire};
use std::any::type_name;

const STEPS: usize = 500;

fn encode<T: Wire>(value: &T) -> Vec<u8> {
    let mut bytes = vec![0xee; T::SIZE + 1];
    let mut out = &mut bytes[..];
    value.put(&mut out);
    assert_eq!(out, [0xee], "{} has another size", type_name::<T>());
    bytes.pop();
    bytes
}

/// Calls `visit` along a random walk among the bytes that decode.
fn walk<T: Wire>(mut visit: impl FnMut(&[u8], T, &mut Rng)) {
    let mut rng = Rng::with_seed(T::SIZE as u64);
    let mut starts = std::iter::repeat_with(|| (0..T::SIZE).map(|_| rng.u8(..2)).collect());
    let fixed = [vec![0; T::SIZE], vec![1; T::SIZE]].into_iter();
    let mut starts = fixed.chain(starts.by_ref().take(1000));
    let mut bytes: Vec<u8> = starts.find(|it| T::decode(it).is_ok()).unwrap();
    for _ in 0..STEPS {
        let (mut next, at) = (bytes.clone(), rng.usize(..T::SIZE) >> (rng.u8(..2) * 5));
        next[at] = rng.u8(..) >> rng.u8(..8);
        if let Ok(value) = T::decode(&next) {
            visit(&next, value, &mut rng);
            bytes = next;
        }
    }
}

/// A value of a type without padding has only one encoding, which is what proofs are taken over.
fn check<T: Wire + PartialEq>(has_padding: bool) {
    walk(|bytes, value: T, rng| {
        let (name, again) = (type_name::<T>(), encode(&value));
        assert!(has_padding || again == bytes, "{name}: {bytes:02x?}");
        let followed = [&again[..], &[0xee]].concat();
        let mut input = &followed[..];
        assert!(
            T::take(&mut input).is_ok_and(|taken| taken == value),
            "{name}"
        );
        assert_eq!(input, [0xee], "{name}");

        let cut = rng.usize(..T::SIZE);
        assert!(T::decode(&bytes[..cut]).is_err(), "{name} in {cut} bytes");
        value.put(&mut &mut vec![0; cut][..]);
    });
}

macro_rules! check {
    ($has_padding:literal: $($type:ty),*) => { $(check::<$type>($has_padding);)* };
}

#[test]
fn wire_messages_survive_a_round_trip() {
    use handshake::*;
    check!(false: Preamble, Hello, Challenge, Terms, Proof, Welcome, rdma::Pass, rdma::QueuePass);
    check!(false: rmp_proto::ownership::Claim);
    check!(false: data::Request, data::Address, data::Reply);
    check!(true: ToDonor, ToClient, rdma::ToDonor, rdma::ToClient);
}

#[test]
fn control_calls_survive_a_round_trip() {
    use abi::*;
    check!(false: Create, Destroy, ListDevices, GetDevice, GetStore, AddServer, RemoveServer);
    check!(false: MoveServer);
    check!(false: CountLoss, Scrub, SetKey, Refusal, DeviceStatus, StoreStatus);
    check!(true: Announce);
    check!(true: Announce);
}

#[test]
fn a_signed_frame_opens_only_unchanged_in_its_place_and_direction() {
    let key = [7; 32];
    walk(|_, message: ToDonor, rng| {
        let (mut sender, mut receiver) = (Signer::new(key), Signer::new(key));
        let [first, second] = [message; 2].map(|message| sender.seal::<Hmac>(&message));
        let mut altered = first;
        altered[rng.usize(..FRAME_SIZE)] ^= 1 << rng.u8(..8);
        for (key, frame) in [(key, altered), (key, second), ([8; 32], first)] {
            assert!(Signer::<ToDonor>::new(key).open::<Hmac>(&frame).is_err());
        }
        let reflected = Signer::<ToClient>::new(key).open::<Hmac>(&first);
        assert_eq!(reflected.unwrap_err().0, "signature");
        assert_eq!(receiver.open::<Hmac>(&first), Ok(message));
        assert!(receiver.open::<Hmac>(&first).is_err());
    });
}

#[test]
fn any_name_shows_as_one_plain_line() {
    let mut rng = Rng::with_seed(1);
    let pieces = [
        "a", "é", "\n", "\r", "\x1b", "\x7f", "\u{9b}", "\u{2028}", "\u{202e}", "\u{2066}",
    ];
    for _ in 0..STEPS {
        let text: String = (0..64).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        // It may start and end inside a character.
        let shown = Text::<32>::decode(&text.as_bytes()[rng.usize(..32)..])
            .unwrap()
            .to_string();
        assert!(
            shown.chars().all(|c| c.is_ascii_graphic() || c == 'é'),
            "{shown:?}"
        );
    }
}

#[test]
fn lengths_end_at_their_limits() {
    for pages in 0..=u16::MAX {
        let decoded = data::Count::decode(&pages.to_le_bytes());
        assert_eq!(decoded.is_ok(), (1..=128).contains(&pages));
    }
    assert_eq!(data::Count::new((1 << 16) + 1), None);
    assert_eq!(Text::<4>::new("four").unwrap().raw(), b"four");
    assert_eq!([Text::<4>::new("fives"), Text::new("a\0b")], [None; 2]);
}
