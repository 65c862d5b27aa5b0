// SPDX-License-Identifier: MIT OR GPL-2.0

//! The files that boot one kernel, with the module built for it.

use crate::sys::output;
use anyhow::{Context, Result};
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
};

const DEFAULT_SERIES: &str = "7.3";
const HOST_PACKAGES: [&str; 3] = ["iproute2", "e2fsprogs", "kmod"];

/// The top of the checkout.
pub fn project() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// The folder of the workspace's programs, this one among them.
pub(crate) fn programs() -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name(""))
}

/// Runs one of `scripts/`, which tells the user what it is doing, and returns what it prints.
pub fn script(name: &str, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(project().join("scripts").join(name));
    output(command.args(arguments).stderr(Stdio::inherit()))
}

/// A kernel that is ready to boot.
#[derive(Clone, Debug)]
pub struct Kernel {
    /// As `uname -r` gives it.
    pub release: String,
    pub(crate) boot: PathBuf,
    pub(crate) module: PathBuf,
}

impl Kernel {
    /// The series or release that guests boot unless told otherwise: `RMP_KERNEL`, or 7.3.
    /// `debug` stands for the debug kernel.
    pub fn usual() -> String {
        let wanted = env::var("RMP_KERNEL").ok().filter(|name| !name.is_empty());
        wanted.unwrap_or_else(|| DEFAULT_SERIES.to_owned())
    }

    /// Fetches and builds what a series or release lacks. That may need the network, so a
    /// [`Lab`](crate::Lab) can only use kernels that were prepared before it was entered.
    pub fn prepare(wanted: &str) -> Result<()> {
        if crate::lab::came_through_sudo() {
            return Ok(());
        }
        script("host-packages.sh", &HOST_PACKAGES)?;
        let release = match wanted {
            "debug" => script("debug-kernel.sh", &[DEFAULT_SERIES])?,
            _ => script("debian-kernel.sh", &[wanted])?,
        };
        let boot = script("guest-image.sh", &[&release])?;
        let module = script("module.sh", &[&release])?;
        let note = Self::note(wanted)?;
        let draft = note.with_extension(process::id().to_string());
        fs::write(&draft, [release, boot, module].join("\n"))?;
        Ok(fs::rename(draft, note)?)
    }

    /// Finds what [`Kernel::prepare`] made.
    pub fn find(wanted: &str) -> Result<Self> {
        let note = fs::read_to_string(Self::note(wanted)?).unwrap_or_default();
        let lines: Option<[&str; 3]> = note.lines().collect::<Vec<_>>().try_into().ok();
        let [release, boot, module] =
            lines.with_context(|| format!("kernel {wanted} has not been prepared"))?;
        Ok(Self {
            release: release.to_owned(),
            boot: boot.into(),
            module: module.into(),
        })
    }

    /// The folder of its source.
    pub fn source(&self) -> PathBuf {
        let kernels = self.boot.with_file_name("kernels");
        kernels.join(&self.release).join("source")
    }

    fn note(wanted: &str) -> Result<PathBuf> {
        Ok(programs()?.join(format!("kernel-{wanted}.txt")))
    }
}
