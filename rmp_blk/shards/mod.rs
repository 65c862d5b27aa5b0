// SPDX-License-Identifier: GPL-2.0

//! The way of a plain fault, which takes only its own CPU's shard and that one's queues.
//!
//! [`rmp_pager::Shard`] decides. A read is sent from its own context, and checked and completed in
//! the softirq that brings its last page, or in its own context if it spins for RDMA. Each shard has a
//! thread for all that is left.

mod keeper;
mod pair;
mod queue;
mod reads;
mod visit;

pub(crate) use keeper::keep_pairs;
pub(crate) use queue::Queues;

use crate::sys::alarm::{Alarm, Sleeper};
use crate::sys::block::{Bio, Extent, Op};
use crate::sys::lock::{class, SoftirqLock};
use crate::sys::task::{self, CpuHold, Event, Scope};
use crate::sys::{self, page::OwnedPage, stack};
use crate::transport::connection::{Connection, Sending};
use crate::{bios, device::Device, state::Kernel};
use kernel::{prelude::*, sync::Arc};
use pair::Pair;
use queue::Queue;
use reads::{Host, Reads, Target};
use rmp_link::Links;
use rmp_pager::{Lane, Micros, Pager, StoreId, SHARD_PAGES};
use rmp_proto::abi::{DeviceReport, MAX_STORES};
use visit::Visit;

/// What lies under a shard's lock.
struct State {
    link: rmp_link::Queues<Kernel, Host>,
    reads: Reads,
    /// By store.
    queues: KVVec<Option<Queue>>,
    /// The same, for those that are open. None is the last reference.
    pairs: KVVec<Option<Arc<Pair>>>,
    alarm: Option<Alarm>,
}

/// How a shard reaches a donor.
enum Way {
    Tcp(Arc<Connection<Target>>),
    Rdma(Arc<Pair>),
}

impl State {
    fn way(&self, id: StoreId) -> Option<Way> {
        Some(match &self.pairs[usize::from(id)] {
            Some(pair) => Way::Rdma(pair.clone()),
            None => Way::Tcp(self.queues[usize::from(id)].as_ref()?.connection.clone()),
        })
    }

    /// A queue that has something to send.
    fn next_due(&mut self) -> Option<Way> {
        let id = self.link.transfers.next_due(Lane::Fault)?;
        self.way(id)
    }

    fn set_alarm(&mut self) {
        if let (Some(delay), Some(alarm)) = (self.link.shard.next_sweep(), &self.alarm) {
            alarm.set(delay);
        }
    }
}

pub(crate) struct Shard {
    state: SoftirqLock<KBox<State>>,
    /// For its thread.
    event: Arc<Event>,
    /// Late replies land here.
    scratch: OwnedPage,
}

/// Starts a read, or gives back a bio that is one for the pager.
pub(crate) fn read(device: &Device, bio: Bio, extent: &Extent) -> Result<(), Bio> {
    if extent.op != Op::Read || extent.scan || extent.header.is_some() {
        return Err(bio);
    }
    let _hold = CpuHold::new();
    let shard = &device.shards[task::cpu().checked_rem(device.shards.len()).unwrap_or(0)];
    // Most faults are of one page, and should not pay for clearing room for more.
    match extent.pages as usize {
        1 => shard.read::<1>(device, bio, extent),
        2..=SHARD_PAGES => shard.read::<SHARD_PAGES>(device, bio, extent),
        _ => Err(bio),
    }
}

impl Shard {
    pub(crate) fn new(pager: &Pager<Kernel>, links: &Links<Kernel>) -> Result<Self> {
        let state = sys::boxed(|| {
            let shard = pager.new_shard().map_err(|_| ENOMEM)?;
            Ok(State {
                link: rmp_link::Queues::new(shard, links.remote_keys()).ok_or(ENOMEM)?,
                reads: Reads::new()?,
                queues: sys::array(MAX_STORES, || Ok(None))?,
                pairs: sys::array(MAX_STORES, || Ok(None))?,
                alarm: None,
            })
        })?;
        Ok(Self {
            state: SoftirqLock::new(state, class!(c"rmp_shard"))?,
            event: Event::new()?,
            scratch: OwnedPage::new()?,
        })
    }

    pub(crate) fn wake(&self) {
        self.event.signal();
    }

    #[inline(never)]
    fn read<const MOST: usize>(
        &self,
        device: &Device,
        bio: Bio,
        extent: &Extent,
    ) -> Result<(), Bio> {
        let mut state = self.state.lock();
        let State { link, reads, .. } = &mut **state;
        reads.start::<MOST>(link, device.number, bio, extent)?;
        let is_of_stream = link.shard.take_missed();
        state.set_alarm();
        let mut due = [const { None }; MOST];
        // Reclaim can begin at any depth, and a send needs much of the stack.
        if !stack::is_deep() {
            due.fill_with(|| state.next_due());
        }
        if state.link.transfers.has_due(Lane::Fault) {
            self.wake();
        }
        drop(state);
        for place in &mut due {
            match place {
                Some(Way::Rdma(pair)) if self.post(device, pair) => continue,
                Some(Way::Tcp(connection)) => self.send(device, connection),
                _ => {}
            }
            *place = None;
        }
        if is_of_stream {
            device.report_lookups();
        }
        // They share one spell of spinning, so that no donor's request waits for another's answer.
        let mut since = None;
        for way in due.iter().flatten() {
            if let Way::Rdma(pair) = way {
                let since = *since.get_or_insert_with(task::now);
                self.visit(device, |visit| pair.spin(visit, since));
            }
        }
        Ok(())
    }

