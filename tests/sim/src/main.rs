// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs the simulator on many seeds, or replays one.

use clap::{Parser, Subcommand};
use rmp_sim::{run_seed, run_seeds, Coverage, Options};
use std::process::ExitCode;
use std::time::{SystemTime, UNIX_EPOCH};

/// Drives rmp's client and donors with a simulated network, faults and time.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Check every page after every step, which is about a hundred times slower
    #[arg(long, global = true)]
    thorough: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run many seeds
    Soak {
        /// How many
        count: u64,
        /// The first seed [default: from the clock]
        #[arg(long)]
        first: Option<u64>,
    },
    /// Run one seed, and print every step
    Replay {
        /// The seed that a failed run printed
        seed: u64,
    },
}

fn main() -> ExitCode {
    let Arguments { command, thorough } = Arguments::parse();
    match command {
        Command::Replay { seed } => {
            run_seed(
                seed,
                Options {
                    trace: true,
                    thorough,
                },
                &mut Coverage::default(),
            );
            println!("seed {seed} passed");
            ExitCode::SUCCESS
        }
        Command::Soak { count, first } => {
            let clock = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            let first = first.unwrap_or(clock.as_micros() as u64);
            println!("running {count} seeds from {first}");
            let options = Options {
                trace: false,
                thorough,
            };
            let (coverage, failed) = run_seeds(first..first.saturating_add(count), options);
            println!("{coverage:#?}");
            if failed.is_empty() {
                return ExitCode::SUCCESS;
            }
            eprintln!("failed seeds: {failed:?}");
            ExitCode::FAILURE
        }
    }
}
