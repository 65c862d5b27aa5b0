// SPDX-License-Identifier: GPL-2.0

//! What the block layer and swap ask of a device.

mod pool;
mod prefetched;
mod submission;

pub(crate) use pool::{PageId, RequestPage, Requests};

use crate::sys::block::{Bio, Driver, Extent, Op};
use crate::sys::task::{self, Scope};
use crate::{device::Device, limits::SLOTS_IN_DISCARD, limits::SLOTS_IN_LOOK, shards};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use rmp_pager::{Lane, Micros, Setback, OVERDUE};
use submission::submit;

/// Of all devices.
static OPENERS: Atomic<i32> = Atomic::new(0);

/// The map of a device would be inside an image that could not be read without it.
pub(crate) extern "C" fn refuses_hibernation() -> bool {
    let refused = OPENERS.load(Relaxed) > 0;
    if refused {
        pr_warn!("refusing to hibernate while a device is in use; swapoff it first\n");
    }
    refused
}

impl Driver for Device {
    fn submit(&self, bio: Bio) {
        match bio.extent() {
            Err(error) => bio.end(Err(error)),
            Ok(it) if it.first + u64::from(it.pages) > self.settings.pages => bio.end(Err(EINVAL)),
            Ok(extent) if extent.op == Op::Discard => {
                discard(self, &extent);
                bio.end(Ok(()));
            }
            Ok(extent) if extent.op == Op::Write && self.is_out_of_keys() => bio.end(Err(EIO)),
            Ok(mut extent) => {
                let served = prefetched::read(self, bio, &mut extent);
                if let Err(bio) = served.or_else(|bio| shards::read(self, bio, &extent)) {
                    submit(self, bio, &extent, None);
                }
            }
        }
    }

    fn free_slot(&self, slot: u64) {
        if let Ok(slot) = slot.try_into() {
            self.atlas.free(slot);
        }
    }

    fn open(&self) -> Result {
        let mut state = self.lock();
        *state.openers.as_mut().ok_or(ENXIO)? += 1;
        OPENERS.add(1, Relaxed);
        Ok(())
    }

    fn release(&self) {
        self.lock().openers.iter_mut().for_each(|count| *count -= 1);
        OPENERS.add(-1, Relaxed);
    }
}

#[inline(never)]
fn discard(device: &Device, extent: &Extent) {
    if let Some(header) = &extent.header {
        // The lock guards the header.
        let _state = device.lock();
        header.zero();
    }
    let end = extent.first as u32 + extent.pages;
    for start in (extent.first as u32..end).step_by(SLOTS_IN_DISCARD as usize) {
        let slots = start..end.min(start + SLOTS_IN_DISCARD);
        device.change(|state| slots.for_each(|slot| state.pager.free(slot)));
        task::yield_cpu();
    }
}

/// Starts a read that a shard has given up. Its thread must not wait for room, as it has answers to take in.
pub(crate) fn take_over(device: &Device, bio: Bio, extent: &Extent, why: Setback, waited: Micros) {
    let mut state = device.lock();
    let pages = extent.pages - extent.filled.count_ones();
    state.pager.hear_of(why, pages, waited);
    if state
        .requests
        .has_ample_room(Lane::Fault, extent.user_pages)
    {
        drop(state);
        return submit(device, bio, extent, Some(waited));
    }
    state.requests.postponed_bios().push(bio);
    device.hand_off(state);
    device.events.retry.signal();
}

/// The body of the thread that starts postponed reads again, for which it may have to wait.
pub(crate) fn retry_reads(device: &Device) {
    let _scope = Scope::no_reclaim();
    loop {
        let seen = device.events.retry.count();
        if device.is_stopping() {
            return;
        }
        let (count, mut overdue) = (device.lock().requests.postponed(), 0);
        for _ in 0..count {
            overdue += u32::from(retry_first_read(device).is_some_and(|waited| waited > OVERDUE));
            task::yield_cpu();
        }
        device.lock().requests.count_overdue(overdue);
        device.events.retry.wait(seen, None);
    }
}

/// Returns how long it has waited, if it has to go on waiting.
fn retry_first_read(device: &Device) -> Option<Micros> {
    let mut state = device.lock();
    let bio = state.requests.postponed_bios().pop()?;
    let (extent, waited) = (bio.extent(), bio.age());
    let must_wait = |extent: &Extent| {
        let first = extent.first as u32;
        (first..first + extent.pages.min(SLOTS_IN_LOOK))
            .any(|slot| state.pager.must_wait(slot, waited))
    };
    if extent.as_ref().is_ok_and(must_wait) {
        state.requests.postponed_bios().push(bio);
        return Some(waited);
    }
    drop(state);
    match extent {
        Ok(extent) => submit(device, bio, &extent, Some(waited)),
        Err(error) => bio.end(Err(error)),
    }
    None
}
