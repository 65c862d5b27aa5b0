// SPDX-License-Identifier: GPL-2.0

//! The devices that exist, and the making and unmaking of them and their links.

use crate::device::Device;
use crate::disk::Fallback;
use crate::link::Link;
use crate::request::BOUNCE_PAGES;
use crate::state::Port;
use crate::sys::block::Disk;
use crate::sys::crypto::Secret;
use crate::sys::task::{self, Scope, Thread, SECOND};
use crate::{blame, refusal, sys};
use kernel::sync::atomic::{Acquire, Relaxed};
use kernel::sync::{Arc, Mutex};
use kernel::{bindings, new_mutex, prelude::*};
use rmp_pager::{Kind, Lane, StoreId, BUFFERS};
use rmp_proto::abi::{
    AddServer, Cause, Create, Policy, Refusal, Removal, Transport, ANY_DEVICE, MAX_DEVICES,
};
use rmp_proto::{Key, PAGE_SIZE};

pub(crate) const BUFFER_BYTES: u64 = ((BUFFERS + 2 * BOUNCE_PAGES) * PAGE_SIZE) as u64;

enum Entry {
    Free,
    /// It is being created or destroyed, which takes too long to keep others waiting.
    Reserved,
    Live(Arc<Managed>),
}

kernel::sync::global_lock! {
    // SAFETY: `Registry::new` initialises it before anything else can use it.
    unsafe(uninit) static DEVICES: Mutex<[Entry; MAX_DEVICES as usize]> = [const { Entry::Free }; MAX_DEVICES as usize];
}

/// Destroys the devices that are left when the module goes. An open one would have pinned it.
pub(crate) struct Registry(());

impl Registry {
    /// # Safety
    ///
    /// It must be called once, before anything else in this file.
    pub(crate) unsafe fn new() -> Self {
        // SAFETY: The caller calls this once.
        unsafe { DEVICES.init() };
        Self(())
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        for number in 0..MAX_DEVICES {
            let _ = destroy(number);
        }
    }
}

/// A link, and its threads. Dropping it gives up the donor.
struct Donor {
    device: Arc<Device>,
    link: Arc<Link>,
    threads: [Option<Thread>; 4],
}

impl Drop for Donor {
    fn drop(&mut self) {
        self.link.stop();
        // The RDMA thread may be waiting for memory, and so for the reads that this will release.
        self.threads[..3].fill_with(|| None);
        let mut state = self.device.lock();
        state.pager.remove_store(self.link.id);
        // This is not the last reference to the link, so nothing is freed under the lock.
        *state.port(self.link.id) = Port::default();
        self.device.hand_off(state);
    }
}

/// All that runs on behalf of a device.
struct Parts {
    device: Arc<Device>,
    disk: Option<Disk<Device>>,
    donors: KVec<Donor>,
    threads: [Option<Thread>; 2],
}

impl Drop for Parts {
    fn drop(&mut self) {
        let device = &self.device;
        let mut state = device.lock();
        state.pager.abandon();
        device.hand_off(state);
        self.disk = None;
        self.donors.iter().for_each(|donor| donor.link.stop());
        self.donors.clear();
        device.room_bell.wait_for(None, || {
            let mut state = device.lock();
            state.requests.wanted = true;
            state.requests.are_all_ended().then_some(())
        });
        device.stopping.store(true, Relaxed);
        device.worker_bell.ring();
        device.disk_bell.ring();
    }
}

#[pin_data]
pub(crate) struct Managed {
    pub(crate) device: Arc<Device>,
    /// `None` once it is destroyed.
    #[pin]
    parts: Mutex<Option<Parts>>,
}

pub(crate) fn find(number: u32) -> Result<Arc<Managed>, Refusal> {
    match DEVICES.lock().get(number as usize) {
        Some(Entry::Live(managed)) => Ok(managed.clone()),
        _ => Err(refusal(Cause::NoSuchDevice, number)),
    }
}

/// A bit for each device.
pub(crate) fn list() -> u64 {
    let devices = DEVICES.lock();
    devices
        .iter()
        .enumerate()
        .map(|(number, entry)| u64::from(matches!(entry, Entry::Live(_))) << number)
        .sum()
}

