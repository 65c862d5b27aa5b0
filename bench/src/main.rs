// SPDX-License-Identifier: MIT OR GPL-2.0

//! `make bench`: measures rmp beside its peers, and writes the figures into the manual.

mod bench;
mod chart;
mod fio;
mod kernel_routines;
mod manual;
mod profile;
mod report;
mod sections;
mod target;

use anyhow::{ensure, Context, Result};
use bench::{Bench, Choice};
use clap::{builder::PossibleValuesParser, Parser};
use report::{Record, Report};
use rmp_qemu::{script, Kernel, Lab};
use sections::{Section, SECTIONS};
use std::{
    env,
    process::{Command, ExitCode, Stdio},
    time::Instant,
};

/// Measures rmp beside its peers.
///
/// A section that is run in full replaces its own part of docs/performance.json, and the tables
/// and charts of docs/performance.md and the README are made again.
/// Any other run only prints its figures.
#[derive(Parser)]
struct Options {
    /// The sections to run [default: all]
    #[arg(value_name = "SECTION", value_parser = PossibleValuesParser::new(SECTIONS.iter().map(|section| section.name)))]
    sections: Vec<String>,
    #[command(flatten)]
    choice: Choice,
    /// Leave the manual as it is
    #[arg(long)]
    no_save: bool,
    /// Measure nothing, and make the manual again from the saved figures
    #[arg(long, exclusive = true)]
    render: bool,
    /// Show every command, and the guests' consoles
    #[arg(short, long)]
    verbose: bool,
    /// Run this one section here, and print its report in JSON
    #[arg(long, hide = true)]
    worker: Option<String>,
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    if options.render {
        return manual::render().map(|()| ExitCode::SUCCESS);
    }
    if let Some(name) = &options.worker {
        return work(name, &options).map(|()| ExitCode::SUCCESS);
    }
    Kernel::prepare(&Kernel::usual())?;
    let is_wanted = |name| options.sections.iter().any(|wanted| wanted == name);
    let mut status = ExitCode::SUCCESS;
    for section in SECTIONS {
        if options.sections.is_empty() || is_wanted(section.name) {
            if let Err(error) = run(section, &options) {
                eprintln!("bench: {}: {error:#}", section.name);
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

/// Each section has a process and a lab of its own, so that one's failure spares the others.
fn run(section: &Section, options: &Options) -> Result<()> {
    if !section.host_packages.is_empty() {
        script("host-packages.sh", section.host_packages)?;
    }
    (section.kernels.iter()).try_for_each(|kernel| Kernel::prepare(kernel))?;
    println!("## {}\n", section.name);
    let started = Instant::now();
    let worker = Command::new(env::current_exe()?)
        .args(["--worker", section.name])
        .args(env::args_os().skip(1))
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(worker.status.success(), "it failed, and nothing is saved");
    let report: Report = serde_json::from_slice(&worker.stdout).context("it gave no report")?;
    print!("{}", manual::tables(&report));
    println!("Took {} s.\n", started.elapsed().as_secs());
    ensure!(report.failures.is_empty(), report.failures.join("\n"));
    if options.no_save || !options.choice.is_everything() {
        return Ok(());
    }
    manual::save(section.name, Record::of(report)?)
}

fn work(name: &str, options: &Options) -> Result<()> {
    let section = SECTIONS.iter().find(|section| section.name == name);
    let section = section.context("there is no such section")?;
    let bench = Bench::new(Lab::enter(options.verbose)?, options.choice.clone());
    let report = (section.run)(&bench).and_then(|report| bench.conclude(report));
    let report = report.inspect_err(|_| bench.lab.watch.show_log())?;
    println!("{}", serde_json::to_string(&report)?);
    Ok(())
}
