// SPDX-License-Identifier: MIT OR GPL-2.0

//! What keeps a device from being filled as its policy promises.

use crate::settings::{needs_two_domains, PAGE};
use crate::system::device::list;
use crate::views::{
    report::{Report, Store},
    room::{room, room_in_slabs, Offer},
};
use rmp_config::Size;
use rmp_proto::{
    abi::{Policy, Settings, MAX_SLABS},
    MIN_SLAB_PAGES,
};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Donors,
    DonorsAway,
    SlabSize,
    FallbackSize,
    FallbackDown,
}

#[derive(Clone, Debug)]
pub struct Shortage {
    pub limit: Limit,
    /// It would remain if every store were back.
    pub would_last: bool,
    pub cause: String,
    pub fix: String,
}

/// What a device could draw on.
#[derive(Default)]
pub struct Supply {
    pub offers: Vec<Offer>,
    /// The donors that are unreachable, failing or missing.
    pub absent: Vec<String>,
    pub disk_bytes: Option<u64>,
    pub disk_is_down: bool,
}

/// Of a device that is up, with the stores that count.
pub fn supply(report: &Report) -> Supply {
    let (present, absent): (Vec<_>, Vec<_>) = report.donors.iter().partition(|d| d.counts());
    let absent = absent.iter().map(|donor| &donor.name);
    let missing = report.setup.missing_donors.iter().map(|donor| &donor.name);
    Supply {
        offers: present.into_iter().map(offer).collect(),
        absent: absent.chain(missing).cloned().collect(),
        disk_bytes: report.fallback.as_ref().map(|disk| offer(disk).bytes),
        disk_is_down: report.fallback.as_ref().is_some_and(|disk| !disk.counts()),
    }
}

fn offer(store: &Store) -> Offer {
    Offer {
        name: store.name.clone(),
        domain: store.domain.clone(),
        bytes: store.held_bytes.saturating_add(store.offer_bytes),
    }
}

/// All that a device that is up could store, by the module's count, if that is less than its size.
pub fn short_room(report: &Report) -> Option<u64> {
    let count = &report.pages;
    let held = (count.stored - count.disk_only - count.lost) * PAGE;
    let room = held.saturating_add(report.room_bytes);
    // Page 0 stays in the client.
    (room < report.size_bytes - PAGE && !report.donors.is_empty()).then_some(room)
}

pub fn of_device(report: &Report) -> Option<Shortage> {
    let settings = &report.settings;
    let mut shortage = supply(report).explain(settings, short_room(report)?);
    if shortage.limit == Limit::DonorsAway {
        // A donor that is away and offers nothing may just not have been heard.
        let is_known = |donor: &Store| donor.counts() || donor.offer_bytes > 0;
        let all: Vec<_> = report.donors.iter().map(offer).collect();
        shortage.would_last = report.setup.missing_donors.is_empty()
            && report.donors.iter().all(is_known)
            && room(settings, &all) < report.size_bytes;
    }
    Some(shortage)
}

impl Supply {
    /// For a device that is not up: the room if it is enough, and otherwise why not.
    pub fn estimate(&self, settings: &Settings) -> Result<u64, Shortage> {
        let size = settings.pages * PAGE;
        let disk = self.copies_on_disk(settings).unwrap_or(u64::MAX);
        let usable = room_in_slabs(settings, &self.offers, settings.slab_pages).min(disk);
        let rough = room(settings, &self.offers).min(disk);
        // The reserve is worth a mention only if it makes the difference.
        let is_rough_enough = rough < size && self.better_slab(settings).is_none();
        match usable >= size {
            true => Ok(usable),
            false => Err(self.explain(settings, if is_rough_enough { rough } else { usable })),
        }
    }

    /// The disk's size, if every page needs a copy there.
    fn copies_on_disk(&self, settings: &Settings) -> Option<u64> {
        self.disk_bytes
            .filter(|_| settings.policy == Policy::WriteThrough)
    }