pub(crate) fn create(request: &Create) -> Result<u32, Refusal> {
    let bad = refusal(Cause::BadSetting, 0u8);
    let bytes = rmp_pager::table_bytes(&request.settings).map_err(|_| bad)?;
    if request.settings.policy == Policy::WriteThrough && request.fallback.raw().is_empty() {
        return Err(bad);
    }
    // Trying regardless would call in the OOM killer.
    if bytes + BUFFER_BYTES > task::available_bytes() / 8 * 7 {
        return Err(refusal(Cause::NoMemory, bytes));
    }
    let number = {
        let mut devices = DEVICES.lock();
        let number = match request.device {
            ANY_DEVICE => devices
                .iter()
                .position(|entry| matches!(entry, Entry::Free))
                .ok_or(refusal(Cause::TooMany, 0u8))? as u32,
            number => number,
        };
        match devices.get_mut(number as usize).ok_or(bad)? {
            entry @ Entry::Free => *entry = Entry::Reserved,
            _ => return Err(refusal(Cause::Exists, number)),
        }
        number
    };
    let built = build(number, request, refusal(Cause::NoMemory, bytes));
    DEVICES.lock()[number as usize] = built.clone().map_or(Entry::Free, Entry::Live);
    built.map(|_| number)
}

fn build(number: u32, request: &Create, no_memory: Refusal) -> Result<Arc<Managed>, Refusal> {
    // Swapping to another device from below these frames could overflow the stack.
    let _scope = Scope::no_io();
    let device = Device::new(number, request).map_err(|_| no_memory)?;
    let shared = device.clone();
    let managed = Arc::pin_init(
        pin_init!(Managed { device: shared, parts <- new_mutex!(None) }),
        GFP_KERNEL,
    );
    let managed = managed.map_err(|_| no_memory)?;
    let mut parts = Parts {
        device: device.clone(),
        disk: None,
        donors: KVec::new(),
        threads: Default::default(),
    };
    if !request.fallback.raw().is_empty() {
        let fallback =
            Fallback::open(&device, &request.fallback).map_err(blame(Cause::BadFallback))?;
        let (fallback, device) = (
            KBox::pin_init(new_mutex!(fallback), GFP_KERNEL).map_err(|_| no_memory)?,
            device.clone(),
        );
        let thread = Thread::start(format_args!("rmp{number}-disk"), move || {
            fallback.lock().serve(&device)
        });
        parts.threads[0] = Some(thread.map_err(|_| no_memory)?);
    }
    let worker = device.clone();
    parts.threads[1] = Some(
        Thread::start(format_args!("rmp{number}"), move || worker.work()).map_err(|_| no_memory)?,
    );
    parts.disk = Some(Disk::add(device, number, request.settings.pages).map_err(|_| no_memory)?);
    *managed.parts.lock() = Some(parts);
    Ok(managed)
}

pub(crate) fn destroy(number: u32) -> Result<(), Refusal> {
    let managed = find(number)?;
    {
        let mut state = managed.device.lock();
        if state.openers > 0 || state.closing {
            return Err(refusal(
                if state.closing {
                    Cause::NoSuchDevice
                } else {
                    Cause::InUse
                },
                number,
            ));
        }
        state.closing = true;
    }
    DEVICES.lock()[number as usize] = Entry::Reserved;
    let parts = managed.parts.lock().take();
    drop(parts);
    DEVICES.lock()[number as usize] = Entry::Free;
    Ok(())
}

