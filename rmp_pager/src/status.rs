// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the pager tells the operator.

use crate::map::Survey;
use crate::pool::Pool;
use crate::repair::{Parts, Planner};
use crate::stores::Store;
use crate::stripes::Grade;
use crate::Host;
use rmp_proto::abi::{Census, Condition, DeviceReport, DiskReason, Health};

/// Fills in a device's state, given a complete survey, and returns how many requests are overdue.
pub(crate) fn describe<H: Host>(
    parts: &Parts<H>,
    planner: &Planner,
    survey: &Survey,
    condition: &mut Condition,
) -> u32 {
    let Parts { pool, map, io, .. } = parts;
    let (lateness, next_grade) = (io.lateness(pool.now()), next_grade(pool));
    *condition = Condition::default();
    (
        condition.census,
        condition.pages_on_disk,
        condition.scrub_left,
    ) = survey.totals();
    (condition.data_width, condition.parity_width) = next_widths(pool);
    let (lost_now, ever_lost) = map.losses();
    condition.census.lost += lost_now;
    condition.health = health(pool, &condition.census, next_grade, lateness.overdue > 0);
    condition.disk_reason = disk_reason(pool, next_grade);
    condition.frames = pool.stripes.total().frames;
    condition.room_pages = room_as_promised(pool);
    condition.waiting = lateness.waiting;
    condition.counters = io.counters();
    condition.counters.lost = ever_lost;
    condition.prefetches = map.cache().counts();
    planner.describe(pool.now(), condition);
    lateness.overdue
}

/// Whether a report that has all else can promise that.
pub(crate) fn survives_one_loss<H: Host>(pool: &Pool<H>, report: &DeviceReport) -> bool {
    let Condition { census, health, .. } = &report.status.condition;
    pool.config().policy.protects
        && census.disk_only + census.unprotected + census.unreachable == 0
        && (census.protected > 0 || *health == Health::Healthy)
        && report.overdue == 0
        && !has_shaky_store(pool)
        && (!pool.config().tunables.strict || has_a_domain_to_spare(pool))
}

fn has_shaky_store<H: Host>(pool: &Pool<H>) -> bool {
    pool.stores.any(|store| store.is_shaky(pool.now()))
}

fn domains<H: Host>(
    pool: &Pool<H>,
    test: fn(&Store) -> bool,
) -> impl Iterator<Item = u8> + use<'_, H> {
    let stores = pool.stores.all().filter(move |(_, store)| test(store));
    stores.map(|(_, store)| store.domain())
}

/// Whether protected stripes could still be made after a loss.
fn has_a_domain_to_spare<H: Host>(pool: &Pool<H>) -> bool {
    let mut offering = domains(pool, |store| store.usable_offer() > 0);
    let first = offering.next();
    let second = offering.find(|&it| Some(it) != first);
    offering.any(|it| Some(it) != first && Some(it) != second)
}

/// The grade that the next page would go to.
fn next_grade<H: Host>(pool: &Pool<H>) -> Option<Grade> {
    let (stripes, offers) = (&pool.stripes, pool.stores.offers());
    let under_repair = stripes
        .under_repair()
        .filter(|&id| stripes.free_frames_of(id) > 0);
    let reserve =
        (stripes.reserve()).filter(|_| !pool.config().policy.protects || offers.has_safe_slabs());
    let held_back = [under_repair, reserve].map(|id| id.map(|id| stripes[id].fitness().merit));
    Grade::WRITABLE.into_iter().find(|&grade| {
        stripes.tally(grade).free() > 0
            || offers.at(grade) > 0
            || held_back.contains(&Some(grade))
            || pool.coming() == Some(grade)
    })
}

fn next_widths<H: Host>(pool: &Pool<H>) -> (u8, u8) {
    let leasable = |grade| pool.next_shape(grade).map(|shape| shape.code());
    let reserve = pool.stripes.reserve().map(|id| &pool.stripes[id]);
    let code = leasable(Grade::Good)
        .or(reserve
            .filter(|it| it.fitness().merit == Grade::Good)
            .map(|it| it.code()))
        .or_else(|| Grade::Paired.to(Grade::Bare).find_map(leasable));
    code.map_or((0, 0), |code| (code.data(), code.parity()))
}

fn health<H: Host>(
    pool: &Pool<H>,
    census: &Census,
    next_grade: Option<Grade>,
    overdue: bool,
) -> Health {
    let policy = pool.config().policy;
    let short_of_promise = match next_grade {
        None | Some(Grade::Bare) => true,
        Some(grade) => grade == Grade::Paired && policy.uses_disk(),
    };
    if census.lost > 0 {
        Health::DataLost
    } else if census.unreachable > 0 || !pool.stores.any(Store::is_up) {
        Health::Stalled
    } else if short_of_promise
        || overdue
        || has_shaky_store(pool)
        || !pool.stores.any(Store::is_live_donor)
        || (census.unprotected > 0 && policy.protects)
    {
        Health::Degraded
    } else {
        Health::Healthy
    }
}

fn disk_reason<H: Host>(pool: &Pool<H>, next_grade: Option<Grade>) -> DiskReason {
    let (policy, offers) = (pool.config().policy, pool.stores.offers());
    let mut live = domains(pool, Store::is_live_donor);
    let enough_donors =
        (live.next()).is_some_and(|first| !policy.protects || live.any(|other| other != first));
    let has_pages_there = Grade::Paired
        .to(Grade::Disk)
        .any(|grade| pool.stripes.tally(grade).used > 0);
    // The odd free frame among the donors brings no stripe back.
    let donors_are_short = has_pages_there && room_as_promised(pool) == 0;
    match next_grade {
        _ if policy.uses_disk() => DiskReason::Policy,
        grade if !matches!(grade, Some(Grade::Paired | Grade::Disk)) && !donors_are_short => {
            DiskReason::None
        }
        _ if offers.at(Grade::Slow) > offers.at(Grade::Good) => DiskReason::DonorsSlow,
        _ if enough_donors => DiskReason::DonorsFull,
        _ => DiskReason::DonorsGone,
    }
}

/// In whole slabs, and leaving the reserve and the overflow.
fn room_as_promised<H: Host>(pool: &Pool<H>) -> u64 {
    let (policy, geometry, offers) = (pool.config().policy, pool.geometry(), pool.stores.offers());
    let offered = match policy.protects {
        false => offers.from_donors,
        true if policy.uses_disk() => offers.from_donors.min(offers.from_disk),
        true => offers.at(Grade::Slow),
    };
    let [good, slow, reserve] =
        [Grade::Good, Grade::Slow, Grade::Reserve].map(|it| pool.stripes.tally(it));
    let frames = good.frames + slow.frames + reserve.frames + geometry.frames_in(offered);
    let kept = geometry.full_stripe() * u64::from(policy.protects);
    let pages = frames.saturating_sub(kept) * 100 / (geometry.overflow_percent() + 100);
    geometry.frames_in(pages.saturating_sub(good.used + slow.used) >> geometry.row_bits())
}
