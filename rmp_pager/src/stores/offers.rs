// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the stores offer, and which of them get a new stripe or column.

use super::{Rank, Store, Stores};
use crate::config::Recipe;
use crate::limits::MAX_SLABS_IN_STRIPE;
use crate::stripes::Grade;
use crate::table::StoreSet;
use crate::{Host, StoreId};
use parity::Code;

/// The stores of a stripe, data first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shape {
    stores: [StoreId; MAX_SLABS_IN_STRIPE],
    len: u8,
    parities: u8,
}

impl Shape {
    pub(crate) fn stores(&self) -> &[StoreId] {
        &self.stores[..self.len.into()]
    }

    pub(crate) fn code(&self) -> Code {
        Code::new(self.len - self.parities, self.parities).unwrap_or_default()
    }

    pub(crate) fn with(mut self, store: StoreId) -> Self {
        self.stores[usize::from(self.len)] = store;
        self.len += 1;
        self
    }

    /// The stripe of some grade that would be leased now, with at most `width` data slabs.
    pub(crate) fn of<H: Host>(stores: &Stores<H>, grade: Grade, width: u8) -> Option<Self> {
        let among = |worst, parities| Self::of_donors(stores, worst, width, parities);
        let prompt = |parities| among(Rank::Well, parities).or_else(|| among(Rank::Busy, parities));
        match stores.config().policy.recipe(grade) {
            Recipe::Never => None,
            Recipe::OneDonor => prompt(0),
            Recipe::OneSlowDonor | Recipe::AnyOneDonor => among(Rank::Avoided, 0),
            Recipe::Donors => prompt(1),
            Recipe::AnyDonors => among(Rank::Avoided, 1),
            Recipe::Disk => Some(Self::default().with(disk(stores)?)),
            Recipe::DonorAndDisk => Some(Self {
                parities: 1,
                ..prompt(0)?.with(disk(stores)?)
            }),
        }
    }

    /// The best donor of each of the best domains.
    fn of_donors<H: Host>(
        stores: &Stores<H>,
        worst: Rank,
        width: u8,
        parities: u8,
    ) -> Option<Self> {
        let most = usize::from(if parities == 0 { 1 } else { width + parities });
        // In order, best first.
        let (mut best, mut len) = ([0; MAX_SLABS_IN_STRIPE], 0);
        let mut domains = StoreSet::default();
        for (id, store) in lenders(stores, worst) {
            let rival = match domains.contains(store.domain.into()) {
                true => (best[..len].iter()).position(|&it| stores[it].domain == store.domain),
                false => (len == most).then(|| len - 1),
            };
            match rival {
                Some(index) if !store.beats(&stores[best[index]]) => continue,
                Some(index) => domains.remove(stores[best[index]].domain.into()),
                None => len += 1,
            }
            let end = rival.unwrap_or(len - 1);
            let place = best[..end].partition_point(|&it| !store.beats(&stores[it]));
            best.copy_within(place..end, place + 1);
            best[place] = id;
            domains.insert(store.domain.into());
        }
        if len <= parities.into() {
            return None;
        }
        // Parity takes more writes and no reads, so each donor gets its share of it.
        let share = |index: &usize| {
            let store = &stores[best[*index]];
            (u64::from(store.parity_slabs) << 20) / (u64::from(store.slabs) + 1)
        };
        let least = (0..len).min_by_key(share)?;
        best.swap(least, len - 1);
        Some(Self {
            stores: best,
            len: len as u8,
            parities,
        })
    }

    /// The best donor that has a slab to lease, outside these stores' domains.
    pub(crate) fn best_outsider<H: Host>(
        &self,
        stores: &Stores<H>,
        worst: Rank,
    ) -> Option<StoreId> {
        let mut taken = StoreSet::default();
        (self.stores().iter()).for_each(|&id| taken.insert(stores[id].domain.into()));
        let outside = lenders(stores, worst).filter(|(_, it)| !taken.contains(it.domain.into()));
        let best = outside.reduce(|best, next| if next.1.beats(best.1) { next } else { best });
        best.map(|(id, _)| id)
    }
}

fn lenders<H: Host>(stores: &Stores<H>, worst: Rank) -> impl Iterator<Item = (StoreId, &Store)> {
    let lends = move |it: &Store| it.is_donor() && it.usable_offer() > 0 && it.rank() <= worst;
    stores.all().filter(move |(_, store)| lends(store))
}

fn disk<H: Host>(stores: &Stores<H>) -> Option<StoreId> {
    let found = (stores.all()).find(|(_, it)| it.is_disk() && it.usable_offer() > 0);
    found.map(|(id, _)| id)
}

/// What some donors offer.
#[derive(Clone, Copy, Default)]
struct Supply {
    slabs: u32,
    in_largest_domain: u32,
    domains: u32,
}

