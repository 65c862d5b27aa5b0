// SPDX-License-Identifier: MIT OR GPL-2.0

//! The files that boot one kernel, with the module built for it.

use crate::sys::output;
use anyhow::{bail, Context, Result};
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
};

const DEFAULT_SERIES: &str = "7.3";
const DEBUG: &str = "debug";
const ARM64: &str = "-arm64";
/// After a kernel's name, this asks for the self-contained build of the module.
const SELF_CONTAINED: &str = ",self-contained";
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
    /// The path of `rmp_blk.ko`, if that has been built.
    pub(crate) module: Option<PathBuf>,
    /// Whether its module is the self-contained build.
    pub is_self_contained: bool,
}

impl Kernel {
    /// What guests boot unless told otherwise: `RMP_KERNEL` or 7.3, with the build in `RMP_BUILD`.
    pub fn usual() -> String {
        let setting = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let name = setting("RMP_KERNEL").unwrap_or_else(|| DEFAULT_SERIES.to_owned());
        match setting("RMP_BUILD") {
            Some(build) => format!("{name},{build}"),
            None => name,
        }
    }

    /// Whether that is the debug kernel.
    pub fn usual_is_debug() -> bool {
        without_build(&Self::usual()) == DEBUG
    }

    /// Names a kernel with the self-contained build, which is the default only where it lacks Rust.
    pub fn self_contained(wanted: &str) -> String {
        format!("{}{SELF_CONTAINED}", without_build(wanted))
    }

    /// Fetches and builds what a series or release lacks. That may need the network, so a
    /// [`Lab`](crate::Lab) can only use kernels that were prepared before it was entered.
    pub fn prepare(wanted: &str) -> Result<()> {
        if crate::lab::came_through_sudo() {
            return Ok(());
        }
        let flags = match &wanted[without_build(wanted).len()..] {
            "" => &[][..],
            SELF_CONTAINED => &["--self-contained"],
            other => bail!("RMP_BUILD can only be self-contained, not {}", &other[1..]),
        };
        Self::prepare_without_module(wanted)?;
        let release = Self::find(wanted)?.release;
        let module = script("module.sh", &[flags, &[&release]].concat())?;
        write_note("module", wanted, &module)
    }

    /// As [`Kernel::prepare`], for guests that install the module themselves, or need none.
    pub fn prepare_without_module(wanted: &str) -> Result<()> {
        if crate::lab::came_through_sudo() {
            return Ok(());
        }
        let name = without_build(wanted);
        script("host-packages.sh", &HOST_PACKAGES)?;
        let release = match name {
            DEBUG => script("debug-kernel.sh", &[DEFAULT_SERIES])?,
            _ => script("debian-kernel.sh", &[name]).with_context(|| {
                format!("cannot boot {name}; RMP_KERNEL takes 6.1, 6.12, 6.12-arm64, 7.2, 7.3 or {DEBUG}")
            })?,
        };
        let boot = script("guest-image.sh", &[&release])?;
        if release.ends_with(ARM64) {
            script("arm64-programs.sh", &[])?;
        }
        write_note("boot", name, &format!("{release}\n{boot}"))
    }

    /// Finds what [`Kernel::prepare`] made.
    pub fn find(wanted: &str) -> Result<Self> {
        let note = fs::read_to_string(note_path("boot", without_build(wanted))?);
        let note = note.unwrap_or_default();
        let (release, boot) = (note.split_once('\n'))
            .with_context(|| format!("kernel {wanted} has not been prepared"))?;
        let module = fs::read_to_string(note_path("module", wanted)?);
        let mut kernel = Self {
            release: release.to_owned(),
            boot: boot.into(),
            module: module.ok().map(PathBuf::from),
            is_self_contained: wanted.ends_with(SELF_CONTAINED),
        };
        let config = fs::read_to_string(kernel.folder().join("build/.config"))?;
        kernel.is_self_contained |= !config.lines().any(|line| line == "CONFIG_RUST=y");
        Ok(kernel)
    }

    /// Whether it is the one with lockdep, KASAN, kmemleak and fault injection.
    pub fn is_debug(&self) -> bool {
        self.release.ends_with(DEBUG)
    }

    /// Whether it is for arm64 rather than x86-64.
    pub fn is_arm64(&self) -> bool {
        self.release.ends_with(ARM64)
    }

    /// The folder of the programs that its guests can run.
    pub(crate) fn programs(&self) -> Result<PathBuf> {
        match self.is_arm64() {
            true => Ok(project().join("build/arm64/programs")),
            false => programs(),
        }
    }

    /// The folder of its source.
    pub fn source(&self) -> PathBuf {
        self.folder().join("source")
    }

    fn folder(&self) -> PathBuf {
        self.boot.with_file_name("kernels").join(&self.release)
    }
}

fn without_build(wanted: &str) -> &str {
    wanted.split_once(',').map_or(wanted, |(name, _)| name)
}

/// Notes carry what was prepared into the lab, which cannot run the scripts.
fn note_path(kind: &str, wanted: &str) -> Result<PathBuf> {
    Ok(programs()?.join(format!("{kind}-{wanted}.txt")))
}

fn write_note(kind: &str, wanted: &str, text: &str) -> Result<()> {
    let note = note_path(kind, wanted)?;
    let draft = note.with_extension(process::id().to_string());
    fs::write(&draft, text)?;
    Ok(fs::rename(draft, note)?)
}
