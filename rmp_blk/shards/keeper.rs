// SPDX-License-Identifier: GPL-2.0

//! The thread that does what a link's [`Keeper`] asks for: it connects and frees the shards' pairs.
//!
//! It is not the one that connects the lanes' pairs. That one must be free to halt them when they
//! fail, as they may hold the very page-outs that this one waits for when it needs memory.

use super::pair::Pair;
use crate::sys::{crypto::Hmac, task, task::Scope};
use crate::{device::Device, limits::MOST_SHARDS, transport::connector::Connector};
use kernel::{prelude::*, sync::Arc};
use rmp_link::keeper::{Keeper, Step};
use rmp_link::rdma::Admission;
use rmp_proto::{handshake::Channel, rdma::QueuePass, Wire};

/// The body of the thread.
pub(crate) fn keep_pairs(device: &Device, connector: &Connector) {
    let _scope = Scope::no_io();
    let mut keeper = Keeper::new(device.shards.len() as u8);
    let mut pairs: [Option<Arc<Pair>>; MOST_SHARDS as usize] = Default::default();
    let changes = &connector.link.changes;
    loop {
        let seen = changes.count();
        let Some(admission) = connector.setup(device, |setup| setup.admission()) else {
            return free(device, &mut pairs, |_| true);
        };
        let works = |shard| (pairs[usize::from(shard)].as_ref()).is_some_and(|it| it.works());
        match keeper.poll(task::now(), admission.as_ref().map(|it| it.pairs), works) {
            Step::Wait(until) => changes.wait(seen, until.map(|it| it.saturating_sub(task::now()))),
            Step::Connect(shard, serial) => {
                let connect = |it| connect(device, connector, &it, shard, serial).ok();
                pairs[usize::from(shard)] = admission.and_then(connect);
            }
            Step::Free(shard) => free(device, &mut pairs, |it| it == usize::from(shard)),
            Step::FreeAll => free(device, &mut pairs, |_| true),
        }
    }
}

fn connect(
    device: &Device,
    connector: &Connector,
    admission: &Admission,
    place: u8,
    serial: u32,
) -> Result<Arc<Pair>> {
    let shard = device.shards.get(usize::from(place)).ok_or(EINVAL)?;
    let pass = QueuePass::new::<Hmac>(&admission.key.0, admission.nonce, place, serial);
    let pass: [u8; QueuePass::SIZE] = pass.encode();
    let is_wanted = || {
        let now = connector.setup(device, |setup| setup.admission()).flatten();
        now.is_some_and(|it| it.pairs == admission.pairs)
    };
    let to = (admission.port, Channel::Queue);
    let mut pair = connector.connect(device, to, &pass, &shard.event, is_wanted)?;
    connector.prove(&mut pair, false, admission.scratch_key, is_wanted)?;
    Pair::install(shard, connector.link.id, admission.pairs, pair)
}

/// All are closed first, so that no read waits while another shard's pair is freed.
fn free(device: &Device, pairs: &mut [Option<Arc<Pair>>], is_meant: impl Fn(usize) -> bool) {
    for (index, (shard, pair)) in device.shards.iter().zip(&*pairs).enumerate() {
        if let Some(pair) = pair.as_ref().filter(|_| is_meant(index)) {
            pair.close(shard);
        }
    }
    for (index, place) in pairs.iter_mut().enumerate() {
        if let Some(pair) = place.take_if(|_| is_meant(index)) {
            pair.free();
        }
    }
}
