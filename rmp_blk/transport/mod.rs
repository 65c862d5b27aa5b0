// SPDX-License-Identifier: GPL-2.0

//! The ways by which pages reach a store. The rest of the driver knows them only by these traits.

pub(crate) mod disk;
pub(crate) mod rdma;
pub(crate) mod tcp;

use crate::device::Device;
use crate::flights::Flight;
use crate::state::{Port, State};
use crate::sys::{self, crypto::Secret, net::Socket, page::Page};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Lane, Micros};
use rmp_proto::abi;
use rmp_proto::rdma::{ToClient, ToDonor};

/// The lists of an outbox in which a flight can wait.
pub(crate) enum Queue {
    /// Its page goes through a socket.
    Stream,
    /// A disk or an adapter is given the page itself.
    Direct,
}

/// Carries one store's flights. Nothing may sleep, and all but `flush` and `poll_faults` are called
/// under the device's lock.
pub(crate) trait Transport: Send + Sync {
    /// How pages travel at the moment.
    fn kind(&self, port: &Port) -> abi::Transport;
    fn queue(&self, state: &State, flight: &Flight) -> Queue;
    /// Starts what waits in a lane's outbox, or has a thread do so. Returns whether it has
    /// started faults that can be polled for.
    fn flush(&self, device: &Device, lane: Lane) -> bool;
    /// Finishes the faults that complete within a moment of `since`. Nothing depends on the call.
    fn poll_faults(&self, _device: &Device, _since: Micros) {}
    /// A page for probes.
    fn scratch(&self, lane: Lane) -> &Page;
    /// The pager has orders for the store.
    fn wake(&self);
}

/// What the handshakes of an epoch have yielded.
pub(crate) struct Epoch<'a> {
    /// By lane.
    pub(crate) sockets: &'a [Arc<Socket>; 2],
    pub(crate) key: &'a Secret,
    pub(crate) donor_has_rdma: bool,
    pub(crate) donor_has_scratch: bool,
}

/// A transport to a donor, as the threads of its session drive it. They may sleep.
pub(crate) trait Remote: Transport {
    fn begin(&self, device: &Arc<Device>, epoch: &Epoch<'_>) -> Result;
    /// Interrupts every flight of a store that is down. None of their pages is touched afterwards.
    fn end(&self, device: &Device);
    /// Finishes a lane's flights that are done. Returns when to call again though no event rings.
    fn reap(&self, device: &Device, lane: Lane) -> Option<Micros>;

    /// Whether it has worked since its first epoch began, once that is known.
    fn outcome(&self) -> Option<Result> {
        Some(Ok(()))
    }

    /// Has its pages take TCP, if they do not.
    fn drop_queue_pairs(&self) {}

    /// Its own messages on the control connection.
    fn take_message(&self, _device: &Device, _message: ToClient) -> Result {
        Err(sys::error(bindings::EPROTO))
    }

    fn next_message(&self, _device: &Device) -> Option<ToDonor> {
        None
    }
}
