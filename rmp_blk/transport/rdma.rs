// SPDX-License-Identifier: GPL-2.0

//! A donor's one-sided data path. Whenever it is not up, the pages take TCP.
//!
//! Connecting can wait for memory, so it has a thread of its own that no transfer depends on. When
//! a queue pair fails, its transfers are repeated over TCP once the donor has answered a new
//! `Invite`, because only then can none of their writes still land.

use super::{tcp::Tcp, Epoch, Queue, Remote, Transport};
use crate::device::Device;
use crate::flights::{Flight, Phase};
use crate::link::Link;
use crate::state::{Port, RemoteKey, State, LANES};
use crate::sys::crypto::{Hmac, Secret};
use crate::sys::lock::{class, Guard, IrqLock, Mutex, Sleeping};
use crate::sys::task::{self, Scope, MS, SECOND};
use crate::sys::verbs::{QueuePair, Verbs, BATCH_PAGES};
use crate::sys::{self, page::OwnedPage, page::Page};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Lane, Micros, StoreId};
use rmp_proto::abi::{self, Endpoint};
use rmp_proto::data::SCRATCH_SLAB;
use rmp_proto::handshake::Channel;
use rmp_proto::rdma::{Nonce, Pass, ToClient, ToDonor};
use rmp_proto::Wire;

/// Polls that find completions, after which a task leaves the rest to the lane's thread.
const MOST_POLLS: u32 = 4;
const FIRST_BACK_OFF: Micros = 250 * MS;
const LONGEST_BACK_OFF: Micros = 8 * SECOND;
/// How long a donor may take to answer an `Invite`.
const INVITE_LIMIT: Micros = 5 * SECOND;
/// How long a new queue pair may take over a page, and how often it is polled meanwhile.
const PROOF_LIMIT: Micros = 3 * SECOND;
const PROOF_POLL: Micros = 2 * MS;

/// What the control thread and the connecting thread tell each other. It lasts for one epoch.
#[derive(Default)]
struct Mail {
    key: Option<Secret>,
    /// Changes with each epoch and each `Invite`, and so voids what was begun before.
    round: u64,
    invite_due: bool,
    /// `Invite`s that are sent and not answered.
    awaited: u32,
    invitation: Option<(Nonce, u16)>,
    connected_due: bool,
    /// The name of the queue pairs that the donor's keys are for, from before they are in use.
    pairs: Option<u32>,
    has_scratch: bool,
    scratch_key: Option<u32>,
    /// An `Unmap` to confirm once each lane has landed so many flights.
    unmap: Option<(u64, [u64; 2])>,
    /// How the first attempt ended.
    outcome: Option<Result>,
}

pub(crate) struct Rdma {
    link: Arc<Link>,
    tcp: Tcp,
    verbs: Arc<Verbs>,
    /// Only the connecting thread uses it, and only with queue pairs that it alone has.
    proof_page: OwnedPage,
    /// It is taken before the device's lock.
    mail: IrqLock<Mail>,
    /// Held while queue pairs are put in use or out of it.
    switch: Mutex<[Option<QueuePair>; 2]>,
    /// By lane.
    pairs: [Mutex<Option<QueuePair>>; 2],
}

impl Rdma {
    pub(crate) fn new(link: &Arc<Link>, tcp: Tcp, verbs: Arc<Verbs>) -> Result<Self> {
        Ok(Self {
            link: link.clone(),
            tcp,
            verbs,
            proof_page: OwnedPage::new()?,
            mail: IrqLock::new(Mail::default(), class!(c"rmp_mail"))?,
            switch: Mutex::new([None, None], class!(c"rmp_switch"))?,
            pairs: [
                Mutex::new(None, class!(c"rmp_fault_pair"))?,
                Mutex::new(None, class!(c"rmp_bulk_pair"))?,
            ],
        })
    }

    fn pair(&self, lane: Lane) -> &Mutex<Option<QueuePair>> {
        &self.pairs[lane as usize]
    }

