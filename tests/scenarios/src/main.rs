// SPDX-License-Identifier: MIT OR GPL-2.0

//! The program behind `tests/run`.

use anyhow::{ensure, Result};
use clap::Parser;
use rmp_qemu::{Kernel, Lab};
use rmp_scenarios::{
    runner::{self, Named},
    scenario::{Scenario, Suite},
    topics, worker,
};
use std::{num::NonZero, process::ExitCode, thread};

/// Runs scenarios in guests.
///
/// One fails on an error, on silence, on a time-out, and on any kernel warning, oops or hung task.
/// RMP_KERNEL names the kernel (6.1, 6.12, 6.12-arm64, 7.2, 7.3 or debug), RMP_BUILD=self-contained
/// asks for that build of the module, and RMP_SLOWDOWN multiplies all time limits.
#[derive(Parser)]
#[command(name = "tests/run", bin_name = "tests/run")]
struct Options {
    /// Each is a TOPIC, a NAME or a TOPIC/NAME [default: those of `make test`]
    names: Vec<String>,
    /// Print the names, and run nothing
    #[arg(long)]
    list: bool,
    /// Run all that `make soak` has for this kernel
    #[arg(long)]
    soak: bool,
    /// Run the short set: every policy, encryption, direct I/O, the disk and RDMA
    #[arg(long, conflicts_with = "soak")]
    short: bool,
    /// Run those that take too long for `make test`
    #[arg(long, conflicts_with_all = ["soak", "short"])]
    long: bool,
    /// Show every command, the guests' consoles and the donors' logs as they come
    #[arg(long, short)]
    verbose: bool,
    /// How many to run at once [default: two, or one for every two CPUs]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Run each this many times
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZero<usize>,
    #[arg(long, hide = true)]
    worker: bool,
}

fn main() -> ExitCode {
    run(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(options: &Options) -> Result<ExitCode> {
    let chosen = choose(options)?;
    if options.list {
        chosen.iter().for_each(|(name, _)| println!("{name}"));
        return Ok(ExitCode::SUCCESS);
    }
    let scenarios: Vec<_> = chosen.iter().map(|(_, scenario)| *scenario).collect();
    if options.worker {
        return worker::run(&scenarios, options.verbose).map(|()| ExitCode::SUCCESS);
    }
    Lab::prepare(|| {
        Kernel::prepare(&Kernel::usual())?;
        (scenarios.iter().filter_map(|scenario| scenario.prepare)).try_for_each(|prepare| prepare())
    })?;

    let cpus = thread::available_parallelism()?.get();
    let jobs = options
        .jobs
        .map_or(cpus.min(2).max(cpus / 2).min(6), NonZero::get);
    let chosen = vec![chosen; options.repeat.get()].concat();
    let failures = runner::run(&chosen, jobs, options.verbose)?;
    let (passed, failed) = (chosen.len() - failures.len(), failures.len());
    if failures.is_empty() {
        println!("test result: ok. {passed} passed; 0 failed");
        return Ok(ExitCode::SUCCESS);
    }
    println!("To look closer: tests/run -v {}", failures.join(" "));
    println!("test result: FAILED. {passed} passed; {failed} failed");
    Ok(ExitCode::FAILURE)
}

fn is_in_run(scenario: &Scenario, options: &Options) -> bool {
    match scenario.suite {
        Suite::Stock if Kernel::usual_is_debug() => false,
        _ if options.short => scenario.is_short,
        suite if options.long => matches!(suite, Suite::Long | Suite::AllSoaks),
        Suite::Both => true,
        Suite::Stock => true,
        Suite::Test => !options.soak,
        Suite::Soak => options.soak && Kernel::usual_is_debug(),
        Suite::AllSoaks => options.soak,
        Suite::Long | Suite::Named => false,
    }
}

fn choose(options: &Options) -> Result<Vec<Named>> {
    let all = topics::ALL.iter().flat_map(|&(topic, scenarios)| {
        (scenarios.iter())
            .map(move |scenario| (topic, format!("{topic}/{}", scenario.name), scenario))
    });
    let everything = [String::new()];
    let names = match options.names.is_empty() {
        true => &everything[..],
        false => &options.names,
    };
    let mut chosen = Vec::new();
    for wanted in names {
        let before = chosen.len();
        for (topic, name, scenario) in all.clone() {
            let is_in_group =
                (wanted.is_empty() || wanted == topic) && is_in_run(scenario, options);
            if is_in_group || *wanted == name || wanted == scenario.name {
                chosen.push((name, *scenario));
            }
        }
        let is_known = chosen.len() > before;
        ensure!(
            is_known,
            "no scenario of this run is called {wanted}; see tests/run --list"
        );
    }
    Ok(chosen)
}
