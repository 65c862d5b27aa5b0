// SPDX-License-Identifier: MIT OR GPL-2.0

//! One module for each command, or for a few that belong together.

pub mod apply;
pub mod check;
pub mod convert;
pub mod create;
pub mod doctor;
pub mod donor;
pub mod events;
pub mod guard;
pub mod metrics;
pub mod scrub;
pub mod servers;
pub mod status;
pub mod top;
pub mod up;
pub mod wait;
pub mod watch;

use anyhow::{ensure, Result};

/// Goes on with the other items after one has failed.
fn each<T>(items: &[T], act: impl Fn(&T) -> Result<()>) -> Result<()> {
    let failures = items.iter().filter_map(|item| act(item).err());
    let failures: Vec<_> = failures.map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}
