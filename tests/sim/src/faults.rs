// SPDX-License-Identifier: MIT OR GPL-2.0

//! What can go wrong with a store, and how it comes right.

use crate::checks::{Checker, DETECTION};
use crate::clock::MS;
use crate::site::{Damage, Site, Step};
use crate::world::{Event, World};
use rmp_pager::{Micros, Safety, StoreFrame, StoreId};

/// Ends a fault.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Remedy {
    Restart,
    Mend,
    Latency(Micros),
    Capacity(u32),
    IdleCpu,
    StopErrors,
    StopDraining,
    /// Breaks the connections once more.
    Reconnect,
    /// Cuts it off once more.
    Cut,
    /// Spoils a few more of its frames.
    Rot,
    ClearPath,
    MendSpill,
}

impl Remedy {
    fn is_relapse(self) -> bool {
        matches!(self, Self::Reconnect | Self::Cut | Self::Rot)
    }
}

/// The remedies that are on their way.
pub(crate) struct Remedies {
    /// Within this time, what a partition has held up arrives.
    pub spread: Micros,
    due: u32,
    /// Those of them that do more harm.
    relapses_due: u32,
    relapsed_at: Micros,
}

impl Default for Remedies {
    fn default() -> Self {
        Self {
            spread: 100 * MS,
            due: 0,
            relapses_due: 0,
            relapsed_at: 0,
        }
    }
}

impl Remedies {
    pub fn are_done(&self) -> bool {
        self.due == 0
    }

    /// When the last relapse so far must have shown.
    pub fn shown_at(&self) -> Micros {
        self.relapsed_at + DETECTION
    }
}

impl World {
    /// A donor's daemon dies with everything that it holds, and the client is told.
    pub fn kill(&mut self, id: StoreId) {
        self.crash(id, true);
        self.reset(id);
    }

    /// A donor loses everything, and says nothing more.
    pub fn power_off(&mut self, id: StoreId) {
        self.crash(id, false);
    }

    fn crash(&mut self, id: StoreId, is_loud: bool) {
        self.note(format_args!("store {id} dies"));
        self.check_all();
        self.at_site(id, |site, context| site.crash(context, is_loud));
        self.check(Checker::assess_damage);
    }

    /// A dead donor starts again, empty.
    pub fn restart(&mut self, id: StoreId) {
        let spread = self.remedies.spread;
        self.store(id).draining = false;
        self.at_site(id, |site, context| site.restart(context, spread));
    }

    /// The connections to a donor break, but it keeps its pages.
    pub fn reset(&mut self, id: StoreId) {
        self.truth.trouble_at = self.now();
        self.at_site(id, |_, context| context.soon(Step::Reset));
    }

    /// Nothing passes to or from a donor, as in a partition or when it is frozen.
    pub fn cut(&mut self, id: StoreId) {
        self.note(format_args!("store {id} is cut off"));
        self.site(id).cut();
    }

    /// Ends [`World::cut`]. What was held up arrives now, and races with any reconnection.
    pub fn mend(&mut self, id: StoreId) {
        let spread = self.remedies.spread;
        self.at_site(id, |site, context| site.mend(context, spread));
    }

    /// Spoils a frame, if its store still has it.
    pub fn spoil(&mut self, place: StoreFrame, damage: Damage) {
        self.note(format_args!("{place:?} is {damage:?}"));
        self.check_all();
        let (row, bit) = (place.row, 1 << self.rng.u32(..64));
        let site = self.truth.sites.get(place.store);
        let slab = site.and_then(|site| site.store.frames.slab(place.slab));
        if let Some(slab) = slab.filter(|slab| slab.damage(row).is_none()) {
            slab.set_bytes(row, slab.bytes(row) ^ bit);
            slab.set_damage(row, Some(damage));
        }
        self.check(Checker::assess_damage);
    }

    /// Spoils a frame of a store's that a protected page depends on.
    fn rot(&mut self, id: StoreId) {
        let start = self.rng.u32(..self.pages());
        let frame = (start..self.pages()).chain(0..start).find_map(|slot| {
            let location = self
                .pager
                .locate(slot)
                .filter(|it| it.safety == Safety::Protected)?;
            let frame = location
                .sources()
                .chain(location.frame)
                .find(|frame| frame.store == id);
            frame
        });
        if let Some(frame) = frame {
            self.spoil(frame, Damage::Flipped);
        }
    }

    /// What `rmpctl remove-server` does last, with `--force` or on a store that is empty.
    pub fn remove(&mut self, id: StoreId) {
        self.power_off(id);
        self.at_site(id, Site::remove);
        self.truth.sites.remove(id);
        self.truth.trouble_at = self.now();
        self.after_call();
    }

    /// Whether a second fault could strike at any moment, or a request has yet to end.
    pub(crate) fn has_faults_to_come(&self) -> bool {
        self.remedies.relapses_due > 0
            || self.now() < self.remedies.shown_at()
            || self.open_requests() > 0
            || self.view().has_lurking_faults()
    }

    pub(crate) fn remedy_after(&mut self, delay: Micros, id: StoreId, remedy: Remedy) {
        let event = Event::Remedy(id, self.site(id).identity(), remedy);
        self.remedies.due += 1;
        self.remedies.relapses_due += u32::from(remedy.is_relapse());
        self.truth.clock.after(delay, event);
    }

    pub(crate) fn apply_remedy(&mut self, id: StoreId, identity: u64, remedy: Remedy) {
        let now = self.now();
        self.remedies.due -= 1;
        if remedy.is_relapse() {
            self.remedies.relapses_due -= 1;
            self.remedies.relapsed_at = now;
        }
        let Some(site) = self
            .truth
            .sites
            .get_mut(id)
            .filter(|it| it.identity() == identity)
        else {
            return;
        };
        site.record.unfit_at = now;
        let store = &mut site.store;
        match remedy {
            Remedy::Restart => self.restart(id),
            Remedy::Mend => self.mend(id),
            Remedy::Reconnect => self.reset(id),
            Remedy::Cut => self.cut(id),
            Remedy::Rot => self.rot(id),
            Remedy::ClearPath => {
                let path = &mut store.path;
                (path.drops_pages_out, path.drops_pages_in, path.loss_percent) = (false, false, 0);
            }
            Remedy::MendSpill => (store.spilled, store.spill) = (false, Default::default()),
            Remedy::Latency(latency) => store.latency = store.latency.min(latency),
            Remedy::Capacity(capacity) => store.capacity = store.capacity.max(capacity),
            Remedy::IdleCpu => store.cpu_percent = 10,
            Remedy::StopErrors => store.error_percent = 0,
            Remedy::StopDraining => {
                store.draining = false;
                self.pager.drain_store(id, false);
            }
        }
    }
}
