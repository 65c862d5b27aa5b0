// SPDX-License-Identifier: MIT OR GPL-2.0

//! What donors send: it is decoded as the module decodes it, and handed to a pager that is at work.

use crate::device::{Device, AMPLE};
use crate::{assert_plain, Input};
use rmp_pager::{Kind, Outcome, StoreId};
use rmp_proto::abi::{Policy, Settings};
use rmp_proto::control::{Load, ToClient};
use rmp_proto::data::{Op, Reply, Status};
use rmp_proto::handshake::{Challenge, Preamble, Welcome};
use rmp_proto::MIN_SLAB_PAGES;

const DONORS: u8 = 5;
const MOST_EVENTS: usize = 400;

pub fn to_client(bytes: &[u8]) -> u64 {
    let input = &mut Input(bytes);
    let policies = [
        Policy::Parity,
        Policy::Mirror,
        Policy::None,
        Policy::WriteThrough,
    ];
    let (policy, flags) = (policies[usize::from(input.below(4))], input.byte());
    let settings = Settings {
        pages: 256,
        slab_pages: MIN_SLAB_PAGES,
        policy,
        stripe: 2 + flags % 3,
        overflow_percent: 25,
        strict: flags & 4 != 0,
        grace_ms: 200 * u32::from(flags >> 3 & 1),
        give_up_ms: 300 * u32::from(flags >> 4 & 1),
        ..Settings::default()
    };
    let mut device = Device::new(&settings, u64::MAX).unwrap();
    (0..DONORS).for_each(|domain| device.add(Kind::Donor, domain.into()));
    if policy == Policy::WriteThrough || flags & 32 != 0 {
        device.add(Kind::Disk, u64::MAX);
    }
    for _ in 0..MOST_EVENTS {
        if !input.is_empty() {
            event(&mut device, input);
            device.pump();
        }
    }
    device.destroy()
}

fn event(device: &mut Device, input: &mut Input) {
    let (kind, detail) = (input.below(16), input.byte());
    let store = StoreId::from(detail % DONORS);
    let is_up = |device: &Device| {
        let condition = device.pager.store_condition(store);
        condition.is_some_and(|it| it.state != rmp_proto::abi::StoreState::Unreachable)
    };
    // One donor may hold back.
    let answers = |other| other != StoreId::from(detail % 32);
    let slots = |input: &mut Input| (0..=input.below(64)).map(move |it| detail.wrapping_add(it));
    match kind {
        0..=3 => slots(input).for_each(|slot| device.submit(kind < 2, slot.into())),
        4 => slots(input).for_each(|slot| device.pager.free(slot.into())),
        5..=8 => device.answer(answers),
        9 => (0..=input.below(8)).for_each(|_| device.tick(answers)),
        10 => {
            device.disconnect(store);
            device
                .pager
                .store_up(store, store.into(), input.below(4) > 0, &AMPLE);
        }
        11 => welcome(device, store, input),
        12 if is_up(device) => control_message(device, store, input),
        13 if !device.leases.is_empty() => {
            let (store, slab) = device
                .leases
                .remove(usize::from(detail) % device.leases.len());
            let load = input.decode::<Load>().unwrap_or_default();
            device.pager.leased(store, slab, detail & 128 == 0, &load);
        }
        14 | 15 if !device.transfers.is_empty() => reply(device, detail, input),
        _ => {}
    }
}

fn welcome(device: &mut Device, store: StoreId, input: &mut Input) {
    device.disconnect(store);
    let Some(welcome) = input.decode::<Welcome>() else {
        Input(input.0).decode::<Preamble>();
        Input(input.0).decode::<Challenge>();
        return;
    };
    assert_plain(&welcome.domain);
    let domain = welcome.domain.raw().first().copied().unwrap_or(0) % 8;
    let resumed = welcome.session % 2 == 0;
    device
        .pager
        .store_up(store, domain.into(), resumed, &welcome.load);
}

fn control_message(device: &mut Device, store: StoreId, input: &mut Input) {
    match input.signed() {
        Some(ToClient::Pong {
            token,
            load,
            vitals,
        }) => {
            device.pager.vitals(store, &vitals);
            device.pager.report(store, &load, token);
        }
        Some(ToClient::Leased {
            slab,
            granted,
            load,
        }) => device.pager.leased(store, slab, granted, &load),
        Some(ToClient::Rdma { .. }) | None => device.disconnect(store),
    }
}

/// The module itself matches a reply to its request, so here the id only spoils the page.
fn reply(device: &mut Device, index: u8, input: &mut Input) {
    let index = usize::from(index) % device.transfers.len();
    let transfer = device.transfers[index];
    let fits = |reply: &Reply| (reply.op == Op::Write) == transfer.write;
    let Some(reply) = input.decode().filter(fits) else {
        return device.disconnect(transfer.store);
    };
    device.transfers.remove(index);
    match reply.status {
        Status::Done => device.land(transfer, reply.id),
        _ => device.pager.finish(transfer.ticket, Outcome::Refused),
    }
}
