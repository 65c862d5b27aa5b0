// SPDX-License-Identifier: GPL-2.0

//! One donor's store and threads: one for each lane, one for its session, and two that connect RDMA,
//! for the lanes and for the shards. Only those last two may wait for memory.

use crate::sys::task::{self, CpuHold, Scope, Thread};
use crate::transport::link::{LinkHandle, Route};
use crate::transport::{connector::Connector, rdma::Rdma, session, tcp::Tcp, Transport};
use crate::{
    blame, device::Device, dispatch, error, shards, shards::Queues, state::Kernel, stores::Store,
    sys::verbs::Verbs,
};
use kernel::{prelude::*, sync::Arc};
use rmp_link::limits::{MOVE, RDMA_START};
use rmp_link::{Client, Links, LANES};
use rmp_pager::{Lane, Micros};
use rmp_proto::abi::{self, AddServer, Cause, MoveServer, Policy, Refusal};

/// Dropping it gives up the donor.
pub(super) struct Donor {
    device: Arc<Device>,
    link: Arc<LinkHandle>,
    threads: [Option<Thread>; 3],
    rdma_threads: [Option<Thread>; 2],
}

impl Donor {
    /// Connects, and waits to see that it works. The store gets no slabs until its owner says so,
    /// so that giving it up loses nothing, as when the caller is killed.
    pub(super) fn connect(device: &Arc<Device>, call: &AddServer) -> Result<Self, Refusal> {
        let (wants_rdma, failed) = (
            call.transport == abi::Transport::Rdma,
            blame(Cause::Unreachable),
        );
        let verbs = (wants_rdma.then(Verbs::get).transpose()).map_err(blame(Cause::RdmaFailed))?;
        let route = Route::new(&call.endpoint, &call.label).map_err(&failed)?;
        let id = device.with(|pager, links| {
            (links.add(pager, &route, wants_rdma)).inspect(|&id| pager.drain_store(id, true))
        })?;
        let link = LinkHandle::new(id)
            .inspect_err(|_| drop(device.with(|pager, links| links.remove(pager, id))))
            .map_err(&failed)?;
        let mut donor = Self {
            device: device.clone(),
            link: link.clone(),
            threads: Default::default(),
            rdma_threads: Default::default(),
        };
        donor.start(verbs).map_err(&failed)?;

        wait(device, &link, None, |links| links.get(id)?.outcome())?;
        if wants_rdma {
            let outcome = || link.with(device, |links| links.get(id)?.rdma()?.outcome());
            (link
                .changes
                .wait_killably(Some(task::now() + RDMA_START), outcome))
            .and_then(|outcome| outcome.map_err(error))
            .map_err(blame(Cause::RdmaFailed))?;
        }
        Ok(donor)
    }

    pub(super) fn link(&self) -> &Arc<LinkHandle> {
        &self.link
    }

    fn start(&mut self, verbs: Option<Arc<Verbs>>) -> Result {
        let (device, link) = (&self.device, &self.link);
        let (number, id, tcp) = (device.number, link.id, Tcp::new(link)?);
        let hedges = device.settings.policy != Policy::None;
        let rdma = (verbs.as_ref().map(|it| Rdma::new(link, &tcp, it, hedges))).transpose()?;
        let transport: Arc<dyn Transport> = match &rdma {
            Some(rdma) => rdma.clone(),
            None => tcp.clone(),
        };
        let store = Store::new(transport.clone(), &link.session, Some(&link.changes))?;
        device.lock().stores.replace(id, Some(store));

        for (lane, name) in LANES.into_iter().zip(["fault", "bulk"]) {
            let (device, link, transport) = (device.clone(), link.clone(), transport.clone());
            let body = move || serve_lane(&device, &link, &*transport, lane);
            let thread = Thread::start(format_args!("rmp{number}-{id}-{name}"), body)?;
            self.threads[lane as usize] = Some(thread);
        }
        if let Some(rdma) = rdma.clone() {
            let device = device.clone();
            let body = move || rdma.keep_connected(&device);
            self.rdma_threads[0] =
                Some(Thread::start(format_args!("rmp{number}-{id}-rdma"), body)?);
        }
        if let Some(verbs) = &verbs {
            let (device, connector) = (device.clone(), Connector::new(link, verbs)?);
            let body = move || shards::keep_pairs(&device, &connector);
            self.rdma_threads[1] =
                Some(Thread::start(format_args!("rmp{number}-{id}-pairs"), body)?);
        }
        let (queues, device, link) = (Queues::new(device, id)?, device.clone(), link.clone());
        let body = move || session::run(&device, &link, &tcp, &queues, rdma.as_deref());
        self.threads[2] = Some(Thread::start(format_args!("rmp{number}-{id}-ctl"), body)?);
        Ok(())
    }
}

impl Drop for Donor {
    fn drop(&mut self) {
        let id = self.link.id;
        self.link.stop();
        // The RDMA threads may be waiting for memory, and so for the reads that this will release.
        self.threads.fill_with(|| None);
        let _removed = self.device.change(|state| {
            let link = state.links.remove(&mut state.pager, id);
            (link, state.stores.replace(id, None))
        });
        // A task that is flushing the transport has a reference too, and could not free it.
        CpuHold::wait_for_all();
    }
}

/// Sleeps until `check` has an answer, the donor is removed, or the caller is killed.
fn wait(
    device: &Device,
    link: &LinkHandle,
    deadline: Option<Micros>,
    check: impl Fn(&mut Links<Kernel>) -> Option<Result<(), Refusal>>,
) -> Result<(), Refusal> {
    let removed = || {
        link.is_stopping()
            .then(|| Err(Cause::NoSuchStore.with(link.id)))
    };
    let answer = || link.with(device, &check).or_else(removed);
    (link.changes.wait_killably(deadline, answer)).map_err(blame(Cause::Unreachable))?
}

/// Offers a route, and waits to see what becomes of it. A trial outlasts a caller that is killed.
pub(super) fn follow(device: &Device, link: &LinkHandle, call: &MoveServer) -> Result<(), Refusal> {
    let (id, deadline) = (link.id, Some(task::now() + MOVE));
    let settled = link.with(device, |links| links.route(id).cloned());
    if settled.is_some_and(|it| it.namespace.is_current() && it.endpoint == call.endpoint) {
        return Err(Cause::InUse.with(id));
    }
    let route = Route::new(&call.endpoint, &call.label).map_err(blame(Cause::Unreachable))?;
    let now = task::now();
    wait(device, link, deadline, |it| {
        it.offer(id, &route, now).then_some(Ok(()))
    })?;
    let outcome = wait(device, link, deadline, |it| it.get(id)?.routes().outcome());
    link.with(device, |links| {
        links.withdraw(id);
        Some(())
    });
    outcome
}

/// The body of a lane's thread.
fn serve_lane(device: &Device, link: &LinkHandle, transport: &dyn Transport, lane: Lane) {
    let _scope = Scope::no_reclaim();
    let event = &link.lanes[lane as usize];
    loop {
        let seen = event.count();
        if link.is_stopping() {
            return;
        }
        let retry = transport.reap(device, lane);
        dispatch::run(device, device.lock(), lane);
        event.wait(seen, retry);
    }
}
