// SPDX-License-Identifier: GPL-2.0

//! Where a donor is called, and from which network namespace. A program may offer another route,
//! which takes the place of the settled one only once it has passed a trial.

use crate::sys::lock::{class, IrqLock};
use crate::sys::{net::Namespace, task};
use kernel::{prelude::*, sync::Arc};
use rmp_pager::Micros;
use rmp_proto::abi::{Endpoint, Refusal};
use rmp_proto::Text;

pub(crate) struct Route {
    pub(crate) namespace: Namespace,
    pub(crate) endpoint: Endpoint,
    /// What the operator calls the donor there.
    pub(crate) label: Text<264>,
    made_at: Micros,
    /// What became of it, if it was offered.
    outcome: IrqLock<Option<Result<(), Refusal>>>,
}

impl Route {
    /// From the namespace of the program that is making a system call.
    pub(crate) fn new(endpoint: &Endpoint, label: &Text<264>) -> Result<Arc<Self>> {
        let route = Self {
            namespace: Namespace::current(),
            endpoint: *endpoint,
            label: *label,
            made_at: task::now(),
            outcome: IrqLock::new(None, class!(c"rmp_outcome"))?,
        };
        Ok(Arc::new(route, GFP_KERNEL)?)
    }

    pub(crate) fn outcome(&self) -> Option<Result<(), Refusal>> {
        *self.outcome.lock()
    }
}

struct Slots {
    settled: Arc<Route>,
    offered: Option<Arc<Route>>,
    /// Whether the latest attempt to connect was a trial of an offer.
    tried: bool,
    /// Whether that is `offered`.
    on_trial: bool,
}

/// A link's routes. None is freed under the lock, and no other lock is taken under it.
pub(crate) struct Routes(IrqLock<Slots>);

impl Routes {
    pub(crate) fn new(settled: Arc<Route>) -> Result<Self> {
        let slots = Slots {
            settled,
            offered: None,
            tried: false,
            on_trial: false,
        };
        IrqLock::new(slots, class!(c"rmp_routes")).map(Self)
    }

    pub(crate) fn settled(&self) -> Arc<Route> {
        self.0.lock().settled.clone()
    }

    pub(crate) fn on_trial(&self) -> Option<Arc<Route>> {
        let slots = self.0.lock();
        slots.offered.clone().filter(|_| slots.on_trial)
    }

    /// Whether the settled one starts in the namespace of the program that is making a system call.
    pub(crate) fn starts_here(&self) -> bool {
        self.0.lock().settled.namespace.is_current()
    }

    pub(crate) fn has_offer(&self) -> bool {
        self.0.lock().offered.is_some()
    }

    /// Returns false while another is on offer.
    pub(crate) fn offer(&self, route: &Arc<Route>) -> bool {
        let mut slots = self.0.lock();
        Arc::ptr_eq(slots.offered.get_or_insert_with(|| route.clone()), route)
    }

    /// Takes an offer back, unless its trial has begun.
    pub(crate) fn withdraw(&self, route: &Arc<Route>) {
        let mut slots = self.0.lock();
        if !slots.on_trial {
            // The caller has a reference too.
            slots.offered.take_if(|offer| Arc::ptr_eq(offer, route));
        }
    }

    /// Picks the route for an attempt to connect. Offers get only every other turn, so that they
    /// cannot keep a donor from coming back where it was.
    pub(crate) fn begin_attempt(&self) {
        let mut slots = self.0.lock();
        slots.on_trial = slots.offered.is_some() && !slots.tried;
        slots.tried = slots.on_trial;
    }

    /// Ends the trial, if there is one, and says if there was.
    pub(crate) fn end_trial(&self, outcome: Result<(), Refusal>) -> bool {
        let mut slots = self.0.lock();
        let on_trial = core::mem::take(&mut slots.on_trial);
        let Some(route) = slots.offered.take_if(|_| on_trial) else {
            return false;
        };
        let _old = (outcome.ok()).map(|()| core::mem::replace(&mut slots.settled, route.clone()));
        drop(slots);
        *route.outcome.lock() = Some(outcome);
        true
    }

    /// Refuses an offer that was made before `time` and is not on trial, and says if there was one.
    pub(crate) fn decline(&self, time: Micros, why: Refusal) -> bool {
        let mut slots = self.0.lock();
        let is_waiting = !slots.on_trial;
        let route = (slots.offered).take_if(|route| is_waiting && route.made_at < time);
        drop(slots);
        (route.map(|route| *route.outcome.lock() = Some(Err(why)))).is_some()
    }
}
