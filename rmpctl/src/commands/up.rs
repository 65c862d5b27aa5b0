// SPDX-License-Identifier: MIT OR GPL-2.0

//! `rmpctl up`, `down` and `name`.

use crate::commands::{apply, check, create, each, watch};
use crate::discovery::{follow, missing, plan::Plan, roster::Directory};
use crate::system::{
    control::Kernel,
    device::{list, parse_number, Device},
    process, records, swap, swapoff, swapon,
};
use crate::views::report::{self, Report};
use crate::{
    cli::{self, DeviceName},
    config::{self, Config},
    limits, warn,
};
use anyhow::{bail, ensure, Context, Result};
use rmp_config::Size;

impl DeviceName {
    /// The name that was given, as an argument or by `--device`.
    pub fn given(&self, device: Option<&str>) -> Result<Option<String>> {
        let name = match (&self.name, device) {
            (Some(_), Some(_)) => bail!("both a NAME and --device are given; give one of them"),
            (Some(name), None) => name.clone(),
            (None, Some(device)) if config::path(device).exists() => device.into(),
            (None, Some(device)) => name_of(device)?,
            (None, None) => return Ok(None),
        };
        config::check_name(&name)?;
        Ok(Some(name))
    }
}

pub fn name_of(device: &str) -> Result<String> {
    let number = Device::number_of(device)
        .with_context(|| format!("'{device}' is not an rmp device; give one like /dev/rmp0"))?;
    records::name(number).with_context(|| {
        format!("/dev/rmp{number} has no name; only a device from `rmpctl up` has one")
    })
}

pub fn print_name(device: &str) -> Result<()> {
    // A number comes first here, as a device may be named like another's number.
    let path = parse_number(device).map(|number| format!("/dev/rmp{number}"));
    println!("{}", name_of(path.as_deref().unwrap_or(device))?);
    Ok(())
}

/// The names of the devices that are up.
pub fn live_names() -> Result<Vec<String>> {
    let devices = Device::existing()?;
    Ok(devices.iter().filter_map(Device::name).collect())
}

pub fn up(wanted: Option<String>, args: &cli::Up) -> Result<()> {
    let names = wanted.map_or_else(config::names, |name| Ok(vec![name]))?;
    ensure!(
        !names.is_empty(),
        "no device is configured; write {}, with size, key-file and donors",
        config::path("swap").display()
    );
    if args.check {
        return check::run(&names, args.force);
    }
    each(&names, |name| {
        bring_up(&Config::load(name)?, args).context(name.to_owned())
    })
}

fn bring_up(config: &Config, args: &cli::Up) -> Result<()> {
    let name = &config.name;
    let _turn = records::take_turn(name)?;
    let device = match Device::named(name)? {
        Some(device) => {
            for difference in apply::fixed_differences(config, &Report::read(&device)?) {
                warn(format_args!("{name}: {difference}"));
            }
            start(config, &device)?;
            device
        }
        None => {
            let device = make(config, args.force)?;
            start(config, &device).inspect_err(|_| drop(create::destroy(&device)))?;
            device
        }
    };
    if !args.no_watch {
        if let Err(error) = watch::start(name, &device) {
            warn(format_args!(
                "{name}: nothing will add donors later: {error:#}; run `rmpctl watch {name}`"
            ));
        }
    }
    let report = Report::read(&device)?;
    let is_whole = swap::bytes_on(&device) >= report.size_bytes;
    println!(
        "{name}: {}{} {} and {}; {}",
        swapon::describe(&device, report.size_bytes),
        if is_whole { ", with" } else { "; it has" },
        Size(report.size_bytes),
        report::donors(report.donors.len()),
        match report.donors.len() {
            0 if report.has_only_the_disk() => {
                "pages go to the fallback disk alone, and `rmpctl doctor` says why"
            }
            0 => "`rmpctl doctor` says why",
            _ => &report.summary,
        }
    );
    if swap::areas(&device).iter().any(|it| it.active.is_none()) {
        println!("{name}: `rmpctl watch` turns on more of it as donors have room");
    } else if !is_whole {
        println!(
            "{name}: the loaded rmp_blk is too old to add to that; `down` and `up` fit it anew"
        );
    }
    Ok(())
}

fn make(config: &Config, force: bool) -> Result<Device> {
    let (key, settings) = (config.key()?, config.settings);
    let fallback = config.inspect_fallback(force)?;
    let device = create::create(Kernel::load()?, None, settings, config.dscp, &key, fallback)?;
    records::set_areas(device.number, 0)
        .and_then(|()| records::set_name(device.number, &config.name))
        .and_then(|()| records::set_key(device.number, &key))
        .inspect_err(|_| drop(create::destroy(&device)))?;
    if !settings.encrypt {
        let (name, risk) = (&config.name, create::UNENCRYPTED);
        warn(format_args!("{name}: {risk}; encrypt = true prevents that"));
    }
    Ok(device)
}

/// Adds the donors that answer soon, and makes as much of the device swap as they have room for.
fn start(config: &Config, device: &Device) -> Result<()> {
    let roster = Directory::new().look_up(&config.sources, limits::BOOT_TIMEOUT);
    if !roster.own.is_empty() {
        let own = list(roster.own.iter().map(|one| one.at));
        println!("{}: skipping {own}, which is this machine", config.name);
    }
    let followed = follow::unreachable(device, &roster.candidates, true)?;
    for what in &followed.moves {
        println!("{}: followed {what}", config.name);
    }
    let plan = Plan::make(device, &roster.candidates, limits::BOOT_TIMEOUT)?;
    let (_, failures) = plan.add(device);
    let missing = missing::record(device, &roster, &plan, &failures);
    for problem in [roster.problems, followed.failures, missing].concat() {
        warn(format_args!("{}: {problem}", config.name));
    }
    ensure!(
        !process::interrupted(),
        "interrupted; run the command again"
    );
    swapon::restore(device, config.priority)
}

pub fn down(wanted: Option<String>) -> Result<()> {
    let names = wanted.map_or_else(live_names, |name| Ok(vec![name]))?;
    if names.is_empty() {
        println!("No device from `rmpctl up` is up.");
    }
    each(&names, |name| take_down(name).context(name.to_owned()))
}

fn take_down(name: &str) -> Result<()> {
    let _turn = records::take_turn(name)?;
    match Device::named(name)? {
        Some(device) => {
            swapoff::leave(&device)
                .with_context(|| format!("{device} stays up, with its donors"))?;
            create::destroy(&device)?;
        }
        None => ensure!(
            config::path(name).exists(),
            "no such device is up or has a file; `rmpctl status` shows the names"
        ),
    }
    watch::stop(name);
    println!("{name}: down");
    Ok(())
}
