// SPDX-License-Identifier: MIT OR GPL-2.0

//! The kernel's swap areas, and which of them are a device's.

use crate::settings::PAGE;
use crate::system::{device::Device, records};
use std::{fs, path::Path};

/// A line of `/proc/swaps`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Active {
    pub path: String,
    pub bytes: u64,
    pub used_bytes: u64,
    pub priority: i64,
}

/// One of the disks among which a device's slots are divided.
#[derive(Clone, Debug)]
pub struct Area {
    pub path: String,
    pub slots: u64,
    pub active: Option<Active>,
}

/// Whether a device is the swap that its file asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It does not come from a file.
    Unmanaged,
    /// No store has had room for it yet.
    Waiting,
    On,
    /// Someone else has turned off an area that `rmpctl` turned on.
    TurnedOff,
}

fn parse(swaps: &str) -> Vec<Active> {
    // What is used can be negative for a moment.
    let bytes = |kib: &str| kib.parse::<u64>().unwrap_or(0) << 10;
    let line = |line: &str| match line.split_whitespace().collect::<Vec<_>>().as_slice() {
        [path, .., size, used, priority] => Some(Active {
            path: path.replace("\\040", " "),
            bytes: bytes(size),
            used_bytes: bytes(used),
            priority: priority.parse().ok()?,
        }),
        _ => None,
    };
    swaps.lines().filter_map(line).collect()
}

/// All of the machine's swap.
pub fn all() -> Vec<Active> {
    parse(&fs::read_to_string("/proc/swaps").unwrap_or_default())
}

/// Whether a device or file is swap, given its real path.
pub fn is_active(path: &Path) -> bool {
    all().iter().any(|active| Path::new(&active.path) == path)
}

/// A device's areas, in the order of their slots.
pub fn areas(device: &Device) -> Vec<Area> {
    let swaps = all();
    let area = |index: u32| {
        let name = match index {
            0 => format!("rmp{}", device.number),
            _ => format!("rmp{}a{index}", device.number),
        };
        let sectors = fs::read_to_string(format!("/sys/block/{name}/size")).ok()?;
        // The kernel leaves out /dev if the area was turned on in a mount namespace that has gone.
        let paths = [format!("/dev/{name}"), format!("/{name}")];
        Some(Area {
            slots: (sectors.trim().parse::<u64>().ok()? * 512 / PAGE).saturating_sub(1),
            active: swaps.iter().find(|it| paths.contains(&it.path)).cloned(),
            path: paths[0].clone(),
        })
    };
    (0..).map_while(area).collect()
}

/// Those of a device's areas that are on.
pub fn active(device: &Device) -> Vec<Active> {
    let areas = areas(device).into_iter();
    areas.filter_map(|area| area.active).collect()
}

/// Their paths in `/dev`.
pub fn active_paths(device: &Device) -> Vec<String> {
    let on = areas(device).into_iter().filter(|it| it.active.is_some());
    on.map(|area| area.path).collect()
}

/// A bit for each area that is on.
pub fn mask(areas: &[Area]) -> u32 {
    let bit = |(index, area): (usize, &Area)| u32::from(area.active.is_some()) << index;
    areas.iter().enumerate().map(bit).sum()
}

pub fn state(device: &Device) -> State {
    // The record is read first, as it is written once an area is on.
    let expected = records::areas(device.number);
    match (device.name(), mask(&areas(device))) {
        (None, _) => State::Unmanaged,
        (_, on) if expected & !on != 0 => State::TurnedOff,
        (_, 0) => State::Waiting,
        _ => State::On,
    }
}

/// How much of a device is swap. That is its size when all of it is.
pub fn bytes_on(device: &Device) -> u64 {
    let bytes = active(device)
        .iter()
        .map(|it| it.bytes)
        .reduce(|a, b| a + b);
    // The size includes one header.
    bytes.map_or(0, |bytes| bytes + PAGE)
}

/// That of the first area that is on.
pub fn priority(device: &Device) -> Option<i64> {
    active(device).first().map(|area| area.priority)
}

#[test]
fn the_heading_is_no_area_and_a_name_may_have_spaces() {
    let swaps = "Filename\tType\tSize\tUsed\tPriority\n/a\\040b  file\t8\t-4\t-2\n";
    let area = Active {
        path: "/a b".into(),
        bytes: 8192,
        used_bytes: 0,
        priority: -2,
    };
    assert_eq!(parse(swaps), [area]);
}
