// SPDX-License-Identifier: MIT OR GPL-2.0

//! Chooses the next job.

use crate::job::Method;
use crate::offers::{Offers, Shape, Standing};
use crate::ration::Ration;
use crate::slab::Reach;
use crate::store::Store;
use crate::stripe::{Grade, StripeId};
use crate::{bits, Host, Kind, Micros, Pager, StoreId, SECOND, TICK};
use rmp_proto::abi::{Activity, Ailment, Policy};

/// How long stores must have been steady, or frames in surplus, before optional work starts.
const CALM: Micros = 5 * SECOND;
/// Narrow stripes may waste this much of roomy donors' slabs, as they go when their pages do.
const WASTE_PERCENT: u64 = 2;
/// Jobs that move no page can follow each other without the host getting a turn, up to this many.
const IDLE_JOBS_IN_TICK: u8 = 16;
/// With nothing to do, the planner looks at about this many stripes for each tick.
const STRIPES_IN_TICK: u32 = 512;

/// Why a stripe needs a job, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Concern {
    /// Callers lack room, and it has some that they cannot use.
    MakeRoom,
    /// Its pages are not protected.
    Protect,
    Mourn,
    /// A frame was wrong.
    Heal,
    /// A store wants its slab back.
    Leave,
    Scrub,
    /// Its pages could be in memory, or as the policy asks.
    Promote,
    Compact,
    /// There is no room to protect its pages, but would be if unprotected ones were packed closer.
    Pack,
    Widen,
    /// A donor has far less than its share, or has room that it lacks partners for.
    Balance,
}

impl Concern {
    const ALL: [Self; 11] = [
        Self::MakeRoom,
        Self::Protect,
        Self::Mourn,
        Self::Heal,
        Self::Leave,
        Self::Scrub,
        Self::Promote,
        Self::Compact,
        Self::Pack,
        Self::Widen,
        Self::Balance,
    ];

    /// Such a job may use the reserve, and make callers wait for room.
    pub(crate) fn is_urgent(self) -> bool {
        self <= Self::Leave
    }

