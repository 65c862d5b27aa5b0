// SPDX-License-Identifier: GPL-2.0

//! The disks among which a device's slots are divided.
//!
//! A swap area cannot grow while it is on, so swap that grows with the donors' room takes several.
//! No two disks ever share a slot.

use crate::device::Device;
use crate::sys;
use crate::sys::block::Disk;
use crate::sys::lock::{class, Mutex};
use crate::sys::task::Scope;
use kernel::{prelude::*, sync::Arc};
use rmp_proto::abi::{Cause, Refusal, MAX_AREAS};

struct Table {
    /// In the order of their slots, with no gaps. There are none once the device is destroyed.
    disks: KVVec<Option<Disk<Device>>>,
    /// The slot after which the last disk's begin.
    last_base: u64,
}

/// It has a lock of its own, as adding a disk may wait for long, and removing a donor must not.
pub(super) struct Areas(Mutex<Table>);

/// Slot 0 is not used.
fn slots_after(device: &Device, base: u64) -> u64 {
    device.settings.pages - 1 - base
}

fn add(device: &Arc<Device>, area: u32, base: u64) -> Result<Disk<Device>> {
    let slots = slots_after(device, base);
    Disk::add(device.clone(), device.number, area, base, slots)
}

impl Areas {
    pub(super) fn new() -> Result<Self> {
        let table = Table {
            disks: sys::array(MAX_AREAS, || Ok(None))?,
            last_base: 0,
        };
        Mutex::new(table, class!(c"rmp_areas")).map(Self)
    }

    /// Makes `/dev/rmpN`, with all of the slots.
    pub(super) fn add_first(&self, device: &Arc<Device>) -> Result {
        self.0.lock().disks[0] = Some(add(device, 0, 0)?);
        Ok(())
    }

    /// Leaves the last disk with `kept` slots, and returns the number of a new one that has the rest.
    pub(super) fn split(&self, device: &Arc<Device>, kept: u64) -> Result<u32, Refusal> {
        // The device may be swap, and stalled.
        let _scope = Scope::no_io();
        let mut table = self.0.lock();
        let (count, base) = (table.disks.iter().flatten().count(), table.last_base);
        let (old, free) = table.disks.split_at_mut(count);
        let Some(Some(last)) = old.last_mut() else {
            return Err(Cause::NoSuchDevice.with(device.number));
        };
        let place = free.first_mut().ok_or(Cause::TooMany)?;
        let slots = slots_after(device, base);
        if !(1..slots).contains(&kept) {
            return Err(Cause::BadSetting.into());
        }
        (last.shrink(kept)).map_err(|_| Cause::InUse.with(device.number))?;
        *place = Some(add(device, count as u32, base + kept).map_err(|_| {
            last.grow(slots);
            Refusal::from(Cause::NoMemory)
        })?);
        table.last_base = base + kept;
        Ok(count as u32)
    }

    /// The device must be closed.
    pub(super) fn remove_all(&self) {
        self.0.lock().disks.fill_with(|| None);
    }
}
