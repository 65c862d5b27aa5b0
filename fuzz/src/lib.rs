// SPDX-License-Identifier: MIT OR GPL-2.0

//! The bodies of the fuzz targets. Each panics if the product misbehaves, and otherwise returns how
//! many pages were moved and checked, so that a test can tell that its inputs got somewhere.

#![forbid(unsafe_code)]

mod control_abi;
mod to_client;
mod to_donor;

pub use control_abi::control_abi;
pub use to_client::to_client;
pub use to_donor::to_donor;

use rmp_pager::{Kind, Survey, TICK};
use rmp_proto::control::{Message, Signer, FRAME_SIZE};
use rmp_proto::{Crypto, Key, Tag, Text, Wire};
use rmp_sim::World;

/// The fuzzer's bytes, followed by zeros.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn bytes(&mut self, most: usize) -> &'a [u8] {
        let (front, rest) = self.0.split_at(most.min(self.0.len()));
        self.0 = rest;
        front
    }

    fn byte(&mut self) -> u8 {
        self.bytes(1).first().copied().unwrap_or(0)
    }

    fn below(&mut self, limit: u8) -> u8 {
        self.byte() % limit
    }

    fn padded(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = self.bytes(len).to_vec();
        bytes.resize(len, 0);
        bytes
    }

    fn decode<T: Wire + PartialEq>(&mut self) -> Option<T> {
        decode(&self.padded(T::SIZE))
    }

    /// A control message from a peer that holds the key, and so can sign any bytes.
    fn signed<M: Message + PartialEq>(&mut self) -> Option<M> {
        let (key, len) = ([7; 32], self.below(65));
        let mut body = self.bytes(len.into()).to_vec();
        body.resize(M::SIZE, 0);
        let tag = Checksum::hmac(&key, &[&[M::DIRECTION], &1u64.to_le_bytes(), &body]);
        let frame: [u8; FRAME_SIZE] = [&body[..], &tag].concat().try_into().unwrap();
        let mut signer = Signer::<M>::new(key);
        let opened = signer.open::<Checksum>(&frame).ok();
        assert!(opened == decode(&body), "signing changes a message");
        assert!(signer.open::<Checksum>(&frame).is_err(), "a replay passes");
        opened
    }
}

fn encode<T: Wire>(value: &T) -> Vec<u8> {
    let mut bytes = vec![0; T::SIZE];
    value.put(&mut &mut bytes[..]);
    bytes
}

/// Decodes `T::SIZE` bytes, and checks that the value survives being sent on.
fn decode<T: Wire + PartialEq>(bytes: &[u8]) -> Option<T> {
    assert!(
        T::decode(&bytes[..T::SIZE - 1]).is_err(),
        "a short one passes"
    );
    let value = T::decode(bytes).ok()?;
    assert!(T::decode(&encode(&value)).is_ok_and(|again| again == value));
    Some(value)
}

fn assert_plain<const N: usize>(text: &Text<N>) {
    let shown = text.to_string();
    assert!(!shown.chars().any(char::is_control), "{shown:?}");
}

/// As the status calls do.
fn survey(world: &World, survey: Survey) {
    let condition = world.condition_from(survey);
    assert_eq!(decode(&encode(&condition)), Some(condition));
    for store in world.store_ids() {
        assert_plain(&world.link_report(store).status.domain);
    }
}

/// Whatever has happened, the tables are sound and teardown completes every page. Returns how many
/// were read.
fn destroy(mut world: World) -> u64 {
    survey(&world, Survey::new());
    world.check_all();
    world.abandon();
    for store in world.store_ids() {
        if world.store(store).kind == Kind::Donor {
            world.remove(store);
        }
    }
    world.run_for(3 * TICK);
    assert_eq!(world.open_requests(), 0, "teardown leaves callers waiting");
    world.tally.reads
}

/// Stands in for HMAC, which is not under test and would take most of the time.
struct Checksum;

impl Crypto for Checksum {
    fn hmac<const N: usize>(key: &Key, parts: &[&[u8]; N]) -> Tag {
        let mut tag = *key;
        for (index, byte) in parts.iter().copied().flatten().enumerate() {
            tag[index % 32] ^= byte;
        }
        tag
    }

    fn equal(a: &Tag, b: &Tag) -> bool {
        a == b
    }
}
