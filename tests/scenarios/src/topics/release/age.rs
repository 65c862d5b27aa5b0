// SPDX-License-Identifier: MIT OR GPL-2.0

//! Where the parts of each release are, on the host and in a guest.

use anyhow::Result;
use rmp_qemu::{script, Guest, Kernel, Lab, Machine};
use std::{env, fs, os::unix::fs::symlink, path::PathBuf, sync::OnceLock};

/// One that the release's module can be built for.
const KERNEL: &str = "7.3";
/// The link to the release's build, beside today's programs. Under sudo the cache would be root's.
const LINK: &str = "released";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Age {
    Old,
    New,
}

pub const DIRECTIONS: [(Age, Age); 2] = [(Age::Old, Age::New), (Age::New, Age::Old)];

pub fn prepare() -> Result<()> {
    static DONE: OnceLock<()> = OnceLock::new();
    if DONE.set(()).is_err() {
        return Ok(());
    }
    Kernel::prepare(KERNEL)?;
    let (build, link) = (script("released.sh", &[KERNEL])?, Age::New.file(LINK)?);
    let _ = fs::remove_file(&link);
    Ok(symlink(build, link)?)
}

/// A guest that has yet to load either module.
pub fn machine(name: &str) -> Machine {
    Machine::new(name).kernel(KERNEL).without_module()
}

impl Age {
    /// One of its files on the host.
    pub fn file(self, name: &str) -> Result<PathBuf> {
        let programs = env::current_exe()?.with_file_name("");
        Ok(match self {
            Self::Old => programs.join(LINK).join(name),
            Self::New if name.ends_with(".so") => programs.join("deps").join(name),
            Self::New => programs.join(name),
        })
    }

    /// Copies one of its files to a guest that lacks it, and returns its path there.
    pub fn bring(self, guest: &Guest, name: &str) -> Result<String> {
        let folder = match self {
            Self::Old => "/opt",
            Self::New => "/usr/local/bin",
        };
        let path = format!("{folder}/{name}");
        if guest.query(&["test", "-e", &path]).is_err() {
            guest.write_file(&path, fs::read(self.file(name)?)?)?;
            guest.query(&["chmod", "+x", &path])?;
        }
        Ok(path)
    }

    /// Runs its `rmpctl` on the host.
    pub fn rmpctl_here(self, lab: &Lab, arguments: &str) -> Result<String> {
        lab.host(&format!("'{}' {arguments}", self.file("rmpctl")?.display()))
    }

    pub fn version(self, lab: &Lab) -> Result<String> {
        Ok(self.rmpctl_here(lab, "--version")?.replace("rmpctl ", ""))
    }

    /// Puts its `rmpctl` first on a guest's `PATH`.
    pub fn choose_rmpctl(self, guest: &Guest) -> Result<()> {
        let link = format!("ln -sf {} /usr/local/sbin", self.bring(guest, "rmpctl")?);
        guest.run(&link).map(drop)
    }

    pub fn load_module(self, guest: &Guest) -> Result<()> {
        let script = match self {
            Self::Old => format!(
                "modprobe -a $(modinfo -F depends {0} | tr , ' '); insmod {0}",
                self.bring(guest, "rmp_blk.ko")?
            ),
            Self::New => "modprobe rmp_blk".to_owned(),
        };
        guest.run(&script).map(drop)
    }
}
