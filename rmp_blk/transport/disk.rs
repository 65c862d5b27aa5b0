// SPDX-License-Identifier: GPL-2.0

//! The fallback disk, as a store that leases extents of itself.
//!
//! A request that hangs cannot be called back, so the disk is only ever given pages of its own. Its
//! thread alone copies them, and never waits for it. When the disk is late, its flights are
//! interrupted, and it starts a new epoch once the old requests have ended.

use super::{finish_direct, Transport};
use crate::limits::{
    DISK_BULK_REQUESTS, DISK_FAULT_PAGES, DISK_LATENCY, DISK_ORDERS_IN_TURN, DISK_PAGES,
};
use crate::sys::backing::{Backing, REQUESTS};
use crate::sys::{self, page::OwnedPage, task, task::Scope, verbs::BATCH_PAGES};
use crate::{device::Device, dispatch, stores::Store};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{limits::HEARTBEAT, Chain, Flight, LANES};
use rmp_pager::{Kind, Lane, Micros, Order, SlabId, StoreId};
use rmp_proto::control::{Load, KEEP_SPAN};
use rmp_proto::data::{SCRATCH_PAGES, SCRATCH_SLAB};
use rmp_proto::{abi::FALLBACK_LABEL_BYTES, Text, PAGE_SIZE};

/// Probes write zeros where the label has them.
const SCRATCH_OFFSET: u64 = FALLBACK_LABEL_BYTES - SCRATCH_PAGES as u64 * PAGE_SIZE as u64;

/// Other threads leave everything to the disk's.
struct Waker;

impl Transport for Waker {
    fn flush(&self, device: &Device, _lane: Lane) -> bool {
        device.events.disk.signal();
        false
    }
}

#[derive(Clone, Copy)]
struct Io {
    /// `None` once they have been interrupted.
    flights: Option<Chain>,
}

pub(crate) struct Fallback {
    id: StoreId,
    connected: bool,
    backing: Backing,
    slab_bytes: u64,
    /// The extent of each slab, and the extents that none has.
    extents: KVVec<Option<u32>>,
    free: KVVec<u32>,
    in_flight: KVVec<Option<Io>>,
    free_pages: KVVec<OwnedPage>,
    latency: Micros,
}

impl Fallback {
    pub(crate) fn open(device: &Device, path: &Text<256>) -> Result<Self> {
        let mut bytes = [0; 257];
        bytes
            .iter_mut()
            .zip(path.raw())
            .for_each(|(byte, &from)| *byte = from);
        let backing = Backing::open(
            core::ffi::CStr::from_bytes_until_nul(&bytes).map_err(|_| EINVAL)?,
            device.events.disk.clone(),
        )?;
        let slab_bytes = u64::from(device.settings.slab_pages) * PAGE_SIZE as u64;
        let slab_ids = device.lock().pager.slab_ids();
        let count = (backing.bytes().saturating_sub(FALLBACK_LABEL_BYTES) / slab_bytes)
            .min(slab_ids.into()) as u32;
        let mut extents = (0..count).rev();
        let mut disk = Self {
            id: 0,
            connected: true,
            backing,
            slab_bytes,
            extents: sys::array(slab_ids as usize, || Ok(None))?,
            free: sys::array(count as usize, || extents.next().ok_or(EINVAL))?,
            in_flight: sys::array(REQUESTS, || Ok(None))?,
            free_pages: sys::array(DISK_PAGES, OwnedPage::new)?,
            latency: DISK_LATENCY,
        };
        if count == 0 {
            return Err(ENOSPC);
        }
        let waker = Arc::new(Waker, GFP_KERNEL)?;
        let store = Store::new(waker, &device.events.disk, None)?;

        let mut state = device.lock();
        disk.id = state.pager.add_store(Kind::Disk).ok_or(ENOSPC)?;
        state.stores.replace(disk.id, Some(store));
        state.stores.name_disk(path.raw());
        state.links.transfers_mut().add_disk(disk.id);
        state.pager.store_up(disk.id, u64::MAX, false, &disk.load());
        Ok(disk)
    }

    pub(crate) fn id(&self) -> StoreId {
        self.id
    }

    fn load(&self) -> Load {
        Load {
            offer_bytes: self.free.len() as u64 * self.slab_bytes,
            ..Load::default()
        }
    }

    /// The body of the disk's thread. It returns only once no request is in flight.
    pub(crate) fn serve(&mut self, device: &Device) {
        let _scope = Scope::no_reclaim();
        let (event, mut next_report) = (&device.events.disk, 0);
        loop {
            let (seen, stopping) = (event.count(), device.is_stopping());
            self.reap(device);
            let (now, mut state) = (task::now(), device.lock());
            if now >= next_report {
                next_report = now + HEARTBEAT;
                state.pager.report(self.id, &self.load(), self.latency);
            }
            if !self.connected && self.is_idle() {
                self.connected = true;
                state.pager.store_up(self.id, u64::MAX, true, &self.load());
            }
            drop(state);
            self.obey(device);
            dispatch::run_both(device);
            if stopping && self.is_idle() {
                return;
            }
            while !stopping && LANES.iter().any(|&it| self.submit(device, it).is_some()) {}
            event.wait(seen, Some(next_report.saturating_sub(task::now())));
        }
    }

