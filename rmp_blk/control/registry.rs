// SPDX-License-Identifier: GPL-2.0

//! The devices that exist, by number.

use super::managed::Managed;
use crate::limits::BUFFER_BYTES;
use crate::sys::lock::{class, Mutex};
use crate::sys::{self, task};
use kernel::{prelude::*, sync::Arc};
use rmp_proto::abi::{Cause, Create, Policy, Refusal, ANY_DEVICE, MAX_DEVICES, MAX_DSCP};

enum Entry {
    Free,
    /// It is being created or destroyed, which takes too long to keep others waiting.
    Reserved,
    Live(Arc<Managed>),
}

/// It destroys the devices that are left when the module goes. An open one would have pinned it.
pub(crate) struct Registry(Mutex<KVVec<Entry>>);

impl Registry {
    pub(crate) fn new() -> Result<Self> {
        let entries = sys::array(MAX_DEVICES as usize, || Ok(Entry::Free))?;
        Mutex::new(entries, class!(c"rmp_registry")).map(Self)
    }

    pub(super) fn find(&self, number: u32) -> Result<Arc<Managed>, Refusal> {
        match self.0.lock().get(number as usize) {
            Some(Entry::Live(managed)) => Ok(managed.clone()),
            _ => Err(Cause::NoSuchDevice.with(number)),
        }
    }

    /// A bit for each device.
    pub(super) fn list(&self) -> u64 {
        let entries = self.0.lock();
        entries
            .iter()
            .enumerate()
            .map(|(number, entry)| u64::from(matches!(entry, Entry::Live(_))) << number)
            .sum()
    }

    pub(super) fn create(&self, request: &Create) -> Result<u32, Refusal> {
        let bad = Refusal::from(Cause::BadSetting);
        let bytes = rmp_pager::table_bytes(&request.settings).map_err(|_| bad)?;
        if request.settings.policy == Policy::WriteThrough && request.fallback.raw().is_empty() {
            return Err(bad);
        }
        if request.dscp > MAX_DSCP {
            return Err(bad);
        }
        // Trying regardless would call in the OOM killer.
        if bytes + BUFFER_BYTES > task::available_bytes() / 8 * 7 {
            return Err(Cause::NoMemory.with(bytes));
        }
        let number = self.reserve(request.device)?;
        let built = Managed::new(number, request, Cause::NoMemory.with(bytes));
        self.0.lock()[number as usize] = built.clone().map_or(Entry::Free, Entry::Live);
        built.map(|_| number)
    }

    fn reserve(&self, wanted: u32) -> Result<u32, Refusal> {
        let mut entries = self.0.lock();
        let number = match wanted {
            ANY_DEVICE => entries
                .iter()
                .position(|entry| matches!(entry, Entry::Free))
                .ok_or(Cause::TooMany)? as u32,
            number => number,
        };
        match entries.get_mut(number as usize) {
            Some(entry @ Entry::Free) => *entry = Entry::Reserved,
            Some(_) => return Err(Cause::Exists.with(number)),
            None => return Err(Cause::BadSetting.into()),
        }
        Ok(number)
    }

    pub(super) fn destroy(&self, number: u32) -> Result<(), Refusal> {
        let managed = self.find(number)?;
        managed.close()?;
        self.0.lock()[number as usize] = Entry::Reserved;
        managed.destroy();
        self.0.lock()[number as usize] = Entry::Free;
        Ok(())
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        for number in 0..MAX_DEVICES {
            let _ = self.destroy(number);
        }
    }
}
