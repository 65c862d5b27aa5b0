// SPDX-License-Identifier: MIT OR GPL-2.0

//! Holds what the status says against which stores can really deliver.

use super::{Truth, View};
use crate::clock::{MS, SECOND};
use crate::site::{Rdma, Site};
use rmp_pager::{Kind, Micros, Pager, Safety, StoreId, TICK};
use rmp_proto::abi::{Ailment, Health, StoreState};

/// How long a silent fault may take to show.
pub const DETECTION: Micros = 10 * SECOND;

/// Whether a store could not be counted on for a single page.
pub(crate) fn is_useless(site: &Site) -> bool {
    let store = &site.store;
    !store.is_running()
        || site.is_cut()
        || store.path.drops_pages_out
        || (store.path.drops_pages_in && store.has_scratch)
        || (store.has_lost_its_spill() && store.held() > 0)
        || (store.error_percent == 100 && store.kind == Kind::Disk)
}

impl View<'_> {
    /// Whether a store has a fault that could show at any moment.
    pub fn has_lurking_faults(self) -> bool {
        self.truth
            .sites
            .iter()
            .any(|(id, Site { store, record, .. })| {
                let shows_only_in_pages = store.error_percent > 0
                    || store.path.drops_pages_in
                    || store.path.rdma == Rdma::Stuck;
                store.ignores > 0
                    || store.path.loss_percent > 0
                    || (1..100).contains(&store.error_percent)
                    || (shows_only_in_pages
                        && (self.now() < record.empty_at + DETECTION || !self.has_pages_on(id)))
            })
    }

    fn has_pages_on(self, id: StoreId) -> bool {
        let mut locations = (0..self.pages()).filter_map(|slot| self.pager.locate(slot));
        locations.any(|at| at.sources().chain(at.frame).any(|frame| frame.store == id))
    }

    /// Whether the pager may have acted on bad answers since some time. It does so at its next
    /// look, but goes on counting a corrupt store until it has others.
    pub fn has_judged_since(self, then: Micros) -> bool {
        self.truth.sites.iter().any(|(id, site)| {
            let (bad_at, report) = (site.record.bad_answer_at, self.store_report(id));
            let changed_at = self
                .now()
                .saturating_sub(report.status.condition.since_ms * MS);
            bad_at + 3 * TICK > then
                || (bad_at > 0 && report.ailment == Ailment::Corrupt && changed_at + TICK >= then)
        })
    }

    /// Whether the stores that count have room for more pages, once one of them is rebuilt.
    pub fn has_room_without(self, victim: StoreId) -> bool {
        let Truth {
            settings, sites, ..
        } = self.truth;
        let slabs = self.pages().div_ceil(settings.slab_pages);
        // Repair may take all of a little room, and a strict device has no other.
        let needed = if settings.strict { slabs } else { slabs.min(4) };
        let lends = |&(id, site): &(StoreId, &Site)| {
            id != victim
                && self.counts(id)
                && self.store_condition(id).state != StoreState::Draining
                && !site.store.has_lost_its_spill()
        };
        let spares = Vec::from_iter(sites.iter().filter(lends).map(|(_, it)| it.store.spare()));
        let roomy = spares.iter().filter(|&&spare| spare >= needed).count();
        let rebuilt = sites.get(victim).map_or(0, |it| it.store.held());
        roomy > usize::from(settings.strict) && spares.iter().sum::<u32>() >= rebuilt + needed
    }

    /// The failure domains that have been well and had room since well before a request began.
    pub fn fit_domains(self, began_at: Micros) -> usize {
        let since = began_at.saturating_sub(SECOND);
        let mut domains = Vec::new();
        for (id, site @ Site { store, record, .. }) in self.truth.sites.iter() {
            if record.up
                && !record.wiped
                && !site.is_cut()
                && record.changed_at.max(record.unfit_at) < since
                && self.store_condition(id).state == StoreState::Up
                && self.store_condition(id).since_ms * MS > self.now() - since
                && !domains.contains(&store.domain)
            {
                domains.push(store.domain);
            }
        }
        domains.len()
    }

    /// Whether a request may fail although its page is not lost.
    pub fn may_fail(self, began_at: Micros) -> bool {
        let give_up = Micros::from(self.truth.settings.give_up_ms) * MS;
        let waited = self.now() - began_at;
        self.truth.abandoned
            || self.truth.is_hostile
            || (give_up > 0 && waited + 2 * TICK >= give_up)
            || self.truth.sites.iter().any(|(_, site)| {
                site.record.refused_at >= began_at
                    && (site.store.kind == Kind::Disk || waited >= 59 * SECOND)
            })
    }
}

/// Checks the status after each tick.
#[derive(Default)]
pub(crate) struct Auditor {
    promise_checked_at: Micros,
}

impl Auditor {
    /// `overdue` counts the requests that the pager has had for longer than some time.
    pub fn check(
        &mut self,
        pager: &Pager<crate::Heap>,
        truth: &mut Truth,
        overdue: impl Fn(Micros) -> usize,
    ) {
        let (now, mut useless) = (truth.clock.now(), Vec::new());
        for (id, site) in truth.sites.iter_mut() {
            let since = is_useless(site).then(|| site.record.useless_since.unwrap_or(now));
            site.record.useless_since = since;
            if site.store.held() == 0 {
                site.record.empty_at = now;
            }
            if since.is_some_and(|since| now > since + DETECTION) {
                useless.push(id);
            }
            // The pager may be acting on it only now.
            if site.record.bad_answer_at + 3 * TICK > now || site.store.has_lost_its_spill() {
                truth.trouble_at = now;
            }
        }
        if truth.abandoned || truth.is_hostile {
            return;
        }
        let view = View::new(pager, truth);
        for &id in &useless {
            assert!(
                !view.counts(id),
                "store {id} is useless, and counts\n{}",
                view.describe()
            );
        }
        // Looking at every page takes long.
        if now >= self.promise_checked_at + SECOND {
            self.promise_checked_at = now;
            check_promise(view, &useless, overdue(SECOND + 3 * TICK));
        }
    }
}

fn check_promise(view: View, useless: &[StoreId], overdue: usize) {
    let report = view.report();
    let condition = &report.status.condition;
    assert!(
        overdue <= condition.waiting as usize
            && (overdue == 0 || (condition.health != Health::Healthy && !report.survives_one_loss)),
        "{overdue} requests are overdue, and the status hides it\n{}",
        view.describe()
    );
    if !report.survives_one_loss || useless.is_empty() {
        return;
    }
    for location in (0..view.pages()).filter_map(|slot| view.pager.locate(slot)) {
        let mut frames = location.sources().chain(location.frame);
        assert!(
            location.safety == Safety::Lost || frames.all(|frame| !useless.contains(&frame.store)),
            "the status promises too much of {location:?}"
        );
    }
}