    fn is_idle(&self) -> bool {
        self.in_flight.iter().all(Option::is_none)
    }

    fn obey(&mut self, device: &Device) {
        let mut state = device.lock();
        for _ in 0..DISK_ORDERS_IN_TURN {
            match state.pager.poll_order(self.id) {
                None => return,
                Some(Order::Lease(slab)) => {
                    let extent = self.extents[slab as usize].or_else(|| self.free.pop());
                    self.extents[slab as usize] = extent;
                    (state.pager).leased(self.id, slab, extent.is_some(), &self.load());
                }
                Some(Order::Release(slab)) => self.release(slab),
                Some(Order::Keep { first, bits }) => (0..KEEP_SPAN)
                    .filter(|offset| bits[*offset as usize / 8] & (1 << (offset % 8)) == 0)
                    .for_each(|offset| self.release(first + offset)),
                Some(Order::Disconnect) => {
                    self.connected = false;
                    self.in_flight
                        .iter_mut()
                        .flatten()
                        .for_each(|io| io.flights = None);
                    state.pager.store_down(self.id);
                    state.trace_stores(device.number);
                    let (pager, links) = state.split();
                    let finish = |ticket, outcome| pager.finish(ticket, outcome);
                    links.transfers_mut().interrupt(self.id, true, finish);
                }
                Some(Order::DropQueuePairs) => {}
            }
        }
        device.events.disk.signal();
    }

    fn release(&mut self, slab: u32) {
        if let Some(extent) = self.extents.get_mut(slab as usize).and_then(Option::take) {
            // It came from this array, so there is room.
            let _ = self.free.push_within_capacity(extent);
        }
    }

    fn offset_of(&self, slab: SlabId, row: u32) -> Option<u64> {
        let start = match slab {
            SCRATCH_SLAB => SCRATCH_OFFSET,
            _ => FALLBACK_LABEL_BYTES + u64::from(self.extents[slab as usize]?) * self.slab_bytes,
        };
        Some(start + u64::from(row) * PAGE_SIZE as u64)
    }

    /// Starts one request, for as many consecutive frames as are waiting.
    fn submit(&mut self, device: &Device, lane: Lane) -> Option<()> {
        let (allowed, kept) = match lane {
            Lane::Fault => (REQUESTS, 0),
            Lane::Bulk => (DISK_BULK_REQUESTS, DISK_FAULT_PAGES),
        };
        let request = self.in_flight[..allowed]
            .iter()
            .rposition(Option::is_none)?;
        self.free_pages.len().checked_sub(kept + BATCH_PAGES)?;
        let mut state = device.lock();
        let transfers = state.links.transfers_mut();
        let chain = transfers.take_run(self.id, lane, BATCH_PAGES, task::now())?;
        let (
            _,
            &Flight {
                write, slab, row, ..
            },
        ) = transfers.iter(chain).next()?;
        let Some(offset) = self.offset_of(slab, row) else {
            finish_direct(device, state, chain, false, |_, _| {});
            return Some(());
        };
        let mut theirs = [const { None }; BATCH_PAGES];
        transfers.take_pages(chain, true, &mut theirs);
        drop(state);
        let pages = self.backing.pages(request)?;
        for page in &mut theirs[..chain.len()] {
            let own = self.free_pages.pop()?;
            match page.take() {
                None => {}
                Some(_) if slab == SCRATCH_SLAB => own.zero(),
                Some(page) => own.copy_from(&page),
            }
            // It has room for a batch.
            let _ = pages.push_within_capacity(own);
        }
        self.in_flight[request] = Some(Io {
            flights: Some(chain),
        });
        self.backing.submit(request, write, offset);
        Some(())
    }

    fn reap(&mut self, device: &Device) {
        for request in 0..REQUESTS {
            let (Some(io), Some(succeeded)) = (self.in_flight[request], self.backing.poll(request))
            else {
                continue;
            };
            self.in_flight[request] = None;
            if let Some(chain) = io.flights {
                self.finish(device, request, chain, succeeded);
            }
            while let Some(page) = self.backing.pages(request).and_then(|pages| pages.pop()) {
                // It came from this array, so there is room.
                let _ = self.free_pages.push_within_capacity(page);
            }
        }
    }

    fn finish(&mut self, device: &Device, request: usize, chain: Chain, succeeded: bool) {
        let mut state = device.lock();
        let (pager, links) = state.split();
        if let Some(took) = links.transfers().stop_clock(pager, chain, task::now()) {
            self.latency = (7 * self.latency + Micros::from(took)) / 8;
        }
        let own = self.backing.pages(request).map_or(&[][..], |pages| pages);
        finish_direct(device, state, chain, succeeded, |index, page| {
            own.get(index).into_iter().for_each(|it| page.copy_from(it))
        });
    }
}