impl Supply {
    /// Of the donors that are no worse than each rank.
    fn count<H: Host>(stores: &Stores<H>) -> [Self; 3] {
        // An array for all domains would take 3 KiB of a kernel stack. Most devices need one pass.
        const IN_PASS: usize = 16;
        let mut supplies = [Self::default(); 3];
        let (mut pass, mut passes) = (0, 1);
        while pass < passes {
            let mut domains = [[0u32; 3]; IN_PASS];
            for (_, store) in stores.all() {
                let number = usize::from(store.domain);
                passes = passes.max(number / IN_PASS + 1);
                if number / IN_PASS == pass && store.is_donor() {
                    for slabs in &mut domains[number % IN_PASS][store.rank() as usize..] {
                        *slabs = slabs.saturating_add(store.usable_offer());
                    }
                }
            }
            for (rank, slabs) in domains.iter().flatten().enumerate() {
                let supply = &mut supplies[rank % 3];
                supply.slabs = supply.slabs.saturating_add(*slabs);
                supply.in_largest_domain = supply.in_largest_domain.max(*slabs);
                supply.domains += u32::from(*slabs > 0);
            }
            pass += 1;
        }
        supplies
    }

    /// Each stripe spends one slab on parity, and takes at most one from any domain.
    fn for_protected_data(self, width: u8) -> u32 {
        self.slabs - (self.in_largest_domain).max(self.slabs.div_ceil(u32::from(width) + 1))
    }
}

/// The data slabs that could be leased in each writable grade. The grades draw on the same offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Offers {
    slabs: [u32; Grade::WRITABLE.len()],
    pub(crate) from_donors: u32,
    pub(crate) from_disk: u32,
    /// The width of the next stripe of the best grade, if the tables have room for it.
    pub(crate) width: u8,
}

impl Offers {
    #[inline(never)]
    pub(super) fn count<H: Host>(stores: &Stores<H>) -> Self {
        let (policy, width) = (stores.config().policy, stores.config().geometry.width);
        let [well, prompt, all] = Supply::count(stores);
        let from_disk = disk(stores).map_or(0, |id| stores[id].usable_offer());
        let slabs = Grade::WRITABLE.map(|grade| match policy.recipe(grade) {
            Recipe::Never => 0,
            Recipe::OneDonor => prompt.slabs,
            Recipe::OneSlowDonor => all.slabs - prompt.slabs,
            Recipe::AnyOneDonor => all.slabs,
            Recipe::Donors => prompt.for_protected_data(width),
            Recipe::AnyDonors => all.for_protected_data(width),
            Recipe::DonorAndDisk => prompt.slabs.min(from_disk),
            Recipe::Disk => from_disk,
        });
        let domains = if well.domains > 1 {
            well.domains
        } else {
            prompt.domains
        };
        let widest = match policy.recipe(Grade::Good) {
            Recipe::Donors => domains.saturating_sub(1),
            _ => slabs[Grade::Good as usize],
        };
        Self {
            slabs,
            from_donors: all.slabs,
            from_disk,
            width: widest.min(width.into()) as u8,
        }
    }

    pub(crate) fn at(&self, grade: Grade) -> u32 {
        self.slabs[grade as usize]
    }

    pub(crate) fn between(&self, best: Grade, worst: Grade) -> u32 {
        let slabs = best.to(worst).map(|grade| self.at(grade));
        slabs.max().unwrap_or(0)
    }

    /// Whether any stripe that is as safe as promised could be leased.
    pub(crate) fn has_safe_slabs(&self) -> bool {
        self.between(Grade::Good, Grade::WORST_SAFE) > 0
    }

    pub(crate) fn in_all(&self) -> u32 {
        self.from_donors.saturating_add(self.from_disk)
    }
}

/// What the live donors hold and could hold, in slabs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Balance {
    pub(crate) donors: u64,
    pub(crate) slabs: u64,
    pub(crate) parity_slabs: u64,
    pub(crate) capacity: u64,
}

impl Balance {
    pub(crate) fn count<H: Host>(stores: &Stores<H>) -> Self {
        let mut all = Self::default();
        for (_, store) in stores.all().filter(|(_, it)| it.is_live_donor()) {
            all.donors += 1;
            all.slabs += u64::from(store.slabs);
            all.parity_slabs += u64::from(store.parity_slabs);
            all.capacity += store.capacity();
        }
        all
    }

    /// Whether a donor has far less than its share.
    pub(crate) fn is_poor(&self, store: &Store) -> bool {
        2 * (u64::from(store.slabs) + 1) * self.capacity <= self.slabs * store.capacity()
    }
}

/// A donor that should take slabs from others.
#[derive(Clone, Copy)]
pub(crate) enum Imbalance {
    /// It has far less than its share.
    Poor(StoreId),
    /// It has room, but others are too full to make a whole stripe with it.
    Stranded(StoreId),
}

impl Imbalance {
    pub(crate) fn taker(self) -> StoreId {
        let (Self::Poor(id) | Self::Stranded(id)) = self;
        id
    }

    /// How full another store is, if it should give the taker a slab.
    pub(crate) fn surplus(self, all: &Balance, taker: &Store, other: &Store) -> Option<u64> {
        let (slabs, capacity) = (u64::from(other.slabs), other.capacity());
        let can_give = match self {
            Self::Poor(_) => slabs * all.capacity >= all.slabs * capacity,
            Self::Stranded(_) => other.offer == 0 && other.domain != taker.domain,
        };
        (other.is_live_donor() && can_give).then(|| (slabs << 20) / capacity.max(1))
    }
}
