// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tells rmp which of its slots will be read, so that it brings them up from disks.
//!
//! Both the control device and the slots in `pagemap` need `CAP_SYS_ADMIN`.

use crate::machine::Page;
use procfs::process::PageInfo;
use rmp_proto::abi::{Announce, Call, Cause, Refusal, CONTROL_PATH};
use rmp_proto::{Wire, PAGE_SIZE};
use rustix::ioctl::{ioctl, Updater};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

pub struct Announcer {
    control: File,
    pagemap: File,
    /// By the kernel's number for each swap area.
    areas: Vec<Option<Area>>,
}

/// A swap area on an rmp device.
#[derive(Clone, Copy)]
struct Area {
    device: u32,
    /// What turns a place in the area into a slot of the device.
    base: u64,
}

/// The slots of one of a device's disks, whose first page is none.
fn slots_of(disk: &str) -> Option<u64> {
    let sectors = fs::read_to_string(format!("/sys/block/{disk}/size")).ok()?;
    (sectors.trim().parse::<u64>().ok()? * 512 / PAGE_SIZE as u64).checked_sub(1)
}

/// `/dev/rmpN` has a device's first slots, `/dev/rmpNa1` the next, and so on.
fn areas(swaps: &str, slots_of: impl Fn(&str) -> Option<u64>) -> Vec<Option<Area>> {
    let area = |line: &str| {
        let path = line.split_whitespace().next()?;
        // The kernel leaves out /dev if the area was turned on in a mount namespace that has gone.
        let name = path.trim_start_matches("/dev").strip_prefix("/rmp")?;
        let (device, index) = name.split_once('a').unwrap_or((name, "0"));
        let slots = |index: u8| match index {
            0 => slots_of(&format!("rmp{device}")),
            _ => slots_of(&format!("rmp{device}a{index}")),
        };
        Some(Area {
            device: device.parse().ok()?,
            base: (0..index.parse().ok()?).map(slots).sum::<Option<u64>>()?,
        })
    };
    swaps.lines().skip(1).map(area).collect()
}

/// The device and slot of a page, from its entry.
fn locate(entry: u64, areas: &[Option<Area>]) -> Option<(u32, u32)> {
    let PageInfo::SwapPage(place) = PageInfo::parse_info(entry) else {
        return None;
    };
    // `/proc/swaps` hides the gaps that swapoff leaves. A wrong guess only wastes a hint.
    let area = areas[(place.get_swap_type() as usize).min(areas.len().checked_sub(1)?)]?;
    let slot = area.base + place.get_swap_offset();
    Some((area.device, slot.try_into().ok()?))
}

impl Announcer {
    /// There is none without privilege, or without swap on rmp.
    pub fn open() -> Option<Self> {
        let control = File::options().read(true).write(true).open(CONTROL_PATH);
        let control = control.ok()?;
        let areas = areas(&fs::read_to_string("/proc/swaps").ok()?, slots_of);
        areas.iter().flatten().next()?;
        let pagemap = File::open("/proc/self/pagemap").ok()?;
        Some(Self {
            control,
            pagemap,
            areas,
        })
    }

    /// Returns how many of the pages rmp acts on.
    pub fn announce(&self, pages: &[Page]) -> u64 {
        let mut calls: Vec<Announce> = Vec::new();
        for (device, slot) in pages.iter().filter_map(|&page| self.locate(page)) {
            let fits = |call: &mut Announce| call.device == device && call.slots.push(slot);
            if !calls.iter_mut().any(fits) {
                let mut call = Announce {
                    device,
                    slots: Default::default(),
                };
                call.slots.push(slot);
                calls.push(call);
            }
        }
        let counts = calls.iter().filter_map(|call| self.call(call));
        counts.map(u64::from).sum()
    }

    fn locate(&self, page: Page) -> Option<(u32, u32)> {
        let mut entry = [0; 8];
        self.pagemap
            .read_exact_at(&mut entry, 8 * page as u64)
            .ok()?;
        locate(u64::from_ne_bytes(entry), &self.areas)
    }

    fn call(&self, call: &Announce) -> Option<u32> {
        let mut buffer: [u8; Announce::BUFFER] = call.encode();
        // SAFETY: The module touches only as many bytes as the number encodes, which is the buffer's size.
        let request = unsafe { Updater::<{ Announce::IOCTL }, _>::new(&mut buffer) };
        // SAFETY: The control device is rmp's, whose call this is.
        unsafe { ioctl(&self.control, request) }.ok()?;
        let answer = &mut &buffer[..];
        if Refusal::take(answer).ok()?.cause != Cause::None {
            return None;
        }
        u32::take(answer).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SWAPPED: u64 = 1 << 62;

    #[test]
    fn only_pages_in_swap_on_rmp_have_slots() {
        let swaps = "Filename Type\n/dev/zram0  partition\n/dev/rmp12  partition\n";
        let both = areas(swaps, |_| None);
        assert_eq!(
            locate(SWAPPED | 1 << 55 | 77 << 5 | 1, &both),
            Some((12, 77))
        );
        assert_eq!(locate(SWAPPED | 77 << 5, &both), None);
        assert_eq!(locate(1 << 63 | 77 << 5 | 1, &both), None);
        assert_eq!(locate(SWAPPED | 77 << 5 | 1, &both[1..]), Some((12, 77)));
        assert_eq!(locate(SWAPPED, &[]), None);
    }

    #[test]
    fn a_later_area_follows_the_slots_of_those_before() {
        let sizes = [("rmp3", 100), ("rmp3a1", 20), ("rmp3a2", 5000)];
        let slots = |disk: &str| Some(sizes.iter().find(|it| it.0 == disk)?.1);
        let third = areas("Filename Type\n/dev/rmp3a2  partition\n", slots);
        assert_eq!(locate(SWAPPED | 7 << 5, &third), Some((3, 127)));
        let bare = areas("Filename Type\n/rmp3a2  partition\n", slots);
        assert_eq!(locate(SWAPPED | 7 << 5, &bare), Some((3, 127)));
    }
}
