// SPDX-License-Identifier: MIT OR GPL-2.0

//! The local disk: making sure that it is ours to overwrite, and labelling it so.

use crate::system::{
    loop_device,
    process::{self, describe},
    swap,
};
use crate::views::progress::Progress;
use crate::{settings::PAGE, warn};
use anyhow::{anyhow, bail, Context, Result};
use linux_raw_sys::general::{RAMFS_MAGIC, TMPFS_MAGIC};
use rmp_config::Size;
use rmp_proto::abi::{Settings, FALLBACK_LABEL_BYTES};
use rustix::fs::{fstatfs, open, Mode, OFlags};
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

/// Zeros follow it, so whatever formats the disk later spoils the label.
const LABEL: &[u8] = b"rmp fallback disk, format 1. It holds nothing that outlives a boot.\n";
const CHUNK: u64 = FALLBACK_LABEL_BYTES;
/// Places between a disk's ends at which to look for data.
const SAMPLES: u64 = 256;

/// A block device or file that may be overwritten.
#[derive(Debug)]
pub struct Fallback {
    path: PathBuf,
    file: File,
    bytes: u64,
    is_file: bool,
    labelled: bool,
}

/// A block device for the module to open. A loop device lasts at least as long as this does.
pub struct Disk {
    pub path: String,
    _loop_device: Option<File>,
}

impl Fallback {
    /// Changes nothing on the disk.
    pub fn inspect(path: &Path, settings: &Settings, force: bool) -> Result<Self> {
        Self::examine(path, settings, force)
            .with_context(|| format!("the fallback {}", path.display()))
    }

    /// The same, with errors that do not name the disk.
    pub fn examine(path: &Path, settings: &Settings, force: bool) -> Result<Self> {
        const IN_USE: &str = "it is in use (mounted, swap, or part of another device); release \
                              it, or name another";
        let unusable = |error: io::Error| match error.kind() {
            ErrorKind::NotFound => anyhow!(
                "it does not exist; name a block device, or make a file with `fallocate -l SIZE`"
            ),
            ErrorKind::PermissionDenied => anyhow!("permission denied; run as root"),
            ErrorKind::ResourceBusy => anyhow!(IN_USE),
            _ => anyhow!("{}; name another", describe(&error)),
        };
        let path = fs::canonicalize(path).map_err(unusable)?;
        let kind = fs::metadata(&path).map_err(unusable)?.file_type();
        let is_file = kind.is_file();
        if kind.is_block_device() {
            if path.to_string_lossy().starts_with("/dev/rmp") {
                bail!("it is itself an rmp device; name a local disk");
            }
            let exclusive = open(&path, OFlags::EXCL | OFlags::CLOEXEC, Mode::empty());
            exclusive.map_err(|error| unusable(error.into()))?;
        } else if !is_file {
            bail!("it is neither a block device nor a file; name one of those");
        } else if swap::is_active(&path) || loop_device::is_attached(&path) {
            bail!(IN_USE);
        }

        let file = File::options().read(true).write(true).open(&path);
        let mut file = file.map_err(unusable)?;
        let bytes = file.seek(SeekFrom::End(0)).map_err(unusable)?;
        let least = Size(CHUNK + u64::from(settings.slab_pages) * PAGE);
        if bytes < least.0 {
            bail!(
                "it has {}, and a label and one slab need {least}; name a larger one",
                Size(bytes)
            );
        }
        let labelled = read(&file, 0, CHUNK).map_err(unusable)? == label();
        if !labelled && !force && !looks_blank(&file, bytes).map_err(unusable)? {
            let found = signature(&path).map_or(String::new(), |kind| format!(" ({kind})"));
            bail!(
                "it holds data{found}; name another, or overwrite it for good with \
                 `rmpctl create --force` or `rmpctl up --force`"
            );
        }
        if is_file && is_in_memory(&file) {
            let path = path.display();
            warn(format!(
                "{path} is itself in memory, so it frees none; use a file on a disk"
            ));
        }
        Ok(Self {
            path,
            file,
            bytes,
            is_file,
            labelled,
        })
    }

    /// What it can hold besides the label.
    pub fn room(&self) -> u64 {
        self.bytes - FALLBACK_LABEL_BYTES
    }

    pub fn attach(&self) -> Result<Disk> {
        let shown = self.path.display();
        if !self.is_file {
            return Ok(Disk {
                path: shown.to_string(),
                _loop_device: None,
            });
        }
        let (path, device) = loop_device::attach(&self.file).map_err(|error| {
            let cause = describe(&error);
            anyhow!("cannot set up a loop device for {shown}: {cause}; name a block device")
        })?;
        Ok(Disk {
            path,
            _loop_device: Some(device),
        })
    }

    /// Labels the disk, so that it is known for ours after a reboot.
    pub fn claim(&self) -> Result<()> {
        self.write_label().map_err(|error| {
            let (shown, cause) = (self.path.display(), describe(&error));
            anyhow!("cannot prepare the fallback {shown}: {cause}; mend that, or name another")
        })
    }

    fn write_label(&self) -> io::Result<()> {
        if self.is_file {
            // It will hold other programs' memory.
            self.file
                .set_permissions(fs::Permissions::from_mode(0o600))?;
            if !self.labelled || self.file.metadata()?.blocks() * 512 < self.bytes {
                self.fill()?;
            }
        }
        self.file.write_all_at(&label(), 0)?;
        self.file.sync_all()
    }

    /// Writes every block now, so that a page-out never needs the file system to find one.
    fn fill(&self) -> io::Result<()> {
        let zeros = vec![0; CHUNK as usize];
        let mut progress = Progress::new();
        for offset in (0..self.bytes).step_by(zeros.len()) {
            if process::interrupted() {
                return Err(ErrorKind::Interrupted.into());
            }
            let length = CHUNK.min(self.bytes - offset) as usize;
            self.file.write_all_at(&zeros[..length], offset)?;
            progress.show("preparing the fallback file", offset, self.bytes);
        }
        Ok(())
    }
}

fn label() -> Vec<u8> {
    let mut label = LABEL.to_vec();
    label.resize(CHUNK as usize, 0);
    label
}

fn read(file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Whether both ends, where formats keep their signatures, and samples between them are zeros.
fn looks_blank(file: &File, bytes: u64) -> io::Result<bool> {
    let zeros = vec![0; CHUNK as usize];
    let step = bytes / SAMPLES;
    let samples = (0..SAMPLES).map(|index| (index * step, step.min(64 << 10)));
    for (offset, length) in [(0, CHUNK), (bytes - CHUNK, CHUNK)]
        .into_iter()
        .chain(samples)
    {
        if read(file, offset, length)? != zeros[..length as usize] {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The kind of file system or partition table on a disk, such as `ext4`.
fn signature(path: &Path) -> Option<String> {
    let arguments = ["-p", "-ovalue", "-sTYPE", "-sPTTYPE", path.to_str()?];
    let kinds = process::run("blkid", &arguments).ok()?;
    kinds.lines().next().map(String::from)
}

fn is_in_memory(file: &File) -> bool {
    fstatfs(file).is_ok_and(|it| matches!(it.f_type as u32, TMPFS_MAGIC | RAMFS_MAGIC))
}
