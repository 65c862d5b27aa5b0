// SPDX-License-Identifier: MIT OR GPL-2.0

//! What can go wrong with a store, and how it comes right.

use crate::link::Message;
use crate::store::Damage;
use crate::world::{Event, World};
use rmp_pager::{Frame, Micros, Safety, StoreId};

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

impl World {
    /// A donor's daemon dies with everything that it holds, and the client is told.
    pub fn kill(&mut self, id: StoreId) {
        self.power_off(id);
        self.reset(id);
    }

    /// A donor loses everything, and says nothing more.
    pub fn power_off(&mut self, id: StoreId) {
        self.note(format_args!("store {id} dies"));
        self.check_all();
        let link = self.link(id);
        (link.store.running, link.wiped) = (false, true);
        link.store.lose_everything();
        self.assess_damage();
    }

    /// A dead donor starts again, empty.
    pub fn restart(&mut self, id: StoreId) {
        let store = self.store(id);
        (store.running, store.draining) = (true, false);
    }

    /// The connections to a donor break, but it keeps its pages.
    pub fn reset(&mut self, id: StoreId) {
        let epoch = self.link(id).epoch;
        self.soon(Event::Link(id, epoch, Message::Reset));
    }

    /// Nothing passes to or from a donor, as in a partition or when it is frozen.
    pub fn cut(&mut self, id: StoreId) {
        self.note(format_args!("store {id} is cut off"));
        self.link(id).held_up.get_or_insert_default();
    }

    /// Ends [`World::cut`]. What was held up arrives now, and races with any reconnection.
    pub fn mend(&mut self, id: StoreId) {
        // It may prove itself before the next tick, however soon it is cut off again.
        if self.link(id).held_up.is_some() {
            self.link(id).useless_since = None;
        }
        let spread = self.rng.u64(..=self.back_off);
        for (epoch, message) in self.link(id).held_up.take().unwrap_or_default() {
            let delay = self.rng.u64(..=spread);
            self.agenda.after(delay, Event::Link(id, epoch, message));
        }
    }

    /// Spoils a frame, if its store still has it.
    pub fn spoil(&mut self, place: Frame, damage: Damage) {
        self.note(format_args!("{place:?} is {damage:?}"));
        self.check_all();
        let bit = 1 << self.rng.u32(..64);
        let link = self.find_link(place.store);
        let frame = link.and_then(|link| link.store.frame(place.slab, place.row));
        if let Some(frame) = frame.filter(|frame| frame.damage.is_none()) {
            frame.bytes ^= bit;
            frame.damage = Some(damage);
        }
        self.assess_damage();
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
        self.drop_link(id);
        self.pager.store_down(id);
        self.pager.remove_store(id);
        self.links[usize::from(id)] = None;
        self.trouble_at = self.now();
        self.after_call();
    }

    pub(crate) fn remedy_after(&mut self, delay: Micros, id: StoreId, remedy: Remedy) {
        let identity = self.link(id).identity;
        self.remedies_due += 1;
        self.relapses_due += u32::from(remedy.is_relapse());
        self.agenda
            .after(delay, Event::Remedy(id, identity, remedy));
    }

    pub(crate) fn apply_remedy(&mut self, id: StoreId, identity: u64, remedy: Remedy) {
        self.remedies_due -= 1;
        self.relapses_due -= u32::from(remedy.is_relapse());
        let now = self.now();
        if remedy.is_relapse() {
            self.relapsed_at = now;
        }
        let Some(link) = self.find_link(id).filter(|link| link.identity == identity) else {
            return;
        };
        link.unfit_at = now;
        let store = &mut link.store;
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
