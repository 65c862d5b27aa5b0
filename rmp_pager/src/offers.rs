// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the stores offer, and which of them get a new stripe or column.

use crate::store::Store;
use crate::stripe::{Grade, MAX_SLABS_IN_STRIPE};
use crate::{Host, Kind, Pager, StoreId};
use rmp_proto::abi::Policy;

/// How well a donor is doing, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Well,
    Busy,
    Avoided,
}

impl Store {
    pub(crate) fn standing(&self) -> Standing {
        match (self.is_avoided(), self.busy) {
            _ if self.needed && !self.on_probation => Standing::Well,
            (true, _) => Standing::Avoided,
            (_, true) => Standing::Busy,
            _ => Standing::Well,
        }
    }

    /// Whether it is the better home for one more slab. Filling all to the same share of their
    /// capacity spreads slabs in proportion to the offers, and strands none.
    pub(crate) fn beats(&self, other: &Self) -> bool {
        let rank = |a: &Self, b: &Self| (a.standing(), (u64::from(a.slabs) + 1) * b.capacity());
        rank(self, other) < rank(other, self)
    }
}

/// The stores of a stripe that could be leased, data first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shape {
    stores: [StoreId; MAX_SLABS_IN_STRIPE],
    len: u8,
    pub(crate) parities: u8,
}

impl Shape {
    pub(crate) fn stores(&self) -> &[StoreId] {
        &self.stores[..self.len.into()]
    }

    pub(crate) fn width(&self) -> u8 {
        self.len - self.parities
    }

    pub(crate) fn with(mut self, store: StoreId) -> Self {
        self.stores[usize::from(self.len)] = store;
        self.len += 1;
        self
    }
}

/// The data slabs that could be leased in each writable grade. The grades draw on the same offers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Offers {
    slabs: [u32; Grade::WRITABLE.len()],
    /// All that donors offer.
    pub(crate) from_donors: u32,
    pub(crate) from_disk: u32,
    /// The width of the next stripe of the best grade.
    pub(crate) width: u8,
}

impl Offers {
    pub(crate) fn at(&self, grade: Grade) -> u32 {
        self.slabs[grade as usize]
    }

    pub(crate) fn between(&self, best: Grade, worst: Grade) -> u32 {
        best.to(worst)
            .map(|grade| self.at(grade))
            .max()
            .unwrap_or(0)
    }
}

impl<H: Host> Pager<H> {
    pub(crate) fn offers(&mut self) -> Offers {
        if core::mem::take(&mut self.offers_stale) {
            self.offers = self.count_offers();
        }
        self.offers
    }

    pub(crate) fn count_offers(&self) -> Offers {
        let (fast, fast_protected) = self.pool(Standing::Busy);
        let (all, all_protected) = self.pool(Standing::Avoided);
        let disk = self.disk().map_or(0, |id| self.stores[id].usable_offer());
        let slabs = match self.settings.policy {
            Policy::None => [fast, 0, disk, all - fast, 0],
            Policy::WriteThrough => [fast.min(disk), fast_protected, disk, all_protected, all],
            Policy::Mirror | Policy::Parity => {
                [fast_protected, fast.min(disk), disk, all_protected, all]
            }
        };
        let width = self.shape(Grade::Good).map_or(0, |shape| shape.width());
        Offers {
            slabs,
            from_donors: all,
            from_disk: disk,
            width,
        }
    }

    /// Whether parity stripes would narrow without the donors that are slow or busy, and so waste room
    /// that the device needs.
    pub(crate) fn needs_every_donor(&self) -> bool {
        let is_well = |it: &&Store| it.is_live_donor() && !it.is_avoided() && !it.busy;
        let well = self.all_stores().map(|(_, store)| store).filter(is_well);
        let (count, slabs) = well.fold((0, 0), |(count, slabs), it| {
            (count + 1, slabs + it.capacity())
        });
        let width = u64::from(self.layout.width);
        let frames = u64::from(self.layout.slots) * (100 + self.layout.overflow_percent) / 100;
        (2..=width).contains(&count)
            && self.layout.frames_in(slabs * (count - 1) / count)
                < frames + self.layout.frames_in(2 * width)
            && self.disk().is_none()
    }

    /// Whether writes should do without the disk for as long as donors can protect them.
    pub(crate) fn disk_is_slow(&self) -> bool {
        self.slow_disk && self.settings.policy == Policy::WriteThrough
    }

