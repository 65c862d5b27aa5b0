// SPDX-License-Identifier: MIT OR GPL-2.0

//! Holds what the status says against which stores can really deliver.

use crate::clock::{MS, SECOND};
use crate::link::Link;
use crate::path::Rdma;
use crate::world::World;
use rmp_pager::{Micros, StoreId, Survey, TICK};
use rmp_proto::abi::{Ailment, DeviceReport, Health, StoreReport, StoreState};
use rmp_proto::control::SpillHealth;

/// How long a silent fault may take to show.
pub const DETECTION: Micros = 10 * SECOND;

impl Link {
    /// Whether it could not be counted on for a single page.
    fn is_useless(&self) -> bool {
        let store = &self.store;
        !store.running
            || self.held_up.is_some()
            || store.path.drops_pages_out
            || (store.path.drops_pages_in && store.has_scratch)
            || (store.spill != SpillHealth::Working && store.spilled && store.held() > 0)
            || (store.error_percent == 100 && store.kind == rmp_pager::Kind::Disk)
    }
}

impl World {
    /// What `rmpctl status` would show of the device, in full.
    pub fn report(&self) -> DeviceReport {
        let (mut survey, mut report) = (Survey::new(), DeviceReport::default());
        while !self.pager.survey(&mut survey) {}
        self.pager.describe(&survey, &mut report);
        report
    }

    /// The same of a store.
    pub fn store_report(&self, id: StoreId) -> StoreReport {
        let mut report = StoreReport::default();
        (self.pager.describe_store(id, &mut report)).expect("the pager knows the store");
        report
    }

    /// Whether the status has a store down as protection.
    pub fn counts(&self, id: StoreId) -> bool {
        let report = self.store_report(id);
        !report.failing && report.status.condition.state != StoreState::Unreachable
    }

    /// Whether a second fault could strike at any moment, or a request has yet to end.
    pub(crate) fn has_faults_to_come(&self) -> bool {
        let lies_in_wait = |(id, link): (StoreId, &Option<Link>)| {
            link.as_ref().is_some_and(|link| {
                let store = &link.store;
                let shows_only_in_pages = store.error_percent > 0
                    || store.path.drops_pages_in
                    || store.path.rdma == Rdma::Stuck;
                store.ignores > 0
                    || store.path.loss_percent > 0
                    || (1..100).contains(&store.error_percent)
                    || (shows_only_in_pages
                        && (self.now() < link.empty_at + DETECTION || !self.has_pages_on(id)))
            })
        };
        self.relapses_due > 0
            || self.now() < self.relapsed_at + DETECTION
            || self.open_requests() > 0
            || (0..).zip(&self.links).any(lies_in_wait)
    }

    fn has_pages_on(&self, id: StoreId) -> bool {
        let mut locations = (0..self.pages()).filter_map(|slot| self.pager.locate(slot));
        locations.any(|at| at.sources().chain(at.frame).any(|frame| frame.store == id))
    }

    /// Whether the pager may have acted on bad answers since some time. It does so at its next
    /// look, but goes on counting a corrupt store until it has others.
    pub(crate) fn has_judged_since(&self, then: Micros) -> bool {
        self.store_ids().into_iter().any(|id| {
            let link = self.links[usize::from(id)].as_ref();
            let (bad_at, report) = (link.map_or(0, |it| it.bad_answer_at), self.store_report(id));
            let changed_at = self
                .now()
                .saturating_sub(report.status.condition.since_ms * MS);
            bad_at + 3 * TICK > then
                || (bad_at > 0 && report.ailment == Ailment::Corrupt && changed_at + TICK >= then)
        })
    }

    /// Whether the stores that count have room for more pages, once one of them is rebuilt.
    pub(crate) fn has_room_without(&self, victim: StoreId) -> bool {
        let slabs = self.pages().div_ceil(self.settings.slab_pages);
        // Repair may take all of a little room, and a strict device has no other.
        let needed = if self.settings.strict {
            slabs
        } else {
            slabs.min(4)
        };
        let store = |id: StoreId| self.links[usize::from(id)].as_ref().map(|link| &link.store);
        let lends = |&id: &StoreId| {
            id != victim
                && self.counts(id)
                && self.store_condition(id).state != StoreState::Draining
        };
        let spares: Vec<u32> = (self.store_ids().into_iter().filter(lends))
            .filter_map(store)
            .filter(|it| !(it.spilled && it.spill != SpillHealth::Working))
            .map(|it| it.spare())
            .collect();
        let roomy = spares.iter().filter(|&&spare| spare >= needed).count();
        let rebuilt = store(victim).map_or(0, |it| it.held());
        roomy > usize::from(self.settings.strict) && spares.iter().sum::<u32>() >= rebuilt + needed
    }

    /// Is called after each tick.
    pub(crate) fn check_health(&mut self) {
        let now = self.now();
        let mut useless = Vec::new();
        for (id, link) in (0..).zip(&mut self.links) {
            let Some(link) = link else { continue };
            link.useless_since = link.is_useless().then(|| link.useless_since.unwrap_or(now));
            if link.store.held() == 0 {
                link.empty_at = now;
            }
            if link
                .useless_since
                .is_some_and(|since| now > since + DETECTION)
            {
                useless.push(id);
            }
            // The pager may be acting on it only now.
            let store = &link.store;
            if link.bad_answer_at + 3 * TICK > now
                || (store.spill != SpillHealth::Working && store.spilled)
            {
                self.trouble_at = now;
            }
        }
        if self.abandoned {
            return;
        }
        for &id in &useless {
            assert!(
                !self.counts(id),
                "store {id} is useless, and counts\n{}",
                self.describe()
            );
        }
        // Looking at every page takes long.
        if now >= self.promise_checked_at + SECOND {
            self.promise_checked_at = now;
            self.check_promise(&useless);
        }
    }

    fn check_promise(&self, useless: &[StoreId]) {
        let report = self.report();
        let overdue = self.requests_older_than(SECOND + 3 * TICK);
        let condition = &report.status.condition;
        assert!(
            overdue <= condition.waiting as usize
                && (overdue == 0
                    || (condition.health != Health::Healthy && !report.survives_one_loss)),
            "{overdue} requests are overdue, and the status hides it\n{}",
            self.describe()
        );
        if !report.survives_one_loss || useless.is_empty() {
            return;
        }
        for location in (0..self.pages()).filter_map(|slot| self.pager.locate(slot)) {
            let mut frames = location.sources().chain(location.frame);
            assert!(
                location.safety == rmp_pager::Safety::Lost
                    || frames.all(|frame| !useless.contains(&frame.store)),
                "the status promises too much of {location:?}"
            );
        }
    }
}
