// SPDX-License-Identifier: GPL-2.0

//! The devices that exist, by number.

use crate::managed::Managed;
use crate::request::BOUNCE_PAGES;
use crate::sys::lock::{class, Mutex};
use crate::sys::task;
use crate::{refusal, sys};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::BUFFERS;
use rmp_proto::abi::{Cause, Create, Policy, Refusal, ANY_DEVICE, MAX_DEVICES};
use rmp_proto::PAGE_SIZE;

pub(crate) const BUFFER_BYTES: u64 = ((BUFFERS + 2 * BOUNCE_PAGES) * PAGE_SIZE) as u64;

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

    pub(crate) fn find(&self, number: u32) -> Result<Arc<Managed>, Refusal> {
        match self.0.lock().get(number as usize) {
            Some(Entry::Live(managed)) => Ok(managed.clone()),
            _ => Err(refusal(Cause::NoSuchDevice, number)),
        }
    }

    /// A bit for each device.
    pub(crate) fn list(&self) -> u64 {
        let entries = self.0.lock();
        entries
            .iter()
            .enumerate()
            .map(|(number, entry)| u64::from(matches!(entry, Entry::Live(_))) << number)
            .sum()
    }

    pub(crate) fn create(&self, request: &Create) -> Result<u32, Refusal> {
        let bad = refusal(Cause::BadSetting, 0u8);
        let bytes = rmp_pager::table_bytes(&request.settings).map_err(|_| bad)?;
        if request.settings.policy == Policy::WriteThrough && request.fallback.raw().is_empty() {
            return Err(bad);
        }
        // Trying regardless would call in the OOM killer.
        if bytes + BUFFER_BYTES > task::available_bytes() / 8 * 7 {
            return Err(refusal(Cause::NoMemory, bytes));
        }
        let number = self.reserve(request.device)?;
        let built = Managed::new(number, request, refusal(Cause::NoMemory, bytes));
        self.0.lock()[number as usize] = built.clone().map_or(Entry::Free, Entry::Live);
        built.map(|_| number)
    }

    fn reserve(&self, wanted: u32) -> Result<u32, Refusal> {
        let mut entries = self.0.lock();
        let number = match wanted {
            ANY_DEVICE => entries
                .iter()
                .position(|entry| matches!(entry, Entry::Free))
                .ok_or(refusal(Cause::TooMany, 0u8))? as u32,
            number => number,
        };
        match entries.get_mut(number as usize) {
            Some(entry @ Entry::Free) => *entry = Entry::Reserved,
            Some(_) => return Err(refusal(Cause::Exists, number)),
            None => return Err(refusal(Cause::BadSetting, 0u8)),
        }
        Ok(number)
    }

    pub(crate) fn destroy(&self, number: u32) -> Result<(), Refusal> {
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