    /// The connecting thread outlives the removal of its store, whose id may be another's by now.
    /// Returns whether it is still this one's.
    fn with_port(&self, state: &mut State, change: impl FnOnce(&mut Port)) -> bool {
        let port = state.port(self.link.id);
        let is_ours = (port.link.as_ref()).is_some_and(|owner| Arc::ptr_eq(owner, &self.link));
        is_ours.then(|| change(port)).is_some()
    }

    /// Locks a lane's queue pair. A task that may not wait for it leaves its work to the lane's thread.
    fn lock_pair(
        &self,
        lane: Lane,
        may_wait: bool,
    ) -> Option<Guard<'_, Option<QueuePair>, Sleeping>> {
        let pair = match may_wait {
            true => Some(self.pair(lane).lock()),
            false => self.pair(lane).try_lock(),
        };
        if pair.is_none() {
            self.link.lane_event(lane).signal();
        }
        pair
    }

    /// Takes the queue pairs out of use, and leaves them for the connecting thread to free.
    fn halt(&self, device: &Device) {
        let id = self.link.id;
        let _scope = Scope::no_reclaim();
        let mut halted = self.switch.lock();
        let mut state = device.lock();
        if self.with_port(&mut state, |port| port.pairs = None) {
            for lane in LANES {
                let mut unposted = core::mem::take(&mut state.outbox(id, lane).0.direct);
                while let Some(ticket) = unposted.pop(&state.flights) {
                    state.route(ticket);
                }
            }
        }
        device.hand_off(state);
        for lane in LANES {
            let pair = self.pair(lane).lock().take();
            if let Some(mut pair) = pair {
                pair.halt();
                halted[lane as usize] = Some(pair);
            }
        }
    }

    /// Posts what is in a lane's outbox, as far as the queue pair has room. Says if it did any.
    fn post(&self, device: &Device, lane: Lane, may_wait: bool) -> bool {
        let _scope = Scope::no_reclaim();
        let (Some(mut pair), mut posted) = (self.lock_pair(lane, may_wait), false) else {
            return false;
        };
        while let Some(pair) = (*pair).as_mut().filter(|pair| pair.has_room()) {
            if take_batch(&mut device.lock(), self.link.id, lane, pair) == 0 {
                break;
            }
            posted = true;
            if let Err(error) = pair.post() {
                pair.fail(error);
            }
        }
        posted
    }

    /// Finishes the transfers that have completed. It spins for a fault until the queue pair's time
    /// to poll has passed, which is counted from `since`.
    fn poll(&self, device: &Device, lane: Lane, may_wait: bool, since: Micros) {
        let id = self.link.id;
        let (mut armed, mut reaped) = (false, 0);
        loop {
            if !may_wait && reaped == MOST_POLLS {
                self.link.lane_event(lane).signal();
                break;
            }
            let mut pair = self.lock_pair(lane, may_wait);
            let Some(Some(pair)) = pair.as_deref_mut() else {
                break;
            };
            match pair.poll() {
                Ok(0) if armed => break,
                Ok(0) => {
                    let awaited = lane == Lane::Fault && reaped == 0 && !pair.is_idle();
                    let spin_until = since + pair.poll_time;
                    if !(awaited && task::now() < spin_until && task::cpu_is_free()) {
                        armed = true;
                        let _ = pair.arm().inspect_err(|&error| pair.fail(error));
                    }
                }
                Ok(pages) => {
                    reaped += 1;
                    (0..pages)
                        .step_by(BATCH_PAGES)
                        .for_each(|first| land(device, id, lane, BATCH_PAGES.min(pages - first)));
                }
                Err(error) => return pair.fail(error),
            }
        }
        if reaped > 0 && self.mail.lock().unmap.is_some() {
            self.link.event.signal();
        }
    }

    /// The body of the connecting thread.
    pub(crate) fn keep_connected(&self, device: &Device) {
        let link = &self.link;
        let _scope = Scope::no_io();
        let (mut back_off, mut last_result) = (0, Ok(()));
        while !link.is_stopping() {
            let (key, round) = {
                let mut mail = self.mail.lock();
                (mail.round, mail.invitation, mail.connected_due) = (mail.round + 1, None, false);
                (mail.pairs, mail.scratch_key, mail.invite_due) = (None, None, mail.key.is_some());
                (mail.key.clone(), mail.round)
            };
            link.event.signal();
            let halted = core::mem::take(&mut *self.switch.lock());
            drop(halted);
            let current = || !link.is_stopping() && self.mail.lock().round == round;
            let Some(key) = key else {
                link.rdma_event.wait_for(None, || {
                    (link.is_stopping() || self.mail.lock().key.is_some()).then_some(())
                });
                continue;
            };
            link.rdma_event
                .wait_for(Some(task::now() + back_off), || (!current()).then_some(()));
            let (result, began) = (self.connect(device, &key, current), task::now());
            if current() {
                self.with_port(&mut device.lock(), |port| port.rdma_error = result.err());
            }
            self.mail.lock().outcome.get_or_insert(result);
            link.attempt_event.signal();
            let is_news = core::mem::replace(&mut last_result, result) != result;
            if let Some(error) = result.err().filter(|_| is_news && current()) {
                log!(
                    device,
                    "cannot reach donor {} by RDMA: {error:?}",
                    link.route().label
                );
            }
            if result.is_ok() {
                log!(device, "donor {} is reached by RDMA", link.route().label);
                let failure = || {
                    LANES
                        .into_iter()
                        .find_map(|lane| self.pair(lane).lock().as_ref()?.check().err())
                };
                if let Some(Some(error)) = link.rdma_event.wait_for(None, || {
                    if current() {
                        failure().map(Some)
                    } else {
                        Some(None)
                    }
                }) {
                    log!(
                        device,
                        "RDMA to donor {} failed, so its pages take TCP: {error:?}",
                        link.route().label
                    );
                }
                self.halt(device);
            }
            let lasted = task::now() >= began + LONGEST_BACK_OFF;
            back_off = if lasted {
                FIRST_BACK_OFF
            } else {
                (2 * back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF)
            };
        }
        // Otherwise whoever drops this last would free them, and that may be a reclaiming task.
        self.halt(device);
        let halted = core::mem::take(&mut *self.switch.lock());
        drop(halted);
    }

    fn connect(&self, device: &Device, key: &Secret, current: impl Fn() -> bool) -> Result {
        let link = &self.link;
        let (nonce, port) = self.wait_for_mail(&current, |mail| mail.invitation)?;
        let route = link.route();
        let open = |lane: Lane, channel| {
            let pass: [u8; Pass::SIZE] = Pass::new::<Hmac>(key, nonce, channel).encode();
            let events = [&link.rdma_event, link.lane_event(lane)];
            QueuePair::connect(
                &self.verbs,
                &route.namespace,
                &Endpoint {
                    port,
                    ..route.endpoint
                },
                &pass,
                events,
                lane == Lane::Bulk,
                &current,
            )
        };
        let mut pairs = [
            open(Lane::Fault, Channel::Fault)?,
            open(Lane::Bulk, Channel::Bulk)?,
        ];
        let (name, has_scratch) = {
            let (mut mail, mut state) = (self.mail.lock(), device.lock());
            state.newest_pairs = state.newest_pairs.wrapping_add(1).max(1);
            (mail.pairs, mail.connected_due) =
                (Some(state.newest_pairs), mail.invitation.is_some());
            (state.newest_pairs, mail.has_scratch)
        };
        link.event.signal();
        if has_scratch {
            let key = self.wait_for_mail(&current, |mail| mail.scratch_key)?;
            pairs
                .iter_mut()
                .try_for_each(|pair| self.prove(pair, key, &current))?;
        }

        // If the epoch ends from here on, `end` waits for this and then halts the pairs.
        let _switch = self.switch.lock();
        current().then_some(()).ok_or(EINTR)?;
        LANES
            .into_iter()
            .zip(pairs)
            .for_each(|(lane, pair)| *self.pair(lane).lock() = Some(pair));
        self.with_port(&mut device.lock(), |port| port.pairs = Some(name));
        Ok(())
    }

    fn wait_for_mail<T>(
        &self,
        current: &impl Fn() -> bool,
        find: impl Fn(&Mail) -> Option<T>,
    ) -> Result<T> {
        let found = || match current() {
            true => find(&self.mail.lock()).map(Some),
            false => Some(None),
        };
        let found = (self.link.rdma_event).wait_for(Some(task::now() + INVITE_LIMIT), found);
        found
            .flatten()
            .ok_or_else(|| sys::error(bindings::ETIMEDOUT))
    }

    /// Moves a page each way. Connecting takes only small packets, which pass where MTUs differ.
    fn prove(&self, pair: &mut QueuePair, key: u32, current: &impl Fn() -> bool) -> Result {
        let (event, no_page) = (&self.link.rdma_event, sys::error(bindings::EMSGSIZE));
        for write in [true, false] {
            let deadline = task::now() + PROOF_LIMIT;
            pair.add(&self.proof_page, write, key, 0);
            pair.post()?;
            while pair.poll().map_err(|_| no_page)? == 0 {
                current().then_some(()).ok_or(EINTR)?;
                (task::now() < deadline).then_some(()).ok_or(no_page)?;
                event.wait(event.count(), Some(PROOF_POLL));
            }
        }
        pair.arm()
    }
}

