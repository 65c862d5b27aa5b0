// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the pager tells the operator.

use crate::map::Spot;
use crate::offers::Offers;
use crate::safety::Safety;
use crate::stripe::{Grade, StripeId};
use crate::task::Step;
use crate::{Host, Lane, Pager, StoreId, MS, OVERDUE, READS, WRITES};
use rmp_proto::abi::{Activity, Census, Condition, DeviceReport, DiskReason, Health, Policy};

/// Stripes in one step of a survey.
const STRIPES_IN_STEP: u32 = 256;

/// A count of all pages, made in short steps between which the host can drop its lock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    without: Option<StoreId>,
    next: StripeId,
    census: Census,
    on_disk: u64,
    to_scrub: u64,
}

impl Survey {
    /// Of things as they are.
    pub fn new() -> Self {
        Self::default()
    }

    /// Of things as they would be if a store were given up.
    pub fn without(store: StoreId) -> Self {
        Self {
            without: Some(store),
            ..Self::default()
        }
    }

    fn count(&mut self, safety: Safety, pages: u64) {
        *match safety {
            Safety::Protected => &mut self.census.protected,
            Safety::DiskOnly => &mut self.census.disk_only,
            Safety::Unprotected => &mut self.census.unprotected,
            Safety::Unreachable => &mut self.census.unreachable,
            Safety::Lost => &mut self.census.lost,
        } += pages;
    }
}

/// Whether a store that is away can be given up unasked, with `take` to complete each survey. Copies
/// that are out of reach do not count, or two such stores could each be given up for the other's.
pub fn is_expendable(store: StoreId, take: impl Fn(Survey) -> Census) -> bool {
    let without = take(Survey::without(store));
    without.unreachable == 0 && without.lost <= take(Survey::new()).lost
}

impl<H: Host> Pager<H> {
    /// Takes one step of a survey, and returns whether it is complete.
    pub fn survey(&self, survey: &mut Survey) -> bool {
        let limit = self.column_ids.high_water;
        for id in survey.next..limit.min(survey.next + STRIPES_IN_STEP) {
            survey.next = id + 1;
            let stripe = &self.stripes[id];
            if stripe.width == 0 || stripe.live == 0 {
                continue;
            }
            let live = u64::from(stripe.live);
            survey.on_disk += if self.slabs_where(id, |slab| self.is_on_disk(slab)) != 0 {
                live
            } else {
                0
            };
            survey.to_scrub += if stripe.scrub_wanted { live } else { 0 };
            match self.safety_of_stripe(id, survey.without) {
                Some(safety) => survey.count(safety, live),
                None => {
                    self.survey_each_page(id, survey);
                    break;
                }
            }
        }
        survey.next >= limit
    }

    fn survey_each_page(&self, stripe: StripeId, survey: &mut Survey) {
        for row in 0..self.layout.rows {
            let group = Spot {
                stripe,
                row: row as u16,
                position: 0,
            };
            for position in crate::bits(self.live_members(group)) {
                survey.count(self.safety_at(group.at(position), survey.without), 1);
            }
        }
    }

    /// Fills in the pager's part of a report, given a complete survey.
    pub fn describe(&self, survey: &Survey, report: &mut DeviceReport) {
        let condition = self.condition(survey);
        let census = &condition.census;
        report.overdue = self.late_requests(Lane::Fault).0 + self.late_requests(Lane::Bulk).0;
        report.survives_one_loss = self.settings.policy != Policy::None
            && census.disk_only + census.unprotected + census.unreachable == 0
            && (census.protected > 0 || condition.health == Health::Healthy)
            && report.overdue == 0
            && !self.has_shaky_store()
            && (!self.settings.strict || self.has_a_domain_to_spare());
        report.status.condition = condition;
    }

    fn has_shaky_store(&self) -> bool {
        (self.all_stores()).any(|(_, store)| store.is_shaky() || store.is_stranded(self.now))
    }

    /// Whether protected stripes could still be made after a loss.
    fn has_a_domain_to_spare(&self) -> bool {
        let domains = || {
            let offering = self.all_stores().filter(|(_, it)| it.usable_offer() > 0);
            offering.map(|(_, store)| store.domain)
        };
        let (lowest, highest) = (domains().min(), domains().max());
        domains().any(|domain| Some(domain) != lowest && Some(domain) != highest)
    }

    /// How many of a lane's requests are overdue, and how many are that or wait for a store.
    fn late_requests(&self, lane: Lane) -> (u32, u32) {
        let (first, count) = [(0, READS), (READS, WRITES)][lane as usize];
        let open = (first as u16..(first + count) as u16)
            .filter(|&id| self.tasks[id].step != Step::Idle)
            .take(count - self.idle[lane as usize].len());
        open.fold((0, 0), |(overdue, waiting), id| {
            let late = self.waited(id) > OVERDUE;
            (
                overdue + u32::from(late),
                waiting + u32::from(late || self.tasks[id].stalled),
            )
        })
    }

