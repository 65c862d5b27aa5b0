// SPDX-License-Identifier: MIT OR GPL-2.0

//! What donors send. A simulated device is at work, and its donors' messages are changed on their
//! way to the real handshake, control connection and reply parser.

use crate::{destroy, Input};
use rmp_pager::{StoreId, TICK};
use rmp_proto::abi::{Policy, Settings};
use rmp_sim::{settings, Answer, Op, Store, World, FORGED};

const DONORS: u8 = 4;
const SLABS: u32 = 8;
const MOST_EVENTS: usize = 100;

pub fn to_client(bytes: &[u8]) -> u64 {
    let input = &mut Input(bytes);
    let policies = [
        Policy::Parity,
        Policy::Mirror,
        Policy::None,
        Policy::WriteThrough,
    ];
    let (policy, flags) = (policies[usize::from(input.below(4))], input.byte());
    let mut world = World::hostile(Settings {
        stripe: 2 + flags % 3,
        strict: flags & 4 != 0,
        grace_ms: 200 * u32::from(flags >> 3 & 1),
        give_up_ms: 300 * u32::from(flags >> 4 & 1),
        ..settings(policy, 256)
    });
    for domain in 0..DONORS {
        world.add(Store::donor(domain.into(), SLABS));
    }
    if policy == Policy::WriteThrough || flags & 32 != 0 {
        world.add(Store::disk(SLABS));
    }
    for _ in 0..MOST_EVENTS {
        if !input.is_empty() {
            event(&mut world, input);
        }
    }
    destroy(world)
}

fn event(world: &mut World, input: &mut Input) {
    let (kind, detail) = (input.below(16), input.byte());
    let store = StoreId::from(detail % DONORS);
    match kind {
        0..=4 => {
            let op = [Op::Write, Op::Write, Op::Read, Op::Read, Op::Free][usize::from(kind)];
            for offset in 0..=input.below(64) {
                // The pager may be busy.
                let _ = world.submit(op(detail.wrapping_add(offset).into()));
            }
        }
        5..=7 => world.run_for(10 * u64::from(detail)),
        8 | 9 => world.run_for(u64::from(1 + detail % 8) * TICK),
        10 => {
            tamper(world.store(store), Answer::Handshake, input);
            world.reset(store);
        }
        11 => {
            world.kill(store);
            world.restart(store);
        }
        12 | 13 => tamper(world.store(store), Answer::Control, input),
        _ => tamper(world.store(store), Answer::Reply, input),
    }
}

/// Has one of a store's next few answers of a kind changed.
fn tamper(store: &mut Store, kind: Answer, input: &mut Input) {
    let (flags, len) = (input.byte(), input.below(32));
    // A donor holds the key, and so can sign anything.
    let is_signed = kind != Answer::Reply && flags & 0xc0 != 0xc0;
    let script = input.bytes(len.into()).to_vec();
    let mut countdown = (0..=flags % 8).rev();
    store.tamper = Some(Box::new(move |answer, message| {
        if answer != kind || countdown.next() != Some(0) {
            return;
        }
        let script = &mut Input(&script);
        while !script.is_empty() && !message.is_empty() {
            edit(message, script);
        }
        if let Some(tag) = message.last_chunk_mut().filter(|_| is_signed) {
            *tag = FORGED;
        }
    }));
}

fn edit(message: &mut Vec<u8>, script: &mut Input) {
    let kind = script.below(16);
    let at = usize::from(script.byte()) % message.len();
    match kind {
        0..=7 => message[at] = script.byte(),
        8..=11 => message[at] ^= 1 << script.below(8),
        // The ends of a field's range.
        12 => (message[at..].iter_mut().take(8)).for_each(|byte| *byte = 0xff),
        13 => message.truncate(at),
        14 => message.extend_from_within(..=at),
        _ => message.extend(script.bytes(at)),
    }
}
