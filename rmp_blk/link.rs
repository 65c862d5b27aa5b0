// SPDX-License-Identifier: GPL-2.0

//! What the threads that serve one donor share: where it is, their events, and when to give up.

use crate::route::{Route, Routes};
use crate::sys::{page::OwnedPage, task::Event};
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::{error::to_result, prelude::*, sync::Arc};
use rmp_pager::{Lane, StoreId};
use rmp_proto::abi::{AddServer, Transport};

pub(crate) struct Link {
    pub(crate) id: StoreId,
    pub(crate) routes: Routes,
    pub(crate) wants_rdma: bool,
    /// For probes, by lane.
    pub(crate) scratch: [OwnedPage; 2],
    /// For the control thread, and for the thread that connects RDMA.
    pub(crate) event: Arc<Event>,
    pub(crate) rdma_event: Arc<Event>,
    lane_events: [Arc<Event>; 2],
    /// For whoever waits to see how an attempt to connect ends.
    pub(crate) attempt_event: Arc<Event>,
    attempts: Atomic<u32>,
    /// Why this epoch must end, as a negative errno, or 0.
    failure: Atomic<i32>,
    stopping: Atomic<bool>,
}

impl Link {
    pub(crate) fn new(id: StoreId, server: &AddServer) -> Result<Arc<Self>> {
        let link = Self {
            id,
            routes: Routes::new(Route::new(&server.endpoint, &server.label)?)?,
            wants_rdma: server.transport == Transport::Rdma,
            scratch: [OwnedPage::new()?, OwnedPage::new()?],
            event: Event::new()?,
            rdma_event: Event::new()?,
            lane_events: [Event::new()?, Event::new()?],
            attempt_event: Event::new()?,
            attempts: Atomic::new(0),
            failure: Atomic::new(0),
            stopping: Atomic::new(false),
        };
        Ok(Arc::new(link, GFP_KERNEL)?)
    }

    /// That of this epoch, or of this attempt to begin one.
    pub(crate) fn route(&self) -> Arc<Route> {
        (self.routes.on_trial()).unwrap_or_else(|| self.routes.settled())
    }

    /// For a lane's thread.
    pub(crate) fn lane_event(&self, lane: Lane) -> &Arc<Event> {
        &self.lane_events[lane as usize]
    }

    /// How many attempts to connect have ended.
    pub(crate) fn attempts(&self) -> u32 {
        self.attempts.load(Acquire)
    }

    pub(crate) fn count_attempt(&self) {
        self.attempts.fetch_add(1, Release);
        self.attempt_event.signal();
    }

    /// Sleeps until one has, unless the caller is killed.
    pub(crate) fn wait_for_first_attempt(&self) -> Result {
        self.attempt_event
            .wait_killably(None, || (self.attempts() > 0).then_some(()))
    }

    /// Ends the epoch soon. The session reconnects by itself.
    pub(crate) fn fail(&self, error: Error) {
        let _ = self.failure.cmpxchg(0, error.to_errno(), Relaxed);
        self.event.signal();
    }

    /// Fails if the epoch must end.
    pub(crate) fn check(&self) -> Result {
        to_result(self.failure.load(Relaxed))
    }

    pub(crate) fn forget_failure(&self) {
        self.failure.store(0, Relaxed);
    }

    /// Has every thread of the link return.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Release);
        self.event.signal();
        self.rdma_event.signal();
        self.attempt_event.signal();
        self.lane_events.iter().for_each(|event| event.signal());
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }
}
