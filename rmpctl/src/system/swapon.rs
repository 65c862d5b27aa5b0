// SPDX-License-Identifier: MIT OR GPL-2.0

//! Turns on as much of a device as its stores have room for.

use crate::system::{
    backing,
    device::{despite_udev, Device},
    process, records,
    swap::{self, State},
};
use crate::views::{refusal, report::Report};
use crate::{limits, settings::PAGE};
use anyhow::{anyhow, Result};
use rmp_config::Size;
use rmp_proto::abi::SplitArea;
use std::thread;

/// How much of a device is swap, as the start of a sentence.
pub fn describe(device: &Device, size_bytes: u64) -> String {
    match swap::bytes_on(device) {
        0 => format!("{device} is not swap yet"),
        on if on < size_bytes => format!("{device} is swap for {} so far", Size(on)),
        _ => format!("{device} is swap"),
    }
}

/// As [`grow`], and also for areas that have been turned off.
pub fn restore(device: &Device, priority: i64) -> Result<()> {
    records::set_areas(device.number, swap::mask(&swap::areas(device)))?;
    grow(device, priority).map(drop)
}

/// Returns whether there is more swap than before. The caller must have the device's turn.
pub fn grow(device: &Device, priority: i64) -> Result<bool> {
    let is_whole = swap::areas(device).iter().all(|it| it.active.is_some());
    if is_whole || swap::state(device) == State::TurnedOff {
        return Ok(false);
    }
    let backed = backing::pages(&Report::read(device)?);
    let priority = swap::priority(device).unwrap_or(priority).to_string();
    let mut has_grown = false;
    loop {
        let areas = swap::areas(device);
        let Some((index, slots)) = backing::next(&areas, backed) else {
            return Ok(has_grown);
        };
        if slots < areas[index].slots {
            split(device, slots)?;
        }
        let (path, kib) = (&areas[index].path, (1 + slots) * PAGE / 1024);
        process::run("mkswap", &[path, &kib.to_string()])
            .and_then(|_| process::run("swapon", &["-p", &priority, path]))
            .map_err(|error| anyhow!("cannot make {path} swap: {error}; see `rmpctl doctor`"))?;
        records::set_areas(device.number, swap::mask(&areas) | 1 << index)?;
        has_grown = true;
    }
}

/// A module that is too old for this keeps one area, of which `mkswap` then uses only a part.
fn split(device: &Device, slots: u64) -> Result<()> {
    let request = SplitArea {
        device: device.number,
        slots: slots.try_into()?,
    };
    let call = || Ok(device.control.call_if_known(&request)?.transpose());
    let answer = despite_udev(call)?.map(drop);
    answer.map_err(|why| anyhow!("cannot divide {device}: {}", refusal::explain(&why)))
}

/// The body of the watcher's thread that grows a device's swap.
pub fn follow_room(device: &Device, name: &str, priority: i64, log: impl Fn(String)) {
    let mut last_problem = String::new();
    let step = || -> Result<Option<String>> {
        let _turn = records::take_turn(name)?;
        if device.name().as_deref() != Some(name) || !grow(device, priority)? {
            return Ok(None);
        }
        let size = device.status()?.settings.pages * PAGE;
        Ok(Some(describe(device, size)))
    };
    while !process::interrupted() {
        match step().map_err(|error| format!("{error:#}")) {
            Ok(news) => news.into_iter().for_each(&log),
            Err(problem) if problem == last_problem || !device.exists() => {}
            Err(problem) => {
                log(problem.clone());
                last_problem = problem;
            }
        }
        thread::sleep(limits::WATCH_PERIOD);
    }
}
