// SPDX-License-Identifier: GPL-2.0

//! Completes a read in its own context, if all of its pages have been prefetched.

use crate::device::Device;
use crate::sys::block::{Bio, Extent, Op};
use crate::sys::{page::Page, stack, task, task::CpuHold, trace};
use kernel::prelude::*;
use rmp_pager::{Lane, Seal, SHARD_PAGES};

/// Gives back any other bio.
#[inline]
pub(super) fn read(device: &Device, bio: Bio, extent: &Extent) -> Result<(), Bio> {
    let is_plain = extent.op == Op::Read && !extent.scan && extent.header.is_none();
    let is_short = (1..=SHARD_PAGES as u32).contains(&extent.pages);
    match is_plain
        && is_short
        && device.atlas.is_prefetched(extent.first as u32)
        && !stack::is_deep()
    {
        true => copy_out(device, bio, extent),
        false => Err(bio),
    }
}

#[inline(never)]
fn copy_out(device: &Device, bio: Bio, extent: &Extent) -> Result<(), Bio> {
    // The cache's lines are of no use to others until they are given back.
    let _hold = CpuHold::new();
    let (first, began) = (extent.first as u32, task::now());
    let mut hits: [Option<(u16, Page, Seal)>; SHARD_PAGES] = Default::default();
    let (mut places, mut state) = (hits.iter_mut(), device.lock());
    let is_served = state.take_prefetched(first..first + extent.pages, |buffer, page, seal| {
        places
            .next()
            .into_iter()
            .for_each(|it| *it = Some((buffer, page.clone(), seal)));
    });
    drop(state);
    if !is_served {
        return Err(bio);
    }
    let trace = trace::Request::new(device.number, false, first, extent.pages);
    trace.submit();
    let mut pages = bio.pages();
    let result = (first..)
        .zip(hits.iter().flatten())
        .try_for_each(|(slot, (_, page, seal))| {
            let own = pages.next().ok_or(EINVAL)?;
            match &device.cipher {
                Some(cipher) => cipher.open(&own, page, slot, seal).then_some(()).ok_or(EIO),
                None => {
                    own.copy_from(page);
                    Ok(())
                }
            }
        });
    drop(pages);
    let took = task::now().saturating_sub(began);
    device.change(|state| {
        hits.iter()
            .flatten()
            .for_each(|hit| state.pager.copied(hit.0));
        state.requests.record(Lane::Fault, took);
    });
    trace.complete(took, result);
    bio.end(result);
    Ok(())
}
