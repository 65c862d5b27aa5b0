// SPDX-License-Identifier: MIT OR GPL-2.0

//! A Debian system on which the documents' steps are followed.

use anyhow::{Context, Result};
use rmp_qemu::Guest;

pub const README: &str = include_str!("../../../../../README.md");
pub const MANUAL: &str = include_str!("../../../../../docs/install.md");
pub const SWAP_MIB: u64 = 40;

pub trait System {
    /// Runs a bash script as root, and returns all that it printed. Failing is an error.
    fn shell(&self, script: &str) -> Result<String>;

    /// Runs steps in one of the folders of packages.
    fn follow(&self, packages: &str, steps: &str) -> Result<String> {
        self.shell(&format!("cd /root/{packages}\n{steps}"))
    }
}

impl System for Guest {
    fn shell(&self, script: &str) -> Result<String> {
        self.run(&format!("exec 2>&1\n{script}"))
    }
}

/// The first commands that follow a line of a document, at a guest's scale.
pub fn steps(document: &str, after: &str) -> Result<String> {
    let steps = (document.split_once(&format!("\n{after}\n")))
        .and_then(|(_, rest)| rest.split_once("```sh\n"))
        .and_then(|(_, rest)| rest.split("```").next())
        .with_context(|| format!("there are no steps after {after:?}"))?;
    let scale = |line: &str| match line.split_once(" = ") {
        Some(("memory", _)) => "memory = \"4M\"\n".to_owned(),
        Some(("size", _)) => format!("size = \"{SWAP_MIB}M\"\nslab-size = \"256K\"\n"),
        _ => format!("{line}\n"),
    };
    Ok(steps.lines().map(scale).collect())
}
