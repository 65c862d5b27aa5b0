// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl scrub`.

use crate::limits;
use crate::system::device::Device;
use crate::views::{
    progress::Progress,
    report::{pages, Report},
};
use anyhow::{bail, Result};
use rmp_proto::abi::{Activity, Health, Scrub};
use std::{collections::HashSet, thread};

pub fn run(device: &Device, no_wait: bool) -> Result<()> {
    let before = device.status()?.condition.counters;
    device.call(&Scrub {
        device: device.number,
    })?;
    if no_wait {
        return Ok(());
    }
    let after = follow(device, Progress::note)?;
    println!(
        "Checked {} of {device}, and repaired {}.",
        pages(after.counters.scrubbed - before.scrubbed),
        after.counters.healed - before.healed
    );
    if after.health == Health::DataLost {
        bail!("{device}: {}", after.explanation());
    }
    Ok(())
}

/// Waits for the end, and tells each hindrance once.
fn follow(device: &Device, mut tell: impl FnMut(&mut Progress, &str)) -> Result<Report> {
    let (mut progress, mut total, mut told) = (Progress::new(), 0, HashSet::new());
    loop {
        let report = Report::read(device)?;
        let (left, activity) = (report.repair.scrub_left_pages, report.repair.activity);
        if left == 0 && activity != Activity::Scrubbing {
            return Ok(report);
        }
        if report.pages.unreachable > 0 {
            bail!(
                "{device}: the scrub cannot finish yet: {}",
                report.explanation()
            );
        }
        let hindrances = hindrances(&report);
        for one in hindrances.iter().filter(|&one| told.insert(one.clone())) {
            tell(&mut progress, &format!("the scrub is waiting for {one}"));
        }
        total = left.max(total);
        let is_held_up = activity != Activity::Scrubbing && !hindrances.is_empty();
        let what = if is_held_up {
            "waiting to scrub"
        } else {
            "scrubbing"
        };
        progress.show(what, total - left, total);
        thread::sleep(limits::POLL);
    }
}

fn hindrances(report: &Report) -> Vec<String> {
    // The module scrubs a stripe only while all of its stores count.
    let out = report
        .stores()
        .filter(|store| !store.counts() && store.slabs > 0);
    let stores = out.map(|store| {
        let (state, why) = (store.state.in_words(), store.trouble().unwrap_or_default());
        format!("{}, which is {state}: {why}", store.name)
    });
    let repair = match report.repair.activity {
        Activity::Rebuilding => Some("a rebuild, which is more urgent"),
        Activity::Migrating => Some("pages to be moved to other stores"),
        Activity::Idle | Activity::Scrubbing | Activity::Compacting => None,
    };
    stores.chain(repair.map(String::from)).collect()
}

#[test]
fn each_thing_that_it_waits_for_is_told_once() {
    use crate::fixtures::{fail, lose, state, Module};
    let at = |activity, left| {
        state(|device, donors| {
            let condition = &mut device.status.condition;
            (condition.activity, condition.scrub_left) = (activity, left);
            lose(&mut donors[0]);
            fail(&mut donors[1], rmp_proto::abi::Ailment::Errors);
        })
    };
    let (idle, busy) = (at(Activity::Idle, 9), at(Activity::Rebuilding, 9));
    let states = [
        idle.clone(),
        idle,
        busy.clone(),
        busy,
        at(Activity::Idle, 0),
    ];
    let mut told = Vec::new();
    follow(&Module::new(states).device(), |_, line| {
        told.push(line.to_owned())
    })
    .unwrap();
    let parts = [
        "donor1, which is unreachable",
        "donor2, which is failing: it",
        "a rebuild",
    ];
    assert_eq!(told.len(), parts.len(), "{told:?}");
    assert!(
        told.iter()
            .zip(parts)
            .all(|(line, part)| line.contains(part)),
        "{told:?}"
    );
}