impl Transport for Rdma {
    fn kind(&self, port: &Port) -> abi::Transport {
        match port.pairs {
            Some(_) => abi::Transport::Rdma,
            None => self.tcp.kind(port),
        }
    }

    fn queue(&self, state: &State, flight: &Flight) -> Queue {
        match state.remote_key(flight) {
            Some(_) => Queue::Direct,
            None => self.tcp.queue(state, flight),
        }
    }

    fn flush(&self, device: &Device, lane: Lane) -> bool {
        let posted = self.post(device, lane, false);
        self.tcp.flush(device, lane);
        posted && lane == Lane::Fault
    }

    fn poll_faults(&self, device: &Device, since: Micros) {
        self.poll(device, Lane::Fault, false, since);
    }

    fn scratch(&self, lane: Lane) -> &Page {
        self.tcp.scratch(lane)
    }

    fn wake(&self) {
        self.tcp.wake();
    }
}

impl Remote for Rdma {
    fn begin(&self, device: &Arc<Device>, epoch: &Epoch<'_>) -> Result {
        self.tcp.begin(device, epoch)?;
        if epoch.donor_has_rdma {
            let mut mail = self.mail.lock();
            (mail.key, mail.has_scratch) = (Some(epoch.key.clone()), epoch.donor_has_scratch);
            self.link.rdma_event.signal();
        }
        Ok(())
    }

