// SPDX-License-Identifier: GPL-2.0

//! The ways by which pages reach a store. The rest of the driver knows them only by one trait.

pub(crate) mod connection;
pub(crate) mod connector;
pub(crate) mod disk;
pub(crate) mod landing;
pub(crate) mod link;
pub(crate) mod rdma;
pub(crate) mod session;
pub(crate) mod tcp;

use crate::device::{Device, Locked};
use crate::sys::{page::Page, verbs::BATCH_PAGES};
use rmp_link::{Carrier, Chain};
use rmp_pager::{Lane, Micros, Outcome};

/// Carries one store's transfers. Its caller does not hold the device's lock, and dispatches afterwards.
pub(crate) trait Transport: Send + Sync {
    /// Starts what waits in a lane, or has a thread do so, and never sleeps. Returns whether it has
    /// started faults that can be polled for.
    fn flush(&self, device: &Device, lane: Lane) -> bool;

    /// Has a lane's thread call [`Self::reap`]. It may be called under the lock.
    fn wake(&self, _lane: Lane) {}

    /// Finishes the faults that complete within a moment of `since`. Nothing depends on the call.
    fn poll_faults(&self, _device: &Device, _since: Micros) {}

    /// Does what is left to a lane's thread. Returns when to call again though nothing is signalled.
    fn reap(&self, _device: &Device, _lane: Lane) -> Option<Micros> {
        None
    }
}

/// Ends up to [`BATCH_PAGES`] transfers that the disk or an adapter is done with. The caller must
/// keep anything else from ending them while `fill` gets each page that was read, outside the lock.
fn finish_direct<'a>(
    device: &'a Device,
    mut state: Locked<'a>,
    chain: Chain,
    succeeded: bool,
    fill: impl Fn(usize, &Page),
) {
    let mut checksums = [0; BATCH_PAGES];
    if succeeded {
        state = sum_reads(device, state, chain, fill, &mut checksums);
    }
    let outcome = |index| match succeeded {
        true => Outcome::Done(checksums[index]),
        false => Outcome::Refused,
    };
    let (pager, links) = state.split();
    links.transfers_mut().finish(device, pager, chain, outcome);
}

// Out of line, so that its array is not on the stack under the pager.
#[inline(never)]
fn sum_reads<'a>(
    device: &'a Device,
    mut state: Locked<'a>,
    chain: Chain,
    fill: impl Fn(usize, &Page),
    checksums: &mut [u32; BATCH_PAGES],
) -> Locked<'a> {
    let mut reads = [const { None }; BATCH_PAGES];
    let reads = &mut reads[..chain.len().min(BATCH_PAGES)];
    state.links.transfers_mut().take_pages(chain, false, reads);
    if reads.iter().all(Option::is_none) {
        return state;
    }
    drop(state);
    for (index, read) in reads.iter_mut().enumerate() {
        if let Some(page) = read.take() {
            fill(index, &page);
            checksums[index] = device.checksum(&page);
        }
    }
    device.lock()
}
