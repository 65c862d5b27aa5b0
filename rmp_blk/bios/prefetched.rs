// SPDX-License-Identifier: GPL-2.0

//! Serves a read in its own context, as far as its pages have been prefetched. It waits for no lock.

use crate::device::Device;
use crate::sys::block::{Bio, Extent, Op};
use crate::sys::{stack, task, task::CpuHold, trace};
use kernel::prelude::*;
use rmp_pager::SHARD_PAGES;

/// Gives the bio back unless that is all of it, and marks in the extent what has been filled.
#[inline]
pub(super) fn read(device: &Device, bio: Bio, extent: &mut Extent) -> Result<(), Bio> {
    let is_plain = extent.op == Op::Read && !extent.scan && extent.header.is_none();
    let is_short = (1..=SHARD_PAGES as u32).contains(&extent.pages);
    let mut slots = extent.first as u32..extent.first as u32 + extent.pages;
    match is_plain
        && is_short
        && slots.any(|slot| device.atlas.is_prefetched(slot))
        && !stack::is_deep()
    {
        true => serve(device, bio, extent),
        false => Err(bio),
    }
}

#[inline(never)]
fn serve(device: &Device, bio: Bio, extent: &mut Extent) -> Result<(), Bio> {
    // The cache's lines are of no use to others until they are given back.
    let _hold = CpuHold::new();
    let (first, began, mut buffers) = (extent.first as u32, task::now(), [None; SHARD_PAGES]);
    let buffers = &mut buffers[..SHARD_PAGES.min(extent.pages as usize)];
    let taken = device.atlas.take_prefetched(first, buffers);
    if taken == 0 {
        return Err(bio);
    }
    let are_copied = copy_out(device, &bio, first, buffers).is_some();
    extent.filled = if are_copied { taken } else { 0 };
    let is_whole = extent.filled.count_ones() == extent.pages;
    let took = is_whole.then(|| task::now().saturating_sub(began));
    device.atlas.give_back(first, buffers, are_copied, took);
    device.report_lookups();
    let Some(took) = took else {
        return Err(bio);
    };
    let trace = trace::Request::new(device.number, false, first, extent.pages);
    trace.submit();
    trace.complete(took, Ok(()));
    bio.end(Ok(()));
    Ok(())
}

/// A page fails to open if its slot has been written since its buffer was taken.
fn copy_out(device: &Device, bio: &Bio, first: u32, buffers: &[Option<u16>]) -> Option<()> {
    let mut pages = bio.pages();
    for (slot, &buffer) in (first..).zip(buffers) {
        let (own, Some(buffer)) = (pages.next()?, buffer) else {
            continue;
        };
        let page = device.buffers.get(usize::from(buffer))?;
        match &device.cipher {
            Some(cipher) => {
                let seal = device.atlas.expected(slot)?.seal;
                cipher.open(&own, page, slot, &seal).then_some(())?
            }
            None => own.copy_from(page),
        }
    }
    Some(())
}
