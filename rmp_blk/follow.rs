// SPDX-License-Identifier: GPL-2.0

//! Follows a donor to another address or namespace, and keeps a stranger from taking its place.
//!
//! An offered route is tried only while the settled one is down. It is adopted once the daemon there
//! has proved the key, has confirmed the session, and has moved a page both ways.

use crate::device::Device;
use crate::link::Link;
use crate::route::Route;
use crate::sys::{self, task, task::SECOND};
use crate::{blame, refusal};
use kernel::bindings;
use rmp_pager::{is_expendable, Micros, StoreId, Survey};
use rmp_proto::abi::{Cause, MoveServer, Refusal};
use rmp_proto::handshake::Welcome;

/// For the old connections to be given up, for one more attempt there, and for the trial.
const TIME_LIMIT: Micros = 40 * SECOND;

/// Offers a route, and waits to see what becomes of it. A trial outlasts a caller that is killed.
pub(crate) fn offer(link: &Link, call: &MoveServer) -> Result<(), Refusal> {
    let failed = blame(Cause::Unreachable);
    if link.routes.starts_here() && link.routes.settled().endpoint == call.endpoint {
        return Err(refusal(Cause::InUse, link.id));
    }
    let route = Route::new(&call.endpoint, &call.label).map_err(&failed)?;
    let (event, deadline) = (&link.attempt_event, Some(task::now() + TIME_LIMIT));
    let removed = || (link.is_stopping()).then_some(Err(refusal(Cause::NoSuchStore, link.id)));
    let placed = || removed().or_else(|| link.routes.offer(&route).then_some(Ok(())));
    event.wait_killably(deadline, placed).map_err(&failed)??;
    link.event.signal();
    let outcome = event.wait_killably(deadline, || route.outcome().or_else(removed));
    link.routes.withdraw(&route);
    // Another caller may be waiting to make its offer.
    event.signal();
    outcome.map_err(failed)?
}

/// The donor has answered a heartbeat that was sent at this time, so it needs no other route.
pub(crate) fn still_works(link: &Link, sent_at: Micros) {
    if (link.routes).decline(sent_at, refusal(Cause::InUse, link.id)) {
        link.attempt_event.signal();
    }
}

/// The pages that would be lost for good if a store were given up.
pub(crate) fn loss_without(device: &Device, id: StoreId) -> u64 {
    let lost = |survey| device.condition(survey).census.lost;
    lost(Survey::without(id)).saturating_sub(lost(Survey::new()))
}

/// Decides whether to go on with a daemon that has proved the key. Unless it confirms `session`, that
/// gives up the donor's slabs, though the donor may be alive elsewhere.
pub(crate) fn admit(
    device: &Device,
    link: &Link,
    session: u64,
    welcome: &Welcome,
) -> Result<(), Refusal> {
    let same_domain = device.lock().port(link.id).status.domain == welcome.domain;
    if session == 0 || (session == welcome.session && same_domain) {
        return Ok(());
    }
    let endpoint = link.routes.settled().endpoint;
    let is_empty = device.lock().pager.store_is_empty(link.id);
    let may_replace = match link.routes.on_trial() {
        // It looks like a restart.
        None if same_domain => true,
        Some(route) if route.endpoint != endpoint => is_empty,
        _ => is_empty || is_expendable(link.id, |survey| device.condition(survey).census),
    };
    match may_replace {
        true => Ok(()),
        false => Err(blame(Cause::Unreachable)(sys::error(bindings::EREMCHG))),
    }
}

/// A page has gone both ways, so the route that is on trial, if any, has passed.
pub(crate) fn settle(device: &Device, link: &Link) {
    let Some(route) = link.routes.on_trial() else {
        return;
    };
    let mut state = device.lock();
    let status = &mut state.port(link.id).status;
    (status.label, status.endpoint) = (route.label, route.endpoint);
    drop(state);
    let old = link.routes.settled();
    link.routes.end_trial(Ok(()));
    log!(device, "donor {} is followed to {}", old.label, route.label);
}