    /// The largest slab with which the device would fit, or would have much more room.
    fn better_slab(&self, settings: &Settings) -> Option<Size> {
        let size = settings.pages * PAGE;
        let with = |slab_pages| room_in_slabs(settings, &self.offers, slab_pages);
        let smaller = (1..u32::BITS).map(|halvings| settings.slab_pages >> halvings);
        let mut allowed = smaller.take_while(|&pages| {
            pages >= MIN_SLAB_PAGES && settings.pages.div_ceil(pages.into()) <= MAX_SLABS
        });
        let (now, best) = (with(settings.slab_pages), with(allowed.clone().last()?));
        let goal = match () {
            _ if now < size && best >= size => size,
            _ if now < best / 2 => best / 4 * 3,
            _ => return None,
        };
        let pages = allowed.find(|&pages| with(pages) >= goal)?;
        Some(Size(u64::from(pages) * PAGE))
    }

    /// Why there is room for only `room` bytes.
    pub fn explain(&self, settings: &Settings, room: u64) -> Shortage {
        let size = settings.pages * PAGE;
        let share = format!("about {} of the device's {}", Size(room), Size(size));
        let lent = (self.offers.iter()).fold(0, |sum, one| one.bytes.saturating_add(sum));
        let disk = self.copies_on_disk(settings);
        let domains: HashSet<_> = self.offers.iter().map(|one| &one.domain).collect();
        let (limit, cause, fix) = if disk.is_some() && self.disk_is_down {
            let cause = "write-through needs the fallback disk, which is down";
            let fix = "mend it, and the room returns";
            (Limit::FallbackDown, cause.into(), fix.into())
        } else if disk.is_some_and(|disk| disk < lent || disk < size && !self.absent.is_empty()) {
            let cause = format!(
                "write-through keeps a copy of each page on the fallback disk, which has room for \
                 {share}"
            );
            let fix = "use a larger fallback disk, or make the device smaller";
            (Limit::FallbackSize, cause, fix.into())
        } else if !self.absent.is_empty() {
            let cause = format!("without {}, there is room for {share}", list(&self.absent));
            let fix = "bring back or replace the donors that are unreachable or failing";
            (Limit::DonorsAway, cause, fix.into())
        } else if needs_two_domains(settings.policy) && domains.len() == 1 {
            let cause =
                format!("the donors are all in one failure domain, so they can protect {share}");
            (Limit::Donors, cause, "add a donor in another".into())
        } else if let Some(better) = self.better_slab(settings) {
            let slab = Size(u64::from(settings.slab_pages) * PAGE);
            let how = match self.offers.iter().all(|one| one.bytes < slab.0) {
                true => format!("less than a slab of {slab} each"),
                false => format!("too few whole slabs of {slab} for the stripes and the reserve"),
            };
            let cause = format!(
                "the donors lend {}, but {how}, so there is room for {share}",
                Size(lent)
            );
            let fix =
                format!("make the device with a slab size of {better}, or let them lend more");
            (Limit::SlabSize, cause, fix)
        } else {
            let fix = "add donors, let them lend more, or make the device smaller";
            let cause = format!("the donors have room for {share}");
            (Limit::Donors, cause, fix.into())
        };
        Shortage {
            limit,
            would_last: !matches!(limit, Limit::DonorsAway | Limit::FallbackDown),
            cause,
            fix,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{disk, fail, lose, report, settings};
    use crate::{discovery::missing::Missing, views::report::Setup};
    use rmp_proto::abi::{Ailment, StoreReport};

    const MIB: u64 = 1 << 20;

    /// A device of 1 GiB without room, whose two donors lend so much each.
    fn short(policy: Policy, lent: u64, change: impl FnOnce(&mut Vec<StoreReport>)) -> Report {
        report(|device, stores| {
            device.status.settings.policy = policy;
            device.status.condition.room_pages = 0;
            for store in stores.iter_mut().map(|store| &mut store.status.condition) {
                (store.slabs, store.load.offer_bytes) = (0, lent);
            }
            change(stores);
        })
    }

    #[test]
    fn one_failure_domain_is_not_met_with_more_memory() {
        let report = short(Policy::Parity, 4096 * MIB, |stores| stores.truncate(1));
        let advice = report.advice.concat();
        assert!(
            advice.contains("all in one failure domain") && !advice.contains("smaller"),
            "{advice}"
        );
    }

    #[track_caller]
    fn assert_limit(report: &Report, limit: Limit, oversized: bool, part: &str) {
        let advice = report.advice.join("\n");
        assert_eq!((report.limit, report.oversized), (Some(limit), oversized));
        assert!(advice.contains(part), "{advice}");
        let may_shrink = matches!(limit, Limit::Donors | Limit::FallbackSize);
        assert_eq!(advice.contains("device smaller"), may_shrink, "{advice}");
    }

    #[test]
    fn absent_donors_do_not_make_a_device_too_large() {
        let away = short(Policy::Mirror, 2048 * MIB, |donors| lose(&mut donors[1]));
        assert_limit(&away, Limit::DonorsAway, false, "without donor2");
        let sick = short(Policy::Mirror, 2048 * MIB, |d| {
            fail(&mut d[0], Ailment::Errors)
        });
        assert_limit(&sick, Limit::DonorsAway, false, "without donor1");
        let small_too = short(Policy::Mirror, 512 * MIB, |donors| lose(&mut donors[1]));
        assert_limit(&small_too, Limit::DonorsAway, true, "without donor2");
        assert!(!short(Policy::Mirror, 0, Vec::clear).oversized);
        let mut setup = Setup::default();
        (setup.missing_donors).push(Missing::new("late", None, "no such name"));
        let incomplete = short(Policy::Mirror, 512 * MIB, |_| {}).with(setup);
        assert_limit(&incomplete, Limit::DonorsAway, false, "without late");
        let small = short(Policy::Mirror, 512 * MIB, |_| {});
        assert_limit(&small, Limit::Donors, true, "let them lend more");
    }

    #[test]
    fn write_through_is_limited_by_a_disk_that_is_smaller_or_down() {
        let with = |lent, disk| short(Policy::WriteThrough, lent, |stores| stores.push(disk));
        let small = with(2048 * MIB, disk(64 * MIB));
        assert_limit(&small, Limit::FallbackSize, true, "larger fallback disk");
        let mut large = disk(4096 * MIB);
        assert_limit(&with(256 * MIB, large), Limit::Donors, true, "add donors");
        lose(&mut large);
        assert_limit(
            &with(2048 * MIB, large),
            Limit::FallbackDown,
            false,
            "which is down",
        );
    }

    #[test]
    fn memory_that_fills_too_few_slabs_is_blamed_on_their_size() {
        let crumbs = short(Policy::Parity, 12 * MIB, |_| {});
        assert_limit(
            &crumbs,
            Limit::SlabSize,
            true,
            "less than a slab of 16 MiB each",
        );
        let few = short(Policy::Parity, 40 * MIB, |_| {});
        assert_limit(&few, Limit::SlabSize, true, "too few whole slabs");
        assert!(few.shortage.unwrap().fix.contains("slab size of 2 MiB"));
    }

    #[test]
    fn a_device_that_is_not_up_is_judged_in_whole_slabs() {
        let settings = Settings {
            pages: 2048,
            policy: Policy::Mirror,
            ..settings()
        };
        let lending = |bytes| supply(&short(Policy::Mirror, bytes, |_| {})).estimate(&settings);
        assert_eq!(lending(12 * MIB).unwrap_err().limit, Limit::SlabSize);
        assert_eq!(lending(40 * MIB).unwrap(), 16 * MIB);
    }
}
