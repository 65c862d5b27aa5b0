// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that is known of one donor, or of the disk.

use super::{conduct::Conduct, pace::Pace, speed::Speed, Cohort, Tenant};
use crate::limits::*;
use crate::{Gauge, Kind, Lane, Micros, Order, SlabId, StoreId};
use rmp_proto::abi::{Ailment, StoreCondition, StoreReport, StoreState};
use rmp_proto::control::{Stopping, Vitals};
use rmp_proto::data::{MAX_PAGES, SCRATCH_PAGES};
use rmp_proto::PAGE_SIZE;

/// How well a donor is doing, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Well,
    Busy,
    Avoided,
}

/// How a slab can be read, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Fast,
    Slow,
    /// Its store answers, but does not count. It is read only if there is no other way.
    Failing,
    Away,
    Gone,
}

/// How well a store could stand in for another, from worst to best. When all are in trouble the
/// fault is the network's or the client's, and dropping their connections would only add to it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cover {
    #[default]
    None,
    Counts,
    Answers,
    Prompt,
}

/// When its frames are next read, to check them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Checks {
    /// `Micros::MAX` while a patrol is out.
    pub(crate) patrol_at: Micros,
    pub(crate) patrols: u8,
    /// The slab, stripe and row that it last acknowledged, and when one may next be read back.
    pub(crate) last_write: Option<(SlabId, u32, u16)>,
    pub(crate) read_back_at: Micros,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Store {
    /// `None` if there is no such store.
    pub(super) kind: Option<Kind>,
    /// Its slabs are those that have this number. It changes when all are gone, and is never 0.
    pub(super) tenancy: u32,
    /// It has confirmed an epoch; a probe has come back since; and it counts as protection.
    pub(super) connected: bool,
    pub(super) proven: bool,
    pub(super) up: bool,
    /// It has gone away by its own fault, and not been up since.
    pub(super) has_offended: bool,
    /// Stores in one failure domain have the same number here.
    pub(super) domain: u8,
    pub(super) domain_name: Option<u64>,
    /// When it last went up or down.
    pub(super) changed_at: Micros,
    pub(super) judged_at: Micros,
    pub(super) slabs: u32,
    pub(super) parity_slabs: u32,
    /// The slabs that it would lease, and that it wants back, allowing for orders since its report.
    pub(super) offer: u32,
    pub(super) wanted: u32,
    pub(super) released_at: Option<Micros>,
    /// The leases that it has yet to answer, and when it was last asked for one.
    pub(super) awaited: u16,
    pub(super) asked_at: Micros,
    /// How long sweeps have seen it owe one, since it was asked or probed.
    pub(super) swept_lease: Micros,
    /// It refused a lease, so its offers count for nothing until then.
    pub(super) doubted_until: Micros,
    /// The operator is removing it.
    pub(super) drained: bool,
    /// Since when it has wanted slabs back that have nowhere to go.
    pub(super) blocked_since: Option<Micros>,
    /// Why reads go round it; why it does not count though it is proven; why it is not proven.
    pub(super) slowness: Ailment,
    pub(super) failure: Ailment,
    pub(super) outage: Ailment,
    /// Its last probe was late, while other stores were prompt.
    pub(super) too_slow: bool,
    /// It was dropped while it answered heartbeats, and no page has come from it since.
    pub(super) owes_a_page: bool,
    pub(super) busy: bool,
    /// Stripes without it would be too narrow for the device to fit, so it gets them if slow or busy.
    pub(super) needed: bool,
    pub(super) on_probation: bool,
    /// It refused a write a moment ago.
    pub(super) shunned: bool,
    pub(super) shunned_until: Micros,
    /// By lane, whether the last sweep found it behind its peers.
    pub(super) behind: [bool; 2],
    /// A shard has found it so, and it has answered no probe since.
    pub(super) is_doubted: bool,
    pub(super) no_shards_until: Micros,
    /// Its writes have been, so it is avoided until then.
    pub(super) passed_over_until: Option<Micros>,
    pub(super) heard_at: Micros,
    /// When it was last half way to late, and yet not silent.
    lagged_at: Option<Micros>,
    /// By lane.
    pub(super) paces: [Pace; 2],
    pub(super) conduct: Conduct,
    pub(super) speed: Speed,
    pub(super) vitals: Vitals,
    /// Enough to fill a packet.
    pub(super) probe_pages: u8,
    pub(super) checks: Checks,
    /// The most pages that one message may carry.
    pub(super) message_pages: usize,
    /// A transfer has ended since the last tick.
    has_answered: bool,
    /// What is to be done to its connections, before all else.
    pub(super) urgent_order: Option<Order>,
    /// The first id that no `Keep` has covered in this epoch.
    pub(super) keep_from: Option<SlabId>,
    /// Its last report, and its running totals.
    pub(super) record: StoreCondition,
}

