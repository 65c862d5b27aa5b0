// SPDX-License-Identifier: MIT OR GPL-2.0

//! The sections. A new one needs a module, a line in [`SECTIONS`], and its method and markers in
//! docs/performance.md.

mod bounds;
mod builds;
mod daemon;
mod delay;
mod hints;
mod interference;
mod locks;
mod native;
mod neighbours;
mod networks;
mod programs;
mod rebuild;
mod requests;
mod scale;
mod streams;
mod swap;
mod tails;
mod wall_clock;

use crate::{bench::Bench, report::Report};
use anyhow::Result;

pub const SECTIONS: &[Section] = &[
    Section::new("requests", requests::run),
    Section {
        kernels: &builds::KERNELS,
        ..Section::new("builds", builds::run)
    },
    Section::new("swap", swap::run),
    Section::new("scale", scale::run),
    Section::new("delay", delay::run),
    Section::new("streams", streams::run),
    Section::new("tails", tails::run),
    Section::new("locks", locks::run),
    Section::new("programs", programs::run),
    Section::new("networks", networks::run),
    Section::new("interference", interference::run),
    Section::new("rebuild", rebuild::run),
    Section::new("wall-clock", wall_clock::run),
    Section::new("neighbours", neighbours::run),
    Section::new("native", native::run),
    Section::new("bounds", bounds::run),
    Section {
        host_packages: &["nbdkit"],
        ..Section::new("daemon", daemon::run)
    },
    Section::new("hints", hints::run),
];

pub struct Section {
    pub name: &'static str,
    /// Runs as root, in a lab of its own. It must leave standard output alone.
    pub run: fn(&Bench) -> Result<Report>,
    /// The Debian packages that it needs on the host.
    pub host_packages: &'static [&'static str],
    /// Those that it boots, other than the usual one.
    pub kernels: &'static [&'static str],
}

impl Section {
    const fn new(name: &'static str, run: fn(&Bench) -> Result<Report>) -> Self {
        Self {
            name,
            run,
            host_packages: &[],
            kernels: &[],
        }
    }
}
