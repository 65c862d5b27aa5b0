// SPDX-License-Identifier: GPL-2.0

//! One `/dev/rmpN`: what its threads share.

use crate::limits::{LOOKUPS_IN_TURN, MOST_SHARDS};
use crate::shards::Shard;
use crate::state::{Kernel, State};
use crate::sys::crypto::{self, Cipher};
use crate::sys::lock::{class, IrqGuard, IrqLock};
use crate::sys::{
    self, alarm::Sleeper, net::Marks, page::OwnedPage, page::Page, task, task::Event,
};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{Caller, Carrier, Client, Errno, Links, Transfers, LANES};
use rmp_pager::{Atlas, Micros, Pager, StoreId, Survey, LOOKUPS};
use rmp_proto::abi::{Census, Condition, Create, Settings};
use rmp_proto::handshake::{Channel, Identity};

pub(crate) type Locked<'a> = IrqGuard<'a, KBox<State>>;

pub(crate) struct Events {
    /// For the device's own thread, for the disk's, and for the one that retries reads.
    pub(crate) worker: Arc<Event>,
    pub(crate) disk: Arc<Event>,
    pub(crate) retry: Arc<Event>,
    /// For submitters that wait for room, and for callers that wait for a new key to be in use.
    pub(crate) room: Arc<Event>,
    pub(crate) rekey: Arc<Event>,
}

pub(crate) struct Device {
    pub(crate) number: u32,
    pub(crate) settings: Settings,
    pub(crate) dscp: u8,
    pub(crate) cipher: Option<Cipher>,
    pub(crate) events: Events,
    pub(crate) atlas: Atlas<Kernel>,
    /// The pager's. Outside the lock they are only for what the atlas gives out.
    pub(crate) buffers: Arc<KVVec<OwnedPage>>,
    pub(crate) shards: KVVec<Shard>,
    caller: Caller,
    stopping: Atomic<bool>,
    state: IrqLock<KBox<State>>,
}

impl Device {
    pub(crate) fn new(number: u32, create: &Create) -> Result<Arc<Self>> {
        let (state, shards) = (State::new(create)?, task::cpus().min(MOST_SHARDS));
        let device = Self {
            atlas: state.pager.atlas(),
            buffers: state.buffers.clone(),
            shards: sys::array(shards.into(), || Shard::new(&state.pager, &state.links))?,
            state: IrqLock::new(state, class!(c"rmp_state"))?,
            number,
            settings: create.settings,
            dscp: create.dscp,
            cipher: create.settings.encrypt.then(Cipher::new).transpose()?,
            events: Events {
                worker: Event::new()?,
                disk: Event::new()?,
                retry: Event::new()?,
                room: Event::new()?,
                rekey: Event::new()?,
            },
            caller: Caller {
                identity: Identity {
                    machine: create.machine,
                    device: number,
                    incarnation: crypto::random(),
                },
                name: create.name,
                slab_pages: create.settings.slab_pages,
                shards,
                secret: create.secret,
            },
            stopping: Atomic::new(false),
        };
        Ok(Arc::new(device, GFP_KERNEL)?)
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// Has the pager hear of a fault's hits or misses in the prefetch cache, and waits for no lock.
    #[inline(never)]
    pub(crate) fn report_lookups(&self) {
        // Waking a thread costs far more than telling the pager, so that is left for when the lock is taken.
        match self.state.try_lock() {
            Some(mut state) => {
                state.take_lookups();
                self.hand_off(state);
            }
            None => self.events.worker.signal(),
        }
    }

    /// Has it hear of all that are waiting, or it would prefetch pages that have been read already.
    pub(crate) fn take_lookups(&self) {
        let turns = 0..LOOKUPS / LOOKUPS_IN_TURN;
        (turns.take_while(|_| self.atlas.has_lookups())).for_each(|_| self.lock().take_lookups());
    }

    /// Drops the lock after a call to the pager or the links, and wakes the threads that now have work.
    pub(crate) fn hand_off(&self, mut state: Locked<'_>) {
        while let Some(id) = state.pager.next_ordered() {
            state.stores.wake(id, false);
        }
        while let Some(id) = state.links.next_woken() {
            state.stores.wake(id, true);
        }
        if let (Some(delay), Some(alarm)) = (state.pager.next_sweep(), &state.alarm) {
            alarm.set(delay);
        }
        let has_work =
            |lane| state.pager.has_actions(lane) || state.links.transfers().has_due(lane);
        if LANES.into_iter().any(has_work) || self.atlas.has_lookups() {
            self.events.worker.signal();
        }
    }

    /// Takes the lock for a change that may give other threads work.
    pub(crate) fn change<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = act(&mut state);
        self.hand_off(state);
        result
    }

    pub(crate) fn condition(&self, mut survey: Survey) -> Condition {
        self.survey(&mut survey).pager.condition(&survey)
    }

    /// Completes a survey, and returns with the lock that its last step held.
    pub(crate) fn survey(&self, survey: &mut Survey) -> Locked<'_> {
        while !self.lock().pager.take_frees() {
            task::yield_cpu();
        }
        loop {
            let state = self.lock();
            if state.pager.survey(survey) {
                return state;
            }
            drop(state);
            task::yield_cpu();
        }
    }

    /// How a connection's packets are marked.
    pub(crate) fn marks(&self, channel: Channel) -> Marks {
        let urgent = channel != Channel::Bulk;
        let dscp = if urgent { self.dscp } else { 0 };
        Marks { urgent, dscp }
    }

    /// Whether it is encrypted, and has no key left under which to seal a page.
    pub(crate) fn is_out_of_keys(&self) -> bool {
        self.cipher.as_ref().is_some_and(Cipher::is_spent)
    }

    /// Has its own threads return.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.events.worker.signal();
        self.events.disk.signal();
        self.events.retry.signal();
        self.shards.iter().for_each(Shard::wake);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}

impl Sleeper for Device {
    fn ring(&self) {
        self.change(|state| state.pager.sweep(task::now()));
    }
}

impl Carrier for Device {
    type Host = Kernel;
    type Owner = Pager<Kernel>;

    fn with_transfers<T>(
        &self,
        act: impl FnOnce(&mut Pager<Kernel>, &mut Transfers<Kernel>) -> T,
    ) -> T {
        self.with(|pager, links| act(pager, links.transfers_mut()))
    }

    fn fail(&self, id: StoreId, error: Errno) {
        self.change(|state| state.links.fail(id, error));
    }

    fn now(&self) -> Micros {
        task::now()
    }

    fn checksum(&self, page: &Page) -> u32 {
        crypto::checksum(self.cipher.as_ref(), page)
    }
}

impl Client for Device {
    fn with<T>(&self, act: impl FnOnce(&mut Pager<Kernel>, &mut Links<Kernel>) -> T) -> T {
        let mut state = self.lock();
        let (pager, links) = state.split();
        act(pager, links)
    }

    fn nonce(&self) -> [u8; 32] {
        crypto::random()
    }

    fn caller(&self) -> &Caller {
        &self.caller
    }

    fn shard_totals(&self, shard: u8, id: StoreId) -> (u64, u64) {
        (self.shards.get(usize::from(shard))).map_or((0, 0), |shard| shard.totals(id))
    }

    fn census(&self, survey: Survey) -> Census {
        self.condition(survey).census
    }
}