    fn activity(self) -> Activity {
        match self {
            Self::MakeRoom | Self::Protect | Self::Mourn | Self::Pack => Activity::Rebuilding,
            Self::Heal | Self::Scrub => Activity::Scrubbing,
            Self::Leave | Self::Promote | Self::Balance => Activity::Migrating,
            Self::Compact | Self::Widen => Activity::Compacting,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Planner {
    pub(crate) due_at: Micros,
    /// When a store last came, went or changed its standing.
    pub(crate) unsettled_at: Micros,
    pub(crate) ration: Ration,
    surplus_since: Option<Micros>,
    idle_jobs: u8,
    pub(crate) activity: Activity,
    /// Since when that has gone on, and the pages that it has done and has left, before this job.
    pub(crate) active_since: Micros,
    pub(crate) pages_done: u64,
    pub(crate) pages_left: u64,
}

impl Planner {
    pub(crate) fn tick(&mut self) {
        self.idle_jobs = 0;
    }

    pub(crate) fn job_ended(&mut self, pages: u64, moved_any: bool) {
        self.pages_done += pages;
        self.idle_jobs += u8::from(!moved_any);
        self.due_at = 0;
    }
}

/// What is the same for every stripe in one round of planning.
struct Outlook {
    offers: Offers,
    calm: bool,
    /// Narrow stripes waste enough memory, or the device needs enough, to be worth moving pages.
    narrowness_matters: bool,
    /// A donor may be back in a moment, and whatever is moved now would then be moved again.
    awaits_donor: bool,
    surplus_has_lasted: bool,
    /// The donors are large enough to protect every page.
    all_would_fit: bool,
    imbalance: Option<Imbalance>,
}

/// A donor that should take slabs from others.
#[derive(Clone, Copy)]
enum Imbalance {
    /// It has far less than its share of all donors' slabs and capacity.
    Share {
        store: StoreId,
        slabs: u64,
        capacity: u64,
    },
    /// It has room, but others are too full to make a whole stripe with it.
    Stranded { store: StoreId },
}

/// The positions in a stripe whose slabs cannot be read, are given up on, and are wanted back.
struct Gaps {
    missing: u32,
    overdue: u32,
    leaving: u32,
}

impl<H: Host> Pager<H> {
    /// Starts to check every group, and to repair those that are wrong.
    pub fn scrub(&mut self) {
        for id in 0..self.column_ids.high_water {
            let stripe = &mut self.stripes[id];
            stripe.scrub_wanted = stripe.width > 0 && stripe.live > 0;
        }
        self.planner.due_at = 0;
    }

    /// Whether a store does not count, and has used up its grace.
    pub(crate) fn is_overdue(&self, store: &Store) -> bool {
        !store.up && (store.conduct.absence() >= self.grace() || store.failure == Ailment::Corrupt)
    }

    /// Starts the most urgent job that can be done, if none is running. Empty stripes that would
    /// need one are given back on the way.
    pub(crate) fn plan(&mut self) {
        let resting = self.now < self.planner.due_at || self.planner.idle_jobs >= IDLE_JOBS_IN_TICK;
        if self.job.is_some() || self.abandoned || resting {
            return;
        }
        let limit = self.column_ids.high_water;
        self.planner.due_at = self.now + TICK / 2 + TICK * Micros::from(limit / STRIPES_IN_TICK);
        let outlook = self.outlook();
        self.review_ration();
        let mut pages = [0; Concern::ALL.len()];
        let (mut best, mut surplus) = (None, false);
        for id in 0..limit {
            if self.stripes[id].width > 0 && self.reserve != Some(id) {
                surplus |= self.is_surplus(id);
                self.consider(id, &outlook, &mut pages, &mut best);
            }
        }
        self.planner.surplus_since =
            surplus.then(|| self.planner.surplus_since.unwrap_or(self.now));
        let concern = best.map(|((concern, _), _, _)| concern);
        self.note_blocked_drains(concern);
        self.shortage.incurable = !best.is_some_and(|(_, id, _)| self.has_free_frames(id));

        let activity = concern.map_or(Activity::Idle, Concern::activity);
        let planner = &mut self.planner;
        if core::mem::replace(&mut planner.activity, activity) != activity {
            (planner.active_since, planner.pages_done) = (self.now, 0);
        }
        planner.pages_left = concern.map_or(0, |concern| pages[concern as usize]);
        if let Some(((concern, _), id, method)) = best {
            self.start_job(id, concern, method);
        }
    }

    /// Makes a stripe's job the best so far if it is more urgent, or as urgent and has less to move.
    fn consider(
        &mut self,
        id: StripeId,
        outlook: &Outlook,
        pages: &mut [u64],
        best: &mut Option<((Concern, u32), StripeId, Method)>,
    ) {
        let gaps = self.gaps(id);
        let stripe = &self.stripes[id];
        let (live, unused, rested) = (
            stripe.live,
            stripe.is_unused(),
            self.now >= stripe.rest_until,
        );
        let rank = live / u32::from(stripe.width);
        if unused && gaps.missing != 0 {
            return self.dissolve(id);
        }
        for concern in Concern::ALL {
            if !self.has_concern(id, concern, &gaps, outlook) {
                continue;
            }
            if unused && rested && concern != Concern::Balance {
                return self.dissolve(id);
            }
            pages[concern as usize] += u64::from(live);
            let beats = |rank| best.is_none_or(|(other, _, _)| (concern, rank) < other);
            if rested && beats(rank) {
                if let Some(method) = self.method(id, concern, &gaps, outlook) {
                    // Re-logging could spend the slabs that other stripes need on narrower ones.
                    let is_last =
                        concern == Concern::Protect && matches!(method, Method::Relog { .. });
                    let rank = rank + u32::from(is_last) * (self.layout.rows + 1);
                    if beats(rank) {
                        *best = Some(((concern, rank), id, method));
                    }
                }
            }
        }
    }

    fn outlook(&mut self) -> Outlook {
        let donors = || {
            self.all_stores()
                .map(|(_, store)| store)
                .filter(|store| store.is_live_donor())
        };
        let slabs: u64 = donors().map(|store| u64::from(store.slabs)).sum();
        let parity: u64 = donors().map(|store| u64::from(store.parity_slabs)).sum();
        let capacity: u64 = donors().map(Store::capacity).sum();
        let width = (donors().count().saturating_sub(1) as u64).min(self.layout.width.into());
        let poorest = self
            .best_donor(Standing::Well, &Shape::default())
            .filter(|&id| {
                let store = &self.stores[id];
                2 * (u64::from(store.slabs) + 1) * capacity <= slabs * store.capacity()
            });
        // A slow donor is still better than no protection.
        let worst = match self.tallies[Grade::Bare as usize].used {
            0 => Standing::Busy,
            _ => Standing::Avoided,
        };
        let roomy = self
            .best_donor(worst, &Shape::default())
            .filter(|&id| self.stores[id].usable_offer() > 1);
        let (offers, calm) = (self.offers(), self.now >= self.planner.unsettled_at + CALM);
        let stranded = roomy.filter(|_| {
            offers.width < self.layout.width && self.settings.policy != Policy::WriteThrough
        });
        let share = poorest.filter(|_| calm).map(|store| Imbalance::Share {
            store,
            slabs,
            capacity,
        });
        let pages: u64 = self.tallies.iter().map(|tally| tally.used).sum();
        let wasted = parity.saturating_sub((slabs - parity) / width.max(1));
        let usable = self.layout.frames_in(capacity * width / (width + 1));
        Outlook {
            narrowness_matters: wasted * 100 > slabs * WASTE_PERCENT
                || usable < self.layout.frames().into(),
            all_would_fit: usable > pages,
            offers,
            calm,
            awaits_donor: self.all_stores().any(|(_, it)| it.is_live_donor())
                && self.all_stores().any(|(_, it)| {
                    it.exists && it.kind == Kind::Donor && !it.up && !self.is_overdue(it)
                }),
            surplus_has_lasted: self
                .planner
                .surplus_since
                .is_some_and(|since| self.now >= since + CALM),
            imbalance: share.or(stranded.map(|store| Imbalance::Stranded { store })),
        }
    }

    fn gaps(&self, id: StripeId) -> Gaps {
        let mut gaps = Gaps {
            missing: 0,
            overdue: 0,
            leaving: 0,
        };
        for (position, &slab) in self.stripes[id].slabs().iter().enumerate() {
            let store = self.store_of(slab);
            gaps.missing |= u32::from(self.reach(slab) > Reach::Slow) << position;
            gaps.overdue |= u32::from(
                store.is_none_or(|store| self.is_overdue(store) || (!store.up && store.drained)),
            ) << position;
            let is_leaving = |store: &Store| match store.up {
                true => store.wants_slabs_back(),
                false => {
                    (store.proven && !store.conduct.is_hopeless())
                        && (self.is_overdue(store) || store.wants_slabs_back())
                }
            };
            gaps.leaving |= u32::from(store.is_some_and(is_leaving)) << position;
        }
        gaps
    }

    /// Whether the other stripes of its grade could take its pages, and keep their overflow.
    fn is_surplus(&self, id: StripeId) -> bool {
        let grade = self.stripes[id].grade;
        let tally = self.tallies[grade as usize];
        let overflow = if self.stripes[id].width > 1 {
            self.layout.overflow_percent
        } else {
            0
        };
        grade < Grade::Closed
            && (tally.frames - self.frames_of(id)) * 100 >= tally.used * (100 + overflow)
    }

    fn has_concern(&self, id: StripeId, concern: Concern, gaps: &Gaps, outlook: &Outlook) -> bool {
        let stripe = &self.stripes[id];
        match concern {
            _ if concern >= Concern::Promote && outlook.awaits_donor => false,
            Concern::MakeRoom => {
                self.planner.ration.room_wanted && gaps.missing != 0 && self.has_free_frames(id)
            }
            Concern::Protect => {
                self.settings.policy != Policy::None
                    && (stripe.grade == Grade::Bare || (gaps.overdue != 0 && !self.is_safe(id)))
            }
            Concern::Mourn => stripe.bereaved,
            Concern::Heal => stripe.suspect,
            Concern::Leave => gaps.leaving != 0,
            Concern::Scrub => stripe.scrub_wanted,
            Concern::Promote if self.disk_is_slow() => false,
            Concern::Promote => {
                let better = outlook.offers.between(Grade::Good, self.promotion(id)) > 0
                    || self.tallies[Grade::Good as usize].free() > 0;
                better
                    && (matches!(stripe.grade, Grade::Paired | Grade::Disk)
                        || (gaps.overdue != 0 && self.is_safe(id)))
            }
            Concern::Compact => outlook.surplus_has_lasted && self.is_surplus(id),
            Concern::Pack => {
                outlook.all_would_fit && gaps.overdue != 0 && self.sole_gap(id).is_some()
            }
            Concern::Widen => {
                let reserve = self.reserve.map_or(0, |id| self.stripes[id].width);
                (outlook.calm && outlook.narrowness_matters && stripe.grade == Grade::Good)
                    && stripe.width < outlook.offers.width.max(reserve)
            }
            Concern::Balance => stripe.grade == Grade::Good && outlook.imbalance.is_some(),
        }
    }

    /// The worst grade that would be a gain for a stripe that relies on the disk.
    pub(crate) fn promotion(&self, id: StripeId) -> Grade {
        match (self.stripes[id].grade, self.settings.policy) {
            (Grade::Paired, _) | (_, Policy::WriteThrough) => Grade::Good,
            _ => Grade::Paired,
        }
    }

    fn method(
        &mut self,
        id: StripeId,
        concern: Concern,
        gaps: &Gaps,
        outlook: &Outlook,
    ) -> Option<Method> {
        let stripe = &self.stripes[id];
        // Re-logging gets round whatever defeats the other methods, but needs room.
        let (grade, relog_first) = (stripe.grade, stripe.failures % 2 == 1);
        let to_safety = self.relog(id, concern, Grade::Good, Grade::WORST_SAFE);
        let either = |other: Option<Method>, relog: Option<Method>| {
            if relog_first {
                relog.or(other)
            } else {
                other.or(relog)
            }
        };
        let scrub = (gaps.missing == 0).then_some(Method::Scrub);
        match concern {
            Concern::MakeRoom if !self.relog_makes_room(id) => {
                self.replacement(id, gaps.missing, gaps)
            }
            Concern::MakeRoom => either(self.replacement(id, gaps.missing, gaps), to_safety)
                .or_else(|| {
                    let desperate = (self.shortage.total && self.may_go_bare())
                        && (!self.is_safe(id) && self.sole_gap(id).is_none());
                    self.relog(id, concern, Grade::Bare, Grade::Bare)
                        .filter(|_| desperate)
                }),
            Concern::Protect => either(self.replacement(id, gaps.overdue, gaps), to_safety),
            Concern::Mourn => Some(Method::Mourn),
            Concern::Heal => either(scrub, to_safety),
            Concern::Leave => either(self.replacement(id, gaps.leaving, gaps), to_safety),
            Concern::Scrub => scrub,
            Concern::Promote => either(
                self.replacement(id, gaps.overdue, gaps),
                self.relog(id, concern, Grade::Good, self.promotion(id)),
            ),
            Concern::Compact => Some(Method::Relog {
                best: grade,
                worst: grade,
            }),
            Concern::Pack => {
                (self.planner.ration.behind_gaps >= self.frames_of(id)).then_some(Method::Relog {
                    best: Grade::Bare,
                    worst: Grade::Bare,
                })
            }
            Concern::Widen => self.relog(id, concern, Grade::Good, Grade::Good),
            Concern::Balance => self.rebalancing(id, outlook.imbalance?),
        }
    }

    fn relog(
        &mut self,
        id: StripeId,
        concern: Concern,
        best: Grade,
        worst: Grade,
    ) -> Option<Method> {
        // Widening may have the reserve too, as it frees more slabs than its pages take.
        let room = if concern.is_urgent() || concern == Concern::Widen {
            self.room_with_reserve(best, worst)
        } else {
            self.room(best, worst)
        };
        let stripe = &self.stripes[id];
        let used = u64::from(stripe.live + stripe.writing);
        let own_room = if (best..=worst).contains(&stripe.grade) {
            self.frames_of(id) - used
        } else {
            0
        };
        (room - own_room >= used).then_some(Method::Relog { best, worst })
    }

    /// The stores of a stripe's other slabs, which a new one must keep apart from.
    fn neighbours(&self, id: StripeId, position: u8) -> Shape {
        let others = (0..)
            .zip(self.stripes[id].slabs())
            .filter(|(other, _)| *other != position);
        others
            .filter_map(|(_, &slab)| self.slabs[slab].store)
            .fold(Shape::default(), Shape::with)
    }

    /// Replaces the first of some slabs, if its contents can be had and a donor has room.
    fn replacement(&self, id: StripeId, positions: u32, gaps: &Gaps) -> Option<Method> {
        let (stripe, position) = (&self.stripes[id], bits(positions).next()?);
        let possible = gaps.missing.count_ones() <= stripe.parities.into()
            && !self.is_on_disk(stripe.slabs[usize::from(position)])
            && self.offers.from_donors > 0
            && (gaps.missing == 0 || self.can_spare_a_slab())
            && self.slab_names.available() > 0;
        possible.then_some(())?;
        let store = self.best_donor(Standing::Avoided, &self.neighbours(id, position))?;
        Some(Method::Replace { position, store })
    }

    pub(crate) fn can_rebuild(&self, id: StripeId) -> bool {
        let gaps = self.gaps(id);
        self.replacement(id, gaps.missing, &gaps).is_some()
    }

    fn rebalancing(&self, id: StripeId, imbalance: Imbalance) -> Option<Method> {
        let (Imbalance::Share { store, .. } | Imbalance::Stranded { store }) = imbalance;
        let domain = self.stores[store].domain;
        let can_give = |other: &Store| match imbalance {
            Imbalance::Share {
                slabs, capacity, ..
            } => u64::from(other.slabs) * capacity >= slabs * other.capacity(),
            Imbalance::Stranded { .. } => other.offer == 0 && other.domain != domain,
        };
        let rich = self.slabs_where(id, |slab| {
            self.store_of(slab)
                .is_some_and(|other| other.is_live_donor() && can_give(other))
        });
        let apart = |position: &u8| {
            self.neighbours(id, *position)
                .stores()
                .iter()
                .all(|&other| self.stores[other].domain != domain)
        };
        let richest = |position: &u8| {
            let other = self.store_of(self.stripes[id].slabs[usize::from(*position)]);
            other.map_or(0, |other| {
                (u64::from(other.slabs) << 20) / other.capacity().max(1)
            })
        };
        let position = bits(rich).filter(apart).max_by_key(richest)?;
        (self.slab_names.available() > 0).then_some(Method::Replace { position, store })
    }

    fn note_blocked_drains(&mut self, chosen: Option<Concern>) {
        let stuck = chosen.is_none_or(|concern| concern > Concern::Leave);
        for id in 0..self.store_limit {
            let store = &mut self.stores[id];
            let blocked = stuck && store.slabs > 0 && store.wants_slabs_back();
            store.blocked_since = blocked.then(|| store.blocked_since.unwrap_or(self.now));
        }
    }
}