impl Store {
    /// Makes the record of a store that does not exist that of a new one.
    pub(super) fn begin(&mut self, kind: Kind, now: Micros) {
        self.kind = Some(kind);
        self.changed_at = now;
        self.judged_at = now;
        self.probe_pages = SCRATCH_PAGES as u8;
        self.message_pages = MAX_PAGES;
    }

    #[inline]
    pub(crate) fn is_disk(&self) -> bool {
        self.kind == Some(Kind::Disk)
    }

    #[inline]
    pub(crate) fn is_donor(&self) -> bool {
        self.kind == Some(Kind::Donor)
    }

    #[inline]
    pub(crate) fn is_up(&self) -> bool {
        self.up
    }

    /// Whether it exists, and does not count.
    pub(crate) fn is_down(&self) -> bool {
        self.kind.is_some() && !self.up
    }

    #[inline]
    pub(crate) fn is_live_donor(&self) -> bool {
        self.up && self.is_donor()
    }

    #[inline]
    pub(crate) fn is_writable(&self) -> bool {
        self.up && !self.shunned
    }

    /// Whether it holds slabs, and cannot be read.
    pub(crate) fn is_away_with_slabs(&self) -> bool {
        !self.proven && self.slabs > 0
    }

    pub(crate) fn is_hopeless(&self) -> bool {
        self.conduct.is_hopeless()
    }

    pub(crate) fn has_spilled(&self) -> bool {
        self.record.load.spilled_bytes > 0
    }

    pub(crate) fn domain(&self) -> u8 {
        self.domain
    }

    /// Reads go round it, and it gets new pages only if no other store has room.
    #[inline]
    pub(super) fn is_avoided(&self) -> bool {
        (self.slowness != Ailment::None && self.is_donor())
            || self.on_probation
            || self.passed_over_until.is_some()
    }

    #[inline]
    pub(crate) fn is_behind(&self, lane: Lane) -> bool {
        self.behind[lane as usize] || (lane == Lane::Fault && self.is_doubted)
    }

    pub(crate) fn tenant(&self, id: StoreId) -> Tenant {
        Tenant::new(id, self.tenancy)
    }

    /// Whether a read would go straight to it, and be answered long before a shard stops waiting.
    pub(super) fn suits_shards(&self, now: Micros) -> bool {
        self.is_donor()
            && self.reach() == Reach::Fast
            && !self.has_spilled()
            && now >= self.no_shards_until
            && 2 * self.speed.usual_worst(Lane::Fault) <= SHARD_WAIT
    }

    #[inline]
    pub(crate) fn reach(&self) -> Reach {
        match self.up {
            true if self.is_avoided() || self.is_behind(Lane::Fault) => Reach::Slow,
            true => Reach::Fast,
            false if self.proven => Reach::Failing,
            false => Reach::Away,
        }
    }

    #[inline]
    pub(crate) fn rank(&self) -> Rank {
        match (self.is_avoided(), self.busy) {
            _ if self.needed && !self.on_probation => Rank::Well,
            (true, _) => Rank::Avoided,
            (_, true) => Rank::Busy,
            _ => Rank::Well,
        }
    }

