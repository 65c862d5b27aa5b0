// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl apply`, which brings a live device in line with its file.

use crate::commands::{create, each, servers, up, wait::Deadline, watch};
use crate::discovery::{
    follow, missing,
    plan::{self, Plan},
    roster::Directory,
};
use crate::system::{
    device::{list, Device},
    process, records, swap,
};
use crate::views::{advice::milliseconds, report::Report};
use crate::{
    cli,
    config::Config,
    limits,
    settings::{policy_name, PAGE},
    warn,
};
use anyhow::{ensure, Context, Result};
use rmp_config::Size;
use rmp_proto::abi::{Removal, StoreState, StoreStatus};
use std::fs;

pub fn run(wanted: Option<String>, args: &cli::Apply) -> Result<()> {
    let names = wanted.map_or_else(up::live_names, |name| Ok(vec![name]))?;
    ensure!(!names.is_empty(), "no device is up; run `rmpctl up`");
    each(&names, |name| {
        let config = Config::load(name)?;
        let device = Device::named(name)?;
        let device = device.with_context(|| format!("{name} is not up; run `rmpctl up {name}`"))?;
        let mut work = Work {
            config,
            device,
            args,
            has_changes: false,
            left: Vec::new(),
        };
        work.all().context(name.to_owned())?;
        let left = work.left.iter().map(|line| format!("{name}: {line}"));
        ensure!(work.left.is_empty(), left.collect::<Vec<_>>().join("\n"));
        if !work.has_changes {
            println!("{name}: nothing to change");
        }
        Ok(())
    })
}

/// The settings that differ from the file's, and that only a new device can take.
pub fn fixed_differences(config: &Config, live: &Report) -> Vec<String> {
    fn pair<T: PartialEq + ToString>(now: T, wanted: T) -> Option<(String, String)> {
        (now != wanted).then(|| (now.to_string(), wanted.to_string()))
    }
    let settings = &config.settings;
    let size = |now, pages| pair(Size(now), Size(pages * PAGE));
    let time = |now: u32, wanted: u32| pair(milliseconds(now.into()), milliseconds(wanted.into()));
    let disk = config.fallback.as_ref().map_or("none".into(), |path| {
        let real = fs::canonicalize(path).unwrap_or(path.clone());
        rmp_config::plain(&real.to_string_lossy())
    });
    let live_disk = live.fallback.as_ref().map_or("none", |disk| &disk.name);
    let area = swap::all().into_iter().find(|it| it.path == live.device);
    let priority = area.map_or(config.priority, |area| area.priority);
    let (overflow, slab_pages) = (settings.overflow_percent, settings.slab_pages.into());
    let all = [
        ("size", size(live.size_bytes, settings.pages)),
        ("policy", pair(live.policy, policy_name(settings.policy))),
        ("encrypt", pair(live.encrypted, settings.encrypt)),
        ("stripe", pair(live.stripe, settings.stripe)),
        ("overflow", pair(live.overflow_percent, overflow)),
        ("slab-size", size(live.slab_bytes, slab_pages)),
        ("strict", pair(live.strict, settings.strict)),
        ("grace", time(live.grace_ms, settings.grace_ms)),
        ("give-up-after", time(live.give_up_ms, settings.give_up_ms)),
        ("prefetch", pair(live.prefetching, !settings.no_prefetch)),
        ("dscp", pair(live.dscp, config.dscp.0)),
        ("fallback", pair(live_disk, &disk)),
        ("priority", pair(priority, config.priority)),
    ];
    let name = &config.name;
    let sentence = |(setting, values): (&str, Option<_>)| {
        let (now, wanted): (String, String) = values?;
        Some(format!(
            "{setting} is {now}, and cannot become {wanted} while the device is up; run \
             `rmpctl down {name}` and `rmpctl up {name}`"
        ))
    };
    all.into_iter().filter_map(sentence).collect()
}

struct Work<'a> {
    config: Config,
    device: Device,
    args: &'a cli::Apply,
    has_changes: bool,
    /// What stays out of line, and why.
    left: Vec<String>,
}

impl Work<'_> {
    fn tell(&mut self, planned: &str, done: &str, what: impl std::fmt::Display) {
        self.has_changes = true;
        match self.args.dry_run {
            true => println!("{}: would {planned} {what}", self.config.name),
            false => println!("{}: {done} {what}", self.config.name),
        }
    }

    fn all(&mut self) -> Result<()> {
        let (device, is_real) = (&self.device.clone(), !self.args.dry_run);
        let key = self.config.key()?;
        let live = Report::read(device)?;
        self.left = fixed_differences(&self.config, &live);
        if !records::has_key(device.number, &key) {
            if is_real {
                create::set_key(device, &key)?;
            }
            self.tell("change", "changed", format_args!("to the key {}", key.name));
        }

        let roster = Directory::new().look_up(&self.config.sources, limits::LOOK_UP_TIMEOUT);
        let followed = follow::unreachable(device, &roster.candidates, is_real)?;
        for what in &followed.moves {
            self.tell("follow", "followed", what);
        }
        self.left.extend(followed.failures);
        let plan = Plan::make(device, &roster.candidates, limits::DONOR_TIMEOUT)?;
        let (added, failures) = match is_real {
            true => plan.add(device),
            false => (plan.new.iter().map(|one| &*one.label).collect(), Vec::new()),
        };
        for label in added {
            self.tell("add", "added", label);
        }
        for missing in &plan.missing {
            warn(format_args!("{}: {missing}", self.config.name));
        }
        for donor in &plan.listed {
            let condition = &donor.condition;
            if condition.state == StoreState::Draining && !condition.load.draining {
                if is_real {
                    servers::step(device, donor.store, Removal::Cancel)?;
                }
                self.tell("stop draining", "stopped draining", donor.label);
            }
        }
        self.left.extend(failures.iter().map(|one| one.to_string()));
        self.left.extend_from_slice(&plan.mismatches);
        self.left.extend_from_slice(&roster.problems);
        if is_real {
            missing::record(device, &roster, &plan, &failures);
            watch::reload(&self.config.name);
        }

        if plan.unlisted.is_empty() {
            return Ok(());
        }
        let doubt = roster.doubt();
        let obstacle = if !roster.problems.is_empty() {
            Some("a look-up failed")
        } else if doubt.is_some() {
            doubt.as_deref()
        } else if is_real || plan.new.is_empty() {
            plan::obstacle(&live.settings, &device.describe_donors()?, &plan.unlisted)
        } else {
            None
        };
        match obstacle {
            Some(why) => self.left.push(format!(
                "keeping {}, as {why}; mend that, or use `rmpctl remove-server`",
                list(plan.unlisted.iter().map(|donor| donor.label))
            )),
            None => self.remove(&plan.unlisted)?,
        }
        Ok(())
    }

    fn remove(&mut self, donors: &[StoreStatus]) -> Result<()> {
        let (device, deadline) = (&self.device.clone(), Deadline::after(self.args.timeout));
        if !self.args.dry_run {
            process::defer_interrupts();
            // All at once, so that no page moves to a donor that is about to leave.
            for donor in donors {
                servers::step(device, donor.store, Removal::Drain)?;
            }
        }
        for donor in donors {
            let drained = (!self.args.dry_run).then(|| servers::drain(device, donor, deadline));
            match drained {
                Some(Err(error)) => self.left.push(format!("{error:#}")),
                _ => self.tell("drain and remove", "drained and removed", donor.label),
            }
        }
        Ok(())
    }
}
