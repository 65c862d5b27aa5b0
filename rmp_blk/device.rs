// SPDX-License-Identifier: GPL-2.0

//! One `/dev/rmpN`: what its threads share, and its clock.

use crate::journal::Journal;
use crate::state::{State, LANES};
use crate::sys::block::{Bio, Driver};
use crate::sys::crypto::{self, Cipher, Restores, Secret, Wiped};
use crate::sys::lock::{class, IrqGuard, IrqLock};
use crate::sys::page::Page;
use crate::sys::{self, task, task::Event, task::Scope};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Survey, TICK};
use rmp_proto::abi::{Condition, Create, Settings};
use rmp_proto::{handshake::Identity, ownership::MachineSecret, Text};

/// Ticks between looks at the device's health, for the log.
const TICKS_IN_REVIEW: u32 = 20;
/// Ticks between looks at the reads that are put off.
const TICKS_IN_RETRY: u32 = 2;

/// Of all devices.
static OPENERS: Atomic<i32> = Atomic::new(0);

/// The map of a device would be inside an image that could not be read without it.
pub(crate) extern "C" fn refuses_hibernation() -> bool {
    let refused = OPENERS.load(Relaxed) > 0;
    if refused {
        pr_warn!("refusing to hibernate while a device is in use; swapoff it first\n");
    }
    refused
}

pub(crate) type Locked<'a> = IrqGuard<'a, KBox<State>>;

pub(crate) struct Device {
    pub(crate) number: u32,
    pub(crate) settings: Settings,
    pub(crate) identity: Identity,
    pub(crate) secret: Wiped<MachineSecret>,
    pub(crate) name: Text<64>,
    pub(crate) cipher: Option<Cipher>,
    restores: Restores,
    /// For the device's own thread, for the disk's, for the one that retries reads, and for
    /// submitters that wait for room.
    pub(crate) worker_event: Arc<Event>,
    pub(crate) disk_event: Arc<Event>,
    pub(crate) retry_event: Arc<Event>,
    pub(crate) room_event: Arc<Event>,
    pub(crate) stopping: Atomic<bool>,
    state: IrqLock<KBox<State>>,
    pub(crate) key: IrqLock<Secret>,
}

impl Device {
    pub(crate) fn new(number: u32, create: &Create) -> Result<Arc<Self>> {
        let state = sys::boxed(|| State::new(number, &create.settings))?;
        let identity = Identity {
            machine: create.machine,
            device: number,
            incarnation: crypto::random(),
        };
        let device = Self {
            number,
            settings: create.settings,
            identity,
            secret: Wiped::new(create.secret),
            name: create.name,
            cipher: create.settings.encrypt.then(Cipher::new).transpose()?,
            restores: Restores::new()?,
            worker_event: Event::new()?,
            disk_event: Event::new()?,
            retry_event: Event::new()?,
            room_event: Event::new()?,
            stopping: Atomic::new(false),
            state: IrqLock::new(state, class!(c"rmp_state"))?,
            key: IrqLock::new(Secret::new(create.key), class!(c"rmp_key"))?,
        };
        Ok(Arc::new(device, GFP_KERNEL)?)
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// Not under the device's lock.
    pub(crate) fn checksum(&self, page: &Page) -> u32 {
        crypto::checksum(self.cipher.as_ref(), page)
    }

    pub(crate) fn condition(&self, mut survey: Survey) -> Condition {
        self.survey(&mut survey).pager.condition(&survey)
    }

    /// Completes a survey, and returns with the lock that its last step held.
    pub(crate) fn survey(&self, survey: &mut Survey) -> Locked<'_> {
        loop {
            let state = self.lock();
            if state.pager.survey(survey) {
                return state;
            }
            drop(state);
            task::yield_cpu();
        }
    }

    /// Whether it is encrypted, and has no key left under which to seal a page.
    pub(crate) fn is_out_of_keys(&self) -> bool {
        self.cipher.as_ref().is_some_and(Cipher::is_spent)
    }

    /// The machine has gone back in time, and its stores have not. Messages that were signed since
    /// could be replayed to it, and frames may have been reused, which only reading them shows.
    #[inline(never)]
    fn recover_from_restore(&self) {
        let mut state = self.lock();
        for link in state.ports().filter_map(|(_, port)| port.link.as_ref()) {
            link.fail(sys::error(bindings::EKEYEXPIRED));
        }
        state.pager.scrub();
        drop(state);
        log!(
            self,
            "this machine was restored or cloned, so every page will be checked"
        );
        if self.is_out_of_keys() {
            log!(self, "no key is left, so writes fail; make the device anew");
        }
    }

    /// The body of the device's own thread, which does whatever no other has.
    pub(crate) fn work(&self) {
        let _scope = Scope::no_reclaim();
        let (mut next_tick, mut ticks, mut journal) = (0, 0u32, Journal::default());
        let mut restores = 0;
        loop {
            let (seen, now) = (self.worker_event.count(), task::now());
            if self.stopping.load(Relaxed) {
                return;
            }
            if now >= next_tick {
                (next_tick, ticks) = (now + TICK, ticks.wrapping_add(1));
                let count = self.restores.count();
                if core::mem::replace(&mut restores, count) != count {
                    self.recover_from_restore();
                }
                let mut state = self.lock();
                state.tick(now);
                if ticks % TICKS_IN_RETRY == 0 && state.requests.postponed() > 0 {
                    self.retry_event.signal();
                }
                drop(state);
                // Pages that go with a device that is being destroyed are not lost.
                if ticks % TICKS_IN_REVIEW == 0 && !self.lock().closing {
                    journal.review(self);
                }
            }
            LANES
                .into_iter()
                .for_each(|lane| self.pump(self.lock(), lane));
            self.worker_event
                .wait(seen, Some(next_tick.saturating_sub(task::now())));
        }
    }
}

impl Driver for Device {
    fn submit(&self, bio: Bio) {
        self.submit_bio(bio);
    }

    fn free_slot(&self, slot: u64) {
        if let Ok(slot) = slot.try_into() {
            self.lock().pager.free(slot);
        }
    }

    fn open(&self) -> Result {
        let mut state = self.lock();
        if state.closing {
            return Err(ENXIO);
        }
        state.openers += 1;
        OPENERS.add(1, Relaxed);
        Ok(())
    }

    fn release(&self) {
        self.lock().openers -= 1;
        OPENERS.add(-1, Relaxed);
    }
}