    fn end(&self, device: &Device) {
        // Halting SoftRoCE can wait for memory, which the other flights must be free to yield.
        self.tcp.end(device);
        let mut mail = self.mail.lock();
        *mail = Mail {
            round: mail.round + 1,
            outcome: mail.outcome,
            ..Mail::default()
        };
        drop(mail);
        self.halt(device);
        self.link.rdma_event.signal();
        device.interrupt(self.link.id, true);
    }

    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros> {
        let retry = self.tcp.reap(device, lane);
        self.post(device, lane, true);
        self.poll(device, lane, true, task::now());
        retry
    }

    fn drop_queue_pairs(&self) {
        for lane in LANES {
            if let Some(pair) = &*self.pair(lane).lock() {
                pair.fail(sys::error(bindings::ETIMEDOUT));
            }
        }
    }

    fn outcome(&self) -> Option<Result> {
        self.mail.lock().outcome
    }

    fn take_message(&self, device: &Device, message: ToClient) -> Result {
        let id = self.link.id;
        let (mut mail, mut state) = (self.mail.lock(), device.lock());
        let pairs = mail.pairs.filter(|_| mail.awaited == 0);
        match message {
            ToClient::Invitation { nonce, port } => {
                mail.awaited = mail
                    .awaited
                    .checked_sub(1)
                    .ok_or_else(|| sys::error(bindings::EPROTO))?;
                if mail.awaited == 0 && !mail.invite_due {
                    mail.invitation = Some((nonce, port));
                    LANES
                        .into_iter()
                        .for_each(|lane| repeat_over_tcp(&mut state, id, lane));
                    self.link.rdma_event.signal();
                }
            }
            ToClient::Map {
                slab: SCRATCH_SLAB,
                key,
            } => {
                mail.scratch_key = pairs.and(Some(key));
                self.link.rdma_event.signal();
            }
            ToClient::Map { slab, key } => {
                if let (Some(pairs), Some(entry)) =
                    (pairs, state.remote_keys.get_mut(slab as usize))
                {
                    *entry = RemoteKey { pairs, key };
                }
            }
            ToClient::Unmap { slab, serial } => {
                if let Some(entry) = state
                    .remote_keys
                    .get_mut(slab as usize)
                    .filter(|entry| Some(entry.pairs) == pairs)
                {
                    *entry = RemoteKey::default();
                }
                let posted = state
                    .port(id)
                    .outboxes
                    .map(|outbox| outbox.landed + outbox.posted.len() as u64);
                mail.unmap = Some((serial, posted));
            }
        }
        device.hand_off(state);
        Ok(())
    }

