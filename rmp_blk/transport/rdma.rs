// SPDX-License-Identifier: GPL-2.0

//! A donor's one-sided data path. Whenever it is not up, the pages take TCP.
//!
//! Connecting can wait for memory, so it has a thread of its own that no transfer depends on.

use super::connector::Connector;
use super::{finish_direct, landing::Landing, link::LinkHandle, tcp::Tcp, Transport};
use crate::limits::{LANDING_PAGES, MOST_POLLS};
use crate::sys::lock::{class, Guard, Mutex, Sleeping};
use crate::sys::verbs::{QueuePair, Verbs, BATCH_PAGES};
use crate::sys::{crypto::Hmac, page::Page, task, task::Scope};
use crate::{device::Device, errno, error};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{rdma::Step, Errno, Secret, LANES};
use rmp_pager::{Lane, Micros, StoreId};
use rmp_proto::rdma::{Nonce, Pass};
use rmp_proto::{handshake::Channel, Wire};

struct Queue {
    pair: Option<QueuePair>,
    landing: Landing,
}

pub(crate) struct Rdma {
    link: Arc<LinkHandle>,
    tcp: Arc<Tcp>,
    connector: Connector,
    /// By lane, those in use, and those that the connecting thread has yet to free.
    pairs: [Mutex<Queue>; 2],
    halted: Mutex<[Option<QueuePair>; 2]>,
}

impl Rdma {
    pub(crate) fn new(
        link: &Arc<LinkHandle>,
        tcp: &Arc<Tcp>,
        verbs: &Arc<Verbs>,
        hedges: bool,
    ) -> Result<Arc<Self>> {
        let queue = |pages| {
            Landing::new(pages).map(|landing| Queue {
                pair: None,
                landing,
            })
        };
        let rdma = Self {
            link: link.clone(),
            tcp: tcp.clone(),
            connector: Connector::new(link, verbs)?,
            pairs: [
                Mutex::new(
                    queue(LANDING_PAGES * usize::from(hedges))?,
                    class!(c"rmp_fault_pair"),
                )?,
                Mutex::new(queue(0)?, class!(c"rmp_bulk_pair"))?,
            ],
            halted: Mutex::new([None, None], class!(c"rmp_halted"))?,
        };
        Ok(Arc::new(rdma, GFP_KERNEL)?)
    }