    /// Whether it is the better home for one more slab. Filling all to the same share of their
    /// capacity spreads slabs in proportion to the offers, and strands none.
    pub(super) fn beats(&self, other: &Self) -> bool {
        let key = |a: &Self, b: &Self| (a.rank(), (u64::from(a.slabs) + 1) * b.capacity());
        key(self, other) < key(other, self)
    }

    fn is_draining(&self) -> bool {
        self.drained || self.record.load.draining
    }

    #[inline]
    pub(crate) fn wants_slabs_back(&self) -> bool {
        self.is_draining() || self.wanted > 0
    }

    /// Whether it does not count, and has used up its grace.
    pub(crate) fn is_overdue(&self, grace: Micros) -> bool {
        !self.up && (self.conduct.absence() >= grace || self.failure == Ailment::Corrupt)
    }

    /// Whether its slabs should be rebuilt elsewhere.
    pub(crate) fn is_given_up(&self, grace: Micros) -> bool {
        self.is_overdue(grace) || (!self.up && self.drained)
    }

    /// Whether its slabs should be copied elsewhere.
    pub(crate) fn is_leaving(&self, grace: Micros) -> bool {
        let can_be_read = self.up || (self.proven && !self.is_hopeless());
        can_be_read && (self.wants_slabs_back() || self.is_overdue(grace))
    }

    /// Whether it does not count, and may well again. Its grace runs only while some donor is up.
    pub(crate) fn may_return(&self, now: Micros, grace: Micros, grace_runs: bool) -> bool {
        (self.is_down() && self.failure == Ailment::None && !self.is_overdue(grace))
            && (grace_runs || now < self.changed_at + grace)
    }