    fn next_message(&self, device: &Device) -> Option<ToDonor> {
        let mut mail = self.mail.lock();
        if core::mem::take(&mut mail.invite_due) {
            mail.awaited += 1;
            return Some(ToDonor::Invite);
        }
        if core::mem::take(&mut mail.connected_due) {
            return Some(ToDonor::Connected);
        }
        let (serial, _) = mail.unmap.take_if(|(_, posted)| {
            let outboxes = device.lock().port(self.link.id).outboxes;
            outboxes
                .iter()
                .zip(posted)
                .all(|(outbox, posted)| outbox.landed >= *posted)
        })?;
        Some(ToDonor::Unmapped { serial })
    }
}

/// Moves the next batch from a lane's outbox to its posted flights, and returns its length.
fn take_batch(state: &mut State, id: StoreId, lane: Lane, pair: &mut QueuePair) -> usize {
    loop {
        let waiting = state.outbox(id, lane).0.direct;
        let mut len = 0;
        for (_, flight) in state.flights.iter(waiting) {
            match (state.page_of(flight), state.remote_key(flight)) {
                (Some(page), Some(key)) if pair.add(page, flight.write, key, flight.row) => {
                    len += 1
                }
                _ => break,
            }
        }
        let (outbox, flights) = state.outbox(id, lane);
        if len == 0 {
            match outbox.direct.pop(flights) {
                // Its slab has been unmapped since it was queued.
                Some(ticket) => state.route(ticket),
                None => return 0,
            }
            continue;
        }
        let sent_at = task::now() as u32;
        for _ in 0..len {
            if let Some(ticket) = outbox.direct.pop(flights) {
                (flights[ticket].phase, flights[ticket].sent_at) = (Phase::Posted, sent_at);
                outbox.posted.push(flights, ticket);
            }
        }
        return len;
    }
}

/// Finishes the oldest posted flights. The caller holds the queue pair, so no other can end them.
fn land(device: &Device, id: StoreId, lane: Lane, count: usize) {
    let mut state = device.lock();
    let (outbox, flights) = state.outbox(id, lane);
    let landed = outbox.posted.split_off(flights, count);
    outbox.landed += landed.len() as u64;
    if outbox.direct.len() > 0 {
        state.due[lane as usize].insert(id);
    }
    state.stop_clock(landed);
    device.finish_direct(state, landed, true);
}

fn repeat_over_tcp(state: &mut State, id: StoreId, lane: Lane) {
    let outbox = state.outbox(id, lane).0;
    let mut posted = core::mem::take(&mut outbox.posted);
    outbox.landed += posted.len() as u64;
    while let Some(ticket) = posted.pop(&state.flights) {
        state.flights[ticket].phase = Phase::Held;
        state.route(ticket);
    }
}
