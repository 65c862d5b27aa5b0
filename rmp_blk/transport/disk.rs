// SPDX-License-Identifier: GPL-2.0

//! The fallback disk, as a store that leases extents of itself.
//!
//! A request that hangs cannot be called back, so the disk is only ever given pages of its own. Its
//! thread alone copies them, and never waits for it. When the disk is late, its flights are
//! interrupted, and it starts a new epoch once the old requests have ended.

use super::{Queue, Transport};
use crate::device::Device;
use crate::flights::{Chain, Flight};
use crate::state::{Port, State, LANES};
use crate::sys::backing::{Backing, REQUESTS};
use crate::sys::task::{self, Event, Scope, MS};
use crate::sys::{self, page::OwnedPage, page::Page, verbs::BATCH_PAGES};
use kernel::prelude::*;
use kernel::sync::{atomic::Relaxed, Arc};
use rmp_pager::{Kind, Lane, Micros, Order, StoreId};
use rmp_proto::abi::{self, FALLBACK_LABEL_BYTES};
use rmp_proto::control::{Load, HEARTBEAT_MS, KEEP_SPAN};
use rmp_proto::data::{SCRATCH_PAGES, SCRATCH_SLAB};
use rmp_proto::{Text, PAGE_SIZE};

/// Pages that the disk may have at once.
const PAGES: usize = 384;
pub(crate) const BUFFER_BYTES: u64 = (PAGES * PAGE_SIZE) as u64;
/// Requests that writes and repair may have in flight, and pages that they must leave for faults.
const BULK_REQUESTS: usize = REQUESTS / 4;
const FAULTS_PAGES: usize = PAGES / 3;
/// Probes write zeros where the label has them.
const SCRATCH_OFFSET: u64 = FALLBACK_LABEL_BYTES - SCRATCH_PAGES as u64 * PAGE_SIZE as u64;
/// Orders that are obeyed under one hold of the lock.
const ORDERS_IN_TURN: usize = 16;
/// What the disk's latency is taken to be until it is measured: that of a hard disk.
const ASSUMED_LATENCY: Micros = 8 * MS;

/// What other threads have of the disk: the event of its own, and a page that stands for its probes'.
struct Waker(Arc<Event>, OwnedPage);

impl Transport for Waker {
    fn kind(&self, _port: &Port) -> abi::Transport {
        abi::Transport::Disk
    }

    fn queue(&self, _state: &State, _flight: &Flight) -> Queue {
        Queue::Direct
    }

    fn flush(&self, _device: &Device, _lane: Lane) -> bool {
        self.wake();
        false
    }

    fn scratch(&self, _lane: Lane) -> &Page {
        &self.1
    }

    fn wake(&self) {
        self.0.signal();
    }
}

#[derive(Clone, Copy)]
struct Io {
    /// `None` once they have been interrupted.
    flights: Option<Chain>,
}