    /// The slabs that could be leased from it now.
    #[inline]
    pub(crate) fn usable_offer(&self) -> u32 {
        match self.is_writable() && !self.wants_slabs_back() {
            true => self.offer,
            false => 0,
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        u64::from(self.slabs) + u64::from(self.usable_offer())
    }

    pub(crate) fn needs_patrol(&self, now: Micros) -> bool {
        self.proven && self.slabs > 0 && now >= self.checks.patrol_at
    }

    /// One of its transfers has ended.
    #[inline]
    pub(super) fn landed(&mut self, lane: Lane, cohort: Cohort, now: Micros) {
        if self.paces[lane as usize].end(cohort, now) > LATE / 2 && self.connected {
            self.lagged_at = Some(now);
        }
        self.has_answered = true;
    }

    pub(crate) fn observe(&mut self, gauge: &Gauge, now: Micros) {
        for (pace, flow) in self.paces.iter_mut().zip(gauge.lanes) {
            pace.observe(flow, now);
            if flow.moving && pace.stall(now) > LATE / 2 {
                self.lagged_at = Some(now);
            }
        }
        if gauge.heartbeat_unread {
            self.heard_at = now;
        }
        self.speed.resent(gauge.resends);
        self.probe_pages =
            (gauge.packet_bytes.div_ceil(PAGE_SIZE as u32)).clamp(1, SCRATCH_PAGES) as u8;
    }

    pub(crate) fn take_vitals(&mut self, vitals: &Vitals) {
        let before = core::mem::replace(&mut self.vitals, *vitals).resends;
        self.speed.resent(vitals.resends.since(before));
    }

    #[inline]
    pub(crate) fn timed(&mut self, lane: Lane, write: bool, pages: usize, micros: u32) {
        let short = SCRATCH_PAGES as usize;
        let is_alone = self.paces[lane as usize].had_only(pages.max(short));
        // A disk is timed by the request, from when it gets that, so a short read of any lane tells.
        let (lane, pages) = match self.is_disk() {
            true if !write && pages <= short => (Lane::Fault, 1),
            true => (lane, 1),
            false => (lane, pages),
        };
        self.speed.answered(lane, write, pages, micros);
        if write && is_alone {
            self.speed.wrote_alone(pages, micros);
        }
    }

    fn stall(&self, now: Micros) -> Micros {
        self.paces[0].stall(now).max(self.paces[1].stall(now))
    }

    pub(super) fn quiet(&self, now: Micros) -> Micros {
        self.paces[0].quiet(now).max(self.paces[1].quiet(now))
    }

    pub(super) fn is_fresh(&self, now: Micros) -> bool {
        self.connected && now <= self.heard_at + FRESH
    }

    /// For how long nothing at all has come from it. The disk's heartbeats are the host's own.
    fn silence(&self, now: Micros) -> Micros {
        let moved_at = self.paces[0].moved_at().max(self.paces[1].moved_at());
        match self.quiet(now) {
            quiet if self.is_disk() => quiet,
            0 => now - self.heard_at.max(moved_at),
            quiet => quiet.min(now - self.heard_at),
        }
    }

    pub(super) fn cover(&self, now: Micros) -> Cover {
        let lagging = self.lagged_at.is_some_and(|then| now < then + LAGGING)
            || self.speed.best_page_time() > SLOW_PAGE;
        match self.up {
            false => Cover::None,
            true if !self.is_fresh(now) || self.silence(now) > FRESH => Cover::Counts,
            true if lagging || self.stall(now) > LATE / 2 => Cover::Answers,
            true => Cover::Prompt,
        }
    }

    /// What to do to it, if it is late.
    fn remedy(&self, now: Micros, cover: Cover, patience: Micros) -> Option<Order> {
        let limit = if cover == Cover::Prompt { LATE } else { SILENT };
        let is_stuck = |pace: &Pace| pace.one_sided && pace.stall(now) > limit;
        if self.is_fresh(now) && self.paces.iter().any(is_stuck) {
            return Some(Order::DropQueuePairs);
        }
        // Nobody waits for a store that has yet to prove itself, or has only done so slowly.
        let cover = match self.proven && !self.too_slow {
            true => cover,
            false => cover.min(Cover::Counts),
        };
        let allowed_silence = match cover {
            Cover::None => patience - TICK,
            Cover::Counts => SILENT,
            _ if self.quiet(now) > LATE => LATE,
            _ if self.awaited > 0 => SILENT_WHEN_ASKED,
            _ => SILENT,
        };
        let allowed_stall = if cover == Cover::Prompt {
            LATE
        } else {
            patience
        };
        let late = self.stall(now) > allowed_stall
            || self.silence(now) > allowed_silence
            || self.quiet(now) > QUIET
            || now > self.heard_at + patience
            || (self.awaited > 0 && now > self.asked_at + LEASE_STUCK);
        late.then_some(Order::Disconnect)
    }

    /// Orders something done to its connections if it is late, and returns whether it was.
    pub(super) fn hurry(&mut self, now: Micros, cover: Cover, patience: Micros) -> bool {
        let Some(order) = self.remedy(now, cover, patience) else {
            return false;
        };
        if order == Order::DropQueuePairs {
            self.paces.iter_mut().for_each(|pace| pace.excuse(now));
        } else if self.is_disk() {
            self.outage = Ailment::Hung;
        } else if self.is_fresh(now) {
            self.owes_a_page = true;
            if !self.proven {
                self.outage = Ailment::DropsPages;
            }
        }
        if self.urgent_order != Some(Order::Disconnect) {
            self.urgent_order = Some(order);
        }
        true
    }

    /// Only whole messages count as progress. If they took too long, a slow link would be dropped
    /// again and again, and never deliver one.
    pub(super) fn size_messages(&mut self, now: Micros) {
        let pages = self.message_pages;
        let has_answered = core::mem::take(&mut self.has_answered);
        if self.stall(now) > LATE / 2 {
            self.message_pages = (pages / 2).max(FEWEST_MESSAGE_PAGES);
        } else if has_answered && self.connected {
            self.message_pages = (pages + pages.div_ceil(8)).min(MAX_PAGES);
        }
    }

    #[inline]
    pub(crate) fn message_pages(&self) -> usize {
        self.message_pages
    }

    pub(crate) fn is_proving(&self) -> bool {
        self.connected && !self.proven
    }

    pub(crate) fn slabs(&self) -> u32 {
        self.slabs
    }

    pub(crate) fn ailment(&self) -> Ailment {
        let flapping = self.on_probation || (!self.up && self.conduct.is_repeat_offender());
        let slowness = match self.slowness {
            _ if !self.up => Ailment::None,
            // So do the others, so there is no way round it.
            Ailment::None if self.speed.is_lossy() => Ailment::LosesPackets,
            slowness => slowness,
        };
        let ailments = [self.outage, self.failure, slowness];
        match ailments.into_iter().find(|&it| it != Ailment::None) {
            None if flapping => Ailment::Flapping,
            found => found.unwrap_or_default(),
        }
    }

    /// Whether it counts, and yet a request that needed it might well wait over a second, or it is
    /// about to go. After a loss writes may need the disk, though it is empty now.
    pub(crate) fn is_shaky(&self, now: Micros) -> bool {
        let flaps = self.on_probation && self.conduct.absence() > SECOND;
        let lags = match self.slowness {
            Ailment::None => self.speed.is_lossy(),
            Ailment::Far => self.speed.round_trip() > LATE / 5,
            _ => true,
        };
        (self.up && (self.slabs > 0 || self.is_disk()) && (flaps || lags)) || self.is_stranded(now)
    }

    /// Whether it should give up its slabs, and they have had nowhere to go for a while.
    fn is_blocked(&self, now: Micros) -> bool {
        (self.blocked_since).is_some_and(|since| now >= since + DRAIN_BLOCKED)
    }

    /// Whether it is about to end with slabs that are unlikely to have moved by then. An older donor
    /// does not say why it wants everything back, and a stop is the usual reason.
    fn is_stranded(&self, now: Micros) -> bool {
        let is_in_danger = match self.vitals.stopping {
            Stopping::No => false,
            Stopping::Unknown => self.is_blocked(now),
            Stopping::Yes => self.is_blocked(now) || self.vitals.stops_in_ms < LAST_MOMENTS_MS,
        };
        self.proven && self.record.load.draining && self.slabs > 0 && is_in_danger
    }

    /// Whether it is a donor that answers, but does not count.
    fn is_failing(&self) -> bool {
        self.proven && !self.up && self.is_donor()
    }

    pub(crate) fn describe(&self, now: Micros, report: &mut StoreReport) {
        report.status.condition = self.condition(now);
        report.failing = self.is_failing();
        report.ailment = self.ailment();
        report.spill = self.vitals.spill;
        report.retransmissions = self.speed.retransmissions;
        if self.proven {
            report.stopping = self.vitals.stopping;
            report.stops_in_ms = self.vitals.stops_in_ms;
            report.namesakes = self.vitals.namesakes;
        }
        report.stranded = self.is_stranded(now);
        [report.read_latency, report.write_latency] = self.speed.latencies;
        [report.longest_read_us, report.longest_write_us] = self.speed.longest;
        [report.total_read_us, report.total_write_us] = self.speed.totals;
    }

    pub(crate) fn condition(&self, now: Micros) -> StoreCondition {
        let states = [
            (!self.up && !self.is_failing(), StoreState::Unreachable),
            (self.is_draining(), StoreState::Draining),
            (self.is_failing(), StoreState::Probation),
            (self.slowness != Ailment::None, StoreState::Slow),
            (self.on_probation || self.shunned, StoreState::Probation),
            (self.busy, StoreState::Busy),
        ];
        let state = states.into_iter().find(|state| state.0);
        StoreCondition {
            state: state.map_or(StoreState::Up, |state| state.1),
            since_ms: (now - self.changed_at) / MS,
            slabs: self.slabs,
            latency_us: self.speed.round_trip() as u32,
            drain_blocked: self.is_blocked(now),
            ..self.record
        }
    }
}