    /// The slabs that some donors offer, and how many of those could hold protected data.
    fn pool(&self, worst: Standing) -> (u32, u32) {
        // An array for all domains would take a KiB of a kernel stack. Most devices need one pass.
        const DOMAINS_IN_PASS: usize = 32;
        let (mut total, mut largest, mut pass, mut passes) = (0u32, 0, 0, 1);
        while pass < passes {
            let mut domains = [0u32; DOMAINS_IN_PASS];
            for (_, store) in self.all_stores() {
                let number = usize::from(store.domain);
                passes = passes.max(number / DOMAINS_IN_PASS + 1);
                if number / DOMAINS_IN_PASS == pass
                    && store.kind == Kind::Donor
                    && store.standing() <= worst
                {
                    let domain = &mut domains[number % DOMAINS_IN_PASS];
                    *domain = domain.saturating_add(store.usable_offer());
                    total = total.saturating_add(store.usable_offer());
                    largest = largest.max(*domain);
                }
            }
            pass += 1;
        }
        // Each stripe spends one slab on parity, and takes at most one from any domain.
        let stripes = largest.max(total.div_ceil(u32::from(self.layout.width) + 1));
        (total, total - stripes)
    }

    fn disk(&self) -> Option<StoreId> {
        let usable =
            |(_, store): &(StoreId, &Store)| store.kind == Kind::Disk && store.usable_offer() > 0;
        self.all_stores().find(usable).map(|(id, _)| id)
    }

    /// The best donor that has a slab to lease, outside the domains of `taken`.
    pub(crate) fn best_donor(&self, worst: Standing, taken: &Shape) -> Option<StoreId> {
        let fit = |(_, store): &(StoreId, &Store)| {
            store.kind == Kind::Donor
                && store.usable_offer() > 0
                && store.standing() <= worst
                && taken
                    .stores()
                    .iter()
                    .all(|&other| self.stores[other].domain != store.domain)
        };
        let best =
            self.all_stores()
                .filter(fit)
                .reduce(|best, next| if next.1.beats(best.1) { next } else { best });
        best.map(|(id, _)| id)
    }

    /// The widest stripe that donors of some standing could make.
    fn donors_at(&self, worst: Standing, parities: u8) -> Option<Shape> {
        let width = self.column_ids.available().min(self.layout.width.into()) as u8;
        let mut shape = Shape {
            parities,
            ..Shape::default()
        };
        while shape.len
            < if parities == 0 {
                1
            } else {
                width.max(1) + parities
            }
        {
            match self.best_donor(worst, &shape) {
                Some(id) => shape = shape.with(id),
                None => break,
            }
        }
        if shape.len <= parities {
            return None;
        }
        // Parity takes more writes and no reads, so each donor gets its share of it.
        let share = |index: &usize| {
            let store = &self.stores[shape.stores[*index]];
            (u64::from(store.parity_slabs) << 20) / (u64::from(store.slabs) + 1)
        };
        let last = usize::from(shape.len) - 1;
        let least = (0..=last).min_by_key(share).unwrap_or(last);
        shape.stores.swap(least, last);
        Some(shape)
    }

    /// The stripe of some grade that would be leased now.
    pub(crate) fn shape(&self, grade: Grade) -> Option<Shape> {
        let donors = |parities| {
            self.donors_at(Standing::Well, parities)
                .or_else(|| self.donors_at(Standing::Busy, parities))
        };
        let donor_and_disk = || {
            Some(Shape {
                parities: 1,
                ..donors(0)?.with(self.disk()?)
            })
        };
        match (grade, self.settings.policy) {
            (Grade::Disk, _) => Some(Shape::default().with(self.disk()?)),
            (Grade::Good, Policy::None) => donors(0),
            (Grade::Slow, Policy::None) => self.donors_at(Standing::Avoided, 0),
            (_, Policy::None) | (Grade::Closed | Grade::Reserve, _) => None,
            (Grade::Good, Policy::WriteThrough)
            | (Grade::Paired, Policy::Mirror | Policy::Parity) => donor_and_disk(),
            (Grade::Good | Grade::Paired, _) => donors(1),
            (Grade::Slow, _) => self.donors_at(Standing::Avoided, 1),
            (Grade::Bare, _) => self.donors_at(Standing::Avoided, 0),
        }
    }
}