impl Managed {
    fn with_donors<T>(
        &self,
        act: impl FnOnce(&mut KVec<Donor>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        act(&mut (*self.parts.lock())
            .as_mut()
            .ok_or(refusal(Cause::NoSuchDevice, self.device.number))?
            .donors)
    }

    pub(crate) fn add_server(&self, server: &AddServer) -> Result<StoreId, Refusal> {
        if server.transport == Transport::Disk {
            return Err(refusal(Cause::BadSetting, 0u8));
        }
        // The donors are not locked while this waits, as a forced removal must always get through.
        let donor = self.start_donor(server)?;
        let link = donor.link.clone();
        link.attempt_bell
            .wait_for(None, || (link.attempts.load(Acquire) > 0).then_some(()));
        let mut state = self.device.lock();
        let status = &state.port(link.id).status;
        let outcome = refusal(status.cause, status.detail);
        drop(state);
        if outcome.cause != Cause::None {
            return Err(outcome);
        }
        if let Some(rdma) = &link.rdma {
            let outcome = link
                .attempt_bell
                .wait_for(Some(task::now() + 30 * SECOND), || rdma.outcome());
            outcome
                .unwrap_or(Err(sys::error(bindings::ETIMEDOUT)))
                .map_err(blame(Cause::RdmaFailed))?;
        }
        self.with_donors(|donors| {
            donors
                .push_within_capacity(donor)
                .map_err(|_| refusal(Cause::TooMany, 0u8))
        })?;
        let mut state = self.device.lock();
        state.pager.drain_store(link.id, false);
        self.device.hand_off(state);
        Ok(link.id)
    }

    /// The store gets no slabs until it is known to be usable, so that giving it up loses nothing.
    fn start_donor(&self, server: &AddServer) -> Result<Donor, Refusal> {
        let (device, no_memory) = (&self.device, blame(Cause::Unreachable));
        self.with_donors(|donors| {
            let room = rmp_proto::abi::MAX_STORES - donors.len();
            donors
                .reserve(room, GFP_KERNEL)
                .map_err(|error| no_memory(error.into()))
        })?;
        let mut state = device.lock();
        if let Some((id, _)) = state
            .ports()
            .find(|(_, port)| port.link.is_some() && port.status.endpoint == server.endpoint)
        {
            return Err(refusal(Cause::Exists, id));
        }
        let id = state
            .pager
            .add_store(Kind::Donor)
            .ok_or(refusal(Cause::TooMany, 0u8))?;
        state.pager.drain_store(id, true);
        drop(state);
        let link = Link::new(id, server)
            .inspect_err(|_| device.lock().pager.remove_store(id))
            .map_err(&no_memory)?;
        let mut state = device.lock();
        let port = state.port(id);
        (port.exists, port.link) = (true, Some(link.clone()));
        (
            port.status.label,
            port.status.endpoint,
            port.status.wanted_transport,
        ) = (server.label, server.endpoint, server.transport);
        drop(state);

        let mut donor = Donor {
            device: device.clone(),
            link: link.clone(),
            threads: Default::default(),
        };
        type Body = fn(&Arc<Link>, &Arc<Device>);
        let bodies: [(&str, Body); 4] = [
            ("fault", |link, device| link.serve_lane(device, Lane::Fault)),
            ("bulk", |link, device| link.serve_lane(device, Lane::Bulk)),
            ("ctl", |link, device| {
                link.as_arc_borrow().keep_connected(device)
            }),
            ("rdma", |link, device| {
                link.rdma
                    .iter()
                    .for_each(|rdma| rdma.keep_connected(device, link))
            }),
        ];
        for (thread, (name, body)) in donor
            .threads
            .iter_mut()
            .zip(bodies)
            .take(3 + usize::from(link.rdma.is_some()))
        {
            let (link, shared) = (link.clone(), device.clone());
            *thread = Some(
                Thread::start(
                    format_args!("rmp{}-{id}-{name}", device.number),
                    move || body(&link, &shared),
                )
                .map_err(&no_memory)?,
            );
        }
        Ok(donor)
    }

    pub(crate) fn remove_server(&self, id: StoreId, step: Removal) -> Result<(), Refusal> {
        let removed = self.with_donors(|donors| {
            let index = donors
                .iter()
                .position(|donor| donor.link.id == id)
                .ok_or(refusal(Cause::NoSuchStore, id))?;
            let mut state = self.device.lock();
            if step == Removal::IfEmpty && !state.pager.store_is_empty(id) {
                return Err(refusal(Cause::InUse, id));
            }
            state.pager.drain_store(id, step != Removal::Cancel);
            self.device.hand_off(state);
            Ok(matches!(step, Removal::IfEmpty | Removal::Force)
                .then(|| donors.remove(index).ok())
                .flatten())
        })?;
        if let Some(donor) = removed {
            log!(self.device, "donor {} is removed", donor.link.label);
        }
        Ok(())
    }

    /// Moves each session to the new key by reconnecting, one donor at a time.
    pub(crate) fn set_key(&self, key: &Key) {
        *self.device.key.lock() = Secret::new(*key);
        let mut next = 0;
        loop {
            let link = self
                .device
                .lock()
                .ports()
                .filter(|(id, port)| *id >= next && port.up)
                .find_map(|(_, port)| port.link.clone());
            let Some(link) = link else { return };
            let before = link.attempts.load(Acquire);
            link.fail(sys::error(bindings::EKEYEXPIRED));
            link.attempt_bell
                .wait_for(Some(task::now() + 5 * SECOND), || {
                    (link.attempts.load(Acquire) != before).then_some(())
                });
            next = link.id + 1;
        }
    }
}
