// SPDX-License-Identifier: GPL-2.0

//! The fallback disk, as a store that leases extents of itself.
//!
//! A bio that is submitted from within `submit_bio` is held back until that returns, so all of the
//! disk's go through one thread.

use super::{Queue, Transport};
use crate::device::Device;
use crate::flights::{Chain, Flight};
use crate::state::{Port, State, LANES};
use crate::sys::backing::{Backing, REQUESTS};
use crate::sys::task::{self, Bell, Scope, MS};
use crate::sys::{self, page::PageRef, verbs::BATCH_PAGES};
use kernel::prelude::*;
use kernel::sync::{atomic::Relaxed, Arc};
use rmp_pager::{Kind, Lane, Micros, Order, StoreId};
use rmp_proto::abi::{self, FALLBACK_LABEL_BYTES};
use rmp_proto::control::{Load, HEARTBEAT_MS};
use rmp_proto::{Text, PAGE_SIZE};

/// Requests that writes and repair may have in flight. The rest are kept for faults.
const BULK_REQUESTS: usize = REQUESTS / 4;
/// What the disk's latency is taken to be until it is measured: that of a hard disk.
const ASSUMED_LATENCY: Micros = 8 * MS;

/// What other threads have of the disk: the bell of its own.
struct Waker(Arc<Bell>);

impl Transport for Waker {
    fn kind(&self, _port: &Port) -> abi::Transport {
        abi::Transport::Disk
    }

    fn queue(&self, _state: &State, _flight: &Flight) -> Queue {
        Queue::Direct
    }

    fn flush(&self, _device: &Device, _lane: Lane) {
        self.wake();
    }

    fn wake(&self) {
        self.0.ring();
    }
}

#[derive(Clone, Copy)]
struct Io {
    flights: Chain,
    began: Micros,
}

pub(crate) struct Fallback {
    id: StoreId,
    backing: Backing,
    slab_bytes: u64,
    /// The extent of each slab, and the extents that none has.
    extents: KVVec<Option<u32>>,
    free: KVVec<u32>,
    in_flight: KVVec<Option<Io>>,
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
            device.disk_bell.clone(),
        )?;
        let slab_bytes = u64::from(device.settings.slab_pages) * PAGE_SIZE as u64;
        let slab_ids = device.lock().pager.slab_ids();
        let count = (backing.bytes().saturating_sub(FALLBACK_LABEL_BYTES) / slab_bytes)
            .min(slab_ids.into()) as u32;
        let mut extents = (0..count).rev();
        let mut disk = Self {
            id: 0,
            backing,
            slab_bytes,
            extents: sys::array(slab_ids as usize, || Ok(None))?,
            free: sys::array(count as usize, || extents.next().ok_or(EINVAL))?,
            in_flight: sys::array(REQUESTS, || Ok(None))?,
            latency: ASSUMED_LATENCY,
        };
        (count > 0).then_some(()).ok_or(ENOSPC)?;
        let waker = Arc::new(Waker(device.disk_bell.clone()), GFP_KERNEL)?;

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
            let (rings, stopping) = (device.disk_bell.rings(), device.stopping.load(Relaxed));
            self.reap(device);
            let (now, mut state) = (task::now(), device.lock());
            if now >= next_report {
                next_report = now + Micros::from(HEARTBEAT_MS) * MS;
                state.pager.report(self.id, &self.load(), self.latency);
            }
            self.obey(&mut state);
            drop(state);
            LANES
                .into_iter()
                .for_each(|lane| device.pump(device.lock(), lane));
            if stopping && self.in_flight.iter().all(Option::is_none) {
                return;
            }
            while !stopping
                && LANES
                    .into_iter()
                    .any(|lane| self.submit(device, lane).is_some())
            {}
            device
                .disk_bell
                .wait(rings, Some(next_report.saturating_sub(task::now())));
        }
    }

    fn obey(&mut self, state: &mut State) {
        while let Some(order) = state.pager.poll_order(self.id) {
            match order {
                Order::Lease(slab) => {
                    let extent = self.free.pop();
                    self.extents[slab as usize] = extent;
                    state
                        .pager
                        .leased(self.id, slab, extent.is_some(), &self.load());
                }
                Order::Release(slab) => {
                    if let Some(extent) = self.extents[slab as usize].take() {
                        // It came from this array, so there is room.
                        let _ = self.free.push_within_capacity(extent);
                    }
                }
                Order::Keep { .. } | Order::Disconnect => {}
            }
        }
    }

    /// Starts one request, for as many consecutive frames as are waiting.
    fn submit(&mut self, device: &Device, lane: Lane) -> Option<()> {
        let allowed = if lane == Lane::Fault {
            REQUESTS
        } else {
            BULK_REQUESTS
        };
        let request = self.in_flight[..allowed]
            .iter()
            .rposition(Option::is_none)?;
        let mut state = device.lock();
        let (outbox, flights) = state.outbox(self.id, lane);
        let first = flights[outbox.direct.first()?];
        let (mut pages, mut len) = ([PageRef::NONE; BATCH_PAGES], 0);
        for (page, (_, next)) in pages.iter_mut().zip(flights.iter(outbox.direct)) {
            if (next.write, next.slab, next.row)
                != (first.write, first.slab, first.row + len as u32)
            {
                break;
            }
            (*page, len) = (next.page, len + 1);
        }
        let chain = outbox.direct.split_off(flights, len);
        let Some(extent) = self.extents[first.slab as usize] else {
            device.finish_direct(state, chain, false);
            return Some(());
        };
        drop(state);
        let offset = FALLBACK_LABEL_BYTES
            + u64::from(extent) * self.slab_bytes
            + u64::from(first.row) * PAGE_SIZE as u64;
        self.in_flight[request] = Some(Io {
            flights: chain,
            began: task::now(),
        });
        // SAFETY: The request was free. Only `reap` finishes the disk's flights, and `serve` goes on
        // until it has.
        unsafe {
            self.backing
                .submit(request, first.write, offset, &pages[..len])
        };
        Some(())
    }

    fn reap(&mut self, device: &Device) {
        for (request, slot) in self.in_flight.iter_mut().enumerate() {
            if let Some((io, succeeded)) =
                slot.and_then(|io| Some((io, self.backing.poll(request)?)))
            {
                *slot = None;
                self.latency = (7 * self.latency + task::now().saturating_sub(io.began)) / 8;
                device.finish_direct(device.lock(), io.flights, succeeded);
            }
        }
    }
}
