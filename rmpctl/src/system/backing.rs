// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much of a device may be swap.
//!
//! The kernel never turns to other swap when a write fails: it tries the same area again, and then
//! kills programs. So a slot is offered to it only once some store has room for the page.

use crate::settings::PAGE;
use crate::system::swap::Area;
use crate::views::report::{Report, State, Store};
use rmp_proto::abi::{Policy, MAX_AREAS};
use std::collections::HashMap;

/// A little more than `mkswap` asks for.
const FEWEST_SLOTS: u64 = 16;

/// The pages that a device could hold now, by whatever means its settings allow.
pub fn pages(report: &Report) -> u64 {
    let settings = &report.settings;
    let slab = u64::from(settings.slab_pages);
    let in_slabs = |bytes: u64| bytes / PAGE / slab * slab;
    let is_usable = |store: &&Store| store.counts() && store.state != State::Draining;

    let disk = report.fallback.iter().find(is_usable);
    let on_disk = disk.map_or(0, |disk| in_slabs(disk.offer_bytes));
    let room = match settings.policy {
        Policy::WriteThrough => on_disk.max(report.room_bytes / PAGE),
        _ => on_disk + report.room_bytes / PAGE,
    };
    let count = &report.pages;
    let safely = count.stored - count.lost - count.unreachable + room;
    if settings.strict || settings.policy == Policy::None {
        return safely;
    }

    // No stripe takes two slabs from one domain, so each slab of the largest stands for one of data.
    let mut domains: HashMap<&str, u64> = HashMap::new();
    for donor in report.donors.iter().filter(is_usable) {
        *domains.entry(&donor.domain).or_default() +=
            in_slabs(donor.held_bytes.saturating_add(donor.offer_bytes));
    }
    let overflow = match settings.policy {
        Policy::Parity if domains.len() > 1 => settings.overflow_percent.into(),
        _ => 0u64,
    };
    let largest = domains.into_values().max().unwrap_or(0);
    safely.max(largest.saturating_sub(slab) * 100 / (100 + overflow))
}

/// The area to turn on next, and with how many slots. Only the last can be cut short.
pub fn next(areas: &[Area], backed: u64) -> Option<(usize, u64)> {
    let active = areas.iter().filter_map(|area| area.active.as_ref());
    let on: u64 = active.map(|active| active.bytes / PAGE).sum();
    let spare = backed.saturating_sub(on);
    let fits = |area: &Area| area.active.is_none() && area.slots <= spare;
    if let Some(index) = areas.iter().position(fits) {
        return Some((index, areas[index].slots));
    }
    let last = areas.last().filter(|last| last.active.is_none())?;
    let slots = spare.min(last.slots.saturating_sub(FEWEST_SLOTS));
    // Areas are few, so each must grow the swap by a factor that would let the rest complete it.
    let steps = (MAX_AREAS + 1).saturating_sub(areas.len());
    let factor = |added: u64| (on + added) as f64 / on as f64;
    let is_worth_it = on == 0 || factor(slots).powi(steps as i32) >= factor(last.slots);
    (steps > 1 && slots >= FEWEST_SLOTS && is_worth_it).then_some((areas.len() - 1, slots))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{disk, lose, report};
    use crate::system::swap::Active;
    use rmp_proto::abi::{DeviceReport, StoreReport};

    const MIB: u64 = 1 << 20;

    /// MiB that back an empty mirror, whose two donors lend 64 MiB each and have room for 48.
    fn backed(change: impl FnOnce(&mut DeviceReport, &mut Vec<StoreReport>)) -> u64 {
        let report = report(|device, stores| {
            device.status.settings.policy = Policy::Mirror;
            device.status.condition.census.protected = 0;
            device.status.condition.room_pages = 48 * MIB / PAGE;
            for store in stores.iter_mut().map(|store| &mut store.status.condition) {
                (store.slabs, store.load.offer_bytes) = (0, 64 * MIB);
            }
            change(device, stores);
        });
        pages(&report) * PAGE / MIB
    }

    #[test]
    fn only_stores_that_would_take_a_page_back_it() {
        assert_eq!(backed(|_, _| {}), 48);
        assert_eq!(backed(|_, stores| stores.push(disk(40 * MIB))), 48 + 32);
        let with = |strict, gone: usize, disk: Option<StoreReport>| {
            backed(|device, stores| {
                device.status.settings.strict = strict;
                device.status.condition.room_pages = 0;
                stores.extend(disk);
                stores.iter_mut().take(gone).for_each(lose);
            })
        };
        assert_eq!((with(false, 1, None), with(true, 1, None)), (48, 0));
        assert_eq!(with(false, 2, None), 0);
        assert_eq!(with(true, 2, Some(disk(32 * MIB))), 32);
        assert_eq!(with(false, 3, Some(disk(32 * MIB))), 0);
    }

    #[test]
    fn write_through_does_not_count_its_disk_twice() {
        let backed = backed(|device, stores| {
            device.status.settings.policy = Policy::WriteThrough;
            stores.push(disk(64 * MIB));
        });
        assert_eq!(backed, 64);
    }

    fn off(slots: u64) -> Area {
        Area {
            path: String::new(),
            slots,
            active: None,
        }
    }

    /// Does as `next` says, and returns the slots that are then on.
    fn follow(areas: &mut Vec<Area>, backed: u64) -> u64 {
        while let Some((index, slots)) = next(areas, backed) {
            let rest = std::mem::replace(&mut areas[index].slots, slots) - slots;
            areas.extend((rest > 0).then(|| off(rest)));
            areas[index].active = Some(Active {
                bytes: slots * PAGE,
                ..Active::default()
            });
        }
        let on = areas.iter().filter(|area| area.active.is_some());
        on.map(|area| area.slots).sum()
    }

    #[test]
    fn however_room_creeps_up_swap_stays_within_it_and_ends_whole() {
        for size in [15, 40, 1000, 1 << 22, (1 << 30) - 1] {
            for percent in [101, 110, 150, 400] {
                let (mut areas, mut backed) = (vec![off(size)], 0);
                while backed < size {
                    let on = follow(&mut areas, backed);
                    assert!(on <= backed && (backed < 64 || on > backed / 16));
                    backed = backed * percent / 100 + 1;
                }
                assert_eq!(follow(&mut areas, backed), size);
                assert!(areas.len() <= MAX_AREAS);
                assert!(areas.iter().all(|it| it.slots >= FEWEST_SLOTS.min(size)));
            }
        }
    }

    #[test]
    fn ample_room_takes_one_area_and_areas_that_were_off_need_room_again() {
        let mut whole = vec![off(1000)];
        assert_eq!((follow(&mut whole, 1000), whole.len()), (1000, 1));
        let mut areas = vec![off(100), off(900)];
        assert_eq!(follow(&mut areas, 0), 0);
        assert_eq!(follow(&mut areas, 100), 100);
    }
}
