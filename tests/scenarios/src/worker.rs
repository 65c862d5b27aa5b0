// SPDX-License-Identifier: MIT OR GPL-2.0

//! The process that runs scenarios in one lab, and tells the runner how they went.

use crate::scenario::{Body, Scenario};
use anyhow::{anyhow, ensure, Result};
use rmp_qemu::{sys::end_with_parent, Guest, Lab, Machine};
use std::panic::{catch_unwind, AssertUnwindSafe};

/// The line that says that a scenario has passed. Nothing else counts as a pass.
pub const PASSED: &str = "@passed";
/// Starts a line that holds a measurement.
pub const NOTE: &str = "@note ";

/// Stops at the first failure, since that may have left anything behind.
pub fn run(scenarios: &[Scenario], verbose: bool) -> Result<()> {
    end_with_parent()?;
    let lab = Lab::enter(verbose)?;
    let mut client = None;
    for scenario in scenarios {
        let outcome = catch_unwind(AssertUnwindSafe(|| run_one(scenario, &lab, &mut client)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("an assertion failed"))) {
            drop(client);
            lab.watch.show_log();
            return Err(error);
        }
        println!("{PASSED}");
    }
    client.inspect(Guest::power_off);
    Ok(())
}

fn run_one(scenario: &Scenario, lab: &Lab, client: &mut Option<Guest>) -> Result<()> {
    lab.watch.log("scenario", scenario.name);
    match scenario.body {
        Body::Alone(body) => body(lab)?,
        Body::Shared(body) => {
            let guest = match client {
                Some(guest) => guest,
                None => client.insert(lab.boot(Machine::new("client"))?),
            };
            body(lab, guest)?;
            let disks = guest.query(&["ls", "/sys/block"])?;
            ensure!(!disks.contains("rmp"), "it left a device behind");
            guest.check_kernel()?;
        }
    }
    lab.watch.check()
}
