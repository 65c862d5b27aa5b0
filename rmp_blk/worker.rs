// SPDX-License-Identifier: GPL-2.0

//! The device's own thread, which is its clock, and does whatever no other has.

use crate::limits::{TICKS_IN_RETRY, TICKS_IN_REVIEW};
use crate::sys::{crypto::Restores, task, task::Scope};
use crate::{device::Device, dispatch, journal::Journal};
use rmp_pager::{Micros, TICK};

pub(crate) fn run(device: &Device, restores: &Restores) {
    let _scope = Scope::no_reclaim();
    let (mut next_tick, mut ticks, mut restored) = (0, 0u32, 0);
    let (event, mut journal) = (&device.events.worker, Journal::default());
    loop {
        let (seen, now) = (event.count(), task::now());
        if device.is_stopping() {
            return;
        }
        if now >= next_tick {
            next_tick = now + TICK;
            ticks = ticks.wrapping_add(1);
            let count = restores.count();
            if core::mem::replace(&mut restored, count) != count {
                recover_from_restore(device);
            }
            tick(device, now, ticks);
            // Pages that go with a device that is being destroyed are not lost.
            if device.lock().openers.is_some() {
                if ticks % TICKS_IN_REVIEW == 0 {
                    journal.review(device);
                }
                journal.advance(device);
            }
        }
        device.take_lookups();
        dispatch::run_both(device);
        event.wait(seen, Some(next_tick.saturating_sub(task::now())));
    }
}

fn tick(device: &Device, now: Micros, ticks: u32) {
    (device.shards.iter()).for_each(|shard| shard.report_answers(device));
    let state = &mut **device.lock();
    state.stores.observe(&mut state.pager, &state.links);
    state.pager.tick(now);
    if state.links.is_rekeying() {
        state.links.tick(now);
        device.events.rekey.signal();
    }
    state.trace_stores(device.number);
    if ticks % TICKS_IN_RETRY == 0 && state.requests.postponed() > 0 {
        device.events.retry.signal();
    }
}

/// The machine has gone back in time, and its stores have not. Messages that were signed since
/// could be replayed to it, and frames may have been reused, which only reading them shows.
#[inline(never)]
fn recover_from_restore(device: &Device) {
    device.change(|state| {
        state.links.renew_all();
        state.pager.scrub();
    });
    log!(
        device,
        "this machine was restored or cloned, so every page will be checked"
    );
    if device.is_out_of_keys() {
        log!(
            device,
            "no key is left, so writes fail; make the device anew"
        );
    }
}
