// SPDX-License-Identifier: GPL-2.0

//! One donor's store and threads: one for each lane, one for its session, and one that connects
//! RDMA. Only that last one may wait for memory.

use crate::device::Device;
use crate::link::Link;
use crate::session::Session;
use crate::state::Port;
use crate::sys::task::{self, CpuHold, Scope, Thread, SECOND};
use crate::sys::{self, verbs::Verbs};
use crate::transport::{rdma::Rdma, tcp::Tcp, Remote};
use crate::{blame, refusal};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Kind, Lane, Micros, StoreId};
use rmp_proto::abi::{AddServer, Cause, Refusal, Transport};

/// How long RDMA may take to come up once the donor has answered.
const RDMA_LIMIT: Micros = 30 * SECOND;

/// Dropping it gives up the donor.
pub(crate) struct Donor {
    device: Arc<Device>,
    pub(crate) link: Arc<Link>,
    transport: Arc<dyn Remote>,
    threads: [Option<Thread>; 3],
    rdma_thread: Option<Thread>,
}

impl Donor {
    /// Connects, and waits to see that it works. The store gets no slabs until its owner says so,
    /// so that giving it up loses nothing, as when the caller is killed.
    pub(crate) fn connect(device: &Arc<Device>, server: &AddServer) -> Result<Self, Refusal> {
        let verbs = (server.transport == Transport::Rdma)
            .then(Verbs::get)
            .transpose()
            .map_err(blame(Cause::RdmaFailed))?;
        let id = add_store(device, server)?;
        let no_memory = blame(Cause::Unreachable);
        let (mut donor, rdma) = Self::new(device, id, server, verbs)
            .inspect_err(|_| device.lock().pager.remove_store(id))
            .map_err(&no_memory)?;
        donor.start_threads(rdma).map_err(&no_memory)?;

        (donor.link.wait_for_first_attempt()).map_err(blame(Cause::Unreachable))?;
        let mut state = device.lock();
        let status = &state.port(id).status;
        let outcome = refusal(status.cause, status.detail);
        drop(state);
        if outcome.cause != Cause::None {
            return Err(outcome);
        }
        let deadline = Some(task::now() + RDMA_LIMIT);
        (donor.link.attempt_event)
            .wait_killably(deadline, || donor.transport.outcome())
            .and_then(|outcome| outcome)
            // Queue pairs that connect but move no page are tried again, and TCP serves meanwhile.
            .or_else(|error| {
                (error == sys::error(bindings::EMSGSIZE))
                    .then_some(())
                    .ok_or(error)
            })
            .map_err(blame(Cause::RdmaFailed))?;
        Ok(donor)
    }

    fn new(
        device: &Arc<Device>,
        id: StoreId,
        server: &AddServer,
        verbs: Option<Arc<Verbs>>,
    ) -> Result<(Self, Option<Arc<Rdma>>)> {
        let link = Link::new(id, server)?;
        let tcp = Tcp::new(&link)?;
        Ok(match verbs {
            None => (
                Self::install(device, link, Arc::new(tcp, GFP_KERNEL)?),
                None,
            ),
            Some(verbs) => {
                let rdma = Arc::new(Rdma::new(&link, tcp, verbs)?, GFP_KERNEL)?;
                (Self::install(device, link, rdma.clone()), Some(rdma))
            }
        })
    }

    fn install<T: Remote + 'static>(
        device: &Arc<Device>,
        link: Arc<Link>,
        transport: Arc<T>,
    ) -> Self {
        let route = link.route();
        let mut state = device.lock();
        let port = state.port(link.id);
        port.transport = Some(transport.clone());
        port.link = Some(link.clone());
        (port.status.label, port.status.endpoint) = (route.label, route.endpoint);
        port.status.wanted_transport = match link.wants_rdma {
            true => Transport::Rdma,
            false => Transport::Tcp,
        };
        Self {
            device: device.clone(),
            link,
            transport,
            threads: Default::default(),
            rdma_thread: None,
        }
    }

    fn start_threads(&mut self, rdma: Option<Arc<Rdma>>) -> Result {
        let (number, id) = (self.device.number, self.link.id);
        let jobs = [
            ("fault", Some(Lane::Fault)),
            ("bulk", Some(Lane::Bulk)),
            ("ctl", None),
        ];
        for (thread, (name, lane)) in self.threads.iter_mut().zip(jobs) {
            let (device, link) = (self.device.clone(), self.link.clone());
            let transport = self.transport.clone();
            let body = move || match lane {
                Some(lane) => serve_lane(&device, &link, &*transport, lane),
                None => Session::new(&device, &link, &*transport).keep_connected(),
            };
            *thread = Some(Thread::start(
                format_args!("rmp{number}-{id}-{name}"),
                body,
            )?);
        }
        if let Some(rdma) = rdma {
            let device = self.device.clone();
            self.rdma_thread = Some(Thread::start(
                format_args!("rmp{number}-{id}-rdma"),
                move || rdma.keep_connected(&device),
            )?);
        }
        Ok(())
    }
}

impl Drop for Donor {
    fn drop(&mut self) {
        self.link.stop();
        // The RDMA thread may be waiting for memory, and so for the reads that this will release.
        self.threads.fill_with(|| None);
        let mut state = self.device.lock();
        state.pager.remove_store(self.link.id);
        // This value has references to all that the port has, so nothing is freed under the lock.
        *state.port(self.link.id) = Port::default();
        self.device.hand_off(state);
        // A task that is flushing the transport has a reference too, and could not free it.
        CpuHold::wait_for_all();
    }
}

fn add_store(device: &Device, server: &AddServer) -> Result<StoreId, Refusal> {
    let mut state = device.lock();
    if let Some((id, _)) = state
        .ports()
        .find(|(_, port)| port.link.is_some() && port.status.endpoint == server.endpoint)
    {
        return Err(refusal(Cause::Exists, id));
    }
    let id = state
        .pager
        .add_store(Kind::Donor)
        .ok_or(refusal(Cause::TooMany, 0u8))?;
    state.pager.drain_store(id, true);
    Ok(id)
}

/// The body of a lane's thread.
fn serve_lane(device: &Device, link: &Link, transport: &dyn Remote, lane: Lane) {
    let _scope = Scope::no_reclaim();
    let event = link.lane_event(lane);
    loop {
        let seen = event.count();
        if link.is_stopping() {
            return;
        }
        let retry = transport.reap(device, lane);
        device.pump(device.lock(), lane);
        event.wait(seen, retry);
    }
}
