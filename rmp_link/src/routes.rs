// SPDX-License-Identifier: MIT OR GPL-2.0

//! Follows a donor to another address, and keeps a stranger from taking its place.
//!
//! An offered route is tried only while the settled one is down. It is adopted once the daemon there
//! has proved the key, has confirmed the session, and has moved a page both ways.

use rmp_pager::Micros;
use rmp_proto::abi::Refusal;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trial {
    Waiting,
    Running,
    Ended(Result<(), Refusal>),
}

struct Offer<R> {
    route: R,
    made_at: Micros,
    trial: Trial,
    is_withdrawn: bool,
}

/// Where a link calls its donor.
pub struct Routes<R> {
    settled: R,
    offer: Option<Offer<R>>,
    /// Whether the latest attempt to connect was a trial.
    tried: bool,
}

impl<R: Clone> Routes<R> {
    pub(crate) fn new(settled: R) -> Self {
        Self {
            settled,
            offer: None,
            tried: false,
        }
    }

    /// The one that last worked, or else the first.
    pub fn settled(&self) -> &R {
        &self.settled
    }

    /// The one that is on trial, or else the settled one.
    pub fn current(&self) -> &R {
        (self.offer_in(Trial::Running)).map_or(&self.settled, |offer| &offer.route)
    }

    /// What has become of the offer, once that is known.
    pub fn outcome(&self) -> Option<Result<(), Refusal>> {
        match self.offer.as_ref()?.trial {
            Trial::Ended(outcome) => Some(outcome),
            _ => None,
        }
    }

    fn offer_in(&self, trial: Trial) -> Option<&Offer<R>> {
        self.offer.as_ref().filter(|offer| offer.trial == trial)
    }

    pub(crate) fn has_offer(&self) -> bool {
        self.offer_in(Trial::Waiting).is_some()
    }

    pub(crate) fn is_on_trial(&self) -> bool {
        self.offer_in(Trial::Running).is_some()
    }

    /// Returns false while another is on offer.
    pub(crate) fn offer(&mut self, route: &R, now: Micros) -> bool {
        let is_free = self.offer.is_none();
        self.offer.get_or_insert_with(|| Offer {
            route: route.clone(),
            made_at: now,
            trial: Trial::Waiting,
            is_withdrawn: false,
        });
        is_free
    }

    /// A trial that has begun goes on.
    pub(crate) fn withdraw(&mut self) {
        match &mut self.offer {
            Some(offer) if offer.trial == Trial::Running => offer.is_withdrawn = true,
            _ => self.offer = None,
        }
    }

    /// Picks the route for an attempt to connect. Offers get only every other turn, so that they
    /// cannot keep a donor from coming back where it was.
    pub(crate) fn begin_attempt(&mut self) {
        self.tried = self.has_offer() && !self.tried;
        if let (true, Some(offer)) = (self.tried, &mut self.offer) {
            offer.trial = Trial::Running;
        }
    }

    /// Ends the trial, if there is one, and returns the route that is not to be used.
    pub(crate) fn end_trial(&mut self, outcome: Result<(), Refusal>) -> Option<R> {
        let offer = (self.offer.as_mut()).filter(|offer| offer.trial == Trial::Running)?;
        offer.trial = Trial::Ended(outcome);
        let mut route = offer.route.clone();
        self.offer.take_if(|offer| offer.is_withdrawn);
        if outcome.is_ok() {
            core::mem::swap(&mut self.settled, &mut route);
        }
        Some(route)
    }

    /// Refuses an offer that was made before `time` and still waits, and says if there was one.
    pub(crate) fn decline(&mut self, time: Micros, why: Refusal) -> bool {
        let offer = self.offer.as_mut();
        let offer = offer.filter(|offer| offer.trial == Trial::Waiting && offer.made_at < time);
        offer.map(|it| it.trial = Trial::Ended(Err(why))).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rmp_proto::abi::Cause;

    #[test]
    fn offers_get_every_other_attempt() {
        let mut routes = Routes::new('a');
        for expected in "babab".chars() {
            routes.offer(&'b', 0);
            routes.begin_attempt();
            assert_eq!(*routes.current(), expected);
            routes.end_trial(Err(Cause::WrongKey.into()));
            routes.withdraw();
        }
    }

    #[test]
    fn a_trial_outlasts_its_maker_and_keeps_other_offers_waiting() {
        let mut routes = Routes::new('a');
        assert!(routes.offer(&'b', 0));
        routes.begin_attempt();
        routes.withdraw();
        assert!(!routes.offer(&'c', 0));
        assert_eq!(routes.end_trial(Ok(())), Some('a'));
        assert_eq!(*routes.settled(), 'b');
        assert!(routes.offer(&'c', 0));
    }

    #[test]
    fn only_a_later_heartbeat_declines_an_offer() {
        let (mut routes, why) = (Routes::new('a'), Cause::InUse.into());
        routes.offer(&'b', 10);
        assert!(!routes.decline(10, why) && routes.decline(11, why));
        assert_eq!(routes.outcome(), Some(Err(why)));
    }
}