pub(crate) struct Fallback {
    pub(crate) id: StoreId,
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
            device.disk_event.clone(),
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
            free_pages: sys::array(PAGES, OwnedPage::new)?,
            latency: ASSUMED_LATENCY,
        };
        (count > 0).then_some(()).ok_or(ENOSPC)?;
        let waker = Arc::new(
            Waker(device.disk_event.clone(), OwnedPage::new()?),
            GFP_KERNEL,
        )?;

        let mut state = device.lock();
        disk.id = state.pager.add_store(Kind::Disk).ok_or(ENOSPC)?;
        let port = state.port(disk.id);
        port.transport = Some(waker);
        port.up = true;
        port.status.label = core::str::from_utf8(path.raw())
            .ok()
            .and_then(Text::new)
            .unwrap_or_default();
        port.status.wanted_transport = abi::Transport::Disk;
        state.pager.store_up(disk.id, u64::MAX, false, &disk.load());
        Ok(disk)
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
        let mut next_report = 0;
        loop {
            let (seen, stopping) = (device.disk_event.count(), device.stopping.load(Relaxed));
            self.reap(device);
            let (now, mut state) = (task::now(), device.lock());
            if now >= next_report {
                next_report = now + Micros::from(HEARTBEAT_MS) * MS;
                state.pager.report(self.id, &self.load(), self.latency);
            }
            if !self.connected && self.is_idle() {
                self.connected = true;
                state.pager.store_up(self.id, u64::MAX, true, &self.load());
            }
            drop(state);
            self.obey(device);
            LANES
                .into_iter()
                .for_each(|lane| device.pump(device.lock(), lane));
            if stopping && self.is_idle() {
                return;
            }
            while !stopping
                && LANES
                    .into_iter()
                    .any(|lane| self.submit(device, lane).is_some())
            {}
            device
                .disk_event
                .wait(seen, Some(next_report.saturating_sub(task::now())));
        }
    }

    fn is_idle(&self) -> bool {
        self.in_flight.iter().all(Option::is_none)
    }

    fn obey(&mut self, device: &Device) {
        let mut state = device.lock();
        for _ in 0..ORDERS_IN_TURN {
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
                    state.interrupt(self.id, true);
                }
                Some(Order::DropQueuePairs) => {}
            }
        }
        device.disk_event.signal();
    }

    fn release(&mut self, slab: u32) {
        if let Some(extent) = self.extents.get_mut(slab as usize).and_then(Option::take) {
            // It came from this array, so there is room.
            let _ = self.free.push_within_capacity(extent);
        }
    }

    fn offset_of(&self, flight: &Flight) -> Option<u64> {
        let slab = match flight.slab {
            SCRATCH_SLAB => SCRATCH_OFFSET,
            slab => {
                FALLBACK_LABEL_BYTES + u64::from(self.extents[slab as usize]?) * self.slab_bytes
            }
        };
        Some(slab + u64::from(flight.row) * PAGE_SIZE as u64)
    }

    /// Starts one request, for as many consecutive frames as are waiting.
    fn submit(&mut self, device: &Device, lane: Lane) -> Option<()> {
        let (allowed, kept) = match lane {
            Lane::Fault => (REQUESTS, 0),
            Lane::Bulk => (BULK_REQUESTS, FAULTS_PAGES),
        };
        let request = self.in_flight[..allowed]
            .iter()
            .rposition(Option::is_none)?;
        self.free_pages.len().checked_sub(kept + BATCH_PAGES)?;
        let mut state = device.lock();
        let (outbox, flights) = state.outbox(self.id, lane);
        let leader = outbox.direct.first()?;
        let first = flights[leader];
        let follows = |&((_, next), row): &((_, &Flight), u32)| {
            (next.write, next.slab, next.row) == (first.write, first.slab, row)
        };
        let waiting = flights.iter(outbox.direct).take(BATCH_PAGES);
        let len = waiting.zip(first.row..).take_while(follows).count();
        let chain = outbox.direct.split_off(flights, len);
        let Some(offset) = self.offset_of(&first) else {
            device.finish_direct(state, chain, false);
            return Some(());
        };
        state.start_clock(leader);
        let mut theirs = [const { None }; BATCH_PAGES];
        for (place, page) in theirs
            .iter_mut()
            .zip(state.pages_of(chain))
            .filter(|_| first.write)
        {
            *place = Some(page.clone());
        }
        drop(state);
        let pages = self.backing.pages(request)?;
        for page in &mut theirs[..len] {
            let own = self.free_pages.pop()?;
            match page.take() {
                None => {}
                Some(_) if first.slab == SCRATCH_SLAB => own.zero(),
                Some(page) => own.copy_from(&page),
            }
            // It has room for a batch.
            let _ = pages.push_within_capacity(own);
        }
        self.in_flight[request] = Some(Io {
            flights: Some(chain),
        });
        self.backing.submit(request, first.write, offset);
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
        let mut reads = [const { None }; BATCH_PAGES];
        let mut state = device.lock();
        if let Some(took) = state.stop_clock(chain) {
            self.latency = (7 * self.latency + Micros::from(took)) / 8;
        }
        for (read, (_, flight)) in reads.iter_mut().zip(state.flights.iter(chain)) {
            if succeeded && !flight.write {
                *read = state.page_of(flight).cloned();
            }
        }
        drop(state);
        if let Some(own) = self.backing.pages(request) {
            for (into, from) in reads.iter_mut().map_while(Option::take).zip(own.iter()) {
                into.copy_from(from);
            }
        }
        device.finish_direct(device.lock(), chain, succeeded);
    }
}
