// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl up --check`, which asks no name server and no donor.
//!
//! What would stop `up`, or hide a donor, is an error. What is merely unlikely to be meant is a
//! warning.

mod donors;

use crate::discovery::{own, roster::read_list};
use crate::system::records;
use crate::{
    config::{self, Config},
    say,
    settings::{policy_name, PAGE},
};
use anyhow::{ensure, Result};
use rmp_config::Size;
use rmp_proto::abi::{Policy, MAX_DEVICES};
use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
};

pub fn run(names: &[String], force: bool) -> Result<()> {
    // Those that are not asked about can clash too.
    let all = config::names().unwrap_or_default();
    let all = Vec::from_iter(all.iter().filter_map(|name| Config::load(name).ok()));
    // Warnings and errors, file by file.
    let (mut said, mut has_failed) = (Vec::new(), false);
    for name in names {
        if let Err(error) = Config::load(name).and_then(|it| check(&it, &all, force, &mut said)) {
            said.push(format!("{error:#}"));
            has_failed = true;
        }
    }
    if all.len() > MAX_DEVICES as usize {
        let count = all.len();
        said.push(format!(
            "warning: there are {count} devices' files, and only {MAX_DEVICES} can be up; remove some"
        ));
    }
    ensure!(!has_failed, said.join("\n"));
    said.iter().for_each(say);
    Ok(())
}

fn check(config: &Config, all: &[Config], force: bool, said: &mut Vec<String>) -> Result<()> {
    let list = config.sources.list.as_deref().map(read_list);
    let list = list.unwrap_or_default();
    let mut warnings = donors::entries(&config.sources.donors, &list.names);
    let listed = [&config.sources.donors[..], &list.names].concat();
    if list.problems.is_empty() {
        let has_disk = config.fallback.is_some();
        let mut others = listed.clone();
        others.retain(|donor| !own::is_skipped_entry(donor));
        warnings.extend(donors::shortfall(&config.settings, has_disk, &others));
    }
    warnings.extend(unused(config));
    warnings.extend(shared_fallback(config, all));
    let (key, disk) = (config.key(), fallback(config, force));
    warnings.extend(disk.iter().flatten().cloned());
    for (setting, warning) in warnings {
        said.push(format!("warning: {}", config.at(setting, warning)));
    }

    let in_list = |problem| config.at("donors-file", problem).to_string();
    let errors = [key.as_ref().err(), disk.as_ref().err()];
    let errors = errors.iter().flatten().map(|error| format!("{error:#}"));
    let errors = Vec::from_iter(errors.chain(list.problems.iter().map(in_list)));
    ensure!(errors.is_empty(), errors.join("\n"));

    let settings = &config.settings;
    println!(
        "{}: {}, {}, {}encrypted, key {}",
        config.name,
        Size(settings.pages * PAGE),
        policy_name(settings.policy),
        if settings.encrypt { "" } else { "not " },
        key?.name
    );
    for donor in &listed {
        let scheme = if donor.rdma { "rdma://" } else { "" };
        match donor.is_service() {
            true => println!("  {scheme}{} (SRV)", donor.host),
            false if own::is_skipped_entry(donor) => {
                println!("  {scheme}{donor} (this machine: skipped)")
            }
            false => println!("  {scheme}{donor}"),
        }
    }
    Ok(())
}

/// A setting, and what is odd about it.
type Warning = (&'static str, String);

fn unused(config: &Config) -> impl Iterator<Item = Warning> + '_ {
    let policy = policy_name(config.settings.policy);
    let message = move || format!("it has no effect under {policy}; remove it, or use parity");
    config.unused.iter().map(move |&name| (name, message()))
}

fn fallback(config: &Config, force: bool) -> Result<Option<Warning>> {
    let Some(path) = &config.fallback else {
        return Ok(None);
    };
    // A device that is up has its disk in use.
    if records::number(&config.name).is_some() && path.exists() {
        return Ok(None);
    }
    // Opening anything else, such as a FIFO, could wait.
    let opened = fs::metadata(path).and_then(|found| {
        let is_disk = found.is_file() || found.file_type().is_block_device();
        let open = || File::options().read(true).write(true).open(path);
        is_disk.then(open).transpose()
    });
    if opened.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
        let message = format!("{} cannot be examined; run this as root", path.display());
        return Ok(Some(("fallback", message)));
    }
    let room = config.inspect_fallback(force)?.map_or(0, |it| it.room());
    let size = config.settings.pages * PAGE;
    let is_short = config.settings.policy == Policy::WriteThrough && room < size;
    let message = format!(
        "write-through keeps a copy of each page there, and it has room for {} of the device's {}; \
         use a larger one, or a smaller size",
        Size(room),
        Size(size)
    );
    Ok(is_short.then_some(("fallback", message)))
}

fn shared_fallback(config: &Config, all: &[Config]) -> Option<Warning> {
    let own = config.fallback.as_deref()?;
    let shares = |other: &&Config| {
        other.name != config.name && (other.fallback.iter()).any(|disk| is_same(own, disk))
    };
    let message = format!(
        "{} names the same, so only one of the two can be up; give each its own",
        config::path(&all.iter().find(shares)?.name).display()
    );
    Some(("fallback", message))
}

fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |path| {
        let found = fs::metadata(path).ok()?;
        Some(match found.file_type().is_block_device() {
            true => (found.rdev(), None),
            false => (found.dev(), Some(found.ino())),
        })
    };
    one == other || identity(one).is_some_and(|it| Some(it) == identity(other))
}