    /// Locks a lane's queue pair. A task that may not wait for it leaves its work to the lane's thread.
    fn lock_pair(&self, lane: Lane, may_wait: bool) -> Option<Guard<'_, Queue, Sleeping>> {
        let pair = match may_wait {
            true => Some(self.pairs[lane as usize].lock()),
            false => self.pairs[lane as usize].try_lock(),
        };
        if pair.is_none() {
            self.link.lanes[lane as usize].signal();
        }
        pair
    }

    /// Takes the queue pairs out of use. Once this has returned, whoever called it, they touch no page.
    pub(super) fn halt(&self) {
        let _scope = Scope::no_reclaim();
        for (place, halted) in self.pairs.iter().zip(self.halted.lock().iter_mut()) {
            let pair = place.lock().pair.take();
            if let Some(pair) = pair {
                halted.insert(pair).halt();
            }
        }
    }

    fn free_halted(&self) {
        let halted = core::mem::take(&mut *self.halted.lock());
        drop(halted);
    }

    pub(super) fn time_out(&self) {
        for place in &self.pairs {
            if let Some(pair) = &place.lock().pair {
                pair.fail(error(Errno::ETIMEDOUT));
            }
        }
    }

    /// Posts what waits in a lane, as far as the queue pair has room. Says if it did any.
    fn post(&self, device: &Device, lane: Lane, may_wait: bool) -> bool {
        let _scope = Scope::no_reclaim();
        let (Some(mut queue), mut posted) = (self.lock_pair(lane, may_wait), false) else {
            return false;
        };
        let Queue { pair, landing } = &mut *queue;
        while let Some(pair) = pair.as_mut().filter(|pair| pair.has_room()) {
            if !fill_batch(device, (self.link.id, lane), pair, landing) {
                break;
            }
            posted = true;
            pair.post().unwrap_or_else(|error| pair.fail(error));
        }
        posted
    }

    /// Finishes the transfers that have completed. It spins for a fault until the queue pair's time
    /// to poll has passed, which is counted from `since`.
    fn poll(&self, device: &Device, lane: Lane, may_wait: bool, since: Micros) {
        let (mut armed, mut reaped) = (false, 0);
        while may_wait || reaped < MOST_POLLS {
            let mut queue = self.lock_pair(lane, may_wait);
            let Some(Queue {
                pair: Some(pair),
                landing,
            }) = queue.as_deref_mut()
            else {
                return;
            };
            match pair.poll() {
                Ok(0) if armed => return,
                Ok(0) => {
                    let awaited = lane == Lane::Fault && reaped == 0 && !pair.is_idle();
                    if !(awaited && task::now() < since + pair.poll_time && task::cpu_is_free()) {
                        armed = true;
                        pair.arm().unwrap_or_else(|error| pair.fail(error));
                    }
                }
                Ok(pages) => {
                    reaped += 1;
                    for first in (0..pages).step_by(BATCH_PAGES) {
                        let count = BATCH_PAGES.min(pages - first);
                        land(device, (self.link.id, lane), count, landing);
                    }
                }
                Err(error) => return pair.fail(error),
            }
        }
        self.link.lanes[lane as usize].signal();
    }

    fn is_wanted(&self, device: &Device) -> bool {
        self.connector.setup(device, |setup| setup.is_wanted()) == Some(true)
    }

    /// The body of the connecting thread.
    pub(crate) fn keep_connected(&self, device: &Device) {
        let _scope = Scope::no_io();
        let (link, mut fresh) = (&self.link, [None, None]);
        loop {
            let seen = link.changes.count();
            let Some(step) = link.with(device, |it| it.poll_rdma(link.id, task::now())) else {
                break;
            };
            if let Err(error) = self.take_step(device, step, seen, &mut fresh) {
                (self.connector).setup(device, |setup| setup.fail(errno(error)));
            }
        }
        // Otherwise whoever drops this last would free them, and that may be a reclaiming task.
        self.halt();
        self.free_halted();
    }

    fn take_step(
        &self,
        device: &Device,
        step: Step,
        seen: task::Count,
        fresh: &mut [Option<QueuePair>; 2],
    ) -> Result {
        let label = || {
            self.link
                .route(device)
                .map(|it| it.label)
                .unwrap_or_default()
        };
        match step {
            Step::Wait(until) => {
                for place in &self.pairs {
                    place
                        .lock()
                        .pair
                        .as_ref()
                        .map_or(Ok(()), QueuePair::check)?;
                }
                let left = until.map(|until| until.saturating_sub(task::now()));
                self.link.changes.wait(seen, left);
            }
            Step::Free => {
                *fresh = [None, None];
                self.free_halted();
            }
            Step::Connect(port, key, nonce) => {
                for (lane, pair) in LANES.into_iter().zip(fresh) {
                    *pair = Some(self.connect(device, lane, port, &key, nonce)?);
                }
            }
            Step::Prove(key) => {
                for pair in fresh.iter_mut().flatten() {
                    for write in [true, false] {
                        (self.connector).prove(pair, write, key, || self.is_wanted(device))?;
                    }
                }
            }
            Step::Install => {
                for (place, pair) in self.pairs.iter().zip(fresh) {
                    let mut queue = place.lock();
                    queue.pair = pair.take();
                    queue.landing.reset();
                }
            }
            Step::Halt => self.halt(),
            Step::Reached => log!(device, "donor {} is reached by RDMA", label()),
            Step::Unreachable(why) => log!(
                device,
                "cannot reach donor {} by RDMA: {:?}",
                label(),
                error(why)
            ),
            Step::Failed(why) => log!(
                device,
                "RDMA to donor {} failed, so its pages take TCP: {:?}",
                label(),
                error(why)
            ),
        }
        Ok(())
    }

    fn connect(
        &self,
        device: &Device,
        lane: Lane,
        port: u16,
        key: &Secret,
        nonce: Nonce,
    ) -> Result<QueuePair> {
        let channel = [Channel::Fault, Channel::Bulk][lane as usize];
        let pass: [u8; Pass::SIZE] = Pass::new::<Hmac>(&key.0, nonce, channel).encode();
        let (event, is_wanted) = (&self.link.lanes[lane as usize], || self.is_wanted(device));
        (self.connector).connect(device, (port, channel), &pass, event, is_wanted)
    }
}

impl Transport for Rdma {
    fn flush(&self, device: &Device, lane: Lane) -> bool {
        let posted = self.post(device, lane, false);
        self.tcp.flush(device, lane);
        posted && lane == Lane::Fault
    }

    fn wake(&self, lane: Lane) {
        self.tcp.wake(lane);
    }

    fn poll_faults(&self, device: &Device, since: Micros) {
        self.poll(device, Lane::Fault, false, since);
    }

    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros> {
        let retry = self.tcp.reap(device, lane);
        self.post(device, lane, true);
        self.poll(device, lane, true, task::now());
        retry
    }
}

/// Gives a queue pair what fits in its next batch, and returns whether that is anything.
fn fill_batch(
    device: &Device,
    (id, lane): (StoreId, Lane),
    pair: &mut QueuePair,
    landing: &mut Landing,
) -> bool {
    let mut state = device.lock();
    let transfers = state.links.transfers_mut();
    let added = transfers.postable(id, lane).take_while(|(it, key)| {
        let add = |page: &Page| pair.add(page, it.write, *key, it.row);
        (it.page.as_ref()).is_some_and(|own| landing.post(own, it.write, add))
    });
    let count = added.count();
    if count > 0 {
        transfers.post((id, lane), count, !landing.is_used(), task::now());
    }
    count > 0
}

/// Finishes the oldest posted transfers. The caller holds the queue pair, so no other can end them.
fn land(device: &Device, (id, lane): (StoreId, Lane), count: usize, landing: &mut Landing) {
    let mut state = device.lock();
    let (pager, links) = state.split();
    let landed = links.land(id, lane, count);
    links.transfers().stop_clock(pager, landed, task::now());
    finish_direct(device, state, landed, true, landing.land(count));
}
