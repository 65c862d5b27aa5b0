// SPDX-License-Identifier: GPL-2.0

//! Serves a read in its own context, as far as its pages have been prefetched. It waits for no lock.

use crate::device::Device;
use crate::sys::block::{Bio, Extent, Op};
use crate::sys::{stack, task, task::CpuHold, trace};
use kernel::prelude::*;
use rmp_pager::SHARD_PAGES;

/// Gives the bio back unless that is all of it, and says in the extent how far it has come.
#[inline]
pub(super) fn read(device: &Device, bio: Bio, extent: &mut Extent) -> Result<(), Bio> {
    let is_plain = extent.op == Op::Read && !extent.scan && extent.header.is_none();
    let is_short = (1..=SHARD_PAGES as u32).contains(&extent.pages);
    match is_plain
        && is_short
        && device.atlas.is_prefetched(extent.first as u32)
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
    let (first, began, mut buffers) = (extent.first as u32, task::now(), [0; SHARD_PAGES]);
    let wanted = &mut buffers[..SHARD_PAGES.min(extent.pages as usize)];
    let count = device.atlas.take_prefetched(first, wanted);
    if count == 0 {
        return Err(bio);
    }
    let taken = &wanted[..count];
    let are_copied = copy_out(device, &bio, first, taken).is_some();
    extent.filled = if are_copied { count as u32 } else { 0 };
    if extent.filled < extent.pages {
        // Whatever reads the rest tells the pager.
        device.atlas.give_back(taken, are_copied, None);
        return Err(bio);
    }
    let took = task::now().saturating_sub(began);
    device.atlas.give_back(taken, true, Some(took));
    device.report_lookups();
    let trace = trace::Request::new(device.number, false, first, extent.pages);
    trace.submit();
    trace.complete(took, Ok(()));
    bio.end(Ok(()));
    Ok(())
}

/// A page fails to open if its slot has been written since its buffer was taken.
fn copy_out(device: &Device, bio: &Bio, first: u32, buffers: &[u16]) -> Option<()> {
    let mut pages = bio.pages();
    for (slot, &buffer) in (first..).zip(buffers) {
        let (own, page) = (pages.next()?, device.buffers.get(usize::from(buffer))?);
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