    /// The device's state, given a complete survey.
    pub fn condition(&self, survey: &Survey) -> Condition {
        let census = Census {
            lost: survey.census.lost + self.lost_slots,
            ..survey.census
        };
        let offers = self.count_offers();
        let next_grade = self.next_grade(&offers);
        let (data_width, parity_width) = self.next_widths();
        let (planner, callers) = (&self.planner, &self.unplaced[0]);
        let in_this_job = self.job.map_or(0, |job| job.pages_done());
        let active = planner.activity != Activity::Idle;
        let (reads, writes) = (
            self.late_requests(Lane::Fault),
            self.late_requests(Lane::Bulk),
        );
        let without_room = callers.queue.len() as u32 * u32::from(callers.blocked);
        Condition {
            health: self.health(&census, next_grade, reads.0 + writes.0 > 0),
            census,
            pages_on_disk: survey.on_disk,
            disk_reason: self.disk_reason(next_grade, &offers),
            frames: self.tallies.iter().map(|tally| tally.frames).sum(),
            room_pages: self.room_as_promised(&offers),
            data_width,
            parity_width,
            waiting: reads.1 + writes.1.max(without_room),
            activity: planner.activity,
            work_done: if active {
                planner.pages_done + in_this_job
            } else {
                0
            },
            work_left: planner.pages_left.saturating_sub(in_this_job),
            work_ms: if active {
                (self.now - planner.active_since) / MS
            } else {
                0
            },
            scrub_left: survey.to_scrub,
            counters: self.counters,
            prefetches: self.prefetcher.counts,
        }
    }

    /// The grade that the next page would go to.
    fn next_grade(&self, offers: &Offers) -> Option<Grade> {
        let job = self
            .job
            .filter(|job| self.has_free_frames(job.stripe))
            .map(|job| self.merit(job.stripe));
        let reserve = self.reserve.filter(|_| {
            self.settings.policy == Policy::None
                || offers.between(Grade::Good, Grade::WORST_SAFE) > 0
        });
        Grade::WRITABLE.into_iter().find(|&grade| {
            self.tallies[grade as usize].free() > 0
                || offers.at(grade) > 0
                || job == Some(grade)
                || self.lease.is_some_and(|lease| lease.grade == grade)
                || reserve.is_some_and(|id| self.merit(id) == grade)
        })
    }

    fn next_widths(&self) -> (u8, u8) {
        let leasable = |grade| {
            self.shape(grade)
                .map(|shape| (shape.width(), shape.parities))
        };
        let reserve = self.reserve.filter(|&id| self.merit(id) == Grade::Good);
        let reserve = reserve.map(|id| (self.stripes[id].width, self.stripes[id].parities));
        leasable(Grade::Good)
            .or(reserve)
            .or_else(|| Grade::WRITABLE.into_iter().find_map(leasable))
            .unwrap_or((0, 0))
    }

    fn health(&self, census: &Census, next_grade: Option<Grade>, overdue: bool) -> Health {
        let policy = self.settings.policy;
        let short_of_promise = match next_grade {
            None | Some(Grade::Bare) => true,
            Some(grade) => grade == Grade::Paired && policy == Policy::WriteThrough,
        };
        if census.lost > 0 {
            Health::DataLost
        } else if census.unreachable > 0 || self.all_stores().all(|(_, store)| !store.up) {
            Health::Stalled
        } else if short_of_promise
            || overdue
            || self.has_shaky_store()
            || !self.all_stores().any(|(_, it)| it.is_live_donor())
            || (census.unprotected > 0 && policy != Policy::None)
        {
            Health::Degraded
        } else {
            Health::Healthy
        }
    }

    fn disk_reason(&self, next_grade: Option<Grade>, offers: &Offers) -> DiskReason {
        let mut domains = self
            .all_stores()
            .filter(|(_, store)| store.is_live_donor())
            .map(|(_, store)| store.domain);
        let enough_donors = domains.next().is_some_and(|first| {
            self.settings.policy == Policy::None || domains.any(|other| other != first)
        });
        let has_pages_there = [Grade::Paired, Grade::Disk]
            .iter()
            .any(|&grade| self.tallies[grade as usize].used > 0);
        // The odd free frame among the donors brings no stripe back.
        let donors_are_short = has_pages_there && self.room_as_promised(offers) == 0;
        match next_grade {
            _ if self.settings.policy == Policy::WriteThrough => DiskReason::Policy,
            grade if !matches!(grade, Some(Grade::Paired | Grade::Disk)) && !donors_are_short => {
                DiskReason::None
            }
            _ if offers.at(Grade::Slow) > offers.at(Grade::Good) => DiskReason::DonorsSlow,
            _ if enough_donors => DiskReason::DonorsFull,
            _ => DiskReason::DonorsGone,
        }
    }

    /// In whole slabs, and leaving the reserve and the overflow.
    fn room_as_promised(&self, offers: &Offers) -> u64 {
        let policy = self.settings.policy;
        let offered = match policy {
            Policy::None => offers.from_donors,
            Policy::WriteThrough => offers.from_donors.min(offers.from_disk),
            Policy::Mirror | Policy::Parity => offers.at(Grade::Slow),
        };
        let tallies = [Grade::Good, Grade::Slow].map(|grade| self.tallies[grade as usize]);
        let frames = tallies[0].frames
            + tallies[1].frames
            + self.tallies[Grade::Reserve as usize].frames
            + self.layout.frames_in(offered);
        let reserve = if policy == Policy::None {
            0
        } else {
            self.layout.frames_in(self.layout.width)
        };
        let pages =
            frames.saturating_sub(reserve) * 100 / self.layout.overflow_percent.saturating_add(100);
        let room = pages.saturating_sub(tallies[0].used + tallies[1].used);
        self.layout.frames_in(room >> self.layout.row_bits)
    }
}
