// SPDX-License-Identifier: GPL-2.0

//! The way of a plain fault, which takes only its own CPU's shard and that one's queues.
//!
//! [`rmp_pager::Shard`] decides. A read is sent from its own context, and checked and completed in
//! the softirq that brings its last page. Each shard has a thread for all that is left.

mod queue;
mod reads;
mod visit;

pub(crate) use queue::Queues;

use crate::sys::alarm::{Alarm, Sleeper};
use crate::sys::block::{Bio, Extent, Op};
use crate::sys::lock::{class, SoftirqLock};
use crate::sys::task::{self, CpuHold, Event, Scope};
use crate::sys::{self, page::OwnedPage, stack};
use crate::transport::connection::{Connection, Sending};
use crate::{bios, device::Device, state::Kernel};
use kernel::{prelude::*, sync::Arc};
use queue::Queue;
use reads::{Host, Reads, Target};
use rmp_pager::{Lane, Micros, Pager, StoreId, SHARD_PAGES};
use rmp_proto::abi::{DeviceReport, MAX_STORES};
use visit::Visit;

/// What lies under a shard's lock.
struct State {
    link: rmp_link::Queues<Kernel, Host>,
    reads: Reads,
    /// By store.
    queues: KVVec<Option<Queue>>,
    alarm: Option<Alarm>,
}

impl State {
    fn connection(&self, id: StoreId) -> Option<Arc<Connection<Target>>> {
        Some(self.queues[usize::from(id)].as_ref()?.connection.clone())
    }

    /// A queue that has something to send.
    fn next_due(&mut self) -> Option<Arc<Connection<Target>>> {
        let id = self.link.transfers.next_due(Lane::Fault)?;
        self.connection(id)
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
    pub(crate) fn new(pager: &Pager<Kernel>) -> Result<Self> {
        let state = sys::boxed(|| {
            let shard = pager.new_shard().map_err(|_| ENOMEM)?;
            Ok(State {
                link: rmp_link::Queues::new(shard).ok_or(ENOMEM)?,
                reads: Reads::new()?,
                queues: sys::array(MAX_STORES, || Ok(None))?,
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
        (due.iter().flatten()).for_each(|connection| self.send(device, connection));
        Ok(())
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

    /// Adds its reads to a report.
    pub(crate) fn describe(&self, report: &mut DeviceReport) {
        self.state.lock().link.shard.served().describe(report);
    }

    /// Gives the pager a read that has failed here, which may mean waiting for room.
    fn hand_over(&self, device: &Device) -> Option<()> {
        let mut state = self.state.lock();
        let (id, setback) = state.link.shard.next_failed()?;
        let (bio, waited) = state.reads.give_up(id)?;
        drop(state);
        match bio.extent() {
            Ok(extent) => {
                device.lock().pager.hear_of(setback, extent.pages, waited);
                bios::submit(device, bio, &extent, Some(waited));
            }
            Err(error) => bio.end(Err(error)),
        }
        Some(())
    }

    /// Does what is left on its queues, and returns when to do so again though nothing is signalled.
    fn tend(&self, device: &Device) -> Option<Micros> {
        let (mut retry, mut first) = (None, 0);
        while let Some(connection) = self.next_connection(first) {
            first = connection.id + 1;
            let visit = Visit::new(device, self);
            connection.reap(&visit);
            visit.end_bios();
            if connection.retry().is_some() {
                self.send_holding_cpu(device, &connection);
                retry = retry.or(connection.retry());
            }
        }
        for _ in 0..first {
            let due = self.state.lock().next_due();
            let Some(connection) = due else { break };
            self.send_holding_cpu(device, &connection);
        }
        retry
    }

    fn send_holding_cpu(&self, device: &Device, connection: &Connection<Target>) {
        connection.wait_for_sender();
        let _hold = CpuHold::new();
        self.send(device, connection);
    }

    fn next_connection(&self, first: StoreId) -> Option<Arc<Connection<Target>>> {
        let state = self.state.lock();
        state.connection(state.link.next_open(first)?)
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
        while shard.hand_over(device).is_some() {}
        if !shard.state.lock().link.transfers.has_due(Lane::Fault) {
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
