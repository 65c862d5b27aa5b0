// SPDX-License-Identifier: GPL-2.0

//! Gives a bio to the pager, as reads or writes of single pages.

use super::pool::{Request, RequestPage, Requests};
use crate::limits::{PAGES_IN_BATCH, PAGES_IN_BURST};
use crate::sys::block::{Bio, Extent, Op, Pages};
use crate::{device::Device, dispatch, sys::page::Page};
use kernel::prelude::*;
use rmp_link::Carrier;
use rmp_pager::{Lane, Micros, Seal};

struct Submission<'a> {
    device: &'a Device,
    lane: Lane,
    pages: Pages,
    next_slot: u32,
    left: u32,
    /// As in the extent, from the next slot on.
    filled: u8,
    /// The prefetcher has heard of it.
    is_known: bool,
    bounce: bool,
    scan: bool,
    request: u16,
    /// How long it has taken already, if it was postponed.
    waited: Micros,
}

#[inline(never)]
pub(crate) fn submit(device: &Device, bio: Bio, extent: &Extent, waited: Option<Micros>) {
    let lane = match extent.op {
        Op::Read => Lane::Fault,
        _ => Lane::Bulk,
    };
    let pages = bio.pages();
    let request = begin(device, lane, bio, extent, waited);
    let mut submission = Submission {
        device,
        lane,
        pages,
        next_slot: extent.first as u32,
        left: extent.pages - extent.filled.count_ones(),
        filled: extent.filled,
        is_known: waited.is_some() || extent.filled != 0,
        bounce: extent.user_pages || (lane == Lane::Bulk && device.cipher.is_some()),
        scan: extent.scan,
        request,
        waited: waited.unwrap_or(0),
    };
    let mut result = (extent.header.as_ref()).map_or(Ok(()), |it| submission.copy_header(it));
    let mut dispatched_at = submission.left;
    while submission.left > 0 && result.is_ok() {
        if dispatched_at - submission.left >= PAGES_IN_BURST {
            dispatched_at = submission.left;
            dispatch::run_or_hand_off(device, device.lock(), lane);
        }
        // Most faults are of one page, and should not pay for clearing a whole batch.
        result = match submission.left {
            1 => submission.submit_batch::<1>(),
            _ => submission.submit_batch::<PAGES_IN_BATCH>(),
        };
    }
    drop(submission);
    let mut state = device.lock();
    let ended = state.requests.release(lane, request, result);
    if state.requests.is_free(lane, request) {
        device.events.room.signal();
    }
    dispatch::run_or_hand_off(device, state, lane);
    if let Some((bio, result)) = ended {
        bio.end(result);
    }
}

// Out of line, so that its copy of the request is not on the stack under the cipher.
#[inline(never)]
fn begin(device: &Device, lane: Lane, bio: Bio, extent: &Extent, waited: Option<Micros>) -> u16 {
    // A stream's trend shows only if its reads are seen in order.
    if lane == Lane::Fault {
        device.take_lookups();
    }
    let mut request = Some(Request::new(device.number, bio, extent, waited));
    wait_for_room(device, lane, |all| all.begin(lane, &mut request))
}

/// Waits until `take` gets something. Whatever is queued is sent meanwhile.
fn wait_for_room<T>(
    device: &Device,
    lane: Lane,
    mut take: impl FnMut(&mut Requests) -> Option<T>,
) -> T {
    loop {
        let mut state = device.lock();
        if let Some(taken) = take(&mut state.requests) {
            return taken;
        }
        state.requests.want_room();
        let seen = device.events.room.count();
        dispatch::run_or_hand_off(device, state, lane);
        device.events.room.wait(seen, None);
    }
}

impl Submission<'_> {
    /// Serves the first page of a bio that starts with its disk's header.
    fn copy_header(&mut self, header: &Page) -> Result {
        let own = self.pages.next().ok_or(EINVAL)?;
        // The lock guards the header.
        let _state = self.device.lock();
        match self.lane {
            Lane::Fault => own.copy_from(header),
            Lane::Bulk => header.copy_from(&own),
        }
        Ok(())
    }

    // Out of line, like `start`, so that its array is not on the stack under the last send.
    #[inline(never)]
    fn submit_batch<const MOST: usize>(&mut self) -> Result {
        let mut batch = [const { None }; MOST];
        let mut pages = &mut batch[..MOST.min(self.left as usize)];
        for page in pages.iter_mut() {
            while self.filled & 1 != 0 {
                self.next_page()?;
            }
            let (own, slot) = self.next_page()?;
            *page = Some(RequestPage::new(own, slot, self.request));
            self.left -= 1;
        }
        while !pages.is_empty() {
            let count = self.reserve(pages);
            let (reserved, rest) = pages.split_at_mut(count);
            self.start::<MOST>(reserved);
            pages = rest;
        }
        Ok(())
    }

    #[inline(always)]
    fn next_page(&mut self) -> Result<(Page, u32)> {
        let slot = self.next_slot;
        (self.next_slot, self.filled) = (slot + 1, self.filled >> 1);
        Ok((self.pages.next().ok_or(EINVAL)?, slot))
    }

    #[inline(never)]
    fn reserve(&self, pages: &mut [Option<RequestPage>]) -> usize {
        let reserve = |all: &mut Requests| all.reserve(self.lane, pages, self.bounce);
        wait_for_room(self.device, self.lane, reserve)
    }

    /// Gives the pager pages for which room is reserved, so it is never busy.
    #[inline(never)]
    fn start<const MOST: usize>(&self, pages: &mut [Option<RequestPage>]) {
        let mut prepared = [(0, Seal::default()); MOST];
        if self.lane == Lane::Bulk {
            for (page, (checksum, seal)) in pages.iter().flatten().zip(&mut prepared) {
                *seal = page.prepare(self.device.cipher.as_ref());
                *checksum = self.device.checksum(page.data());
            }
        }
        let mut state = self.device.lock();
        for (page, (checksum, seal)) in pages.iter_mut().filter_map(Option::take).zip(&prepared) {
            let slot = page.slot();
            let Some(id) = state.requests.put_page(self.lane, page) else {
                continue;
            };
            let _ = match self.lane {
                Lane::Fault if self.scan => state.pager.try_read(slot, id),
                Lane::Fault if self.is_known => state.pager.resume(slot, id, self.waited),
                Lane::Fault => state.pager.read(slot, id),
                Lane::Bulk => state.pager.write(slot, id, *checksum, seal),
            };
        }
    }
}