    #[inline]
    fn visit<T>(&self, device: &Device, act: impl FnOnce(&Visit<'_>) -> T) -> T {
        let visit = Visit::new(device, self);
        let result = act(&visit);
        if visit.end_bios() {
            self.wake();
        }
        result
    }

    /// Returns whether to spin for the answer.
    #[inline(never)]
    fn post(&self, device: &Device, pair: &Pair) -> bool {
        self.visit(device, |visit| pair.flush(visit))
    }

    #[inline(never)]
    fn send(&self, device: &Device, connection: &Connection<Target>) {
        if connection.send(&Visit::new(device, self)) == Sending::Busy {
            (self.state.lock().link.transfers).look_again(connection.id, Lane::Fault);
            self.wake();
        }
    }

    /// Tells the pager what donors have answered since the last call.
    pub(crate) fn report_answers(&self, device: &Device) {
        for _ in 0..MAX_STORES {
            let mut state = self.state.lock();
            let Some((id, answers)) = state.link.shard.take_answers() else {
                return;
            };
            let resends = state.queues[usize::from(id)]
                .as_mut()
                .map(Queue::take_resends);
            drop(state);
            (device.lock().pager).absorb(id, &answers, resends.unwrap_or_default());
        }
    }

    /// How many reads its queue pair to a donor has landed, and how many it has been given.
    pub(crate) fn totals(&self, id: StoreId) -> (u64, u64) {
        self.state.lock().link.totals(id)
    }

    /// Adds its reads to a report.
    pub(crate) fn describe(&self, report: &mut DeviceReport) {
        self.state.lock().link.shard.served().describe(report);
    }

    /// Gives the pager a read that has failed here.
    fn hand_over(&self, device: &Device) -> Option<()> {
        let mut state = self.state.lock();
        let (id, setback) = state.link.shard.next_failed()?;
        let (bio, filled, waited) = state.reads.give_up(id)?;
        drop(state);
        match bio.extent() {
            Ok(extent) => {
                bios::take_over(device, bio, &Extent { filled, ..extent }, setback, waited)
            }
            Err(error) => bio.end(Err(error)),
        }
        Some(())
    }

    /// Does what is left on its queues, and returns when to do so again though nothing is signalled.
    fn tend(&self, device: &Device) -> Option<Micros> {
        let (mut retry, mut first) = (None, 0);
        while let Some((id, way, was_late)) = self.next_to_tend(first) {
            first = id + 1;
            let visit = Visit::new(device, self);
            match &way {
                Way::Tcp(connection) => connection.reap(&visit),
                Way::Rdma(pair) => pair.tend(&visit),
            }
            visit.end_bios();
            let again = match &way {
                Way::Tcp(connection) => connection.retry().and_then(|_| {
                    self.send_holding_cpu(device, connection);
                    connection.retry()
                }),
                Way::Rdma(pair) if was_late => {
                    let time_left = self.state.lock().link.time_left(id, task::now);
                    if time_left == Some(0) {
                        pair.close(self);
                    }
                    time_left
                }
                Way::Rdma(_) => None,
            };
            retry = [retry, again].into_iter().flatten().min();
        }
        for _ in 0..MAX_STORES {
            let due = self.state.lock().next_due();
            match due {
                Some(Way::Tcp(connection)) => self.send_holding_cpu(device, &connection),
                Some(Way::Rdma(pair)) => self.visit(device, |visit| pair.post_waiting(visit)),
                None => break,
            }
        }
        retry
    }

    fn send_holding_cpu(&self, device: &Device, connection: &Connection<Target>) {
        connection.wait_for_sender();
        let _hold = CpuHold::new();
        self.send(device, connection);
    }

    /// With whether it has reads that are late.
    fn next_to_tend(&self, first: StoreId) -> Option<(StoreId, Way, bool)> {
        let state = self.state.lock();
        let id = state.link.next_to_tend(first)?;
        Some((id, state.way(id)?, state.link.shard.is_late(id)))
    }
}

/// The body of a shard's thread.
pub(crate) fn serve(device: &Device, index: usize) {
    let (_scope, shard) = (Scope::no_reclaim(), &device.shards[index]);
    loop {
        let seen = shard.event.count();
        if device.is_stopping() {
            return;
        }
        let retry = shard.tend(device);
        // One in each turn, or sound donors' answers would lie unread, and be taken for late.
        let is_busy = shard.hand_over(device).is_some();
        if !is_busy && !shard.state.lock().link.transfers.has_due(Lane::Fault) {
            shard.event.wait(seen, retry);
        }
        task::yield_cpu();
    }
}

struct Sweeper {
    device: Arc<Device>,
    index: usize,
}

impl Sleeper for Sweeper {
    fn ring(&self) {
        let shard = &self.device.shards[self.index];
        let (visit, mut state) = (Visit::new(&self.device, shard), shard.state.lock());
        let are_lent = (state.link).sweep(&visit, task::now(), || Target::scratch(&shard.scratch));
        state.set_alarm();
        if are_lent || state.link.shard.has_failed() {
            shard.wake();
        }
    }
}

/// The alarms keep the device alive until [`stop_alarms`].
pub(crate) fn start_alarms(device: &Arc<Device>) -> Result {
    for (index, shard) in device.shards.iter().enumerate() {
        let device = device.clone();
        let alarm = Alarm::new(Arc::new(Sweeper { device, index }, GFP_KERNEL)?)?;
        shard.state.lock().alarm = Some(alarm);
    }
    Ok(())
}

pub(crate) fn stop_alarms(device: &Device) {
    for shard in device.shards.iter() {
        // Its callback takes the lock.
        let alarm = shard.state.lock().alarm.take();
        drop(alarm);
    }
}
