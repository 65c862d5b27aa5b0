// SPDX-License-Identifier: GPL-2.0

//! A device with all that runs on its behalf, and the adding and removing of its donors.

use crate::areas::Areas;
use crate::device::Device;
use crate::donor::Donor;
use crate::sys::crypto::Secret;
use crate::sys::lock::{class, Mutex};
use crate::sys::task::{self, Scope, Thread, SECOND};
use crate::transport::disk::Fallback;
use crate::{blame, follow, refusal, sys};
use kernel::prelude::*;
use kernel::sync::{atomic::Relaxed, Arc};
use rmp_pager::StoreId;
use rmp_proto::abi::{
    AddServer, Cause, Create, MoveServer, Refusal, Removal, Transport, MAX_STORES,
};
use rmp_proto::Key;

struct Parts {
    device: Arc<Device>,
    /// By store.
    donors: KVVec<Option<Donor>>,
    threads: [Option<Thread>; 3],
}

impl Drop for Parts {
    fn drop(&mut self) {
        let device = &self.device;
        let mut state = device.lock();
        state.pager.abandon();
        device.hand_off(state);
        (self.donors.iter().flatten()).for_each(|donor| donor.link.stop());
        self.donors.fill_with(|| None);
        device.room_event.wait_for(None, || {
            let mut state = device.lock();
            state.requests.wanted = true;
            state.requests.are_all_ended().then_some(())
        });
        device.stopping.store(true, Relaxed);
        device.worker_event.signal();
        device.disk_event.signal();
        device.retry_event.signal();
    }
}

pub(crate) struct Managed {
    pub(crate) device: Arc<Device>,
    pub(crate) areas: Areas,
    /// `None` once it is destroyed.
    parts: Mutex<Option<Parts>>,
}

impl Managed {
    pub(crate) fn new(
        number: u32,
        request: &Create,
        no_memory: Refusal,
    ) -> Result<Arc<Self>, Refusal> {
        // Swapping to another device from below these frames could overflow the stack.
        let _scope = Scope::no_io();
        let device = Device::new(number, request).map_err(|_| no_memory)?;
        let managed = Self {
            device: device.clone(),
            areas: Areas::new().map_err(|_| no_memory)?,
            parts: Mutex::new(None, class!(c"rmp_parts")).map_err(|_| no_memory)?,
        };
        let managed = Arc::new(managed, GFP_KERNEL).map_err(|_| no_memory)?;
        let mut parts = Parts {
            device: device.clone(),
            donors: sys::array(MAX_STORES, || Ok(None)).map_err(|_| no_memory)?,
            threads: Default::default(),
        };
        let mut disk = None;
        if !request.fallback.raw().is_empty() {
            let fallback =
                Fallback::open(&device, &request.fallback).map_err(blame(Cause::BadFallback))?;
            disk = Some(fallback.id);
            let fallback = Mutex::new(fallback, class!(c"rmp_fallback")).map_err(|_| no_memory)?;
            let device = device.clone();
            let thread = Thread::start(format_args!("rmp{number}-disk"), move || {
                fallback.lock().serve(&device)
            });
            parts.threads[0] = Some(thread.map_err(|_| no_memory)?);
        }
        let worker = device.clone();
        let thread = Thread::start(format_args!("rmp{number}"), move || worker.work());
        parts.threads[1] = Some(thread.map_err(|_| no_memory)?);
        let retrier = device.clone();
        let thread = Thread::start(format_args!("rmp{number}-retry"), move || {
            retrier.retry_reads()
        });
        parts.threads[2] = Some(thread.map_err(|_| no_memory)?);
        // So that the first status has it. One that hangs is found out like any other.
        let is_settled =
            || (!disk.is_some_and(|id| device.lock().pager.is_proving(id))).then_some(());
        device
            .disk_event
            .wait_for(Some(task::now() + SECOND), is_settled);
        managed.areas.add_first(&device).map_err(|_| no_memory)?;
        *managed.parts.lock() = Some(parts);
        Ok(managed)
    }

    /// Has it refuse openers from now on, unless it has one.
    pub(crate) fn close(&self) -> Result<(), Refusal> {
        let mut state = self.device.lock();
        if state.closing {
            return Err(refusal(Cause::NoSuchDevice, self.device.number));
        }
        if state.openers > 0 {
            return Err(refusal(Cause::InUse, self.device.number));
        }
        state.closing = true;
        state.rekey.event.signal();
        Ok(())
    }

    /// Takes apart a device that is closed.
    pub(crate) fn destroy(&self) {
        let parts = self.parts.lock().take();
        drop(parts);
        self.areas.remove_all();
    }

    fn with_donor<T>(
        &self,
        id: StoreId,
        act: impl FnOnce(&mut Option<Donor>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut parts = self.parts.lock();
        let parts = (*parts).as_mut().ok_or(self.gone())?;
        let place = parts.donors.get_mut(usize::from(id));
        act(place.ok_or(refusal(Cause::NoSuchStore, id))?)
    }

    fn gone(&self) -> Refusal {
        refusal(Cause::NoSuchDevice, self.device.number)
    }

    pub(crate) fn add_server(&self, server: &AddServer) -> Result<StoreId, Refusal> {
        if server.transport == Transport::Disk {
            return Err(refusal(Cause::BadSetting, 0u8));
        }
        if self.device.lock().closing {
            return Err(self.gone());
        }
        // The donors are not locked while this waits, as a forced removal must always get through.
        let donor = Donor::connect(&self.device, server)?;
        let id = donor.link.id;
        self.with_donor(id, |place| {
            *place = Some(donor);
            let mut state = self.device.lock();
            state.pager.drain_store(id, false);
            self.device.hand_off(state);
            Ok(id)
        })
    }

    pub(crate) fn move_server(&self, call: &MoveServer) -> Result<(), Refusal> {
        let link = self.with_donor(call.store, |place| {
            let donor = place.as_ref();
            Ok((donor.ok_or(refusal(Cause::NoSuchStore, call.store))?.link).clone())
        })?;
        follow::offer(&link, call)
    }

    pub(crate) fn remove_server(&self, id: StoreId, step: Removal) -> Result<(), Refusal> {
        let removed = self.with_donor(id, |place| {
            if place.is_none() {
                return Err(refusal(Cause::NoSuchStore, id));
            }
            let mut state = self.device.lock();
            if step == Removal::IfEmpty && !state.pager.store_is_empty(id) {
                return Err(refusal(Cause::InUse, id));
            }
            state.pager.drain_store(id, step != Removal::Cancel);
            self.device.hand_off(state);
            Ok(place.take_if(|_| matches!(step, Removal::IfEmpty | Removal::Force)))
        })?;
        if let Some(donor) = removed {
            log!(self.device, "donor {} is removed", donor.link.route().label);
        }
        Ok(())
    }

    /// Changes the key, and waits while each session moves to it.
    pub(crate) fn set_key(&self, key: &Key) {
        *self.device.key.lock() = Secret::new(*key);
        let mut state = self.device.lock();
        state.rekey.start();
        let event = state.rekey.event.clone();
        drop(state);
        // That goes on without a caller that is killed.
        let _ = event.wait_killably(None, || {
            let state = self.device.lock();
            (state.rekey.is_done() || state.closing).then_some(())
        });
    }
}
