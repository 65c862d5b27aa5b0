// SPDX-License-Identifier: GPL-2.0

//! A device with all that runs on its behalf, and the adding and removing of its donors.

use super::{areas::Areas, donor, donor::Donor};
use crate::limits::{DISK_START, MOST_SHARDS};
use crate::sys::lock::{class, Mutex};
use crate::sys::task::{self, Scope, Thread};
use crate::sys::{self, alarm::Alarm, crypto::Restores};
use crate::{bios, blame, device::Device, shards, transport::disk::Fallback, worker};
use kernel::{prelude::*, sync::Arc};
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
    shard_threads: [Option<Thread>; MOST_SHARDS as usize],
}

impl Parts {
    fn start(device: &Arc<Device>, fallback: Option<Fallback>) -> Result<Self> {
        let (number, restores) = (device.number, Restores::new()?);
        let mut parts = Self {
            device: device.clone(),
            donors: sys::array(MAX_STORES, || Ok(None))?,
            threads: Default::default(),
            shard_threads: Default::default(),
        };
        let alarm = Alarm::new(device.clone())?;
        device.lock().alarm = Some(alarm);
        shards::start_alarms(device)?;
        for (index, thread) in (0..device.shards.len()).zip(&mut parts.shard_threads) {
            let device = device.clone();
            let body = move || shards::serve(&device, index);
            *thread = Some(Thread::start(
                format_args!("rmp{number}-shard{index}"),
                body,
            )?);
        }
        let [for_disk, for_work, for_retries] = [device; 3].map(Arc::clone);
        let body = move || worker::run(&for_work, &restores);
        parts.threads[0] = Some(Thread::start(format_args!("rmp{number}"), body)?);
        let body = move || bios::retry_reads(&for_retries);
        parts.threads[1] = Some(Thread::start(format_args!("rmp{number}-retry"), body)?);
        if let Some(fallback) = fallback {
            let id = fallback.id();
            let fallback = Mutex::new(fallback, class!(c"rmp_fallback"))?;
            let body = move || fallback.lock().serve(&for_disk);
            parts.threads[2] = Some(Thread::start(format_args!("rmp{number}-disk"), body)?);
            // So that the first status has it. One that hangs is found out like any other.
            let is_settled = || (!device.lock().pager.is_proving(id)).then_some(());
            (device.events.disk).wait_for(Some(task::now() + DISK_START), is_settled);
        }
        Ok(parts)
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        let device = &self.device;
        device.change(|state| state.pager.abandon());
        (self.donors.iter().flatten()).for_each(|donor| donor.link().stop());
        self.donors.fill_with(|| None);
        device.events.room.wait_for(None, || {
            let mut state = device.lock();
            state.requests.want_room();
            state.requests.are_all_ended().then_some(())
        });
        // Its callback takes the lock.
        let alarm = device.lock().alarm.take();
        drop(alarm);
        shards::stop_alarms(device);
        device.stop();
    }
}

pub(super) struct Managed {
    device: Arc<Device>,
    areas: Areas,
    /// `None` once it is destroyed.
    parts: Mutex<Option<Parts>>,
}

impl Managed {
    pub(super) fn new(
        number: u32,
        call: &Create,
        no_memory: Refusal,
    ) -> Result<Arc<Self>, Refusal> {
        // Swapping to another device from below these frames could overflow the stack.
        let _scope = Scope::no_io();
        let device = Device::new(number, call).map_err(|_| no_memory)?;
        let has_disk = !call.fallback.raw().is_empty();
        let fallback = has_disk.then(|| Fallback::open(&device, &call.fallback));
        let fallback = fallback.transpose().map_err(blame(Cause::BadFallback))?;
        Self::start(device, fallback).map_err(|_| no_memory)
    }

    #[inline(never)]
    fn start(device: Arc<Device>, fallback: Option<Fallback>) -> Result<Arc<Self>> {
        let parts = Parts::start(&device, fallback)?;
        let managed = Self {
            device,
            areas: Areas::new()?,
            parts: Mutex::new(Some(parts), class!(c"rmp_parts"))?,
        };
        let managed = Arc::new(managed, GFP_KERNEL)?;
        managed.areas.add_first(&managed.device)?;
        Ok(managed)
    }

    pub(super) fn device(&self) -> &Device {
        &self.device
    }

    pub(super) fn split_area(&self, kept: u64) -> Result<u32, Refusal> {
        self.areas.split(&self.device, kept)
    }

    /// Has it refuse openers from now on, unless it has one.
    pub(super) fn close(&self) -> Result<(), Refusal> {
        let mut state = self.device.lock();
        if state.openers.ok_or(self.gone())? > 0 {
            return Err(Cause::InUse.with(self.device.number));
        }
        state.openers = None;
        self.device.events.rekey.signal();
        Ok(())
    }

    /// Takes apart a device that is closed.
    pub(super) fn destroy(&self) {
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
        act(place.ok_or(Cause::NoSuchStore.with(id))?)
    }

    fn gone(&self) -> Refusal {
        Cause::NoSuchDevice.with(self.device.number)
    }

    pub(super) fn add_donor(&self, call: &AddServer) -> Result<StoreId, Refusal> {
        if call.transport == Transport::Disk {
            return Err(Cause::BadSetting.into());
        }
        if self.device.lock().openers.is_none() {
            return Err(self.gone());
        }
        // The donors are not locked while this waits, as a forced removal must always get through.
        let donor = Donor::connect(&self.device, call)?;
        let id = donor.link().id;
        self.with_donor(id, |place| {
            *place = Some(donor);
            (self.device).change(|state| state.pager.drain_store(id, false));
            Ok(id)
        })
    }

    pub(super) fn move_donor(&self, call: &MoveServer) -> Result<(), Refusal> {
        let link = self.with_donor(call.store, |place| {
            let donor = place.as_ref().ok_or(Cause::NoSuchStore.with(call.store))?;
            Ok(donor.link().clone())
        })?;
        donor::follow(&self.device, &link, call)
    }

    pub(super) fn remove_donor(&self, id: StoreId, step: Removal) -> Result<(), Refusal> {
        let removed = self.with_donor(id, |place| {
            if place.is_none() {
                return Err(Cause::NoSuchStore.with(id));
            }
            let mut state = self.device.lock();
            if step == Removal::IfEmpty && !state.pager.store_is_empty(id) {
                return Err(Cause::InUse.with(id));
            }
            state.pager.drain_store(id, step != Removal::Cancel);
            self.device.hand_off(state);
            Ok(place.take_if(|_| matches!(step, Removal::IfEmpty | Removal::Force)))
        })?;
        if let Some(route) = removed
            .as_ref()
            .and_then(|it| it.link().route(&self.device))
        {
            log!(self.device, "donor {} is removed", route.label);
        }
        Ok(())
    }

    /// Changes the key, and waits while each session moves to it.
    pub(super) fn set_key(&self, key: &Key) {
        self.device.lock().links.set_key(key);
        // That goes on without a caller that is killed.
        let _ = self.device.events.rekey.wait_killably(None, || {
            let state = self.device.lock();
            (!state.links.is_rekeying() || state.openers.is_none()).then_some(())
        });
    }
}
